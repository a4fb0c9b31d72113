"""Age classes: the parts of the state that stand for a compartment's people, at ages that are known.

Whatever the scheme, an integral of W(a) u over age is a sum over the classes of the compartment, and the hazard acts on
each class at its own ages. A formula is split into fixed curves in age, each times a factor without age, so that
the curves are evaluated once and not in every step.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


class Moment(Protocol):
    """What a scheme may read of the system at one time. `Instant` says what each thing is."""

    setting: Setting
    state: State
    time: Array
    side: Array
    births: Mapping[str, Array]
    scope: Scope
    side_scope: Scope

    def per_head(self, compartment: str, people: Expr) -> Array: ...
    def delayed(self, line: str, channel: str, present: Array | None, first: Array) -> Array: ...


@dataclass
class AgeClass:
    """People of fixed ages: one pool, or the nodes of a mesh. The state holds their numbers under `key`."""

    key: str
    known: dict[Expr, Array] = field(default_factory=dict)  # the ages, and the fixed formulas of them
    # For some curves, values that stand for the class better than those at its ages do, such as means over a cell.
    curves: dict[Expr, Array] = field(default_factory=dict)
    is_used: Array | bool = True  # false if it covers no ages at this point
    is_past_after: Array | bool = False  # by element: whether it is older than its compartment's `after`

    @classmethod
    def at(cls, key: str, ages: Array, formulas: tuple[Expr, ...], scope: Scope, **fields: Any) -> Self:
        """With the fixed parts of these formulas evaluated at the ages."""
        known = scope.given({AGE: ages}).hoist(formulas).known
        return cls(key, {node: value for node, value in known.items() if node.has_age}, **fields)

    def scope(self, now: Moment) -> Scope:
        """Evaluates any formula at these ages."""
        side = Scope(now.side_scope.known | self.known)
        return Scope(now.scope.known | self.known, now.scope, side)

    def values(self, formula: Expr, now: Moment) -> Array:
        """Of a formula at these ages, with the values in `curves` for those that are there."""
        terms = algebra.separate(formula)
        if terms is None:
            return jnp.asarray(self.scope(now)(formula))
        products = (
            now.scope(factor) if curve is ONE else now.scope(factor) * self._curve(curve, now)
            for curve, factor in terms.items()
        )
        return sum(products, jnp.zeros(()))

    def integral(self, state: Array, weight: Expr, now: Moment) -> Array:
        """This class's part of the integral of the weight times the density."""
        terms = algebra.separate(weight)
        if terms is None:
            return jnp.sum(self.people(state) * self.scope(now)(weight))
        products = (
            now.scope(factor) * jnp.sum(self._weighted(state, curve, now)) for curve, factor in terms.items()
        )
        return sum(products, jnp.zeros(()))

    def people(self, state: Array) -> Array:
        """The people for whom the class's state stands."""
        return state

    def hazard(self, whole: Expr, now: Moment) -> Array:
        """The rate at which the state falls, given the sum of the compartment's rates."""
        return self.values(whole, now)

    def is_overdue(self, now: Moment) -> Array | bool:
        """By element, whether anyone who arrives there must leave at once by the compartment's `after`."""
        return self.is_past_after

    def _curve(self, curve: Expr, now: Moment) -> Array:
        return self.curves[curve] if curve in self.curves else self.scope(now)(curve)

    def _weighted(self, state: Array, curve: Expr, now: Moment) -> Array:
        return self.people(state) if curve is ONE else self.people(state) * self._curve(curve, now)


@dataclass
class WeightedClass(AgeClass):
    """A state that need not be a number of people: each unit of it has a weight of its own in each integral."""

    headcount: Array | None = None  # the people in a unit of state, if not 1
    # By curve, in place of the curve times the headcount.
    weights: dict[Expr, Array] = field(default_factory=dict)
    fixed_hazard: Array | None = None  # if given, it stands for all of the hazard but the `changing_hazard`
    changing_hazard: Expr = ZERO

    def people(self, state: Array) -> Array:
        return state if self.headcount is None else state * self.headcount

    def hazard(self, whole: Expr, now: Moment) -> Array:
        if self.fixed_hazard is None:
            return self.values(whole, now)
        return self.fixed_hazard + self.values(self.changing_hazard, now)

    def _weighted(self, state: Array, curve: Expr, now: Moment) -> Array:
        return state * self.weights[curve] if curve in self.weights else super()._weighted(state, curve, now)


@dataclass(kw_only=True)
class Cohorts(AgeClass):
    """Point masses: people who entered at one time, at the start or in a pulse. Each cohort keeps its exact age."""

    after: Array | float  # the age at which they must leave
    stand_ins: Callable[[Scope], dict[Expr, Array]]  # see `Member`

    def scope(self, now: Moment) -> Scope:
        births = now.births[self.key]
        youngest = now.setting.event_tolerance  # a rate may be infinite at age 0
        ages = [jnp.where(time - births > youngest, time - births, youngest) for time in (now.time, now.side)]
        scope = Scope(now.scope.known, now.scope, now.side_scope).at(AGE, *ages)
        return Scope(scope.known | self.stand_ins(scope), scope.signal, scope.side)

    def is_overdue(self, now: Moment) -> Array:
        return now.side - now.births[self.key] > self.after
