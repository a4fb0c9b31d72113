"""Legendre series on [0, 1], and their Laplace transforms."""

import math

import numpy as np
from numpy.polynomial import legendre

TERMS = 16
# Chebyshev points, drawn in a little so that none lies on a breakpoint.
NODES = 0.5 - (0.5 - 1e-6) * np.cos(np.linspace(0, np.pi, TERMS))


def _basis(places: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * places - 1, TERMS - 1)


FIT = np.linalg.inv(_basis(NODES)).T  # from values at the nodes to coefficients
RUNNING = FIT @ legendre.legval(2 * NODES - 1, legendre.legint(np.eye(TERMS), lbnd=-1)) / 2

_GAUSS, _WEIGHTS = (part / 2 for part in legendre.leggauss(24))
_TAYLOR = np.array([_WEIGHTS * (-_GAUSS) ** k / math.factorial(k) for k in range(20)]) @ _basis(_GAUSS + 0.5)
_EARLIER = (1 - NODES[:, None]) * (_GAUSS + 0.5)
_OVERLAP = np.einsum(
    "x,s,xsa,xsb,xn->abn",
    1 - NODES,
    _WEIGHTS,
    _basis(_EARLIER + NODES[:, None]),
    _basis(_EARLIER),
    FIT,
    optimize=True,
)


def _chopped(series: np.ndarray) -> np.ndarray:
    """Without its rounding errors, so that a constant has one term."""
    return np.where(np.abs(series) < 4e-15 * np.abs(series).max(-1, keepdims=True), 0, series)


def fitted(values: np.ndarray) -> np.ndarray:
    return _chopped((values.reshape(-1, TERMS) @ FIT).reshape(values.shape))


def misfit(series: np.ndarray) -> np.ndarray:
    return np.abs(series[..., -2:]).sum(-1)


def overlap(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The series in x of ∫ later(s + x) earlier(s) ds, for each pair from the two lists."""
    if not earlier.size:
        return np.zeros((*later.shape[:-1], 0, TERMS))
    return _chopped(earlier[..., None, :, :] @ np.tensordot(later, _OVERLAP, 1))


def transforms(rate: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """∫ P(x) exp(-rate*x) dx, by polynomial and rate; and exp(-rate).

    The recurrence loses digits in the high terms, but fewer than their coefficients are small by.
    """
    at_end, is_small = np.exp(-rate), np.abs(rate) < 3
    inverse = 1 / np.where(is_small, 3, rate)
    found = np.empty((terms, len(rate)), rate.dtype)
    found[0] = (1 - at_end) * inverse
    if terms > 1:
        found[1] = (2 * found[0] - 1 - at_end) * inverse
    for degree in range(1, terms - 1):
        found[degree + 1] = found[degree - 1] + (4 * degree + 2) * inverse * found[degree]
    small = rate[is_small]
    powers = np.empty((len(_TAYLOR), len(small)), rate.dtype)
    powers[0] = np.exp(-small / 2)
    for power in range(1, len(powers)):
        np.multiply(powers[power - 1], small, out=powers[power])
    found[:, is_small] = (_TAYLOR[:, :terms].T @ powers.view(float)).view(rate.dtype)
    return found, at_end


def transform_bounds(rate: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on `transforms`, for all rates whose real and imaginary parts are at least these."""
    at_end = np.exp(-rate.real)
    variations = 2.0 + 2 * np.arange(terms)[:, None]
    return np.maximum(at_end, 1) * variations / np.maximum(rate.imag, variations), at_end
