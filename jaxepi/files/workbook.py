"""The rows of an Excel workbook."""

import re
import warnings
import zipfile
from datetime import date, datetime, time
from typing import Any, BinaryIO

import openpyxl

from jaxepi.errors import InputError, suggestion
from jaxepi.files.cells import Cell, Row, ShownAsPercent, cell_kind, column_kind
from jaxepi.files.layout import MAX_COLUMNS, find_columns
from jaxepi.files.names import match_name
from jaxepi.files.size import Limit
from jaxepi.files.text import quoted, tidy

MAX_UNPACKED_BYTES = 2**29


def read_sheet(file: BinaryIO, name: object, limit: Limit) -> tuple[list[Row], str]:
    """The rows that are not empty, and the title, of the named sheet or else of the one that holds the table."""
    try:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError("the workbook is too large. Save the table as Parquet.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return _Workbook(file, limit).sheet(name)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None


class _Workbook:
    def __init__(self, file: BinaryIO, limit: Limit) -> None:
        self._file, self._limit = file, limit
        self._values, self._formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        )

    def sheet(self, name: object) -> tuple[list[Row], str]:
        titles = [sheet.title for sheet in self._values.worksheets]
        if name is None:
            return self._unnamed([title for title in titles if self._values[title].sheet_state == "visible"])
        title = match_name(str(name), titles)
        if title is None:
            raise InputError(f"there is no sheet {quoted(name)}. {suggestion(str(name), titles)}")
        return self._rows(title), title

    def _unnamed(self, visible: list[str]) -> tuple[list[Row], str]:
        """The first sheet with numbers, unless the one that was left open holds another table."""
        rows, first = self._first_with_numbers(visible)
        left_open = getattr(self._values.active, "title", first)
        if left_open == first or left_open not in visible or not _is_table(other := self._rows(left_open)):
            return rows, first
        if _is_table(rows) and [row.cells for row in rows] != [row.cells for row in other]:
            raise InputError(
                f"the table could be on the sheet {quoted(first)}, which comes first, or on {quoted(left_open)}, "
                f'which was left open. Name one, as in sheet = "{left_open}"'
            )
        return other, left_open

    def _first_with_numbers(self, titles: list[str]) -> tuple[list[Row], str]:
        without_numbers: list[tuple[list[Row], str]] = []
        for title in titles:
            if rows := self._rows(title):
                if any(cell_kind(cell) == "number" for row in rows for cell in row.cells):
                    return rows, title
                without_numbers.append((rows, title))
        return without_numbers[0] if without_numbers else ([], self._values.sheetnames[0])

    def _rows(self, title: str) -> list[Row]:
        # Counting the values in the sheet's XML is a hundred times as fast as reading them.
        if part := getattr(self._values[title], "_worksheet_path", None):
            xml = zipfile.ZipFile(self._file).read(part)
            cells = xml.count(b"</v>") - xml.count(b"</row>") - MAX_COLUMNS  # but for row numbers and headers
            Limit(cells=self._limit.cells).check(cells, 1)
        return _rows(self._values[title], self._formulas[title])


def _is_table(rows: list[Row]) -> bool:
    try:
        columns = find_columns(rows, is_grid=True)
    except InputError:
        return False
    return any(
        column_kind(column) == "number" and any(cell != "" for cell in column.cells) for column in columns
    )


def _rows(values: Any, formulas: Any) -> list[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state a wrong size
    rows = []
    for line, (stored, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        for value, formula in zip(stored, typed, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise InputError(
                    f"sheet {quoted(values.title)}: cell {formula.coordinate} is a formula that was never "
                    "computed. Open the file in a spreadsheet program and save it."
                )
        cells = [_cell(cell) for cell in stored]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A % in quotes or after a backslash is only printed, and does not scale the number.
        is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return ShownAsPercent(value) if is_percent else float(value)
    return "" if value is None else tidy(str(value)).strip()
