"""Columns that hold the count so far: their empty cells, their falls, and noticing one that is not declared."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from jaxepi.files import headers, remarks
from jaxepi.files.repeats import Entry
from jaxepi.files.size import Limit
from jaxepi.files.table import Table
from jaxepi.files.text import quoted

G = TypeVar("G", bound=Hashable)

_COMPLETED = Limit(cells=4_000_000)  # once each part has a cell at each time
_TELLING_ROWS = 6  # with fewer, values that never fall are too common to suggest a running total
_CORRECTIONS = 0.05  # the share of its rise that a published running total may take back


def completed(
    table: Table,
    entries: Mapping[tuple[G, float], Sequence[Entry]],
    part: Callable[[Entry], Hashable] | None,
    missing: float | None,
    may_interpolate: bool,
) -> dict[tuple[G, float], list[Entry]]:
    """`entries` are by group and time. If they are to be added up, `part` gives the place or kind of each.

    A total never restarts, so `missing` holds only until it is first known. From then on, a part without a row is as
    unknown as one with an empty cell: as 0, it would make the sum fall and then leap. If it `may_interpolate`, such a
    part rises evenly between its values and stays at its last, so that the rate of the sum is the sum of the rates.
    """
    times: dict[G, list[float]] = defaultdict(list)
    cells: dict[tuple[G, Hashable], dict[float, list[Entry]]] = defaultdict(dict)
    for (group, time), own in entries.items():
        times[group].append(time)
        for entry in own:
            cells[group, part and part(entry)].setdefault(time, []).append(entry)
    parts = Counter(group for group, _ in cells)
    _COMPLETED.check(sum(count * len(times[group]) for group, count in parts.items()), 1)
    _warn_of_an_early_end(table, cells, times, may_interpolate)
    found: dict[tuple[G, float], list[Entry]] = {key: [] for key in entries}
    for (group, _), rows in cells.items():
        known = sorted(time for time, own in rows.items() if all(entry.value is not None for entry in own))
        later = [time for time in times[group] if known and time > known[0]]
        estimates: dict[float, float | None] = dict.fromkeys(later)
        if later and may_interpolate and parts[group] > 1:
            totals = [rows[time][0].value or 0.0 for time in known]
            estimates = dict(zip(later, np.interp(later, known, totals).tolist(), strict=True))
        for time in {*rows, *later}:
            for entry in rows.get(time) or [rows[known[0]][0]._replace(value=None)]:
                value = estimates.get(time, missing) if entry.value is None else entry.value
                found[group, time].append(entry._replace(value=value))
    # A message names the first cell of a time, which should be one that is in the file.
    return {key: _stated_first(own, entries[key]) for key, own in found.items()}


def _warn_of_an_early_end(
    table: Table,
    cells: Mapping[tuple[G, Hashable], Mapping[float, Sequence[Entry]]],
    times: Mapping[G, Sequence[float]],
    does_stay: bool,
) -> None:
    """Of a part whose rows end. If its total `does_stay` in the sum, only a new name does harm."""
    latest_start: dict[G, float] = {}
    for (group, _), rows in cells.items():
        latest_start[group] = max(min(rows), latest_start.get(group, min(rows)))
    for (group, _), rows in cells.items():
        end = max(rows)
        lost = sum(time > end for time in times[group])
        if latest_start[group] > end if does_stay else lost > 1:
            outcome = (
                "Another starts later. If that is its new name, it is counted twice: give both one name"
                if does_stay
                else f"The {lost:,} later sums are left out. Add its rows, or leave it out with `where`"
            )
            remarks.warn(
                f"{table.title}: one of the running totals that are added up ends at "
                f"{table.place(rows[end][0].row)}. {outcome}"
            )
            return


def _stated_first(cells: list[Entry], stated: Sequence[Entry]) -> list[Entry]:
    rows = {entry.row for entry in stated}
    return sorted(cells, key=lambda entry: (entry.row not in rows, entry.row))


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
            f"{table.title}: the values under {quoted(name)} keep rising, as a running total does, but are read as "
            "they stand. If they are the count so far, write cumulative = true. If not, write cumulative = false"
        )
