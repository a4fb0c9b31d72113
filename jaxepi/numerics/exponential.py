"""An exponential Runge-Kutta step, for equations whose own decay may be fast."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

_SERIES_BELOW = 0.3  # for larger |z|, the recurrence of the phi functions loses under three digits
_LAST_FACTORIAL = 14  # at that |z|, the series then reaches rounding


def phi_functions(z: Array) -> tuple[Array, Array, Array]:
    """phi_k(z), the sum over n of z^n/(n + k)!, for k = 1, 2 and 3. They obey phi_k = 1/k! + z*phi_(k+1)."""
    is_small = jnp.abs(z) < _SERIES_BELOW
    small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)

    series = jnp.ones_like(z)
    for n in range(_LAST_FACTORIAL, 3, -1):
        series = 1 + series * small / n
    small_3 = series / 6
    small_2 = 1 / 2 + small * small_3
    small_1 = 1 + small * small_2

    large_1 = jnp.expm1(large) / large
    large_2 = (large_1 - 1) / large
    large_3 = (large_2 - 1 / 2) / large
    return (
        jnp.where(is_small, small_1, large_1),
        jnp.where(is_small, small_2, large_2),
        jnp.where(is_small, small_3, large_3),
    )


def exponential_step(z: Array, source: Callable[[float, Array], Array], start: Array) -> Array:
    """v(1), where dv/ds = z*v + source(s, v) and v(0) = `start`. Each entry of v has its own z.

    This is the fourth-order method ETDRK4 of Cox and Matthews (2002). It calls `source` at s = 0, 1/2 and 1. It is
    exact if the source is a quadratic in s alone, and keeps a steady state however negative z is. It is inaccurate
    where the source depends strongly on v.
    """
    half_decay, half_weight = jnp.exp(z / 2), phi_functions(z / 2)[0] / 2
    at_start = source(0, start)
    first_middle = half_decay * start + half_weight * at_start
    at_first_middle = source(0.5, first_middle)
    at_second_middle = source(0.5, half_decay * start + half_weight * at_first_middle)
    at_end = source(1, half_decay * first_middle + half_weight * (2 * at_second_middle - at_start))

    phi_1, phi_2, phi_3 = phi_functions(z)
    return (
        jnp.exp(z) * start
        + (phi_1 - 3 * phi_2 + 4 * phi_3) * at_start
        + (2 * phi_2 - 4 * phi_3) * (at_first_middle + at_second_middle)
        + (4 * phi_3 - phi_2) * at_end
    )
