"""A batch of points, and what it takes to give some columns for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from jaxepi.engine.device import Points


@dataclass
class Found:
    """Points come first in every array, and NaN stands for null."""

    status: np.ndarray  # Status codes, no higher than `invalid`
    columns: dict[str, Any] = field(default_factory=dict)
    trajectories: dict[str, np.ndarray] = field(default_factory=dict)
    densities: dict[str, np.ndarray] = field(default_factory=dict)
    solution: dict[str, np.ndarray] = field(default_factory=dict)  # inputs for the sections that follow


class Section:
    """One group of columns. Making it checks the request and compiles nothing; calling it is thread-safe."""

    columns: Mapping[str, pa.DataType] = {}
    trajectory_columns: tuple[str, ...] = ()
    used_names: frozenset[str] = frozenset()  # the parameters that it reads
    seconds_per_point = 1e-5  # on a core, within a factor of ten: it sizes the parts of a sweep
    worth_native = 2048  # points in a sweep, from which compiling native code saves time

    def share(self, following: Sequence[Section]) -> None:
        """A section that solves for some inputs may use those that follow it, and so their kernels."""

    def __call__(self, points: Points) -> Found:
        raise NotImplementedError
