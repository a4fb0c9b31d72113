"""A series from a table: values by time, for all groups together or for each group."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files import Table, curves, remarks, running_totals
from jaxepi.files.options import FileOptions
from jaxepi.files.repeats import Entry, Repeats, warn_of_mixed_kinds
from jaxepi.files.size import KEPT_ROWS
from jaxepi.files.text import quoted
from jaxepi.files.times import Origin, TimeColumn, gaps_in
from jaxepi.model.group_columns import Group, GroupColumns
from jaxepi.model.strata import Stratum


class _Curve(NamedTuple):
    """One group's series, in order of time."""

    times: list[float]
    values: list[float]


def read_series(
    table: Table,
    wanted: curves.Wanted,
    options: FileOptions,
    unit: str | None,
    join: str,
    strata: Sequence[Stratum] = (),
    by: Any = None,
) -> tuple[list[float], list[Any], Origin]:
    """The times, which count from the origin, the values, and the origin.

    If the table has groups of these `strata`, the values have an axis for each stratum, and then one for time.
    """
    time = TimeColumn(table, curves.time_columns(table, wanted), options, unit)
    times = [moment - time.start for moment in curves.filled(table, time.name, time.times)]
    named = None if wanted.values is None else table.find(wanted.values)
    groups = GroupColumns.find(table, strata, by, named, options.repeated, time.names)
    names = list(groups.columns) or [curves.value_column(table, [*time.names, *groups.names], wanted)]
    used = [*time.names, *groups.names, *names]
    _note_reading(table, wanted, time, groups, names[0], used, options)

    entries: dict[tuple[Group, float], list[Entry]] = defaultdict(list)
    for group, own in groups.entries(
        table, {name: curves.values(table, name, wanted) for name in names}
    ).items():
        for entry in own:
            entries[group, times[entry.row]].append(entry)
    if not time.warn_of_dropped_years(used, range(table.rows)) and len(entries) == table.rows * len(names):
        warn_of_mixed_kinds(table, used)
    labels = groups.by.values()
    if options.cumulative:
        part = Repeats(table, entries, used, labels).parts() if options.repeated else None
        entries = running_totals.completed(table, entries, part, options.missing, may_interpolate=True)
    else:
        entries = curves.without_empty_cells(table, entries, options)
    points: dict[Group, dict[float, float]] = defaultdict(dict)
    for (group, moment), value in curves.one_for_each(table, entries, used, options, "time", labels).items():
        if value is not None:
            points[group][moment] = value

    every = sorted(set(times))
    KEPT_ROWS.check(len(every), 1)
    shape = [len(one) if axis in groups.axes else 1 for axis, one in enumerate(strata)]
    found = []
    for group in np.ndindex(*shape):
        own_points = _completed(table, points.get(group, {}), every, options, groups.name_of(group))
        rows = {moment: entries[group, moment][0] for moment in own_points if (group, moment) in entries}
        found.append(_curve(table, own_points, rows, options))
    if len(found) == 1:
        return *found[0], time.origin
    knots = sorted({moment for curve in found for moment in curve.times})
    levels = np.reshape([_at(curve, knots, join) for curve in found], (*shape, -1))
    return knots, np.broadcast_to(levels, (*map(len, strata), len(knots))).tolist(), time.origin


def warn_of_series_outside(parameters: Mapping[str, Any], used: Collection[str], until: float) -> None:
    """A series holds its end values beyond its rows, so one that the run never reaches is a constant."""
    for key, value in parameters.items():
        name = key.partition("[")[0]
        if not (name in used and isinstance(value, Mapping) and len(value.get("times", ())) > 1):
            continue
        first, *_, last = value["times"]
        if first >= until or last <= 0:
            stated = f", now {value['origin'][:10]}," if "origin" in value else ""
            remarks.warn(
                f"the series {key} runs from t = {first:g} to {last:g}, and the simulation from 0 to {until:g}, "
                f"so only its {'first' if first > 0 else 'last'} value is used. "
                f"Set its `origin`{stated} to the date or the time in its rows that is t = 0"
            )


def _note_reading(
    table: Table,
    wanted: curves.Wanted,
    time: TimeColumn,
    groups: GroupColumns,
    name: str,
    used: Sequence[str],
    options: FileOptions,
) -> None:
    source = groups.in_words(name) if groups.axes else quoted(name)
    reading = (
        f"{wanted.parameter} is read from {source}, by the time in {' and '.join(map(quoted, time.names))}"
    )
    reading += ", as the rate at which its running total rises" * bool(options.cumulative)
    shared = " and ".join(one.name for axis, one in enumerate(groups.strata) if axis not in groups.axes)
    table.note(reading + f", alike for each group of {shared}" * bool(shared), used)
    if shared and options.repeated == "sum":
        remarks.warn(
            f"{table.title}: no column holds the labels of {shared}, so each of its groups gets the whole sum. "
            f"Name that column with `by`, or write {wanted.parameter} without that subscript"
        )


def _completed(
    table: Table, points: dict[float, float], every: Sequence[float], options: FileOptions, group: str
) -> dict[float, float]:
    """With `missing` at those times of the table for which this group has no row."""
    if options.missing is not None:
        # A running total that is not stated has not fallen back.
        end = min(points, default=np.inf) if options.cumulative else np.inf
        return {moment: options.missing for moment in every if moment < end} | points
    if not points:
        raise InputError(
            f"there are no values{f' for {group}' * bool(group)}. Add them, or write missing = 0"
        )
    if len(points) < len(every) and not options.cumulative:
        remarks.warn(
            f"{table.title}: {group} has rows for {len(points):,} of the {len(every):,} times. They are joined, and "
            "the first and last hold beyond the ends. If no row means none, write missing = 0"
        )
    return points


def _curve(
    table: Table, points: Mapping[float, float], rows: Mapping[float, Entry], options: FileOptions
) -> _Curve:
    """`rows` has a cell for each of the times that are in the file."""
    times = sorted(points)
    values = [points[moment] for moment in times]

    def place(index: int) -> str:
        entry = rows.get(times[index])
        return table.place(entry.row) if entry else f"t = {times[index]:g}"

    if options.cumulative:
        running_totals.warn_of_falls(table, values, place, "The rate there is negative")
        return _rate_of_rise(times, values)
    if options.cumulative is None and rows:
        running_totals.warn_if_likely(table, next(iter(rows.values())).column, values, is_count=False)
    if table.source and (gaps := gaps_in(times)):
        more = f", and in {len(gaps) - 1:,} more places" if len(gaps) > 1 else ""
        remarks.warn(
            f"{table.source}: rows are missing before {place(gaps[0])}{more}. "
            "The rows on either side are joined. If the value there is 0, add rows that say so"
        )
    return _Curve(times, values)


def _rate_of_rise(times: list[float], totals: list[float]) -> _Curve:
    """As steps, with a first knot that makes the rate 0 before the rows."""
    if len(times) < 2:
        raise InputError("a running total needs values at two times or more")
    rates = [(y - x) / (t - s) for (s, x), (t, y) in pairwise(zip(times, totals, strict=True))]
    return _Curve([2 * times[0] - times[1], *times], [0.0, *rates, 0.0])


def _at(curve: _Curve, knots: Sequence[float], join: str) -> np.ndarray:
    """The same curve, on more knots."""
    if join == "lines":
        return np.interp(knots, curve.times, curve.values)
    return np.array(curve.values)[np.maximum(np.searchsorted(curve.times, knots, "right") - 1, 0)]
