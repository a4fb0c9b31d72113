"""Age densities where people keep their age as they move, or take a dose at an age.

Those born at one time solve du/dt = arrivals - hazard*u in all compartments and groups together. Each step of the
run is cut at the ages where anything jumps, and crossed by the exponential Runge-Kutta method of Cox and Matthews
(2002). A rate that is infinite at age 0 makes that converge slowly.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.flows import Flow, Pulse
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import at_dose
from jaxepi.model import algebra
from jaxepi.model.across import whole
from jaxepi.model.expression import AGE, ZERO, Expr, size
from jaxepi.model.flows import WrittenFlow
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.family import share_of
from jaxepi.simulation.age.origin import resting_inflow
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.past.cohorts import kept_by_pulse
from jaxepi.simulation.past.recording import Past

ScopeAt = Callable[[Array], Scope]


def feeding(flows: Sequence[WrittenFlow], wanted: Iterable[str]) -> tuple[str, ...]:
    """Those of the `wanted` compartments that need this method, and all from which people bring them their age."""
    found = {
        name
        for name in wanted
        if any(
            (one.keeps_age and one.target == name) or (one.kind == "dose" and one.source == name)
            for one in flows
        )
    }
    while more := {str(flow.source) for flow in flows if flow.keeps_age and flow.target in found} - found:
        found |= more
    return tuple(sorted(found))


def _phis(z: Array) -> list[Array]:
    """exp(z), and then phi_k(z) = sum of z^n/(n + k)! for k from 1 to 3."""
    is_small = jnp.abs(z) < 0.3
    large, series = jnp.where(is_small, 1, z), jnp.ones_like(z)
    for n in range(14, 3, -1):
        series = 1 + series * jnp.where(is_small, z, 0) / n
    first = jnp.expm1(large) / large
    second = (first - 1) / large
    near = series / 6
    pairs = (1 + z * (0.5 + z * near), first), (0.5 + z * near, second), (near, (second - 0.5) / large)
    return [jnp.exp(z), *(jnp.where(is_small, *pair) for pair in pairs)]


class Characteristics:
    def __init__(self, past: Past, members: Sequence[str]) -> None:
        self.past, self.members, equations = past, members, past.equations
        self.flows = [flow for flow in equations.flows if flow.source in members]
        self.gates = sorted(
            (one for one in equations.jumps if one.source in members), key=lambda one: one.is_final
        )
        places, switches = algebra.breakpoints([flow.amount for flow in self.flows], AGE)
        places += tuple(gate.age for gate in self.gates)
        indices = frozenset().union(*(formula.indices for formula in (*places, *switches)))
        strata = [stratum for stratum in equations.strata if stratum.own in indices]
        knots = whole(ages_of(past.scope, places, switches), strata).ravel()
        self.knots = jnp.concatenate([-jnp.ones(1), jnp.sort(knots), jnp.full(1, jnp.inf)])

    def _brought(self, flow: Flow, leaving: Callable[[Expr], Array], scope: Scope, people: State) -> State:
        if not (flow.keeps_age and flow.target in people):
            return people
        return people | {str(flow.target): people[str(flow.target)] + arriving(flow, leaving, scope)}

    def _rates(self, scope: Scope, people: State) -> tuple[State, State]:
        """Each member's hazard, and its arrivals."""
        hazards = arrivals = dict.fromkeys(people, jnp.zeros(()))
        for flow in (flow for flow in self.flows if flow.kind in ("rate", "total")):
            source = str(flow.source)
            per_head = 1 if flow.kind == "rate" else 1 / (scope(size(source)) + tiny())
            hazards = hazards | {source: hazards[source] + per_head * scope(flow.amount)}
            arrivals = self._brought(
                flow, partial(share_of, per_head * people[source], scope), scope, arrivals
            )
        return hazards, arrivals

    def _crossed(self, people: State, scope_at: ScopeAt, birth: Array, first: Array, last: Array) -> State:
        length, middle = last - first, jnp.maximum((first + last) / 2 - birth, tiny())
        scopes = [
            scope_at(time).at(AGE, jnp.maximum(time - birth, 1e-6 * middle), middle)
            for time in (first, (first + last) / 2, last)
        ]
        frozen = self._rates(scopes[1], people)[0]

        def rest(scope: Scope, trial: State) -> State:
            hazards, arrivals = self._rates(scope, trial)
            return {
                name: length * (arrivals[name] + (frozen[name] - hazards[name]) * trial[name])
                for name in trial
            }

        def halfway(start: State, gain: State) -> State:
            halves = {name: _phis(-length * frozen[name] / 2) for name in start}
            return {name: half[0] * start[name] + half[1] * gain[name] / 2 for name, half in halves.items()}

        one = rest(scopes[0], people)
        two = rest(scopes[1], early := halfway(people, one))
        three = rest(scopes[1], halfway(people, two))
        four = rest(scopes[2], halfway(early, {name: 2 * three[name] - one[name] for name in people}))
        found = {}
        for name, held in people.items():
            kept, p1, p2, p3 = _phis(-length * frozen[name])
            gain = (
                (p1 - 3 * p2 + 4 * p3) * one[name]
                + (2 * p2 - 4 * p3) * (two[name] + three[name])
                + (4 * p3 - p2) * four[name]
            )
            found[name] = jnp.where(length > 0, kept * held + gain, held)
        return found

    def _gated(
        self, people: State, scope: Scope, age: Array, is_reached: Array, has_passed: Callable[[Array], Array]
    ) -> State:
        before = people
        for gate in self.gates:
            source, own_age = str(gate.source), self.past.scope(gate.age)
            if gate.kind == "dose":
                leaving = partial(
                    share_of,
                    jnp.where(is_reached & (own_age == age), before[source], 0),
                    at_dose(scope, gate),
                )
            else:
                leaving = partial(share_of, jnp.where(has_passed(own_age), people[source], 0), lambda _: 1)
            people = self._brought(
                gate, leaving, scope, people | {source: people[source] - leaving(gate.amount)}
            )
        return people

    def _through(self, people: State, scope_at: ScopeAt, birth: Array, start: Array, end: Array) -> State:
        """From one time to another. Whoever has just the age of a gate at the `end` has not taken it."""
        low, moment = jnp.maximum(birth, start), self.past.moment

        def stretch(index: Array, people: State) -> State:
            younger, older = self.knots[index], self.knots[index + 1]
            first, last = (jnp.clip(birth + age, low, jnp.maximum(low, end)) for age in (younger, older))
            people = self._crossed(people, scope_at, birth, first, last)
            is_reached = (
                (older > younger) & (start - moment <= birth + older) & (birth + older < end - moment)
            )
            return self._gated(
                people,
                scope_at(last),
                older,
                is_reached,
                lambda age: (age <= older) & (birth + age < end - moment),
            )

        return lax.fori_loop(0, len(self.knots) - 1, stretch, people)

    def _first(self, birth: Array, resting: Mapping[Expr, Expr], oldest: float, steps: int) -> State:
        """The densities at time 0 of those born then or earlier."""
        past, people = self.past, dict.fromkeys(self.members, jnp.zeros(()))
        if resting:
            scope: Scope = past.scope.reading(
                lambda node: past.scope(resting[node]) if node.op != "lag" else scope(node.args[0])
            )

            def step(index: Array, people: State) -> State:
                start, end = ((index + shift - steps) * (oldest / steps) for shift in (0, 1))
                return self._through(people, lambda _: scope, birth, start, end)

            people = lax.fori_loop(
                0, steps, step, {name: past.scope(resting_inflow(name)) for name in people}
            )
        for name in self.members:
            if not (origin := past.structure.origins[name]).resting_hazard:
                people[name] = past.scope.given({AGE: tiny() - birth})(origin.density or ZERO) + jnp.zeros(())
        return people

    def densities(
        self, times: Array, ages: Array, resting: Mapping[Expr, Expr], oldest: float, steps: int
    ) -> State:
        """By time and age. A steady start has the `resting` signals, and its past is crossed in so many steps."""
        past = self.past

        def followed(until: Array, age: Array) -> State:
            birth = until - age
            is_new = birth > past.moment
            first = self._first(jnp.minimum(birth, 0), resting, oldest, steps)
            people = {
                name: jnp.where(is_new, past.inflow(name, birth, birth + past.moment), first[name])
                for name in first
            }

            def pulsed(people: State, after: Array, time: Array) -> State:
                born = jnp.where(is_new, birth, birth - 2 * past.moment)
                for pulse in (flow for flow in past.equations.pulses if flow.source in self.members):
                    source = str(pulse.source)

                    def share(term: Expr, pulse: Pulse = pulse) -> Array:
                        return 1 - kept_by_pulse(past, replace(pulse, amount=term), after, time, born, until)

                    leaving = partial(share_of, people[source], share)
                    people = people | {source: people[source] - leaving(pulse.amount)}
                    people = self._brought(pulse, leaving, past.at(time, (after + time) / 2), people)
                return people

            def step(index: Array, people: State) -> State:
                start, end = past.edges[index], past.edges[index + 1]
                scope_at = partial(past.at, side=(start + end) / 2)
                return pulsed(
                    self._through(people, scope_at, birth, start, jnp.minimum(end, until)), start, end
                )

            return lax.fori_loop(0, past.steps, step, pulsed(people, -past.horizon, jnp.zeros(())))

        return jax.vmap(jax.vmap(followed, (None, 0)), (0, None))(times, ages)
