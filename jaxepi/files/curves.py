"""Two columns of a table as a curve: values by age, or values by time."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from jaxepi.errors import InputError
from jaxepi.files import headers, remarks
from jaxepi.files.names import match_name
from jaxepi.files.table import Table
from jaxepi.files.text import quoted
from jaxepi.files.times import Origin, gaps_in, read_times, warn_of_another_unit


class Wanted(NamedTuple):
    parameter: str
    knots: Any  # the user's name for the column of ages or times, if any
    values: Any
    formula: Callable[[str], float]  # reads a cell such as 1/65
    is_divided: bool = False  # the model takes a hundredth of it


def by_age(table: Table, wanted: Wanted, unit: str | None) -> tuple[list[float], list[float]]:
    if wanted.knots is not None and not isinstance(wanted.knots, str):
        raise InputError("beside `table`, `ages` is the name of a column")
    knots = _age_column(table, wanted) if wanted.knots is None else table.find(wanted.knots)
    if table.kind(knots) == "date":
        raise InputError(f"{quoted(knots)} holds dates. For values that follow the calendar, use `series`")
    ages = _filled(table, knots, table.numbers(knots, formula=wanted.formula))
    values = _values(table, knots, wanted, "age")
    for row, (earlier, later) in enumerate(pairwise([-math.ulp(0), *ages])):
        if later <= earlier:
            raise InputError(f"{table.place(row)}: ages must rise from 0 or more, and {later:g} does not")
    is_first_calendar = headers.says_calendar(table.names[0]) and headers.age_rank(knots) < 3
    if wanted.knots is None and (headers.says_calendar(knots) or is_first_calendar):
        remarks.warn(
            f"{table.source}: {quoted(knots)} is read as the age `a`, the time since entering a compartment. "
            "For values that follow the calendar, write `series` in place of `table`. "
            f'If it is the age, add ages = "{knots}"'
        )
    warn_of_another_unit(table, knots, unit)
    return ages, values


def by_time(
    table: Table, wanted: Wanted, origin: Origin, unit: str | None
) -> tuple[list[float], list[float], Origin]:
    """In order of time, which counts from the origin. A row that only repeats another is left out."""
    knots = _time_column(table, wanted) if wanted.knots is None else table.find(wanted.knots)
    read, origin = read_times(table, knots, origin, unit)
    times = [time - (origin if isinstance(origin, float) else 0) for time in _filled(table, knots, read)]
    values = _values(table, knots, wanted, "time")
    first: dict[float, int] = {}
    for row, time in enumerate(times):
        if values[first.setdefault(time, row)] != values[row]:
            raise InputError(
                f"{table.place(row)} has the same time as {table.place(first[time])}, and another value. "
                "A series needs one row for each time"
            )
    rows = sorted(first.values(), key=times.__getitem__)
    _warn_of_gaps(table, rows, times)
    return [times[row] for row in rows], [values[row] for row in rows], origin


def _others(table: Table, wanted: Wanted) -> list[str]:
    """The columns that may hold the ages or times."""
    if len(table.names) < 2:
        raise InputError("expected a column of ages or times and one of values, but found only one column")
    taken = table.find(wanted.values) if wanted.values is not None else None
    return [name for name in table.names if name != taken]


def _age_column(table: Table, wanted: Wanted) -> str:
    names = _others(table, wanted)
    # A header such as 'years' or 'age at infection' may be the parameter's own.
    names = [name for name in names if not match_name(name, [wanted.parameter])] or names
    if sum(not headers.says_label(name) for name in table.names) >= 2:
        names = [name for name in names if not headers.says_label(name)] or names
    ranks = {name: headers.age_rank(name) for name in names}
    best, first = max(names, key=ranks.__getitem__), names[0]
    for since in (name for name in names if ranks[name] == 3 < ranks[best] and _rises(table, name)):
        raise InputError(
            f"the ages could be in {quoted(best)} or in {quoted(since)}. Name their column with `ages`"
        )
    if ranks[best] == 1 or (ranks[best] == 2 and ranks[first] == 1):
        return _unsure_age_column(table, best, [name for name in names if ranks[name] >= 0])
    return best


def _unsure_age_column(table: Table, best: str, names: list[str]) -> str:
    """Headers such as 'years of protection' may be above the ages or above the values. Ages must rise."""
    rivals = [name for name in names if name != best and _rises(table, name)]
    if not rivals:
        return best
    if best == names[0]:
        remarks.warn(
            f"{table.source}: the ages are read from {quoted(best)}, but {quoted(rivals[0])} could hold them too. "
            "Name their column with `ages`"
        )
        return best
    if rivals[0] != names[0]:
        return best
    if _rises(table, best):
        raise InputError(
            f"the ages could be in {quoted(names[0])} or in {quoted(best)}. Name their column with `ages`"
        )
    return names[0]


def _rises(table: Table, name: str) -> bool:
    try:
        numbers = _filled(table, name, table.numbers(name))
    except InputError:
        return False
    return all(earlier < later for earlier, later in pairwise([-math.ulp(0), *numbers]))


def _time_column(table: Table, wanted: Wanted) -> str:
    names = _others(table, wanted)
    found = [name for name in names if table.kind(name) == "date"]
    found = found or [name for name in names if headers.says_calendar(name) or headers.age_rank(name) == 2]
    if len(found) > 1:
        raise InputError(
            f"the times could be in {' or in '.join(map(quoted, found))}. Name their column with `time`"
        )
    if not found and headers.age_rank(names[0]) > 2:
        remarks.warn(
            f"{table.source}: {quoted(names[0])} is read as the time `t`. For values by age, use `table`"
        )
    if not found and len(names) > 1 and match_name(names[0], [wanted.parameter]):
        return names[1]
    return (found or names)[0]


def _values(table: Table, knots: str, wanted: Wanted, variable: str) -> list[float]:
    name = _value_column(table, knots, wanted)
    if name == knots:
        raise InputError(f"{quoted(name)} cannot hold both the {variable}s and the values")
    if table.source:
        remarks.note(
            f"{table.source}: {wanted.parameter} is read from {quoted(name)}, by the {variable} in {quoted(knots)}"
        )
    if headers.says_per_many(name):
        remarks.warn(
            f"{table.source}: the values under {quoted(name)} are read as they stand, and are not rescaled"
        )
    # A parameter that is itself called a percentage wants the numbers as they stand.
    percent = headers.says_percent(name) and not headers.says_percent(wanted.parameter)
    if percent and wanted.is_divided and not table.shows_percent(name):
        percent = False
        remarks.warn(
            f"{table.source}: the percentages under {quoted(name)} are read as they stand, because the model "
            f"divides {wanted.parameter} by 100. If that is for another reason, write each with its %, as 5%"
        )
    return _filled(table, name, table.numbers(name, percent=percent, formula=wanted.formula))


def _value_column(table: Table, knots: str, wanted: Wanted) -> str:
    if wanted.values is not None:
        return table.find(wanted.values)
    others = [name for name in table.names if name != knots]
    if len(others) > 1:
        others = [name for name in others if table.may_hold_numbers(name)]
    own = [name for name in others if match_name(headers.without_percent(name), [wanted.parameter])]
    if len(own) != 1 and len(others) != 1:
        listing = f" ({', '.join(map(quoted, others[:5]))})" * bool(others)
        raise InputError(f"{len(others)} columns could hold the values{listing}: name one with `column`")
    return (own if len(own) == 1 else others)[0]


def _filled(table: Table, name: str, numbers: list[float | None]) -> list[float]:
    for row, number in enumerate(numbers):
        if number is None:
            raise InputError(
                f"{table.place(row)}, column {quoted(name)}: the cell is empty. Fill it, or remove the row"
            )
        if not math.isfinite(number):
            raise InputError(f"{table.place(row)}, column {quoted(name)}: {number} is not a finite number")
    return numbers  # type: ignore[return-value]


def _warn_of_gaps(table: Table, rows: list[int], times: list[float]) -> None:
    """Where rows come at regular times, one that is missing may mean 0, and not 'as before'."""
    if table.source and (gaps := [rows[index] for index in gaps_in([times[row] for row in rows])]):
        more = f", and in {len(gaps) - 1:,} more places" if len(gaps) > 1 else ""
        remarks.warn(
            f"{table.source}: rows are missing before {table.place(gaps[0])}{more}. "
            "The rows on either side are joined. If the value there is 0, add rows that say so"
        )
