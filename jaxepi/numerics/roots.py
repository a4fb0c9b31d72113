"""Root finding with static shapes and bounded work. Roots are differentiated implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.precision import by_precision, tiny

Scalar = Callable[[Array], Array]


def bounded_residual(ratio: Array) -> Array:
    """Has the sign of ratio - 1, is close to half its logarithm near 1, and stays finite."""
    is_huge = jnp.isinf(ratio)
    finite = jnp.where(is_huge, 1, ratio)
    return jnp.where(is_huge, jnp.sign(ratio), (finite - 1) / (jnp.abs(finite) + 1))


def log_ratio(ratio: Array) -> Array:
    """A finite logarithm. On it a peak shows from afar, and Newton's method has a nearly straight line to follow."""
    return jnp.log(jnp.clip(ratio, tiny() ** 2, 1 / tiny()))


def last_true(flags: Array) -> Array:
    """The index, or 0. On a processor a maximum of floats is several times quicker than `argmax`."""
    return jnp.where(flags, np.arange(len(flags), dtype=np.float32), 0).max().astype(jnp.int32)


class Scan(NamedTuple):
    places: Array
    values: Array  # NaN where the function has no value

    @property
    def crossings(self) -> Array:
        """For each interval, whether the sign changes in it."""
        before, after = self.values[:-1], self.values[1:]
        return ((before > 0) & (after <= 0)) | ((before <= 0) & (after > 0))

    @property
    def first_crossing(self) -> Array:
        return len(self.places) - 2 - last_true(self.crossings[::-1])

    def bracket(self, interval: Array) -> tuple[Array, ...]:
        return (
            self.places[interval],
            self.places[interval + 1],
            self.values[interval],
            self.values[interval + 1],
        )


def expose_roots(function: Scalar, scan: Scan) -> Scan:
    """Move a scan's places to where roots could hide between them.

    A pair of roots hides where the values come nearest to zero, so golden sections search each such dip. One root
    can hide beside the edge of the function's domain, so bisection finds that edge.
    """
    places, values = lax.stop_gradient(scan)
    sign = jnp.where(values > 0, 1, -1)
    low, high = jnp.append(places[:1], places[:-1]), jnp.append(places[1:], places[-1])
    left, right = jnp.append(values[:1], values[:-1]), jnp.append(values[1:], values[-1])
    margin = by_precision(1e-9, 1e-4)
    rises = sign * (left - values), sign * (right - values)
    is_dip = (jnp.minimum(*rises) >= 0) & (jnp.maximum(*rises) > jnp.maximum(margin, jnp.abs(values) / 4))
    is_dip = is_dip.at[0].set(False)
    is_edge = jnp.isnan(values) & (jnp.isnan(left) != jnp.isnan(right))
    # At an edge, `low` is the nearest place with a value and `high` the nearest without.
    low, high = jnp.where(is_edge & jnp.isnan(left), high, low), jnp.where(is_edge, places, high)

    def searched(held: tuple[Scan, Array]) -> tuple[Scan, Array]:
        scan, is_open = held
        index = last_true(is_open)
        at_edge, side = is_edge[index], sign[index]

        def step(state: tuple) -> tuple:
            count, low, high, best, value = state
            far_end = jnp.where(high - best > best - low, high, low)
            trial = jnp.where(at_edge, (low + high) / 2, best + 0.382 * (far_end - best))
            found = lax.stop_gradient(function(trial))
            is_better = jnp.where(at_edge, ~jnp.isnan(found), side * found < side * value)
            raises_low = jnp.where(at_edge, is_better, is_better == (trial > best))
            new_end = jnp.where(is_better & ~at_edge, best, trial)
            low, high = jnp.where(raises_low, new_end, low), jnp.where(raises_low, high, new_end)
            return count + 1, low, high, jnp.where(is_better, trial, best), jnp.where(is_better, found, value)

        start = 0, low[index], high[index], places[index], values[index]
        best = lax.while_loop(lambda state: (state[0] < 40) & (at_edge | (side * state[4] > 0)), step, start)[
            3:
        ]
        is_here = np.arange(len(places)) == index
        return Scan(*(jnp.where(is_here, *pair) for pair in zip(best, scan, strict=True))), is_open & ~is_here

    return lax.while_loop(lambda held: held[1].any(), searched, (Scan(places, values), is_dip | is_edge))[0]


def newton_in_bracket(function: Scalar, bracket: tuple[Array, ...], is_wanted: Array) -> Array:
    """The root between two places with values of unlike sign: Newton's steps, or bisection where they stray."""
    low, high, at_low, at_high = lax.stop_gradient(bracket)
    # Convergence is quadratic, so the step after one this short would be lost in rounding.
    close = by_precision(1e-9, 1e-4)

    def solve(function: Scalar, guess: Array) -> Array:
        def step(state: tuple) -> tuple:
            count, place, low, high, last_move, _ = state
            value, slope = jax.jvp(function, (place,), (jnp.ones_like(place),))
            is_before = (value > 0) == (at_low > 0)
            low, high = jnp.where(is_before, place, low), jnp.where(is_before, high, place)
            move = jnp.where(value == 0, 0, -value / slope)
            is_close = (jnp.abs(move) < close) & jnp.isfinite(slope)
            is_sound = is_close | (
                (low < place + move) & (place + move < high) & (jnp.abs(move) < 0.7 * last_move)
            )
            move = jnp.where(is_sound, move, (low + high) / 2 - place)
            goes_on = ~is_close & (high - low > 4 * jnp.finfo(place.dtype).eps * (1 + jnp.abs(place)))
            return count + 1, place + move, low, high, jnp.where(is_sound, jnp.abs(move), high - low), goes_on

        start = 0, guess, low, high, high - low, is_wanted
        return lax.while_loop(lambda state: state[-1] & (state[0] < 120), step, start)[1]

    share = jnp.clip(jnp.nan_to_num(at_low / (at_low - at_high), nan=0.5), 0.01, 0.99)

    def tangent(slope: Scalar, change: Array) -> Array:
        return change * jnp.where(is_wanted, 1 / jnp.where(is_wanted, slope(jnp.ones_like(change)), 1), 0)

    return lax.custom_root(function, low + share * (high - low), solve, tangent)
