"""Bounds on a formula over a range of one variable, by interval arithmetic (Moore 1966).

Sampling can miss a narrow bump, and bounds cannot: the formula never leaves them. They are wider than its true range
where the variable occurs more than once, by an amount that shrinks in proportion to the range. A Python function
that hides its inside is only sampled at the two ends.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.model.expression import PROFILES, Expr
from jaxepi.model.knots import levels_between
from jaxepi.model.scope import Scope, operate

_MONOTONE = ("exp", "expm1", "tanh", "negative", "minimum", "maximum", "add", "floor", "ceil")


class Interval(NamedTuple):
    low: Array
    high: Array

    @classmethod
    def around(cls, *values: Array) -> Interval:
        """A NaN, such as 0 times infinity, is left out."""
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


def _truth(surely: Array, maybe: Array, like: Array) -> Interval:
    return Interval(surely.astype(like.dtype), maybe.astype(like.dtype))


def _bounded(node: Expr, args: list[Interval]) -> Interval:
    x, y = args[0], args[-1]
    ends = lambda: [operate(node, [arg[side] for arg in args]) for side in (0, 1)]  # noqa: E731
    match node.op:
        case op if op in _MONOTONE:
            return Interval(*ends()[:: -1 if op == "negative" else 1])
        case "log" | "log1p" | "sqrt":
            least = -1 if node.op == "log1p" else 0
            return Interval(operate(node, [jnp.maximum(x.low, least)]), operate(node, [x.high]))
        case "subtract":
            return Interval(x.low - y.high, x.high - y.low)
        case "multiply" if node.args[0] is not node.args[1]:
            return Interval.around(*(p * q for p in _ends(x) for q in _ends(y)))
        case "divide":
            divisors = [jnp.where(q == 0, 0, q) for q in _ends(y)]  # -0.0 would give the wrong infinity
            return _with_pole(Interval.around(*(p / q for p in _ends(x) for q in divisors)), y)
        case "abs" | "multiply" | "power":
            # Each is monotone on either side of 0, in each operand.
            bases = x.low, x.high, jnp.clip(0, x.low, x.high)
            others = [[y.low], [y.high]][: len(_ends(y))] if node.op == "power" else [[]]
            found = Interval.around(
                *(operate(node, [p, *(q or [p] * (len(args) - 1))]) for p in bases for q in others)
            )
            return (
                _with_pole(found, x, (y.low < 0) & (y.low - 2 * jnp.floor(y.low / 2) == 1))
                if node.op == "power"
                else found
            )
        case "sin" | "cos":
            found, shift = Interval.around(*ends()), 0.25 * (node.op == "sin")
            first, last = (end / (2 * math.pi) - shift for end in x)  # crests lie at whole numbers
            has_crest, has_trough = (jnp.floor(last - at) >= first - at for at in (0, 0.5))
            return Interval(jnp.where(has_trough, -1, found.low), jnp.where(has_crest, 1, found.high))
        case "less":
            return _truth(x.high < y.low, x.low < y.high, x.low)
        case "less_equal":
            return _truth(x.high <= y.low, x.low <= y.high, x.low)
        case "equal" | "not_equal":
            surely, maybe = (x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high)
            return _truth(surely, maybe, x.low) if node.op == "equal" else _truth(~maybe, ~surely, x.low)
        case "logical_and":
            return _truth(~x.has_zero & ~y.has_zero, ~x.is_zero & ~y.is_zero, x.low)
        case "logical_or":
            return _truth(~x.has_zero | ~y.has_zero, ~x.is_zero | ~y.is_zero, x.low)
        case "logical_not":
            return _truth(x.is_zero, x.has_zero, x.low)
        case "where":
            either = Interval.around(*args[1], *y)
            sides = zip(args[1], y, either, strict=True)
            return Interval(
                *(jnp.where(x.is_zero, no, jnp.where(x.has_zero, both, yes)) for yes, no, both in sides)
            )
        case op if op in PROFILES:
            found, (knots, levels) = Interval.around(*ends()), node.data
            lowest, highest = levels_between(knots, levels, x.low, x.high)
            return Interval(jnp.minimum(found.low, lowest), jnp.maximum(found.high, highest))
    return Interval.around(*ends())


def _ends(x: Interval) -> tuple[Array, ...]:
    return (x.low,) if x.low is x.high else tuple(x)


def _with_pole(found: Interval, divisor: Interval, divides: Array | bool = True) -> Interval:
    if divisor.low is divisor.high:
        return found
    has_pole = divides & (divisor.low < 0) & (divisor.high >= 0)
    return Interval(jnp.where(has_pole, -jnp.inf, found.low), jnp.where(has_pole, jnp.inf, found.high))
