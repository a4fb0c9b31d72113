"""Where each row of a fit's data stands: at a time of the simulation, or at an age of the steady state."""

import math
import re
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

from jaxepi.errors import InputError, located
from jaxepi.files import Table, headers, remarks
from jaxepi.files.bands import Band, bands_of
from jaxepi.files.curves import filled
from jaxepi.files.text import quoted
from jaxepi.files.times import TimeColumn, date_in_parts, named_time_columns, warn_of_another_unit
from jaxepi.model import Model

MAX_AGES = 200  # each is an integral of each compartment in the formula


def time_columns(
    table: Table, given: Mapping[str, Any], taken: Collection[str], has_groups: bool
) -> list[str]:
    """The columns that give the times. Rows of groups need none: they are then of the steady state."""
    if given.get("time") is not None:
        names = named_time_columns(table, given["time"])
        for name in (name for name in names if name in taken):
            raise InputError(f"'{name}' holds the times, so it cannot be observed too")
        return names
    others = [name for name in table.free_names if name not in taken]
    if len(others) > 1 or has_groups:
        dated = [name for name in others if table.kind(name) == "date"]
        if not dated and (parts := date_in_parts(table)) and set(parts) <= set(others):
            return parts
        found = dated or [name for name in others if headers.says_calendar(name)]
        others = found or [name for name in others if headers.age_rank(name) == 2]  # such as 'days'
    if len(others) > 1 or not (others or has_groups):
        raise InputError(
            "say with `time` which column holds the times. For a steady state, write equilibrium = true"
        )
    return others


def rows_in_span(
    table: Table, time: TimeColumn, between: Any, is_counted: bool
) -> tuple[list[int], float | None]:
    """The rows to read, and the time of those among them that only end the interval before the first count."""
    rows, before = list(range(table.rows)), None
    if between is not None:
        with located("between"):
            rows = time.rows_between(between)
        left = table.rows - len(rows)
        remarks.note(
            f"{table.title}: {len(rows):,} of {table.rows:,} rows lie from {between[0]} to {between[1]}. "
            f"That leaves out {left:,}"
        )
    known = {moment: row for row in rows[::-1] if (moment := time.times[row]) is not None}
    first, last = min(known), max(known)
    if time.are_dates and first < 0:
        raise InputError(
            f"{table.place(known[first])} comes before the origin, where the simulation starts. "
            "Move `origin`, or leave the early rows out with `between`"
        )
    if not (time.start <= first and time.start < last < math.inf):
        raise InputError(
            f"the simulation starts at {time.start:g}: no time may be earlier, and one must be later"
        )
    earlier = [moment for moment in time.times if moment is not None and moment < first]
    if is_counted and earlier and max(earlier) >= time.start:
        before = max(earlier)
        rows = sorted({*rows, *(row for row, moment in enumerate(time.times) if moment == before)})
    elif is_counted and earlier and first > time.start:
        remarks.warn(
            f"{table.title}: the count at {table.place(known[first])} began before t = 0, but is compared with the "
            "flow since then. Set `origin` to the time of a row"
        )
    return rows, before


def stated_origin(time: TimeColumn) -> str | float | None:
    return time.origin.isoformat() if isinstance(time.origin, datetime) else time.origin


def ages_of_rows(table: Table, name: str, model: Model) -> list[tuple[str, Band]]:
    """Each row's label and band. A plain number is that exact age, unless its header calls it a lower limit."""
    texts = table.texts(name)
    bands = bands_of(texts)
    if table.kind(name) == "number" and all(band.is_number for band in bands.values()):
        ages = filled(table, name, table.numbers(name))
        texts = [f"{age:.15g}" for age in ages]
        bands = {text: Band(age, age) for text, age in zip(texts, ages, strict=True) if age >= 0}
        if re.search(r"lower|from|start|min", name.lower()):
            bands = bands_of(texts)
            bands[f"{max(ages):.15g}"] = Band(max(ages), math.inf)
    for row, text in enumerate(texts):
        if text not in bands:
            raise InputError(
                f"{table.place(row)}, column {quoted(name)}: {quoted(text)} is no age, and no band such as 5-9 or 65+"
            )
    if len(bands) > MAX_AGES:
        raise InputError(f"there are {len(bands):,} ages, and the limit is {MAX_AGES}. Put them in bands")
    warn_of_another_unit(table, name, model.time_unit)
    if model.time_unit not in (None, "year") and headers.stated_unit(name) is None:
        remarks.warn(
            f"{table.title}: the ages under {quoted(name)} are read as {model.time_unit}s, which is the model's "
            f"`time_unit`. If they are, say so in the header: age ({model.time_unit}s)"
        )
    return [(_label(bands[text]), bands[text]) for text in texts]


def _label(band: Band) -> str:
    """As it stands in a column's name. Whole years are named as in 5-9."""
    if band.end == math.inf:
        return f"{band.low:.15g}+"
    last = band.end - (band.low < band.end and band.low.is_integer() and band.end.is_integer())
    return f"{band.low:.15g}" + f"-{last:.15g}" * (band.end > band.low)
