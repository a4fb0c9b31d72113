"""What each node of the cells stands for: its people at time 0, its hazard, and its weight in each integral.

A steep hazard h stays out of the cells' equations. In a cell from age l the density is u(t, a)*s(a), with the exact
survival s = exp(-∫h from l to a). Only u is a polynomial, and it is as smooth as the inflow was. A flow or a weight g
is then ∫g*s*u. Counting people with Radau's projection of s keeps mass exactly.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.age.stay import curves_of
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, total
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.mesh import AgeMesh
from jaxepi.simulation.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulation.age.projection import Projection
from jaxepi.simulation.age.scheme import AgeClass, Moment
from jaxepi.simulation.age.steep import is_steep

_MOST_EXPOSURE = 2.0  # in one cell. Beyond it, a first density over the survival is far from any polynomial


@dataclass
class Nodes(AgeClass):
    """States that need not be numbers of people."""

    shares: Array | None = None  # people for each unit of state, if not 1
    weights: dict[Expr, Array] = field(default_factory=dict)  # better than a curve times the shares
    fixed_hazard: Array | None = None  # stands for all of the hazard but the `changing` part
    changing: Expr = ZERO

    def people(self, state: Array) -> Array:
        return state if self.shares is None else state * self.shares

    def hazard(self, formula: Expr, now: Moment) -> Array:
        if self.fixed_hazard is None:
            return self.values(formula, now)
        return self.fixed_hazard + self.values(self.changing, now)

    def weigh(self, state: Array, formula: Expr, now: Moment) -> Array:
        terms = algebra.separate(formula)
        if terms is None:
            return super().weigh(self.people(state), formula, now)
        products = (
            now.scope(factor) * jnp.sum(self._weighed(state, curve, now)) for curve, factor in terms.items()
        )
        return sum(products, jnp.zeros(()))

    def _weighed(self, state: Array, curve: Expr, now: Moment) -> Array:
        if curve in self.weights:
            return state * self.weights[curve]
        return self.people(state) if curve is ONE else self.people(state) * self.curve(curve, now)


class Start(NamedTuple):
    state: Array  # by node and cell
    beyond: Array  # people older than the last edge
    overdue: Array  # people older than `after`
    survival: (
        Array  # as a state: of everyone, or of those who reach each age where the start is a steady state
    )


class Basis:
    """The values of a compartment's curves at the nodes, by node and cell."""

    def __init__(self, ageing: Compartment, origin: Origin, mesh: AgeMesh, nodes: int) -> None:
        self._ageing, self._origin, self._mesh, self._nodes = ageing, origin, mesh, nodes
        self._fine = fine = Projection(mesh.panels, mesh.edges, nodes)
        self._scope = fine.panels.scope(mesh.scope)
        curves = [curve for curve in curves_of(ageing.formulas) if curve is not ONE]
        self.curves = {curve: fine.best(self._values(curve)) for curve in curves}
        fixed, self.changing = split_hazard(ageing)
        self.steep_rates = {
            curve: factor for curve, factor in fixed.items() if is_steep(curve) and curve not in mesh.left_in
        }
        self.fixed_hazard = sum(
            (
                mesh.scope(factor) * self.curves.get(curve, 1)
                for curve, factor in fixed.items()
                if curve not in self.steep_rates
            ),
            jnp.zeros(()),
        )
        self.shares: Array | None = None
        self.weights: dict[Expr, Array] = {}
        self.kept: Array | None = None  # the survival through each cell
        if self.steep_rates:
            self._take_out_survival()

    def _values(self, curve: Expr) -> Array:
        return self._fine.panels.spread(self._scope(self._mesh.onset.finite.get(curve, curve)))

    def _take_out_survival(self) -> None:
        fine, scope = self._fine, self._mesh.scope
        rates = (scope(factor) * self._values(curve) for curve, factor in self.steep_rates.items())
        hazard = sum(rates, jnp.zeros(()))
        if self._origin.density:
            is_left_in = fine.totals(hazard) > _MOST_EXPOSURE
            self.fixed_hazard += jnp.where(is_left_in, fine.best(hazard), 0)
            hazard = jnp.where(fine.on_panels(is_left_in), 0, hazard)
        self._exposure = fine.running(hazard)
        survival = jnp.exp(-self._exposure)
        self.kept, self.shares = jnp.exp(-fine.totals(hazard)), fine.from_one(survival)
        # Whoever leaves by the nodes' own equations must be counted as they count them.
        at_nodes = set(curves_of([flow.amount for flow in self._ageing.exits])) - set(self.steep_rates)
        self.weights = {
            curve: fine.best(self._values(curve) * survival) for curve in self.curves if curve not in at_nodes
        }

    def start(self) -> Start:
        fine, mesh, zero = self._fine, self._mesh, jnp.zeros(())
        survival = fine.sizes
        if self.kept is not None:
            survival *= jnp.cumprod(jnp.append(1, self.kept[:-1]))
        if mesh.density:
            after = mesh.scope(self._ageing.after.age) if self._ageing.after else jnp.inf
            _, beyond, overdue = mesh.density.between(jnp.stack([0.0, mesh.edges[-1], after]))
            return Start(self._given(), beyond, overdue, fine.sizes)
        if not self._origin.resting_hazard:
            return Start(jnp.zeros_like(survival), zero, zero, survival)
        exposure = fine.panels.cumulative(self._values(self._origin.resting_hazard))[0]
        survival = fine.moments(jnp.exp(-exposure if self.kept is None else self._exposure - exposure))
        state = mesh.scope(resting_inflow(self._ageing.name)) * survival
        people = state if self.shares is None else state * self.shares
        return Start(state, mesh.scope(resting_size(self._ageing.name)) - people.sum(), zero, survival)

    def _given(self) -> Array:
        """The state for a density at time 0, with the right number of people in each cell."""
        density, fine = self._mesh.density, self._fine
        assert density is not None
        own = Projection(density.panels, self._mesh.edges, self._nodes)
        people = own.moments(density.on(own.panels))
        if self.shares is None:
            return people
        state = people * fine.best(jnp.exp(self._exposure))
        missing = (people - state * self.shares).sum(0)
        return state + fine.sizes * missing / ((fine.sizes * self.shares).sum(0) + tiny())


def split_hazard(ageing: Compartment) -> tuple[dict[Expr, Expr], Expr]:
    """The curves of the hazard whose factors never change, with those factors, and all the rest of it."""
    fixed: dict[Expr, Expr] = {}
    changing = []
    for rate in (flow.amount for flow in ageing.rates):
        terms = algebra.separate(rate)
        if terms is None:
            changing.append(rate)
        for curve, factor in (terms or {}).items():
            if factor.is_dynamic:
                changing.append(curve * factor)
            else:
                fixed[curve] = fixed.get(curve, ZERO) + factor
    return fixed, total(changing)
