"""The columns of a table that make a curve: values by age, or values by time."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from jaxepi.errors import InputError
from jaxepi.files import headers, remarks
from jaxepi.files.names import match_name
from jaxepi.files.options import FileOptions
from jaxepi.files.repeats import Entry, K, Repeats, warn_of_mixed_kinds
from jaxepi.files.table import Table
from jaxepi.files.text import quoted
from jaxepi.files.times import date_in_parts, named_time_columns, warn_of_another_unit


class Wanted(NamedTuple):
    parameter: str
    knots: Any  # the user's name for the column of ages or times, if any
    values: Any
    formula: Callable[[str], float]  # reads a cell such as 1/65
    is_divided: bool = False  # the model takes a hundredth of it


def by_age(
    table: Table, wanted: Wanted, options: FileOptions, unit: str | None
) -> tuple[list[float], list[float]]:
    """The ages, which rise, and their values."""
    if wanted.knots is not None and not isinstance(wanted.knots, str):
        raise InputError("beside `table`, `ages` is the name of a column")
    knots = _age_column(table, wanted) if wanted.knots is None else table.find(wanted.knots)
    if table.kind(knots) == "date":
        raise InputError(f"{quoted(knots)} holds dates. For values that follow the calendar, use `series`")
    ages = filled(table, knots, table.numbers(knots, formula=wanted.formula))
    used = knots, (name := value_column(table, [knots], wanted))
    table.note(f"{wanted.parameter} is read from {quoted(name)}, by the age in {quoted(knots)}", used)
    entries = defaultdict(list)
    for row, (age, value) in enumerate(zip(ages, values(table, name, wanted), strict=True)):
        entries[age].append(Entry(row, name, value))
    found = one_for_each(table, without_empty_cells(table, entries, options), used, options, "age")
    if len(found) == table.rows:
        warn_of_mixed_kinds(table, used)
    rising = sorted(found) if options.repeated else list(found)
    for earlier, later in pairwise([-math.ulp(0), *rising]):
        if later <= earlier:
            place = table.place(entries[later][0].row)
            raise InputError(f"{place}: ages must rise from 0 or more, and {later:g} does not")
    is_first_calendar = headers.says_calendar(table.free_names[0]) and headers.age_rank(knots) < 3
    if wanted.knots is None and (headers.says_calendar(knots) or is_first_calendar):
        remarks.warn(
            f"{table.title}: {quoted(knots)} is read as the age `a`, the time since entering a compartment. "
            "For values that follow the calendar, write `series` in place of `table`. "
            f'If it is the age, add ages = "{knots}"'
        )
    warn_of_another_unit(table, knots, unit)
    return rising, [found[age] or 0.0 for age in rising]


def without_empty_cells(
    table: Table, entries: Mapping[K, Sequence[Entry]], options: FileOptions
) -> dict[K, list[Entry]]:
    """An empty cell takes the value of `missing`. Without that it is refused, unless a mean can do without it."""
    found = {}
    for key, own in entries.items():
        empty = [entry for entry in own if entry.value is None]
        if empty and options.missing is None and (options.repeated != "mean" or len(empty) == len(own)):
            raise InputError(
                f"{table.place(empty[0].row)}, column {quoted(empty[0].column)}: the cell is empty. "
                "Fill it, remove the row, or give its value, as in missing = 0"
            )
        found[key] = [
            entry._replace(value=options.missing) if entry.value is None else entry for entry in own
        ]
    return found


def one_for_each(
    table: Table,
    entries: Mapping[K, Sequence[Entry]],
    used: Collection[str],
    options: FileOptions,
    variable: str,
    labels: Collection[str] = (),
) -> dict[K, float | None]:
    """One value for each time or age: what `repeated` makes of its rows, or else the value on which they agree."""
    repeats = Repeats(table, entries, used, labels)
    if options.repeated:
        return repeats.combined(options.repeated, options.missing is not None)
    for first, *others in entries.values():
        for other in (other for other in others if other.value != first.value):
            raise InputError(
                f"{table.place(other.row)} has the same {variable} as {table.place(first.row)}, and another value. "
                + repeats.advice()
            )
    if repeats.telling:
        remarks.warn(
            f"{table.title}: rows that have the same {variable} and value count once. {repeats.advice()}"
        )
    return {key: own[0].value for key, own in entries.items()}


def _others(table: Table, wanted: Wanted) -> list[str]:
    """The columns that may hold the ages or times."""
    taken = table.find(wanted.values) if wanted.values is not None else None
    if len(table.names) < 2:
        raise InputError("expected a column of ages or times and one of values, but found only one column")
    names = table.free_names if len(table.free_names) > 1 else table.names
    return [name for name in names if name != taken]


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
            f"{table.title}: the ages are read from {quoted(best)}, but {quoted(rivals[0])} could hold them too. "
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
        numbers = filled(table, name, table.numbers(name))
    except InputError:
        return False
    return all(earlier < later for earlier, later in pairwise([-math.ulp(0), *numbers]))


def time_columns(table: Table, wanted: Wanted) -> list[str]:
    """The column of a series' times, or the columns that make its dates."""
    if wanted.knots is not None:
        return named_time_columns(table, wanted.knots)
    names = _others(table, wanted)
    found = [name for name in names if table.kind(name) == "date"]
    if not found and (parts := date_in_parts(table)):
        return parts
    found = found or [name for name in names if headers.says_calendar(name) or headers.age_rank(name) == 2]
    if len(found) > 1:
        raise InputError(
            f"the times could be in {' or in '.join(map(quoted, found))}. Name their column with `time`"
        )
    names = [name for name in names if table.kind(name) != "label" or not headers.says_kind(name)] or names
    if not found and headers.age_rank(names[0]) > 2:
        remarks.warn(
            f"{table.title}: {quoted(names[0])} is read as the time `t`. For values by age, use `table`"
        )
    if not found and len(names) > 1 and match_name(names[0], [wanted.parameter]):
        return names[1:2]
    return (found or names)[:1]


def values(table: Table, name: str, wanted: Wanted) -> list[float | None]:
    """A column of values, in the model's own scale."""
    if headers.says_per_many(name):
        remarks.warn(
            f"{table.title}: the values under {quoted(name)} are read as they stand, and are not rescaled"
        )
    # A parameter that is itself called a percentage wants the numbers as they stand.
    percent = headers.says_percent(name) and not headers.says_percent(wanted.parameter)
    if percent and wanted.is_divided and not table.shows_percent(name):
        percent = False
        remarks.warn(
            f"{table.title}: the percentages under {quoted(name)} are read as they stand, because the model "
            f"divides {wanted.parameter} by 100. If that is for another reason, write each with its %, as 5%"
        )
    return _finite(table, name, table.numbers(name, percent=percent, formula=wanted.formula))


def value_column(table: Table, taken: Collection[str], wanted: Wanted) -> str:
    """`taken` are the columns of ages, times and labels."""
    if wanted.values is not None:
        if (name := table.find(wanted.values)) in taken:
            raise InputError(f"{quoted(name)} cannot hold both the values and their ages or times")
        return name
    others = [name for name in table.free_names if name not in taken]
    if len(others) > 1:
        others = [
            name for name in others if table.may_hold_numbers(name) and name not in table.selection.columns
        ]
    return only_column(others, wanted.parameter)


def only_column(names: Sequence[str], parameter: str) -> str:
    """Of the columns that could hold a parameter's values: that which bears its name, or else the only one."""
    own = [name for name in names if match_name(headers.without_percent(name), [parameter])]
    if len(own) != 1 and len(names) != 1:
        shown = f" ({', '.join(map(quoted, names[:6]))})" * bool(names)
        raise InputError(f"{len(names)} columns could hold the values{shown}: name one with `column`")
    return (own if len(own) == 1 else names)[0]


def filled(table: Table, name: str, numbers: list[float | None]) -> list[float]:
    """A column of ages or times, which can have no empty cell."""
    if None in _finite(table, name, numbers):
        place = table.place(numbers.index(None))
        raise InputError(f"{place}, column {quoted(name)}: the cell is empty. Fill it, or remove the row")
    return numbers  # type: ignore[return-value]


def _finite(table: Table, name: str, numbers: list[float | None]) -> list[float | None]:
    for row, number in enumerate(numbers):
        if number is not None and not math.isfinite(number):
            raise InputError(f"{table.place(row)}, column {quoted(name)}: {number} is not a finite number")
    return numbers
