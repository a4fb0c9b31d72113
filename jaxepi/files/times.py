"""From a column of dates or numbers to a model's time `t`."""

import numbers
import statistics
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from jaxepi.errors import InputError, located, suggestion
from jaxepi.files import headers, remarks
from jaxepi.files.dates import is_date, parse_date
from jaxepi.files.periods import reader_of_codes
from jaxepi.files.table import Table

DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SERIAL_DATES = 20_000  # spreadsheets count days from 1900

Origin = datetime | float | None  # the date, or the number in a column of times, that is t = 0


def read_time_unit(given: Any) -> str | None:
    word = str(given).strip().lower().removesuffix("s")
    if given is not None and word not in DAYS_IN:
        raise InputError(f"{given!r:.40} is not a choice. {suggestion(word, DAYS_IN)}")
    return None if given is None else word


def read_origin(given: Any) -> datetime | float:
    if isinstance(given, str) and not is_date(text := given.strip()) and not text.isdigit():
        read = reader_of_codes([text], None)
        return read(text) if read else parse_date(given)
    if not isinstance(given, numbers.Real) or isinstance(given, bool):
        return parse_date(given)
    if not abs(given) < 1e300:  # type: ignore[operator]
        raise InputError("needs a date or a finite number")
    return float(given)


def read_times(
    table: Table, name: str, origin: Origin, unit: str | None
) -> tuple[list[float | None], Origin]:
    """Dates as the time since the origin, in `unit` or else in days, and numbers as they are; and the origin."""
    try:
        return _times(table, name, origin, unit)
    except InputError as error:
        has_place = str(error).startswith(("line ", "row "))
        raise error if has_place else InputError(f"column '{name}': {error}") from None


def _times(table: Table, name: str, origin: Origin, unit: str | None) -> tuple[list[float | None], Origin]:
    dates = table.dates(name, codes=_may_be_codes(table, name, origin, unit))
    if dates is None:
        return _plain_times(table, name, origin, unit), origin
    if isinstance(origin, float) and (read := reader_of_codes([f"{origin:.0f}"], _period(table, name))):
        with located("origin"):
            origin = read(f"{origin:.0f}")
    if not isinstance(origin, datetime):
        # A first count covers the time since the origin, which should be as long as the others'.
        first, *later = sorted(set(filter(None, dates)))
        example = first - min(later[0] - first if later else timedelta(1), first - datetime.min)
        raise InputError(f'dates need the day that is t = 0: add origin = "{example:%Y-%m-%d}"')
    length = timedelta(days=DAYS_IN[unit or "day"])
    if table.source:
        remarks.note(f"{table.source}: t counts {unit or 'day'}s since {origin:%Y-%m-%d}")
    return [None if date is None else (date - origin) / length for date in dates], origin


def _period(table: Table, name: str) -> str | None:
    """Of codes such as 202450, which show by themselves that they are weeks."""
    codes = [code for code in table.numbers(name) if code] if table.kind(name) == "number" else []
    return headers.period(name) or ("week" if any(code % 100 > 12 for code in codes) else None)


def _may_be_codes(table: Table, name: str, origin: Origin, unit: str | None) -> bool:
    """Whether numbers such as 202450 are dates. Elsewhere a number is a time, however large."""
    if table.kind(name) != "number":
        return True
    if isinstance(origin, datetime):
        return True
    if headers.period(name) not in ("week", "month"):
        return False
    if origin is None or unit is not None:
        return True
    years = {code // 100 for code in (origin, *table.numbers(name)) if code}
    if len(years) > 1 and min(years) > 1600 and max(years) < 2200:
        raise InputError(
            f"codes such as {origin:.0f} jump at New Year. Write `origin` as a date, or declare `time_unit`"
        )
    return False


def _plain_times(table: Table, name: str, origin: Origin, unit: str | None) -> list[float | None]:
    if table.kind(name) == "label":
        raise InputError(f"it needs numbers or dates, not '{next(filter(None, table.labels(name))):.40}'")
    times = table.numbers(name)
    known: Sequence[float] = [time for time in times if time is not None]
    if not known:
        raise InputError("it needs numbers or dates")
    if isinstance(origin, datetime) and min(known) > _SERIAL_DATES:
        raise InputError(
            f"{known[0]:.10g} is a number, where `origin` expects a date or the time since it. "
            "Write dates as year-month-day: 2024-01-31."
        )
    if table.source and origin is None and min(known) > _SERIAL_DATES and headers.says_date(name):
        remarks.warn(
            f"{table.source}: {known[0]:.10g} under '{name}' is read as that time `t`. If it is a spreadsheet's "
            "number for a date, format the cells as dates, and add an `origin`"
        )
    warn_of_another_unit(table, name, unit)
    return times


def gaps_in(times: Sequence[float]) -> list[int]:
    """Of rising times that mostly come at regular steps, those before which some are missing."""
    steps = [later - earlier for earlier, later in pairwise(times)]
    usual = statistics.median_low(steps or [0])
    if len(steps) < 3 or 3 * sum(abs(step - usual) < 0.12 * usual for step in steps) < 2 * len(steps):
        return []
    return [index for index, step in enumerate(steps, 1) if step > 1.5 * usual]


def warn_of_another_unit(table: Table, name: str, unit: str | None) -> None:
    if table.source and unit and headers.stated_unit(name) not in (None, unit):
        remarks.warn(
            f"{table.source}: the numbers under '{name}' are read as {unit}s, which is the model's `time_unit`"
        )
