"""Dates in their usual spellings. The order of day and month is never guessed."""

import re
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta

from jaxepi.errors import InputError
from jaxepi.files.text import quoted, tidy

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
MONTH_NAME = f"(?P<month>{'|'.join(MONTH_NUMBERS)})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?)?"
)
_SPELLINGS = [
    _WEEKDAY + spelling + _CLOCK
    for spelling in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"(?P<first>\d\d?)/(?P<other>\d\d?)/{_YEAR}",
        r"(?P<first>\d\d?)-(?P<other>\d\d?)-(?P<year>\d{4})",
        rf"{_DAY}[-/. ]*{MONTH_NAME}[-/., ]*{_YEAR}",
        rf"{MONTH_NAME}[-/. ]+{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{MONTH_NAME}[-/ ]{_DAY}",
        r"(?P<year>\d{4})-?w(?P<week>\d\d)",
    )
]
_FIX = "Write dates as year-month-day: 2024-01-31."


def _parts(text: str) -> dict[str, str] | None:
    if len(text) <= 60:
        for spelling in _SPELLINGS:
            if found := re.fullmatch(spelling, text.lower()):
                return found.groupdict("")
    return None


def is_date(text: str) -> bool:
    """Whether the text is spelled like a date, be it in the calendar or not."""
    return _parts(text) is not None


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """What the first date like 31/01/2024 or 1/31/2024 shows of the order, or None if there is none."""
    for text in texts:
        parts = _parts(text)
        if parts and "first" in parts and max(int(parts["first"]), int(parts["other"])) > 12:
            return int(parts["first"]) > 12
    return None


def week_start(year: int, week: int, weeks: str | None) -> date:
    """The first day of a week: a Monday, or with `weeks` "mmwr" a Sunday. Week 1 is the one with 4 January.

    >>> week_start(2025, 53, "mmwr"), week_start(2026, 1, "iso")
    (datetime.date(2025, 12, 28), datetime.date(2025, 12, 29))
    """
    fourth = date(year, 1, 4)
    start = fourth - timedelta((fourth.weekday() + (weeks == "mmwr")) % 7) + timedelta(weeks=week - 1)
    if (start + timedelta(3)).year != year:  # a week belongs to the year that has most of its days
        advice = (
            ""
            if weeks or week != 53 or not _has_53_mmwr_weeks(year)
            else ' For weeks as the United States numbers them, write weeks = "mmwr"'
        )
        raise InputError(f"{year} has no {(weeks or 'iso').upper()} week {week}.{advice}")
    return start


def _has_53_mmwr_weeks(year: int) -> bool:
    """It has as many as it has Wednesdays."""
    return 2 in (date(year, 1, 1).weekday(), date(year, 12, 31).weekday())


def to_date(text: str, day_first: bool | None, weeks: str | None = None) -> datetime:
    parts = _parts(text)
    if parts is None:
        raise InputError(f"{quoted(text)} is not a date. {_FIX}")
    if "first" in parts:
        first, other = parts["first"], parts["other"]
        if day_first is None and int(first) != int(other):
            raise InputError(f"{quoted(text)} could have the day or the month first. {_FIX}")
        parts["day"], parts["month"] = (first, other) if day_first else (other, first)
    try:
        return datetime.combine(_day(parts, weeks), _clock(parts))
    except InputError:
        raise
    except ValueError:
        order = f" with the {'day' if day_first else 'month'} first" if "first" in parts else ""
        raise InputError(f"{quoted(text)} is not a date in the calendar{order}. {_FIX}") from None


def _day(parts: dict[str, str], weeks: str | None) -> date:
    year = datetime.strptime(parts["year"], "%y").year if len(parts["year"]) == 2 else int(parts["year"])
    if "week" in parts:
        return week_start(year, int(parts["week"]), weeks)
    return date(year, MONTH_NUMBERS.get(parts["month"]) or int(parts["month"]), int(parts["day"]))


def _clock(parts: dict[str, str]) -> time:
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    return time(hour, minute, second, int(parts["fraction"][:6].ljust(6, "0")))


def parse_date(value: object, weeks: str | None = None) -> datetime:
    """A date from a TOML file or from Python. A time zone is left off, as it is in tables.

    >>> parse_date("22 Jan 1978")
    datetime.datetime(1978, 1, 22, 0, 0)
    """
    if isinstance(value, datetime):
        return value.replace(tzinfo=None)
    if isinstance(value, date):
        return datetime.combine(value, time())
    text = tidy(str(value)).strip()
    return to_date(text, day_comes_first([text]), weeks)
