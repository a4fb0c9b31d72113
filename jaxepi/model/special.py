"""Special functions for the hazards of stays, in arithmetic that the engine can compile and JAX differentiate.

A hazard is a density over a survival. Far out both underflow, so there the ratio is a continued fraction.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_MOST_TERMS = 100_000


def _stirling_rest(x: Array) -> Array:
    """log(x!) - x*log(x) + x, by Stirling's series at x + 10."""
    far = x + 10
    series = sum(term * (1 / far) ** (2 * power + 1) for power, term in enumerate(_STIRLING))
    shift = jnp.log(math.prod((x + step) / far for step in range(1, 11)))
    return x * jnp.log1p(10 / x) - 10 - shift + jnp.log(2 * math.pi * far) / 2 + series


def log_factorial(x: Array) -> Array:
    return _stirling_rest(x) + x * jnp.log(x) - x


def weibull_shape(spread: Array) -> Array:
    """The k at which (2/k)! / (1/k)!^2 = 1 + spread^2, by Newton's method from Justus et al. (1978)."""

    def mismatch(logarithm: Array) -> Array:
        x = jnp.exp(-logarithm)
        return jnp.log((log_factorial(2 * x) - 2 * log_factorial(x)) / jnp.log1p(spread**2))

    def improved(_: int, logarithm: Array) -> Array:
        value, slope = jax.jvp(mismatch, (logarithm,), (jnp.ones_like(logarithm),))
        return logarithm - value / slope

    return jnp.exp(lax.fori_loop(0, 6, improved, -1.086 * jnp.log(spread)))


def gamma_hazard(shape: Array, logarithm: Array) -> Array:
    """Of a gamma distribution of scale 1, at its mean times exp(`logarithm`) (DLMF 8.7.1 and 8.9.2)."""
    x = shape * jnp.exp(logarithm)
    is_young = x < shape + 1
    young, old = jnp.where(is_young, x, 0), jnp.where(is_young, shape + 1, x)
    # Near the mean, both need terms in proportion to the square root of the shape.
    terms = lax.stop_gradient(jnp.fmin(jnp.ceil(90 + 9 * jnp.sqrt(shape)), _MOST_TERMS))

    def inwards(held: tuple) -> tuple:
        n, series, fraction = held
        return n - 1, 1 + series * young / (shape + n), old - shape + 2 * n - 1 - n * (n - shape) / fraction

    first = terms, jnp.ones_like(x), old - shape + 2 * terms + 1
    _, series, fraction = lax.while_loop(lambda held: held[0] > 0, inwards, first)
    early = jnp.where(is_young, logarithm, 0)
    density = jnp.exp((shape - 1) * early - shape * jnp.expm1(early) - _stirling_rest(shape))
    return jnp.where(is_young, density / (1 - density * series * young / shape), fraction / old)


def normal_hazard(z: Array) -> Array:
    """Of the standard normal distribution (DLMF 7.6.2 and 7.9.1)."""
    is_near = jnp.abs(z) < 2.5
    near, far = jnp.where(is_near, z, 0), jnp.where(is_near, 2.5, jnp.abs(z))

    def inwards(step: int, held: tuple[Array, Array]) -> tuple[Array, Array]:
        n = jnp.asarray(64 - step, near.dtype)
        return 1 + held[0] * near**2 / (2 * n + 1), far + n / held[1]

    series, fraction = lax.fori_loop(0, 64, inwards, (jnp.ones_like(near), far))
    density = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    survival = jnp.where(is_near, 0.5 - density * near * series, 1 - density / fraction)
    return jnp.where(is_near | (z < 0), density / survival, fraction)


# Each rises or falls with its last argument, which is what `intervals` takes an unknown function to do.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    "log factorial": log_factorial,
    "weibull shape": weibull_shape,
    "gamma hazard": gamma_hazard,
    "normal hazard": normal_hazard,
}
