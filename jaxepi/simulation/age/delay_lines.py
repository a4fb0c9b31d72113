"""A compartment whose rates are constant between breakpoints: the method of characteristics, with no grid.

The ages between two breakpoints are a *line* of length L. With the hazard h(t), and b(t) people entering it,

    x' = b(t) - out(t) - h x,        out(t) = b(t - L) exp(-∫h from t - L to t)

and `out` enters the next line. That is exact. The ages past the last breakpoint are a pool, x' = b - h x, unless an
`after` ends them. A compartment whose age does not matter is such a pool, and nothing more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.density import Density
from jaxepi.age.stay import Steps, exposure, time_spent
from jaxepi.equations.flows import AgeJump
from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE
from jaxepi.model.scope import Scope
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.classes import AgeClass, Moment
from jaxepi.simulation.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulation.age.scheme import AgeScheme, Inflows, Member, TransportRates
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


def recent(key: str) -> str:
    """The key of a state that follows the given one, but starts from 0 at each recount and lets nobody out."""
    return f"{key} recent"


class _Start(NamedTuple):
    """By stretch of ages between breakpoints."""

    people: Array  # and last, those who are older than the `after`
    inflows: Array  # in a steady state, or else 0
    hazards: Array  # likewise
    is_valid: Array


def _start(compartment: Compartment, origin: Origin, steps: Steps, scope: Scope) -> _Start:
    nobody, zeros = jnp.zeros_like(steps.edges), jnp.zeros_like(steps.lengths)
    if origin.density:
        density = Density(scope, origin.density)
        return _Start(density.between(steps.edges), zeros, zeros, density.is_valid)
    if not origin.resting_hazard:
        return _Start(nobody, zeros, zeros, jnp.asarray(True))
    hazards = zeros + steps.scope(origin.resting_hazard)
    inflows = scope(resting_inflow(compartment.name)) * jnp.exp(
        -sums_before(exposure(hazards, steps.lengths))
    )
    if len(steps.lengths) == 1 and not compartment.after:
        people = nobody.at[0].set(scope(resting_size(compartment.name)))
    else:
        people = jnp.append(jnp.where(inflows > 0, inflows * time_spent(hazards, steps.lengths), 0), 0)
    return _Start(people, inflows, hazards, jnp.asarray(True))


class DelayLines(AgeScheme):
    """One class for each stretch of ages. All but a last pool are lines, and each line is named by its class's key.

    A hazard that changes has its integral as a state, whose past gives the survival through a line.
    """

    def __init__(
        self,
        compartment: Compartment,
        origin: Origin,
        setting: Setting,
        is_recounted: bool,
        is_scaled: bool,
        rank: int,
    ) -> None:
        """`rank` is that of its first delay. `is_scaled` says whether it counts in the units of the infected."""
        super().__init__()
        self.member = member = Member(compartment)
        self.members, self.origin, self.is_scaled = {member.name: member}, origin, is_scaled
        steps = Steps(compartment, setting.scope)
        self.edges, self.start = steps.edges, _start(compartment, origin, steps, setting.scope)
        self.stretches = [
            AgeClass.at(
                f"{member.name} {index}", age, compartment.formulas, setting.scope, is_used=length > 0
            )
            for index, (age, length) in enumerate(zip(steps.ages, steps.lengths, strict=True))
        ]
        member.classes += self.stretches
        member.first_state = {one.key: self.start.people[index] for index, one in enumerate(self.stretches)}
        member.overdue, member.is_valid = self.start.people[-1], self.start.is_valid
        member.breakpoints = steps.edges[1:-1]
        if not compartment.is_aged:
            member.entry.append(self.stretches[0].key)

        self.lines = self.stretches if compartment.after else self.stretches[:-1]
        self._constant_hazards: dict[str, Array] = {}
        self._constant_survivals: dict[str, Array] = {}
        for index, line in enumerate(self.lines):
            self.delays[line.key] = setting.delay(jnp.minimum(steps.lengths[index], 1 / tiny()), rank + index)
            member.channels.append(Channel(f"{line.key} inflow", is_scaled))
            self._follow_hazard(line, setting.scope)
            if is_recounted:
                self.recounted_lines.append(line.key)
                self.follow_recent(line.key, line)

    def _follow_hazard(self, line: AgeClass, scope: Scope) -> None:
        member, compartment = self.member, self.member.compartment
        if compartment.hazard.is_dynamic or compartment.drains or compartment.pulses:
            key = f"{line.key} exposure"
            member.exposures[key], member.first_state[key] = line, jnp.zeros(())
            member.channels.append(Channel(key, is_state=True))
            member.unitless.append(key)
        else:
            hazard = self._constant_hazards[line.key] = Scope(scope.known | line.known)(compartment.hazard)
            self._constant_survivals[line.key] = jnp.exp(-hazard * self.delays[line.key])

    def follow_recent(self, key: str, line: AgeClass) -> None:
        """Add the state that is needed to recount the state `key` of a line."""
        member = self.member
        member.followers[recent(key)], member.first_state[recent(key)] = line, jnp.zeros(())
        member.channels.append(Channel(recent(key), self.is_scaled, is_state=True))
        member.tallies.append(recent(key))

    def survival(self, line: AgeClass, now: Moment) -> Array:
        """Of those who now reach the end of a line: since they entered it, or since time 0."""
        if line.key not in self._constant_hazards:
            key = f"{line.key} exposure"
            return jnp.exp(now.delayed(line.key, key, now.state[key], jnp.zeros(())) - now.state[key])
        if self.origin.density or self.origin.resting_hazard:
            return jnp.exp(-self._constant_hazards[line.key] * jnp.minimum(now.time, self.delays[line.key]))
        return self._constant_survivals[line.key]

    def _first_density(self, index: int, now: Moment) -> Array:
        """The density at time 0 of those who now reach the end of a line."""
        line = self.lines[index]
        delay = self.delays[line.key]
        depth, side = (jnp.where(now.side < delay, delay - time, 0) for time in (now.time, now.side))
        if self.origin.density:
            at_ages = now.setting.scope.at(AGE, self.edges[index] + depth, self.edges[index] + side)
            return jnp.where(line.is_used, at_ages(self.origin.density), 0)
        if self.origin.resting_hazard:
            return self.start.inflows[index] * jnp.exp(-self.start.hazards[index] * depth)
        return jnp.zeros(())

    def _outflows(self, now: Moment, inflow: Array | None) -> list[Array]:
        """Of each line. The present inflow helps only in a step that is longer than a line."""
        outflows = []
        for index, line in enumerate(self.lines):
            entered = now.delayed(line.key, f"{line.key} inflow", inflow, self._first_density(index, now))
            inflow = entered * self.survival(line, now)
            outflows.append(inflow)
        return outflows

    def density(self, jump: AgeJump, inflows: Inflows) -> Array:
        return self._outflows(inflows.now, inflows.inflow_if_known(self.member.name))[-1]

    def transport(self, inflows: Inflows) -> TransportRates:
        inflow = inflows.inflow(self.member.name)
        flows = [inflow, *self._outflows(inflows.now, inflow)]
        if after := self.member.compartment.after:
            flows[-1] = inflows.density(after)  # the very number that its target gets
        rates = {stretch.key: flows[index] for index, stretch in enumerate(self.stretches)}
        channels = {}
        for index, line in enumerate(self.lines):
            rates[line.key] = flows[index] - flows[index + 1]
            channels[f"{line.key} inflow"] = flows[index]
            if line.key in self.recounted_lines:
                rates[recent(line.key)] = flows[index]
        return TransportRates(rates, channels)

    def recounted(self, now: Moment, last_counts: State) -> tuple[State, State]:
        """Count each line afresh, once everyone in it has entered since it was last counted.

        Inflow minus outflow would keep old errors for ever, and a few spurious cases can start an epidemic. With r the
        survivors of all who entered since the last count, the line holds r(t) - r(t - L) times the survival since.
        """
        changed, times = {}, {}
        for line in self.lines:
            is_due = now.side - self.delays[line.key] > last_counts[line.key]
            survival = self.survival(line, now)
            for key, earlier in self._recent_that_left(line, now).items():
                changed[key] = jnp.where(is_due, now.state[recent(key)] - survival * earlier, now.state[key])
                changed[recent(key)] = jnp.where(is_due, 0, now.state[recent(key)])
            times[line.key] = lax.stop_gradient(jnp.where(is_due, now.time, last_counts[line.key]))
        return changed, times

    def _recent_that_left(self, line: AgeClass, now: Moment) -> State:
        """For each state of a line, the part of its `recent` state that has left, were there no hazard."""
        return {line.key: now.delayed(line.key, recent(line.key), None, jnp.zeros(()))}
