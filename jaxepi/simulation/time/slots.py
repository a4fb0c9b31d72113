"""Cohorts: people who entered a compartment together. They keep their exact age, each cohort in a slot."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import at_dose
from jaxepi.model.expression import Expr
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.age.family import share_of
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import IS_PERTURBED, is_perturbation
from jaxepi.simulation.run import Run


class EventState(NamedTuple):
    """All that an event can change."""

    state: State
    births: dict[str, Array]  # of each compartment's cohorts, by slot
    fired: list[Array]  # how often each pulse has come
    anchors: State
    status: SolverStatus
    overflows: Array  # more capacity is needed


Observer = Callable[[EventState], Instant]


def _dosed(dose: AgeJump) -> str:
    return f"dosed by flow {dose.position}"


class Slots:
    def __init__(self, run: Run) -> None:
        self.run, self.setting = run, run.setting
        self.doses = [
            jump for jump in run.equations.jumps if not jump.is_final and jump.source in run.cohorts
        ]

    def first_births(self, state: State) -> dict[str, Array]:
        run = self.run
        births = {cohorts.key: jnp.zeros_like(state[cohorts.key]) for cohorts in run.cohorts.values()}
        # For each dose, the births of the cohorts that have had it.
        return births | {_dosed(dose): births[run.cohorts[str(dose.source)].key] - 1 for dose in self.doses}

    def enter(
        self, population: EventState, target: str | None, people: Array, time: Array, is_due: Array
    ) -> EventState:
        """People enter together. In an aged compartment they take the emptiest slot."""
        if target is None:
            return population
        if target not in self.run.cohorts:
            key = self.run.classes[target][0].key
            return population._replace(state=population.state | {key: population.state[key] + people})
        key = self.run.cohorts[target].key
        held, births = self._occupancy(population, target), population.births[key]
        if sharing := self.run.structure.families.get(target):
            is_due = self.setting.of_all(jnp.any, is_due)
        slot = jnp.argmin(jnp.where((held != 0) & (births == time), -1, held) if sharing else held)
        is_taken = (jnp.arange(len(held)) == slot) & is_due
        is_lost = jnp.any(is_taken & (held != 0) & (births != time))
        keys = (self.run.cohorts[name].key for name in sharing or [target])
        return population._replace(
            state=population.state | {key: population.state[key] + jnp.where(is_taken, people, 0)},
            births=population.births | dict.fromkeys(keys, jnp.where(is_taken, time, births)),
            overflows=population.overflows | self.setting.of_all(jnp.any, is_lost),
        )

    def _occupancy(self, population: EventState, name: str) -> Array:
        """By slot. A cohort has the same slot in all members and groups of a family."""
        family = self.run.structure.families.get(name)
        first, *others = (jnp.abs(population.state[self.run.cohorts[one].key]) for one in family or [name])
        return self.setting.of_all(jnp.max, sum(others, first)) if family else first

    def counted(self, population: EventState, flow: Flow, people: Array) -> EventState:
        if not flow.name:
            return population
        key = self.run.totals[flow.name]
        return population._replace(
            state=population.state | {key: population.state[key] + self.run.as_named(flow, people)}
        )

    def is_due_there(self, flow: Flow, is_due: Array) -> Array:
        return self.setting.of_all(jnp.any, is_due) if flow.route else is_due

    def _moved(
        self, population: EventState, flow: Flow, taken: Callable[[Expr], Array], now: Instant, is_due: Array
    ) -> EventState:
        """Cohorts take a dose or an `after`. `taken` gives them by slot, if its amount is the formula."""
        people, key = taken(flow.amount), self.run.cohorts[str(flow.source)].key
        population = population._replace(state=population.state | {key: population.state[key] - people})
        population = self.counted(population, flow, now.convert(people.sum(), flow.source, None))
        if self.run.equations.carries_age(flow):
            key = self.run.cohorts[str(flow.target)].key
            return population._replace(
                state=population.state | {key: population.state[key] + arriving(flow, taken, now.scope)}
            )
        arrivals = now.convert(
            arriving(flow, lambda term: taken(term).sum(), now.scope), flow.source, flow.target
        )
        return self.enter(population, flow.target, arrivals, now.time, self.is_due_there(flow, is_due))

    def _dose_times(self, dose: AgeJump, population: EventState) -> Array:
        """By slot, and infinite once a cohort has had it."""
        births = population.births[self.run.cohorts[str(dose.source)].key]
        time = (
            births
            + self.setting.scope(dose.age)
            - self.setting.early(len(self.run.structure.pulses) + len(self.run.delays) + 1)
        )
        return jnp.where(population.births[_dosed(dose)] == births, jnp.inf, time)

    def _give_doses(self, population: EventState, now: Instant) -> EventState:
        """Doses at one age all act on those who were there before any of them."""
        before = population
        for dose in self.doses:
            key = self.run.cohorts[str(dose.source)].key
            is_due = self._dose_times(dose, before) <= now.time + self.setting.event_tolerance
            held = jnp.where(is_due, before.state[key], 0)
            dosed = jnp.where(is_due, before.births[key], before.births[_dosed(dose)])
            population = population._replace(births=population.births | {_dosed(dose): dosed})
            population = self._moved(
                population, dose, partial(share_of, held, at_dose(now.scope, dose)), now, jnp.any(held != 0)
            )
        return population

    def _departures(self, name: str, births: Array) -> Array:
        return (
            births
            + self.run.afters[name]
            - self.setting.early(len(self.run.structure.pulses) + len(self.run.delays))
        )

    def move_on(self, population: EventState, observe: Observer) -> EventState:
        """Cohorts that have reached the age of a dose or an `after` take it."""
        if self.doses:
            population = self._give_doses(population, observe(population))
        for name, cohorts in self.run.cohorts.items():
            now, held = observe(population), population.state[cohorts.key]
            # A cohort that has dwindled away frees its slot, and its hazard no longer limits the step.
            is_gone = jnp.abs(held) < 1e-20 * self.run.size(population.state, name)
            held = jnp.where(is_gone & ~(self.setting.scope(IS_PERTURBED) & is_perturbation(held)), 0, held)
            population = population._replace(state=population.state | {cohorts.key: held})
            if after := self.run.equations.compartments[name].after:
                is_due = (
                    self._departures(name, population.births[cohorts.key])
                    <= now.time + self.setting.event_tolerance
                )
                gone = jnp.where(is_due, held, 0)
                population = self._moved(
                    population, after, partial(share_of, gone, lambda _: 1), now, jnp.any(gone != 0)
                )
        return population

    def breaks(self, population: EventState, later: Array) -> tuple[list[Array], list[Array]]:
        """Times at which cohorts move on, and arrays of times at which their rates jump, past ones too."""
        candidates, passing = [], []
        for name, cohorts in self.run.cohorts.items():
            births, is_held = population.births[cohorts.key], self._occupancy(population, name) != 0
            ages = self.run.schemes[name].breakpoints[:-1]
            if len(ages):
                passing.append(jnp.where(is_held, births + ages[:, None], jnp.inf).ravel())
            if name in self.run.afters:
                departures = jnp.where(is_held, self._departures(name, births), jnp.inf)
                # Other members of a family may hold the slot for longer.
                is_gone = (departures <= later) & (population.state[cohorts.key] == 0)
                candidates.append(
                    jnp.min(
                        jnp.where(is_gone, jnp.inf, departures) if name in self.run.families else departures
                    )
                )
            candidates += [
                jnp.min(jnp.where(is_held, self._dose_times(dose, population), jnp.inf))
                for dose in self.doses
                if dose.source == name
            ]
        return candidates, passing
