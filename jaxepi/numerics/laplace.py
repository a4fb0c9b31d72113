"""Laplace transforms of Legendre series on [0, 1], for any complex rate z.

The transforms m[n] = ∫ P_n(2x - 1) exp(-z x) dx are modified spherical Bessel functions, and obey

    m[n + 1] = m[n - 1] + (4n + 2) m[n] / z

For a large z this is run forwards. That loses digits in the high terms, but fewer than the coefficients of a converged
series are small by. For a small z it is run backwards, as in Miller's algorithm. So the cost does not grow with the
frequency, where that of a quadrature rule would.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.complexes import Complex, select


class _Recurrence(NamedTuple):
    total: Complex  # of the terms so far, by series
    previous: Complex
    current: Complex


def transform(series: Array, rate: Complex) -> tuple[Complex, Complex]:
    """∫ series(x) exp(-rate x) dx for each column of coefficients, and exp(-rate), which comes with it."""
    # Below the radius, a backward recurrence from so many terms gives every digit.
    radius, terms = (0.1, 4) if len(series) == 1 else (3.0, max(len(series), 10))
    at_end = (-rate).exp()
    is_small = rate.squared_modulus() < radius**2
    return select(is_small, _backwards(series, rate, terms), _forwards(series, rate, at_end)), at_end


def _forwards(series: Array, rate: Complex, at_end: Complex) -> Complex:
    inverse = rate.inverse()

    def add_term(state: _Recurrence, term: tuple[Any, Array]) -> tuple[_Recurrence, None]:
        degree, coefficients = term
        following = state.previous + inverse * state.current * (4 * degree + 2)
        return _Recurrence(state.total + state.current * coefficients, state.current, following), None

    # With this m[-1], the recurrence gives m[1] too.
    first = _Recurrence(_zeros(series), -(at_end + 1) * inverse, -(at_end - 1) * inverse)
    return lax.scan(add_term, first, (np.arange(len(series), dtype=float), series))[0].total


def _backwards(series: Array, rate: Complex, terms: int) -> Complex:
    """The recurrence is that of m[n]/(-rate)^n, which cannot overflow, and the sum is by Horner's rule."""
    square = rate * rate

    def add_term(state: _Recurrence, term: tuple[Any, Array]) -> tuple[_Recurrence, None]:
        degree, coefficients = term
        following = state.current * (4 * degree + 2) + square * state.previous
        return _Recurrence(state.current * coefficients - rate * state.total, state.current, following), None

    previous, current = Complex(0.0, 0.0), Complex(1.0, 0.0)
    for degree in range(terms - 1, len(series) - 1, -1):
        previous, current = current, current * (4 * degree + 2) + square * previous
    first = _Recurrence(_zeros(series), previous, current)
    last = lax.scan(add_term, first, (np.arange(len(series), dtype=float), series), reverse=True)[0]
    # The true values have rate*(m[0] - m[-1]) = 2, which gives the factor that the recurrence leaves open.
    return last.total / ((last.current + rate * last.previous) * 0.5)


def _zeros(series: Array) -> Complex:
    return Complex(jnp.zeros(series.shape[1]), jnp.zeros(series.shape[1]))


def transform_bound(series: Array, rate: Complex) -> tuple[Array, Array]:
    """Bounds on the moduli of what `transform` gives, at all rates whose real and imaginary parts are at least these.

    Integration by parts bounds each term by the polynomial's end values and its variation, over the frequency.
    """
    at_end = jnp.exp(-rate.real)
    variations = 2.0 + 2 * np.arange(len(series))[:, None]
    terms = jnp.abs(series) * variations / jnp.maximum(rate.imag, variations)
    return jnp.maximum(at_end, 1) * terms.sum(0), at_end
