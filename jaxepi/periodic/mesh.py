"""Periodic functions of time, held as a polynomial on each panel of one period.

A polynomial is given by its values at the panel's Gauss nodes, and may jump from one panel to the next. The *phase* is
the time since the first panel began, and runs from 0 to the period. Values come in one flat array, node after node.
An inflow may be followed there by a *cohort* for each panel: a Dirac mass at its start.

The error falls as the width to the power of the number of nodes, provided that every discontinuity is at an edge.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, sums_before
from jaxepi.numerics.precision import by_precision

# The time of phase 0, as a share of the period. It keeps the even edges off round times.
ORIGIN = 0.0137035999
# The share of a period by which series are read ahead, so that no row falls together with another breakpoint.
SERIES_LEAD = 2e-12
_MOST_COMPARED = 48  # edges. Among more, bisection finds a place sooner than a comparison with each
# A polynomial on [-1, 1] is read no further out. Only rounding in a very narrow panel leads there.
_REACH = 1.01


class PanelRule(NamedTuple):
    """The Gauss nodes of a panel of width 1, and matrices that act on a polynomial's values there."""

    nodes: np.ndarray
    weights: np.ndarray
    to_powers: np.ndarray  # gives the coefficients of the powers of a variable that runs from -1 to 1
    at_end: np.ndarray
    antiderivative: np.ndarray  # gives the integral up to each node
    # The same by the discontinuous Galerkin method with upwinding (Lesaint and Raviart 1974): x' = f is solved by
    # x = x(0) + galerkin @ f. Unlike Gauss collocation, that damps any rate that is too fast for the panel.
    galerkin: np.ndarray


@cache
def panel_rule(count: int) -> PanelRule:
    """With this many nodes."""
    nodes, weights = gauss(count)
    centred = 2 * nodes - 1
    to_powers = np.linalg.inv(polynomial.polyvander(centred, count - 1))
    at_start, at_end = polynomial.polyval(-1, to_powers), polynomial.polyval(1, to_powers)
    antiderivative = polynomial.polyval(centred, polynomial.polyint(to_powers, lbnd=-1)).T / 2
    derivative = 2 * polynomial.polyval(centred, polynomial.polyder(to_powers)).T
    galerkin = np.linalg.inv(derivative + np.outer(at_start / weights, at_start))
    return PanelRule(nodes, weights, to_powers, np.asarray(at_end), antiderivative, galerkin)


def event_tolerance(period: Array) -> Array:
    """Events that fall together are moved apart by a few of these, so that each keeps its turn and its derivative."""
    return period * by_precision(4e-12, 4e-6)


def wrapped(time: Array, period: Array) -> Array:
    """The time modulo the period."""
    return time - period * jnp.floor(time / period)


def scattered(count: int) -> np.ndarray:
    """Shares of a period that are evenly spread and never round: multiples of the golden ratio, modulo 1."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1  # type: ignore[no-any-return]


def located(edges: Array, places: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The interval that holds each place, and a map of those intervals onto [-1, 1].

    The map takes several points for each of the places, on one more axis.
    """
    method = "compare_all" if len(edges) < _MOST_COMPARED else "scan"
    index = jnp.searchsorted(edges[1:-1], places, side="right", method=method)
    start, width = edges[index][..., None], jnp.diff(edges)[index][..., None]

    def centred(points: Array) -> Array:
        return jnp.clip(2 * (points - start) / jnp.where(width > 0, width, 1) - 1, -_REACH, _REACH)

    return index, centred


def powers_of(places: Array, count: int) -> Array:
    """From the 0th on, on a new last axis."""
    found = [jnp.ones_like(places)]
    for _ in range(count - 1):
        found.append(found[-1] * places)
    return jnp.stack(found, -1)


class Mesh:
    """Panels between `edges` that rise from 0 to the period. Some may have no width."""

    def __init__(self, edges: Array, nodes: int) -> None:
        self.edges, self.rule, self.period = edges, panel_rule(nodes), edges[-1]
        self.starts, self.widths = edges[:-1], jnp.diff(edges)
        self.panels, self.nodes = len(self.starts), nodes
        self.shape, self.size = (self.panels, nodes), self.panels * nodes
        self.phases = (self.starts[:, None] + self.widths[:, None] * jnp.asarray(self.rule.nodes)).ravel()
        self.weights = (self.widths[:, None] * jnp.asarray(self.rule.weights)).ravel()
        self.times = self.time_at(self.phases)

    def time_at(self, phases: Array) -> Array:
        """The model's `t` in its first period, which is all that a series need cover."""
        lead = SERIES_LEAD * self.period
        return wrapped(phases + ORIGIN * self.period + lead, self.period) - lead

    def mean(self, values: Array) -> Array:
        """Over the period. The first axis is by node."""
        return jnp.tensordot(self.weights, values, 1, precision="highest") / self.period

    def left_limits(self, values: Array) -> Array:
        """The values just before each panel starts."""
        return jnp.roll(matmul(values.reshape(self.shape), self.rule.at_end), 1)

    def antiderivative(self, values: Array) -> Array:
        """The integral from phase 0 up to each node, and then up to each panel's start."""
        by_panel = self.widths[:, None] * values.reshape(self.shape)
        earlier = sums_before(matmul(by_panel, self.rule.weights))
        return jnp.append(earlier[:, None] + matmul(by_panel, self.rule.antiderivative.T), earlier)

    def basis(self, centred: Array) -> Array:
        """A panel's Lagrange polynomials, on a new last axis, at places that run from -1 to 1 across it."""
        return matmul(powers_of(centred, self.nodes), self.rule.to_powers)

    def _basis_at(self, phases: Array) -> tuple[Array, Array]:
        phases = wrapped(phases, self.period)
        panel, centred = located(self.edges, phases)
        return panel, self.basis(centred(phases[:, None])[:, 0])

    def interpolated(self, values: Array, phases: Array) -> Array:
        """The values at other phases, of any period."""
        panel, basis = self._basis_at(phases)
        return (values.reshape(self.shape)[panel] * basis).sum(1)

    def interpolation(self, phases: Array) -> Array:
        """`interpolated` as a matrix, by phase and node."""
        panel, basis = self._basis_at(phases)
        is_own = panel[:, None, None] == np.arange(self.panels)[:, None]
        return jnp.where(is_own, basis[:, None], 0).reshape(len(phases), self.size)

    def is_nearest(self, phases: Array) -> Array:
        """By panel and phase, whether that panel is the one that starts closest to it."""
        distances = jnp.abs(wrapped(phases, self.period)[:, None] - self.starts)
        return np.arange(self.panels)[:, None] == jnp.argmin(distances, 1)  # type: ignore[no-any-return]

    def delaying(self, delay: Array, of_flowing: Callable[[Array], Array], of_cohorts: Array) -> Array:
        """The matrix that delays an inflow with cohorts, of which only a share arrives.

        `of_flowing` gives that share at each node from the phase of entry. `of_cohorts` is by the panel of entry, with
        a first axis by that of arrival if it needs one. A cohort arrives at the nearest edge. An infinite delay is
        taken as 0, so the caller must then give shares of 0.
        """
        delay = jnp.where(delay < jnp.inf, delay, 0)
        entry = wrapped(self.phases - delay, self.period)
        flowing = self.interpolation(entry) * of_flowing(entry)[:, None]
        cohorts = jnp.where(self.is_nearest(self.starts + delay), of_cohorts, 0)
        blank = jnp.zeros((self.size, self.panels))
        return jnp.block([[flowing, blank], [blank.T, cohorts]])
