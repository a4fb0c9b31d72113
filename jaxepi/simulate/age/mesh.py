"""Cells over age for one compartment at one point: where their edges go, and what each node stands for."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.model.expression import ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.model.system import Ageing
from jaxepi.numerics.density import Density
from jaxepi.numerics.edges import ages_of, inserted
from jaxepi.numerics.panels import NODES, WEIGHTS, Panels, before, fitted, gauss, reach, times
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.stay import curves_of, least_hazard
from jaxepi.simulate.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulate.resolution import SPARE_CELLS, Mesh

# From a panel's values to its Legendre coefficients of degrees 5 and 6: what a cell's polynomial struggles with.
_ROUGHNESS = WEIGHTS[:, None] * legendre.legvander(2 * NODES - 1, 6)[:, 5:] * [11, 13]


class AgeMesh(NamedTuple):
    edges: Array
    curves: dict[Expr, Array]  # by node and cell: each one's best polynomial, so no narrow bump is lost
    people: Array  # at time 0, by node and cell
    beyond: Array  # people older than the last edge
    overdue: Array  # people older than `after`
    survival: Array  # by node and cell: 1, or the survival to each age where the start is a steady state
    breakpoints: Array
    is_valid: Array
    error: Array  # of the quadrature


def age_mesh(
    ageing: Ageing, origin: Origin, scope: Scope, horizon: Array, mesh: Mesh, is_infected: bool
) -> AgeMesh:
    curves = [curve for curve in curves_of(ageing.formulas) if curve is not ONE]
    hazard = least_hazard(ageing)
    lifetime = reach(scope, hazard, mesh.quadrature.depth * (2 if is_infected else 1))
    density = Density(scope, origin.density) if origin.density else None
    oldest = jnp.minimum(lifetime, 1.0137 * horizon) + (density.oldest if density else 0)
    if origin.resting_hazard:
        oldest = jnp.minimum(lifetime, reach(scope, origin.resting_hazard, mesh.quadrature.depth) + horizon)
    after = scope(ageing.after.amount) if ageing.after else jnp.asarray(jnp.inf)
    panels = fitted(
        scope, curves, hazard, jnp.where(after < oldest, after, lax.stop_gradient(oldest)), mesh.quadrature
    )

    on_nodes = panels.scope(scope)
    exposure = panels.cumulative(on_nodes(hazard))[0]
    weight = _weight(exposure, density.on(panels) if density else None)
    values = [panels.spread(on_nodes(curve)) for curve in curves]
    masses = [panels.integrals(jnp.abs(value) * weight).sum() + tiny() for value in values]
    knots = ages_of(scope, *ageing.breakpoints)
    end = panels.edges[-1]
    if not ageing.after:
        negligible = np.exp(-mesh.quadrature.depth * (0.9 if is_infected else 0.7))
        end = _last_change(panels, values, weight, masses, max(negligible, by_precision(0, 1e-7)), knots)
    cells = _cells_wanted(panels, values, weight, masses, [*knots, after], end, is_infected)
    edges = _edges(panels.edges, cells, knots, end, mesh.split)

    fine = panels.cut_at(edges)
    sizes = gauss(mesh.nodes)[1][:, None] * jnp.maximum(jnp.diff(edges), tiny())
    projected = {
        curve: _moments(fine, fine.scope(scope)(curve), edges, mesh.nodes) / sizes for curve in curves
    }
    people, survival, beyond, overdue = jnp.zeros_like(sizes), sizes, jnp.zeros(()), jnp.zeros(())
    is_valid = jnp.all(jnp.isfinite(edges))
    if density:
        cut = density.panels.cut_at(edges)
        people = _moments(cut, density.on(cut), edges, mesh.nodes)
        _, beyond, overdue = density.between(jnp.stack([0.0, end, after]))
        is_valid &= density.is_valid
    elif origin.resting_hazard:
        survival = _moments(
            fine, jnp.exp(-fine.cumulative(fine.scope(scope)(origin.resting_hazard))[0]), edges, mesh.nodes
        )
        people = scope(resting_inflow(ageing.compartment)) * survival
        beyond = scope(resting_size(ageing.compartment)) - people.sum()

    is_reached = ~(weight < 1e-12) & (panels.widths > 0)[:, None]
    for rate in (flow.amount for flow in ageing.rates if not flow.amount.is_dynamic):
        is_valid &= jnp.all(~is_reached | ((on_nodes(rate) >= 0) & (on_nodes(rate) < jnp.inf)))
    error = sum(
        (panels.errors(value * weight).sum() / mass for value, mass in zip(values, masses, strict=True)),
        jnp.zeros(()),
    )
    breakpoints = jnp.stack([*knots, jnp.inf])
    return AgeMesh(edges, projected, people, beyond, overdue, survival / sizes, breakpoints, is_valid, error)


def _weight(exposure: Array, density: Array | None) -> Array:
    """How many people can be at each age, at most, as a share: newcomers, or those who were there at the start."""
    if density is not None:
        head_start = jnp.maximum(jnp.log(density / (density.max() + tiny()) + tiny()) + exposure, 0)
        exposure = exposure - lax.cummax(jnp.where(density > 0, head_start, 0).ravel()).reshape(
            exposure.shape
        )
    return lax.stop_gradient(jnp.exp(-exposure))


def _last_change(
    panels: Panels,
    values: list[Array],
    weight: Array,
    masses: list[Array],
    negligible: float,
    knots: list[Array],
) -> Array:
    """The age past which no curve changes enough to matter, so that one pool can hold everyone older."""
    last_live = jnp.where(panels.widths > 0, jnp.arange(len(panels.widths)), 0).max()
    changes = jnp.zeros_like(panels.widths)
    for value, mass in zip(values, masses, strict=True):
        changes += panels.integrals(jnp.abs(value - value[last_live, -1]) * weight) / mass
    is_needed = (before(changes[::-1])[::-1] + changes > negligible) & (panels.widths > 0)
    end = lax.stop_gradient(
        jnp.where(jnp.any(is_needed), jnp.where(is_needed, panels.edges[1:], 0).max(), panels.edges[-1])
    )
    for knot in knots:
        end = jnp.where(knot == end, knot, end)  # so that the last edge moves with a breakpoint
    return end


def _cells_wanted(
    panels: Panels,
    values: list[Array],
    weight: Array,
    masses: list[Array],
    jumps: list[Array],
    end: Array,
    is_infected: bool,
) -> Array:
    """The number of cells that each panel deserves, up to a factor: it evens out the error of the cells."""
    is_live = (panels.middles < end) & (panels.widths > 0)
    widths = jnp.where(is_live, panels.widths, 0)
    roughness = jnp.zeros_like(widths)
    for value, mass in zip(values, masses, strict=True):
        roughness = jnp.maximum(roughness, jnp.abs(times(value * weight, _ROUGHNESS)).sum(-1) * widths / mass)
    per_age = jnp.where(is_live, jnp.nan_to_num(roughness) ** (1 / 7) / (widths + tiny()), 0)
    for jump in jumps:
        # A front must stay sharp all the way to a breakpoint.
        arriving = jnp.where(panels.middles < jump, weight[:, -1], 1).min() ** 0.25
        per_age = jnp.maximum(
            per_age, jnp.where((panels.middles < jump) & (jump <= end), 0.5 * arriving / (jump + tiny()), 0)
        )
    per_age += 0.01 / (end + tiny())
    counts = jnp.cumsum(per_age * widths)
    halfway = jnp.interp(counts[-1] / 2, jnp.append(0, counts), jnp.minimum(panels.edges, end))
    # The narrowest cell sets the time step, and detail at one age is lost unless it is carried there.
    per_age = jnp.minimum(per_age, 2.5 * counts[-1] / (halfway + tiny()))
    per_age = jnp.maximum(per_age, 0.3 * lax.cummax(per_age, reverse=True))
    # A wide cell has a slow mode of its own, which would outlive a collapsing epidemic.
    per_age = jnp.maximum(per_age, (0.4 if is_infected else 0.1) * counts[-1] / (end + tiny()))
    return lax.stop_gradient(per_age * widths)


def _edges(panel_edges: Array, cells: Array, knots: list[Array], end: Array, split: int) -> Array:
    """Edges that share the wanted cells evenly, with one at each breakpoint that is not too close to another."""
    coarse = max(len(knots), 1) + 1 + SPARE_CELLS
    ends = inserted(jnp.stack([0.0, end]), knots)
    closest = end / (100 * coarse * split)
    is_kept = (ends[1:-1] - ends[:-2] > closest) & (end - ends[1:-1] > closest)
    ends = inserted(jnp.stack([0.0, end]), list(jnp.where(is_kept, ends[1:-1], jnp.inf)))
    stretches = is_kept.sum() + 1

    ages, places = lax.stop_gradient((jnp.minimum(panel_edges, end), ends))
    counts = jnp.append(0, jnp.cumsum(cells)) / (cells.sum() + tiny())
    at_ends = jnp.where(places >= ages[-1], 1, jnp.interp(places, ages, counts)).at[0].set(0)
    first = split * (
        jnp.minimum(jnp.arange(len(ends)), stretches) + jnp.round((coarse - stretches) * at_ends)
    )
    index = jnp.arange(coarse * split)
    stretch = jnp.searchsorted(first, index, side="right", method="compare_all") - 1
    wanted = jnp.interp(index, first, at_ends)
    share = (jnp.interp(wanted, counts, ages) - places[stretch]) / (jnp.diff(places)[stretch] + tiny())
    return jnp.append(
        ends[stretch] + jnp.where(index == first[stretch], 0, share) * jnp.diff(ends)[stretch], end
    )


def _moments(fine: Panels, values: Array, edges: Array, nodes: int) -> Array:
    """The integral of values against each node's Lagrange polynomial. No fine panel may straddle an edge."""
    cell = jnp.searchsorted(edges[1:], fine.middles, method="compare_all")
    inside = jnp.minimum(cell, len(edges) - 2)
    place = jnp.clip((fine.ages - edges[inside, None]) / (jnp.diff(edges)[inside, None] + tiny()), -1, 2)
    roots = gauss(nodes)[0]
    bases = []
    for node in roots:
        basis = fine.spread(values)
        for other in roots[roots != node]:
            basis = basis * ((place - float(other)) * float(1 / (node - other)))
        bases.append(basis)
    parts = fine.widths * times(jnp.stack(bases), WEIGHTS)
    return jnp.where(cell[:, None] == jnp.arange(len(edges) - 1), parts[:, :, None], 0).sum(1)
