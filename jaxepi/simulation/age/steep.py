"""Steep curves in age, which no polynomial follows: infinite at age 0, all but a jump, or a profile of many rows.

Whether a curve counts as steep is read from its formula, so that all points of a sweep share a kernel. To count one
that is not costs time, and no accuracy. The module `basis` factors the survival under a steep hazard out of the cells'
polynomials. Here, `desingularised` makes a curve finite at age 0.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.model import algebra
from jaxepi.model.expression import AGE, COMPARISONS, LOGIC, PROFILES, ZERO, Expr, apply, name, rewrite, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange
from jaxepi.numerics.precision import by_precision, tiny

_BOUNDED = (  # the operations that are finite wherever their arguments are
    *("age", "add", "subtract", "multiply", "negative", "where", "minimum", "maximum", "abs"),
    *("exp", "expm1", "log1p", "sqrt", "sin", "cos", "tanh", *COMPARISONS, *LOGIC, *PROFILES),
)
_HIGHEST_POWER = 4  # that the polynomials of the coarsest cells hold
_PASSES, _SAMPLES = 2, 128  # of `last_age`, and the samples of the hazard in each
_NODES, _WEIGHTS = gauss(20)
# From values at those nodes to their integrals from 0 to each node.
_RUNNING = legendre.legval(2 * _NODES - 1, legendre.legint(lagrange(_NODES), lbnd=-1)) / 2
_SPAN = name("first span")
# The m of a = span x^m, in double and in single precision: as high as it can be before the first node's age underflows.
_GRADING_POWERS = 24, 6
_SMALL_EXPOSURE = 1e-4  # below this x, (1 - exp(-x))/x is taken from its series
# Across so short a span a finite curve hardly changes. One that falls by more than this factor is infinite at 0.
_SINGULAR_RATIO = 1.01


@lru_cache(maxsize=4096)
def is_steep(curve: Expr) -> bool:
    """Whether the formula's tree allows it to be, for some values of the parameters."""
    # A smooth function of `a - c` may have a narrow edge or peak at c. At a breakpoint a cell ends anyway.
    breakpoints, _ = algebra.breakpoints([curve], AGE)
    centres = set(algebra.landmarks([curve], AGE)) - set(breakpoints)
    return bool(centres) or any(_may_be_steep(node) for node in walk(curve) if node.has_age)


def _may_be_steep(node: Expr) -> bool:
    """True of a quotient whose divisor is 0 at age 0, a high or negative power, and whatever is not `_BOUNDED`."""
    match node.op:
        case "divide":
            at_zero = rewrite(node.args[1], lambda part: ZERO if part is AGE else part)
            return node.args[1].has_age and algebra.without(at_zero, ()) is ZERO
        case "power":
            return not (node.args[1].op == "constant" and 0 <= node.args[1].data <= _HIGHEST_POWER)
    return node.op not in _BOUNDED or algebra.is_long_profile(node)


def last_age(scope: Scope, hazard: Expr, bound: Array, depth: float) -> Array:
    """An age by which the cumulative hazard has passed `depth`, or else `bound`. A steep one overflows soon after.

    Each pass takes lower Riemann sums up to the last bound, and lowers that to where they pass `depth`.
    """

    def narrowed(_: int, bound: Array) -> Array:
        ages = bound * (np.arange(1, _SAMPLES + 1) / _SAMPLES).astype(bound.dtype)
        rates = jnp.broadcast_to(scope.given({AGE: ages})(hazard), ages.shape)
        lower_sums = jnp.cumsum(jnp.minimum(rates[:-1], rates[1:])) * (bound / _SAMPLES)
        return jnp.where(lower_sums > depth, ages[1:], bound).min()

    return lax.stop_gradient(lax.fori_loop(0, _PASSES, narrowed, lax.stop_gradient(bound)))


class Desingularised(NamedTuple):
    """Curves that are infinite at age 0, made constant over a short first span of ages.

    The constants are means weighted by survival, so as many leave by each exit within the span, and infect as many,
    as truly do. Only their timing inside it is lost.
    """

    span: Array  # 0 where no curve is infinite
    inputs: dict[Expr, Array]  # the values of the span and of the means
    finite: dict[Expr, Expr]  # for each steep curve, its stand-in, which reads the `inputs`


def desingularised(scope: Scope, curves: Sequence[Expr], hazard: Expr, span: Array) -> Desingularised:
    """The mean of each steep curve g over the span: ∫ g s da / ∫ s0 da.

    s is the survival under the hazard, and s0 that under the constant hazard with the same integral over the span.
    With a = span x^m, a power of a that is infinite at 0 becomes a high power of x, which Gauss's rule suits.
    """
    steep = [curve for curve in dict.fromkeys(curves) if is_steep(curve)]
    if not steep:
        return Desingularised(jnp.zeros(()), {}, {})
    power = by_precision(*_GRADING_POWERS)
    relative_ages, jacobian = (
        array.astype(span.dtype) for array in (_NODES**power, power * _NODES ** (power - 1))
    )
    at_nodes = scope.given({AGE: jnp.maximum(span * relative_ages, tiny() ** 2)})
    rates = at_nodes(hazard) * jacobian * span
    survival, exposure = jnp.exp(-matmul(rates, _RUNNING)), matmul(rates, _WEIGHTS)
    # The mean of s0 is (1 - exp(-x))/x, with x the exposure.
    is_small = exposure < _SMALL_EXPOSURE
    mean_survival = jnp.where(
        is_small, 1 - exposure / 2, -jnp.expm1(-exposure) / jnp.where(is_small, 1, exposure)
    )

    inputs, finite, is_infinite = {}, {}, jnp.asarray(False)
    for index, curve in enumerate(steep):
        values, mean = at_nodes(curve), name(f"first mean {index}")
        inputs[mean] = matmul(values * jacobian * survival, _WEIGHTS) / mean_survival
        finite[curve] = apply("where", apply("less", AGE, _SPAN), mean, curve)
        is_infinite |= jnp.abs(values[len(values) // 2]) > _SINGULAR_RATIO * jnp.abs(values[-1])
    span = jnp.where(is_infinite, span, 0)
    return Desingularised(span, inputs | {_SPAN: span}, finite)
