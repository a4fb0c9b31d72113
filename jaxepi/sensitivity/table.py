"""The `sensitivity` table: indices over the sample, once for each combination of [table] and [grid]."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from jaxepi.design.design import Design
from jaxepi.question.column import Column, text
from jaxepi.results import parquet
from jaxepi.results.arrow import floats
from jaxepi.results.record import Partition
from jaxepi.results.tally import is_ok
from jaxepi.sensitivity.indices import indices

_KINDS = (
    text("output"),
    text("parameter"),
    Column("points_used", type="int64"),
    Column("points_left_out", type="int64"),
)


def sensitivity_table(design: Design, of: tuple[str, ...], folder: Path, layout: Partition) -> pa.Table:
    sample = design.sample
    assert sample is not None
    inputs = sample.at(np.arange(sample.count))
    carried = [column for column in design.columns if column.name not in sample.draw]
    columns: dict[str, list] = {"output": []}
    combinations = []
    for combination, outputs in enumerate(_samples(folder, layout, of, sample.count)):
        for name, output in zip(of, outputs, strict=True):
            found = indices(sample.method, inputs, output, sample.seed)
            for key, column in {"output": [name] * len(inputs), **found}.items():
                columns.setdefault(key, []).extend(column)
            combinations += [combination] * len(inputs)
    own = (next((kind for kind in _KINDS if kind.name == name), Column(name)) for name in columns)
    return parquet.typed_table([*carried, *own], design.at(np.array(combinations) * sample.count) | columns)


def _samples(folder: Path, layout: Partition, outputs: tuple[str, ...], size: int) -> Iterator[np.ndarray]:
    """Each sample's outputs, as [output, point], with NaN where a point is not ok."""
    pieces, held = [], 0
    for part in layout.parts:
        table = parquet.read_part(layout.path(folder, "points", part), ["status", *outputs])
        numbers = np.array([floats(table[name]) for name in outputs])
        pieces.append(np.where(is_ok(table["status"]), numbers, np.nan))
        held += table.num_rows
        if held >= size:
            *whole, rest = np.split(np.hstack(pieces), range(size, held + 1, size), axis=1)
            yield from whole
            pieces, held = [rest], rest.shape[1]
