"""What a unit of state at each node of the cells stands for: its people, its hazard and its weight in each integral.

A curve enters as its least-squares polynomial in each cell, so that Gauss's rule gives its exact integral against the
density, however narrow its features are.

A steep hazard h stays out of the cells' equations altogether. In a cell from the age l, the density is v(a, t) s(a),
with the exact survival s = exp(-∫h from l to a). Only v is a polynomial, and it is as smooth as the inflow was. An
integral with the weight g is then ∫g s v. Counting people with Radau's projection of s conserves them exactly. It
starts at 1, so the count gains all who enter. Its moments are those of s, so the count loses just ∫h s v.
"""

import jax.numpy as jnp
from jax import Array

from jaxepi.age.curves import curves_of
from jaxepi.age.density import Density
from jaxepi.equations.form import Compartment
from jaxepi.model.expression import ONE, Expr
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.mesh import AgeMesh
from jaxepi.simulation.age.outline import split_hazard
from jaxepi.simulation.age.projection import Projection
from jaxepi.simulation.age.steep import is_steep

_MOST_EXPOSURE = 2.0  # in one cell. Beyond it, a first density over the survival is far from any polynomial


class Basis:
    """For one compartment. Arrays are by node and cell, and the fields are those of a `WeightedClass`."""

    def __init__(
        self, compartment: Compartment, has_density: bool, mesh: AgeMesh, nodes: int, left_in: frozenset[Expr]
    ) -> None:
        """The survival under curves that are `left_in` is not taken out, however steep they are."""
        self._mesh, self._nodes, self._has_density = mesh, nodes, has_density
        self._projection = Projection(mesh.panels, mesh.edges, nodes)
        self._on_panels = self._projection.panels.scope(mesh.scope)
        curves = [curve for curve in curves_of(compartment.formulas) if curve is not ONE]
        self.curves = {curve: self._projection.least_squares(self._values(curve)) for curve in curves}

        fixed, self.changing_hazard = split_hazard(compartment)
        self.steep = {
            curve: factor for curve, factor in fixed.items() if is_steep(curve) and curve not in left_in
        }
        gentle = (
            mesh.scope(factor) * self.curves.get(curve, 1)
            for curve, factor in fixed.items()
            if curve not in self.steep
        )
        self.fixed_hazard = sum(gentle, jnp.zeros(()))
        self.headcount: Array | None = None
        self.weights: dict[Expr, Array] = {}
        self.survival: Array | None = None  # by cell, s at its end
        if self.steep:
            self._take_out_survival(compartment)

    def _values(self, curve: Expr) -> Array:
        return self._projection.panels.spread(
            self._on_panels(self._mesh.desingularised.finite.get(curve, curve))
        )

    def _take_out_survival(self, compartment: Compartment) -> None:
        projection, scope = self._projection, self._mesh.scope
        hazard = sum(
            (scope(factor) * self._values(curve) for curve, factor in self.steep.items()), jnp.zeros(())
        )
        if self._has_density:
            is_left_in = projection.totals(hazard) > _MOST_EXPOSURE
            self.fixed_hazard += jnp.where(is_left_in, projection.least_squares(hazard), 0)
            hazard = jnp.where(projection.on_panels(is_left_in), 0, hazard)
        self._exposure = projection.running(hazard)
        survival = jnp.exp(-self._exposure)
        self.survival, self.headcount = jnp.exp(-projection.totals(hazard)), projection.radau(survival)
        # Whoever leaves by the nodes' own equations must be counted as they count them.
        at_nodes = set(curves_of([flow.amount for flow in compartment.exits])) - set(self.steep)
        self.weights = {
            curve: projection.least_squares(self._values(curve) * survival)
            for curve in self.curves
            if curve not in at_nodes
        }

    def unit_density(self) -> Array:
        """The state at time 0 of a probability that starts at 1.

        Beside a first density it counts from time 0, and is 1 at every age. Otherwise it counts from age 0, and
        includes the survival that is taken out, so that it joins smoothly what enters later.
        """
        sizes = self._projection.sizes
        if self.survival is None:
            return sizes
        if self._has_density:
            return self._projection.moments(jnp.exp(self._exposure))
        return sizes * jnp.cumprod(jnp.append(1, self.survival[:-1]))

    def state_of(self, density: Density) -> Array:
        """The state for a first density, with the right number of people in each cell."""
        own = Projection(density.panels, self._mesh.edges, self._nodes)
        people, sizes = own.moments(density.on(own.panels)), self._projection.sizes
        if self.headcount is None:
            return people
        state = people * self._projection.least_squares(jnp.exp(self._exposure))
        missing = (people - state * self.headcount).sum(0)
        return state + sizes * missing / ((sizes * self.headcount).sum(0) + tiny())
