"""A table whose columns are read when they are asked for, so that a fault in an unused one does no harm."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

from jaxepi.errors import InputError, suggestion
from jaxepi.files import cells, headers, remarks
from jaxepi.files.cells import Cell, Kind, ParsedColumn, Row
from jaxepi.files.names import match_name
from jaxepi.files.numbers import Notation
from jaxepi.files.periods import reader_of_codes
from jaxepi.files.text import listing, quoted
from jaxepi.files.where import Selection, sample_of

if TYPE_CHECKING:
    import pyarrow as pa

_ALL = Selection()


class Table:
    """`source` names the file and the sheet, and is empty for columns that were given directly."""

    def __init__(
        self,
        columns: Sequence[ParsedColumn],
        separator: str = "",
        source: str = "",
        selection: Selection = _ALL,
    ) -> None:
        self._columns = {column.name: column for column in columns}
        self._separator, self._kinds = separator, dict[str, Kind]()
        self.names, self.source, self.rows = list(self._columns), source, len(columns[0].cells)
        self.selection, self.title = selection, source or "the data"

    def take(self, rows: Sequence[int]) -> "Table":
        """Some of the rows, whose numbers and dates are read as the whole table shows."""
        columns = [
            one._replace(cells=[one.cells[row] for row in rows], lines=[one.lines[row] for row in rows])
            for one in self._columns.values()
        ]
        sample = [*self.selection.sample, *sample_of(self.as_rows()[1:])]
        return Table(columns, self._separator, self.source, self.selection._replace(sample=sample))

    def column_of(self, name: str, values: Sequence[Cell]) -> "Table":
        """A table of one new column, whose rows have the same places in the file."""
        return Table([self._columns[self.names[0]]._replace(name=name, cells=values)], source=self.source)

    @property
    def free_names(self) -> list[str]:
        """The columns that could hold data: all but those to which `where` leaves one value."""
        return [name for name in self.names if name not in self.selection.fixed]

    def note(self, reading: str, used: Collection[str]) -> None:
        """Say how a file is read, and which of its columns are not."""
        if self.source:
            left = [name for name in self.names if name not in used and name not in self.selection.columns]
            rows = f", from {self.rows:,} row{'s' * (self.rows > 1)}" * (not self.selection.columns)
            count = "1 column is" if len(left) == 1 else f"{len(left):,} columns are"
            remarks.note(
                f"{self.source}: {reading}{rows}" + f". {count} left out: {listing(left)}" * bool(left)
            )

    def place(self, row: int) -> str:
        """Where the user finds a row."""
        return self._columns[self.names[0]].place(row)

    def find(self, wanted: object) -> str:
        """The header that a user's name stands for. It may leave out a mark such as (%)."""
        if isinstance(wanted, str) and wanted in self._columns:
            return wanted
        bare = {headers.without_percent(name): name for name in self.names}
        if found := match_name(str(wanted), self.names) or bare.get(match_name(str(wanted), bare) or ""):
            return found
        raise InputError(f"there is no column '{wanted}'. {suggestion(str(wanted), self.names)}")

    def kind(self, name: str) -> Kind:
        if name not in self._kinds:
            self._kinds[name] = cells.column_kind(self._columns[name])
        return self._kinds[name]

    def is_empty(self, name: str) -> bool:
        return all(map(cells.is_missing, self._columns[name].cells))

    def may_hold_numbers(self, name: str) -> bool:
        """Whether it seems meant to, even if its cells cannot all be read so."""
        filled = [cell for cell in self._columns[name].cells if not cells.is_missing(cell)]
        return bool(filled) and (
            self.kind(name) == "number" or 2 * sum(map(cells.resembles_number, filled)) > len(filled)
        )

    def numbers(
        self,
        name: str,
        *,
        percent: bool = False,
        counts: bool = False,
        formula: Callable[[str], float] | None = None,
    ) -> list[float | None]:
        """With `percent`, 5 is 0.05. `counts` are expected to be whole. `formula` reads cells such as 1/65."""

        is_whole = counts or headers.says_counts(name)

        def notation() -> Notation:
            return self._notation.of_counts(is_certain=counts) if is_whole else self._notation

        column = self._columns[name]
        numbers = cells.read_numbers(column, notation, formula)
        if is_whole and (row := _thousands_read_as_decimals(column, numbers)) is not None:
            doubt = (
                f"{column.place(row)}, column {quoted(name)}: {column.cells[row]} stands among larger whole numbers, "
                f"and could be {numbers[row]:g} or {round(1000 * (numbers[row] or 0))}. "
                "Leave out the mark if it is for thousands, or add a 0 after the last digit"
            )
            if counts:
                raise InputError(doubt)
            remarks.warn(f"{self.source}: {doubt}. It is read as {numbers[row]:g}")
        if not percent:
            return numbers
        if self.source:
            remarks.note(f"{self.source}: {quoted(name)} holds percentages, so 5 is read as 0.05")
        return [cells.as_percent(*pair) for pair in zip(column.cells, numbers, strict=True)]

    def shows_percent(self, name: str) -> bool:
        """Whether each cell has a % of its own."""
        return all(cells.is_missing(cell) or cells.has_percent(cell) for cell in self._columns[name].cells)

    def labels(self, name: str) -> list[str | None]:
        return cells.read_labels(self._columns[name])

    def texts(self, name: str) -> list[str]:
        """The cells as they are written, with "" for an empty one. Unlike `labels`, it refuses nothing."""
        return list(map(cells.as_text, self._columns[name].cells))

    def dates(self, name: str, codes: bool = False, weeks: str | None = None) -> list[datetime | None] | None:
        """None if the column holds something else. With `codes`, 2024-01 and 202450 are dates too."""
        column = self._columns[name]
        if self.kind(name) == "date":
            return cells.read_dates(column, self.selection.sample, weeks)
        if not codes:
            return None
        if self.kind(name) == "number":
            with suppress(InputError):  # so that 202450.0 is a code too
                column = column._replace(
                    cells=["" if number is None else number for number in self.numbers(name)]
                )
        texts = [cells.as_text(cell) for cell in column.cells if not cells.is_missing(cell)]
        if (read := reader_of_codes(texts, headers.period(name), weeks)) is None:
            return None
        dates = cells.read_codes(column, read)
        if self.source:
            remarks.note(f"{self.source}: {quoted(texts[0])} is read as {read(texts[0]):%Y-%m-%d}")
        return dates

    def as_rows(self) -> list[Row]:
        """The names as row 0, and then the cells."""
        body = zip(*(column.cells for column in self._columns.values()), strict=True)
        return [Row(line, row) for line, row in enumerate((tuple(self.names), *body))]

    def to_arrow(self) -> "pa.Table":
        import pyarrow as pa

        readers: dict[Kind, tuple[Callable[[str], Any], Any]] = {
            "number": (self.numbers, pa.float64()),
            "date": (self.dates, pa.timestamp("us")),
            "label": (self.labels, pa.string()),
        }
        kinds = {name: readers[self.kind(name)] for name in self.names}
        return pa.table({name: pa.array(read(name), kind) for name, (read, kind) in kinds.items()})

    def refuse_totals(self) -> None:
        """A last row of sums would pass for one more point. A scenario that is merely called Total stays."""
        last = [str(self._columns[name].cells[-1]) for name in self.free_names]
        if not any(re.fullmatch(r"(grand )?(totals?|sum):?", cell, re.IGNORECASE) for cell in last):
            return
        for name in self.names:
            try:
                *above, total = self.numbers(name)
            except InputError:
                continue
            if total and math.isclose(sum(filter(None, above)), total, rel_tol=0.01):
                raise InputError(f"{self.place(self.rows - 1)} is a row of totals, not of data. Remove it.")

    @cached_property
    def _notation(self) -> Notation:
        numeric = (column for name, column in self._columns.items() if self.kind(name) == "number")
        texts = {cell for column in numeric for cell in column.cells if isinstance(cell, str)}
        return Notation(texts.union(self.selection.sample), self._separator)


def _thousands_read_as_decimals(column: ParsedColumn, numbers: list[float | None]) -> int | None:
    """The first row of a column such as 980, 1.250, 2.100, if it was read as 980, 1.25, 2.1."""
    marked, whole = {}, [0.0]
    for row, (cell, number) in enumerate(zip(column.cells, numbers, strict=True)):
        if number is None:
            continue
        if not isinstance(cell, str) or cell.isdigit():
            whole.append(number)
        elif number < 1000 and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
            marked[row] = number
        else:
            return None
    return min(marked) if marked and max(whole) > 10 * max(marked.values()) else None
