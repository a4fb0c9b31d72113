"""From curves in age to values at the cells' nodes, by integrals, so that no narrow bump is lost between nodes."""

import jax.numpy as jnp
from jax import Array
from numpy.polynomial import legendre

from jaxepi.age.panels import WEIGHTS, Panels
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange, sums_before
from jaxepi.numerics.precision import tiny


class Projection:
    """Takes values on its `panels`, none of which straddles a cell's edge. Results are by node and cell."""

    def __init__(self, panels: Panels, edges: Array, nodes: int) -> None:
        self.panels, (self._roots, weights) = panels.cut_at(edges), gauss(nodes)
        self.sizes = weights[:, None] * jnp.maximum(jnp.diff(edges), tiny())
        cell = jnp.searchsorted(edges[1:], self.panels.middles, method="compare_all")
        self._is_in = cell[:, None] == jnp.arange(len(edges) - 1)
        self._cell = jnp.minimum(cell, len(edges) - 2)
        place = (self.panels.ages - self.on_panels(edges)) / (self.on_panels(jnp.diff(edges)) + tiny())
        self._place = jnp.clip(place, -1, 2)

    def on_panels(self, by_cell: Array) -> Array:
        return by_cell[self._cell, None]

    def totals(self, values: Array) -> Array:
        """The integral over each cell."""
        return jnp.where(self._is_in, self.panels.integrals(values)[:, None], 0).sum(0)

    def running(self, values: Array) -> Array:
        """The integral from the start of its cell to each age."""
        return self.panels.cumulative(values)[0] - self.on_panels(sums_before(self.totals(values)))

    def moments(self, values: Array) -> Array:
        """The integral against each node's Lagrange polynomial."""
        bases = []
        for node in self._roots:
            basis = self.panels.spread(values)
            for other in self._roots[self._roots != node]:
                basis = basis * ((self._place - float(other)) * float(1 / (node - other)))
            bases.append(basis)
        parts = self.panels.widths * matmul(jnp.stack(bases), WEIGHTS)
        return jnp.where(self._is_in, parts[:, :, None], 0).sum(1)

    def best(self, values: Array) -> Array:
        """The nearest polynomial in each cell, by least squares."""
        return self.moments(values) / self.sizes

    def from_one(self, values: Array) -> Array:
        """Radau's projection: the `best`, with its highest degree changed so that it starts each cell at 1."""
        best, highest = self.best(values), [0] * (len(self._roots) - 1) + [1]
        shape = legendre.legval(2 * self._roots - 1, highest) / legendre.legval(-1, highest)
        start = matmul(best.T, legendre.legval(-1, lagrange(self._roots)))
        return best + shape[:, None].astype(best.dtype) * (1 - start)
