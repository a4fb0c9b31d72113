"""Opening a table: the content of a file tells its format, and each format gives the same cells."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from jaxepi.errors import InputError, located
from jaxepi.files import delimited, scan, typed
from jaxepi.files.cells import Row
from jaxepi.files.compressed import unpacked
from jaxepi.files.grid import Grid
from jaxepi.files.layout import MOST_TITLES, find_columns
from jaxepi.files.size import NO_LIMIT, Limit, lines_of_data
from jaxepi.files.table import Table
from jaxepi.files.text import FilePath, decode, opened, quoted
from jaxepi.files.where import EVERY_ROW, Selection, Where

if TYPE_CHECKING:
    import pyarrow as pa

MAX_TEXT_BYTES = 2**27  # of a file that is read whole, because no `where` chooses among its rows
_HEAD = 2**16  # characters that show a table's width


class _Cells(NamedTuple):
    """The rows of a text file or a workbook, before the table is found among them."""

    rows: list[Row]
    separator: str  # empty for a workbook
    source: str
    selection: Selection
    sheet: str = ""


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def in_folder(data: Any, folder: FilePath) -> Any:
    """A file's name as a path from the folder. Columns that are given directly stay as they are."""
    return Path(folder, data) if is_path(data) else data


def naming(data: Any) -> AbstractContextManager[None]:
    """Puts the file's path, if the data are a file, before the message of an InputError."""
    return located(data) if is_path(data) else nullcontext()


def read_table(path: FilePath, sheet: object = None) -> "pa.Table":
    """Every column of `open_table`, as float64, timestamps or strings, null where missing."""
    table = open_table(path, sheet)
    with located(path):
        return table.to_arrow()


def open_table(data: Any, sheet: object = None, limit: Limit = NO_LIMIT, where: Where = EVERY_ROW) -> Table:
    """A CSV, TSV, xlsx or Parquet file, or columns given directly. `limit` is on the rows that `where` keeps.

    Whatever could be read in two ways is an InputError that names the line.
    """
    with naming(data):
        found = _read(data, sheet, limit, where, delimited.split)
        if isinstance(found, Table):
            return found
        with located(f"sheet {quoted(found.sheet)}") if found.sheet else nullcontext():
            columns = find_columns(found.rows, is_grid=bool(found.sheet))
        table = Table(columns, found.separator, found.source, found.selection)
        limit.check(table.rows, len(table.names))
        table.refuse_totals()
        return table


def open_grid(data: Any, sheet: object, limit: Limit, where: Where, is_wide: bool) -> Grid:
    """The same, if it may lack column names. `is_wide` says that one column cannot be all."""
    with naming(data):
        found = _read(data, sheet, limit, where, partial(delimited.split_plain, is_wide=is_wide))
        if isinstance(found, Table):
            return Grid(found.as_rows(), "", found.source or "the data", found.selection)
        limit.check(len(found.rows), max((len(row.cells) for row in found.rows), default=0))
        return Grid.of(found.rows, found.separator, found.source, found.selection)


def _read(
    data: Any, sheet: object, limit: Limit, where: Where, split: Callable[[str], tuple[list[Row], str]]
) -> Table | _Cells:
    if not is_path(data):
        return typed.table_of(data, limit, where)
    with opened(data) as stored, unpacked(stored) as file:
        source, kind = Path(data).name, _format(file, data, sheet)
        if kind == "parquet":
            return typed.read_parquet(file, limit, where, source)
        if kind == "workbook":
            from jaxepi.files.workbook import read_sheet  # openpyxl is slow to import

            rows, title = read_sheet(file, sheet, NO_LIMIT if where else limit)
            source = f"{source}, sheet {quoted(title)}"
            rows, selection = where.of_rows(rows, source)
            return _Cells(rows, "", source, selection, title)
        if where:
            rows, separator, selection = scan.chosen_rows(file, split, where, limit, source)
            return _Cells(rows, separator, source, selection)
        return _Cells(*split(_whole_text(file, limit)), source, Selection())


def _format(file: BinaryIO, path: FilePath, sheet: object) -> str:
    start, suffix = file.peek(4)[:4], Path(path).suffix.lower()  # type: ignore[attr-defined]
    if start == b"\xd0\xcf\x11\xe0" or suffix in (".ods", ".numbers"):
        raise InputError(
            "this kind of workbook cannot be read. Save it as CSV, or as .xlsx with no password."
        )
    if start == b"PK\x03\x04":
        return "workbook"
    if sheet is not None:
        raise InputError("`sheet` is for a workbook, and this is not one")
    return "parquet" if start == b"PAR1" or suffix == ".parquet" else "text"


def _whole_text(file: BinaryIO, limit: Limit) -> str:
    content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(
            f"the file is over {MAX_TEXT_BYTES >> 20} MiB. "
            "Choose the rows that you need with `where`, or save the table as Parquet."
        )
    text = decode(content)
    if len(text) > _HEAD and not limit.allows(text.count("\n"), width := _width(text)):
        limit.check(lines_of_data(text) - MOST_TITLES, width)
    return text


def _width(text: str) -> int:
    with suppress(InputError):
        end = text.find("\n", max(_HEAD, 8 * text.find("\n")))
        return len(find_columns(delimited.split(text[:end])[0]))
    return 1
