"""Where the edges of cells go: equidistribution of an estimate of their error (de Boor 1973).

A cell of width w misses about w^7 times the size of a curve's sixth derivative in its integral. The errors of all cells
are equal if the cells for a unit of age go as the seventh root of that. A density is carried through every younger
cell, and the narrowest cell sets the time step, so that number is then bounded below and above.

The bounds are empirical. They change what a tolerance costs and not whether it is met, since each level of
refinement narrows every cell or raises its degree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.panels import NODES, WEIGHTS, Panels
from jaxepi.model.across import over, whole
from jaxepi.model.strata import Stratum
from jaxepi.numerics.edges import inserted
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.resolution import SPARE_CELLS

# From a panel's values to its Legendre coefficients of degrees 5 and 6: the first that the coarsest cells lack.
_HIGH_DEGREES = WEIGHTS[:, None] * legendre.legvander(2 * NODES - 1, 6)[:, 5:] * [11, 13]
_NEAR_A_POLE = 0.8  # the most cells for a curve's typical age, at under half that age
_BEFORE_A_JUMP = 0.5  # the fewest cells on the way to a breakpoint that everyone reaches
_WITHOUT_CURVES = 0.01  # cells for the whole mesh, which space it evenly if nothing else asks for any
_MOST_CROWDING = 2.5  # the most cells for a unit of age, over all cells divided by the age that halves them
_NARROWEST = 100  # times narrower than the mean cell. Breakpoints that are closer share an edge


class Floors(NamedTuple):
    """No age gets fewer cells than these shares."""

    of_mean: float  # of the mean over all ages
    of_older: float  # of what any older age gets, since detail there is lost unless it is carried there


def floors_for(is_infected: bool, is_steep: bool, split: int) -> Floors:
    """A wide cell has a slow mode of its own, which among the infected would outlive a collapsing epidemic."""
    of_infected = 0.4 if split == 1 else 1.2
    return Floors(of_infected if is_infected else 0.1, 0.7 if is_steep else 0.3)


def roughness(panels: Panels, curves: list[Array], has_pole: Array | None) -> Array:
    """By panel, the cells for a unit of age that would even out the error in these curves, whose masses are 1."""
    per_age = jnp.zeros_like(panels.widths)
    for curve in curves:
        missed = jnp.nan_to_num(jnp.abs(matmul(curve, _HIGH_DEGREES)).sum(-1) * panels.widths)
        own = missed ** (1 / 7) / (panels.widths + tiny())
        if has_pole is not None:
            # The nodes' weights take a pole at age 0 exactly, so it needs no cells of its own.
            typical = panels.integrals(jnp.abs(curve) * jnp.sqrt(panels.ages)).sum() ** 2
            is_near = has_pole & (panels.middles < typical / 2)
            own = jnp.where(is_near, jnp.minimum(own, _NEAR_A_POLE / typical), own)
        per_age = jnp.maximum(per_age, own)
    return lax.stop_gradient(per_age)


def cells_wanted(
    panels: Panels, per_age: Array, presence: Array, jumps: list[Array], end: Array, floors: Floors
) -> Array:
    """The number of cells for each panel before the `end`, up to a factor: its `roughness`, within bounds."""
    edges = jnp.minimum(panels.edges, end)
    widths = jnp.diff(edges)
    per_age = jnp.where(widths > 0, per_age, 0)
    for jump in jumps:
        # A front must stay sharp all the way to a breakpoint, unless few live to reach it.
        is_younger = panels.middles < jump
        reaching = jnp.where(is_younger, presence[:, -1], 1).min() ** 0.25
        least = _BEFORE_A_JUMP * reaching / (jump + tiny())
        per_age = jnp.maximum(per_age, jnp.where(is_younger & (jump <= end), least, 0))
    per_age += _WITHOUT_CURVES / (end + tiny())
    counts = jnp.cumsum(per_age * widths)
    halfway = jnp.interp(counts[-1] / 2, jnp.append(0, counts), edges)
    per_age = jnp.minimum(per_age, _MOST_CROWDING * counts[-1] / (halfway + tiny()))
    per_age = jnp.maximum(per_age, floors.of_older * lax.cummax(per_age, reverse=True))
    per_age = jnp.maximum(per_age, floors.of_mean * counts[-1] / (end + tiny()))
    return lax.stop_gradient(per_age * widths)


def _cumulative_share(wanted: Array) -> Array:
    return jnp.append(0, jnp.cumsum(wanted)) / (wanted.sum() + tiny())


def shared(panel_edges: Array, wanted: Array, strata: Sequence[Stratum]) -> tuple[Array, Array]:
    """The edges of the first group's panels, and for each panel the most cells that any group wants there."""
    if not strata:
        return panel_edges, wanted
    own_edges = lax.stop_gradient(panel_edges)
    first_edges = whole(own_edges, strata).reshape(-1, len(own_edges))[0]
    shares = jnp.interp(first_edges, own_edges, _cumulative_share(wanted))
    return first_edges, over(jnp.max, jnp.diff(shares), strata)


def equidistributed(panel_edges: Array, wanted: Array, knots: Array, end: Array, split: int) -> Array:
    """Edges from 0 to the `end` that share the `wanted` cells evenly, with one at each knot that has room for it.

    Each stretch between knots gets one coarse cell, and its share of the spare ones. Each of those is `split`. An edge
    is a fixed share of the way along its stretch, so its derivative is that of the knots.
    """
    coarse = max(len(knots), 1) + 1 + SPARE_CELLS
    closest = end / (_NARROWEST * coarse * split)
    ends = inserted(jnp.stack([0.0, end]), knots)
    has_room = (ends[1:-1] - ends[:-2] > closest) & (end - ends[1:-1] > closest)
    ends = inserted(jnp.stack([0.0, end]), jnp.where(has_room, ends[1:-1], jnp.inf))
    stretches = has_room.sum() + 1

    ages, places = lax.stop_gradient((jnp.minimum(panel_edges, end), ends))
    cumulative = _cumulative_share(wanted)
    at_ends = jnp.where(places >= ages[-1], 1, jnp.interp(places, ages, cumulative)).at[0].set(0)
    first_cells = split * (
        jnp.minimum(jnp.arange(len(ends)), stretches) + jnp.round((coarse - stretches) * at_ends)
    )

    cell = jnp.arange(coarse * split)
    stretch = jnp.searchsorted(first_cells, cell, side="right", method="compare_all") - 1
    starts = jnp.interp(jnp.interp(cell, first_cells, at_ends), cumulative, ages)
    along = (starts - places[stretch]) / (jnp.diff(places)[stretch] + tiny())
    along = jnp.where(cell == first_cells[stretch], 0, along)
    return jnp.append(ends[stretch] + along * jnp.diff(ends)[stretch], end)
