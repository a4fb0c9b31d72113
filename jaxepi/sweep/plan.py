"""A sweep that has passed every check, with what is known of it before it runs."""

import json
import platform
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jaxlib
import llvmlite
import numpy as np
import pyarrow as pa
import scipy

from jaxepi.errors import InputError
from jaxepi.files.remarks import Remark, collected
from jaxepi.fit.columns import FITTED_ERROR
from jaxepi.model.profile import remarks_on
from jaxepi.results.record import FORMAT, RECORD, digest, read_record, without_wording
from jaxepi.results.summary import counted, in_bytes
from jaxepi.sweep.checks import (
    checked_evaluator,
    warn_of_case,
    warn_of_missing_rows,
    warn_of_origins,
    warn_of_series_elsewhere,
)
from jaxepi.sweep.evaluator import Evaluator
from jaxepi.sweep.file import Sweep
from jaxepi.sweep.shape import Shape
from jaxepi.version import __version__

_FOOTER_BYTES = 250  # for each column of each file


@dataclass(frozen=True)
class Plan:
    sweep: Sweep
    evaluator: Evaluator
    shape: Shape

    @classmethod
    def of(cls, sweep: Sweep) -> "Plan":
        evaluator = checked_evaluator(sweep)
        shape = Shape.of(sweep, evaluator)
        with collected() as said:
            warn_of_case(
                {table: [column.name for column in schema] for table, schema in shape.schemas.items()}
            )
            warn_of_origins(sweep)
            warn_of_series_elsewhere(sweep, evaluator)
            warn_of_missing_rows(sweep)
        return cls(replace(sweep, remarks=(*sweep.remarks, *said)), evaluator, shape)

    def size(self) -> str:
        points = self.sweep.design.count
        footers = _FOOTER_BYTES * sum(map(len, self.shape.schemas.values()))
        size = in_bytes(float(f"{points * self.shape.disk_per_point + footers:.2g}"))
        return f"{counted(points)} of {self.sweep.request.model.name}, about {size} of results"

    @property
    def notes(self) -> list[str]:
        """How the sweep's files were read."""
        return [remark.text for remark in self._remarks() if not remark.is_warning]

    @property
    def warnings(self) -> list[str]:
        """What in the sweep may not mean what its author intends."""
        return [remark.text for remark in self._remarks() if remark.is_warning]

    def _remarks(self) -> list[Remark]:
        return list(dict.fromkeys((*remarks_on(self.sweep.request.model.parameters), *self.sweep.remarks)))

    def record(self, shards: int) -> dict[str, Any]:
        """The content of a new sweep.json."""
        sweep, shape = json.loads(json.dumps(self.sweep.to_dict())), self.shape
        points, precision = self.sweep.design.count, self.sweep.request.precision
        points_per_part = shape.points_per_part(points, self.evaluator.chunk_hint, shards)
        return {
            "format": FORMAT,
            "points": points,
            "points_per_part": points_per_part,
            "tag": digest(without_wording(sweep), precision, points_per_part),
            "precision": precision,
            "tables": {
                name: {"rows_per_point": shape.rows(name), "columns": [column.name for column in schema]}
                for name, schema in shape.schemas.items()
            },
            "versions": [versions()],
            "devices": [],
            "engines": [],
            "fallbacks": [],
            "warnings": [],
            "sweep": sweep,
        }

    def record_to_resume(self, folder: Path, shards: int) -> dict[str, Any]:
        """A folder that was begun without causes, or a fitted curve's errors, is finished so: its parts must agree."""
        record = self.record(shards)
        observed = fit.observe if (fit := self.sweep.request.fit) else ()
        later = {
            "points": [self.shape.cause.name],
            "trajectories": [FITTED_ERROR.of(one).name for one in observed],
        }
        with suppress(InputError):  # the store says what is wrong with a record
            stored = read_record(folder / RECORD)["tables"]
            for table in later.keys() & stored.keys() & record["tables"].keys():
                absent = set(later[table]) - set(stored[table]["columns"])
                stated = record["tables"][table]
                stated["columns"] = [name for name in stated["columns"] if name not in absent]
        return record


def versions() -> dict[str, str]:
    modules = (jax, jaxlib, llvmlite, np, scipy, pa)
    return (
        {"jaxepi": __version__}
        | {module.__name__: module.__version__ for module in modules}
        | {"python": platform.python_version()}
    )


def read_shard(shard: Any) -> tuple[int, int]:
    """K and N, from the text K/N or from a pair."""
    if shard is None:
        return 0, 1
    text = "/".join(map(str, shard)) if isinstance(shard, tuple | list) else str(shard)
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {text}: needs K/N, with K from 0 to N - 1, such as 0/4")
    return int(match[1]), int(match[2])
