"""Following those who entered a compartment together. A birth is their time of entry, which may be before 0."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.density import Density
from jaxepi.age.panels import fitted
from jaxepi.age.resolution import AgeResolution
from jaxepi.equations.flows import Pulse
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of
from jaxepi.numerics.piecewise import Piecewise
from jaxepi.numerics.polynomials import gauss
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.origin import resting_inflow, resting_size
from jaxepi.simulation.past.recording import Past


def age_edges(scope: Scope, curves: Sequence[Expr], oldest: Array) -> Array:
    """Panels from 0 to `oldest`, on which polynomials follow the curves."""
    is_plain = all(map(algebra.is_stepwise, curves))
    return fitted(scope, curves, ZERO, oldest, AgeResolution(24, 0 if is_plain else 40, 0)).edges


def curve(scope: Scope, formula: Expr) -> Callable[[Array], Array]:
    return lambda ages: jnp.broadcast_to(scope.given({AGE: ages + tiny()})(formula), ages.shape)


def _log_size(scope: Scope, formula: Expr) -> Array:
    """The logarithm of a formula's size, without the underflow of its exponentials."""
    operation: tuple[Any, ...] = formula.op, *formula.args
    match operation:
        case ("exp", power):
            return scope(power)
        case ("multiply" | "divide", left, right):
            return _log_size(scope, left) + _log_size(scope, right) * (1 if formula.op == "multiply" else -1)
        case ("power", base, power):
            return _log_size(scope, base) * scope(power)
        case ("where", test, yes, no):
            return jnp.where(scope(test) != 0, _log_size(scope, yes), _log_size(scope, no))
        case ("add", left, right):
            is_small = (scope(formula) < tiny()) & (scope(left) >= 0) & (scope(right) >= 0)
            parts = jnp.logaddexp(_log_size(scope, left), _log_size(scope, right))
            return jnp.where(is_small, parts, jnp.log(jnp.abs(scope(formula))))
    return jnp.log(jnp.abs(scope(formula)))


class First:
    """A compartment's density at time 0. People who were given as a number have none."""

    def __init__(self, past: Past, compartment: str) -> None:
        self.scope, self.origin = past.scope, past.structure.origins[compartment]
        self._compartment, self._is_aged = compartment, past.equations.compartments[compartment].is_aged

    @cached_property
    def resting_hazard(self) -> Expr:
        """Or 0, if the start is no steady state."""
        if self.origin.resting_hazard is None or self._is_aged:
            return self.origin.resting_hazard or ZERO
        inflow, people = resting_inflow(self._compartment), resting_size(self._compartment)
        return Expr(
            "where", (people, inflow / Expr("where", (people, people, ONE)), self.origin.resting_hazard)
        )

    @cached_property
    def given(self) -> Density | None:
        return Density(self.scope, self.origin.density) if self.origin.density else None

    def reader(self, edges: Array, is_log: bool) -> Callable[[Array], Array]:
        """The density or its logarithm. `edges` must suit the `resting_hazard`."""
        if formula := self.origin.density:
            return (
                (lambda ages: _log_size(self.scope.given({AGE: ages}), formula))
                if is_log
                else curve(self.scope, formula)
            )
        if self.origin.resting_hazard is None:
            return lambda ages: jnp.full_like(ages, -jnp.inf if is_log else 0)
        inflow = self.scope(resting_inflow(self._compartment))
        exposure = Piecewise.antiderivative(edges, curve(self.scope, self.resting_hazard))
        return lambda ages: jnp.log(inflow) - exposure(ages) if is_log else inflow * jnp.exp(-exposure(ages))


def jumps_of(scope: Scope, formula: Expr) -> Array:
    """The ages at which a formula breaks, in order."""
    return jnp.sort(ages_of(scope, *algebra.breakpoints([formula], AGE)))


def exposure_in_step(past: Past, hazard: Expr, step: Array, births: Array, until: Array) -> Array:
    """The integral of a hazard along each cohort's path, within one step of the run and up to a time."""
    start, end = past.edges[step], past.edges[step + 1]
    low = jnp.clip(births, start, end)
    high = jnp.clip(until, low, end)
    shares, weights = (part.astype(low.dtype) for part in gauss(4))
    by_node = (-1, *[1] * births.ndim)
    jumps = jnp.concatenate([jnp.zeros(1), jumps_of(past.scope, hazard), jnp.full(1, jnp.inf)])

    def add_stretch(index: Array, so_far: Array) -> Array:
        first, last = (jnp.clip(births + jumps[index + shift], low, high) for shift in (0, 1))
        time = first + (last - first) * shares.reshape(by_node)
        rates = past.at(time, (start + end) / 2).given({AGE: jnp.maximum(time - births, tiny())})(hazard)
        return so_far + jnp.where(last > first, (last - first) * (weights.reshape(by_node) * rates).sum(0), 0)

    return lax.fori_loop(0, len(jumps) - 1, add_stretch, jnp.zeros_like(high))


def kept_by_pulse(past: Past, pulse: Pulse, after: Array, time: Array, births: Array, until: Array) -> Array:
    """The share of each cohort that is left by a pulse at `time`, the end of a step that began at `after`."""
    marks = [past.scope(mark) for mark in pulse.times]

    def count(time: Array) -> Array:
        if pulse.repeats:
            return jnp.maximum(jnp.floor((time + past.moment - marks[0]) / marks[1]) + 1, 0)
        return (jnp.stack(marks) <= time + past.moment).sum()

    fired = lax.stop_gradient(count(time) - count(after))
    is_hit = (fired > 0) & (births < time - past.moment) & (time <= until + past.moment)
    ages = jnp.maximum(time - births, 0)
    share = past.at(time, jnp.maximum((after + time) / 2, 0)).given({AGE: ages})(pulse.amount)
    return jnp.where(is_hit, jnp.where(fired > 1, (1 - share) ** jnp.maximum(fired, 1), 1 - share), 1)
