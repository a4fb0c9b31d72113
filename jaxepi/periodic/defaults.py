"""Formulas at a model's default parameters, in NumPy, so that reading a sweep starts no device.

These values size a kernel's arrays, and show a period that is wrong before anything runs. No answer rests on them: the
kernel checks both again at each point.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from jaxepi.model.expression import PROFILES, TIME, Expr, walk

Evaluate = Callable[[Expr, Any], Any]  # a formula at an array of times

# Stands for a number that is not known before the run. It is neither 0 nor 1, which would hide terms.
GUESS = 0.7


def at_defaults(defaults: Mapping[str, Any]) -> Evaluate:
    """What has no default that is a plain number, such as an array or a Python function, is a GUESS."""

    def evaluate(formula: Expr, times: np.ndarray) -> np.ndarray:
        @cache
        def value(node: Expr) -> Any:
            if node is TIME:
                return times
            if node.op == "constant":
                return np.float64(node.data)
            if node.op == "name" and isinstance(defaults.get(node.data), int | float):
                return np.float64(defaults[node.data])
            if node.op in PROFILES:
                return _profile(node, value(node.args[0]))
            if not _is_elementwise(node):
                return np.float64(GUESS)
            return 1.0 * getattr(np, node.op)(*map(value, node.args))

        with np.errstate(all="ignore"):
            return value(formula) + np.zeros_like(times)

    return evaluate


def is_known(*formulas: Expr) -> bool:
    """Whether they are the same at every point, and `at_defaults` has nothing to guess."""
    return all(node.op in ("constant", *PROFILES) or _is_elementwise(node) for node in walk(*formulas))


def _is_elementwise(node: Expr) -> bool:
    return node.data is None and node.op not in ("dot", "stack")


def _profile(node: Expr, places: np.ndarray) -> np.ndarray:
    knots, values = map(np.array, node.data)
    if node.op == "lines":
        return np.interp(places, knots, values)  # type: ignore[no-any-return]
    return values[np.maximum(np.searchsorted(knots, places, "right") - 1, 0)]  # type: ignore[no-any-return]
