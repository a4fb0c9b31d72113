"""The key `where`: choosing a file's rows by the values in some of its columns.

Each format hands over those columns as codes into their distinct cells. So a value is compared once however many
rows hold it, and the other columns need not be read until the rows are known.
"""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError, located, suggestion
from jaxepi.files import remarks
from jaxepi.files.cells import Cell, Row, as_text
from jaxepi.files.dates import day_comes_first, is_date, parse_date, to_date
from jaxepi.files.labels import folded, loosely
from jaxepi.files.layout import MOST_TITLES, header_text
from jaxepi.files.names import match_name
from jaxepi.files.text import listing, quoted, tidy

_MOST_LISTED = 30  # values in a message
_SAMPLED_ROWS = 2000  # of those left out: enough to show how the file writes numbers and dates


class Selection(NamedTuple):
    """What the reader of the chosen rows needs to know of the choice."""

    columns: tuple[str, ...] = ()  # the headers that `where` names
    fixed: tuple[str, ...] = ()  # those of them that have one value left, and so hold no data
    sample: Sequence[str] = ()  # cells of rows that were left out


class CodedColumn:
    """A column that is collected in pieces, as a code for each row and the distinct cells that they stand for."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cells: dict[Cell, int] = {}
        self._pieces: list[np.ndarray] = []

    def extend(self, cells: Iterable[Cell], indices: np.ndarray | None = None) -> None:
        """Add a row for each of the cells or, with `indices` into them, for each of those."""
        codes = np.array([self.cells.setdefault(cell, len(self.cells)) for cell in cells], np.int32)
        self._pieces.append(codes if indices is None else codes[indices])

    def codes(self) -> np.ndarray:
        return np.concatenate(self._pieces)


class Where:
    """The values that rows must have, by column. It is false if it asks for nothing."""

    def __init__(self, given: Any = None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError('needs the value to keep in each column, such as { region = "north" }')
        self._wanted: dict[str, list[Cell]] = {}
        for name, values in (given or {}).items():
            with located(name):
                self._wanted[str(name)] = _read_values(values)

    def __bool__(self) -> bool:
        return bool(self._wanted)

    def header_among(self, rows: Sequence[Row]) -> int:
        """The index of the row that names the columns: the fullest that has the most of the wanted names."""
        if not rows:
            raise InputError("the file is empty")

        def rank(index: int) -> tuple[int, int]:
            names = [header_text(cell) for cell in rows[index].cells if cell != ""]
            return sum(match_name(name, names) is not None for name in self._wanted), len(names)

        return max(range(min(len(rows), MOST_TITLES)), key=rank)

    def columns_in(self, header: Sequence[Cell]) -> dict[int, CodedColumn]:
        """An empty column for each wanted name, by its place in the header."""
        names, found = list(map(header_text, header)), {}
        for wanted in self._wanted:
            if (name := match_name(wanted, names)) is None:
                advice = suggestion(wanted, filter(None, names))
                raise InputError(f"where: there is no column {quoted(wanted)}. {advice}")
            if names.count(name) > 1 or names.index(name) in found:
                raise InputError(f"where: the column {quoted(name)} is there twice")
            found[names.index(name)] = CodedColumn(name)
        return found

    def choose(self, columns: Iterable[CodedColumn], source: str) -> tuple[np.ndarray, Selection]:
        """Whether each row is kept. A value that no row has is refused, since it may be misspelt."""
        is_kept, names, fixed = np.True_, [], []
        conditions: list[str] = []
        for column, values in zip(columns, self._wanted.values(), strict=True):
            cells, codes = list(column.cells), column.codes()
            present = np.zeros(len(cells), bool)
            present[codes[np.broadcast_to(is_kept, codes.shape)]] = True
            is_wanted = np.zeros(len(cells), bool)
            for value in values:
                with located(f"where: column {quoted(column.name)}"):
                    matches = _matches(value, cells)
                if not (matches & present).any():
                    raise _no_row(column.name, value, np.array(cells, object)[present], conditions)
                is_wanted |= matches
            _warn_of_merged_cells(column, codes, is_wanted, source)
            is_kept = is_kept & is_wanted[codes]
            conditions.append(f"{quoted(column.name)} is {listing(map(as_text, values), 'or')}")
            names.append(column.name)
            fixed += [column.name] * (len(values) == 1)
        kept = int(is_kept.sum())
        remarks.note(
            f"{source or 'the data'}: {kept:,} of {is_kept.size:,} rows are taken, where "
            f"{' and '.join(conditions)}. That leaves out {is_kept.size - kept:,}"
        )
        return np.asarray(is_kept), Selection(tuple(names), tuple(fixed))

    def of_rows(self, rows: Sequence[Row], source: str) -> tuple[list[Row], Selection]:
        """The rows down to the header, and those below it that are chosen."""
        if not self:
            return list(rows), Selection()
        start = self.header_among(rows) + 1
        columns = self.columns_in(rows[start - 1].cells)
        extend_by_rows(columns, rows[start:])
        is_kept, selection = self.choose(columns.values(), source)
        kept = [row for row, is_chosen in zip(rows[start:], is_kept, strict=True) if is_chosen]
        return [*rows[:start], *kept], selection._replace(sample=sample_of(rows[start:]))


EVERY_ROW = Where()


def extend_by_rows(columns: Mapping[int, CodedColumn], rows: Sequence[Row]) -> None:
    for at, column in columns.items():
        column.extend(row.cells[at] if at < len(row.cells) else "" for row in rows)


def sample_of(rows: Sequence[Row]) -> list[str]:
    """The distinct texts in rows from all over the list."""
    cells = (cell for row in rows[:: len(rows) // _SAMPLED_ROWS + 1] for cell in row.cells)
    return [cell for cell in dict.fromkeys(cells) if isinstance(cell, str)]


def _read_values(given: Any) -> list[Cell]:
    given = given.tolist() if hasattr(given, "tolist") else given
    values: list[Cell] = []
    for value in given if isinstance(given, list | tuple | set | range) else [given]:
        if isinstance(value, str | bool):
            values.append(tidy(str(value)).strip())
        elif isinstance(value, date):
            values.append(parse_date(value))
        elif isinstance(value, numbers.Real):
            values.append(float(value))
        else:
            raise InputError(f"needs text, a number, a date, or a list of them, not {value!r:.40}")
    if not values:
        raise InputError("the list is empty, so no row would be kept")
    return values


def _matches(value: Cell, cells: Sequence[Cell]) -> np.ndarray:
    """Text that some cell spells alike matches only such cells, so that the code "01" is not also "1"."""
    texts, wanted = list(map(as_text, cells)), as_text(value)
    for spelling in (_plainly, loosely)[isinstance(value, float) :]:
        key = spelling(wanted)
        if (found := np.array([spelling(text) == key for text in texts], bool)).any():
            return found
    if is_date(wanted):
        moment, day_first = parse_date(value), day_comes_first(texts)
        return np.array([is_date(text) and _is_on(moment, text, day_first) for text in texts], bool)
    return found


def _plainly(text: str) -> str:
    """Without case, spaces, a full stop or the mark of a footnote. Such a mark alone is a value."""
    return folded(text).rstrip(".*†‡") or text


def _is_on(moment: datetime, text: str, day_first: bool | None) -> bool:
    """A cell that could have the day or the month first is refused only if that decides the match."""
    for order in (True, False):
        with suppress(InputError):
            if to_date(text, order) == moment:
                break
    else:
        return False
    return to_date(text, day_first) == moment


def _no_row(name: str, value: Cell, cells: Iterable[Cell], conditions: Sequence[str]) -> InputError:
    among = f" in which {' and '.join(conditions)}" * bool(conditions)
    texts = sorted(map(as_text, cells))
    near = suggestion(as_text(value), texts)
    return InputError(
        f"where: no row{among} has {quoted(as_text(value))} under {quoted(name)}. "
        f"The values there are {listing(texts, most=_MOST_LISTED) or 'none'}"
        + f". {near}"
        * near.startswith("Did")
    )


def _warn_of_merged_cells(column: CodedColumn, codes: np.ndarray, is_wanted: np.ndarray, source: str) -> None:
    """A spreadsheet may name a place only in the first of its rows, which `where` would then take alone."""
    if (empty := column.cells.get("")) is None or is_wanted[empty]:
        return
    named = np.flatnonzero(codes[:-1] != empty)
    if len(named) > 1 and (codes[named + 1] == empty).all():
        remarks.warn(
            f"{source or 'the data'}: each value under {quoted(column.name)} has empty cells below it, and `where` "
            "leaves their rows out. If the value holds for them too, fill it in"
        )
