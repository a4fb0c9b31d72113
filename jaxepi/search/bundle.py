"""What a descent remembers of the places that it has tried: each function's value, slope and curvature there.

A function with a kink, such as the higher of two peaks, is made of smooth pieces. The bundle keeps one tangent of each
piece that it has met, so that a step can follow the kink. A new place takes its curvature from a place on the same
piece, with a symmetric rank-one (SR1) update (Nocedal and Wright 2006, section 6.2).

Pieces are told apart by values and slopes alone. So a sharp bend can pass for a kink, and a slight kink for a bend.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.search.local import Local
from jaxepi.search.subproblem import Tangents

# Beyond one for each parameter. At a minimum, one piece more than there are parameters can meet.
_SPARE_SLOTS = 5
_MOST_SLOTS = 24  # each slot holds a matrix for each function
# Within one piece, a function is off a parabola by at most this share of its term of second order.
_SMOOTH = 0.1
_KINK = 5.0  # a change of slope this many times sharper than another is taken for a jump
_ACTIVE = 1e-5  # a tangent is in use if its multiplier is above this share of the most that it could be
_FAR_BELOW = 1e100  # where an empty slot's tangent is put


class _Likeness(NamedTuple):
    """Between a new place and each slot, by slot and function."""

    sharpness: Array  # the change of slope over the distance
    is_smooth: Array  # a parabola fits the values and slopes at both
    is_same_piece: Array


class Bundle(NamedTuple):
    """A fixed number of slots, each for one place. Each field's comment gives its axes."""

    places: Array  # slot, parameter
    values: Array  # slot, function
    slopes: Array  # slot, function, parameter
    curvatures: Array  # slot, function, parameter, parameter
    multipliers: Array  # slot, function: the weights that the last step gave to these tangents
    is_live: Array  # slot, function: whether the tangent is kept
    idle_steps: Array  # steps since each slot was last of use; infinite where it is empty
    centre: Array  # the slot of the best place

    @classmethod
    def empty(cls, functions: int, size: int) -> "Bundle":
        slots = min(size + _SPARE_SLOTS, _MOST_SLOTS)
        shapes = (size,), (functions,), (functions, size), (functions, size, size), (functions,)
        held = (jnp.zeros((slots, *shape)) for shape in shapes)
        return cls(*held, jnp.zeros((slots, functions), bool), jnp.full(slots, jnp.inf), jnp.zeros((), int))  # type: ignore[call-arg]

    @property
    def is_centre(self) -> Array:
        return jnp.arange(len(self.idle_steps)) == self.centre

    @property
    def curvature(self) -> Array:
        """Of the Lagrangian."""
        return (self.multipliers[..., None, None] * self.curvatures).sum((0, 1))

    def forgotten(self) -> "Bundle":
        """With no curvature, and no tangent but the centre's."""
        is_live = self.is_live & self.is_centre[:, None]
        return self._replace(curvatures=jnp.zeros_like(self.curvatures), is_live=is_live)

    def weighted(self, multipliers: Array, penalty_weight: Array) -> "Bundle":
        """With a step's multipliers. The centre is the last slot to be reused, and before it those in use."""
        least = _ACTIVE * jnp.full(multipliers.shape[1], penalty_weight).at[0].set(1)
        idle_steps = jnp.where(jnp.any(multipliers > least, axis=1), 0.5, self.idle_steps + 1)
        idle_steps = jnp.where(self.is_live.any(1), idle_steps, jnp.inf)
        return self._replace(multipliers=multipliers, idle_steps=jnp.where(self.is_centre, 0, idle_steps))

    def _compared(self, moves: Array, changes: Array, local: Local, scale: Array) -> _Likeness:
        """With a new place, from the `moves` to it and the `changes` of slope on the way."""
        # Along a parabola the mean of the two slopes gives the change of value. Across a kink it seldom does.
        slope_change = (changes * moves).sum(-1)
        off_parabola = local.values - self.values - (self.slopes * moves).sum(-1) - slope_change / 2
        is_smooth = self.is_live & (jnp.abs(off_parabola) <= _SMOOTH * jnp.abs(slope_change) + local.noise)
        sharpness = jnp.linalg.norm(changes * scale, axis=-1) / jnp.linalg.norm(moves / scale, axis=-1)
        sharpness = jnp.where(self.is_live & ~jnp.isnan(sharpness), sharpness, jnp.inf)
        return _Likeness(sharpness, is_smooth, is_smooth & (sharpness <= _KINK * sharpness.min(0)))

    def joined(self, place: Array, local: Local, scale: Array, is_best: Array) -> "Bundle":
        """With a new place in the slot that has been idle longest."""
        moves, changes = (place - self.places)[:, None], local.slopes - self.slopes
        sharpness, is_smooth, is_same_piece = self._compared(moves, changes, local, scale)

        # Each function's curvature comes from the centre if that is on its piece, and else from the likest slot.
        parents = jnp.argmin(jnp.where(is_same_piece & self.is_centre[:, None], -1, sharpness), axis=0)
        chosen = parents, jnp.arange(len(parents))
        curvatures, learnt = self.curvatures, self.curvatures[chosen]
        if local.curvature is None:
            update = _rank_one(learnt, moves[parents, 0], changes[chosen], scale, local.noise)
            learnt += jnp.where(is_smooth[chosen][:, None, None], update, 0)
            curvatures = jnp.where(is_same_piece[..., None, None], learnt, curvatures)

        slot = jnp.argmax(self.idle_steps)
        is_slot = jnp.arange(len(self.idle_steps)) == slot
        # One tangent is enough for a piece. An older one could only pass for a kink.
        is_live = self.is_live & (~is_same_piece | (self.is_centre & ~is_best)[:, None])
        held = jax.tree.map(
            lambda old, new: jnp.where(is_slot.reshape(-1, *[1] * jnp.ndim(new)), new, old),
            (self.places, self.values, self.slopes, curvatures, self.multipliers, is_live, self.idle_steps),
            (place, local.values, local.slopes, learnt, self.multipliers[slot], local.values < jnp.inf, 0),
        )
        return Bundle(*held, jnp.where(is_best, slot, self.centre))  # type: ignore[call-arg]

    def tangents(self, scale: Array) -> Tangents:
        """At the centre. A tangent from elsewhere is lowered by its error here, and for its distance."""
        values, slopes = self.values[self.centre], self.slopes[self.centre]
        away = (self.places[self.centre] - self.places)[:, None]
        errors = jnp.abs(values - self.values - (self.slopes * away).sum(-1))
        # Without this, a far tangent that happens to pass through the centre would pass for a kink.
        distance = jnp.minimum(jnp.abs(away / scale).max(-1), 1)
        errors = jnp.maximum(errors, 0.01 * jnp.abs((self.slopes - slopes) * away).sum(-1) * distance)
        is_known = self.is_live & jnp.isfinite(errors)
        heights = values.at[0].set(0) - jnp.where(is_known, errors, _FAR_BELOW)
        return Tangents(heights, jnp.where(is_known[..., None], self.slopes, 0), self.centre)


def _rank_one(curvatures: Array, moves: Array, changes: Array, scale: Array, noise: Array) -> Array:
    """For each function, the symmetric rank-one update that explains a change of slope over a move."""
    missed = changes - (curvatures * moves[:, None]).sum(-1)
    along = (missed * moves).sum(-1)
    lengths = jnp.linalg.norm(missed * scale, axis=1) * jnp.linalg.norm(moves / scale, axis=1)
    # An update is skipped where its divisor is nearly 0, or no more than noise.
    is_stable = jnp.abs(along) > 1e-3 * jnp.maximum(lengths, 1e-3 * noise)
    return jnp.where(is_stable[:, None, None], missed[:, :, None] * (missed / along[:, None])[:, None], 0)
