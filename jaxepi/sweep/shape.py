"""The tables that a sweep will fill: their columns, their size, and the size of a part."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxepi.question.column import Column, cause_beside
from jaxepi.sweep.evaluator import Evaluator
from jaxepi.sweep.file import Sweep

# A part is what a crash can lose and what a core holds in memory.
_MOST_POINTS = 2**16
_MOST_BYTES = 2**24
_MOST_PARTS = 2**15


@dataclass(frozen=True)
class Shape:
    schemas: Mapping[str, list[Column]]
    axes: Mapping[str, Mapping[str, np.ndarray]]  # the times and ages, of each table but `points`
    cause: Column

    @classmethod
    def of(cls, sweep: Sweep, evaluator: Evaluator) -> "Shape":
        def numbers(*names: str) -> list[Column]:
            return [Column("point", type="int64"), *map(Column, names)]

        status, *answers = evaluator.columns.values()
        cause = cause_beside((*sweep.design.names, *evaluator.columns))
        schemas = {"points": [*numbers(), *sweep.design.columns, status, cause, *answers]}
        simulate, times, axes = sweep.request.simulate, evaluator.times, {}
        if len(times) and evaluator.trajectory_columns and (simulate is None or simulate.trajectories):
            schemas["trajectories"] = numbers("t", *evaluator.trajectory_columns)
            axes["trajectories"] = {"t": times}
        if len(times) and evaluator.density_columns:
            schemas["densities"] = numbers("t", "age", *evaluator.density_columns)
            axes["densities"] = {"t": times, "age": evaluator.ages}
        return cls(schemas, axes, cause)

    def rows(self, table: str) -> int:
        """For each point."""
        return math.prod(map(len, self.axes.get(table, {}).values()))

    @property
    def memory_per_point(self) -> int:
        return sum(8 * len(schema) * self.rows(table) for table, schema in self.schemas.items())

    @property
    def disk_per_point(self) -> int:
        """Computed floats barely compress, and the other columns take almost nothing."""
        return sum(
            self.rows(table) * (7 if field.type == "float64" and field.name not in ("t", "age") else 0)
            for table, schema in self.schemas.items()
            for field in schema
        ) + len(self.schemas["points"])

    def points_per_part(self, points: int, per_second: int, shards: int) -> int:
        """About a second's work, less if that leaves a shard idle, more if it makes too many parts.

        It is a power of two, to fill the kernels' lanes, and does not depend on the machine.
        """
        size = max(per_second, points // _MOST_PARTS)
        size = min(size, _MOST_POINTS, _MOST_BYTES // self.memory_per_point)
        if shards > 1:
            size = min(size, points // shards)
        return 1 << max(int(size), 1).bit_length() - 1
