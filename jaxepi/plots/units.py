"""The units of parameters and columns: those that the sweep gives, and those that follow from `time_unit`."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from jaxepi.errors import InputError
from jaxepi.fit import columns as fit
from jaxepi.model.expression import AGE, COMPARISONS, ONE, TIME, Expr, walk
from jaxepi.model.parse import parse
from jaxepi.optimize.columns import BEST
from jaxepi.question.column import Column
from jaxepi.simulation import columns as simulate
from jaxepi.steady import columns as steady

# Powers of time: 1 for a duration, and -1 for a rate.
_OF_FLOWS = {"rate": -1, "after": 1, "at_age": 1, "first": 1, "every": 1}
_OF_COLUMNS = {"peak_time_{}": 1, "cycle_period": 1}
_OF_COLUMNS |= dict.fromkeys(("growth_rate", "root_real", "root_imag", "cycle_decay"), -1)
_AT_REST = steady.DFE, steady.EQ
_LIKE_THEIR_SUBJECT = (
    *(*_AT_REST, steady.CRITICAL, BEST, fit.ESTIMATE, fit.STANDARD_ERROR, fit.FITTED),
    *(simulate.FINAL, simulate.PEAK, simulate.TOTAL, simulate.CUMULATIVE),
)


class Units:
    def __init__(self, sweep: Mapping[str, Any]) -> None:
        model = sweep["model"]
        self._given: Mapping[str, str] = sweep.get("units", {})
        self._flows = {flow.get("name") for flow in model["flows"]}
        time = model.get("time_unit")
        self._words = {1: f"{time}s", -1: f"per {time}"} if time else {}
        self._powers = _powers_of_time(model) if time else {}

    def of(self, column: Column) -> str:
        """Empty if the column has none, or none is known."""
        word = column.name.partition("[")[0]
        for name in (column.name, word):
            if name in self._given:
                return self._given[name]
        if column.kind in _LIKE_THEIR_SUBJECT:
            is_flow = column.kind in _AT_REST and column.subject.partition("[")[0] in self._flows
            return f"{self.of(Column(column.subject))} {self._words.get(-1, '') * is_flow}".strip()
        return self._words.get(_OF_COLUMNS.get(column.pattern) or self._powers.get(word, 0), "")


def _powers_of_time(model: Mapping[str, Any]) -> dict[str, int]:
    """For the parameters that are a flow's whole rate or stay, or that are compared with `a` or `t`."""
    formulas = {key.partition("[")[0]: _tree(value) for key, value in model["parameters"].items()}
    found: dict[str, set[int]] = {}

    def assign(node: Expr, power: int) -> None:
        if node.op == "name" and power not in found.setdefault(node.data, set()):
            found[node.data].add(power)
            assign(formulas.get(node.data, ONE), power)
        elif node.op == "divide" and node.args[0] is ONE:
            assign(node.args[1], -power)
        elif node.op in ("where", "add", "subtract", "subscripted"):
            for part in node.args[node.op == "where" :]:
                assign(part, power)

    amounts = [(key, _tree(flow.get(key))) for flow in model["flows"] for key in (*_OF_FLOWS, "total")]
    for key, tree in amounts:
        if key in _OF_FLOWS:
            assign(tree, _OF_FLOWS[key])
    for node in walk(*formulas.values(), *(tree for _, tree in amounts)):
        if node.op == "lag":
            assign(node.args[1], 1)
        elif node.op in COMPARISONS and (AGE in node.args or TIME in node.args):
            for side in node.args:
                assign(side, 1)
    return {name: min(powers) for name, powers in found.items() if len(powers) == 1}


def _tree(value: Any) -> Expr:
    with suppress(InputError):  # what a Python function leaves in the record is no formula
        return parse(value) if isinstance(value, str) else ONE
    return ONE
