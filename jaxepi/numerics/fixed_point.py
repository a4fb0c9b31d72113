"""Fixed points of maps between positive vectors, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics import matrices
from jaxepi.numerics.precision import by_precision, tiny

Update = Callable[[Array], Array]

_STRIDE = 2.0  # the longest step in a logarithm that the slopes alone may ask for
_STEPS = 200


def fixed_point(update: Update, guess: Array) -> tuple[Array, Array]:
    """The vector, with no negative entry, that `update` leaves as it is, and whether it was found.

    Pseudo-transient continuation (Kelley and Keyes 1998): implicit Euler steps along d ln x/ds = ln(update(x)/x),
    which lengthen into Newton's steps as the mismatch falls. In logarithms, 1e8 and 1e-8 are alike. Unlike Newton's
    method it moves away from a threshold, and lets an entry dwindle however slowly it does so. Of several fixed
    points it finds the one that `guess` leads to, and it fails where `update` jumps across the diagonal.
    """

    def tangent(slopes: Update, change: Array) -> Array:
        return matrices.solve(jax.jacfwd(slopes)(jnp.zeros_like(change)), change)

    found = lax.custom_root(
        lambda trial: update(trial) - trial,
        lax.stop_gradient(guess),
        lambda _, start: lax.stop_gradient(_followed(update, start)),
        tangent,
    )
    return found, jnp.all(jnp.abs(update(found) - found) <= by_precision(1e-9, 2e-3) * found + 2 * tiny())


def _followed(update: Update, guess: Array) -> Array:
    rounding = by_precision(2e-15, 3e-7)

    def step(state: tuple) -> tuple:
        count, place, last_move, last_gap, stride, _ = state

        def mismatch(logarithm: Array) -> tuple[Array, Array]:
            trial = place * jnp.exp(logarithm)
            image = jnp.maximum(update(trial), tiny())
            return jnp.log(image) - logarithm, jnp.log(image / trial)

        slopes, gap = jax.jacfwd(mismatch, has_aux=True)(jnp.zeros_like(place))
        slopes, gap = jnp.where(jnp.isfinite(slopes), slopes, 0), jnp.clip(gap, -80, 80)
        overshot = (gap * last_gap < 0) & (gap * last_move < 0) & (jnp.abs(gap) > jnp.abs(last_gap) / 2)
        stride = jnp.where(overshot, stride / 2, jnp.minimum(1.3 * stride, _STRIDE))
        damping = jnp.minimum(jnp.abs(gap), _STRIDE) / stride + rounding
        move = matrices.solve(_past_saddles(jnp.diag(damping) - slopes, damping.max()), gap)
        longest = stride * jnp.maximum(jnp.abs(gap) / _STRIDE, 1)
        move = jnp.clip(jnp.nan_to_num(move), -longest, longest)
        is_at_rest = jnp.abs(gap).max() <= rounding
        goes_on = ~is_at_rest & (jnp.abs(move).max() > by_precision(1e-11, 1e-6))
        place = jnp.where(is_at_rest, place, jnp.maximum(place * jnp.exp(move), tiny()))
        return count + 1, place, move, gap, stride, goes_on

    zeros = jnp.zeros_like(guess)
    start = 0, jnp.maximum(guess, tiny()), zeros, zeros, zeros + _STRIDE, True
    return lax.while_loop(lambda state: state[-1] & (state[0] < _STEPS), step, start)[1]


def _past_saddles(matrix: Array, least: Array) -> Array:
    """With enough added to its diagonal to make its determinant positive. A longer step would climb to a saddle."""
    size = len(matrix)
    identity = np.eye(size, dtype=matrix.dtype)

    def is_negative(extra: Array) -> Array:
        def clear(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            table, sign = state
            pivot = table[index, index]
            return table - table[:, index, None] * (table[index] / pivot), sign * jnp.sign(pivot)

        return lax.fori_loop(0, size, clear, (matrix + extra * identity, jnp.ones_like(extra)))[1] < 0

    extra = lax.while_loop(is_negative, lambda extra: 4 * extra + least, jnp.zeros_like(least))
    return matrix + extra * identity
