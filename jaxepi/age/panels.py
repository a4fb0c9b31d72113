"""Gauss panels over age, which grow geometrically and are split where their error estimate asks for it."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.resolution import AgeResolution
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of, inserted
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange, sums_before
from jaxepi.numerics.precision import accuracy, tiny


def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Gauss nodes, and a probe beside each end that shows what the nodes miss."""
    inner, weights = gauss(count)
    nodes = np.concatenate([[1e-5], inner, [1 - 1e-5]])
    basis = np.pad(lagrange(inner), ((0, 0), (1, 1)))
    running = legendre.legval(2 * nodes - 1, legendre.legint(basis, lbnd=-1)) / 2
    misfit = (legendre.legval(2 * nodes - 1, basis) - np.eye(count + 2))[:, [0, -1]]
    # At a jump or a kink, the error of Gauss's rule is about a twentieth of the misfit. Otherwise it is far less.
    return nodes, np.pad(weights, 1), running, misfit / 20


NODES, WEIGHTS, _RUNNING, _MISFIT = _rule(14)
_SUMS = np.column_stack([WEIGHTS, _MISFIT])  # one product serves the integral and its error
_PROBES = 4.0 ** np.arange(-18, 21)


class Panels(NamedTuple):
    edges: Array

    @property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def ages(self) -> Array:
        """By panel and node. An empty panel at 0 keeps clear of a rate that is infinite there."""
        return self.edges[:-1, None] + self.widths[:, None] * NODES.astype(self.edges.dtype) + tiny()

    @property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def cut_at(self, edges: Array) -> "Panels":
        """With further edges, but for a first one at 0."""
        return Panels(inserted(self.edges, edges[1:]))

    def scope(self, scope: Scope) -> Scope:
        return scope.at(AGE, self.ages, self.ages - 2 * tiny())

    def bounds(self, scope: Scope) -> Bounds:
        """Of formulas in each panel."""
        return Bounds(scope, AGE, self.edges[:-1] + tiny(), self.edges[1:] + tiny())

    def unseen(self, scope: Scope, curve: Expr, weight: Array) -> Array:
        """By panel, the most that features which the nodes may miss could add to the integral of curve * weight."""
        bounds = self.bounds(scope)
        hides = may_hide([curve], bounds)
        if not hides.ndim:
            return jnp.zeros_like(self.widths)
        most = self.widths * self.spread(weight).max(-1)
        seen = self.integrals(jnp.abs(self.scope(scope)(curve)) * weight).sum() + tiny()
        stake = jnp.fmin((bounds(curve).high - bounds(curve).low) * most, seen)
        return lax.stop_gradient(jnp.where(hides & (most > 0), stake, 0))

    def spread(self, values: Array) -> Array:
        return jnp.broadcast_to(values, (len(self.edges) - 1, len(NODES)))

    def integrals(self, values: Array) -> Array:
        return self.widths * matmul(self.spread(values), _SUMS)[:, 0]

    def errors(self, values: Array) -> Array:
        return lax.stop_gradient(self.widths * jnp.abs(matmul(self.spread(values), _SUMS)[:, 1:]).sum(-1))

    def cumulative(self, values: Array) -> tuple[Array, Array]:
        """The integral from age 0 to each node, and to the last edge, of something that is not negative."""
        whole = self.integrals(values)
        within = self.widths[:, None] * matmul(self.spread(values), _RUNNING)
        return sums_before(whole)[:, None] + jnp.where(within < -1, -1, within), whole.sum()


def reach(scope: Scope, hazard: Expr, depth: float) -> Array:
    """Roughly the age at which the cumulative hazard passes `depth`."""

    def add_stretch(held: tuple, end: Any) -> tuple[tuple, None]:
        age, left, earlier = held
        rate = jnp.asarray(scope.given({AGE: end})(hazard))
        least = jnp.minimum(rate, earlier)
        least, width = jnp.where(least > tiny(), jnp.minimum(least, 1 / tiny()), tiny()), 0.75 * end
        return (age + jnp.clip(left / least, 0, width), left - least * width, rate), None

    youngest = jnp.asarray(_PROBES[0])
    first = youngest, jnp.asarray(depth, youngest.dtype), jnp.asarray(scope.given({AGE: youngest})(hazard))
    # The odd factor keeps panel edges off round breakpoints.
    return lax.stop_gradient(1.0137 * lax.scan(add_stretch, first, _PROBES[1:])[0][0])


def fitted(
    scope: Scope,
    curves: Collection[Expr],
    hazard: Expr,
    end: Array,
    age_resolution: AgeResolution,
    is_outline: bool = False,
) -> Panels:
    """Panels from 0 to `end` on which the curves, times the survival under `hazard`, integrate well.

    An outline has no edges at the rows of a long profile.
    """
    formulas = [*curves, hazard]
    places, switches = algebra.breakpoints(formulas, AGE, is_outline)
    marks = [mark for mark in algebra.landmarks(formulas, AGE) if mark not in places]
    fixed = jnp.append(ages_of(scope, places, switches), lax.stop_gradient(ages_of(scope, marks)))
    shares = jnp.asarray(
        np.concatenate(
            [
                [0],
                age_resolution.growth ** -np.arange(age_resolution.geometric)[::-1],
                np.ones(age_resolution.splits),
            ]
        )
    )

    def worst_panel(shares: Array) -> tuple[Array, Array]:
        """The largest share of error in one panel, and where to split that panel."""
        panels = Panels(inserted(shares * end, fixed))
        on_nodes = panels.scope(scope)
        rates = panels.spread(on_nodes(hazard))
        survival = jnp.exp(-panels.cumulative(rates)[0])
        errors = panels.errors(rates) * survival[:, 0]
        for curve in curves:
            integrand = on_nodes(curve) * survival
            doubts = panels.errors(integrand) + panels.unseen(scope, curve, survival)
            errors += doubts / (panels.integrals(jnp.abs(integrand)).sum() + tiny())
        worst = jnp.argmax(errors)
        # A rate may be singular at age 0, and there steep grading gains most.
        cut = panels.edges[worst] + panels.widths[worst] * jnp.where(worst == 0, 1 / 16, 1 / 2)
        return lax.stop_gradient((errors[worst], cut / end))

    def split(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shares, _ = state
        error, cut = worst_panel(shares)
        is_needed = error > accuracy() / 1000
        return count + 1, jnp.where(is_needed, inserted(shares, cut[None])[:-1], shares), is_needed

    if age_resolution.splits:
        start = jnp.asarray(0), shares, jnp.asarray(True)
        shares = lax.while_loop(lambda state: state[2] & (state[0] < age_resolution.splits), split, start)[1]
    return Panels(inserted(shares * end, fixed))
