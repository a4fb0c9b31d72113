"""From curves in age to polynomials in each cell, by integrals, so that no narrow bump is lost between nodes.

The integrals are taken on Gauss panels that are fitted to the curves, and are far finer than the cells.
"""

import jax.numpy as jnp
from jax import Array
from numpy.polynomial import legendre

from jaxepi.age.panels import WEIGHTS, Panels
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange, sums_before
from jaxepi.numerics.precision import tiny


class Projection:
    """Takes values on its `panels`, none of which straddles a cell's edge. A polynomial is given by node and cell."""

    def __init__(self, panels: Panels, edges: Array, nodes: int) -> None:
        self.panels = panels.cut_at(edges)
        self._nodes, weights = gauss(nodes)
        # The ages that each node stands for.
        self.sizes = weights[:, None] * jnp.maximum(jnp.diff(edges), tiny())
        cell = jnp.searchsorted(edges[1:], self.panels.middles, method="compare_all")
        self._is_in = cell[:, None] == jnp.arange(len(edges) - 1)  # by panel and cell
        self._cell = jnp.minimum(cell, len(edges) - 2)
        place = (self.panels.ages - self.on_panels(edges)) / (self.on_panels(jnp.diff(edges)) + tiny())
        # From 0 to 1 within a cell. Panels past the last must not overflow.
        self._place = jnp.clip(place, -1, 2)

    def on_panels(self, by_cell: Array) -> Array:
        """For each panel, the value of its cell."""
        return by_cell[self._cell, None]

    def totals(self, values: Array) -> Array:
        """The integral over each cell."""
        return jnp.where(self._is_in, self.panels.integrals(values)[:, None], 0).sum(0)

    def running(self, values: Array) -> Array:
        """On the panels: the integral from the start of its cell to each age."""
        return self.panels.cumulative(values)[0] - self.on_panels(sums_before(self.totals(values)))

    def moments(self, values: Array) -> Array:
        """The integral against each node's Lagrange polynomial."""
        products = []
        for node in self._nodes:
            product = self.panels.spread(values)
            for other in self._nodes[self._nodes != node]:
                product = product * ((self._place - float(other)) * float(1 / (node - other)))
            products.append(product)
        parts = self.panels.widths * matmul(jnp.stack(products), WEIGHTS)
        return jnp.where(self._is_in, parts[:, :, None], 0).sum(1)

    def least_squares(self, values: Array) -> Array:
        """The nearest polynomial. The Lagrange polynomials of Gauss nodes are orthogonal, so nothing is solved."""
        return self.moments(values) / self.sizes

    def radau(self, values: Array) -> Array:
        """Radau's projection of a curve that starts each cell at 1.

        It is the nearest polynomial, with its highest Legendre coefficient changed so that it starts at 1 too.
        """
        nearest, highest = self.least_squares(values), [0] * (len(self._nodes) - 1) + [1]
        shape = legendre.legval(2 * self._nodes - 1, highest) / legendre.legval(-1, highest)
        start = matmul(nearest.T, legendre.legval(-1, lagrange(self._nodes)))
        return nearest + shape[:, None].astype(nearest.dtype) * (1 - start)
