"""What a sweep must satisfy before anything is computed or written."""

from jaxepi.design import limits
from jaxepi.errors import InputError, located, suggestion
from jaxepi.sensitivity.section import check_sensitivity
from jaxepi.sweep.evaluator import Evaluator, evaluator_for
from jaxepi.sweep.file import Sweep


def checked_evaluator(sweep: Sweep) -> Evaluator:
    with located(sweep.name):
        evaluator = evaluator_for(sweep.request)
        _check_names(sweep, evaluator)
        _check_size(sweep, evaluator)
        if sweep.sensitivity:
            with located("[sensitivity]"):
                check_sensitivity(sweep.sensitivity, sweep.design, evaluator.columns.values())
    return evaluator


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
    densities = sweep.request.simulate.densities if sweep.request.simulate else ()
    per_time = len(evaluator.trajectory_columns) + len(evaluator.ages) * len(densities)
    if (size := len(evaluator.times) * per_time) > limits.VALUES_PER_POINT:
        raise InputError(
            f"[simulate]: one point would store {size:,} values, and the limit is "
            f"{limits.VALUES_PER_POINT:,}. Raise 'every', or ask for fewer ages"
        )
