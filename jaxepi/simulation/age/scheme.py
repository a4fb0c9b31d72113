"""Groups of people whose ages are known, and what the schemes that hold them have in common."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


class Moment(Protocol):
    """What a scheme may ask of the system at one time. `Instant` says what each thing is."""

    setting: Setting
    state: State
    time: Array
    side: Array
    births: Mapping[str, Array]
    scope: Scope
    side_scope: Scope

    def inflow(self, compartment: str) -> Array: ...
    def inflow_if_known(self, compartment: str) -> Array | None: ...
    def born(self, compartment: str) -> Array: ...
    def leaving(self, compartment: str) -> Array: ...
    def once(self, key: Hashable, make: Callable[[], Any]) -> Any: ...
    def hazard(self, compartment: str, age_class: AgeClass) -> Array: ...
    def looking_back(self, line: str, channel: str, present: Array | None, first: Array) -> Array: ...


@dataclass
class AgeClass:
    """People of fixed ages: a pool, or the nodes of a mesh. The state holds their numbers under `key`."""

    key: str
    known: dict[Expr, Array] = field(default_factory=dict)  # formulas in age, evaluated
    # Better values for fixed curves than those at the ages.
    curves: dict[Expr, Array] = field(default_factory=dict)
    is_used: Array | bool = True  # false for a stretch of ages of no length

    @classmethod
    def at(cls, key: str, ages: Array, formulas: tuple[Expr, ...], scope: Scope, **fields: Any) -> AgeClass:
        known = scope.given({AGE: ages}).hoist(formulas).known
        return cls(key, {node: value for node, value in known.items() if node.has_age}, **fields)

    def scope(self, now: Moment) -> Scope:
        side = Scope(now.side_scope.known | self.known)
        return Scope(now.scope.known | self.known, now.scope, side)

    def terms(self, formula: Expr, now: Moment) -> list[tuple[Array, Array | None]]:
        """A formula as a sum of factors without age, each times values at the ages (or None for 1)."""
        terms = algebra.separate(formula)
        if terms is None:
            return [(jnp.ones(()), self.scope(now)(formula))]
        return [
            (now.scope(factor), None if curve is ONE else self.curve(curve, now))
            for curve, factor in terms.items()
        ]

    def curve(self, curve: Expr, now: Moment) -> Array:
        return self.curves[curve] if curve in self.curves else self.scope(now)(curve)

    def values(self, formula: Expr, now: Moment) -> Array:
        products = (factor if curve is None else factor * curve for factor, curve in self.terms(formula, now))
        return sum(products, jnp.zeros(()))

    def people(self, state: Array) -> Array:
        """The people whom the class's state stands for."""
        return state

    def hazard(self, formula: Expr, now: Moment) -> Array:
        """The rate at which the state falls, given the compartment's whole hazard."""
        return self.values(formula, now)

    def weigh(self, state: Array, formula: Expr, now: Moment) -> Array:
        products = (
            factor * jnp.sum(state if curve is None else state * curve)
            for factor, curve in self.terms(formula, now)
        )
        return sum(products, jnp.zeros(()))


@dataclass
class Cohorts(AgeClass):
    """People who entered together, at the start or in a pulse. Each cohort keeps its exact age."""

    stand_ins: Callable[[Scope], dict[Expr, Array]] | None = None  # see AgeScheme

    def scope(self, now: Moment) -> Scope:
        births, youngest = now.births[self.key], now.setting.event_tolerance
        ages = [jnp.where(time - births > youngest, time - births, youngest) for time in (now.time, now.side)]
        scope = Scope(now.scope.known, now.scope, now.side_scope).at(AGE, *ages)
        return (
            Scope(scope.known | self.stand_ins(scope), scope.signal, scope.side) if self.stand_ins else scope
        )


class AgeScheme:
    """One compartment's people, and how they grow older."""

    classes: list[AgeClass]
    first_state: State
    overdue: Array  # people who are past `after` at time 0
    breakpoints: Array  # ages at which a cohort's rates jump
    is_valid: Array
    error: Array

    def __init__(self) -> None:
        self.delays: dict[str, Array] = {}
        self.channels: list[Channel] = []
        self.rippling: dict[Expr, Array] = {}  # integrals that can dip below 0, and whether that is an error
        # States beside the classes, by what they hold, which decides how their error is judged.
        self.tallies: list[str] = []  # numbers of people
        self.unitless: list[str] = []
        self.shares: list[str] = []
        self.anchored: list[str] = []  # classes that are `recounted`
        self.infectious: list[
            str
        ] = []  # classes that can fall far below the rest of their compartment, and yet matter

    def leaving(self, now: Moment) -> Array:
        """People who reach the age `after` in a unit of time."""
        raise NotImplementedError

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        """What entry and ageing add to the derivative of the state, and the values of the channels."""
        raise NotImplementedError

    def stand_ins(self, scope: Scope) -> dict[Expr, Array]:
        """Values for curves that no time step could follow as they are, at the ages of the cohorts' `scope`."""
        return {}

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        """Changes to the scheme's own bookkeeping when a pulse leaves a share of each age class."""
        return {}

    def recounted(self, now: Moment, anchors: State) -> tuple[State, State]:
        """New values for the `anchored` classes, and the times at which each was last counted."""
        raise NotImplementedError
