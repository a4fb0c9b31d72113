"""The terms of a functional that integrate over age, or over a delay.

A density u(a, t) adds the term ∫ α(a) V(u(a, t), u*(a)) da, where V is a Volterra function about the steady density
u*. Along characteristics (`simulation.past`), ln u is the logarithm of the inflow at the birth t - a, less the
cumulative hazard since. The inflow is a polynomial on each step of the run, so the integral is taken by Gauss's rule on
panels that end at those steps, and wherever a curve in age needs an edge.

It is for a compartment that is a family by itself, with rates and an `after` as its only exits. The papers' are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.panels import reach
from jaxepi.equations.flows import Change
from jaxepi.lyapunov.initial import InitialDensity
from jaxepi.lyapunov.volterra import Volterra
from jaxepi.model import algebra
from jaxepi.model.expression import TIME, ZERO, Expr, total
from jaxepi.numerics import matrices
from jaxepi.numerics.piecewise import Piecewise, integral, merged_edges, nodes_of
from jaxepi.numerics.polynomials import gauss, lagrange
from jaxepi.simulation.past.hazards import CohortHazard, age_breakpoints, age_curve, age_edges
from jaxepi.simulation.past.recording import Past

AgeWeight = Callable[[Array, Array], Array]  # α, of ages and of the middles of their panels

_DEPTH = 40.0  # the cumulative hazard past which nobody is counted: exp(-40) is below rounding
_EVEN_EDGES = 16  # up to that depth, so that survival falls by only a few powers of e over a panel
# The ten left Radau nodes on [0, 1]. Collocation on them, backwards in age, is stable however high the hazard.
_RADAU = (np.sort(legendre.legroots([0] * 9 + [1, 1]).real) + 1) / 2
# Takes a function's values at those nodes to its integrals from each node up to 1.
_TO_THE_END = -legendre.legval(2 * _RADAU - 1, legendre.legint(lagrange(_RADAU), lbnd=1)).T / 2
_INSIDE = 1e-9  # of a panel. The first node is moved in by this much, since a curve may jump at the edge
_COHORTS = gauss(5)[0]  # the births that are followed in each panel, between which the rest are interpolated
_BLOCK = 192  # panels that are integrated at once
# Edges in a history before time 0, as shares of the delay: even ones, and some that close in on time 0.
_EVEN_SHARES, _GRADED_SHARES = np.linspace(0, 1, 65), 0.5 ** np.arange(7, 24)


class _Followed(NamedTuple):
    """Cohorts that have been followed through whole steps of the run."""

    step: Array  # the first that is still to come
    exposure: Array  # by panel and cohort: the integral so far of the hazard less the steady one


class _Sums(NamedTuple):
    by_time: Array
    state: Any  # what the present block carries from one time to the next


class AgeIntegral:
    """∫ α(a) V(u(a, t), u*(a)) da for one compartment.

    `at_steady` puts the steady state into a formula. `output` is the curve w(a) of `adjoint_weight`.
    """

    def __init__(self, past: Past, name: str, at_steady: Change, output: Expr = ZERO) -> None:
        self._past, self._name, self._output = past, name, output
        scope, compartment = past.scope, past.equations.compartments[name]
        self._initial = initial = InitialDensity(past, name)
        self._steady_hazard = at_steady(compartment.hazard)
        lifetime, oldest_at_start = reach(scope, self._steady_hazard, _DEPTH), jnp.zeros(())
        if initial.given:
            oldest_at_start = initial.given.oldest
        elif initial.resting_hazard is not ZERO:
            oldest_at_start = reach(scope, initial.resting_hazard, _DEPTH)
        self._stay = scope(compartment.after.age) if compartment.after else jnp.inf
        self._oldest = jnp.minimum(self._stay, oldest_at_start + past.horizon + lifetime)

        fitted = age_edges(scope, [self._steady_hazard, output, initial.resting_hazard], self._oldest)
        self._edges = merged_edges(0, self._oldest, fitted, jnp.linspace(0, lifetime, _EVEN_EDGES))
        # The hazard less the steady one, which is 0 unless some rate reads the population.
        departure = total(rate.amount - at_steady(rate.amount) for rate in compartment.rates)
        self._hazard = CohortHazard(scope, self._steady_hazard, departure, self._edges)
        self._log_initial = initial.logarithm(self._edges)

    def adjoint_weight(self, at_after: Array | float = 0.0) -> Piecewise:
        """The α that solves α' = h α - w, with h the steady hazard, and is `at_after` at the end of a fixed stay.

        It is the output that someone of age a has yet to give. Collocation gives α on each panel as an affine function
        of its value at the panel's old end, and the panels are then joined from the oldest down.
        """
        ages, widths = nodes_of(self._edges, _RADAU + _INSIDE), jnp.diff(self._edges)[:, None]
        hazard, output = (age_curve(self._past.scope, one) for one in (self._steady_hazard, self._output))
        rates, gains = (jnp.where(widths > 0, widths * curve(ages), 0) for curve in (hazard, output))
        sources = jnp.stack([gains @ _TO_THE_END.T, jnp.ones_like(gains)], -1)
        affine = jax.vmap(matrices.solve)(jnp.eye(len(_RADAU)) + _TO_THE_END * rates[:, None], sources)

        def younger(at_old_end: Array, panel: Array) -> tuple[Array, Array]:
            values = panel[:, 0] + panel[:, 1] * at_old_end
            return values[0], values

        # Without a fixed stay, w and h are taken to be constant beyond the oldest age.
        tail = jnp.where(output(self._oldest) == 0, 0, output(self._oldest) / hazard(self._oldest))
        at_oldest = jnp.where(self._oldest == self._stay, at_after, tail)
        return Piecewise.interpolating(
            self._edges, _RADAU, lax.scan(younger, at_oldest, affine, reverse=True)[1]
        )

    def at(self, times: Array, volterra: Volterra, weight: AgeWeight) -> Array:
        """The integral at each time. `volterra` is about the steady density at age 0."""
        past, hazard = self._past, self._hazard

        def unfollowed(births: Array) -> _Followed | None:
            """A block's cohorts before any step, or None if the hazard is the steady one throughout."""
            if hazard.changing is ZERO:
                return None
            return _Followed(
                jnp.searchsorted(past.edges[1:], births[0]), jnp.zeros_like(nodes_of(births, _COHORTS))
            )

        def part(births: Array, time: Array, followed: _Followed | None) -> tuple[Array, _Followed | None]:
            exposure = None
            if followed is not None:
                followed, exposure = self._followed_until(births, time, followed)
            return self._over_births(births, time, volterra, weight, exposure), followed

        of_density = _sum_over_blocks(self._birth_edges(), times, self._oldest, part, unfollowed)
        # Those who all entered at time 0 are an infinite density, at which V is linear.
        newcomers = self._initial.newcomers * jnp.exp(-hazard.cumulative(times))
        return of_density + jnp.where(
            times < self._oldest, newcomers * volterra.slope * weight(times, times), 0
        )

    def _birth_edges(self) -> Array:
        """The births between which the density is smooth."""
        past, initial = self._past, self._initial
        births = [past.edges, -self._edges]
        if initial.given:
            births.append(-initial.given.panels.edges)
        if self._hazard.changing is not ZERO:  # those who reach a breakpoint in age just as a step ends
            births.append(past.edges[:, None] - age_breakpoints(past.scope, self._hazard.changing))
        return merged_edges(-self._oldest, past.horizon, *births)

    def _followed_until(self, births: Array, time: Array, followed: _Followed) -> tuple[_Followed, Piecewise]:
        """The cohorts after the last whole step before a time, and their exposure at that time, by birth."""
        past, cohorts = self._past, nodes_of(births, _COHORTS)

        def exposure_with_next_step(followed: _Followed) -> Array:
            return followed.exposure + self._hazard.changing_in_step(past, followed.step, cohorts, time)

        followed = lax.while_loop(
            lambda followed: (followed.step < past.steps) & (past.edges[followed.step + 1] <= time),
            lambda followed: _Followed(followed.step + 1, exposure_with_next_step(followed)),
            followed,
        )
        return followed, Piecewise.interpolating(births, _COHORTS, exposure_with_next_step(followed))

    def _over_births(
        self, births: Array, time: Array, volterra: Volterra, weight: AgeWeight, exposure: Piecewise | None
    ) -> Array:
        """The part of the integral at one time that is due to those born between the first of `births` and the last."""
        cumulative = self._hazard.cumulative

        def integrand(ages: Array, middles: Array) -> Array:
            born, side, log_survival = time - ages, time - middles, -cumulative(ages, middles)
            # Where the cumulative hazard is vast, rounding could make this positive enough to overflow.
            log_survival_in_run = jnp.minimum(cumulative(-born, -side) + log_survival, 1)
            log_density = jnp.where(
                side > 0,
                self._past.log_inflow(self._name, born, side) + log_survival,
                self._log_initial(jnp.maximum(-born, 0)) + log_survival_in_run,
            )
            if exposure is not None:
                log_density -= exposure(born, side)
            weights = jnp.abs(weight(ages, middles))
            return jnp.where(weights > 0, weights * volterra(log_density, log_survival), 0)

        youngest, oldest = (jnp.clip(time - births[index], 0, self._oldest) for index in (-1, 0))
        edges = merged_edges(youngest, oldest, self._edges, time + self._edges, time - births)
        return integral(integrand, edges)


def _sum_over_blocks(
    edges: Array,
    times: Array,
    span: Array,
    part: Callable[[Array, Array, Any], tuple[Array, Any]],
    first_state: Callable[[Array], Any] = lambda _: None,
) -> Array:
    """For each time, an integral over the `span` before it, as a sum over blocks of the panels between `edges`.

    `part(block, time, state)` gives a block's part and its next state. It is asked only at the times whose span the
    block reaches into, in order. So the work follows the steps that a run took, and not the room that it had for them.
    """
    padded = jnp.pad(edges, (0, _BLOCK), "edge")

    def add_block(index: Array, by_time: Array) -> Array:
        block = lax.dynamic_slice_in_dim(padded, index * _BLOCK, _BLOCK + 1)

        def add_time(slot: Array, sums: _Sums) -> _Sums:
            value, state = part(block, times[slot], sums.state)
            return _Sums(sums.by_time.at[slot].add(value), state)

        first, last = (times <= block[0]).sum(), (times < block[-1] + span).sum()
        last = jnp.where(block[-1] > block[0], last, 0)
        return lax.fori_loop(first, last, add_time, _Sums(by_time, first_state(block))).by_time

    blocks = (edges < edges[-1]).sum() // _BLOCK + 1
    return lax.fori_loop(0, blocks, add_block, jnp.zeros_like(times))


def over_delay(past: Past, signal: Expr, delay: Array, times: Array, volterra: Volterra) -> Array:
    """For each time t, the integral of V(signal(s)) from s = t - delay to t."""
    before_start = [-delay * _EVEN_SHARES, -delay * _GRADED_SHARES]
    if signal.data in past.structure.history:
        before_start += map(past.scope, algebra.breakpoints([past.structure.history[signal.data]], TIME)[0])

    def part(block: Array, time: Array, _: None) -> tuple[Array, None]:
        edges = jnp.clip(block, time - delay, time)
        return integral(lambda nodes, side: volterra(past.log_signal(signal, nodes, side)), edges), None

    return _sum_over_blocks(merged_edges(-delay, past.horizon, past.edges, *before_start), times, delay, part)
