"""Where a formula could hide a feature between the nodes of a panel.

A smooth formula can be narrow only through a steep function of something that moves fast: an exponential, a
hyperbolic tangent, a high power or a wave. Interval arithmetic bounds how far each such operand moves in a panel.
Where none moves far, the nodes see all there is, and their own error estimate can be trusted. Quotients need no
test, because their tails reach every node. A Python function that hides its inside cannot be tested.
"""

from collections.abc import Iterable
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxepi.model import algebra
from jaxepi.model.expression import Expr, apply, constant
from jaxepi.numerics.intervals import Bounds, Interval

_EXPONENT_RANGE = 60  # 16 nodes then see at least a thousandth of any bump
_SATURATED = 45  # an exponent beyond which a factor is as good as 0 or infinite
_PHASE_RANGE = 12  # two periods


def exponent_of(node: Expr) -> Expr | None:
    """The u of a node that is as steep as exp(u)."""
    if node.op in ("exp", "expm1"):
        return node.args[0]
    if node.op == "tanh":
        return constant(2) * node.args[0]
    if node.op == "power" and not (node.args[1].op == "constant" and abs(node.args[1].data) <= 20):
        return node.args[1] * apply("log", apply("abs", node.args[0]))
    return None


def may_hide(formulas: Iterable[Expr], bounds: Bounds) -> Array:
    """For each range in `bounds`, whether a formula may have a feature there that Gauss nodes miss."""
    tests = [jnp.asarray(False)]
    for node in algebra.nodes_reading(formulas, variable := bounds.variable):
        is_bounded = not (node.has_state or (node.has_age and node.has_time))
        if not is_bounded or (node.op == "power" and algebra.is_monomial(node, variable)):
            continue
        if node.op in ("sin", "cos"):
            low, high = bounds(node.args[0])
            tests.append(high - low > _PHASE_RANGE)
        elif exponent := exponent_of(node):
            tests.append(_moves_far(bounds(exponent)))
    return reduce(jnp.logical_or, tests)


def _moves_far(exponent: Interval) -> Array:
    distance = jnp.maximum(jnp.maximum(exponent.low, -exponent.high), 0)
    return (distance < _SATURATED) & (exponent.high - exponent.low > _EXPONENT_RANGE + 4 * distance)
