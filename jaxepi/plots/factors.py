"""A sweep's design as factors, so that a picture can name the few points that it needs."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxepi.design.axes import Axis, Range, read_axis
from jaxepi.design.sample import read_sample


@dataclass(frozen=True, eq=False)
class Factor:
    """The rows of [table], an axis of [grid], or the rows of [sample]."""

    kind: Literal["table", "grid", "sample"]
    names: tuple[str, ...]
    count: int
    stride: int  # the distance between points that differ by one step in this factor alone
    describe: Callable[[int], dict[str, Any]]
    axis: Axis | None = None

    @property
    def name(self) -> str:
        return self.names[0]

    def ticks(self, most: int) -> "Ticks":
        """Up to `most` of a grid axis's finite values, in rising order."""
        assert self.axis is not None
        index = spread(self.count, most if isinstance(self.axis, Range) else self.count)
        values, first = np.unique(self.axis.at(index), return_index=True)
        finite = np.flatnonzero(np.isfinite(values))
        kept = finite[spread(len(finite), most)]
        scale = self.axis.scale if isinstance(self.axis, Range) else _natural_scale(values[kept])
        return Ticks(self.name, values[kept], index[first[kept]] * self.stride, scale)


class Ticks(NamedTuple):
    name: str
    values: np.ndarray
    offsets: np.ndarray  # added to a slice's first point
    scale: str


class Slices(NamedTuple):
    """Settings of the factors that are not on a picture's axes: a line or a panel each."""

    starts: np.ndarray  # each slice's first point
    varied: list[dict[str, Any]]
    held: dict[str, Any]


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` evenly spread indices below `count`, with both ends."""
    return np.round(np.linspace(0, count - 1, min(count, most))).astype(np.int64)


def _natural_scale(values: np.ndarray) -> str:
    if len(values) < 3 or values[0] <= 0 or values[-1] < 50 * values[0]:
        return "linear"
    steps, log_steps = np.diff(values), np.diff(np.log(values))
    return "log" if log_steps.max() / log_steps.sum() < steps.max() / steps.sum() else "linear"


def read_factors(sweep: Mapping[str, Any]) -> list[Factor]:
    """The factors with more than one value, slowest first."""
    factors: list[Factor] = []

    def add(kind: Any, names: Any, count: int, describe: Any, axis: Axis | None = None) -> None:
        factors.append(Factor(kind, tuple(names), count, math.prod(f.count for f in factors), describe, axis))

    if "sample" in sweep:
        sample = read_sample(sweep["sample"])
        add("sample", sample.draw, sample.count, lambda row: {"draw": row})
    for name, given in reversed(sweep.get("grid", {}).items()):
        axis = read_axis(given)
        words = sweep.get("labels", {}).get(name, name)
        add("grid", [name], axis.count, lambda i, n=words, a=axis: {n: float(a.at(np.array(i)))}, axis)
    if "table" in sweep:
        columns = sweep["table"]["columns"]
        add("table", columns, len(next(iter(columns.values()))), _row_describer(columns))
    return [factor for factor in reversed(factors) if factor.count > 1]


def _row_describer(columns: Mapping[str, list[Any]]) -> Callable[[int], dict[str, Any]]:
    """A row goes by its first label that no other row has, or else by all that differs between rows."""
    differing = {name: cells for name, cells in columns.items() if len(set(cells)) > 1}
    labels = [name for name, cells in differing.items() if not any(isinstance(c, float) for c in cells)]
    unique = [name for name in labels if len(set(columns[name]) - {None}) == len(columns[name])]
    return lambda row: {
        name: float(cell) if name not in labels else cell
        for name in unique[:1] or differing
        if (cell := columns[name][row]) is not None
    }


def slices(others: Sequence[Factor], most: int) -> Slices:
    """Every combination if there are at most `most`. Otherwise a few values of the factor with the fewest,
    with the other axes held at their middle."""
    varied = list(others)
    if math.prod(factor.count for factor in others) > most:
        varied = [min(others, key=lambda factor: (factor.kind != "table", factor.count))] * (most > 1)
    held = {f: (f.count - 1) // 2 if f.kind == "grid" else 0 for f in others if f not in varied}
    choices = [
        dict(zip(varied, indices, strict=True))
        for indices in itertools.product(*(spread(factor.count, most).tolist() for factor in varied))
    ]
    starts = [sum(factor.stride * index for factor, index in (choice | held).items()) for choice in choices]
    return Slices(np.array(starts, np.int64), [_described(choice) for choice in choices], _described(held))


def describe_point(factors: Sequence[Factor], point: int) -> dict[str, Any]:
    return _described({factor: point // factor.stride % factor.count for factor in factors})


def _described(indices: Mapping[Factor, int]) -> dict[str, Any]:
    return {
        name: value for factor, index in indices.items() for name, value in factor.describe(index).items()
    }
