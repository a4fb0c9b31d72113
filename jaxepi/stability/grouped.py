"""The derivatives of the flows of a model with groups, kept ages or doses, as matrices over all its groups."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.cohorts import without_lags
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving, by_group, group_count, strata_of_signal
from jaxepi.model import algebra
from jaxepi.model.across import across, own
from jaxepi.model.expression import AGE, ONE, Expr, size
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.edges import ages_of
from jaxepi.stability.linear import TRACE
from jaxepi.steady.states import SteadyState

Values = Mapping[str, Array]
SAME_AGE = 1e-12  # as a share: ages that are closer than this are one
RATES, AFTERS, FIRST_DOSE = range(3)  # the flows that `along_age` lets act


class Vector:
    """Some quantities, each in all its groups, side by side."""

    def __init__(self, strata: Mapping[Any, Sequence[Stratum]], equations: Equations) -> None:
        self.strata, self._system = strata, equations
        ends = np.cumsum([0, *map(group_count, strata.values())])
        self.places = {key: slice(*map(int, ends[at : at + 2])) for at, key in enumerate(strata)}
        self.count = int(ends[-1])

    def joined(self, values: Mapping[Any, Any], otherwise: float = 0.0) -> Array:
        """From this group's numbers."""
        parts = (
            by_group(jnp.asarray(values.get(key, otherwise), float), strata, self._system).ravel()
            for key, strata in self.strata.items()
        )
        return jnp.concatenate([jnp.zeros(0), *parts])

    def own(self, vector: Array, scope: Scope) -> dict[Any, Array]:
        return {
            key: own(vector[self.places[key]].reshape(tuple(map(len, strata))), strata, scope)
            for key, strata in self.strata.items()
        }

    def where(self, holds: Callable[[Any], Any]) -> np.ndarray:
        flags = np.array([bool(holds(key)) for key in self.strata], bool)
        return np.repeat(flags, list(map(group_count, self.strata.values())))


class Ages(NamedTuple):
    """Of a family, in all its groups."""

    breakpoints: Any
    landmarks: Any
    afters: Any  # by state
    doses: tuple[Any, ...]


class AtRest(NamedTuple):
    levels: Any  # by variable
    delays: Any  # by variable, for those that are lags
    ages: tuple[Ages, ...]  # by family


class GroupedLinearisation:
    """The variables are the sizes, integrals and lags, and each aged compartment's inflow at age 0.

    A family holds the aged compartments among which people keep their age, or one alone. Its states are their groups.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        aged = {name: ageing for name, ageing in equations.compartments.items() if ageing.is_aged}
        strata = {node: self._strata_of(node) for node in (*equations.signals, *equations.lags)}
        strata |= {Expr("inflow", data=name): equations.strata_of[name] for name in aged}
        self.variables, self._aged = Vector(strata, equations), aged
        self.is_dynamic = self.variables.where(lambda node: node.op == "size" and node.data not in aged)
        families = dict.fromkeys(ageing.family or (name,) for name, ageing in aged.items())
        self.families = [
            Vector({name: equations.strata_of[name] for name in one}, equations) for one in families
        ]

    def _strata_of(self, node: Expr) -> tuple[Stratum, ...]:
        if node.op != "lag":
            return strata_of_signal(node, self.equations)
        found = self._varying(node)
        return tuple(stratum for stratum in self.equations.strata if stratum in found)

    def _varying(self, node: Expr) -> set[Stratum]:
        if node.op in ("size", "integral"):
            return set(strata_of_signal(node, self.equations))
        if node.op == "index":
            return {node.data[0].stratum} if node.data[0].is_own else set()
        found = set[Stratum]().union(*map(self._varying, node.args))
        return found - {node.data} if node.op == "whole" else found

    def _receiver(self, compartment: str) -> Expr:
        return Expr("inflow" if compartment in self._aged else "size", data=compartment)

    def indices(self, family: Vector, kind: str) -> np.ndarray:
        """The variable that is each state's "size" or "inflow"."""
        return np.r_[tuple(self.variables.places[Expr(kind, data=name)] for name in family.strata)]  # type: ignore[no-any-return]

    def _doses(self, family: Vector) -> list[Flow]:
        return [flow for flow in self.equations.flows if flow.kind == "dose" and flow.source in family.strata]

    def is_stepwise(self, family: Vector) -> bool:
        return all(self._aged[name].is_stepwise for name in family.strata)

    def at_rest(self, values: Values, state: SteadyState) -> AtRest:
        """For one group, inside `across`."""
        scope, lags = Scope.of(values), self.equations.lags
        known = {one: jnp.maximum(state.signals[without_lags(one)], TRACE) for one in self.equations.signals}
        for lag in lags:
            known[lag] = scope.given(known)(lag.args[0])
        known |= {self._receiver(name): state.inflows[name] for name in self._aged}
        return AtRest(
            self.variables.joined(known),
            self.variables.joined({lag: scope(lag.args[1]) for lag in lags}),
            tuple(self._ages(family, scope) for family in self.families),
        )

    def _ages(self, family: Vector, scope: Scope) -> Ages:
        def everywhere(ages: Array) -> Array:
            return by_group(ages, self.equations.strata, self.equations).ravel()

        ageings = [self._aged[name] for name in family.strata]
        curves = [formula for ageing in ageings for formula in ageing.formulas]
        return Ages(
            everywhere(ages_of(scope, *algebra.breakpoints(curves, AGE))),
            everywhere(ages_of(scope, algebra.landmarks(curves, AGE))),
            family.joined({one.name: scope(one.after.age) for one in ageings if one.after}, np.inf),
            tuple(everywhere(jnp.asarray([scope(flow.timing[0])], float)) for flow in self._doses(family)),
        )

    def _scope(self, values: Values, levels: Array) -> Scope:
        scope = Scope.of(values)
        return scope.given(self.variables.own(levels, scope))

    def immediate(self, values: Values, levels: Array) -> Array:
        """By variable and variable: the slopes of the flows that leave no aged compartment, and of what is lagged."""

        def gains(values: Values, levels: Array) -> Array:
            scope = self._scope(values, levels)
            found = {lag: scope(lag.args[0]) for lag in self.equations.lags}
            for flow in (flow for flow in self.equations.flows if flow.source not in self._aged):
                people = scope(size(str(flow.source)) if flow.kind == "rate" else ONE)

                def leaving(amount: Expr, people: Array = people) -> Array:
                    return scope(amount) * people

                if flow.source:
                    _add(found, size(flow.source), -leaving(flow.amount))
                if flow.target:
                    _add(found, self._receiver(flow.target), arriving(flow, leaving, scope))
            return self.variables.joined(found)

        return jax.jacfwd(lambda at: across(self.equations.strata, lambda one: gains(one, at), values))(
            levels
        )  # type: ignore[no-any-return]

    def along_age(
        self, values: Values, family: Vector, age: Array, acting: Array, densities: Array, levels: Array
    ) -> Array:
        """What the states and then the variables gain from people of one age. It is linear in their densities.

        `acting` is RATES, or AFTERS for each `after` that is due or past, or the number of a dose, if it is due.
        """

        def gains(values: Values) -> Array:
            scope = self._scope(values, levels).given({AGE: age})
            present, found = family.own(densities, scope), dict[Any, Array]()
            doses = self._doses(family)
            for name, people in present.items():
                ageing = self._aged[name]
                for signal in (size(name), *ageing.integrals):
                    weight = scope(signal.args[0] if signal.args else ONE)
                    found[signal] = jnp.where(acting == RATES, weight * people, 0)
                for flow in ageing.exits:
                    kind = (
                        FIRST_DOSE + doses.index(flow) if flow in doses else AFTERS * (flow.kind == "after")
                    )

                    def leaving(
                        amount: Expr, flow: Flow = flow, kind: int = kind, people: Array = people
                    ) -> Array:
                        return jnp.where(acting == kind, _share(flow, amount, scope) * people, 0)

                    _add(found, name, -leaving(flow.amount))
                    if flow.target:
                        end = flow.target if self.equations.carries_age(flow) else self._receiver(flow.target)
                        _add(found, end, arriving(flow, leaving, scope))
            return jnp.concatenate([family.joined(found), self.variables.joined(found)])

        return across(self.equations.strata, gains, values)  # type: ignore[no-any-return]


def _add(gains: dict[Any, Array], key: Any, amount: Array) -> None:
    gains[key] = gains.get(key, 0) + amount


def _share(flow: Flow, amount: Expr, scope: Scope) -> Array:
    """Of those in the source who have this age."""
    match flow.kind:
        case "after":
            return jnp.asarray(scope(AGE) >= (1 - SAME_AGE) * scope(flow.timing[0]), float)
        case "dose":
            is_due = jnp.abs(scope(AGE) - scope(flow.timing[0])) <= SAME_AGE * scope(AGE)
            return jnp.where(is_due, scope(amount), 0)
        case "total":
            return scope(amount) / scope(size(str(flow.source)))
    return scope(amount)
