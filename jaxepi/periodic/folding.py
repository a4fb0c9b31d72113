"""Functions of age, folded onto one period T:  F(a) = f(a) + f(a + T) + f(a + 2T) + ...  for a in [0, T).

f is a polynomial on each of some panels of age. A panel that is narrower than T holds at most one term of the sum. Over
a wider one, the midpoint form of the Euler-Maclaurin formula,

    sum of p(x) over x = x0, x0 + h, ..., x1 - h   =   (Q(x1 - h/2) - Q(x0 - h/2))/h,    Q = (hD/2)/sinh(hD/2) P,

where P is the antiderivative of p and D is differentiation, is exact for a polynomial, since the series in hD ends. So
a panel of a thousand periods costs no more than a panel of one.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre
from numpy.polynomial import polynomial as power_series

from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange, polynomial
from jaxepi.periodic.mesh import event_tolerance, located, wrapped

NODES = gauss(14)[0]  # of each panel of age. They hold the propagator's polynomials, with one degree to spare


@cache
def _legendre_to_powers() -> np.ndarray:
    count = len(NODES)
    return np.array([np.pad(legendre.leg2poly(row), (0, count))[:count] for row in np.eye(count)])


def _to_powers(values: Array) -> Array:
    """From values at the NODES to coefficients of powers on [-1, 1]. As one matrix, the two would lose digits."""
    return matmul(matmul(values, lagrange(NODES).T), _legendre_to_powers())


@cache
def _euler_maclaurin() -> np.ndarray:
    """By power of h^2, the matrix from the coefficients of p to those of Q."""
    orders = range(len(NODES) // 2 + 1)
    series = [0.25**k / math.factorial(2 * k + 1) for k in orders]  # of sinh(x/2)/(x/2), in powers of x^2
    reciprocal = [1.0]
    for k in orders[1:]:
        reciprocal.append(-sum(series[j] * reciprocal[k - j] for j in range(1, k + 1)))
    antiderivative = power_series.polyint(np.eye(len(NODES)))
    derivatives = (np.pad(power_series.polyder(antiderivative, 2 * k), ((0, 2 * k), (0, 0))) for k in orders)
    return np.array([factor * matrix.T for factor, matrix in zip(reciprocal, derivatives, strict=True)])


class Folded(NamedTuple):
    """Several folded functions. They are polynomials between the edges, which are those of f modulo the period."""

    edges: Array
    coefficients: Array  # by power, function and interval

    @classmethod
    def of(cls, edges: Array, values: Array, period: Array) -> Folded:
        """`values` are by function, panel between the `edges`, and one of the NODES. Past the last edge f is 0."""
        # Each edge moves by a slightly different amount, so that no two fold onto one place and lose a derivative.
        edges -= lax.stop_gradient(event_tolerance(period) / 2 * edges / (edges + period))
        cuts = jnp.append(jnp.sort(wrapped(edges, period)), period)
        ages = cuts[:-1, None] + jnp.diff(cuts)[:, None] * jnp.asarray(NODES)
        sums = _sums(edges, _to_powers(values), ages.reshape(-1, 1), period)
        return cls(cuts, jnp.moveaxis(_to_powers(sums.reshape(len(values), *ages.shape)), -1, 0))

    def __call__(self, middles: Array, ages: Array) -> Array:
        """By function, at `ages` that lie in the same intervals as the `middles`, and have one more axis."""
        interval, centred = located(self.edges, middles)
        return polynomial(self.coefficients[:, :, interval, None], centred(ages))


def _sums(edges: Array, coefficients: Array, ages: Array, period: Array) -> Array:
    """F by function and age. `ages` is a column, and the `coefficients` are by function, panel and power."""

    def at(table: Array, places: Array) -> Array:
        return polynomial(jnp.moveaxis(table, -1, 0)[:, :, None], places)

    # By age and panel, and measured from the panel's start: the first term at or past its start, and past its end.
    periods = jnp.ceil((edges - ages) / period)
    first = ages + periods[:, :-1] * period - edges[:-1]
    beyond = ages + periods[:, 1:] * period - edges[:-1]
    widths = jnp.diff(edges)
    is_wide = widths > period

    holds_one = ~is_wide & (periods[:, 1:] > periods[:, :-1])
    single = at(coefficients, jnp.where(holds_one, 2 * first / jnp.where(widths > 0, widths, 1) - 1, 0))

    step = 2 * period / jnp.where(is_wide, widths, period)  # h, with the panel as [-1, 1]
    terms = jnp.einsum("fpi,kij->kfpj", coefficients, jnp.asarray(_euler_maclaurin()), precision="highest")
    summing = polynomial(terms, step[:, None] ** 2)  # Q
    lower, upper = (jnp.where(is_wide, step * (end / period - 0.5) - 1, 0) for end in (first, beyond))
    many = (at(summing, upper) - at(summing, lower)) / step
    return (jnp.where(holds_one, single, 0) + jnp.where(is_wide, many, 0)).sum(-1)
