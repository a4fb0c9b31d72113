"""The points of a sweep: [table], [grid] and [sample] multiplied, slowest first."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxepi.design import limits
from jaxepi.design.axes import Axis
from jaxepi.design.sample import Sample
from jaxepi.design.scenarios import Scenarios
from jaxepi.errors import InputError
from jaxepi.question.column import Column, text


@dataclass(frozen=True)
class Design:
    table: Scenarios | None = None
    grid: Mapping[str, Axis] = field(default_factory=dict)
    sample: Sample | None = None

    def __post_init__(self) -> None:
        if len(self.names) > limits.SWEPT_NAMES:
            raise InputError(f"a sweep can vary at most {limits.SWEPT_NAMES:,} names")
        for name, times in Counter(self.names).items():
            if times > 1:
                raise InputError(f"'{name}' is swept in more than one of [table], [grid] and [sample]")
        if self.count > limits.POINTS:
            sizes = " × ".join(f"{factor.count:,}" for factor in self._factors)
            raise InputError(f"the sweep has {sizes} points, and the limit is {limits.POINTS:,}")

    @property
    def _factors(self) -> list[Scenarios | Axis | Sample]:
        return [factor for factor in (self.table, *self.grid.values(), self.sample) if factor]

    @property
    def count(self) -> int:
        return math.prod(factor.count for factor in self._factors)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of a point, labels included."""
        table, sample = self.table.columns if self.table else (), self.sample.draw if self.sample else ()
        return (*table, *self.grid, *sample)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.table.labels if self.table else ()

    @property
    def swept(self) -> tuple[str, ...]:
        labels = self.labels
        return tuple(name for name in self.names if name not in labels)

    @property
    def columns(self) -> list[Column]:
        return [text(name) if name in self.labels else Column(name) for name in self.names]

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each name at these points."""
        columns: dict[str, np.ndarray] = {}
        if self.sample:
            points, row = np.divmod(points, self.sample.count)
            if self.sample.count < len(row):  # quantiles cost more than look-ups
                whole = self.sample.at(np.arange(self.sample.count))
                columns |= {name: column[row] for name, column in whole.items()}
            else:
                columns |= self.sample.at(row)
        for name, axis in reversed(list(self.grid.items())):
            points, index = np.divmod(points, axis.count)
            columns[name] = axis.at(index)
        if self.table:
            columns |= self.table.at(points)
        return {name: columns[name] for name in self.names}

    def to_dict(self) -> dict[str, Any]:
        sections = {
            "table": self.table.to_dict() if self.table else None,
            "grid": {name: axis.to_dict() for name, axis in self.grid.items()},
            "sample": self.sample.to_dict() if self.sample else None,
        }
        return {key: section for key, section in sections.items() if section}
