"""What a sweep must satisfy before anything is computed or written."""

from collections.abc import Mapping

from jaxepi.design import limits
from jaxepi.errors import InputError, located, suggestion
from jaxepi.files import remarks
from jaxepi.files.times import gaps_in
from jaxepi.fit.observed import counts_a_flow
from jaxepi.model.series import warn_of_series_outside
from jaxepi.sensitivity.section import check_sensitivity
from jaxepi.sweep.evaluator import Evaluator, evaluator_for
from jaxepi.sweep.file import Sweep


def checked_evaluator(sweep: Sweep) -> Evaluator:
    with located(sweep.name):
        evaluator = evaluator_for(sweep.request)
        _check_names(sweep, evaluator)
        _check_size(sweep, evaluator)
        _check_wording(sweep, evaluator)
        if sweep.sensitivity:
            with located("[sensitivity]"):
                check_sensitivity(sweep.sensitivity, sweep.design, evaluator.columns.values())
    return evaluator


def warn_of_case(tables: Mapping[str, list[str]]) -> None:
    clashes = []
    for names in tables.values():
        first: dict[str, str] = {}
        clashes += [
            (other, name) for name in names if (other := first.setdefault(name.casefold(), name)) != name
        ]
    if clashes:
        pairs = "; ".join(f"'{one}' and '{other}'" for one, other in list(dict.fromkeys(clashes))[:3])
        remarks.warn(
            f"some columns differ only by case: {pairs}. DuckDB and other SQL readers ignore case, and would "
            "return the wrong one. Rename one, or read the results with jaxepi.read, pandas or polars"
        )


def warn_of_origins(sweep: Sweep) -> None:
    given = sweep.request.model.parameters.items()
    origins = {
        name: value["origin"] for name, value in given if isinstance(value, Mapping) and "origin" in value
    }
    if (fit := sweep.request.fit) and isinstance(fit.origin, str):
        origins["[fit]"] = fit.origin
    if len(set(origins.values())) > 1:
        listing = ", ".join(f"{origin[:10]} for {name}" for name, origin in origins.items())
        remarks.warn(f"t = 0 is not one date, as the origins differ: {listing}")


def warn_of_series_elsewhere(sweep: Sweep, evaluator: Evaluator) -> None:
    if len(evaluator.times):
        used = set(evaluator.used_names) - set(sweep.request.swept)
        warn_of_series_outside(sweep.request.model.parameters, used, evaluator.times[-1])


def warn_of_missing_rows(sweep: Sweep) -> None:
    """A flow is counted since the row before, so a row that is left out doubles the next one's count."""
    if not (fit := sweep.request.fit) or fit.equilibrium:
        return
    is_counted = any(counts_a_flow(one.expected, sweep.request.model) for one in fit.observed.values())
    times = sorted(set(fit.times.tolist()))
    if is_counted and (gaps := gaps_in(times)):
        remarks.warn(
            f"[fit]: rows are missing before t = {times[gaps[0]]:.6g}, so the count there is compared with the flow "
            "over the whole gap. If it covers only the usual time, add the missing rows with an empty count"
        )


def _check_wording(sweep: Sweep, evaluator: Evaluator) -> None:
    model, fit = sweep.request.model, sweep.request.fit
    names = (*model.parameters, *model.compartments, *model.flow_names, *sweep.design.names, "t")
    names += (*evaluator.columns, *evaluator.trajectory_columns, *((*fit.observe, *fit.vary) if fit else ()))
    names += (*(sweep.request.optimize.vary if sweep.request.optimize else ()),)
    known = dict.fromkeys(name.partition("[")[0] for name in names)
    for section, given in sweep.wording.items():
        for name in given:
            if name.partition("[")[0] not in known:
                raise InputError(
                    f"[{section}]: '{name}' is no parameter, compartment, flow or column. {suggestion(name, known)}"
                )


def _check_names(sweep: Sweep, evaluator: Evaluator) -> None:
    design = sweep.design
    places = {
        "[table]": design.table.columns if design.table else (),
        "[grid]": design.grid,
        "[sample]: draw": design.sample.draw if design.sample else (),
        "[parameters]": sweep.parameters,
    }
    # Readers such as DuckDB ignore the case of a column's name.
    taken = {column.casefold() for column in ("point", *evaluator.columns)}
    labels = design.labels
    for place, names in places.items():
        for name in names:
            if name in labels:
                if name.casefold() in taken:
                    raise InputError(f"{place}: the results have their own column '{name}'. Rename the label")
            elif name not in evaluator.used_names:
                hint = suggestion(name, evaluator.used_names)
                if name in sweep.request.model.compartments:
                    hint = "It is a compartment: set its size in [simulate] initial."
                elif place == "[table]":
                    hint += " A column of labels must hold text."
                raise InputError(f"{place}: nothing uses '{name}', so it would change nothing. {hint}")
            elif name in design.swept and (name == "point" or name in evaluator.columns):
                raise InputError(f"{place}: the results have their own column '{name}'. Rename it")


def _check_size(sweep: Sweep, evaluator: Evaluator) -> None:
    per_time = len(evaluator.trajectory_columns) + len(evaluator.ages) * len(evaluator.density_columns)
    if (size := len(evaluator.times) * per_time) > limits.VALUES_PER_POINT:
        raise InputError(
            f"[simulate]: one point would store {size:,} values, and the limit is "
            f"{limits.VALUES_PER_POINT:,}. Raise 'every', or ask for fewer ages"
        )
