"""Looking values up in a profile or a series. The code is as short for ten years of daily rows as for twenty."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

FEW = 16  # knots. Up to here, comparing with all of them is fastest

Column = tuple[float, ...]


@lru_cache(maxsize=256)
def _array(column: Column, dtype: Any) -> np.ndarray:
    """The same array each time, so that a kernel holds it once."""
    return np.asarray(column, dtype)


def entry(column: Column, index: Array, dtype: Any) -> Array:
    """The index must lie inside."""
    return jnp.take(_array(column, dtype), index, mode="clip")


@lru_cache(maxsize=256)
def _spacing(knots: Column, dtype: Any) -> float | None:
    """The distance between knots, if it tells the index of any place to within one."""
    spacing = (knots[-1] - knots[0]) / (len(knots) - 1)
    misfit = np.abs(np.array(knots) - knots[0] - spacing * np.arange(len(knots))).max()
    rounding = 8 * np.finfo(dtype).eps * max(-knots[0], knots[-1])
    return spacing if misfit + rounding < 0.4 * spacing else None


def passed(knots: Column, place: Array) -> Array:
    """How many of the knots lie at or before `place`."""
    place = jnp.asarray(place)
    dtype, count = place.dtype, len(knots)
    if count <= FEW:
        return jnp.searchsorted(_array(knots, dtype), place, side="right", method="compare_all")
    if spacing := _spacing(knots, dtype):
        steps = (place - knots[0]) / spacing + 0.5
        nearest = jnp.where(steps > 0, jnp.minimum(steps, count - 1), 0).astype(jnp.int32)
        return nearest + (entry(knots, nearest, dtype) <= place)
    # Bisection, written out: a loop would keep the points of a batch from sharing instructions.
    found = jnp.zeros(place.shape, jnp.int32)
    while count > 1:
        half = count // 2
        found, count = found + half * (entry(knots, found + (half - 1), dtype) <= place), count - half
    return found + (entry(knots, found, dtype) <= place)


def steps(knots: Column, levels: Column, place: Array) -> Array:
    return entry(levels, jnp.maximum(passed(knots, place) - 1, 0), place.dtype)


def lines(knots: Column, levels: Column, place: Array) -> Array:
    dtype = place.dtype
    if len(knots) <= FEW:
        return jnp.interp(place, _array(knots, dtype), _array(levels, dtype))
    index = jnp.clip(passed(knots, place) - 1, 0, len(knots) - 2)
    start, end, first, last = (entry(column, index + k, dtype) for column in (knots, levels) for k in (0, 1))
    inside = jnp.where(place < start, start, jnp.where(place > end, end, place))
    share = (inside - start) / jnp.where(end > start, end - start, 1)
    return first + share * (last - first)


def knot_after(knots: Column, place: Array) -> Array:
    """The first knot beyond `place`, or infinity."""
    index = passed(knots, place)
    return jnp.where(
        index < len(knots), entry(knots, jnp.minimum(index, len(knots) - 1), place.dtype), jnp.inf
    )


def levels_between(knots: Column, levels: Column, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on the levels at the knots from `low` to `high`, or (inf, -inf) if there are none.

    They are exact for a few knots. A range that holds more gets the bounds of the whole table.
    """
    if len(knots) <= 200:
        is_inside = (jnp.expand_dims(low, -1) <= np.array(knots)) & (
            np.array(knots) <= jnp.expand_dims(high, -1)
        )
        inside = (
            jnp.where(is_inside, jnp.asarray(levels), jnp.inf),
            jnp.where(is_inside, jnp.asarray(levels), -jnp.inf),
        )
        return inside[0].min(-1), inside[1].max(-1)
    first, end = passed(knots, low), passed(knots, high)
    level = entry(levels, jnp.minimum(first, len(knots) - 1), jnp.result_type(low))
    return tuple(  # type: ignore[return-value]
        jnp.where(end > first + 1, whole, jnp.where(end > first, level, none))
        for whole, none in ((min(levels), jnp.inf), (max(levels), -jnp.inf))
    )
