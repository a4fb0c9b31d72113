"""The keys by which a sweep names one group's parameter. Each gets one spelling, which its columns bear."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar

from jaxepi.design.design import Design
from jaxepi.errors import InputError, located
from jaxepi.files.labels import folded
from jaxepi.model import Model
from jaxepi.model.strata import identity, spelt, split
from jaxepi.sweep.request import Request

T = TypeVar("T")


def _respelt(table: Mapping[str, T], model: Model, place: str, labels: Collection[str] = ()) -> dict[str, T]:
    found = {}
    for written, value in table.items():
        with located(f"{place}: {written}"):
            if (key := written if written in labels else model._spelt(written)) in found:
                raise InputError(f"'{key}' is given twice")
        found[key] = value
    return found


def spelt_design(design: Design, model: Model) -> Design:
    if not model.strata:
        return design
    table, sample = design.table, design.sample
    return Design(
        table and replace(table, columns=_respelt(table.columns, model, "[table]", table.labels)),
        _respelt(design.grid, model, "[grid]"),
        sample and replace(sample, draw=_respelt(sample.draw, model, "[sample]: draw")),
    )


def spelt_request(request: Request) -> Request:
    model, outputs, optimize, fit = request.model, request.outputs, request.optimize, request.fit
    if not model.strata:
        return request

    def listed(keys: tuple[str, ...], place: str) -> tuple[str, ...]:
        return tuple(_respelt(dict.fromkeys(keys), model, f"[outputs]: {place}"))

    outputs = replace(outputs, critical=listed(outputs.critical, "critical"))
    if isinstance(outputs.elasticities, tuple):
        outputs = replace(outputs, elasticities=listed(outputs.elasticities, "elasticities"))
    return replace(
        request,
        outputs=outputs,
        optimize=optimize and replace(optimize, vary=_respelt(optimize.vary, model, "[optimize]: vary")),
        fit=fit and replace(fit, vary=_respelt(fit.vary, model, "[fit]: vary")),
    )


def spelt_column(written: str, model: Model) -> str:
    word, texts = split(written)
    if texts is None:
        return written
    labels = {folded(label): label for stratum in model._strata for label in stratum.labels}
    exact = {label.replace(" ", "") for stratum in model._strata for label in stratum.labels}
    found = (
        text if text in exact else labels.get(key, text)
        for text, key in zip(texts, identity(written)[1:], strict=True)
    )
    return spelt(f"{word}[{','.join(found)}]")


def refuse_hidden(
    request: Request, design: Design, parameters: Collection[str], settings: Collection[str]
) -> None:
    """A value that is swept or solved for replaces the parameter in all the groups that its key stands for."""
    model, asked = request.model, request.optimize or request.fit
    given = {identity(key.strip()) for key in settings} - set(map(identity, design.grid))
    indexed = {word for word, strata in model._strata_of.items() if strata}
    varied = [key for key in (*request.swept, *(asked.vary if asked else ())) if split(key)[0] in indexed]
    keys = {written: model._key(written) for written in varied}
    for written in parameters:
        if split(written)[0] not in indexed:
            if (written,) in given and written in request.swept:
                raise InputError(
                    f"--set {written}: [table] or [sample] sweeps it, so it would have no effect"
                )
            continue
        key = model._key(written)
        for other in (other for other, wider in keys.items() if wider.covers(key)):
            if not key.covers(keys[other]):
                raise InputError(
                    f"'{other}' varies in all its groups, so '{written}' would have no effect. To hold one group "
                    f'fixed, write {key.word} = "level" in [parameters], and vary level'
                )
            if identity(written) in given and other in request.swept:
                raise InputError(
                    f"--set {written}: the sweep varies it as '{other}', so it would have no effect"
                )
