"""Months, weeks and days written as codes: 2024-01, 202450, 20240131. Each stands for its first day.

They look like labels or numbers, so they are read as dates only in a column that must hold times.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, time

from jaxepi.errors import InputError
from jaxepi.files.dates import MONTH_NAME, MONTH_NUMBERS, week_start
from jaxepi.files.numbers import readings
from jaxepi.files.text import listing, quoted

_YEAR = r"(?P<year>1[6-9]\d\d|2[01]\d\d)"
_SPELLINGS = (
    rf"{_YEAR}(?P<part>\d\d)",
    rf"{_YEAR}[-/_ ](?P<part>\d\d?)",
    rf"(?P<part>\d\d?)[-/]{_YEAR}",
    rf"{_YEAR}[-/_ ]?(?:w|wk|week) ?(?P<week>\d\d?)",
    rf"(?:w|wk|week) ?(?P<week>\d\d?)[-/, ]+{_YEAR}",
    rf"{_YEAR}[-/_ ]?m(?P<month>\d\d?)",
    rf"{MONTH_NAME}[-/., ]*{_YEAR}",
    rf"{_YEAR}[-/ ]{MONTH_NAME}",
    rf"{MONTH_NAME}[- ](?P<short_year>\d\d)",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
    _YEAR,
)
_FIX = "Write months as 2024-01-01, and weeks as 2024-W01."


def _parts(text: str) -> dict[str, str] | None:
    matches = (re.fullmatch(spelling, text[:60].lower()) for spelling in _SPELLINGS)
    return next((found.groupdict() for found in matches if found), None)


def reader_of_codes(
    texts: Sequence[str], period: str | None, weeks: str | None = None
) -> Callable[[str], datetime] | None:
    """None unless most of the texts are codes. `period` is what the header says: 'week', 'month' or 'year'."""
    codes = [parts for parts in map(_parts, texts) if parts and (len(parts) > 1 or period == "year")]
    if 2 * len(codes) <= len(texts):
        return None
    if period != "month" and any("short_year" in parts for parts in codes):
        raise InputError(
            f"{quoted(texts[0])} could end in a day or in a year. For a year, put 'month' in the column's name."
        )
    unclear = [(int(parts["year"]), int(parts["part"])) for parts in codes if "part" in parts]
    if len(unclear) > 1 and all((year + 1) % 100 == part for year, part in unclear):
        raise InputError(f"{quoted(texts[0])} seems to be a season. Write the date on which each starts.")
    if unclear and period not in ("week", "month"):
        if max(part for _, part in unclear) > 12:
            period = "week"
        elif not any(text.isdigit() for text in texts):
            period = "month"
        else:
            raise InputError(
                f"{quoted(texts[0])} could be a week or a month of {unclear[0][0]}. "
                "Put 'week' or 'month' in the column's name."
            )
    return lambda text: _first_day(text, period, weeks)


def _first_day(text: str, period: str | None, weeks: str | None) -> datetime:
    parts = _parts(text)
    if parts is None or (len(parts) == 1 and period != "year"):
        raise InputError(f"{quoted(text)} is not a month or a week, as the rest of its column is. {_FIX}")
    if "part" in parts:
        parts[str(period)] = parts["part"]
    if "short_year" in parts:
        parts["year"] = str(datetime.strptime(parts["short_year"], "%y").year)
    year, month = int(parts["year"]), parts.get("month", "1")
    if "week" in parts:
        return datetime.combine(week_start(year, int(parts["week"]), weeks), time())
    try:
        return datetime(year, MONTH_NUMBERS.get(month) or int(month), int(parts.get("day", 1)))
    except ValueError:
        raise InputError(
            f"{quoted(text)} is not in the calendar. Write dates as year-month-day: 2024-01-31."
        ) from None


def joined_date(parts: Mapping[str, str], weeks: str | None) -> datetime:
    """The first day of what is given as a 'year', and a 'week' or a 'month', and perhaps a 'day'."""
    found = {}
    for part, text in parts.items():
        number = _whole(text) or (MONTH_NUMBERS.get(text.lower()) if part == "month" else None)
        if number is None or (part == "year" and not re.fullmatch(_YEAR, str(number))):
            raise InputError(
                f"{quoted(text)} is not a {'calendar year, such as 2024' if part == 'year' else part}"
            )
        found[part] = number
    if "week" in found:
        return datetime.combine(week_start(found["year"], found["week"], weeks), time())
    try:
        return datetime(found["year"], found["month"], found.get("day", 1))
    except ValueError:
        raise InputError(f"{listing(parts.values())} are not in the calendar") from None


def _whole(text: str) -> int | None:
    """Of 5, W05 or 5.0, and of a year with a mark for thousands."""
    both = readings(re.sub(r"^(week|wk|w|m) ?", "", text.lower())) or ()
    return min((int(one) for one in both if one and 0 < one < 10_000 and one.is_integer()), default=None)
