"""R0, the growth rate and the steady states of equations that do not read the time."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.age.density import Density
from jaxepi.age.resolution import AgeResolution
from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.equations.populations import is_wholly_closed, populations_of, sized_by_start
from jaxepi.equations.stationary import NoSteadyState, at_rest, growing, require_steady
from jaxepi.model.expression import Expr
from jaxepi.model.initial import state_formulas
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance
from jaxepi.steady.endemic import endemic_state
from jaxepi.steady.families import require_small_families
from jaxepi.steady.growth import growth_rate
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import Result, reproduction_number
from jaxepi.steady.states import Start, SteadyState, disease_free_balance, state_of


class Stationary:
    """Equations that have steady states, before any number is known. Any others are refused, with the reason.

    Nothing but its start fixes the size of a closed population, so it has a steady state for each start. The one that
    is meant is that to which `initial` leads.

    `rest` are the equations at rest. `closed` are the members of the closed populations, if the size of any matters,
    and `first_state` has their formulas in `initial`.
    """

    def __init__(self, equations: Equations, resolver: Resolver, initial: Mapping[str, Any] | None) -> None:
        require_steady(equations)
        self.equations, self.rest = equations, at_rest(equations)
        closed = (one for one in populations_of(self.rest) if one.is_closed and sized_by_start(self.rest))
        self.closed = tuple(member for population in closed for member in population.members)
        given = state_formulas(resolver, initial or {}, "initial") if self.closed else {}
        self.first_state = {member: formula for member, formula in given.items() if member in self.closed}
        self._require_sizes()
        self._refuse_densities()
        require_small_families(self.rest)

    @property
    def needs_panels(self) -> bool:
        """Whether some integral over age has no closed form."""
        return any(not compartment.is_stepwise for compartment in self.rest.compartments.values())

    def _require_sizes(self) -> None:
        """`initial` must say how large each closed population is."""
        unsized = [
            one for one in sized_by_start(self.rest) if self.first_state.keys().isdisjoint(one.uninfected)
        ]
        is_all_closed = is_wholly_closed(self.rest)
        # Where all is closed, some populations may start empty, as long as someone starts uninfected.
        has_uninfected = bool(set(self.first_state) - set(self.rest.infected))
        if unsized and not (is_all_closed and has_uninfected):
            which = "" if is_all_closed else f" of {', '.join(unsized[0].members)}"
            raise NoSteadyState(
                f"the population{which} is closed, so its disease-free state depends on where it starts: "
                "give `initial` (in a sweep file, under [simulate])"
            )

    def _refuse_densities(self) -> None:
        """The start counts people and not their ages, which will not do where their ages decide where they end up."""
        for member in (member for member, formula in self.first_state.items() if formula.has_age):
            compartment = self.rest.compartments[member]
            targets = {
                flow.target for flow in compartment.exits if not self.rest.needs_infection(flow.amount)
            }
            if compartment.family or compartment.doses:
                reason = "of keep_age, at_age or moves between groups"
            elif compartment.is_aged and len(targets) > 1 and member not in self.rest.infected:
                reason = f"people leave {member} for more than one place"
            else:
                continue
            raise NoSteadyState(
                f"initial.{member}: in a closed population, R0 needs a number here, not a density, because {reason}"
            )


class StationaryPoint:
    """The questions at one point, in one group. They share its integrals over age, which are most of the work."""

    def __init__(
        self,
        stationary: Stationary,
        scope: Scope,
        age_resolution: AgeResolution,
        like: StationaryPoint | None = None,
        changed: str = "",
    ) -> None:
        """`like` is a point that differs in the input `changed` alone, and lends what that leaves as it is."""
        self._stationary, self.age_resolution = stationary, age_resolution
        self._point: Point = Point(
            stationary.rest, scope, age_resolution, like._point if like else None, changed
        )
        self.scope, self._start = self._point.scope, self._people_at_start(scope)

    def _people_at_start(self, scope: Scope) -> Start:
        """The people in closed populations at time 0. A negative or infinite number makes the point invalid."""
        if not self._stationary.closed:
            return None
        start = {name: _people(scope, formula) for name, formula in self._stationary.first_state.items()}
        status = self._point.status
        for name, people in start.items():
            status = status.unless((people >= 0) & (people < jnp.inf), Status.invalid, Cause.BAD_START, name)
        self._point.status = status.over(self._stationary.rest.strata)
        return start

    @cached_property
    def _disease_free_balance(self) -> tuple[Balance, SolverStatus]:
        return disease_free_balance(self._point, self._start)

    def r0(self) -> Result:
        return reproduction_number(self._point, *self._disease_free_balance)

    def growth_rate(self) -> Result:
        return growth_rate(growing(self._stationary.equations), self._point, self._disease_free_balance[0])

    def disease_free(self) -> SteadyState:
        return state_of(self._point, *self._disease_free_balance)

    def endemic(self, free: SteadyState) -> tuple[SteadyState, Array]:
        """The endemic state with most infection, or else the disease-free state `free`, and how many are endemic."""
        return endemic_state(self._point, self._start, free)

    def states(self) -> tuple[SteadyState, SteadyState, Array]:
        """The disease-free state, and then the two results of `endemic`."""
        free = self.disease_free()
        return free, *self.endemic(free)


def _people(scope: Scope, formula: Expr) -> Array:
    """In an entry of `initial`, which is a number or a density. NaN if that has no finite integral."""
    if not formula.has_age:
        return scope(formula)
    density = Density(scope, formula)
    return jnp.where(density.is_valid, density.people, jnp.nan)
