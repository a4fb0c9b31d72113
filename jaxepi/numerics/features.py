"""Narrow features of a smooth formula in age or time: which operations can make one, and where one may be.

A bump or a steep edge can lie between the places at which a solver samples a formula. The solver's estimate of its
error then sees nothing wrong. Interval bounds hold between the samples too, so they show where to look more closely.

Between its switches a formula can be narrow only through an operation that is not linear. `_kind_of` sorts those, and
what a solver must test depends on how it samples:

    Gauss panels, held to about 1e-8    `may_hide`          exponentials and waves. An algebraic tail reaches a node
    Runge-Kutta steps, far looser       `is_concentrated`   all of `curves_in`, since such a tail can pass for noise

Only the parts of a formula that do not read the population have bounds. An opaque Python function, which cannot be
read as a formula, has none, and cannot be tested.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.model import algebra
from jaxepi.model.expression import (
    AGE,
    COMPARISONS,
    LOGIC,
    OF_GROUPS,
    ROUNDINGS,
    Expr,
    apply,
    constant,
    walk,
)
from jaxepi.numerics.intervals import Bounds, Interval

_PIECEWISE_CONSTANT = (*COMPARISONS, *LOGIC, *ROUNDINGS, "steps")
_PIECEWISE_LINEAR = ("add", "subtract", "negative", "where", "minimum", "maximum", "abs", "lines")
_REARRANGING = ("whole", "along", "pick", "stack")
_HIGHEST_ALGEBRAIC_POWER = 20  # a higher one is as steep as an exponential

_EXPONENT_RANGE = 60  # over one panel. 16 nodes then see at least a thousandth of any bump
_TAIL_ALLOWANCE = 4  # the further range for each unit by which the exponent stays away from 0
_SATURATED = 45  # an exponent beyond which a factor is as good as 0 or infinite
_PHASE_RANGE = 12  # over one panel: two periods

_PIECES = 8  # into which a stretch is cut, to see whether a curve's change is spread over it
_INSET = 1e-6  # of the pieces from the ends of the stretch, where a switch may lie


class _Kind(Enum):
    """Of an operation that is not linear."""

    PRODUCT = auto()
    WAVE = auto()
    EXPONENTIAL = auto()  # it can fall to nothing between two samples
    ALGEBRAIC = auto()  # a quotient, a low power, a logarithm or the hazard of a stay
    OPAQUE = auto()


@lru_cache(maxsize=4096)
def _degree(node: Expr, variable: Expr) -> int:
    """Between its switches: 0 if the formula is constant, 1 if it is linear, and else 2."""
    if variable not in node.leaves or node.op in _PIECEWISE_CONSTANT:
        return 0
    if node is variable:
        return 1
    return 2 if _kind_of(node, variable) else max(_degree(arg, variable) for arg in node.args)


def _kind_of(node: Expr, variable: Expr) -> _Kind | None:
    """None if the node's own operation is linear, between switches, in those operands that vary."""
    if node.op in (*_PIECEWISE_CONSTANT, *_PIECEWISE_LINEAR, *_REARRANGING):
        return None
    varies = [_degree(arg, variable) > 0 for arg in node.args]
    if not any(varies):
        return None
    match node.op:
        case "multiply" | "dot":
            return _Kind.PRODUCT if all(varies) else None
        case "divide" if not varies[1]:
            return None
        case "sin" | "cos":
            return _Kind.WAVE
        case "exp" | "expm1" | "tanh":
            return _Kind.EXPONENTIAL
        case "power" if not algebra.is_monomial(node, variable):
            power = node.args[1]
            is_low = power.op == "constant" and abs(power.data) <= _HIGHEST_ALGEBRAIC_POWER
            return _Kind.ALGEBRAIC if is_low else _Kind.EXPONENTIAL
        case "call":
            return _Kind.OPAQUE
    return _Kind.ALGEBRAIC


def state_free_parts(formulas: Iterable[Expr], variable: Expr, may_join_groups: bool) -> Iterator[Expr]:
    """The largest parts of the formulas that read `variable` and not the population, inside integrals and lags too.

    Parts in time do not read the age either. If they `may_join_groups`, a sum over groups can be a part, and each part
    has one value in each group. If not, such a sum is taken apart, since bounds cannot be carried through it.
    """

    def is_too_large(node: Expr) -> bool:
        if node.has_state or (node.has_age and variable is not AGE):
            return True
        if may_join_groups:
            return not all(index.is_own for index in node.indices)
        return any(part.op in OF_GROUPS and variable in part.leaves for part in walk(node))

    seen, stack = set(), list(formulas)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if is_too_large(node):
                stack += node.args
            elif variable in node.leaves:
                yield node


def may_peak(formula: Expr, variable: Expr) -> bool:
    """Whether it has more than sums and products of waves, which a mesh of even panels resolves."""
    kinds = {_kind_of(node, variable) for node in algebra.nodes_reading([formula], variable)}
    return not kinds <= {None, _Kind.PRODUCT, _Kind.WAVE}


def may_hide(formulas: Iterable[Expr], bounds: Bounds) -> Array:
    """For each range in `bounds`, whether a formula may have a feature there that a panel's Gauss nodes miss.

    It may if the phase of a wave, or an exponent, moves far within the range. Where none does, the nodes see all there
    is, and their own estimate of the error can be trusted. A formula with neither costs nothing.
    """
    tests = [jnp.asarray(False)]
    for node in algebra.nodes_reading(formulas, bounds.variable):
        if node.has_state or (node.has_age and node.has_time):
            continue
        match _kind_of(node, bounds.variable):
            case _Kind.WAVE:
                phase = bounds(node.args[0])
                tests.append(phase.high - phase.low > _PHASE_RANGE)
            case _Kind.EXPONENTIAL:
                tests.append(_moves_far(bounds(_exponent_of(node))))
    return reduce(jnp.logical_or, tests)


def _exponent_of(node: Expr) -> Expr:
    """The u of an exponential operation, which is as steep as exp(u)."""
    if node.op == "tanh":
        return constant(2) * node.args[0]
    if node.op == "power":
        return node.args[1] * apply("log", apply("abs", node.args[0]))
    return node.args[0]


def _moves_far(exponent: Interval) -> Array:
    """Whether it ranges so widely in a panel that the nodes could miss a bump, and is not saturated throughout."""
    distance = jnp.maximum(jnp.maximum(exponent.low, -exponent.high), 0)
    allowed = _EXPONENT_RANGE + _TAIL_ALLOWANCE * distance
    return (distance < _SATURATED) & (exponent.high - exponent.low > allowed)


def curves_in(formulas: Iterable[Expr], variable: Expr) -> tuple[Expr, ...]:
    """The nodes that an adaptive step could pass over unseen, each of which is to be tested with `is_concentrated`.

    A sine or an exponential of a linear argument has the same scale everywhere, so the steps adapt to it by themselves.
    What only decides a comparison is left to the search for switches.
    """
    curves, seen, stack = [], set(), list(formulas)
    while stack:
        if (node := stack.pop()) in seen or _degree(node, variable) < 2:
            continue
        seen.add(node)
        stack += node.args
        is_uniform = node.op in ("sin", "cos", "exp", "expm1") and _degree(node.args[0], variable) == 1
        if not is_uniform and _kind_of(node, variable) not in (None, _Kind.OPAQUE):
            curves.append(node)
    return tuple(curves)


def pieces_and_whole(start: Array, length: Array) -> Interval:
    """The ranges over which `is_concentrated` needs bounds, as a column: equal pieces of a stretch, then all of it."""
    edges = np.linspace(_INSET, 1 - _INSET, _PIECES + 1, dtype=start.dtype)[:, None]
    lows, highs = np.vstack([edges[:-1], edges[:1]]), np.vstack([edges[1:], edges[-1:]])
    return Interval(start + lows * length, start + highs * length)


def is_concentrated(curve: Interval, negligible: Array) -> Array:
    """Whether a curve may have a feature that is narrow beside a stretch, given its bounds over `pieces_and_whole`.

    A curve that one step can follow has bounds that shrink about in proportion, from the whole to its pieces. If one
    piece holds half of the change, that is a narrow feature. If all shrink even faster than a parabola's do at its
    vertex, the bounds are too loose to tell. A change that is `negligible` is no feature.
    """
    widths = curve.high - curve.low
    piece, whole = widths[:-1].max(0), widths[-1]
    return (whole > negligible) & ((2 * piece >= whole) | (2 * _PIECES**2 * piece < whole))
