"""An optimisation's objective and constraints, as formulas of inputs and of output columns."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.ages.panels import Effort
from jaxepi.decide.optimize import Optimize
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.expression import COMPARISONS, LOGIC, ZERO, Expr, name, names_in, rewrite
from jaxepi.model.names import column_formula
from jaxepi.model.scope import Scope
from jaxepi.simulation.stepper import Trace
from jaxepi.status import Status
from jaxepi.steady.problem import Steady

_NO_DERIVATIVE = (
    "endemic_states",
    "stable",
    "root_real",
    "root_imag",
    "cycle_period",
    "cycle_decay",
    "error",
)


class Column(NamedTuple):
    kind: str  # the name without its subject
    subject: str = ""  # a compartment, flow or parameter

    @property
    def is_simulated(self) -> bool:
        return self.kind in ("final", "total", "peak", "peak_time")


class Goal(NamedTuple):
    """A constraint that holds `left` below `right`, or the objective, whose `right` is 0."""

    left: Expr
    right: Expr
    relation: str = "less_equal"  # or "less"; an equation is two goals that are both "equal"


def differentiable_columns(model: Model, inputs: Collection[str]) -> dict[str, Column]:
    subjects = {
        ("dfe", "eq"): (*model.compartments, *model.flow_names),
        ("final",): model.compartments,
        ("total",): model.flow_names,
        ("peak", "peak_time"): model.infected,
        ("critical", "R0_without", "R0_limit", "elasticity"): (*model.parameters, *inputs),
    }
    return {"R0": Column("R0"), "growth_rate": Column("growth_rate")} | {
        f"{kind}_{subject}": Column(kind, subject)
        for kinds, group in subjects.items()
        for kind in kinds
        for subject in group
    }


class Goals:
    """The objective first, and then the constraints."""

    def __init__(
        self, optimize: Optimize, model: Model, inputs: tuple[str, ...], derived: Mapping[str, str]
    ) -> None:
        self._model, self._inputs, self._derived = model, inputs, derived
        known = differentiable_columns(model, inputs)
        # A parameter hides a column of its name, which the sweep need not have asked for.
        own = {*model.parameters, *model.compartments, *inputs, *derived} - {"R0"}
        self._known = {word: column for word, column in known.items() if word not in own}
        self._refused = {*_NO_DERIVATIVE, "best_cost", "status"} - own
        self._aliases = {f"best_{word}": name(word) for word in optimize.vary if f"best_{word}" not in own}
        self.used_names: set[str] = set()

        objective = self._resolved(optimize.minimize, "[optimize]: minimize")
        self.goals = [Goal(objective, ZERO)]
        for text in optimize.subject_to:
            place = f"[optimize]: subject_to: '{text:.60}'"
            self.goals += _constraints(self._resolved(text, place), place)
        read = names_in(*(side for goal in self.goals for side in goal[:2]))
        self.columns = {word: column for word, column in self._known.items() if word in read}
        self.varying = {*optimize.vary, *self.columns}
        if objective.op in (*COMPARISONS, *LOGIC):
            raise InputError("[optimize]: minimize: a test has no derivative. Put it in subject_to")

    def _resolved(self, text: str, place: str) -> Expr:
        """With the user's own columns written out. Each may read those that are listed before it."""
        words = (*self._known, *self._refused, *self._aliases)
        meanings: dict[str, Expr] = dict(self._aliases)

        def written_out(formula: Any, place: str) -> Expr:
            tree, used = column_formula(self._model, self._inputs, (*words, *meanings), formula, place)
            self.used_names |= used
            return rewrite(tree, lambda node: meanings.get(node.data, node) if node.op == "name" else node)

        for column, definition in self._derived.items():
            meanings[column] = written_out(definition, f"[outputs]: columns.{column}")
        formula = written_out(text, place)
        for word in sorted(names_in(formula) & self._refused):
            raise InputError(
                f"{place}: '{word}' has no derivative that the search could follow. "
                "Use a column such as R0, growth_rate or an equilibrium, or sweep a [grid] and filter it"
            )
        return formula

    def sides(self, known: Mapping[str, Any]) -> Array:
        """From the inputs and columns of one point: by goal, its left and right."""
        scope = Scope.of(known)
        sides = []
        for goal in self.goals:
            pair = jnp.stack([scope(side) for side in goal[:2]])
            for word in sorted(names_in(*goal[:2]) & set(self.columns)):
                pair = jnp.where(jnp.isnan(known[word]), jnp.nan, pair)
            sides.append(pair)
        return jnp.stack(sides)

    def are_met(self, sides: np.ndarray, leeway: np.ndarray) -> np.ndarray:
        """Inequalities hold exactly, and equations within `leeway`, which is by lane and goal."""
        relations = np.array([goal.relation for goal in self.goals])
        excess = sides[..., 0] - sides[..., 1]
        allowed = np.where(relations == "equal", leeway, 0)
        return np.where(relations == "less", excess < 0, excess <= allowed)[:, 1:].all(1)


def _constraints(formula: Expr, place: str) -> Iterator[Goal]:
    if formula.op == "logical_and":
        for part in formula.args:
            yield from _constraints(part, place)
    elif formula.op in ("less", "less_equal", "equal"):
        left, right = formula.args
        yield Goal(left, right, formula.op)
        if formula.op == "equal":
            yield Goal(right, left, formula.op)
    elif formula.op in ("logical_or", "logical_not", "not_equal"):
        raise InputError(
            f"{place}: 'or', 'not' and != have no derivative. Use <=, >= and ==, with min or max"
        )
    else:
        raise InputError(f'{place}: needs a comparison that depends on something, such as "R0 <= 1"')


def steady_columns(
    steady: Steady, columns: Mapping[str, Column], values: Mapping[str, Array], effort: Effort
) -> tuple[dict[str, Array], Array]:
    """At one point: these columns, and the worst of their statuses."""
    found: dict[Column, Array] = {}
    statuses = []

    def subjects(*kinds: str) -> list[str]:
        return list(dict.fromkeys(column.subject for column in columns.values() if column.kind in kinds))

    point = steady.at(values, effort)
    if subjects("R0", "growth_rate", "elasticity", "critical", "R0_without", "R0_limit"):
        found[Column("R0")], status = point.r0()
        statuses.append(status)
    if subjects("growth_rate"):
        found[Column("growth_rate")], status = point.growth_rate()
        statuses.append(status)
    if subjects("dfe", "eq"):
        states = point.states()[:2] if subjects("eq") else [point.disease_free()]
        for kind, state in zip(("dfe", "eq"), states, strict=False):
            found |= {Column(kind, subject): value for subject, value in state.values.items()}
            statuses.append(state.status)
    for parameter in subjects("critical", "R0_without", "R0_limit"):
        threshold = point.critical(parameter)
        found[Column("critical", parameter)] = threshold.value
        found[Column("R0_without", parameter)] = threshold.at_lowest
        found[Column("R0_limit", parameter)] = threshold.at_highest
    if parameters := subjects("elasticity"):
        slopes = point.elasticities(parameters)
        found |= {Column("elasticity", word): slope for word, slope in zip(parameters, slopes, strict=True)}
    status = jnp.max(jnp.asarray(statuses))
    # The search may pass through inexact values: the answer is checked at full accuracy.
    status = jnp.where(status == Status.inaccurate, Status.ok, status)
    return {word: found[column] for word, column in columns.items()}, status


def simulated_column(model: Model, trace: Trace, column: Column) -> Array:
    if column.kind in ("final", "total"):
        return trace.saved[-1, (*model.compartments, *model.flow_names).index(column.subject)]
    return (trace.peaks if column.kind == "peak" else trace.peak_times)[model.infected.index(column.subject)]
