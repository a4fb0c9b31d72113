"""A file's cells as a rectangle, for tables that may have no line of column names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxepi.errors import InputError
from jaxepi.files.cells import Cell, ParsedColumn, Row, cell_kind, is_missing
from jaxepi.files.layout import header_text
from jaxepi.files.table import Table
from jaxepi.files.where import Selection


def is_number(cell: Cell) -> bool:
    return cell_kind(cell) == "number" or bool(re.fullmatch(r"[\d.]+ ?/ ?[\d.]+", str(cell)))


def is_word(cell: Cell) -> bool:
    return not is_number(cell) and not is_missing(cell)


class Grid(NamedTuple):
    rows: Sequence[Row]  # of one length
    separator: str
    source: str
    selection: Selection

    @classmethod
    def of(cls, rows: Sequence[Row], separator: str, source: str, selection: Selection) -> "Grid":
        """The rows that have numbers, and the fullest row of words above them: no titles, notes or empty columns."""
        rows = [row for row in rows if not all(map(is_missing, row.cells))]
        has_data = [_has_data(row) for row in rows]
        if not any(has_data):
            raise InputError("the file has no numbers")
        first, end = has_data.index(True), len(rows) - has_data[::-1].index(True)
        width = max(map(_filled, rows[first:end][:3]))
        start = _header_index(rows[:first], width)
        # A full row that touches the table is data, even if a slip has left it without a number.
        while (
            end < len(rows) and _filled(rows[end]) >= width > 1 and rows[end].line == rows[end - 1].line + 1
        ):
            end += 1
        top = Row(rows[start].line, [_uncommented(rows[start].cells[0]), *rows[start].cells[1:]])
        kept = [top, *(row for row in rows[start + 1 : end] if not _is_comment(row))]
        length = max(len(row.cells) for row in kept)
        padded = [(*row.cells, *[""] * (length - len(row.cells))) for row in kept]
        used = [index for index in range(length) if any(cells[index] != "" for cells in padded)]
        if len(used) < length:
            padded = [tuple(cells[index] for index in used) for cells in padded]
        rows = [Row(row.line, cells) for row, cells in zip(kept, padded, strict=True)]
        return cls(rows, separator, source, selection)

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def column(self, index: int, start: int = 0) -> list[Cell]:
        return [row.cells[index] for row in self.rows[start:]]

    def with_columns(self, indices: Sequence[int]) -> "Grid":
        return self._replace(
            rows=[row._replace(cells=[row.cells[at] for at in indices]) for row in self.rows]
        )

    def without_fixed(self) -> "Grid":
        """Without the columns to which `where` leaves one value, and which are so no part of a matrix."""
        if not (fixed := self.selection.fixed):
            return self
        free = [at for at, cell in enumerate(self.rows[0].cells) if header_text(cell) not in fixed]
        return self.with_columns(free) if free else self

    def table(self, has_header: bool) -> Table:
        """A column is known by its number if it has no name of its own."""
        top = [header_text(cell) if has_header else "" for cell in self.rows[0].cells]
        if "" in top or len(set(top)) < len(top):
            top = [name if name and top.count(name) == 1 else f"#{at}" for at, name in enumerate(top, 1)]
        body = self.rows[has_header:]
        if not body:
            raise InputError(f"line {self.rows[0].line}: there are no values below the column names")
        lines, columns = [row.line for row in body], zip(*(row.cells for row in body), strict=True)
        return Table(
            [ParsedColumn(name, cells, lines) for name, cells in zip(top, columns, strict=True)],
            self.separator,
            self.source,
            self.selection,
        )


def _header_index(above: Sequence[Row], width: int) -> int:
    """Among the rows above the first number. If none is a header, their count."""
    # A lone word is a title, unless the table is one column, or the word stands above a column of values.
    found = [
        at
        for at, row in enumerate(above)
        if _filled(row) > 1 or width == 1 or (width == 2 and row.cells[0] == "")
    ]
    found = [at for at in found if not _is_comment(above[at])] or [at for at in found if at == len(above) - 1]
    if not found:
        return len(above)
    start = max(found[::-1], key=lambda at: min(_filled(above[at]), width - 1))
    while (
        start - 1 in found
        and _filled(above[start - 1]) >= width > 1
        and above[start - 1].line + 1 == above[start].line
    ):
        start -= 1
    return start


def _has_data(row: Row) -> bool:
    return not _is_comment(row) and any(map(is_number, row.cells))


def _is_comment(row: Row) -> bool:
    return bool(re.match(r"#($|[ #])", str(row.cells[0])))


def _uncommented(cell: Cell) -> Cell:
    return cell.removeprefix("# ") if isinstance(cell, str) else cell


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")
