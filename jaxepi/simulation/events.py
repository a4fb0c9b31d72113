"""What happens at a moment and not over time: cohorts that enter and leave, pulses, and switches."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.ages.edges import ages_of, crossings
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, TIME, ZERO
from jaxepi.model.flows import Flow
from jaxepi.model.scope import Scope
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.parts import Part, State
from jaxepi.simulation.run import Run


class Crowd(NamedTuple):
    """All that an event can change."""

    state: State
    births: dict[str, Array]  # of each compartment's cohorts, by slot
    fired: list[Array]  # how often each pulse has come
    is_valid: Array
    overflows: Array  # more capacity is needed


Observer = Callable[[Crowd], Instant]


class Events:
    def __init__(self, run: Run) -> None:
        self.run, self.setting = run, run.setting
        scope = run.setting.scope
        self.pulse_times = []
        for rank, (first, *_) in enumerate(run.plan.pulses):
            times = jnp.stack([scope(time) for time in first.times])
            early = self.setting.early(len(run.plan.pulses) - 1 - rank)
            self.pulse_times.append(times.at[0].add(-early) if first.repeats else jnp.sort(times) - early)
        self.switch_times, self.has_more_switches = self._switches(scope)
        self.afters = {
            name: scope(ageing.after.amount) for name, ageing in run.system.ageing.items() if ageing.after
        }

    def _switches(self, scope: Scope) -> tuple[Array, Array]:
        """The times at which a formula jumps, and whether there are more than we have room for."""
        plan, count = self.run.plan, self.setting.resolution.switches
        places, switches, landmarks = plan.time_breaks
        times = [scope(place) for place in places] + [lax.stop_gradient(scope(mark)) for mark in landmarks]
        for name, origin in plan.origins.items():
            ageing = plan.system.ageing[name]
            if origin.density and ageing.is_aged:
                # A jump in the first density shows when it reaches the end of a pipe.
                ends = ages_of(
                    scope, [*ageing.breakpoints[0], *([ageing.after.amount] if ageing.after else [])]
                )
                times += [
                    end - age
                    for end in ends
                    for age in ages_of(scope, *algebra.breakpoints([origin.density], AGE))
                ]
        searched = jnp.linspace(0, self.setting.horizon, 128 * count + 1)
        found = [crossings(scope, switch, TIME, searched, count) for switch in switches]
        has_more = sum((jnp.isfinite(times_found[-1]) for times_found in found), jnp.zeros(())) > 0
        return jnp.concatenate([jnp.asarray(times).reshape(-1), *found]), has_more

    def first(self) -> Crowd:
        run, zeros = self.run, jnp.zeros(())
        state = run.first_state()
        births = {cohorts.key: jnp.zeros_like(state[cohorts.key]) for cohorts in run.cohorts.values()}
        crowd = Crowd(
            state,
            births,
            [zeros.astype(jnp.int32)] * len(run.plan.pulses),
            zeros == 0,
            self.has_more_switches,
        )
        for name, origin in run.plan.origins.items():
            if origin.newcomers is not ZERO:
                people = self.setting.scope(origin.newcomers) + zeros
                crowd = self._enter(crowd, name, people, zeros, zeros == 0)
                crowd = crowd._replace(is_valid=crowd.is_valid & (people >= 0) & (people < jnp.inf))
            after = run.system.ageing[name].after
            if after and origin.density:
                overdue = run.stores[name].overdue
                crowd = self._counted(
                    self._enter(crowd, after.target, overdue, zeros, zeros == 0), after, overdue
                )
        return crowd

    def _enter(self, crowd: Crowd, target: str | None, people: Array, time: Array, is_due: Array) -> Crowd:
        """People enter together. In an aged compartment they take the emptiest slot."""
        if target is None:
            return crowd
        if target not in self.run.cohorts:
            key = self.run.parts[target][0].key
            return crowd._replace(state=crowd.state | {key: crowd.state[key] + people})
        key = self.run.cohorts[target].key
        held, births = crowd.state[key], crowd.births[key]
        slot = jnp.argmin(jnp.abs(held))
        is_taken = (jnp.arange(len(held)) == slot) & is_due
        is_lost = jnp.any(is_taken & (held != 0) & (births != time))
        return crowd._replace(
            state=crowd.state | {key: held + jnp.where(is_taken, people, 0)},
            births=crowd.births | {key: jnp.where(is_taken, time, births)},
            overflows=crowd.overflows | is_lost,
        )

    def _counted(self, crowd: Crowd, flow: Flow, people: Array) -> Crowd:
        key = self.run.totals.get(flow.name or "", "")
        return crowd._replace(state=crowd.state | {key: crowd.state[key] + people}) if flow.name else crowd

    def _moved(self, crowd: Crowd, flow: Flow, people: Array, now: Instant, is_due: Array) -> Crowd:
        crowd = self._enter(
            crowd, flow.target, now.convert(people, flow.source, flow.target), now.time, is_due
        )
        return self._counted(crowd, flow, now.convert(people, flow.source, None))

    def _departures(self, name: str, births: Array) -> Array:
        return (
            births + self.afters[name] - self.setting.early(len(self.run.plan.pulses) + len(self.run.delays))
        )

    def _next_pulse(self, index: int, fired: Array) -> Array:
        times = self.pulse_times[index]
        if self.run.plan.pulses[index][0].repeats:
            return times[0] + fired * times[1]
        return jnp.where(fired < len(times), times[fired], jnp.inf)

    def happen(self, crowd: Crowd, observe: Observer, is_running: Array) -> Crowd:
        """Carry out all that is due."""
        for index, flows in enumerate(self.run.plan.pulses):
            now = observe(crowd)
            is_due = is_running & (
                self._next_pulse(index, crowd.fired[index]) <= now.time + self.setting.tick
            )
            crowd = self._pulse(crowd, flows, now, is_due)
            crowd = crowd._replace(
                fired=[count + (is_due & (place == index)) for place, count in enumerate(crowd.fired)]
            )
        for name, cohorts in self.run.cohorts.items():
            now, held = observe(crowd), crowd.state[cohorts.key]
            # A cohort that has dwindled away frees its slot, and its hazard no longer limits the step.
            held = jnp.where(jnp.abs(held) < 1e-20 * self.run.size(crowd.state, name), 0, held)
            after = self.run.system.ageing[name].after
            is_due = jnp.asarray(
                after is not None
                and self._departures(name, crowd.births[cohorts.key]) <= now.time + self.setting.tick
            )
            crowd = crowd._replace(state=crowd.state | {cohorts.key: jnp.where(is_due, 0, held)})
            if after:
                crowd = self._moved(
                    crowd,
                    after,
                    jnp.sum(jnp.where(is_due, held, 0)),
                    now,
                    jnp.any(is_due & (held != 0)),
                )
        return crowd

    def _pulse(self, crowd: Crowd, flows: tuple[Flow, ...], now: Instant, is_due: Array) -> Crowd:
        state, is_valid, moved = dict(crowd.state), crowd.is_valid, []
        for flow in flows:

            def kept(part: Part, flow: Flow = flow) -> Array:
                return 1 - jnp.where(is_due, part.values(flow.amount, now), 0)

            source = str(flow.source)
            moved.append(jnp.where(is_due, now.weigh(source, flow.amount), 0))
            state |= self.run.stores[source].thinned(state, kept)
            for part in self.run.parts[source]:
                share = jnp.broadcast_to(part.scope(now)(flow.amount), state[part.key].shape)
                is_valid &= ~is_due | (~jnp.any(part.is_used & ~((share >= 0) & (share <= 1))))
                state[part.key] = state[part.key] * kept(part)
        crowd = crowd._replace(state=state, is_valid=is_valid)
        for flow, people in zip(flows, moved, strict=True):
            crowd = self._counted(crowd, flow, now.convert(people, flow.source, None))
        arriving = sum(
            now.convert(people, flow.source, flow.target) for flow, people in zip(flows, moved, strict=True)
        )
        return self._enter(crowd, flows[0].target, jnp.asarray(arriving), now.time, is_due)

    def next_break(self, crowd: Crowd, time: Array) -> Array:
        """The next time at which something jumps. A cohort that is overdue makes it the present."""
        later = time + self.setting.tick
        candidates = [self._next_pulse(index, fired) for index, fired in enumerate(crowd.fired)]
        passing = [self.switch_times] if len(self.switch_times) else []
        for name, cohorts in self.run.cohorts.items():
            births, is_held = crowd.births[cohorts.key], crowd.state[cohorts.key] != 0
            ages = self.run.stores[name].breakpoints[:-1]
            if len(ages):
                passing.append(jnp.where(is_held, births + ages[:, None], jnp.inf).ravel())
            if name in self.afters:
                candidates.append(jnp.min(jnp.where(is_held, self._departures(name, births), jnp.inf)))
        candidates += [jnp.min(jnp.where(times > later, times, jnp.inf)) for times in passing]
        return jnp.min(jnp.stack(candidates)) if candidates else time + jnp.inf
