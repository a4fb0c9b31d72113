"""What happens at a moment and not over time: cohorts that enter and leave, pulses, and switches."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model.across import arriving
from jaxepi.model.expression import ZERO, Expr
from jaxepi.model.flows import Flow
from jaxepi.model.knots import knot_after
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.verdict import Verdict
from jaxepi.simulate.age.family import at_age
from jaxepi.simulate.age.scheme import AgeClass, State
from jaxepi.simulate.instant import Instant
from jaxepi.simulate.run import Run
from jaxepi.simulate.time.features import Features
from jaxepi.simulate.zeros import HAS_SPECKS, is_speck, lifted
from jaxepi.status import Status


class Population(NamedTuple):
    """All that an event can change."""

    state: State
    births: dict[str, Array]  # of each compartment's cohorts, by slot
    fired: list[Array]  # how often each pulse has come
    verdict: Verdict
    overflows: Array  # more capacity is needed


Observer = Callable[[Population], Instant]


def _dosed(dose: Flow) -> str:
    return f"dosed by {dose.place} in {dose.source_at}"


def _share_of(people: Array, value_of: Callable[[Expr], Any], fraction: Expr) -> Array:
    return people * value_of(fraction)


class Events:
    def __init__(self, run: Run, features: Features) -> None:
        self.run, self.setting = run, run.setting
        scope = run.setting.scope
        self.pulse_times = []
        for rank, (first, *_) in enumerate(run.structure.pulses):
            times = jnp.stack([scope(time) for time in first.times])
            early = self.setting.early(len(run.structure.pulses) - 1 - rank)
            self.pulse_times.append(times.at[0].add(-early) if first.repeats else jnp.sort(times) - early)
        landmarks = (lax.stop_gradient(scope(mark)) for mark in features.landmarks)
        self.switch_times = jnp.asarray([*map(scope, features.places), *landmarks])
        self.series = [(knots, scope(lead)) for knots, lead in features.series]
        self.afters = {
            name: scope(ageing.after.amount) for name, ageing in run.system.ageing.items() if ageing.after
        }
        self.doses = [flow for flow in run.system.flows if flow.kind == "dose" and flow.source in run.cohorts]

    def first(self) -> Population:
        run, zeros = self.run, jnp.zeros(())
        state = run.first_state()
        births = {cohorts.key: jnp.zeros_like(state[cohorts.key]) for cohorts in run.cohorts.values()}
        # For each dose, the births of the cohorts that have had it.
        births |= {_dosed(dose): births[run.cohorts[str(dose.source)].key] - 1 for dose in self.doses}
        population = Population(
            state,
            births,
            [zeros.astype(jnp.int32)] * len(run.structure.pulses),
            Verdict.ok(),
            zeros != 0,
        )
        for name, origin in run.structure.origins.items():
            cause = Cause.BAD_AGES if run.system.ageing[name].is_aged else Cause.BAD_START
            verdict = population.verdict.unless(run.schemes[name].is_valid, Status.invalid, cause, name)
            if origin.newcomers is not ZERO:
                people = self.setting.scope(origin.newcomers) + zeros
                population = self._enter(population, name, people, zeros, zeros == 0)
                verdict = verdict.unless(
                    (people >= 0) & (people < jnp.inf), Status.invalid, Cause.BAD_START, name
                )
            population = population._replace(verdict=verdict)
            after = run.system.ageing[name].after
            if after and any(
                run.structure.origins[one].density for one in run.structure.families.get(name, [name])
            ):
                overdue = run.schemes[name].overdue
                if not run.system.carries_age(after):
                    population = self._enter(
                        population, after.target, self._arriving(after, overdue), zeros, zeros == 0
                    )
                population = self._counted(population, after, overdue)
        return population

    def _enter(
        self, population: Population, target: str | None, people: Array, time: Array, is_due: Array
    ) -> Population:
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

    def _occupancy(self, population: Population, name: str) -> Array:
        """By slot. A cohort has the same slot in all members and groups of a family."""
        family = self.run.structure.families.get(name)
        first, *others = (jnp.abs(population.state[self.run.cohorts[one].key]) for one in family or [name])
        return self.setting.of_all(jnp.max, sum(others, first)) if family else first

    def _counted(self, population: Population, flow: Flow, people: Array) -> Population:
        if not flow.name:
            return population
        key = self.run.totals[flow.name]
        return population._replace(
            state=population.state | {key: population.state[key] + self.run.as_named(flow, people)}
        )

    def _arriving(self, flow: Flow, people: Array) -> Array:
        """Of a flow that has no further index."""
        return arriving(flow, lambda _: people, self.setting.scope)

    def _is_due_there(self, flow: Flow, is_due: Array) -> Array:
        return self.setting.of_all(jnp.any, is_due) if flow.route else is_due

    def _moved(
        self, population: Population, flow: Flow, taken: Callable[[Expr], Array], now: Instant, is_due: Array
    ) -> Population:
        """Cohorts take a dose or an `after`. `taken` gives them by slot, if its amount is the formula."""
        people, key = taken(flow.amount), self.run.cohorts[str(flow.source)].key
        population = population._replace(state=population.state | {key: population.state[key] - people})
        population = self._counted(population, flow, now.convert(people.sum(), flow.source, None))
        if self.run.system.carries_age(flow):
            key = self.run.cohorts[str(flow.target)].key
            return population._replace(
                state=population.state | {key: population.state[key] + arriving(flow, taken, now.scope)}
            )
        arrivals = now.convert(
            arriving(flow, lambda term: taken(term).sum(), now.scope), flow.source, flow.target
        )
        return self._enter(population, flow.target, arrivals, now.time, self._is_due_there(flow, is_due))

    def _dose_times(self, dose: Flow, population: Population) -> Array:
        """By slot, and infinite once a cohort has had it."""
        births = population.births[self.run.cohorts[str(dose.source)].key]
        time = (
            births
            + self.setting.scope(dose.times[0])
            - self.setting.early(len(self.run.structure.pulses) + len(self.run.delays) + 1)
        )
        return jnp.where(population.births[_dosed(dose)] == births, jnp.inf, time)

    def _give_doses(self, population: Population, now: Instant) -> Population:
        """Doses at one age all act on those who were there before any of them."""
        before = population
        for dose in self.doses:
            key = self.run.cohorts[str(dose.source)].key
            is_due = self._dose_times(dose, before) <= now.time + self.setting.tick
            held = jnp.where(is_due, before.state[key], 0)
            dosed = jnp.where(is_due, before.births[key], before.births[_dosed(dose)])
            population = population._replace(births=population.births | {_dosed(dose): dosed})
            population = self._moved(
                population, dose, partial(_share_of, held, at_age(now.scope, dose)), now, jnp.any(held != 0)
            )
        return population

    def _departures(self, name: str, births: Array) -> Array:
        return (
            births
            + self.afters[name]
            - self.setting.early(len(self.run.structure.pulses) + len(self.run.delays))
        )

    def _next_pulse(self, index: int, fired: Array) -> Array:
        times = self.pulse_times[index]
        if self.run.structure.pulses[index][0].repeats:
            return times[0] + fired * times[1]
        return jnp.where(fired < len(times), times[fired], jnp.inf)

    def happen(self, population: Population, observe: Observer, is_running: Array) -> Population:
        """Carry out all that is due."""
        for index, flows in enumerate(self.run.structure.pulses):
            now = observe(population)
            is_due = is_running & (
                self._next_pulse(index, population.fired[index]) <= now.time + self.setting.tick
            )
            population = self._pulse(population, flows, now, is_due)
            population = population._replace(
                fired=[count + (is_due & (place == index)) for place, count in enumerate(population.fired)]
            )
        if self.doses:
            population = self._give_doses(population, observe(population))
        for name, cohorts in self.run.cohorts.items():
            now, held = observe(population), population.state[cohorts.key]
            # A cohort that has dwindled away frees its slot, and its hazard no longer limits the step.
            is_gone = jnp.abs(held) < 1e-20 * self.run.size(population.state, name)
            held = jnp.where(is_gone & ~(self.setting.scope(HAS_SPECKS) & is_speck(held)), 0, held)
            population = population._replace(state=population.state | {cohorts.key: held})
            if after := self.run.system.ageing[name].after:
                is_due = (
                    self._departures(name, population.births[cohorts.key]) <= now.time + self.setting.tick
                )
                gone = jnp.where(is_due, held, 0)
                population = self._moved(
                    population, after, partial(_share_of, gone, lambda _: 1), now, jnp.any(gone != 0)
                )
        return population

    def _pulse(
        self, population: Population, flows: tuple[Flow, ...], now: Instant, is_due: Array
    ) -> Population:
        state, verdict, moved = dict(population.state), population.verdict, []
        for flow in flows:

            def kept(age_class: AgeClass, flow: Flow = flow) -> Array:
                # A delay line holds the logarithm of what is kept, which needs more than a speck.
                least = 0 if flow.source in self.run.system.infected else by_precision(1e-8, 1e-5)
                share = 1 - jnp.where(is_due, age_class.values(flow.amount, now), 0)
                return lifted(share, jnp.full_like(share, least))

            source = str(flow.source)
            moved.append(jnp.where(is_due, now.weigh(source, flow.amount), 0))
            state |= self.run.schemes[source].thinned(state, kept)
            for age_class in self.run.classes[source]:
                share = jnp.broadcast_to(age_class.scope(now)(flow.amount), state[age_class.key].shape)
                is_valid = ~is_due | ~jnp.any(age_class.is_used & ~((share >= 0) & (share <= 1)))
                verdict = verdict.unless(
                    is_valid, Status.invalid, Cause.OUT_OF_RANGE, f"the `fraction` of {flow.place}"
                )
                state[age_class.key] = state[age_class.key] * kept(age_class)
        population = population._replace(state=state, verdict=verdict)
        for flow, people in zip(flows, moved, strict=True):
            population = self._counted(population, flow, now.convert(people, flow.source, None))
        arrivals, is_due_there = jnp.zeros(()), is_due
        for flow in flows:
            if self.run.system.carries_age(flow):
                population = self._carried(population, flow, now, is_due)
                continue

            def leaving(amount: Expr, flow: Flow = flow) -> Array:
                return jnp.where(is_due, now.weigh(str(flow.source), amount), 0)

            arrivals += now.convert(arriving(flow, leaving, now.scope), flow.source, flow.target)
            is_due_there |= self._is_due_there(flow, is_due)
        if all(map(self.run.system.carries_age, flows)):
            return population
        return self._enter(population, flows[0].target, arrivals, now.time, is_due_there)

    def _carried(self, population: Population, flow: Flow, now: Instant, is_due: Array) -> Population:
        """The arrivals of a pulse that keeps their age."""
        family, state, target = self.run.families[str(flow.source)], dict(population.state), str(flow.target)
        arrivals = family.carried(
            [flow], now.state, lambda _, term, one: jnp.where(is_due, one.values(term, now), 0), now.scope
        )
        state |= {key: state[key] + people for key, people in arrivals.items()}
        late = sum(
            jnp.sum(jnp.where(family.is_late(target, one, None), arrivals[one.key], 0))
            for one in family.members[target].classes
        )
        is_sound = late <= self.setting.limits.tolerance * jnp.abs(self.run.size(state, target))
        verdict = population.verdict.unless(is_sound, Status.invalid, Cause.OVERDUE, flow.place)
        return population._replace(state=state, verdict=verdict)

    def next_break(self, population: Population, time: Array) -> Array:
        """The next time at which something jumps. A cohort that is overdue makes it the present."""
        later = time + self.setting.tick
        candidates = [self._next_pulse(index, fired) for index, fired in enumerate(population.fired)]
        for knots, lead in self.series:
            knot = knot_after(knots, later + lead) - lead
            candidates.append(jnp.where(knot > later, knot, later))  # whatever the rounding, time moves on
        passing = [self.switch_times] if len(self.switch_times) else []
        for name, cohorts in self.run.cohorts.items():
            births, is_held = population.births[cohorts.key], self._occupancy(population, name) != 0
            ages = self.run.schemes[name].breakpoints[:-1]
            if len(ages):
                passing.append(jnp.where(is_held, births + ages[:, None], jnp.inf).ravel())
            if name in self.afters:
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
        candidates += [jnp.min(jnp.where(times > later, times, jnp.inf)) for times in passing]
        return jnp.min(jnp.stack(candidates)) if candidates else time + jnp.inf
