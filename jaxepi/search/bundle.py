"""What a descent remembers of the places that it has tried: each function's value, slope and curvature there.

A function with a kink is made of smooth pieces. Each place learns its curvature from a place on the same piece.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.search.local import Local
from jaxepi.search.subproblem import Tangents

_MOST_SLOTS = 24
_SMOOTH = 0.1
_KINK = 5.0  # a change of slope this many times sharper than another is taken for a jump


class Bundle(NamedTuple):
    places: Array  # slot, parameter
    values: Array  # slot, function
    slopes: Array  # slot, function, parameter
    curvatures: Array  # slot, function, parameter, parameter
    multipliers: Array  # slot, function: the weights that the last step gave to these tangents
    is_live: Array  # slot, function
    ages: Array  # steps since each slot was last of use; infinite where it is empty
    centre: Array  # the slot of the best place

    @classmethod
    def empty(cls, functions: int, size: int) -> "Bundle":
        slots = min(size + 5, _MOST_SLOTS)
        shapes = (size,), (functions,), (functions, size), (functions, size, size), (functions,)
        held = (jnp.zeros((slots, *shape)) for shape in shapes)
        return cls(*held, jnp.zeros((slots, functions), bool), jnp.full(slots, jnp.inf), jnp.zeros((), int))  # type: ignore[call-arg]

    @property
    def is_centre(self) -> Array:
        return jnp.arange(len(self.ages)) == self.centre

    @property
    def curvature(self) -> Array:
        """Of the Lagrangian."""
        return (self.multipliers[..., None, None] * self.curvatures).sum((0, 1))

    def forgotten(self) -> "Bundle":
        is_live = self.is_live & self.is_centre[:, None]
        return self._replace(curvatures=jnp.zeros_like(self.curvatures), is_live=is_live)

    def weighted(self, multipliers: Array, penalty_weight: Array) -> "Bundle":
        least = 1e-5 * jnp.full(multipliers.shape[1], penalty_weight).at[0].set(1)
        ages = jnp.where(jnp.any(multipliers > least, axis=1), 0.5, self.ages + 1)
        ages = jnp.where(self.is_live.any(1), ages, jnp.inf)
        return self._replace(multipliers=multipliers, ages=jnp.where(self.is_centre, 0, ages))

    def joined(self, place: Array, local: Local, scale: Array, is_best: Array) -> "Bundle":
        """With a new place in the slot that has been idle longest."""
        moves, changes = (place - self.places)[:, None], local.slopes - self.slopes
        # Along a parabola the mean of the two slopes gives the change of value. Across a kink it seldom does.
        bent = (changes * moves).sum(-1)
        excess = local.values - self.values - (self.slopes * moves).sum(-1) - bent / 2
        is_smooth = self.is_live & (jnp.abs(excess) <= _SMOOTH * jnp.abs(bent) + local.noise)
        jumps = jnp.linalg.norm(changes * scale, axis=-1)
        sharpness = jumps / jnp.linalg.norm(moves / scale, axis=-1)
        sharpness = jnp.where(self.is_live & ~jnp.isnan(sharpness), sharpness, jnp.inf)
        is_gentle = sharpness <= _KINK * sharpness.min(0)
        is_alike = is_smooth & is_gentle

        parents = jnp.argmin(jnp.where(is_alike & self.is_centre[:, None], -1, sharpness), axis=0)
        chosen = parents, jnp.arange(len(parents))
        curvatures, learnt = self.curvatures, self.curvatures[chosen]
        if local.curvature is None:
            update = _rank_one(learnt, moves[parents, 0], changes[chosen], scale, local.noise)
            learnt += jnp.where(is_smooth[chosen][:, None, None], update, 0)
            curvatures = jnp.where(is_alike[..., None, None], learnt, curvatures)

        slot = jnp.argmax(self.ages)
        is_slot = jnp.arange(len(self.ages)) == slot
        # One tangent is enough for a piece. An older one could only pass for a kink.
        is_live = self.is_live & (~is_alike | (self.is_centre & ~is_best)[:, None])
        held = jax.tree.map(
            lambda old, new: jnp.where(is_slot.reshape(-1, *[1] * jnp.ndim(new)), new, old),
            (self.places, self.values, self.slopes, curvatures, self.multipliers, is_live, self.ages),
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
        heights = values.at[0].set(0) - jnp.where(is_known, errors, 1e100)
        return Tangents(heights, jnp.where(is_known[..., None], self.slopes, 0), self.centre)


def _rank_one(curvatures: Array, moves: Array, changes: Array, scale: Array, noise: Array) -> Array:
    """For each function, the symmetric rank-one update that explains a change of slope over a move."""
    missed = changes - (curvatures * moves[:, None]).sum(-1)
    along = (missed * moves).sum(-1)
    lengths = jnp.linalg.norm(missed * scale, axis=1) * jnp.linalg.norm(moves / scale, axis=1)
    is_telling = jnp.abs(along) > 1e-3 * jnp.maximum(lengths, 1e-3 * noise)
    return jnp.where(is_telling[:, None, None], missed[:, :, None] * (missed / along[:, None])[:, None], 0)
