"""Legendre series on [0, 1], in NumPy. The terms, or the values at `NODES`, are along the last axis."""

import numpy as np
from numpy.polynomial import legendre

from jaxepi.numerics.polynomials import gauss, lagrange

TERMS = 16
# Chebyshev points, drawn in a little so that none lies on a breakpoint.
NODES = 0.5 - (0.5 - 1e-6) * np.cos(np.linspace(0, np.pi, TERMS))
_FIT = lagrange(NODES).T  # from the values at the nodes to the series
# By polynomial and node: its integral from 0 to there.
_ANTIDERIVATIVES = legendre.legval(2 * NODES - 1, legendre.legint(np.eye(TERMS), lbnd=-1)) / 2
_DECAYED = 40.0  # exp(-40) is below rounding. Up to there, a Gauss rule with as many nodes is exact
_ROUNDING = 4e-15  # a term below this share of the largest is an error of the fit


def _polynomials(places: np.ndarray, terms: int = TERMS) -> np.ndarray:
    return legendre.legvander(2 * places - 1, terms - 1)


def _correlations() -> np.ndarray:
    """By pair of polynomials, the series of their `correlation`."""
    nodes, weights = gauss(TERMS)
    earlier = (1 - NODES[:, None]) * nodes
    factors = 1 - NODES, weights, _polynomials(earlier + NODES[:, None]), _polynomials(earlier), _FIT
    return np.asarray(np.einsum("x,s,xsa,xsb,xn->abn", *factors, optimize=True))


_CORRELATIONS, _GAUSS = _correlations(), gauss(int(_DECAYED))


def _chopped(series: np.ndarray) -> np.ndarray:
    """Without its rounding errors, so that a constant has one term."""
    return np.where(np.abs(series) < _ROUNDING * np.abs(series).max(-1, keepdims=True), 0, series)


def fitted(values: np.ndarray) -> np.ndarray:
    """The series that interpolates these values at `NODES`."""
    return _chopped((values.reshape(-1, TERMS) @ _FIT).reshape(values.shape))


def misfit(series: np.ndarray) -> np.ndarray:
    """An estimate of its error, from the last two terms: every other term of an even function is 0."""
    return np.asarray(np.abs(series[..., -2:]).sum(-1))


def variation_from_mean(series: np.ndarray) -> np.ndarray:
    """The integral of the series less its mean, from 0 to each node."""
    return np.asarray(series[..., 1:] @ _ANTIDERIVATIVES[1:])


def correlation(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The series in x of ∫ later(t + x) earlier(t) dt, over t from 0 to 1 - x.

    Each argument lists several series along its last axis but one, and the result has one for each pair.
    """
    if not earlier.size:
        return np.zeros((*later.shape[:-1], 0, TERMS))
    return _chopped(earlier[..., None, :, :] @ np.tensordot(later, _CORRELATIONS, 1))


def decaying_moments(rates: np.ndarray, terms: int) -> np.ndarray:
    """∫ P(x) exp(-rate*x) dx for the first so many polynomials P, at rates that are not negative."""
    reach = np.minimum(_DECAYED / rates, 1)[..., None]
    places, weights = reach * _GAUSS[0], reach * _GAUSS[1]
    weights = weights * np.exp(-rates[..., None] * places)
    return np.asarray(np.einsum("...g,...gn->...n", weights, _polynomials(places, terms)))
