"""The terms of a functional that integrate over age, or over the past."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.panels import reach
from jaxepi.lyapunov.penalty import Penalty
from jaxepi.model import algebra
from jaxepi.model.expression import TIME, ZERO, Expr, total
from jaxepi.numerics import matrices
from jaxepi.numerics.piecewise import Piecewise, integral, merged_edges, nodes_of
from jaxepi.numerics.polynomials import gauss, lagrange
from jaxepi.simulation.past.cohorts import First, age_edges, curve, exposure_in_step, jumps_of
from jaxepi.simulation.past.recording import Past

_DEPTH = 40.0  # the cumulative hazard past which nobody is counted
# Radau's nodes, from the young end of a panel. Collocation on them is stable however high the hazard.
_RADAU = (np.sort(legendre.legroots([0] * 9 + [1, 1]).real) + 1) / 2
_TO_THE_END = -legendre.legval(2 * _RADAU - 1, legendre.legint(lagrange(_RADAU), lbnd=1)).T / 2
_COHORTS = gauss(5)[0]
_BIRTHS_AT_ONCE = 192


class Memory:
    """∫ worth(a) * penalty(density at a) da for one compartment, against its steady density."""

    def __init__(
        self, past: Past, compartment: str, steady: Callable[[Expr], Expr], weight: Expr = ZERO
    ) -> None:
        """`steady` puts the steady state into a formula."""
        self.past, self.compartment, self.weight = past, compartment, weight
        scope, ageing, first = past.scope, past.equations.compartments[compartment], First(past, compartment)
        self.hazard = steady(total(flow.amount for flow in ageing.rates))
        self.unsteady = total(flow.amount - steady(flow.amount) for flow in ageing.rates)
        lifetime, oldest = reach(scope, self.hazard, _DEPTH), jnp.zeros(())
        if first.given:
            oldest = first.given.oldest
        elif first.resting_hazard is not ZERO:
            oldest = reach(scope, first.resting_hazard, _DEPTH)
        self.after = scope(ageing.after.age) if ageing.after else jnp.inf
        self.end = jnp.minimum(self.after, oldest + past.horizon + lifetime)
        fitted = age_edges(scope, [self.hazard, weight, first.resting_hazard], self.end)
        self.edges = merged_edges(0, self.end, fitted, jnp.linspace(0, lifetime, 16))
        self.exposure = Piecewise.antiderivative(self.edges, curve(scope, self.hazard))
        self.log_first, self.newcomers = first.reader(self.edges, True), scope(first.origin.newcomers)
        self.first_births = [-self.edges, *([-first.given.panels.edges] if first.given else [])]

    def prospect(self, at_after: Array | float = 0.0) -> Piecewise:
        """What someone of each age has yet to give: the weight over the rest of their stay, and `at_after`."""
        ages, widths = nodes_of(self.edges, _RADAU + 1e-9), jnp.diff(self.edges)[:, None]
        hazard, weight = (curve(self.past.scope, formula) for formula in (self.hazard, self.weight))
        rates, gains = (jnp.where(widths > 0, widths * function(ages), 0) for function in (hazard, weight))
        sources = jnp.stack([gains @ _TO_THE_END.T, jnp.ones_like(gains)], -1)
        solved = jax.vmap(matrices.solve)(jnp.eye(len(_RADAU)) + _TO_THE_END * rates[:, None], sources)

        def younger(later: Array, panel: Array) -> tuple[Array, Array]:
            values = panel[:, 0] + panel[:, 1] * later
            return values[0], values

        tail = jnp.where(weight(self.end) == 0, 0, weight(self.end) / hazard(self.end))
        last = jnp.where(self.end == self.after, at_after, tail)
        return Piecewise.interpolating(self.edges, _RADAU, lax.scan(younger, last, solved, reverse=True)[1])

    def at(self, times: Array, penalty: Penalty, worth: Callable[..., Array]) -> Array:
        """`worth` takes ages, and the middles of their panels."""
        past, is_steady = self.past, self.unsteady is ZERO

        def among(births: Array, time: Array, lost: Piecewise | None) -> Array:
            def integrand(ages: Array, middles: Array) -> Array:
                born, side, exposure = time - ages, time - middles, self.exposure(ages, middles)
                first = self.log_first(jnp.maximum(-born, 0)) + jnp.minimum(
                    self.exposure(-born, -side) - exposure, 1
                )
                log_density = jnp.where(
                    side > 0, past.log_inflow(self.compartment, born, side) - exposure, first
                )
                value = penalty(log_density if lost is None else log_density - lost(born, side), -exposure)
                weight = jnp.abs(worth(ages, middles))
                return jnp.where(weight > 0, weight * value, 0)

            youngest, oldest = (jnp.clip(time - births[index], 0, self.end) for index in (-1, 0))
            return integral(
                integrand, merged_edges(youngest, oldest, self.edges, time + self.edges, time - births)
            )

        def begin(births: Array) -> Any:
            first_step = jnp.searchsorted(past.edges[1:], births[0])
            return () if is_steady else (first_step, jnp.zeros_like(nodes_of(births, _COHORTS)))

        def add(births: Array, time: Array, state: Any) -> tuple[Array, Any]:
            if is_steady:
                return among(births, time, None), state
            state = self._caught_up(births, time, state)
            # A saved time lies inside a step, and the rest of that step belongs to the next saved time.
            begun = exposure_in_step(past, self.unsteady, state[0], nodes_of(births, _COHORTS), time)
            return among(births, time, Piecewise.interpolating(births, _COHORTS, state[1] + begun)), state

        births = [past.edges, *self.first_births]
        if not is_steady:
            births.append(past.edges[:, None] - jumps_of(past.scope, self.unsteady))
        spread = _by_birth(merged_edges(-self.end, past.horizon, *births), times, self.end, add, begin)
        cohort = self.newcomers * jnp.exp(-self.exposure(times)) * penalty.slope * worth(times, times)
        return spread + jnp.where(times < self.end, cohort, 0)

    def _caught_up(self, births: Array, time: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Where the hazard follows the epidemic, cohorts carry what it has cost them beyond the steady one."""
        past, cohorts = self.past, nodes_of(births, _COHORTS)

        def is_due(state: tuple[Array, Array]) -> Array:
            return (state[0] < past.steps) & (past.edges[state[0] + 1] <= time)

        def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
            step, lost = state
            return step + 1, lost + exposure_in_step(past, self.unsteady, step, cohorts, time)

        return lax.while_loop(is_due, advance, state)


def _by_birth(
    births: Array, times: Array, oldest: Array, add: Callable, begin: Callable[[Array], Any] = lambda _: ()
) -> Array:
    """Sum `add(births, time, state) -> (part, state)` over runs of births, for the times at which they count.

    So the work follows the steps that a run took, and not the room that it had for them.
    """
    padded = jnp.pad(births, (0, _BIRTHS_AT_ONCE), "edge")

    def add_run(index: Array, sums: Array) -> Array:
        some = lax.dynamic_slice_in_dim(padded, index * _BIRTHS_AT_ONCE, _BIRTHS_AT_ONCE + 1)

        def add_time(slot: Array, carried: tuple[Array, Any]) -> tuple[Array, Any]:
            part, state = add(some, times[slot], carried[1])
            return carried[0].at[slot].add(part), state

        first, last = (times <= some[0]).sum(), (times < some[-1] + oldest).sum()
        return lax.fori_loop(first, jnp.where(some[-1] > some[0], last, 0), add_time, (sums, begin(some)))[0]

    return lax.fori_loop(
        0, (births < births[-1]).sum() // _BIRTHS_AT_ONCE + 1, add_run, jnp.zeros_like(times)
    )


def over_lag(past: Past, signal: Expr, delay: Array, times: Array, penalty: Penalty) -> Array:
    """The integral of a signal's penalty over the delay before each time."""
    earlier = [-delay * np.linspace(0, 1, 65), -delay * 0.5 ** np.arange(7, 24)]
    if signal.data in past.structure.history:
        earlier += map(past.scope, algebra.breakpoints([past.structure.history[signal.data]], TIME)[0])

    def add(moments: Array, time: Array, state: Any) -> tuple[Array, Any]:
        edges = jnp.clip(moments, time - delay, time)
        return integral(lambda nodes, side: penalty(past.log_signal(signal, nodes, side)), edges), state

    return _by_birth(merged_edges(-delay, past.horizon, past.edges, *earlier), times, delay, add)
