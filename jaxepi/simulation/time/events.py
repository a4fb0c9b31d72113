"""What happens at a moment and not over time: the start, pulses, and the jumps of cohorts.

The stepper asks for the `next_jump`, ends a step there, and lets whatever is due `happen`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model.expression import ZERO
from jaxepi.model.knots import knot_after
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.age.hazards import passed_on
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.features import Features
from jaxepi.simulation.time.pulses import pulsed
from jaxepi.simulation.time.rescaling import rescaled
from jaxepi.simulation.time.slots import EventState, Observer, Slots
from jaxepi.status import Status


class Events:
    """The events of a run whose times are known in advance, or from its cohorts, without a search."""

    def __init__(self, run: Run, features: Features) -> None:
        self.run, self.setting, self.slots = run, run.setting, Slots(run)
        scope, self.pulses = run.setting.scope, run.equations.pulses_by_entry
        self.pulse_times = []  # by entry: its times in order or, if it repeats, the first and the spacing
        for index, (pulse, *_) in enumerate(self.pulses):
            times = jnp.stack([scope(time) for time in pulse.times])
            # Those that tie come in the model's order.
            early = self.setting.early(len(self.pulses) - 1 - index)
            self.pulse_times.append(times.at[0].add(-early) if pulse.repeats else jnp.sort(times) - early)
        landmarks = (lax.stop_gradient(scope(mark)) for mark in features.landmarks)
        self.switch_times = jnp.asarray([*map(scope, features.switch_times), *landmarks])
        self.series = [(knots, scope(shift)) for knots, shift in features.series]

    def first(self) -> EventState:
        """Everyone who is there at time 0, before any pulse at that time."""
        run, zero, state = self.run, jnp.zeros(()), self.run.first_state()
        population = EventState(
            state,
            *self.slots.first(state),
            fired=[zero.astype(jnp.int32)] * len(self.pulses),
            last_counts={line: zero for scheme in run.schemes for line in scheme.recounted_lines},
            status=SolverStatus.ok(),
            overflows=zero != 0,
        )
        for name in run.equations.names:
            population = self._with_overdue_sent_on(self._with_newcomers(population, name), name)
        if run.equations.lags:
            start = Instant(run, population.state, zero, zero, population.births, {})
            run.first_signals = {signal: start.scope(signal) for signal in run.equations.signals}
        return population._replace(state=rescaled(run, population.state))

    def _with_newcomers(self, population: EventState, name: str) -> EventState:
        """With a compartment's first people of age 0, and its status."""
        member, zero = self.run.members[name], jnp.zeros(())
        newcomers = self.run.structure.origins[name].newcomers
        cause = Cause.BAD_AGES if member.compartment.is_aged else Cause.BAD_START
        status = population.status.unless(member.is_valid, Status.invalid, cause, name)
        if newcomers is not ZERO:
            people = self.setting.scope(newcomers) + zero
            population = self.slots.enter(population, name, people, time=zero, is_due=zero == 0)
            status = status.unless((people >= 0) & (people < jnp.inf), Status.invalid, Cause.BAD_START, name)
        return population._replace(status=status)

    def _with_overdue_sent_on(self, population: EventState, name: str) -> EventState:
        """Those of a first density who are older than the `after` take it at time 0."""
        equations, member, zero = self.run.equations, self.run.members[name], jnp.zeros(())
        after = member.compartment.after
        if not (after and any(self.run.structure.origins[one].density for one in equations.family_of(name))):
            return population
        if not equations.carries_age(after):  # or else the scheme has put them at their ages in the target
            arrivals = passed_on(after, member.overdue, self.setting.scope)
            population = self.slots.enter(population, after.target, arrivals, time=zero, is_due=zero == 0)
        return self.slots.counted(population, after, member.overdue)

    def _next_pulse(self, index: int, fired: Array) -> Array:
        times = self.pulse_times[index]
        if self.pulses[index][0].repeats:
            return times[0] + fired * times[1]
        return jnp.where(fired < len(times), times[fired], jnp.inf)

    def happen(self, population: EventState, observe: Observer, is_running: Array) -> EventState:
        """Carry out all that is due, then recount the delay lines and rescale the infected for the next step."""
        for index, pulses in enumerate(self.pulses):
            now, fired = observe(population), list(population.fired)
            is_due = is_running & (
                self._next_pulse(index, fired[index]) <= now.time + self.setting.event_tolerance
            )
            fired[index] += is_due
            population = pulsed(population, pulses, now, is_due, self.slots)._replace(fired=fired)
        population = self.slots.move_on(population, observe)
        for scheme in (scheme for scheme in self.run.schemes if scheme.recounted_lines):
            changed, times = scheme.recounted(observe(population), population.last_counts)
            population = population._replace(
                state=population.state | changed, last_counts=population.last_counts | times
            )
        if self.run.structure.scaling.is_scale_alone:
            return population
        return population._replace(state=rescaled(self.run, population.state))

    def next_jump(self, population: EventState, time: Array) -> Array:
        """The next time at which something is known to jump. A cohort that is overdue makes it the present."""
        later = time + self.setting.event_tolerance
        candidates = [self._next_pulse(index, fired) for index, fired in enumerate(population.fired)]
        for knots, shift in self.series:
            knot = knot_after(knots, later + shift) - shift
            candidates.append(jnp.where(knot > later, knot, later))  # whatever the rounding, time moves on
        jumps, breakpoints = self.slots.jump_times(population, later)
        candidates += jumps
        breakpoints += [self.switch_times] if len(self.switch_times) else []
        candidates += [jnp.min(jnp.where(times > later, times, jnp.inf)) for times in breakpoints]
        return jnp.min(jnp.stack(candidates)) if candidates else time + jnp.inf
