"""Columns that hold the count so far: their empty cells, their falls, and noticing one that is not declared."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

from jaxepi.files import headers, remarks
from jaxepi.files.repeats import Entry
from jaxepi.files.table import Table
from jaxepi.files.text import quoted

G = TypeVar("G", bound=Hashable)

_TELLING_ROWS = 6  # with fewer, values that never fall are too common to suggest a running total
_CORRECTIONS = 0.05  # the share of its rise that a published running total may take back


def with_first_cells_filled(
    entries: Mapping[tuple[G, float], Sequence[Entry]], missing: float | None
) -> dict[tuple[G, float], list[Entry]]:
    """`entries` are by group and time. `missing` holds only until a group's total is first known: it never restarts."""
    known_from: dict[G, float] = {}
    for (group, time), own in entries.items():
        if all(entry.value is not None for entry in own):
            known_from[group] = min(time, known_from.get(group, math.inf))
    return {
        (group, time): [
            entry._replace(value=missing)
            if entry.value is None and time < known_from.get(group, math.inf)
            else entry
            for entry in own
        ]
        for (group, time), own in entries.items()
    }


def warn_of_falls(table: Table, totals: Sequence[float], place: Callable[[int], str], outcome: str) -> None:
    if falls := [index for index, (before, after) in enumerate(pairwise(totals), 1) if after < before]:
        more = f", and in {len(falls) - 1:,} more places" * (len(falls) > 1)
        remarks.warn(
            f"{table.title}: the running total falls at {place(falls[0])}{more}. {outcome}. "
            "If the values are no running total, remove `cumulative`"
        )


def warn_if_likely(table: Table, name: str, values: Sequence[float], is_count: bool) -> None:
    """Of values, in order of time, that hardly ever fall. `is_count` says that they are fitted as counts of a flow.

    The header may say so. Otherwise a series must at least double, and not look like a share. New cases rise too,
    so counts must also have slowed down.
    """
    steps = [after - before for before, after in pairwise(values)]
    rise, fall = sum(step for step in steps if step > 0), -sum(step for step in steps if step < 0)
    if not rise:
        return
    is_named = headers.says_running_total(name) and fall < _CORRECTIONS * rise and len(steps) > 1
    is_rising = not fall and sum(step > 0 for step in steps) >= _TELLING_ROWS - 1
    is_shaped = is_rising and values[-1] > max(2 * values[0], 1) and values[0] >= 0
    if is_named or (is_shaped and (not is_count or max(steps[-2:]) < max(steps) / 2)):
        remarks.warn(
            f"{table.source}: the values under {quoted(name)} keep rising, as a running total does, but are read as "
            "they stand. If they are the count so far, write cumulative = true. If not, write cumulative = false"
        )
