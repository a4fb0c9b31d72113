"""Steep curves in age, which no polynomial follows: infinite at age 0, all but a jump, or a profile of many rows.

Whether a curve counts as steep is read from its formula, so that all points of a sweep share a kernel. To count one
that is not costs time, and no accuracy. `basis` takes a steep hazard out of the cells, and `onset` makes it finite.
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
_SAMPLES = 128  # of a hazard, in each of the two passes of `last_age`
_NODES, _WEIGHTS = gauss(20)
# From values at those nodes to their integrals from 0 to each node.
_RUNNING = legendre.legval(2 * _NODES - 1, legendre.legint(lagrange(_NODES), lbnd=-1)) / 2
_SPAN = name("first span")


@lru_cache(maxsize=4096)
def is_steep(curve: Expr) -> bool:
    """Whether the formula's tree allows it to be, for some values of the parameters."""
    turns = set(algebra.landmarks([curve], AGE)) - set(algebra.breakpoints([curve], AGE)[0])
    return bool(turns) or any(_may_be_steep(node) for node in walk(curve) if node.has_age)


def _may_be_steep(node: Expr) -> bool:
    match node.op:
        case "divide":
            at_zero = rewrite(node.args[1], lambda part: ZERO if part is AGE else part)
            return node.args[1].has_age and algebra.without(at_zero, ()) is ZERO
        case "power":
            return not (node.args[1].op == "constant" and 0 <= node.args[1].data <= _HIGHEST_POWER)
    return node.op not in _BOUNDED or algebra.is_long_profile(node)


def last_age(scope: Scope, hazard: Expr, bound: Array, depth: float) -> Array:
    """The age at which the cumulative hazard passes `depth`, or `bound`. A steep one overflows soon after."""

    def narrowed(_: int, bound: Array) -> Array:
        ages = bound * (np.arange(1, _SAMPLES + 1) / _SAMPLES).astype(bound.dtype)
        rates = jnp.broadcast_to(scope.given({AGE: ages})(hazard), ages.shape)
        lower_sums = jnp.cumsum(jnp.minimum(rates[:-1], rates[1:])) * (bound / _SAMPLES)
        return jnp.where(lower_sums > depth, ages[1:], bound).min()

    return lax.stop_gradient(lax.fori_loop(0, 2, narrowed, lax.stop_gradient(bound)))


class Onset(NamedTuple):
    """Curves that are infinite at age 0, made constant over a short first span of ages.

    The constants are means weighted by survival, so as many leave by each exit within the span, and infect as many,
    as truly do. Only their timing inside it is lost.
    """

    span: Array  # 0 where no curve is infinite
    inputs: dict[Expr, Array]
    finite: dict[Expr, Expr]  # for each steep curve, its stand-in, which reads the `inputs`


def onset(scope: Scope, curves: Sequence[Expr], hazard: Expr, span: Array) -> Onset:
    """The mean of each steep curve g over the span: ∫ g s da / ∫ s da, with the survival s under the hazard.

    With a = span x^m, a power of a that is infinite at 0 becomes a high power of x, which Gauss's rule suits.
    """
    steep = [curve for curve in dict.fromkeys(curves) if is_steep(curve)]
    if not steep:
        return Onset(jnp.zeros(()), {}, {})
    power = by_precision(24, 6)  # m: as high as leaves the first node's age a number
    shares, jacobian = (array.astype(span.dtype) for array in (_NODES**power, power * _NODES ** (power - 1)))
    early = scope.given({AGE: jnp.maximum(span * shares, tiny() ** 2)})
    rates = early(hazard) * jacobian * span
    survival, exposure = jnp.exp(-matmul(rates, _RUNNING)), matmul(rates, _WEIGHTS)
    # The mean survival under the constant hazard that stands in: (1 - exp(-x))/x, or its series.
    is_slight = exposure < 1e-4
    stay = jnp.where(is_slight, 1 - exposure / 2, -jnp.expm1(-exposure) / jnp.where(is_slight, 1, exposure))

    inputs, finite, is_infinite = {}, {}, jnp.asarray(False)
    for index, curve in enumerate(steep):
        values, mean = early(curve), name(f"first mean {index}")
        inputs[mean] = matmul(values * jacobian * survival, _WEIGHTS) / stay
        finite[curve] = apply("where", apply("less", AGE, _SPAN), mean, curve)
        # Across so short a span, a finite curve changes by far less than a hundredth.
        is_infinite |= jnp.abs(values[len(values) // 2]) > 1.01 * jnp.abs(values[-1])
    span = jnp.where(is_infinite, span, 0)
    return Onset(span, inputs | {_SPAN: span}, finite)
