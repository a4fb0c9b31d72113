"""Holding a native kernel against the plain JAX function, on a few of a sweep's points.

The two round differently, and an ill-conditioned point magnifies that. So each point is also run with its inputs
nudged in their last digits, and the two may differ by a multiple of what the nudges change.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.device import Arrays

_POINTS, _SECONDS = 8, 0.25  # so many are checked, but after the second only while time allows
_NUDGES = np.array([0, -40, -13, -4, -1, 1, 3, 11, 37])  # in units of the last place


class Agreement(NamedTuple):
    """How closely the results of the two must agree."""

    tolerance: float = 1e-7  # relative; in float32 it is 1e-3 at least
    compared: Callable[[Any], Any] = lambda results: results  # leaves out what rounding alone can change
    # Whether an array's first axis is time, along which its largest value sets the scale.
    is_path: bool = False


def mismatch(
    native: Callable[[int, Arrays], Arrays],
    plain: Callable[[Arrays], Arrays],
    count: int,
    inputs: Arrays,
    agreement: Agreement,
) -> str | None:
    """What differs, if anything does. Both functions give the compared arrays, `native` for many points."""
    chosen = np.random.default_rng(0).permutation(count)[:_POINTS]
    started = time.perf_counter()
    for number, point in enumerate(chosen):
        if number > 1 and time.perf_counter() > started + _SECONDS:
            break
        found = native(len(_NUDGES), [_nudged(column[point]) for column in inputs])
        for nudged, expected in zip(found, plain([column[point] for column in inputs]), strict=True):
            if (is_wrong := ~_agrees(nudged, np.asarray(expected), agreement)).any():
                return f"it gave {nudged[0][is_wrong].flat[0]} where JAX gives {np.asarray(expected)[is_wrong].flat[0]}"
    return None


def _nudged(value: np.ndarray) -> np.ndarray:
    if value.dtype.kind != "f":
        return np.stack([value] * len(_NUDGES))
    return np.multiply.outer((1 + _NUDGES * np.finfo(value.dtype).eps).astype(value.dtype), value)


@np.errstate(all="ignore")
def _agrees(nudged: np.ndarray, expected: np.ndarray, agreement: Agreement) -> np.ndarray:
    is_same = ((nudged == expected) | ((nudged != nudged) & (expected != expected))).any(0)
    if expected.dtype.kind != "f":
        return is_same
    tolerance = max(agreement.tolerance, 1e-3 * (expected.dtype == np.float32))
    size = np.where(np.isfinite(expected), np.abs(expected), 0)
    size = size.max(0) if agreement.is_path and size.ndim else size
    # The floor is for a result such as an elasticity of 0, which is rounding error and nothing else.
    allowed = tolerance * (size + (1e-6 if agreement.is_path else 1e-3)) + 30 * np.fmax.reduce(
        np.abs(nudged - nudged[0])
    )
    return is_same | (np.abs(nudged[0] - expected) <= allowed)
