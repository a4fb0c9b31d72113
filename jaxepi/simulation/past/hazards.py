"""The cumulative hazard that a cohort meets as it ages.

A cohort is named by its *birth*: the time at which its age was 0, which may lie before the run. Along its path the age
is a = t - birth. A hazard is split as h(a, t) = fixed(a) + changing(a, t). The fixed part is integrated once for all
cohorts, on panels fitted to it, which takes in a pole at age 0. The changing part is integrated along each path by
Gauss's rule, within one step of the run at a time. A pole in that part converges slowly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.panels import fitted
from jaxepi.age.resolution import AgeResolution
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of
from jaxepi.numerics.piecewise import Piecewise
from jaxepi.numerics.polynomials import gauss, lagrange
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.past.recording import Past

ScopeAt = Callable[[Array], Scope]  # the signals as functions of time

_GRADED_PANELS = 24  # that shrink geometrically towards age 0
_SPLITS = 40  # of the panel with the largest error, for curves that are not constant between breakpoints
_NODES, _WEIGHTS = gauss(4)
# These integrate the cubic through the nodes over the first half of the interval.
_HALF_WEIGHTS = legendre.legval(0, legendre.legint(lagrange(_NODES), lbnd=-1)) / 2


class Exposure(NamedTuple):
    """The integral of a hazard over an interval. A share exp(-whole) survives it."""

    first_half: Array
    whole: Array


def age_edges(scope: Scope, curves: Sequence[Expr], oldest: Array) -> Array:
    """Panels from 0 to `oldest`, on which polynomials follow the curves."""
    splits = 0 if all(map(algebra.is_stepwise, curves)) else _SPLITS
    return fitted(scope, curves, ZERO, oldest, AgeResolution(_GRADED_PANELS, splits, 0)).edges


def age_curve(scope: Scope, formula: Expr) -> Callable[[Array], Array]:
    """A formula as a function of age. At age 0 it has its limit from above."""
    return lambda ages: jnp.broadcast_to(scope.given({AGE: ages + tiny()})(formula), ages.shape)


def age_breakpoints(scope: Scope, formula: Expr) -> Array:
    """The ages at which a formula jumps or bends, in order."""
    return jnp.sort(ages_of(scope, *algebra.breakpoints([formula], AGE)))


class CohortHazard:
    """One compartment's hazard, in its two parts. `edges` are panels in age that suit the fixed one."""

    def __init__(self, scope: Scope, fixed: Expr, changing: Expr, edges: Array) -> None:
        # Of the fixed part, from age 0.
        self.cumulative = Piecewise.antiderivative(edges, age_curve(scope, fixed))
        self.changing = changing

    def fixed_between(self, younger: Array, older: Array) -> Array:
        """The integral of the fixed part between two ages."""
        # Where the cumulative hazard is vast, rounding could make the difference negative enough to overflow.
        return jnp.maximum(self.cumulative(older) - self.cumulative(younger), -1)

    def changing_between(self, scope_at: ScopeAt, births: Array, first: Array, last: Array) -> Exposure:
        """The integral of the changing part between two times, for cohorts that meet no breakpoint between them."""
        length = last - first
        if self.changing is ZERO:
            return Exposure(jnp.zeros_like(length), jnp.zeros_like(length))

        def by_node(values: np.ndarray) -> np.ndarray:
            return values.astype(length.dtype).reshape(-1, *[1] * length.ndim)

        times = first + length * by_node(_NODES)
        rates = scope_at(times).given({AGE: jnp.maximum(times - births, tiny())})(self.changing)
        half, whole = ((by_node(weights) * rates).sum(0) for weights in (_HALF_WEIGHTS, _WEIGHTS))
        return Exposure(jnp.where(length > 0, length * half, 0), jnp.where(length > 0, length * whole, 0))

    def changing_in_step(self, past: Past, step: Array, births: Array, until: Array) -> Array:
        """The same for any cohorts, over the part of one step of the run that lies between birth and `until`."""
        start, end = past.edges[step], past.edges[step + 1]
        scope_at = partial(past.at, side=(start + end) / 2)
        earliest = jnp.clip(births, start, end)
        latest = jnp.clip(until, earliest, end)
        ages = jnp.concatenate(
            [jnp.zeros(1), age_breakpoints(past.scope, self.changing), jnp.full(1, jnp.inf)]
        )

        def add_interval(index: Array, so_far: Array) -> Array:
            first = jnp.clip(births + ages[index], earliest, latest)
            last = jnp.clip(births + ages[index + 1], earliest, latest)
            return so_far + self.changing_between(scope_at, births, first, last).whole

        return lax.fori_loop(0, len(ages) - 1, add_interval, jnp.zeros_like(latest))
