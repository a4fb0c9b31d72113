"""Functions of time that repeat, held as a polynomial on each panel of one period."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from jaxepi.model.expression import TIME, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, sums_before
from jaxepi.numerics.precision import by_precision

ORIGIN = 0.0137035999  # the share of a period at which the first panel begins, clear of round times
HEAD_START = (
    2e-12  # the share by which series are read ahead, so that no row falls together with another break
)


class Rule(NamedTuple):
    """Matrices that act on the values at the Gauss nodes of a panel of width 1."""

    nodes: np.ndarray
    weights: np.ndarray
    powers: np.ndarray  # to the coefficients of the powers of a place that runs from -1 to 1
    at_end: np.ndarray
    running: np.ndarray  # to the integral up to each node
    stepping: np.ndarray  # the same by the discontinuous Galerkin method, which damps any fast rate


@cache
def rule(count: int) -> Rule:
    nodes, weights = gauss(count)
    places = 2 * nodes - 1
    powers = np.linalg.inv(polynomial.polyvander(places, count - 1))
    at_start, at_end = polynomial.polyval(-1, powers), polynomial.polyval(1, powers)
    running = polynomial.polyval(places, polynomial.polyint(powers, lbnd=-1)).T / 2
    slopes = 2 * polynomial.polyval(places, polynomial.polyder(powers)).T
    stepping = np.linalg.inv(slopes + np.outer(at_start / weights, at_start))
    return Rule(nodes, weights, powers, np.asarray(at_end), running, stepping)


def event_tolerance(period: Array) -> Array:
    """Events that fall together are moved apart by a few of these, so that each keeps its turn and its derivative."""
    return period * by_precision(4e-12, 4e-6)


def wrapped(time: Array, period: Array) -> Array:
    return time - period * jnp.floor(time / period)


def located(edges: Array, places: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The stretch that holds each place, and a map of those stretches onto -1 to 1, with one more axis."""
    method = "compare_all" if len(edges) < 48 else "scan"
    index = jnp.searchsorted(edges[1:-1], places, side="right", method=method)
    start, width = edges[index][..., None], jnp.diff(edges)[index][..., None]
    return index, lambda near: jnp.clip(2 * (near - start) / jnp.where(width > 0, width, 1) - 1, -1.01, 1.01)


def powers_of(places: Array, count: int) -> Array:
    found = [jnp.ones_like(places)]
    for _ in range(count - 1):
        found.append(found[-1] * places)
    return jnp.stack(found, -1)


class Mesh:
    """A *place* runs from 0 to the period, and is the time since ORIGIN. Values come flat, node after node."""

    def __init__(self, edges: Array, nodes: int) -> None:
        self.edges, self.rule, self.period = edges, rule(nodes), edges[-1]
        self.starts, self.widths = edges[:-1], jnp.diff(edges)
        self.shape, self.size = (len(self.starts), nodes), len(self.starts) * nodes
        self.places = (self.starts[:, None] + self.widths[:, None] * jnp.asarray(self.rule.nodes)).ravel()
        self.weights = (self.widths[:, None] * jnp.asarray(self.rule.weights)).ravel()
        ahead = HEAD_START * self.period
        self.times = wrapped(self.places + ORIGIN * self.period + ahead, self.period) - ahead

    def mean(self, values: Array) -> Array:
        return jnp.tensordot(self.weights, values, 1, precision="highest") / self.period

    def arriving(self, values: Array) -> Array:
        """The values just before each panel starts."""
        return jnp.roll(matmul(values.reshape(self.shape), self.rule.at_end), 1)

    def running(self, values: Array) -> tuple[Array, Array]:
        """The integral up to each node, and up to each panel's start."""
        by_panel = self.widths[:, None] * values.reshape(self.shape)
        earlier = sums_before(matmul(by_panel, self.rule.weights))
        return (earlier[:, None] + matmul(by_panel, self.rule.running.T)).ravel(), earlier

    def _basis(self, places: Array) -> tuple[Array, Array]:
        places = wrapped(places, self.period)
        panel, share = located(self.edges, places)
        return panel, matmul(powers_of(share(places[:, None])[:, 0], self.shape[1]), self.rule.powers)

    def read(self, values: Array, places: Array) -> Array:
        panel, basis = self._basis(places)
        return (values.reshape(self.shape)[panel] * basis).sum(1)

    def reading(self, places: Array) -> Array:
        """`read`, as a matrix."""
        panel, basis = self._basis(places)
        is_own = panel[:, None, None] == np.arange(self.shape[0])[:, None]
        return jnp.where(is_own, basis[:, None], 0).reshape(len(places), self.size)

    def nearest(self, places: Array) -> Array:
        """For each place, the panel that starts closest to it."""
        return jnp.argmin(jnp.abs(wrapped(places, self.period)[:, None] - self.starts), 1)


class Course:
    """Formulas at every node, where the sizes and integrals are known."""

    def __init__(self, mesh: Mesh, scope: Scope, signals: Mapping[Expr, Array]) -> None:
        self.mesh, self.scope, self.signals = mesh, scope, dict(signals)

    def with_lags(self, delays: Iterable[tuple[Expr, Array]]) -> Course:
        """Each lag comes with its delay, and inner ones come first."""
        course = Course(self.mesh, self.scope, self.signals)
        for lag, delay in delays:
            course.signals[lag] = self.mesh.read(course(lag.args[0]), self.mesh.places - delay)
        return course

    def each(self, function: Callable[[Scope], Any]) -> Any:
        def at_node(time: Array, values: list[Array]) -> Any:
            return function(self.scope.given({TIME: time, **dict(zip(self.signals, values, strict=True))}))

        return jax.vmap(at_node)(self.mesh.times, list(self.signals.values()))

    def __call__(self, formula: Expr) -> Array:
        return self.each(lambda scope: jnp.asarray(scope(formula)))  # type: ignore[no-any-return]
