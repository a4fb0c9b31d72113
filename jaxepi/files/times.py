"""From columns of dates or numbers to a model's time `t`."""

import numbers
import re
import statistics
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Any

from jaxepi.errors import InputError, located, suggestion
from jaxepi.files import headers, remarks
from jaxepi.files.cells import is_missing
from jaxepi.files.dates import is_date, parse_date
from jaxepi.files.options import FileOptions
from jaxepi.files.periods import joined_date, reader_of_codes
from jaxepi.files.table import Table
from jaxepi.files.text import listing, quoted

DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_SERIAL_DATES = 20_000  # spreadsheets count days from 1900
_PARTS = (["week", "year"], ["month", "year"], ["day", "month", "year"])  # that make a date, sorted

Origin = datetime | float | None  # the date, or the number in a column of times, that is t = 0


def read_time_unit(given: Any) -> str | None:
    word = str(given).strip().lower().removesuffix("s")
    if given is not None and word not in DAYS_IN:
        raise InputError(f"{given!r:.40} is not a choice. {suggestion(word, DAYS_IN)}")
    return None if given is None else word


def read_moment(given: Any, weeks: str | None = None) -> datetime | float:
    """A date, a month or a week as its first day, or a number."""
    if isinstance(given, str) and not is_date(text := given.strip()) and not text.isdigit():
        read = reader_of_codes([text], None, weeks)
        return read(text) if read else parse_date(given)
    if not isinstance(given, numbers.Real) or isinstance(given, bool):
        return parse_date(given, weeks)
    if not abs(given) < 1e300:  # type: ignore[operator]
        raise InputError("needs a date or a finite number")
    return float(given)


def named_time_columns(table: Table, given: Any) -> list[str]:
    """The headers that the key `time` names."""
    names = [table.find(name) for name in (given if isinstance(given, list | tuple) else [given])]
    if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
        raise InputError('time: needs a column, or two or three that make a date, such as ["year", "week"]')
    return names


def date_in_parts(table: Table) -> list[str]:
    """The columns of a year with its week or month, or with its month and day, if the table has just those."""
    names = [name for name in table.names if headers.calendar_part(name)]
    is_whole = sorted(str(headers.calendar_part(name)) for name in names) in _PARTS
    # Beside one fixed year, the weeks may be meant as plain numbers.
    return names if is_whole and not set(names) & set(table.selection.fixed) else []


class TimeColumn:
    """Each row's time, from one column or from several that make a date.

    `times` has dates as the time since the `origin`, in `unit` or else in days, and numbers as they are written.
    """

    def __init__(self, table: Table, names: Sequence[str], options: FileOptions, unit: str | None) -> None:
        self._table, self.names, self._unit = table, names, unit
        self.name = " and ".join(names)
        self._weeks = options.weeks or ("mmwr" if any(map(headers.says_sunday_weeks, names)) else None)
        with located("origin"):
            self.origin: Origin = None if options.origin is None else read_moment(options.origin, self._weeks)
        try:
            self._column = self._joined(self._weeks) if len(names) > 1 else table
            is_coded = _may_be_codes(self._column, self.name, self.origin, unit)
            dates = self._column.dates(self.name, is_coded, self._weeks)
            self.are_dates = dates is not None
            self.times = (
                self._since_origin(dates) if dates else _plain_times(table, self.name, self.origin, unit)
            )
        except InputError as error:
            has_place = str(error).startswith(("line ", "row "))
            raise error if has_place else InputError(f"column '{self.name}': {error}") from None
        if dates and self._weeks is None and (others := self._in_other_weeks(dates)):
            self._remark_on_weeks(dates, others)

    @property
    def start(self) -> float:
        """The value among `times` that is t = 0."""
        return self.origin if isinstance(self.origin, float) else 0.0

    def rows_between(self, ends: Any) -> list[int]:
        """The rows from one time to another. A last day, week or month counts whole."""
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError("needs [first, last], as dates or times")
        first, last = (self._as_date(read_moment(end, self._weeks)) for end in ends)
        if isinstance(last, datetime) and self.are_dates:
            last = _end_of_period(last, ends[1])
        low, high = self._time_of(first), self._time_of(last)
        rows = [row for row, time in enumerate(self.times) if time is not None and low <= time <= high]
        if not rows:
            known = [(time, row) for row, time in enumerate(self.times) if time is not None]
            texts = self._column.texts(self.name)
            raise InputError(
                f"no row lies from {ends[0]} to {ends[1]}. "
                f"They run from {texts[min(known)[1]]} to {texts[max(known)[1]]}"
            )
        return rows

    def _in_other_weeks(self, dates: Sequence[datetime | None]) -> list[datetime | None] | None:
        """The dates if the weeks were MMWR's. None if the times are no numbered weeks, or can only be ISO's."""
        if any(map(headers.says_iso_weeks, self.names)) or any(day and day.weekday() for day in dates):
            return None
        with remarks.collected(), suppress(InputError):
            column = self._joined("mmwr") if len(self.names) > 1 else self._table
            others = column.dates(self.name, True, "mmwr")
            return None if others == dates else others
        return None

    def _remark_on_weeks(self, dates: Sequence[datetime | None], others: Sequence[datetime | None]) -> None:
        """Weeks are ISO's by default. MMWR's start a day earlier, or in some years six days later."""
        table, advice = self._table, 'For weeks as the United States numbers them, write weeks = "mmwr"'
        doubts = [
            f"the dates under {quoted(name)} do not agree with them"
            for name in table.names
            if name not in self.names and table.kind(name) == "date" and (days := _ranks_in_time(table, name))
            if _lie_in_weeks(name, days, others) and not _lie_in_weeks(name, days, dates)
        ]
        doubts += [
            f"{quoted(name)} may mean others"
            for name in self.names
            if headers.says_epidemiological_weeks(name)
        ]
        reading = f"{table.title}: the weeks are read as ISO weeks, which start on Monday"
        if doubts:
            remarks.warn(f'{reading}, but {doubts[0]}. {advice}, and otherwise weeks = "iso"')
        elif table.source:
            remarks.note(f"{reading}. {advice}")

    def warn_of_dropped_years(self, used: Collection[str], rows: Sequence[int]) -> bool:
        """Numbers of weeks or months start again each year. Says whether an unused column shows that these do."""
        table, rows = self._table, [row for row in rows if self.times[row] is not None]
        for name in table.free_names if not self.are_dates else ():
            if name not in used and (later := _ranks_in_time(table, name)):
                pairs = sorted({(self.times[row], later[row]) for row in rows if later[row] is not None})
                is_year = table.kind(name) != "date"
                if any(y < x or (s == t and is_year) for (s, x), (t, y) in pairwise(pairs)):
                    key = f'["{name}", "{self.name}"]' if is_year else f'"{name}"'
                    remarks.warn(
                        f"{table.title}: the rows are put in the order of {quoted(self.name)}, and {quoted(name)} "
                        f"disagrees with it. To go by the calendar, write time = {key}, with a date as `origin`"
                    )
                    return True
        return self._warn_of_a_season(rows)

    def _warn_of_a_season(self, rows: Sequence[int]) -> bool:
        """Weeks 40 to 52 and then 1 to 39 are one season, unless a year tells them apart."""
        times = [self.times[row] or 0.0 for row in rows]
        for name in self.names:
            turns = {"week": (52, 53), "month": (12,)}.get(str(headers.calendar_part(name)), ())
            texts = self._table.texts(name) if turns else []
            for at in range(1, len(rows)) if turns else ():
                before, after = (texts[rows[index]].lstrip("0") for index in (at - 1, at))
                if after == "1" and before in map(str, turns) and times[at] < times[0] <= times[at - 1]:
                    remarks.warn(
                        f"{self._table.title}: {quoted(name)} starts again at {self._table.place(rows[at])}, and those "
                        "rows are put first. If they are of the next year, give each row its calendar year, and write "
                        f'time = ["year", "{name}"]'
                    )
                    return True
        return False

    def _joined(self, weeks: str | None) -> Table:
        table, parts = self._table, _parts_of(self._table, self.names)
        rows = list(zip(*map(table.texts, self.names), strict=True))
        dates: dict[tuple[str, ...], Any] = {}
        for row, texts in enumerate(rows):
            if texts not in dates:
                with located(f"{table.place(row)}, columns {listing(self.names)}"):
                    is_empty = all(map(is_missing, texts))
                    dates[texts] = (
                        "" if is_empty else joined_date(dict(zip(parts, texts, strict=True)), weeks)
                    )
        if table.source and (first := dates[rows[0]]):
            remarks.note(f"{table.source}: {listing(rows[0])} are read as {first:%Y-%m-%d}")
        return table.column_of(self.name, [dates[texts] for texts in rows])

    def _since_origin(self, dates: Sequence[datetime | None]) -> list[float | None]:
        with located("origin"):
            self.origin = self.origin and self._as_date(self.origin)
        if not isinstance(self.origin, datetime):
            # A first count covers the time since the origin, which should be as long as the others'.
            first, *later = sorted(set(filter(None, dates)))
            example = first - min(later[0] - first if later else timedelta(1), first - datetime.min)
            raise InputError(f'dates need the day that is t = 0: add origin = "{example:%Y-%m-%d}"')
        if self._table.source:
            weeks = ", and MMWR weeks start on Sunday" * (self._weeks == "mmwr")
            remarks.note(
                f"{self._table.source}: t counts {self._unit or 'day'}s since {self.origin:%Y-%m-%d}{weeks}"
            )
        return [None if moment is None else self._time_of(moment) for moment in dates]

    def _as_date(self, moment: datetime | float) -> datetime | float:
        """Beside a column of dates, a number such as 202450 is a code for one."""
        if isinstance(moment, float) and self.are_dates:
            code = f"{moment:.0f}"
            if read := reader_of_codes([code], _period(self._column, self.name), self._weeks):
                return read(code)
        return moment

    def _time_of(self, moment: datetime | float) -> float:
        if isinstance(moment, float):
            return moment
        if not isinstance(self.origin, datetime):
            raise InputError(
                f"{quoted(self.name)} holds numbers, so this needs numbers too, or a date as `origin`"
            )
        return (moment - self.origin) / timedelta(days=DAYS_IN[self._unit or "day"])


def _parts_of(table: Table, names: Sequence[str]) -> list[str]:
    """What each column holds. Where headers do not say, a year comes first, and only weeks go beyond 12."""
    parts = [headers.calendar_part(name) for name in names]
    if len(names) == 3:
        parts = [part or usual for part, usual in zip(parts, ("year", "month", "day"), strict=True)]
    elif None in parts:
        year = parts.index("year") if "year" in parts else parts.index(None)
        is_weekly = any(text.isdecimal() and int(text) > 12 for text in table.texts(names[1 - year]))
        parts[year], parts[1 - year] = "year", parts[1 - year] or ("week" if is_weekly else None)
    if sorted(map(str, parts)) not in _PARTS:
        raise InputError(
            "several columns of time must be a year and a week, a year and a month, or a year, a month and a day. "
            "Put those words in their names"
        )
    return list(map(str, parts))


def _end_of_period(start: datetime, written: Any) -> datetime:
    """The last moment of the day, week or month that was written. A time of day stands for itself."""
    text = str(written).strip().lower()
    if ":" in text or isinstance(written, numbers.Real):
        return start
    if re.search(r"(w|wk|week) ?\d", text):
        return start + timedelta(weeks=1, seconds=-1)
    if isinstance(written, date) or is_date(text):
        return start + timedelta(days=1, seconds=-1)
    return start if start.day > 1 else (start + timedelta(31)).replace(day=1) - timedelta(seconds=1)


def _ranks_in_time(table: Table, name: str) -> Sequence[Any]:
    """The cells of a column of years or dates, in a form that can be compared. Of any other column, nothing."""
    with suppress(InputError):  # an unused column may hold anything
        if headers.calendar_part(name) == "year":
            return table.numbers(name)
        return table.dates(name) or []
    return []


def _lie_in_weeks(name: str, days: Sequence[datetime | None], starts: Sequence[datetime | None]) -> bool:
    """A Sunday ends an ISO week and starts an MMWR one, so the header's word for it counts."""
    length = 1 if re.search(r"start|begin|commenc", name.lower()) else 7
    return all(
        0 <= (day - start).days < length for day, start in zip(days, starts, strict=True) if day and start
    )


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
