"""What the columns of a stored sweep mean. The record holds their names, and each question its kinds."""

from collections.abc import Mapping
from typing import Any

from jaxepi.fit import columns as fit
from jaxepi.lyapunov import columns as lyapunov
from jaxepi.model import Model
from jaxepi.model.flows import KINDS as _AMOUNTS
from jaxepi.model.strata import split
from jaxepi.optimize import columns as optimize
from jaxepi.question.column import STATUS, Column, cause_beside, each
from jaxepi.question.question import names_of
from jaxepi.simulation import columns as simulate
from jaxepi.stability import columns as stability
from jaxepi.steady import columns as steady

STATUS_COLUMNS = STATUS, optimize.OPTIMIZE_STATUS, fit.FIT_STATUS
_KINDS = STATUS, *steady.KINDS, *stability.KINDS, *simulate.KINDS, *lyapunov.KINDS
_OVER_TIME = simulate.CUMULATIVE, simulate.RT, lyapunov.LYAPUNOV, fit.FITTED, fit.FITTED_ERROR


def columns_of(record: Mapping[str, Any], table: str = "points") -> dict[str, Column]:
    """In the table's order. An input, a compartment or a column of the user's own is a plain one."""
    sweep, stored = record["sweep"], record["tables"].get(table, {}).get("columns", [])
    model, outputs = sweep["model"], sweep.get("outputs", {})
    # Its parameters are left out: they may be Python functions, which a record cannot hold.
    flows = [{key: 1 if key in _AMOUNTS else x for key, x in flow.items()} for flow in model["flows"]]
    outline = Model(model["compartments"], model["infected"], flows, strata=model.get("strata"))
    names = names_of(outline)._replace(observed=sweep.get("fit", {}).get("observe", ()))
    if table == "points":
        inputs = stored[: stored.index(STATUS.name)]
        words = (split(key)[0] for key in model["parameters"])
        elastic = asked if isinstance(asked := outputs.get("elasticities"), list | tuple) else ()
        found = each(_KINDS, names._replace(parameters=(*words, *elastic, *inputs)))
        # What was asked for comes last, and so decides: critical_x_side may be of x, or of a parameter x_side.
        found += each(steady.OF_CRITICAL, names._replace(parameters=outputs.get("critical", ())))
        for key, kinds, implied in (("optimize", optimize.KINDS, ()), ("fit", fit.KINDS, ("dispersion",))):
            if key in sweep:
                found += each(kinds, names._replace(parameters=(*implied, *sweep[key]["vary"])))
        found += each((fit.FITTED, fit.FITTED_ERROR) * sweep.get("fit", {}).get("equilibrium", False), names)
        found.append(cause_beside(stored[: len(inputs)] + stored[len(inputs) + 2 :]))  # it follows the status
        plain = (*inputs, *outputs.get("columns", ()))
    else:
        found, plain = each(_OVER_TIME, names), tuple(names.compartments)
    known = {column.name: column for column in found}
    known |= {name: Column(name) for name in plain}
    return {name: known.get(name) or Column(name) for name in stored}
