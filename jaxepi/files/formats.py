"""Tables from each format. The libraries for them load on first use: they take a while."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxepi.errors import InputError, located
from jaxepi.files import delimited
from jaxepi.files.cells import Cell, ParsedColumn
from jaxepi.files.grid import Grid
from jaxepi.files.layout import find_columns, refuse_repeated_names
from jaxepi.files.size import NO_LIMIT, Limit, lines_of_data
from jaxepi.files.table import Table
from jaxepi.files.text import FilePath, decode, opened, quoted, tidy

if TYPE_CHECKING:
    import pyarrow as pa

MAX_TEXT_BYTES = 2**27
_HEAD = 2**16  # characters that show a table's width
_MOST_TITLES = 200


def read_table(path: FilePath, sheet: object = None) -> "pa.Table":
    """Every column of `open_table`, as float64, timestamps or strings, null where missing."""
    table = open_table(path, sheet)
    with located(path):
        return table.to_arrow()


def open_table(path: FilePath, sheet: object = None, limit: Limit = NO_LIMIT) -> Table:
    """A CSV, TSV, xlsx or Parquet file.

    The content tells the format. Whatever could be read in two ways is an InputError that names the line.
    """
    with located(path), opened(path) as file:
        source, kind = Path(path).name, _format(file, path, sheet)
        if kind == "parquet":
            return _from_parquet(file, limit, source)
        table = (
            _from_workbook(file, sheet, limit, source)
            if kind == "workbook"
            else _from_text(file, limit, source)
        )
        limit.check(table.rows, len(table.names))
        table.refuse_totals()
        return table


def open_grid(path: FilePath, sheet: object, limit: Limit, is_wide: bool) -> Grid:
    """The same files, if they may lack column names. `is_wide` says that one column cannot be all."""
    with located(path), opened(path) as file:
        source, kind = Path(path).name, _format(file, path, sheet)
        if kind == "parquet":
            return Grid(_from_parquet(file, limit, source).as_rows(), "", source)
        if kind == "workbook":
            from jaxepi.files.workbook import read_sheet

            rows, title = read_sheet(file, sheet, limit)
            return Grid.of(rows, "", f"{source}, sheet {quoted(title)}")
        rows, separator = delimited.split_plain(_text(file), is_wide)
        limit.check(len(rows), max((len(row.cells) for row in rows), default=0))
        return Grid.of(rows, separator, source)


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


def _from_workbook(file: BinaryIO, sheet: object, limit: Limit, source: str) -> Table:
    from jaxepi.files.workbook import read_sheet

    rows, title = read_sheet(file, sheet, limit)
    with located(f"sheet {quoted(title)}"):
        return Table(find_columns(rows, is_grid=True), source=f"{source}, sheet {quoted(title)}")


def _text(file: BinaryIO) -> str:
    content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"the file is over {MAX_TEXT_BYTES >> 20} MiB. Save the table as Parquet.")
    return decode(content)


def _from_text(file: BinaryIO, limit: Limit, source: str) -> Table:
    text = _text(file)
    if len(text) > _HEAD and not limit.allows(text.count("\n"), width := _width(text)):
        limit.check(lines_of_data(text) - _MOST_TITLES, width)
    rows, separator = delimited.split(text)
    return Table(find_columns(rows), separator, source)


def _width(text: str) -> int:
    with suppress(InputError):
        end = text.find("\n", max(_HEAD, 8 * text.find("\n")))
        return len(find_columns(delimited.split(text[:end])[0]))
    return 1


def _from_parquet(file: BinaryIO, limit: Limit, source: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        stored = pq.ParquetFile(file)
        limit.check(stored.metadata.num_rows, len(_without_index(stored.schema_arrow.names)))
        return _from_typed(stored.read(use_threads=False), source)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"cannot be read as Parquet ({error}). Write it again.") from None


def table_of(columns: Any) -> Table:
    """A DataFrame, an Arrow table or a dict of columns, as `open_table` would give it."""
    import pyarrow as pa

    if hasattr(columns, "reset_index"):
        index = [name for name in columns.index.names if name is not None and name not in columns]
        columns = dict((columns.reset_index(index) if index else columns).items())
    if not isinstance(columns, Mapping):
        if not hasattr(columns, "__arrow_c_stream__"):
            raise InputError("needs the name of a file, a DataFrame, or a list of values for each column")
        return _from_typed(pa.table(columns))
    arrays = []
    for name, cells in columns.items():
        if (
            isinstance(cells, str | bytes | Mapping)
            or not hasattr(cells, "__len__")
            or getattr(cells, "ndim", 1) != 1
        ):
            raise InputError(f"column {quoted(str(name))} needs a list of values")
        try:
            arrays.append(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, TypeError, OverflowError):
            arrays.append(pa.array([str(cell) for cell in cells]))
    if len(set(map(len, arrays))) > 1:
        raise InputError("the columns differ in length")
    return _from_typed(pa.table(arrays, [str(name) for name in columns]))


def _without_index(names: list[str]) -> list[str]:
    return [name for name in names if not name.startswith("__index_level_")]


def _from_typed(stored: "pa.Table", source: str = "") -> Table:
    stored = stored.drop_columns(list({*stored.column_names} - {*_without_index(stored.column_names)}))
    if not stored.num_rows or not stored.num_columns:
        raise InputError("the table has no values.")
    names = [" ".join(tidy(name).split()) for name in stored.column_names]
    refuse_repeated_names(names)
    rows = range(1, stored.num_rows + 1)
    columns = zip(names, stored.columns, strict=True)
    return Table(
        [ParsedColumn(name, _cells(name, column), rows, "row") for name, column in columns], "", source
    )


def _cells(name: str, column: Any) -> list[Cell]:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    column = column.cast(kind)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        local = pc.local_timestamp(column) if getattr(kind, "tz", None) else column
        return [cell or "" for cell in local.cast(pa.timestamp("us"), safe=False).to_pylist()]
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind):
        numbers = column.cast(pa.float64(), safe=False).to_pylist()
        return ["" if cell is None or cell != cell else cell for cell in numbers]
    if pa.types.is_decimal(kind):
        return ["" if cell is None else float(cell) for cell in column.to_pylist()]
    try:
        texts = column.cast(pa.string()).to_pylist()
    except pa.ArrowException:
        texts = None
    if texts is None or pa.types.is_duration(kind):
        raise InputError(f"column {quoted(name)} holds {kind}. Store numbers, dates or text.")
    return [tidy(text or "").strip() for text in texts]
