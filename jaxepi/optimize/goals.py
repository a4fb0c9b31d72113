"""An optimisation's objective and constraints, as formulas of inputs and of output columns.

Every goal is a difference, left - right. The objective's is minimised, and a constraint's must not be positive. The two
sides are kept apart since their sizes say how accurately that difference is known. Only columns with derivatives can be
read.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.columns import column_formula
from jaxepi.model.expression import COMPARISONS, LOGIC, ZERO, Expr, name, names_in, rewrite
from jaxepi.model.integrals import integrals_in
from jaxepi.model.scope import Scope
from jaxepi.optimize.columns import BEST, BEST_COST
from jaxepi.optimize.section import Optimize
from jaxepi.question.column import STATUS, each
from jaxepi.question.derived import unless_null
from jaxepi.question.question import names_of
from jaxepi.simulation import columns as simulated
from jaxepi.stability import columns as stability
from jaxepi.steady import columns as steady

_KINDS = (*steady.KINDS, *simulated.KINDS, *stability.KINDS, BEST_COST, STATUS)


class Goal(NamedTuple):
    """A constraint that holds `left` below `right`, or the objective, whose `right` is 0."""

    left: Expr
    right: Expr
    relation: str = "less_equal"  # or "less"; an equation is two goals that are both "equal"


class Goals:
    """The objective first, and then the constraints. `derived` are the user's own columns of [outputs]."""

    def __init__(
        self, optimize: Optimize, model: Model, inputs: tuple[str, ...], derived: Mapping[str, str]
    ) -> None:
        self._model, self._inputs, self._derived = model, inputs, derived
        known = {column.name: column for column in each(_KINDS, names_of(model, inputs))}
        known |= {word: steady.INTEGRAL.of(word) for word in integrals_in(derived)}
        # A parameter hides a column of its name, which the sweep need not have asked for.
        own = {*model._words, *model.compartments, *inputs, *derived} - {steady.R0.name}
        self._known = {
            word: column for word, column in known.items() if word not in own and column.has_derivative
        }
        self._refused = known.keys() - own - self._known.keys()
        # A varied parameter may also be called by the name of its column in the results.
        self._aliases = {
            BEST.of(word).name: name(word) for word in optimize.vary if BEST.of(word).name not in own
        }
        self.used_names: set[str] = set()

        objective = self._resolved(optimize.minimize, "[optimize]: minimize")
        self.goals = [Goal(objective, ZERO)]
        for text in optimize.subject_to:
            place = f"[optimize]: subject_to: '{text:.60}'"
            self.goals += _constraints(self._resolved(text, place), place)
        read = names_in(*(side for goal in self.goals for side in goal[:2]))
        self.columns = {word: column for word, column in self._known.items() if word in read}
        self.varying = {*optimize.vary, *self.columns}  # the names whose values change during a search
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
        if any(word.startswith("_integral_") for word in names_in(formula) - set(words)):
            raise InputError(
                f"{place}: give the integral() a name in [outputs] columns, and use that name here"
            )
        for word in sorted(names_in(formula) & self._refused):
            raise InputError(
                f"{place}: '{word}' has no derivative that the search could follow. "
                "Use a column such as R0, growth_rate or an equilibrium, or sweep a [grid] and filter it"
            )
        return formula

    def sides(self, known: Mapping[str, Any]) -> Array:
        """From the inputs and columns of one point: by goal, its left and right."""
        scope = Scope.of(known)
        pairs = [jnp.stack([scope(goal.left), scope(goal.right)]) for goal in self.goals]
        reads = (names_in(*goal[:2]) & set(self.columns) for goal in self.goals)
        return jnp.stack([unless_null(pair, known, read) for pair, read in zip(pairs, reads, strict=True)])

    def are_met(self, sides: np.ndarray, leeway: np.ndarray) -> np.ndarray:
        """Inequalities hold exactly, and equations within `leeway`, which is by lane and goal."""
        relations = np.array([goal.relation for goal in self.goals])
        excess = sides[..., 0] - sides[..., 1]
        allowed = np.where(relations == "equal", leeway, 0)
        return np.where(relations == "less", excess < 0, excess <= allowed)[:, 1:].all(1)


def _constraints(formula: Expr, place: str) -> Iterator[Goal]:
    """The comparisons that `and` joins. The parser has written every > and >= as < and <=."""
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
