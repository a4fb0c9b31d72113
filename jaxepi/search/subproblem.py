"""One step's model of a constrained problem, its minimum, and a bound on what could still be gained.

Each function is modelled by the highest of its tangents here and at a few places nearby. Away from a kink only
the first counts, which gives Fletcher's (1987) penalty SQP. On a kink the others make it a bundle method. With
tangents h + s·d, the move d minimises

    max over the objective's of (h + s·d)  +  penalty_weight*max(0, the constraints' h + s·d)  +  d·curvature·d/2

within a box. Each of the two maxima becomes an unknown that lies above its tangents, which gives a quadratic program.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.numerics.matrices import one_by_one
from jaxepi.search.local import TINY
from jaxepi.search.quadratic import solve_quadratic

# In the program's units, a tangent that can be active stays between -2 and 2, so this is clear of all.
_CLEAR = 3


class Tangents(NamedTuple):
    """Linear models of the functions. Each field's comment gives its axes."""

    heights: Array  # tangent, function: at the present place, and for the objective less its value there
    slopes: Array  # tangent, function, parameter
    own: Array  # which tangent is the present place's

    def at(self, move: Array) -> Array:
        """Each function's model after a move."""
        return (self.heights + self.slopes @ move).max(0)


def model_minimum(
    tangents: Tangents, curvature: Array, penalty_weight: Array, down: Array, up: Array
) -> tuple[Array, Array]:
    """The move, from -down to up, with the least objective plus `penalty_weight` times the worst violation.

    Also gives the multipliers, by tangent and function.
    """
    count, functions, size = tangents.slopes.shape
    width = jnp.maximum(down, up)  # the unit of the move
    is_objective = jnp.arange(functions) == 0
    weights = jnp.where(is_objective, 1, penalty_weight)
    heights, slopes = tangents.heights * weights, tangents.slopes * weights[:, None] * width
    curvature = curvature * width * width[:, None]

    # Each maximum is at least `lowest` all over the box. Tangents that stay below that are left out, so that they do
    # not set the unit of height.
    spans = jnp.abs(slopes).sum(-1)
    lowest = jnp.where(is_objective, (heights - spans)[:, 0].max(), (heights - spans)[:, 1:].max(initial=0.0))
    can_be_active = heights + spans >= lowest
    unit = jnp.maximum(jnp.where(can_be_active, spans, 0).max(), 1e-6 * jnp.diag(curvature).max()) + 1e-290
    heights = jnp.where(can_be_active, (heights - lowest) / unit, -_CLEAR).ravel()
    slopes = jnp.where(can_be_active[..., None], slopes / unit, 0).reshape(-1, size)

    # The unknowns are the move, the height of the objective, and that of the penalty. The rows are the
    # tangents, the two sides of the box, and last that the penalty is not negative.
    epigraph = jnp.tile(-jnp.stack([is_objective, ~is_objective], 1).astype(float), (count, 1))
    box = jnp.eye(size, size + 2)
    rows = jnp.vstack([jnp.hstack([slopes, epigraph]), box, -box, -jnp.eye(1, size + 2, size + 1)])
    least_penalty = jnp.minimum(lowest[-1] / unit, _CLEAR) * (functions > 1)
    limits = jnp.concatenate([-heights, up / width, down / width, least_penalty[None]])
    inside = jnp.append((up - down) / (2 * width), jnp.full(2, float(_CLEAR)))
    costs = jnp.append(jnp.zeros(size), jnp.ones(2))
    place, multipliers = solve_quadratic(jnp.pad(curvature / unit, (0, 2)), costs, rows, limits, inside)
    multipliers = jnp.where(can_be_active, multipliers[: count * functions].reshape(count, functions), 0)
    multipliers = multipliers.at[:, 0].divide(multipliers[:, 0].sum())
    return jnp.clip(place[:size] * width, -down, up), _without_redundant(multipliers * weights, tangents)


def _without_redundant(multipliers: Array, tangents: Tangents) -> Array:
    """The least multipliers that do the same work. Larger ones would inflate the penalty's weight.

    An interior-point method gives some to a constraint that is met and flat, and to both halves of an equation.
    """
    heights, slopes = tangents.heights[tangents.own, 1:], tangents.slopes[tangents.own, 1:]
    is_flat = jnp.all(tangents.slopes[:, 1:] == 0, axis=-1) & (tangents.heights[:, 1:] <= 0)
    kept = jnp.where(is_flat, 0, multipliers[:, 1:])
    totals = kept.sum(0)
    are_opposed = jnp.all(slopes == -slopes[:, None], axis=-1) & jnp.any(slopes != 0, axis=-1)
    are_opposed &= heights + heights[:, None] <= 0
    shared = jnp.minimum(totals, jnp.where(are_opposed, totals, 0).sum(1))
    return multipliers.at[:, 1:].set(kept * (1 - shared / (totals + TINY)))


def possible_gain(
    tangents: Tangents, multipliers: Array, slope_change: Array, down: Array, up: Array
) -> Array:
    """By weak duality, the furthest below 0 that a move from -down to up can bring the linear model.

    That is the least of the Lagrangian over the box. The curvature adds `slope_change` to its slope.
    """
    slope = (multipliers[..., None] * tangents.slopes).sum((0, 1)) + slope_change
    return jnp.where(slope > 0, slope * down, -slope * up).sum() - (multipliers * tangents.heights).sum()


def convex(curvature: Array, scale: Array, is_free: Array) -> Array:
    """With its negative eigenvalues set to 0, in units of `scale`. A parameter on a bound is first uncoupled."""
    scaled = curvature * scale * scale[:, None]
    scaled = jnp.where((is_free & is_free[:, None]) | jnp.eye(len(scale), dtype=bool), scaled, 0)
    values, vectors = one_by_one(jnp.linalg.eigh)(scaled)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T / scale / scale[:, None]
