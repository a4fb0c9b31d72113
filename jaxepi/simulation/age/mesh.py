"""Cells over age for one compartment at one point: where their edges go."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.density import Density
from jaxepi.age.panels import NODES, WEIGHTS, Panels, fitted, reach
from jaxepi.age.stay import curves_of, least_hazard
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.across import over, whole
from jaxepi.model.expression import AGE, ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.edges import ages_of, inserted
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.steep import Onset, is_steep, last_age, onset
from jaxepi.simulation.resolution import SPARE_CELLS, CellResolution
from jaxepi.simulation.setting import Setting

_STEEP_SPLITS = 24  # the fewest that the panels of a steep curve may take
# From a panel's values to its Legendre coefficients of degrees 5 and 6: what a cell's polynomial struggles with.
_ROUGHNESS = WEIGHTS[:, None] * legendre.legvander(2 * NODES - 1, 6)[:, 5:] * [11, 13]


class AgeMesh(NamedTuple):
    edges: Array
    panels: Panels  # on which the curves integrate well
    onset: Onset
    scope: Scope  # with the onset's inputs
    density: Density | None
    is_emptied: Array  # whether next to nobody reaches the last edge
    breakpoints: Array
    is_valid: Array
    error: Array  # of the quadrature
    left_in: frozenset[Expr] = frozenset()  # steep curves whose survival must not be taken out of the cells


class _Sampled(NamedTuple):
    panels: Panels
    on_nodes: Scope
    weight: Array
    values: list[Array]  # of each curve
    masses: list[Array]  # their integrals with the weight
    shares: list[Array]  # of those, at each node


def age_mesh(
    ageing: Compartment, origin: Origin, setting: Setting, is_infected: bool, strata: Sequence[Stratum] = ()
) -> AgeMesh:
    """All groups of the `strata` get the same edges."""
    scope, mesh = setting.scope, setting.resolution.mesh
    curves, hazard = [curve for curve in curves_of(ageing.formulas) if curve is not ONE], least_hazard(ageing)
    density = Density(scope, origin.density) if origin.density else None
    oldest = over(jnp.max, _oldest(hazard, origin, density, setting, is_infected), strata)
    # The span shrinks with the step's tolerance, so its effect shows in the error estimate.
    span = 0.05 * setting.limits.step_tolerance * jnp.minimum(oldest, setting.horizon)
    span = lax.stop_gradient(jnp.maximum(span, 100 * setting.event_tolerance))
    every = [*curves, hazard, *([origin.resting_hazard] if origin.resting_hazard else [])]
    first = onset(scope, every if any(map(is_steep, curves)) else (), hazard, span)
    scope, age_resolution = scope.given(first.inputs), mesh.quadrature
    if first.finite:
        age_resolution = age_resolution._replace(splits=max(age_resolution.splits, _STEEP_SPLITS))
    *curves, hazard = (first.finite.get(curve, curve) for curve in (*curves, hazard))
    after = over(jnp.max, scope(ageing.after.age), strata) if ageing.after else jnp.asarray(jnp.inf)

    def sampled(is_outline: bool) -> _Sampled:
        panels = fitted(
            scope, curves, hazard, jnp.where(after < oldest, after, oldest), age_resolution, is_outline
        )
        on_nodes = panels.scope(scope)
        weight = _weight(panels.cumulative(on_nodes(hazard))[0], density.on(panels) if density else None)
        values = [panels.spread(on_nodes(curve)) for curve in curves]
        masses = [panels.integrals(jnp.abs(value) * weight).sum() + tiny() for value in values]
        shares = [value * weight / mass for value, mass in zip(values, masses, strict=True)]
        return _Sampled(panels, on_nodes, weight, values, masses, shares)

    # The cells take a long profile by exact integrals, so its outline places them, and not each of its rows.
    panels, on_nodes, weight, values, masses, shares = outline = sampled(False)
    knots = all_knots = ages_of(scope, *ageing.breakpoints)
    if any(map(algebra.is_long_profile, algebra.nodes_reading(ageing.formulas, AGE))):
        outline, knots = sampled(True), ages_of(scope, *algebra.breakpoints(ageing.formulas, AGE, True))
    end = panels.edges[-1]
    if not ageing.after:
        end = _last_change(panels, _changes(panels, values, weight, masses), knots, mesh, is_infected)
    per_age = _roughness(outline.panels, outline.shares, first.span > 0 if first.finite else None)
    # A wide cell has a slow mode of its own, which would outlive a collapsing epidemic.
    even = (0.4 if mesh.split == 1 else 1.2) if is_infected else 0.1
    carried = 0.7 if first.finite else 0.3
    cells = _cells_wanted(outline.panels, per_age, outline.weight, [*knots, after], end, even, carried)
    if strata:
        differs = any(
            index.stratum in strata for one in itertools.chain(*ageing.breakpoints) for index in one.indices
        )
        knots = whole(knots, strata).ravel() if differs else knots
        all_knots = whole(all_knots, strata).ravel() if differs else all_knots
        end = over(jnp.max, end, strata)
    edges = _edges(*_for_all(outline.panels.edges, cells, strata), knots, end, mesh.split)

    is_valid = jnp.all(jnp.isfinite(edges)) & (density.is_valid if density else True)
    is_reached = ~(weight < 1e-12) & (panels.widths > 0)[:, None]
    for rate in (first.finite.get(f.amount, f.amount) for f in ageing.rates if not f.amount.is_dynamic):
        is_valid &= jnp.all(~is_reached | ((on_nodes(rate) >= 0) & (on_nodes(rate) < jnp.inf)))
    is_emptied = jnp.where(panels.ages <= end, weight, 1).min() < 1e-5
    error = sum((panels.errors(share).sum() for share in shares), jnp.zeros(()))
    error += sum(
        panels.unseen(scope, one, weight).sum() / mass for one, mass in zip(curves, masses, strict=True)
    )
    onsets = [jnp.where(first.span > 0, first.span, jnp.inf)] if first.finite else []
    breakpoints = jnp.hstack([all_knots, *onsets, jnp.inf])
    return AgeMesh(edges, panels, first, scope, density, is_emptied, breakpoints, is_valid, error)


def _for_all(edges: Array, cells: Array, strata: Sequence[Stratum]) -> tuple[Array, Array]:
    """The first group's panels, and for each the most cells that any group wants there."""
    if not strata:
        return edges, cells
    edges = lax.stop_gradient(edges)
    shared = whole(edges, strata).reshape(-1, len(edges))[0]
    counts = jnp.interp(shared, edges, jnp.append(0, jnp.cumsum(cells)) / (cells.sum() + tiny()))
    return shared, over(jnp.max, jnp.diff(counts), strata)


def _oldest(
    hazard: Expr, origin: Origin, density: Density | None, setting: Setting, is_infected: bool
) -> Array:
    """An age that nobody passes in the run."""
    scope, depth = setting.scope, setting.resolution.mesh.quadrature.depth
    oldest = 1.0137 * setting.horizon
    if origin.resting_hazard:
        oldest = reach(scope, origin.resting_hazard, depth) + setting.horizon
    depth *= 2 if is_infected else 1
    oldest = jnp.minimum(oldest, reach(scope, hazard, depth))
    if is_steep(hazard):
        oldest = last_age(scope, hazard, oldest, depth)
    return lax.stop_gradient(oldest + density.oldest if density else oldest)


def _weight(exposure: Array, density: Array | None) -> Array:
    """How many people can be at each age, at most, as a share: newcomers, or those who were there at the start."""
    if density is not None:
        head_start = jnp.maximum(jnp.log(density / (density.max() + tiny()) + tiny()) + exposure, 0)
        exposure = exposure - lax.cummax(jnp.where(density > 0, head_start, 0).ravel()).reshape(
            exposure.shape
        )
    return lax.stop_gradient(jnp.exp(-exposure))


def _changes(panels: Panels, values: list[Array], weight: Array, masses: list[Array]) -> Array:
    """At each age, roughly the share of the curves that would be wrong if they kept their last values from there."""
    last_live = jnp.where(panels.widths > 0, jnp.arange(len(panels.widths)), 0).max()
    changes = sum(
        jnp.abs(value - value[last_live, -1]) / mass for value, mass in zip(values, masses, strict=True)
    )
    return lax.stop_gradient(jnp.where((panels.widths > 0)[:, None], changes * weight * panels.ages, 0))


def _last_change(
    panels: Panels, changes: Array, knots: Array, mesh: CellResolution, is_infected: bool
) -> Array:
    """The age past which no curve changes enough to matter, so that one pool can hold everyone older."""
    following = jnp.concatenate([panels.ages[:, 1:-1], panels.edges[1:, None], panels.edges[1:, None]], 1)
    depth = mesh.depths[0] if is_infected else min(0.7 * mesh.quadrature.depth, by_precision(np.inf, 16))
    is_needed = changes > np.exp(-depth)
    end = jnp.where(jnp.any(is_needed), jnp.where(is_needed, following, 0).max(), panels.edges[-1])
    if is_infected:
        # A tail that falls slower than an exponential carries the infection through a trough.
        deepest = np.exp(-min(mesh.depths[1], by_precision(np.inf, 40)))
        is_heavy = changes > jnp.maximum(jnp.exp(-0.7 * depth / (end + tiny()) * panels.ages), deepest)
        end = jnp.maximum(end, jnp.where(is_heavy, following, 0).max())
    end = lax.stop_gradient(end)
    for knot in knots:
        end = jnp.where(knot == end, knot, end)  # so that the last edge moves with a breakpoint
    return end


def _roughness(panels: Panels, shares: list[Array], is_infinite: Array | None) -> Array:
    """The cells for a unit of age that would even out the error in these curves, up to a factor."""
    per_age = jnp.zeros_like(panels.widths)
    for share in shares:
        roughness = jnp.nan_to_num(jnp.abs(matmul(share, _ROUGHNESS)).sum(-1) * panels.widths)
        own = roughness ** (1 / 7) / (panels.widths + tiny())
        if is_infinite is not None:
            # The nodes' weights take a pole at age 0 exactly, so it needs no cells of its own.
            typical = panels.integrals(jnp.abs(share) * jnp.sqrt(panels.ages)).sum() ** 2
            own = jnp.where(
                is_infinite & (panels.middles < typical / 2), jnp.minimum(own, 0.8 / typical), own
            )
        per_age = jnp.maximum(per_age, own)
    return lax.stop_gradient(per_age)


def _cells_wanted(
    panels: Panels,
    per_age: Array,
    weight: Array,
    jumps: list[Array],
    end: Array,
    even: float,
    carried: float,
) -> Array:
    """The number of cells that each panel deserves, up to a factor.

    No age gets less than the share `even` of the mean, nor than the share `carried` of what an older age gets.
    """
    widths = jnp.diff(jnp.minimum(panels.edges, end))
    per_age = jnp.where(widths > 0, per_age, 0)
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
    per_age = jnp.maximum(per_age, carried * lax.cummax(per_age, reverse=True))
    per_age = jnp.maximum(per_age, even * counts[-1] / (end + tiny()))
    return lax.stop_gradient(per_age * widths)


def _edges(panel_edges: Array, cells: Array, knots: Array, end: Array, split: int) -> Array:
    """Edges that share the wanted cells evenly, with one at each breakpoint that is not too close to another."""
    coarse = max(len(knots), 1) + 1 + SPARE_CELLS
    ends = inserted(jnp.stack([0.0, end]), knots)
    closest = end / (100 * coarse * split)
    is_kept = (ends[1:-1] - ends[:-2] > closest) & (end - ends[1:-1] > closest)
    ends = inserted(jnp.stack([0.0, end]), jnp.where(is_kept, ends[1:-1], jnp.inf))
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
