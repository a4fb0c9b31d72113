"""What the columns of a stored sweep mean. The record holds their names, and each question its kinds."""

from collections.abc import Mapping
from typing import Any

from jaxepi.fit import columns as fit
from jaxepi.lyapunov import columns as lyapunov
from jaxepi.optimize import columns as optimize
from jaxepi.question.column import STATUS, Column, Names, each
from jaxepi.simulate import columns as simulate
from jaxepi.stability import columns as stability
from jaxepi.steady import columns as steady

STATUS_COLUMNS = STATUS, fit.FIT_STATUS, optimize.OPTIMIZE_STATUS
_KINDS = {
    "points": (STATUS, *steady.KINDS, *stability.KINDS, *simulate.KINDS, *lyapunov.KINDS, *optimize.KINDS, *fit.KINDS),
    "trajectories": (simulate.CUMULATIVE, lyapunov.LYAPUNOV, fit.FITTED),
}  # fmt: skip


def columns_of(record: Mapping[str, Any], table: str = "points") -> dict[str, Column]:
    """In the table's order. An input, a compartment or a column of the user's own is a plain one."""
    sweep, stored = record["sweep"], record["tables"].get(table, {}).get("columns", [])
    model, outputs = sweep["model"], sweep.get("outputs", {})
    first = stored.index(STATUS.name) if table == "points" else 0
    asked = (*sweep.get("optimize", {}).get("vary", ()), *sweep.get("fit", {}).get("vary", ()))
    names = Names(
        model["compartments"],
        model["infected"],
        [flow["name"] for flow in model["flows"] if "name" in flow],
        (*model["parameters"], *stored[:first], *asked),
        sweep.get("fit", {}).get("observe", ()),
    )
    plain = {*stored[:first], *outputs.get("columns", ()), *(() if first else model["compartments"])}
    known = {column.name: column for column in each(_KINDS[table], names) if column.name not in plain}
    return {name: known.get(name) or Column(name) for name in stored}
