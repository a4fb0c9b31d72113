"""Cohorts: point masses in age, of people who entered a compartment at one time.

A compartment has a fixed number of slots, each with a number of people and their time of entry. Hazards act on them
as on any age class, and they take a dose or an `after` all at once, at an event. Where people keep their age as they
move, a cohort has the same slot in every member and group that it can reach. A run that finds no free slot is marked,
and starts again with more.

A *dose* moves a share of those who reach a given age, and an `after` moves them all.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import at_dose
from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.age.hazards import added
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import IS_PERTURBED, is_perturbation
from jaxepi.simulation.run import Run

# A cohort with a smaller share of its compartment is dropped. That frees its slot, and it no longer limits the step.
_LEAST_SHARE = 1e-20


class EventState(NamedTuple):
    """All that an event can change."""

    state: State
    births: dict[str, Array]  # by the key of some cohorts, each slot's time of entry
    dosed: list[Array]  # for each dose, by slot: the time of entry of the last cohort there to have had it
    fired: list[Array]  # how often each pulse has come
    last_counts: State  # the time at which each delay line was last recounted
    status: SolverStatus
    overflows: Array  # whether the run needs more capacity

    def plus(self, changes: State) -> "EventState":
        return self._replace(state=added(self.state, changes))


# Gives the signals that belong to a population, at the time of the event.
Observer = Callable[[EventState], Instant]


class Slots:
    """The entries and jumps of a run's cohorts. Each is traced whether or not it is due, and masked where it is not."""

    def __init__(self, run: Run) -> None:
        self.run, self.setting = run, run.setting
        self.doses = [dose for dose in run.equations.doses if dose.source in run.cohorts]

    def _key(self, compartment: str | None) -> str:
        return self.run.cohorts[str(compartment)].key

    def first(self, state: State) -> tuple[dict[str, Array], list[Array]]:
        """The `births` and `dosed` of empty slots. `dosed` is -1, which is no cohort's time of entry."""
        births = {cohorts.key: jnp.zeros_like(state[cohorts.key]) for cohorts in self.run.cohorts.values()}
        return births, [births[self._key(dose.source)] - 1 for dose in self.doses]

    def _occupancy(self, population: EventState, compartment: str) -> Array:
        """By slot, a number that is 0 only if the slot is free in every member and group that shares it."""
        scheme = self.run.scheme_of[compartment]
        first, *others = (jnp.abs(population.state[self._key(name)]) for name in scheme.members)
        return over(jnp.max, sum(others, first), scheme.strata)

    def enter(
        self, population: EventState, target: str | None, people: Array, time: Array, is_due: Array
    ) -> EventState:
        """People enter together, at age 0. If that needs a cohort, they take the emptiest slot.

        Where that still holds an earlier cohort, the result `overflows`.
        """
        if target is None:
            return population
        if target not in self.run.cohorts:
            return population.plus(dict.fromkeys(self.run.members[target].entry, people))
        scheme, births = self.run.scheme_of[target], population.births[self._key(target)]
        occupancy = preference = self._occupancy(population, target)
        # Those who enter several members of a family at one time are one cohort, so its slot is preferred.
        if self.run.equations.compartments[target].family:
            preference = jnp.where((occupancy != 0) & (births == time), -1, occupancy)
        is_taken = (jnp.arange(len(births)) == jnp.argmin(preference)) & over(jnp.any, is_due, scheme.strata)
        is_lost = jnp.any(is_taken & (occupancy != 0) & (births != time))
        new_births = dict.fromkeys(map(self._key, scheme.members), jnp.where(is_taken, time, births))
        population = population.plus({self._key(target): jnp.where(is_taken, people, 0)})
        return population._replace(
            births=population.births | new_births,
            overflows=population.overflows | self.setting.of_all(jnp.any, is_lost),
        )

    def counted(self, population: EventState, flow: Flow, people: Array) -> EventState:
        """With `people` added to the flow's running total, if it is named. They are not in the infected's units."""
        if not flow.name:
            return population
        return population.plus({self.run.totals[flow.name]: self.run.as_named(flow, people)})

    def is_due_there(self, flow: Flow, is_due: Array) -> Array:
        """Whether anyone may arrive in this group of a flow's target, given whether they leave this group."""
        return self.setting.of_all(jnp.any, is_due) if flow.route else is_due

    def _dose_times(self, index: int, population: EventState) -> Array:
        """By slot, the time of one of the `doses`, or infinity once the cohort has had it.

        Its higher rank brings it forward by a little more than an `after` of the same age, so that it comes first.
        """
        dose = self.doses[index]
        births = population.births[self._key(dose.source)]
        times = births + self.setting.scope(dose.age) - self.setting.early(self.run.next_rank + 1)
        return jnp.where(population.dosed[index] == births, jnp.inf, times)

    def _departures(self, compartment: str, population: EventState) -> Array:
        """By slot, the time of the `after`."""
        births = population.births[self._key(compartment)]
        return births + self.run.afters[compartment] - self.setting.early(self.run.next_rank)

    def move_on(self, population: EventState, observe: Observer) -> EventState:
        """Carry out the doses that are due, drop the negligible cohorts, and carry out the `after`s that are due."""
        if self.doses:
            population = self._take_doses(population, observe(population))
        for name, cohorts in self.run.cohorts.items():
            now, people = observe(population), population.state[cohorts.key]
            people = self._unless_negligible(people, now.size(name))
            population = population._replace(state=population.state | {cohorts.key: people})
            if after := self.run.equations.compartments[name].after:
                is_due = self._departures(name, population) <= now.time + self.setting.event_tolerance
                population = self._jump(population, after, jnp.where(is_due, people, 0), now)
        return population

    def _unless_negligible(self, people: Array, size: Array) -> Array:
        """By slot, the people or 0. A perturbation of zero is kept however small, since it carries a derivative."""
        is_negligible = jnp.abs(people) < _LEAST_SHARE * size
        is_negligible &= ~(self.setting.scope(IS_PERTURBED) & is_perturbation(people))
        return jnp.where(is_negligible, 0, people)

    def _take_doses(self, population: EventState, now: Instant) -> EventState:
        """Doses at one age all act on those who were there before any of them."""
        before, dosed = population, []
        for index, dose in enumerate(self.doses):
            key = self._key(dose.source)
            is_due = self._dose_times(index, before) <= now.time + self.setting.event_tolerance
            dosed.append(jnp.where(is_due, before.births[key], before.dosed[index]))
            population = self._jump(population, dose, jnp.where(is_due, before.state[key], 0), now)
        return population._replace(dosed=dosed)

    def _jump(self, population: EventState, jump: AgeJump, reaching: Array, now: Instant) -> EventState:
        """A jump takes its share of those who are `reaching` its age, by slot."""
        taken = partial(_share, reaching, at_dose(now.scope, jump))
        people = taken(jump.amount)
        key = self._key(jump.source)
        population = population._replace(state=population.state | {key: population.state[key] - people})
        population = self.counted(population, jump, now.convert(people.sum(), jump.source, None))
        if self.run.equations.carries_age(jump):
            return population.plus({self._key(jump.target): arriving(jump, taken, now.scope)})
        arrivals = now.convert(
            arriving(jump, lambda amount: taken(amount).sum(), now.scope), jump.source, jump.target
        )
        return self.enter(
            population, jump.target, arrivals, now.time, self.is_due_there(jump, jnp.any(reaching != 0))
        )

    def jump_times(self, population: EventState, later: Array) -> tuple[list[Array], list[Array]]:
        """The times at which a step must end for the cohorts' sake. An empty slot gives infinity.

        The first list has the next time of each dose and `after`. The second has arrays of all times, past ones too,
        at which a cohort reaches a breakpoint of its rates. Whatever is due by `later` has been carried out.
        """
        jumps, breakpoints = [], []
        for name, cohorts in self.run.cohorts.items():
            births, is_held = population.births[cohorts.key], self._occupancy(population, name) != 0
            if len(ages := self.run.members[name].breakpoints):
                breakpoints.append(jnp.where(is_held, births + ages[:, None], jnp.inf).ravel())
            if name in self.run.afters:
                departures = jnp.where(is_held, self._departures(name, population), jnp.inf)
                # In a family, other members may still hold the slot after this one's people have left.
                if self.run.equations.compartments[name].family:
                    has_left = (departures <= later) & (population.state[cohorts.key] == 0)
                    departures = jnp.where(has_left, jnp.inf, departures)
                jumps.append(departures.min())
            for index in (index for index, dose in enumerate(self.doses) if dose.source == name):
                jumps.append(jnp.where(is_held, self._dose_times(index, population), jnp.inf).min())
        return jumps, breakpoints


def _share(people: Array, value_of: Callable[[Expr], Array], share: Expr) -> Array:
    return people * value_of(share)
