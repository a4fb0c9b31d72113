"""The [fit] section: data, what they observe, the loss, and the parameters that may vary."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, located, suggestion
from jaxepi.question import values
from jaxepi.search.ranges import Ranges, read_ranges, read_starts

LOSSES = ("least_squares", "poisson", "negative_binomial")
MAX_ROWS = 100_000
_MOST_TIMES = 10**6
_STARTS = 64
_SERIAL_DATES = 20_000  # spreadsheets count days from 1900

Cells = tuple[float | None, ...]


@dataclass(frozen=True)
class Fit:
    data: Mapping[str, Cells]  # the time and the observed columns; dates are days since the origin
    time: str
    observe: Mapping[str, str]
    vary: Ranges
    loss: str = LOSSES[0]
    origin: str | float | None = None  # the date, or the number in the time column, that is t = 0
    starts: int = _STARTS

    @classmethod
    def from_dict(cls, section: Mapping[str, Any], folder: str | Path = ".") -> "Fit":
        readers: dict[str, values.Reader[Any]] = dict.fromkeys(("data", "time"), lambda value: value)
        readers |= {"observe": _read_observe, "vary": read_ranges, "loss": _read_loss}
        readers |= {"origin": _read_origin, "starts": read_starts}
        given = values.fields(section, readers, required=("data", "observe", "vary"))
        source, origin, counts = given["data"], given.get("origin"), given.get("loss", LOSSES[0]) != LOSSES[0]
        is_file = isinstance(source, str | os.PathLike)
        with located("data"):
            if is_file and "\0" in str(source):
                raise InputError("needs the name of a file")
            table = files.read_table(Path(folder) / source) if is_file else files.table_of(source)
        with located(f"data: {source}" if is_file else "data"):
            time, data = _columns(table, given.get("time"), given["observe"], origin, counts)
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
    is_table = isinstance(given, Mapping) and given
    if not is_table or not all(
        isinstance(text, str) and text.strip() for pair in given.items() for text in pair
    ):
        raise InputError('needs a formula for each data column, such as { in_bed = "I" }')
    return {column.strip(): formula.strip() for column, formula in given.items()}


def _read_loss(given: Any) -> str:
    word = str(given).strip().lower().replace(" ", "_").replace("-", "_")
    if word not in LOSSES:
        raise InputError(f"{given!r:.40} is not a choice. {suggestion(word, LOSSES)}")
    return word


def _read_origin(given: Any) -> datetime | float:
    if not isinstance(given, numbers.Real) or isinstance(given, bool):
        return files.parse_date(given)
    if not abs(given) < 1e300:  # type: ignore[operator]
        raise InputError("needs a date or a finite number")
    return float(given)


def _header(wanted: str, headers: list[str]) -> str:
    header = files.match_name(wanted, headers)
    if header is None:
        raise InputError(f"there is no column '{wanted}'. {suggestion(wanted, headers)}")
    return header


def _columns(
    table: Any, time: Any, observe: Mapping[str, str], origin: datetime | float | None, are_counts: bool
) -> tuple[str, dict[str, Cells]]:
    """The name of the time column, and the checked columns without their empty rows."""
    if table.num_rows > MAX_ROWS:
        raise InputError(f"there are {table.num_rows:,} rows, and the limit is {MAX_ROWS:,}")
    headers = {name: _header(name, table.column_names) for name in observe}
    others = [header for header in table.column_names if header not in headers.values()]
    if time is None and len(others) != 1:
        raise InputError("say with `time` which column holds the times")
    time = others[0] if time is None else str(time).strip()
    if (clock := _header(time, table.column_names)) in headers.values():
        raise InputError(f"'{time}' holds the times, so it cannot be observed too")

    columns = {name: table[header].to_pylist() for name, header in headers.items()}
    for name, cells in columns.items():
        with located(f"column '{name}'"):
            _check_values(cells, are_counts)
    with located(f"column '{time}'"):
        times = _times(table[clock].to_pylist(), origin)
        for row, (moment, *cells) in enumerate(zip(times, *columns.values(), strict=True), 1):
            if moment is None and any(cell is not None for cell in cells):
                raise InputError(f"data row {row} has values but no time")
    kept = [row for row, moment in enumerate(times) if moment is not None]
    return time, {name: tuple(cells[row] for row in kept) for name, cells in {time: times, **columns}.items()}


def _check_values(cells: list[Any], are_counts: bool) -> None:
    if all(cell is None for cell in cells):
        raise InputError("it has no values")
    for row, cell in enumerate(cells, 1):
        if cell is not None and not (isinstance(cell, float) and np.isfinite(cell)):
            raise InputError(f"data row {row} holds '{cell!s:.40}', which is not a finite number")
        if are_counts and cell is not None and cell < 0:
            raise InputError(f"data row {row} holds {cell:g}, and a count cannot be negative. Leave it empty")


def _times(cells: list[Any], origin: datetime | float | None) -> list[float | None]:
    known = [cell for cell in cells if cell is not None]
    if not known or isinstance(known[0], str):
        raise InputError("it needs numbers or dates" + (f", not '{known[0]:.40}'" if known else ""))
    if isinstance(known[0], datetime):
        if not isinstance(origin, datetime):
            example = min(known) - timedelta(days=min(known) > datetime(1, 1, 2))
            raise InputError(f'dates need the day that is t = 0. In [fit], add origin = "{example:%Y-%m-%d}"')
        if min(known) < origin:
            raise InputError(f"{min(known):%Y-%m-%d} comes before the origin, where the simulation starts")
        return _times([cell and (cell - origin) / timedelta(days=1) for cell in cells], None)
    if isinstance(origin, datetime) and min(known) > _SERIAL_DATES:
        raise InputError(
            f"{known[0]:.10g} is a number, where `origin` expects a date or the days since it. "
            "Write dates as year-month-day: 2024-01-31."
        )
    start = origin if isinstance(origin, float) else 0
    if not (start <= min(known) and start < max(known) < np.inf):
        raise InputError(f"the simulation starts at {start:g}: no time may be earlier, and one must be later")
    return cells
