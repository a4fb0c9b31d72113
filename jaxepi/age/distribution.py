"""The ages of a compartment's people at one moment, as a density that the propagator can integrate against."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.operator import interleaved
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, polynomial
from jaxepi.numerics.precision import by_precision


class AgeDistribution(NamedTuple):
    """A polynomial in each of some cells, and point masses: people who all have one age.

    A point mass is spread over a span of ages so short that no curve changes in it. The whole is then one density,
    which is smooth between its `breakpoints`.
    """

    edges: Array  # of the cells, rising from 0
    in_cells: Array  # people, by Gauss node and cell
    ages: Array  # of the point masses, above 0
    at_ages: Array  # their people

    @property
    def _span_ends(self) -> Array:
        return self.ages * (1 + by_precision(1e-9, 1e-4))

    @property
    def breakpoints(self) -> Array:
        """In rising order."""
        return interleaved(jnp.append(self.ages, self._span_ends), self.edges, is_first_in_ties=True)[0]

    def density(self, ages: Array, side: Array) -> tuple[Array, Array]:
        """At some ages between the same two breakpoints as `side`. Then its mean size there, which is not negative."""
        nodes, weights = gauss(len(self.in_cells))
        is_in_cell = (self.edges[:-1] < side) & (side <= self.edges[1:])
        start, width = (
            jnp.where(is_in_cell, one, 0).sum() for one in (self.edges[:-1], jnp.diff(self.edges))
        )
        width = jnp.where(is_in_cell.any(), width, 1)
        people = jnp.where(is_in_cell, self.in_cells, 0).sum(1)
        # From the people at each node to the density's coefficients, in a place that runs from -1 to 1.
        to_powers = np.linalg.inv(np.vander(2 * nodes - 1, increasing=True)).T / weights[:, None]
        place = jnp.where(is_in_cell.any(), 2 * (ages - start) / width - 1, 0)
        in_cell = polynomial(matmul(people, to_powers), place) / width

        is_in_span = (self.ages < side) & (side < self._span_ends)
        in_spans = jnp.where(is_in_span, self.at_ages / (self._span_ends - self.ages), 0).sum()
        return in_cell + in_spans, jnp.abs(people).sum() / width + jnp.abs(in_spans)
