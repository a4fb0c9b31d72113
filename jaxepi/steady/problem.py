"""The steady-state questions about a model, as functions of its inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.age.density import Density
from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.causes import Cause
from jaxepi.equations import stationary
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import by_group
from jaxepi.equations.lowering import lower
from jaxepi.equations.populations import is_wholly_closed, populations_of, sized_by_start
from jaxepi.errors import InputError, suggestion
from jaxepi.model import Model
from jaxepi.model.across import across
from jaxepi.model.expression import Expr, name, walk
from jaxepi.model.initial import state_formulas
from jaxepi.model.integrals import Integrals
from jaxepi.model.names import Resolver, scale_of
from jaxepi.model.scope import Scope
from jaxepi.model.strata import array_input, split
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance
from jaxepi.steady.critical import Threshold, threshold
from jaxepi.steady.endemic import endemic_state
from jaxepi.steady.growth import growth_rate
from jaxepi.steady.journeys import require_small_families
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import Result, reproduction_number
from jaxepi.steady.search import search_for
from jaxepi.steady.states import Start, SteadyState, disease_free_balance, state_of

Inputs = Mapping[str, Array]
Answer = TypeVar("Answer")


class Steady:
    """A model bound to the names that will be given. `at` takes their values and one of `age_resolutions`."""

    age_resolutions: Sequence[Any] = AGE_RESOLUTIONS

    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        initial: Mapping[str, Any] | None = None,
        scaled: Collection[str] = (),
        integrals: Integrals | None = None,
    ) -> None:
        self.model, self.inputs, self.initial = model, tuple(inputs), initial
        self.resolver = Resolver(model, inputs, scaled)
        self.equations = self._bound()
        stationary.require_steady(self.equations)
        self.rest = stationary.at_rest(self.equations)
        closed = (one for one in populations_of(self.rest) if one.is_closed and sized_by_start(self.rest))
        self.closed = tuple(member for population in closed for member in population.members)
        given = state_formulas(self.resolver, initial or {}, "initial") if self.closed else {}
        self.first_state = {member: formula for member, formula in given.items() if member in self.closed}
        self._check_closed()
        self.integrals = integrals or {}
        for tree, place in self.integrals.values():
            self._observe(tree, place)
        require_small_families(self.rest)

    def _bound(self) -> Equations:
        return lower(self.resolver)

    def rebound(self, inputs: Collection[str], scaled: Collection[str] = ()) -> Self:
        return type(self)(self.model, inputs, self.initial, scaled)

    def _observe(self, tree: Expr, place: str) -> None:
        """Keep track of an integral at rest. That makes the age of its compartment matter."""
        formula, flows = self.resolver.tree(tree, place), self.rest.flows
        if formula.has_age or any(node.op == "time" for node in walk(formula)):
            raise InputError(
                f"{place}: at equilibrium there is no time `t`, and no age `a` outside integral()"
            )
        self.equations = replace(self.equations, observed=(*self.equations.observed, formula))
        self.rest = stationary.at_rest(self.equations)
        for flow in (flow for flow in flows if flow not in self.rest.flows):
            raise InputError(
                f"{place}: {flow.place} is a `total`, which does not say at what age people leave. "
                "Make it a `rate` or an `after`"
            )

    def _check_closed(self) -> None:
        unsized = [
            one for one in sized_by_start(self.rest) if self.first_state.keys().isdisjoint(one.uninfected)
        ]
        is_whole = is_wholly_closed(self.rest)
        if unsized and not (is_whole and set(self.first_state) - set(self.equations.infected)):
            which = "" if is_whole else f" of {', '.join(unsized[0].members)}"
            raise stationary.NoSteadyState(
                f"the population{which} is closed, so its disease-free state depends on where it starts: "
                "give `initial` (in a sweep file, under [simulate])"
            )
        for compartment, formula in self.first_state.items():
            ageing = self.rest.compartments[compartment]
            ways_out = {flow.target for flow in ageing.exits if not self.rest.needs_infection(flow.amount)}
            if formula.has_age and (ageing.family or ageing.doses):
                raise stationary.NoSteadyState(
                    f"initial.{compartment}: in a closed population, R0 needs a number here, not a density, "
                    "because of keep_age, at_age or moves between groups"
                )
            if (
                formula.has_age
                and ageing.is_aged
                and len(ways_out) > 1
                and compartment not in self.equations.infected
            ):
                raise stationary.NoSteadyState(
                    f"initial.{compartment}: in a closed population, R0 needs a number here, not a density, "
                    f"because people leave {compartment} for more than one place"
                )

    @cached_property
    def needs_panels(self) -> bool:
        """Whether more effort could give a better answer."""
        return any(not ageing.is_stepwise for ageing in self.rest.compartments.values())

    def require_parameter(self, parameter: str) -> None:
        word, subscripts = split(parameter)
        if word not in self.resolver.used:
            cause = "has no effect on the flows" if word in self.model._words else "is not a parameter"
            raise InputError(f"'{word}' {cause}. {suggestion(word, self.resolver.used)}")
        if subscripts:
            self.resolver.key(parameter)

    def solving_for(self, parameter: str) -> tuple[Self, str]:
        """With one input that sets all of the parameter, and the name of that input."""
        key = self.resolver.key(parameter)
        inputs = []
        for given in self.inputs:
            other = self.resolver.key(given)
            pairs = zip(key.positions, other.positions, strict=False)
            if other.word != key.word or any(own not in (None, position) for own, position in pairs):
                inputs.append(given)
            elif other.positions == key.positions and given != array_input(key.word):
                parameter = given
        if {*inputs, parameter} == set(self.inputs):
            return self, parameter
        return self.rebound((*inputs, parameter)), parameter

    def at(self, values: Inputs, age_resolution: AgeResolution) -> SteadyPoint:
        """For one group, so a model with strata must call it inside `across`."""
        return SteadyPoint(self, Scope.of(values), age_resolution)

    def answer(
        self, question: Callable[[SteadyPoint], Answer], values: Inputs, age_resolution: AgeResolution
    ) -> Answer:
        """Of the whole model. The question must give every group the same answer."""
        return across(self.equations.strata, lambda own: question(self.at(own, age_resolution)), values)  # type: ignore[no-any-return]


class SteadyPoint:
    """The questions at one point. They share its integrals over age, which are most of the work."""

    def __init__(
        self,
        steady: Steady,
        scope: Scope,
        age_resolution: AgeResolution,
        like: Point | None = None,
        changed: str = "",
    ) -> None:
        self._steady, self._point = steady, Point(steady.rest, scope, age_resolution, like, changed)
        self._start: Start = None
        if steady.closed:
            self._start = {name: _people(scope, formula) for name, formula in steady.first_state.items()}
            for compartment, people in self._start.items():
                self._point.status = self._point.status.unless(
                    (people >= 0) & (people < jnp.inf), Status.invalid, Cause.BAD_START, compartment
                )
            self._point.status = self._point.status.over(steady.rest.strata)

    @cached_property
    def _free(self) -> tuple[Balance, SolverStatus]:
        return disease_free_balance(self._point, self._start)

    def r0(self) -> Result:
        return reproduction_number(self._point, *self._free)

    def growth_rate(self) -> Result:
        return growth_rate(stationary.growing(self._steady.equations), self._point, self._free[0])

    def disease_free(self) -> SteadyState:
        return state_of(self._point, *self._free)

    def endemic(self, free: SteadyState) -> tuple[SteadyState, Array]:
        """The equilibrium, and the number of endemic states."""
        return endemic_state(self._point, self._start, free)

    def integrals(self, state: SteadyState) -> dict[str, Array]:
        scope, steady = self._point.scope.given(state.signals), self._steady
        return dict(zip(steady.integrals, map(scope, steady.rest.observed), strict=True))

    def states(self) -> tuple[SteadyState, SteadyState, Array]:
        free = self.disease_free()
        return free, *self.endemic(free)

    def by_group(self, state: SteadyState) -> dict[str, Array]:
        """Each compartment and named flow, with an axis for each of its strata."""
        equations = self._steady.rest
        return {
            word: by_group(value, equations.strata_of[word], equations)
            for word, value in state.values.items()
        }

    def critical(self, parameter: str) -> Threshold:
        steady, point = self._steady, self._point
        meaning = steady.resolver.meaning(parameter)
        present = jnp.asarray(point.scope(meaning) if meaning.is_fixed else 1.0)
        bounds = steady.model._bounds_of(parameter, (0.0, math.inf))
        steady, parameter = steady.solving_for(parameter)

        def r0_at(value: Array) -> Result:
            scope = point.scope.given({name(parameter): value})
            return SteadyPoint(steady, scope, point.age_resolution, point, parameter).r0()

        formulas = (*steady.rest.formulas, *steady.first_state.values())
        return threshold(r0_at, search_for(formulas, name(parameter), point.scope, bounds, present))

    def elasticities(self, parameters: Collection[str]) -> Result:
        """d ln R0 / d ln P. A parameter that is a curve in age or has groups is scaled as a whole."""
        steady, point = self._steady, self._point
        scaled = steady.rebound(steady.inputs, parameters)

        def log_r0(scales: Array) -> Array:
            factors = {name(scale_of(word)): scale for word, scale in zip(parameters, scales, strict=True)}
            return jnp.log(
                SteadyPoint(scaled, point.scope.given(factors), point.age_resolution, point).r0().value
            )

        return Result(jax.jacfwd(log_r0)(jnp.ones(len(parameters))), SolverStatus.ok())


def _people(scope: Scope, formula: Expr) -> Array:
    if not formula.has_age:
        return scope(formula)
    density = Density(scope, formula)
    return jnp.where(density.is_valid, density.people, jnp.nan)
