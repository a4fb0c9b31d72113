"""An axis of [grid]: a list of values, or an even range whose values are computed by index."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from jaxepi.design import limits
from jaxepi.errors import InputError
from jaxepi.question import values


@dataclass(frozen=True, eq=False)
class Listed:
    entries: np.ndarray

    @property
    def count(self) -> int:
        return len(self.entries)

    def at(self, index: np.ndarray) -> np.ndarray:
        return self.entries[index]

    def to_dict(self) -> Any:
        return values.storable(self.entries)


@dataclass(frozen=True)
class Range:
    first: float
    last: float
    count: int
    scale: str

    def at(self, index: np.ndarray) -> np.ndarray:
        steps = max(self.count - 1, 1)
        if self.scale == "log":
            inner = 10.0 ** _between(math.log10(self.first), math.log10(self.last), index, steps)
        else:
            inner = _between(self.first, self.last, index, steps)
        return np.where(index == 0, self.first, np.where(index == steps, self.last, inner))

    def to_dict(self) -> Any:
        return {"from": self.first, "to": self.last, "count": self.count, "scale": self.scale}


Axis = Listed | Range


def _between(first: float, last: float, index: np.ndarray, steps: int) -> np.ndarray:
    """Even steps, in whole numbers where they fit, so that users find 0.3 and not 0.30000000000000004."""
    low, high = Fraction(repr(first)), Fraction(repr(last))
    unit = math.lcm(low.denominator, high.denominator)
    if max(abs(low), abs(high), Fraction(1)) * unit * steps < 2**53:
        return (int(low * unit) * (steps - index) + int(high * unit) * index) / (unit * steps)
    return first * ((steps - index) / steps) + last * (index / steps)


def read_axis(value: Any) -> Axis:
    if not isinstance(value, Mapping):
        entries = values.listed(values.number)(value)
        if not entries:
            raise InputError("needs at least one value")
        return Listed(np.array(entries))
    readers = {
        "from": values.finite,
        "to": values.finite,
        "count": values.whole(1),
        "scale": values.one_of("linear", "log"),
    }
    given = values.fields(value, readers, required=("from", "to", "count"))
    axis = Range(given["from"], given["to"], given["count"], given.get("scale", "linear"))
    if axis.count > limits.POINTS:
        raise InputError(f"count: a sweep can have at most {limits.POINTS:,} points")
    if axis.count == 1 and axis.first != axis.last:
        raise InputError("count: both ends are included, so it must be at least 2")
    if axis.scale == "log" and min(axis.first, axis.last) <= 0:
        raise InputError("a log scale needs 'from' and 'to' above 0")
    return axis
