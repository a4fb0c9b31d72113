"""Functions that are a polynomial between each edge and the next."""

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


def nodes_of(edges: Array, shares: np.ndarray) -> Array:
    """By panel and node."""
    return edges[:-1, None] + jnp.diff(edges)[:, None] * shares.astype(edges.dtype)


def merged_edges(low: Array | float, high: Array | float, *edges: Array) -> Array:
    """All these edges, drawn in to a range and sorted, with the range's ends."""
    inner = jnp.clip(jnp.concatenate([jnp.ravel(part) for part in edges]), low, high)
    return jnp.concatenate([jnp.full(1, low, inner.dtype), jnp.sort(inner), jnp.full(1, high, inner.dtype)])


def integral(function: Callable[[Array, Array], Array], edges: Array, count: int = 6) -> Array:
    """Of a function of nodes and of the middles of their panels. An empty panel adds nothing, even to infinity."""
    shares, weights = gauss(count)
    widths = jnp.diff(edges)
    values = function(nodes_of(edges, shares), nodes_of(edges, np.full(1, 0.5)))
    return jnp.where(widths > 0, widths * (values * weights).sum(-1), 0).sum()


class Piecewise(NamedTuple):
    edges: Array
    coefficients: Array  # by panel and power of the place in it, which runs from -1 to 1

    @classmethod
    def interpolating(cls, edges: Array, shares: np.ndarray, values: Array) -> Piecewise:
        """With these values at `nodes_of(edges, shares)`."""
        fit = np.linalg.inv(power_series.polyvander(2 * shares - 1, len(shares) - 1)).T
        # Taking the first value out keeps a constant exact.
        return cls(edges, matmul(values - values[:, :1], fit).at[:, 0].add(values[:, 0]))

    @classmethod
    def antiderivative(cls, edges: Array, function: Callable[[Array], Array], count: int = 10) -> Piecewise:
        """The integral of a function, from the first edge on."""
        shares, widths = gauss(count)[0], jnp.diff(edges)[:, None]
        values = jnp.where(widths > 0, function(nodes_of(edges, shares)), jnp.zeros(count))
        integrate = power_series.polyint(np.eye(count), lbnd=-1).T / 2
        within = widths * matmul(cls.interpolating(edges, shares, values).coefficients, integrate)
        return cls(edges, within.at[:, 0].add(sums_before(within.sum(1))))

    def panel(self, place: Array) -> Array:
        method = "compare_all" if len(self.edges) < 128 else "scan"
        return jnp.searchsorted(self.edges[1:-1], jnp.minimum(place, self.edges[-1]), method=method)

    def __call__(self, place: Array, side: Array | None = None) -> Array:
        """`side` picks the panel. Beyond the edges the function stands still."""
        return self.on_panel(self.panel(place if side is None else side), place)

    def on_panel(self, index: Array, place: Array) -> Array:
        start, end = self.edges[index], self.edges[index + 1]
        share = (place - start) / jnp.where(end > start, end - start, tiny())
        share = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
        return polynomial(tuple(jnp.moveaxis(self.coefficients[index], -1, 0)), 2 * share - 1)
