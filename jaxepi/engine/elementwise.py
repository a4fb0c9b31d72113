"""The rules for primitives that act on each entry by itself."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi.engine import elementary
from jaxepi.engine.elementary import is_nan, maximum, minimum
from jaxepi.engine.graph import BOOL, Node, operation


def converted(x: Node, dtype: np.dtype) -> Node:
    """A float that no integer can hold saturates, and NaN becomes 0, as in XLA."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.cast(dtype)
    limits = np.iinfo(dtype)
    is_high = x >= float(limits.max + 1)
    return is_high.choose(limits.max, (is_high | is_nan(x)).choose(0, maximum(x, limits.min)).cast(dtype))


def _by_integers(op: str, x: Node, y: Node) -> Node:
    """With XLA's answers where the processor would trap."""
    is_zero = y.to("eq", 0)
    is_minus_one = y.to("eq", -1) if x.dtype.kind == "i" else is_zero
    found = x.to(op, (is_zero | is_minus_one).choose(1, y))
    if op == "quot":
        return is_zero.choose(~x.like(0), is_minus_one.choose(0 - x, found))
    return is_zero.choose(x, found)


def _integer_power(x: Node, y: int) -> Node:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _rounded(x: Node, rounding_method: int) -> Node:
    if rounding_method:
        return x.to("roundeven")
    whole = x.to("trunc")
    return (abs(x - whole) >= 0.5).choose(whole + x.like(1).to("copysign", x), whole)


def _selected(which: Node, chosen: Node, *others: Node) -> Node:
    for number, other in enumerate(others, 1):
        chosen = (which if which.dtype == BOOL else which.to("eq", number)).choose(other, chosen)
    return chosen


def sorts_before(x: Node, y: Node) -> Node:
    """NaN comes last."""
    return (x < y) | (is_nan(y) & ~is_nan(x)) if x.dtype.kind == "f" else x < y


def _plain(function: Callable[..., Node], cost: int = 1) -> tuple[Callable[..., Node], int]:
    return lambda _, *operands: function(*operands), cost


def _by_kind(floats: Callable[..., Node], others: Callable[..., Node], cost: int = 1) -> Any:
    return _plain(lambda x, *rest: (floats if x.dtype.kind == "f" else others)(x, *rest), cost)


# For each primitive: a function of its settings and operands, and about how many operations it emits.
RULES: dict[str, tuple[Callable[..., Node], int]] = {
    **{op: _plain(operation(op)) for op in ("sub", "mul", "add", "and", "or", "xor", "lt", "le", "eq", "ne")},
    **{op: _plain(operation(op)) for op in ("sqrt", "floor", "ceil")},
    **{op: _plain(getattr(elementary, op), 30) for op in ("exp", "expm1", "log", "log1p", "sin", "cos")},
    **{op: _plain(getattr(elementary, op), 40) for op in ("tanh", "sinh", "cosh")},
    "add_any": _plain(operator.add),
    "gt": _plain(operator.gt),
    "ge": _plain(operator.ge),
    "lt_to": _plain(sorts_before, 3),
    "le_to": _plain(lambda x, y: ~sorts_before(y, x), 3),
    "not": _plain(operator.invert),
    "neg": _by_kind(operator.neg, lambda x: 0 - x),
    "abs": _by_kind(abs, lambda x: (x < 0).choose(0 - x, x)),
    "div": _by_kind(operator.truediv, lambda x, y: _by_integers("quot", x, y)),
    "rem": _by_kind(elementary.remainder, lambda x, y: _by_integers("rem", x, y), 8),
    "max": _plain(maximum, 3),
    "min": _plain(minimum, 3),
    "clamp": _plain(lambda low, x, high: minimum(maximum(x, low), high), 4),
    "sign": _plain(lambda x: (x > 0).choose(1, (x < 0).choose(0 - x.like(1), x)), 4),
    "is_finite": _plain(lambda x: abs(x) < np.inf),
    "square": _plain(lambda x: x * x),
    "rsqrt": _plain(lambda x: 1 / x.to("sqrt")),
    "pow": _plain(lambda x, y: elementary.power(x, y.cast(x.dtype)), 100),
    "tan": _plain(lambda x: elementary.sin(x) / elementary.cos(x), 40),
    "logistic": _plain(lambda x: 1 / (elementary.exp(-x) + 1), 30),
    "select_n": _plain(_selected),
    "integer_pow": (lambda settings, x: _integer_power(x, settings["y"]), 2),
    "round": (lambda settings, x: _rounded(x, settings["rounding_method"]), 1),
    "convert_element_type": (lambda settings, x: converted(x, np.dtype(settings["new_dtype"])), 1),
}


def combining(primitive: str) -> Callable[[Node, Node], Node]:
    return lambda x, y: RULES[primitive][0]({}, x, y)
