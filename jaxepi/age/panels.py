"""Composite Gauss quadrature over age, on a fixed number of panels.

The panels grow geometrically from age 0, have an edge at each breakpoint, and may be split where their error is
largest. Each has 14 Gauss nodes, and beside each end a probe. The error is estimated from how far the polynomial
through the nodes misses the probes. A feature that lies between all of them shows only in `Panels.unseen`.
"""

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

_PROBE = 1e-5  # its distance from the end of a panel, as a share of the width
_LADDER = 4.0 ** np.arange(-18, 21)  # the ages at which `reach` reads a hazard
OFF_ROUND = 1.0137  # a factor that keeps panel edges off round breakpoints
_CUT_AT_ZERO = 1 / 16  # where a first panel is split. At a pole at age 0, steep grading gains most
_SPLIT_ABOVE = 1e-3  # the error, as a share of `accuracy`, that makes a panel worth splitting


def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """On [0, 1]: the nodes with the probes, their weights, and two matrices that act on values there.

    The first gives the integral up to each node, and the second the estimate of the error at either end.
    """
    inner, weights = gauss(count)
    nodes = np.concatenate([[_PROBE], inner, [1 - _PROBE]])
    basis = np.pad(lagrange(inner), ((0, 0), (1, 1)))
    running = legendre.legval(2 * nodes - 1, legendre.legint(basis, lbnd=-1)) / 2
    misfit = (legendre.legval(2 * nodes - 1, basis) - np.eye(count + 2))[:, [0, -1]]
    # At a jump or a kink, the error of Gauss's rule is about a twentieth of the misfit. Otherwise it is far less.
    return nodes, np.pad(weights, 1), running, misfit / 20


NODES, WEIGHTS, _RUNNING, _MISFIT = _rule(14)
_SUMS = np.column_stack([WEIGHTS, _MISFIT])  # one product serves the integral and its error


class Panels(NamedTuple):
    """Values on them are arrays by panel and node, or anything that broadcasts to those."""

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
        """At the nodes. An empty panel at a breakpoint takes the values before it."""
        return scope.at(AGE, self.ages, self.ages - 2 * tiny())

    def bounds(self, scope: Scope) -> Bounds:
        """Of formulas in each panel."""
        return Bounds(scope, AGE, self.edges[:-1] + tiny(), self.edges[1:] + tiny())

    def unseen(self, scope: Scope, curve: Expr, weight: Array) -> Array:
        """By panel, the most that features which the nodes may miss could add to the integral of curve * weight."""
        bounds = self.bounds(scope)
        hides = may_hide([curve], bounds)
        if not hides.ndim:  # there was nothing to test
            return jnp.zeros_like(self.widths)
        most = self.widths * self.spread(weight).max(-1)
        seen = self.integrals(jnp.abs(self.scope(scope)(curve)) * weight).sum() + tiny()
        # The curve's range over the panel bounds a hidden feature. The cap is a relative error of 1.
        at_most = jnp.fmin((bounds(curve).high - bounds(curve).low) * most, seen)
        return lax.stop_gradient(jnp.where(hides & (most > 0), at_most, 0))

    def spread(self, values: Array) -> Array:
        """Broadcast to one value for each panel and node."""
        return jnp.broadcast_to(values, (len(self.edges) - 1, len(NODES)))

    def integrals(self, values: Array) -> Array:
        """By panel."""
        return self.widths * matmul(self.spread(values), _SUMS)[:, 0]

    def errors(self, values: Array) -> Array:
        """Of the `integrals`."""
        return lax.stop_gradient(self.widths * jnp.abs(matmul(self.spread(values), _SUMS)[:, 1:]).sum(-1))

    def cumulative(self, values: Array) -> tuple[Array, Array]:
        """The integral from age 0 to each node, and to the last edge, of something that is not negative."""
        whole = self.integrals(values)
        within = self.widths[:, None] * matmul(self.spread(values), _RUNNING)
        # The floor keeps a polynomial that fits badly from making the survival overflow.
        return sums_before(whole)[:, None] + jnp.where(within < -1, -1, within), whole.sum()


class _Reached(NamedTuple):
    age: Array
    left: Array  # the cumulative hazard that is still needed to pass the depth
    rate: Array  # at the last rung of the ladder


def reach(scope: Scope, hazard: Expr, depth: float) -> Array:
    """Roughly the age at which the cumulative hazard passes `depth`, or about 1e12 if it never does.

    Between two rungs of a geometric ladder the hazard is taken as the lesser of its values there. So the age is too
    great, unless the hazard dips between them.
    """

    def add_stretch(old: _Reached, end: Any) -> tuple[_Reached, None]:
        rate = jnp.asarray(scope.given({AGE: end})(hazard))
        least = jnp.minimum(rate, old.rate)
        least = jnp.where(least > tiny(), jnp.minimum(least, 1 / tiny()), tiny())
        width = 0.75 * end  # from the rung before, which is at a quarter of this one
        return _Reached(old.age + jnp.clip(old.left / least, 0, width), old.left - least * width, rate), None

    youngest = jnp.asarray(_LADDER[0])
    rate = jnp.asarray(scope.given({AGE: youngest})(hazard))
    last, _ = lax.scan(add_stretch, _Reached(youngest, jnp.asarray(depth, youngest.dtype), rate), _LADDER[1:])
    return lax.stop_gradient(OFF_ROUND * last.age)


class _Splitting(NamedTuple):
    splits: Array
    shares: Array  # the edges that are no breakpoints, over the last. Those not yet used are 1
    goes_on: Array


def fitted(
    scope: Scope,
    curves: Collection[Expr],
    hazard: Expr,
    end: Array,
    age_resolution: AgeResolution,
    omits_rows: bool = False,
) -> Panels:
    """Panels from 0 to `end` on which the curves, times the survival under `hazard`, integrate well.

    The worst panel is split, until all are accurate or the resolution's `splits` are used up. The caller must
    estimate the error. If it `omits_rows`, the rows of a long table in age get no edges of their own.
    """
    formulas = [*curves, hazard]
    places, switches = algebra.breakpoints(formulas, AGE, omits_rows)
    centres = [centre for centre in algebra.landmarks(formulas, AGE) if centre not in places]
    fixed = jnp.append(ages_of(scope, places, switches), lax.stop_gradient(ages_of(scope, centres)))
    geometric = age_resolution.growth ** -np.arange(age_resolution.geometric)[::-1]
    shares = jnp.asarray(np.concatenate([[0], geometric, np.ones(age_resolution.splits)]))

    def worst_panel(shares: Array) -> tuple[Array, Array]:
        """The largest share of error in one panel, and where to split that panel."""
        panels = Panels(inserted(shares * end, fixed))
        on_nodes = panels.scope(scope)
        rates = panels.spread(on_nodes(hazard))
        survival = jnp.exp(-panels.cumulative(rates)[0])
        errors = panels.errors(rates) * survival[:, 0]
        for curve in curves:
            integrand = on_nodes(curve) * survival
            error = panels.errors(integrand) + panels.unseen(scope, curve, survival)
            errors += error / (panels.integrals(jnp.abs(integrand)).sum() + tiny())
        worst = jnp.argmax(errors)
        cut = panels.edges[worst] + panels.widths[worst] * jnp.where(worst == 0, _CUT_AT_ZERO, 1 / 2)
        return lax.stop_gradient((errors[worst], cut / end))

    def split(old: _Splitting) -> _Splitting:
        error, cut = worst_panel(old.shares)
        is_needed = error > accuracy() * _SPLIT_ABOVE
        shares = jnp.where(is_needed, inserted(old.shares, cut[None])[:-1], old.shares)
        return _Splitting(old.splits + 1, shares, is_needed)

    if age_resolution.splits:
        first = _Splitting(jnp.asarray(0), shares, jnp.asarray(True))
        shares = lax.while_loop(
            lambda now: now.goes_on & (now.splits < age_resolution.splits), split, first
        ).shares
    return Panels(inserted(shares * end, fixed))
