"""Fixed points of maps between positive vectors, differentiated implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics import krylov, matrices
from jaxepi.numerics.precision import by_precision, tiny

Update = Callable[[Array], Array]

_STRIDE = 2.0  # the longest step in a logarithm that the slopes alone may ask for
_STEPS = 200
_MOST_DENSE = 12  # unknowns, beyond which the matrix of slopes is not formed


class LastIterate(NamedTuple):
    """Where a search ended."""

    place: Array
    is_converged: Array
    answer: Array


def fixed_point(update: Update, guess: Array) -> tuple[Array, Array]:
    """The vector, with no negative entry, that `update` leaves as it is, and whether it was found.

    Pseudo-transient continuation (Kelley and Keyes 1998): implicit Euler steps along d ln x/ds = ln(update(x)/x),
    which lengthen into Newton's steps as the mismatch falls. In logarithms, 1e8 and 1e-8 are alike. Unlike Newton's
    method it moves away from a threshold, and lets an entry dwindle however slowly it does so. Of several fixed
    points it finds the one that `guess` leads to, and it fails where `update` jumps across the diagonal.
    """
    found = with_implicit_derivatives(
        update,
        without_derivatives(lambda: pseudo_transient(lambda trial: (update(trial), jnp.nan), guess).place),
    )
    return found, jnp.all(jnp.abs(update(found) - found) <= by_precision(1e-9, 2e-3) * found + 2 * tiny())


def without_derivatives(function: Callable[[], Any]) -> Any:
    """The result, with no derivative. Unlike `stop_gradient`, this spares the work of tracing one."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_implicit_derivatives(update: Update, found: Array) -> Array:
    """A fixed point that is known, with the derivatives that `update` implies for it."""
    units = found + 1e-4 * found.max()

    def tangent(slopes: Update, change: Array) -> Array:
        if len(change) <= _MOST_DENSE:
            return matrices.solve(jax.jacfwd(slopes)(jnp.zeros_like(change)), change)
        return units * krylov.solve(lambda shares: slopes(shares * units) / units, change / units)

    return lax.custom_root(lambda trial: update(trial) - trial, found, lambda _, known: known, tangent)


def pseudo_transient(
    update: Callable[[Array], tuple[Array, Any]], guess: Array, is_rough: Array | bool = False
) -> LastIterate:
    """The search of `fixed_point`. Here `update` also gives an answer, and it ends at the first that is not NaN."""
    is_dense = len(guess) <= _MOST_DENSE
    rounding = by_precision(2e-15, 3e-7) * (1 if is_dense else 4)

    def step(state: tuple) -> tuple:
        count, place, last_move, last_gap, stride, *_ = state

        def mismatch(logarithm: Array) -> tuple[Array, tuple[Array, Any]]:
            trial = place * jnp.exp(logarithm)
            image, answer = update(trial)
            image = jnp.maximum(image, tiny())
            return jnp.log(image) - logarithm, (jnp.log(image / trial), answer)

        if is_dense:
            slopes, (gap, answer) = jax.jacfwd(mismatch, has_aux=True)(jnp.zeros_like(place))
        else:
            _, slopes, (gap, answer) = jax.linearize(mismatch, jnp.zeros_like(place), has_aux=True)
        gap = jnp.clip(gap, -80, 80)
        overshot = (gap * last_gap < 0) & (gap * last_move < 0) & (jnp.abs(gap) > jnp.abs(last_gap) / 2)
        stride = jnp.where(overshot, stride / 2, jnp.minimum(1.3 * stride, _STRIDE))
        is_done = (jnp.abs(gap).max() <= rounding) | ~jnp.isnan(answer)
        damping = jnp.minimum(jnp.abs(gap), _STRIDE) / stride + rounding
        move = _implicit_step(slopes, damping, gap if is_dense else jnp.where(is_done, 0, gap), is_rough)
        longest = stride * jnp.maximum(jnp.abs(gap) / _STRIDE, 1)
        move = jnp.clip(jnp.nan_to_num(move), -longest, longest)
        goes_on = ~is_done & (jnp.abs(move).max() > by_precision(1e-11, 1e-6))
        place = jnp.where(is_done, place, jnp.maximum(place * jnp.exp(move), tiny()))
        return count + 1, place, move, gap, stride, answer, goes_on

    zeros = jnp.zeros_like(guess)
    start = 0, jnp.maximum(guess, tiny()), zeros, zeros, zeros + _STRIDE, jnp.nan, True
    _, place, _, gap, _, answer, _ = lax.while_loop(
        lambda state: state[-1] & (state[0] < _STEPS), step, start
    )
    return LastIterate(place, jnp.abs(gap).max() <= by_precision(1e-9, 2e-3), jnp.asarray(answer))


def _implicit_step(slopes: Array | Update, damping: Array, gap: Array, is_rough: Array | bool) -> Array:
    """`slopes` is a matrix, or its product with a vector."""

    def finite(values: Array) -> Array:
        return jnp.where(jnp.isfinite(values), values, 0)

    def past_saddles(matrix: Array) -> Array:
        return _past_saddles(matrix, damping.max())

    if not callable(slopes):
        return matrices.solve(past_saddles(jnp.diag(damping) - finite(slopes)), gap)
    # A rough step could carry an entry past its threshold, while others that fall fast fill the norm.
    most = jnp.abs(gap).max() + tiny()
    tolerance = jnp.where(
        is_rough, jnp.clip(most, 1e-4, 0.03), jnp.clip(1e-5 / most, by_precision(1e-6, 1e-5), 1e-4)
    )
    return krylov.full_orthogonalisation(
        lambda move: damping * move - finite(slopes(move)), gap, tolerance, past_saddles
    )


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
