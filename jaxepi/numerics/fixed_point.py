"""Fixed points of maps between positive vectors, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics import matrices
from jaxepi.numerics.precision import by_precision, tiny


def fixed_point(update: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """The vector, with no negative entry, that `update` leaves as it is, and whether it was found.

    Newton's method runs on logarithms, so that populations of 1e8 and 1e-8 are alike to it.
    """
    close = by_precision(1e-11, 2e-5)

    def solve(_residual: Callable[[Array], Array], guess: Array) -> Array:
        def step(state: tuple) -> tuple:
            count, base, move, least, _ = state

            def mismatch(logarithm: Array) -> tuple[Array, Array]:
                trial = base * jnp.exp(logarithm)
                residual = jnp.log(jnp.maximum(update(trial), tiny()) / trial)
                return residual, residual

            slopes, residual = jax.jacfwd(mismatch, has_aux=True)(move)
            size = jnp.abs(residual).max()
            is_better = (size <= least * (1 + 1e-6)) | (jnp.abs(move).max() < 1e-3)
            newton = jnp.nan_to_num(matrices.solve(1e-13 * jnp.eye(len(base)) - slopes, residual))
            # Far from the answer, the plain update is a safer guide than its slope.
            newton = jnp.where(size > 12, residual, newton / jnp.maximum(jnp.abs(newton).max() / 4, 1))
            base = jnp.where(is_better, base * jnp.exp(move), base)
            goes_on = jnp.where(is_better, size > close, True)
            return (
                count + 1,
                base,
                jnp.where(is_better, newton, move / 2),
                jnp.where(is_better, size, least),
                goes_on,
            )

        start = 0, jnp.maximum(guess, tiny()), jnp.zeros_like(guess), jnp.asarray(jnp.inf, guess.dtype), True
        _, base, move, _, _ = lax.while_loop(lambda state: state[-1] & (state[0] < 80), step, start)
        return lax.stop_gradient(base * jnp.exp(jnp.where(jnp.abs(move) < 1e-6, move, 0)))

    def tangent(slopes: Callable[[Array], Array], change: Array) -> Array:
        return matrices.solve(jax.jacfwd(slopes)(jnp.zeros_like(change)), change)

    found = lax.custom_root(lambda trial: update(trial) - trial, lax.stop_gradient(guess), solve, tangent)
    is_found = jnp.all(jnp.abs(update(found) - found) <= 100 * close * found + 2 * tiny())
    return found, is_found
