"""A compartment whose rates are constant between breakpoints.

Each stretch of ages is a line: what comes out is what went in one delay ago, times its survival. That is exact, and
needs no grid. The last stretch, or the whole of a compartment that has no age, is a plain pool.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.density import Density
from jaxepi.age.stay import Steps, exposure, time_spent
from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE, total
from jaxepi.model.scope import Scope
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulation.age.scheme import AgeClass, AgeScheme, Moment
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

MAX_DELAY_LINES = 8  # with more stretches than this, cells compile and run faster


class _Stretches(NamedTuple):
    edges: Array
    lengths: Array
    ages: Array
    people: Array  # in each stretch, and then past `after`
    entering: Array  # at a steady state
    hazards: Array
    is_valid: Array


def _stretches(ageing: Compartment, origin: Origin, scope: Scope) -> _Stretches:
    steps = Steps(ageing, scope)
    entering = hazards = jnp.zeros_like(steps.lengths)
    people, is_valid = jnp.zeros_like(steps.edges), jnp.asarray(True)
    if origin.density:
        density = Density(scope, origin.density)
        people, is_valid = density.between(steps.edges), density.is_valid
    elif origin.resting_hazard and not ageing.is_aged:
        people = people.at[0].set(scope(resting_size(ageing.name)))
    elif origin.resting_hazard:
        hazards += steps.scope(origin.resting_hazard)
        entering = scope(resting_inflow(ageing.name)) * jnp.exp(
            -sums_before(exposure(hazards, steps.lengths))
        )
        people = jnp.append(jnp.where(entering > 0, entering * time_spent(hazards, steps.lengths), 0), 0)
    return _Stretches(steps.edges, steps.lengths, steps.ages, people, entering, hazards, is_valid)


class DelayLines(AgeScheme):
    def __init__(
        self,
        ageing: Compartment,
        origin: Origin,
        setting: Setting,
        is_anchored: bool,
        is_scaled: bool,
        rank: int,
    ) -> None:
        """A line that `is_anchored` is `recounted`, as the infected must be."""
        super().__init__()
        self.name, self.origin, self.is_scaled = ageing.name, origin, is_scaled
        self.at_start = found = _stretches(ageing, origin, setting.scope)
        self.classes = [
            AgeClass.at(
                f"{self.name} {index}", age, ageing.formulas, setting.scope, is_used=found.lengths[index] > 0
            )
            for index, age in enumerate(found.ages)
        ]
        self.first_state = {
            age_class.key: people for age_class, people in zip(self.classes, found.people, strict=False)
        }
        self.overdue, self.breakpoints = found.people[-1], found.edges[1:]
        self.is_valid, self.error = found.is_valid, jnp.zeros(())
        self.stretches = self.classes[:]
        self.delay_lines = self.stretches if ageing.after else self.stretches[:-1]
        self.is_anchored = is_anchored
        hazard = total(flow.amount for flow in ageing.rates)
        self.is_steady = not hazard.is_dynamic and all(
            flow.kind in ("rate", "after") for flow in ageing.exits
        )
        self.steady_hazards, self.steady_survivals = [], []
        for index, line in enumerate(self.delay_lines):
            self.delays[line.key] = setting.delay(jnp.minimum(found.lengths[index], 1 / tiny()), rank + index)
            self.channels.append(Channel(f"{line.key} inflow", is_scaled))
            if self.is_steady:
                self.steady_hazards.append(Scope(setting.scope.known | line.known)(hazard))
                self.steady_survivals.append(jnp.exp(-self.steady_hazards[-1] * self.delays[line.key]))
            else:
                self.channels.append(Channel(f"{line.key} exposure", is_state=True))
                self.first_state[f"{line.key} exposure"] = jnp.zeros(())
                self.unitless.append(f"{line.key} exposure")
            if self.is_anchored:
                self.channels.append(Channel(f"{line.key} recent", is_scaled, is_state=True))
                self.first_state[f"{line.key} recent"] = jnp.zeros(())
                self.tallies.append(f"{line.key} recent")
                self.anchored.append(line.key)

    def _survival(self, index: int, now: Moment) -> Array:
        """Of those who now reach the end of a line: since they entered it, or since time 0."""
        key = self.delay_lines[index].key
        if not self.is_steady:
            exposed = now.state[f"{key} exposure"]
            return jnp.exp(now.looking_back(key, f"{key} exposure", exposed, jnp.zeros(())) - exposed)
        if not (self.origin.density or self.origin.resting_hazard):
            return self.steady_survivals[index]
        return jnp.exp(-self.steady_hazards[index] * jnp.minimum(now.time, self.delays[key]))

    def _first_density(self, index: int, now: Moment) -> Array:
        """The density at time 0 of those who now reach the end of a line."""
        delay = self.delays[self.delay_lines[index].key]
        depth, side = (jnp.where(now.side < delay, delay - time, 0) for time in (now.time, now.side))
        if self.origin.density:
            start = self.at_start.edges[index]
            density = now.setting.scope.at(AGE, start + depth, start + side)(self.origin.density)
            return jnp.where(self.delay_lines[index].is_used, density, 0)
        if self.origin.resting_hazard:
            return self.at_start.entering[index] * jnp.exp(-self.at_start.hazards[index] * depth)
        return jnp.zeros(())

    def _flows(self, now: Moment, inflow: Array | None) -> list[Array | None]:
        """Into each stretch, and out of the last line."""
        flows = [inflow]
        for index, line in enumerate(self.delay_lines):
            entered = now.looking_back(
                line.key, f"{line.key} inflow", flows[-1], self._first_density(index, now)
            )
            flows.append(entered * self._survival(index, now))
        return flows

    def leaving(self, now: Moment) -> Array:
        return self._flows(now, now.inflow_if_known(self.name))[-1]  # type: ignore[return-value]

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        flows: list = self._flows(now, now.inflow(self.name))
        if len(self.delay_lines) == len(self.stretches):
            flows[-1] = now.leaving(self.name)
        rates = {age_class.key: flows[index] for index, age_class in enumerate(self.stretches)}
        channels = {}
        for index, line in enumerate(self.delay_lines):
            rates[line.key] = flows[index] - flows[index + 1]
            channels[f"{line.key} inflow"] = flows[index]
            if not self.is_steady:
                rates[f"{line.key} exposure"] = now.hazard(self.name, line)
            if self.is_anchored:
                rates[f"{line.key} recent"] = (
                    flows[index] - now.hazard(self.name, line) * now.state[f"{line.key} recent"]
                )
        return rates, channels

    def thinned(self, state: State, kept: Callable[[AgeClass], Array]) -> State:
        changed = {}
        for line in self.delay_lines:
            changed[f"{line.key} exposure"] = state[f"{line.key} exposure"] - jnp.log(
                jnp.maximum(kept(line), tiny())
            )
            if self.is_anchored:
                changed[f"{line.key} recent"] = state[f"{line.key} recent"] * kept(line)
        return changed

    def recounted(self, now: Moment, anchors: State) -> tuple[State, State]:
        """Count each line afresh, once everyone in it has entered since it was last counted.

        Inflow minus outflow would keep old errors for ever, and a few spurious cases can start an epidemic.
        """
        changed, times = {}, {}
        for index, line in enumerate(self.delay_lines):
            key, recent = line.key, now.state[f"{line.key} recent"]
            is_due = now.side - self.delays[key] > anchors[key]
            gone = now.looking_back(key, f"{key} recent", None, jnp.zeros(())) * self._survival(index, now)
            changed[key] = jnp.where(is_due, recent - gone, now.state[key])
            changed[f"{key} recent"] = jnp.where(is_due, 0, recent)
            times[key] = lax.stop_gradient(jnp.where(is_due, now.time, anchors[key]))
        return changed, times
