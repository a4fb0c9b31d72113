"""Reading stored parts back, to find the damaged ones and to tally the others."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.results import parquet
from jaxepi.results.arrow import floats
from jaxepi.results.record import Partition
from jaxepi.results.tally import Tally

_THREADS = 4


def survey(
    folder: Path, record: Mapping[str, Any], parts: Iterable[int]
) -> Iterator[tuple[int, Tally | None]]:
    """Each part with its tally, or with None if one of its files is damaged."""
    check = partial(_tally_if_sound, folder, record)
    remaining = iter(parts)
    with ThreadPoolExecutor(_THREADS) as threads:
        while some := list(islice(remaining, 4 * _THREADS)):  # few at a time, so that Ctrl-C is prompt
            yield from zip(some, threads.map(check, some), strict=True)


def _tally_if_sound(folder: Path, record: Mapping[str, Any], part: int) -> Tally | None:
    layout = Partition.of(record)
    span, tally = layout.span(part), None
    for name in layout.tables:
        stated = record["tables"][name]
        try:
            table = parquet.read_part(layout.path(folder, name, part))
        except parquet.DAMAGE:
            return None
        # Checksums cover the pages but not the footer, which holds the names and counts.
        points = np.repeat(np.arange(span.start, span.stop), stated["rows_per_point"])
        if table.column_names != stated["columns"] or not np.array_equal(floats(table["point"]), points):
            return None
        if name == "points":
            tally = Tally.of(table)
    return tally
