"""What happens at a moment and not over time: the start, pulses, and switches."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.groups import arriving
from jaxepi.model.expression import ZERO, Expr
from jaxepi.model.knots import knot_after
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.age.family import passed_on
from jaxepi.simulation.age.scheme import AgeClass
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.perturbation import perturbed
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.features import Features
from jaxepi.simulation.time.slots import EventState, Observer, Slots
from jaxepi.status import Status


class Events:
    def __init__(self, run: Run, features: Features) -> None:
        self.run, self.setting, self.slots = run, run.setting, Slots(run)
        scope = run.setting.scope
        self.pulse_times = []
        for rank, (first, *_) in enumerate(run.structure.pulses):
            times = jnp.stack([scope(time) for time in first.times])
            early = self.setting.early(len(run.structure.pulses) - 1 - rank)
            self.pulse_times.append(times.at[0].add(-early) if first.repeats else jnp.sort(times) - early)
        landmarks = (lax.stop_gradient(scope(mark)) for mark in features.landmarks)
        self.switch_times = jnp.asarray([*map(scope, features.places), *landmarks])
        self.series = [(knots, scope(lead)) for knots, lead in features.series]

    def first(self) -> EventState:
        run, zeros = self.run, jnp.zeros(())
        state = run.first_state()
        population = EventState(
            state,
            self.slots.first_births(state),
            [zeros.astype(jnp.int32)] * len(run.structure.pulses),
            {key: zeros for scheme in run.schemes.values() for key in scheme.anchored},
            SolverStatus.ok(),
            zeros != 0,
        )
        for name, origin in run.structure.origins.items():
            cause = Cause.BAD_AGES if run.equations.compartments[name].is_aged else Cause.BAD_START
            status = population.status.unless(run.schemes[name].is_valid, Status.invalid, cause, name)
            if origin.newcomers is not ZERO:
                people = self.setting.scope(origin.newcomers) + zeros
                population = self.slots.enter(population, name, people, zeros, zeros == 0)
                status = status.unless(
                    (people >= 0) & (people < jnp.inf), Status.invalid, Cause.BAD_START, name
                )
            population = population._replace(status=status)
            after = run.equations.compartments[name].after
            if after and any(
                run.structure.origins[one].density for one in run.structure.families.get(name, [name])
            ):
                overdue = run.schemes[name].overdue
                if not run.equations.carries_age(after):
                    population = self.slots.enter(
                        population,
                        after.target,
                        passed_on(after, overdue, self.setting.scope),
                        zeros,
                        zeros == 0,
                    )
                population = self.slots.counted(population, after, overdue)
        start = Instant(run, population.state, zeros, zeros, population.births, {})
        for signal in run.equations.signals if run.equations.lags else ():
            run.first_signals[signal] = start.scope(signal)
        return population._replace(state=run.rescaled(population.state))

    def _next_pulse(self, index: int, fired: Array) -> Array:
        times = self.pulse_times[index]
        if self.run.structure.pulses[index][0].repeats:
            return times[0] + fired * times[1]
        return jnp.where(fired < len(times), times[fired], jnp.inf)

    def happen(self, population: EventState, observe: Observer, is_running: Array) -> EventState:
        """Carry out all that is due."""
        for index, flows in enumerate(self.run.structure.pulses):
            now = observe(population)
            is_due = is_running & (
                self._next_pulse(index, population.fired[index]) <= now.time + self.setting.event_tolerance
            )
            population = self._pulse(population, flows, now, is_due)
            population = population._replace(
                fired=[count + (is_due & (place == index)) for place, count in enumerate(population.fired)]
            )
        population = self.slots.move_on(population, observe)
        for scheme in (scheme for scheme in self.run.schemes.values() if scheme.anchored):
            changed, times = scheme.recounted(observe(population), population.anchors)
            population = population._replace(
                state=population.state | changed, anchors=population.anchors | times
            )
        if self.run.structure.scaling.is_scale_alone:
            return population
        return population._replace(state=self.run.rescaled(population.state))

    def _pulse(
        self, population: EventState, flows: tuple[Flow, ...], now: Instant, is_due: Array
    ) -> EventState:
        state, status, moved = dict(population.state), population.status, []
        for flow in flows:

            def kept(age_class: AgeClass, flow: Flow = flow) -> Array:
                # A delay line holds the logarithm of what is kept, which needs more than a speck.
                least = 0 if flow.source in self.run.equations.infected else by_precision(1e-8, 1e-5)
                share = 1 - jnp.where(is_due, age_class.values(flow.amount, now), 0)
                return perturbed(share, jnp.full_like(share, least))

            source = str(flow.source)
            moved.append(jnp.where(is_due, now.weigh(source, flow.amount), 0))
            state |= self.run.schemes[source].thinned(state, kept)
            for age_class in self.run.classes[source]:
                share = jnp.broadcast_to(age_class.scope(now)(flow.amount), state[age_class.key].shape)
                is_valid = ~is_due | ~jnp.any(age_class.is_used & ~((share >= 0) & (share <= 1)))
                status = status.unless(
                    is_valid, Status.invalid, Cause.OUT_OF_RANGE, f"the `fraction` of {flow.place}"
                )
                state[age_class.key] = state[age_class.key] * kept(age_class)
        population = population._replace(state=state, status=status)
        for flow, people in zip(flows, moved, strict=True):
            population = self.slots.counted(population, flow, now.convert(people, flow.source, None))
        arrivals, is_due_there = jnp.zeros(()), is_due
        for flow in flows:
            if self.run.equations.carries_age(flow):
                population = self._carried(population, flow, now, is_due)
                continue

            def leaving(amount: Expr, flow: Flow = flow) -> Array:
                return jnp.where(is_due, now.weigh(str(flow.source), amount), 0)

            arrivals += now.convert(arriving(flow, leaving, now.scope), flow.source, flow.target)
            is_due_there |= self.slots.is_due_there(flow, is_due)
        if all(map(self.run.equations.carries_age, flows)):
            return population
        return self.slots.enter(population, flows[0].target, arrivals, now.time, is_due_there)

    def _carried(self, population: EventState, flow: Flow, now: Instant, is_due: Array) -> EventState:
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
        status = population.status.unless(is_sound, Status.invalid, Cause.OVERDUE, flow.place)
        return population._replace(state=state, status=status)

    def next_break(self, population: EventState, time: Array) -> Array:
        """The next time at which something jumps. A cohort that is overdue makes it the present."""
        later = time + self.setting.event_tolerance
        candidates = [self._next_pulse(index, fired) for index, fired in enumerate(population.fired)]
        for knots, lead in self.series:
            knot = knot_after(knots, later + lead) - lead
            candidates.append(jnp.where(knot > later, knot, later))  # whatever the rounding, time moves on
        moves, passing = self.slots.breaks(population, later)
        candidates += moves
        passing += [self.switch_times] if len(self.switch_times) else []
        candidates += [jnp.min(jnp.where(times > later, times, jnp.inf)) for times in passing]
        return jnp.min(jnp.stack(candidates)) if candidates else time + jnp.inf
