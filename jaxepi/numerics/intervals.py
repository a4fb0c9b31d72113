"""Bounds on a formula over a range of one variable, by interval arithmetic (Moore 1966).

Sampling can miss a narrow bump, and bounds cannot: the formula never leaves them. They are wider than its true range
where the variable occurs more than once, by an amount that shrinks in proportion to the range. An opaque Python
function is only sampled at the two ends. Rounding is not directed outwards, so the bounds hold only to
within rounding.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.model.expression import COMPARISONS, LOGIC, PROFILES, Expr
from jaxepi.model.knots import levels_between
from jaxepi.model.scope import Scope, operate

_RISING = ("exp", "expm1", "tanh", "minimum", "maximum", "add", "floor", "ceil")  # in every operand


class Interval(NamedTuple):
    low: Array
    high: Array

    @classmethod
    def around(cls, *values: Array) -> Interval:
        """The smallest that holds all the values. A NaN, such as 0 times infinity, is left out."""
        return cls(reduce(jnp.fmin, values), reduce(jnp.fmax, values))

    @property
    def has_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0)

    @property
    def is_zero(self) -> Array:
        return (self.low == 0) & (self.high == 0)


class Bounds:
    """Of formulas while `variable` runs from `low` to `high`, which may be arrays. `scope` gives all other leaves."""

    def __init__(self, scope: Scope, variable: Expr, low: Array, high: Array) -> None:
        self._scope, self.variable, self._known = scope, variable, {variable: Interval(low, high)}

    def __call__(self, node: Expr) -> Interval:
        if node not in self._known:
            if self.variable in node.leaves:
                self._known[node] = _bounded(node, [self(arg) for arg in node.args])
            else:
                self._known[node] = Interval(value := self._scope(node), value)
        return self._known[node]


def _bounded(node: Expr, args: list[Interval]) -> Interval:
    """The bounds of one operation, from those of its operands."""
    x, y = args[0], args[-1]
    match node.op:
        case op if op in _RISING:
            return Interval(*_at_both_ends(node, args))
        case "negative":
            return Interval(-x.high, -x.low)
        case "log" | "log1p" | "sqrt":
            least = -1 if node.op == "log1p" else 0  # of the function's domain
            return Interval(operate(node, [jnp.maximum(x.low, least)]), operate(node, [x.high]))
        case "subtract":
            return Interval(x.low - y.high, x.high - y.low)
        case "multiply" if node.args[0] is node.args[1]:
            return Interval.around(*(base * base for base in _ends_and_zero(x)))
        case "multiply":
            return Interval.around(*(left * right for left in _ends(x) for right in _ends(y)))
        case "divide":
            divisors = [jnp.where(end == 0, 0, end) for end in _ends(y)]  # -0.0 would give the wrong infinity
            return _with_pole(
                Interval.around(*(end / divisor for end in _ends(x) for divisor in divisors)), y
            )
        case "abs":
            return Interval.around(*map(jnp.abs, _ends_and_zero(x)))
        case "power":
            return _of_power(node, x, y)
        case "sin" | "cos":
            return _of_wave(node, x)
        case op if op in (*COMPARISONS, *LOGIC):
            surely, maybe = _truth(op, x, y)
            return Interval(surely.astype(x.low.dtype), maybe.astype(x.low.dtype))
        case "where":
            return _of_choice(*args)
        case op if op in PROFILES:
            found, (knots, levels) = Interval.around(*_at_both_ends(node, args)), node.data
            lowest, highest = levels_between(knots, levels, x.low, x.high)
            return Interval(jnp.minimum(found.low, lowest), jnp.maximum(found.high, highest))
    # Any other function is taken to be monotone, one way or the other.
    return Interval.around(*_at_both_ends(node, args))


def _at_both_ends(node: Expr, args: list[Interval]) -> tuple[Array, Array]:
    return operate(node, [arg.low for arg in args]), operate(node, [arg.high for arg in args])


def _ends(x: Interval) -> tuple[Array, ...]:
    """One only, if it does not depend on the variable."""
    return (x.low,) if x.low is x.high else tuple(x)


def _ends_and_zero(x: Interval) -> tuple[Array, ...]:
    """Where a function that is monotone on either side of 0 has its extremes."""
    return x.low, x.high, jnp.clip(0, x.low, x.high)


def _of_power(node: Expr, base: Interval, power: Interval) -> Interval:
    corners = (operate(node, [x, y]) for x in _ends_and_zero(base) for y in _ends(power))
    is_negative_and_odd = (power.low < 0) & (power.low - 2 * jnp.floor(power.low / 2) == 1)
    return _with_pole(Interval.around(*corners), base, is_negative_and_odd)


def _with_pole(found: Interval, divisor: Interval, divides: Array | bool = True) -> Interval:
    """The whole line, where a divisor changes sign."""
    if divisor.low is divisor.high:
        return found
    has_pole = divides & (divisor.low < 0) & (divisor.high >= 0)
    return Interval(jnp.where(has_pole, -jnp.inf, found.low), jnp.where(has_pole, jnp.inf, found.high))


def _of_wave(node: Expr, phase: Interval) -> Interval:
    found, first_crest = Interval.around(*_at_both_ends(node, [phase])), 0.25 if node.op == "sin" else 0.0
    # In periods since a crest, so that crests lie at whole numbers and troughs halfway between.
    first, last = (end / (2 * math.pi) - first_crest for end in phase)
    has_crest, has_trough = (jnp.floor(last - offset) >= first - offset for offset in (0, 0.5))
    return Interval(jnp.where(has_trough, -1, found.low), jnp.where(has_crest, 1, found.high))


def _truth(op: str, x: Interval, y: Interval) -> tuple[Array, Array]:
    """Whether a comparison or a logical operation holds throughout the range, and whether it may hold anywhere."""
    match op:
        case "less":
            return x.high < y.low, x.low < y.high
        case "less_equal":
            return x.high <= y.low, x.low <= y.high
        case "equal":
            return (x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high)
        case "not_equal":
            surely_equal, maybe_equal = _truth("equal", x, y)
            return ~maybe_equal, ~surely_equal
        case "logical_and":
            return ~x.has_zero & ~y.has_zero, ~x.is_zero & ~y.is_zero
        case "logical_or":
            return ~x.has_zero | ~y.has_zero, ~x.is_zero | ~y.is_zero
    assert op == "logical_not"
    return x.is_zero, x.has_zero


def _of_choice(test: Interval, if_true: Interval, if_false: Interval) -> Interval:
    either = Interval.around(*if_true, *if_false)
    low, high = (
        jnp.where(test.is_zero, no, jnp.where(test.has_zero, both, yes))
        for yes, no, both in zip(if_true, if_false, either, strict=True)
    )
    return Interval(low, high)
