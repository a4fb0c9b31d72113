"""The [fit] section: data, what they observe, the loss, and the parameters that may vary."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, located
from jaxepi.files import headers, remarks
from jaxepi.files.times import Origin, read_origin, read_times
from jaxepi.question import values
from jaxepi.search.ranges import Ranges, read_ranges, read_starts

LOSSES = ("least_squares", "poisson", "negative_binomial")
MAX_ROWS = 100_000
_MOST_TIMES = 10**6
_STARTS = 64
_IN_PERCENT = re.compile(r"(?<![\w./])100(\.0*)? *[*×]|[*×] *100(\.0*)?(?![\w.])")

Cells = tuple[float | None, ...]


@dataclass(frozen=True)
class Fit:
    data: Mapping[str, Cells]  # the time and the observed columns; dates are the time since the origin
    time: str
    observe: Mapping[str, str]
    vary: Ranges
    loss: str = LOSSES[0]
    origin: str | float | None = None  # the date, or the number in the time column, that is t = 0
    starts: int = _STARTS

    @classmethod
    def from_dict(
        cls, section: Mapping[str, Any], folder: str | Path = ".", time_unit: str | None = None
    ) -> "Fit":
        readers: dict[str, values.Reader[Any]] = dict.fromkeys(("data", "sheet", "time"), lambda value: value)
        readers |= {"observe": _read_observe, "vary": read_ranges, "loss": _read_loss}
        readers |= {"origin": read_origin, "starts": read_starts}
        given = values.fields(section, readers, required=("data", "observe", "vary"))
        source, sheet, limit = given["data"], given.pop("sheet", None), files.Limit(rows=MAX_ROWS)
        is_file = isinstance(source, str | os.PathLike)
        with located("data"):
            path = Path(folder, values.path(source)) if is_file else None
            table = files.open_table(path, sheet, limit) if path else files.table_of(source)
            limit.check(table.rows, 1)
        with located(f"data: {source}" if is_file else "data"):
            observed = _observed(table, given["observe"], given.get("loss", LOSSES[0]) != LOSSES[0])
            time = _time_column(table, given.get("time"), given["observe"])
            times, origin = _times(table, table.find(time), given.get("origin"), time_unit)
            data = _without_empty_rows(table, {time: times, **observed})
        stated = origin.isoformat() if isinstance(origin, datetime) else origin
        given |= {"data": data, "time": time, "origin": stated}
        return cls(**given)

    @property
    def times(self) -> np.ndarray:
        """Each row's `t`."""
        return np.array(self.data[self.time]) - (self.origin if isinstance(self.origin, float) else 0)

    @property
    def values(self) -> np.ndarray:
        """By row and observed column, with NaN where one is missing."""
        return np.array([self.data[name] for name in self.observe], float).T

    def default_times(self, simulate: Any) -> np.ndarray:
        """The saved times where `until` or `every` is missing: the data's own, and their last step beyond them."""
        own = np.union1d(0, self.times)
        until, every = simulate.until or own[-1], simulate.every or own[-1] - own[-2]
        own = own[:1] if simulate.every else own
        if (until - own[-1]) / every > _MOST_TIMES:
            raise InputError(f"every: that is more than {_MOST_TIMES:,} saved times")
        further = own[-1] + every * np.arange(1, (until - own[-1]) / every)
        times = np.append(own, [float(f"{time:.14g}") for time in further])
        return np.append(times[times < until * (1 - 1e-12)], until)


def _read_observe(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping) or not given:
        raise InputError('needs a formula for each data column, such as { in_bed = "I" }')
    return values.by_name(values.text)(given)


def _read_loss(given: Any) -> str:
    return values.one_of(*LOSSES)(str(given).strip().replace(" ", "_").replace("-", "_"))


def _time_column(table: files.Table, time: Any, observe: Mapping[str, str]) -> str:
    observed = [table.find(name) for name in observe]
    others = [header for header in table.names if header not in observed]
    if time is None and len(others) > 1:
        dated = [header for header in others if table.kind(header) == "date"]
        others = dated or [header for header in others if headers.says_calendar(header)]
    if time is None and len(others) != 1:
        raise InputError("say with `time` which column holds the times")
    time = others[0] if time is None else str(time).strip()
    if table.find(time) in observed:
        raise InputError(f"'{time}' holds the times, so it cannot be observed too")
    if table.source:
        remarks.note(
            f"{table.source}: the fit is to {', '.join(map(repr, observed))}, by the time in '{table.find(time)}'"
        )
    return time


def _observed(
    table: files.Table, observe: Mapping[str, str], are_counts: bool
) -> dict[str, list[float | None]]:
    columns = {}
    for name, formula in observe.items():
        header = table.find(name)
        cells = columns[name] = table.numbers(
            header, percent=_is_percent(table, name, formula), counts=are_counts
        )
        if all(cell is None for cell in cells):
            raise InputError(f"column '{name}': it has no values")
        for row, cell in enumerate(cells):
            if cell is not None and not np.isfinite(cell):
                raise InputError(f"{table.place(row)}, column '{name}': {cell} is not a finite number")
            if are_counts and cell is not None and cell < 0:
                raise InputError(
                    f"{table.place(row)}, column '{name}': {cell:g} is a count, and cannot be negative. Leave it empty"
                )
    return columns


def _is_percent(table: files.Table, name: str, formula: str) -> bool:
    """Whether a column of percentages is to be read as fractions: not if its formula gives a percentage too."""
    header = table.find(name)
    if not headers.says_percent(header) or _IN_PERCENT.search(formula):
        return False
    if not headers.says_percent(name):
        return True
    # Columns that are given directly may be those of a sweep.json, which are as the fit needs them.
    if table.source and not table.shows_percent(header):
        raise InputError(
            f"column '{header}': 5 could be compared with '{formula:.40}' as 5 or as 0.05. For 0.05, observe it as "
            f"'{headers.without_percent(header) or 'a name'}', without the percent. "
            "For 5, put a factor 100* in the formula"
        )
    return False


def _times(
    table: files.Table, header: str, origin: Origin, unit: str | None
) -> tuple[list[float | None], Origin]:
    times, origin = read_times(table, header, origin, unit)
    known = [time for time in times if time is not None]
    if isinstance(origin, datetime) and min(known) < 0 and table.dates(header, codes=True):
        raise InputError(
            f"{table.place(times.index(min(known)))} comes before the origin, where the simulation starts"
        )
    start = origin if isinstance(origin, float) else 0
    if not (start <= min(known) and start < max(known) < np.inf):
        raise InputError(f"the simulation starts at {start:g}: no time may be earlier, and one must be later")
    return times, origin


def _without_empty_rows(table: files.Table, columns: Mapping[str, list[float | None]]) -> dict[str, Cells]:
    """The first column holds the times."""
    kept = []
    for row, (moment, *cells) in enumerate(zip(*columns.values(), strict=True)):
        if moment is not None:
            kept.append(row)
        elif any(cell is not None for cell in cells):
            raise InputError(f"{table.place(row)} has values but no time")
    return {name: tuple(cells[row] for row in kept) for name, cells in columns.items()}
