"""A sweep file, or a dict of the same shape, read into what to ask and where to ask it."""

import copy
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import jax

from jaxepi import files
from jaxepi.design.axes import read_axis
from jaxepi.design.design import Design
from jaxepi.design.sample import read_sample
from jaxepi.design.scenarios import read_scenarios
from jaxepi.errors import InputError, located, refuse_unknown_keys
from jaxepi.files.remarks import Remark, collected
from jaxepi.files.times import read_time_unit
from jaxepi.fit.section import Fit
from jaxepi.model import Model, builtin_names, load_model
from jaxepi.optimize.section import Optimize
from jaxepi.question import values
from jaxepi.results.record import WORDING, read_record
from jaxepi.sensitivity.section import read_sensitivity
from jaxepi.simulation.section import Simulate
from jaxepi.steady.section import Outputs
from jaxepi.sweep.keys import refuse_hidden, spelt_column, spelt_design, spelt_request
from jaxepi.sweep.request import Request
from jaxepi.sweep.settings import apply_settings

Source = str | os.PathLike[str] | Mapping[str, Any]

_SECTIONS = ("parameters", "table", "grid", "sample", "outputs", "simulate", "optimize", "fit", "sensitivity")


@dataclass(frozen=True)
class Sweep:
    name: str  # the file, for messages
    request: Request
    design: Design
    sensitivity: tuple[str, ...]  # the columns whose sensitivity is asked for
    parameters: tuple[str, ...]  # the names that [parameters] sets
    wording: Mapping[str, Mapping[str, str]]  # [labels] and [units], which only pictures read
    remarks: tuple[Remark, ...] = ()  # on the files of [table] and [fit]

    def to_dict(self) -> dict[str, Any]:
        """The whole sweep, needing no other file. It can be read again as a sweep."""
        request = self.request
        optional = {
            "outputs": _changed_fields(request.outputs),
            "simulate": request.simulate and _changed_fields(request.simulate),
            "optimize": request.optimize and asdict(request.optimize),
            "fit": request.fit and {key: x for key, x in asdict(request.fit).items() if x is not None},
            "sensitivity": self.sensitivity and {"of": self.sensitivity},
            **self.wording,
        }
        given = {key: section for key, section in optional.items() if section}
        return {"model": request.model.to_dict(), **self.design.to_dict(), **given}


def _changed_fields(section: Outputs | Simulate) -> dict[str, Any]:
    """The section without its defaults, so that a key added by a later version changes no stored sweep."""
    defaults = asdict(type(section)())
    return {key: value for key, value in asdict(section).items() if value != defaults[key]}


def load_sweep(
    source: Source, settings: Mapping[str, Any] | None = None, precision: str | None = None
) -> Sweep:
    """Read a sweep file, a result's sweep.json or a dict. `settings` are those of `--set`."""
    if isinstance(source, Mapping):
        name, folder, document = "the sweep", Path(), source
    elif not isinstance(source, str | os.PathLike):
        raise values.needs("the path of a sweep file, or a dict", source)
    elif (path := Path(source)).suffix == ".json":
        record = read_record(path)
        name, folder, document = str(path), path.parent, record["sweep"]
        precision = precision or record["precision"]
    else:
        name, folder, document = str(path), path.parent, files.read_toml(path)
    with located("precision"):
        precision = values.one_of("float64", "float32")(precision or "float64")
    with located(name), collected() as said:
        sweep = _read(name, apply_settings(document, settings or {}), folder, precision)
        refuse_hidden(sweep.request, sweep.design, sweep.parameters, settings or {})
    return replace(sweep, remarks=tuple(said))


def _read(name: str, document: Mapping[str, Any], folder: Path, precision: Any) -> Sweep:
    if "flows" in document and "model" not in document:
        raise InputError('this is a model file. A sweep file names it with a line: model = "its path"')
    refuse_unknown_keys(document, ("model", "time_unit", *_SECTIONS, *WORDING))

    def section(key: str, read: values.Reader[Any], default: Any = None) -> Any:
        with located(f"[{key}]"):
            return read(values.mapping(document[key])) if key in document else default

    base = _read_model(document, folder)
    if "time_unit" in document:
        with located("time_unit"):
            base = _in_unit(base, read_time_unit(document["time_unit"]))
    parameters = section("parameters", values.by_name(lambda value: value), {})
    model = base.with_parameters(parameters, folder)
    asked = (
        section("outputs", Outputs.from_dict, Outputs()),
        section("simulate", lambda table: Simulate.from_dict(table, fitted="fit" in document)),
        section("optimize", Optimize.from_dict),
        section("fit", lambda table: Fit.from_dict(table, model, folder)),
    )
    design = Design(
        section("table", lambda table: read_scenarios(table, folder, model.parameters, _words(model, asked))),
        section("grid", values.by_name(read_axis), {}),
        section("sample", read_sample),
    )
    design, sensitivity = spelt_design(design, model), section("sensitivity", read_sensitivity, ())
    request = spelt_request(Request(model, design.swept, *asked, precision, design.count))
    sensitivity = tuple(spelt_column(one, model) for one in sensitivity)
    wording = {
        key: {spelt_column(one, model): words for one, words in section(key, _read_wording, {}).items()}
        for key in WORDING
    }
    return Sweep(name, request, design, sensitivity, (*parameters,), wording)


def _read_wording(table: Mapping[str, Any]) -> dict[str, str]:
    """Any text will do, and an empty one takes away a unit that jaxepi would give."""
    for key, words in table.items():
        if not isinstance(words, str):
            raise InputError(f"{key}: {values.needs('text in quotes', words)}")
    return {values.text(key): words for key, words in table.items()}


def _read_model(document: Mapping[str, Any], folder: Path) -> Model:
    if "model" not in document:
        raise InputError(
            "'model' is missing. Above the first [section], give it the path of a model file "
            f"or one of {', '.join(builtin_names())}"
        )
    given = document["model"]
    with located("model"):
        if isinstance(given, Model):
            return given
        if isinstance(given, Mapping):
            return Model.from_dict(given, folder)
        name = values.path(given)
        return load_model(name if name in builtin_names() else folder / name)


def _in_unit(model: Model, unit: str | None) -> Model:
    """For a model, such as a built-in, that is given parameters in another unit than its own."""
    if unit != model.time_unit and any(
        isinstance(x, Mapping) and "origin" in x for x in model.parameters.values()
    ):
        raise InputError("the model has read dates in its own unit. Declare this one in the model")
    model = copy.copy(model)
    model.time_unit = unit
    return model


def _words(model: Model, sections: Iterable[Any]) -> set[str]:
    """Every word in a formula. A table may supply one that has no default."""
    described = model.to_dict()
    leaves = jax.tree.leaves(
        [described["parameters"], described["flows"], [vars(one) for one in sections if one]]
    )
    return {word for text in leaves if isinstance(text, str) for word in re.findall(r"\w+", text)}
