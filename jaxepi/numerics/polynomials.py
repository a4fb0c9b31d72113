"""Gauss's rule, and polynomials on [0, 1]."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]. The rule is exact up to the degree 2*count - 1."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def lagrange(nodes: np.ndarray) -> np.ndarray:
    """Legendre coefficients, on [0, 1], of the polynomials that are 1 at one node and 0 at the others.

    There is a column for each node. So this matrix takes values at the nodes to the coefficients of their interpolant.
    """
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


def polynomial(coefficients: Any, place: Array) -> Array:
    """The value at a place, by Horner's rule. The constant comes first among the coefficients."""
    return reduce(lambda value, coefficient: value * place + coefficient, coefficients[::-1])


def sums_before(values: Array) -> Array:
    """For each entry, the sum of those before it: the integral up to a panel, from those over each panel."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), jnp.cumsum(values[:-1])])
