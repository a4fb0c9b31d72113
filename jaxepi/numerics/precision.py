"""Thresholds that depend on the floating-point type in use. They are functions, since it is known only when tracing."""

import jax.numpy as jnp
from jax import Array


def by_precision(double: float, single: float) -> float:
    """The first value in float64, and the second in float32."""
    return double if jnp.result_type(float) == jnp.float64 else single


def accuracy() -> float:
    """The estimated relative error that an integral over age may have."""
    return by_precision(4e-9, 2e-5)


def tiny() -> float:
    """Stands for zero where a logarithm or a quotient is taken. Its square is still a number."""
    return by_precision(1e-150, 1e-18)


def age_range() -> tuple[float, float]:
    """The ages between which formulas are looked at. They suit any unit of time from microseconds to millennia."""
    return by_precision(1e-40, 1e-15), by_precision(1e21, 1e12)


def regularisation() -> float:
    """A death rate too small to see, which makes a singular balance of flows regular.

    With births that restore the start, it picks the state that a closed population tends to. In an open one, it shows
    up a compartment that fills for ever.
    """
    return by_precision(1e-30, 1e-20)


def capped_exp(exponent: Array) -> Array:
    """The exponential, kept so small that the product of two is still a number."""
    return jnp.exp(jnp.minimum(exponent, by_precision(300, 35)))
