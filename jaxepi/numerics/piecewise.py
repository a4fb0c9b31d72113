"""Piecewise polynomials, and the composite Gauss rule.

A *panel* lies between one edge and the next. Edges rise, and may repeat: shapes are static, so spare panels are empty.
A function must be smooth within each panel, or the order of convergence is lost. Nothing here estimates an error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial as power_series

from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, polynomial, sums_before
from jaxepi.numerics.precision import tiny

_FEWEST_TO_BISECT = 128  # edges. With fewer, comparing a place with all of them is quicker


def nodes_of(edges: Array, shares: np.ndarray) -> Array:
    """The places at these shares of each panel's width, by panel and share."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] * shares.astype(edges.dtype)


def merged_edges(low: Array | float, high: Array | float, *edges: Array) -> Array:
    """All these edges, clipped to a range and sorted, with the range's ends."""
    inner = jnp.clip(jnp.concatenate([jnp.ravel(part) for part in edges]), low, high)
    return jnp.concatenate([jnp.full(1, low, inner.dtype), jnp.sort(inner), jnp.full(1, high, inner.dtype)])


def integral(function: Callable[[Array, Array], Array], edges: Array, count: int = 6) -> Array:
    """By Gauss's rule with `count` nodes in each panel, whose order is 2*count.

    The function gets the nodes, and the middles of their panels, by which it can tell the sides of a jump apart. An
    empty panel adds nothing, even where the function is infinite.
    """
    shares, weights = gauss(count)
    widths = jnp.diff(edges)
    values = function(nodes_of(edges, shares), nodes_of(edges, np.full(1, 0.5)))
    return jnp.where(widths > 0, widths * (values * weights).sum(-1), 0).sum()


class Piecewise(NamedTuple):
    """A polynomial on each panel. It may jump at an edge, and is constant beyond the first edge and the last."""

    edges: Array
    coefficients: Array  # by panel, and by power of a variable that runs from -1 to 1 over the panel

    @classmethod
    def interpolating(cls, edges: Array, shares: np.ndarray, values: Array) -> Piecewise:
        """With these values at `nodes_of(edges, shares)`. The order is the number of shares."""
        fit = np.linalg.inv(power_series.polyvander(2 * shares - 1, len(shares) - 1)).T
        # Taking the first value out keeps a constant exact.
        return cls(edges, matmul(values - values[:, :1], fit).at[:, 0].add(values[:, 0]))

    @classmethod
    def antiderivative(cls, edges: Array, function: Callable[[Array], Array], count: int = 10) -> Piecewise:
        """The integral of a function, from the first edge on. The order is count + 1, and 2*count at the edges."""
        shares, widths = gauss(count)[0], jnp.diff(edges)[:, None]
        values = jnp.where(widths > 0, function(nodes_of(edges, shares)), jnp.zeros(count))
        integrate = power_series.polyint(np.eye(count), lbnd=-1).T / 2
        within = widths * matmul(cls.interpolating(edges, shares, values).coefficients, integrate)
        return cls(edges, within.at[:, 0].add(sums_before(within.sum(1))))

    def panel(self, place: Array) -> Array:
        """The index of the panel that holds a place. An edge belongs to the panel before it."""
        method = "compare_all" if len(self.edges) < _FEWEST_TO_BISECT else "scan"
        return jnp.searchsorted(self.edges[1:-1], jnp.minimum(place, self.edges[-1]), method=method)

    def __call__(self, place: Array, side: Array | None = None) -> Array:
        """The value at a place. `side` is another place that picks the panel, for a limit from one side."""
        return self.on_panel(self.panel(place if side is None else side), place)

    def on_panel(self, index: Array, place: Array) -> Array:
        """The value of one panel's polynomial, at the nearest place within that panel."""
        start, end = self.edges[index], self.edges[index + 1]
        share = (place - start) / jnp.where(end > start, end - start, tiny())
        # Unlike `clip`, this keeps the whole derivative at the panel's ends.
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        return polynomial(tuple(jnp.moveaxis(self.coefficients[index], -1, 0)), 2 * share - 1)
