"""Scenario tables, age profiles and fit data. The libraries for them load on first use: they take a while."""

import functools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxepi.errors import InputError, located
from jaxepi.files import delimited
from jaxepi.files.cells import ParsedColumn, Row, column_kind, read_dates, read_labels, read_numbers
from jaxepi.files.layout import find_columns, refuse_repeated_names
from jaxepi.files.numbers import Notation
from jaxepi.files.text import FilePath, decode, opened, quoted, tidy

if TYPE_CHECKING:
    import pyarrow as pa

MAX_TEXT_BYTES = 2**27


def read_table(path: FilePath) -> "pa.Table":
    """A CSV, TSV, xlsx or Parquet file as columns of float64, timestamps or strings, null where missing.

    The content tells the format. Whatever could be read in two ways is an InputError that names the line.
    """
    with located(path), opened(path) as file:
        start = file.peek(4)[:4]  # type: ignore[attr-defined]
        suffix = Path(path).suffix.lower()
        if start == b"PAR1" or suffix == ".parquet":
            return _from_parquet(file)
        if start == b"\xd0\xcf\x11\xe0" or suffix in (".ods", ".numbers"):
            raise InputError(
                "this kind of workbook cannot be read. Save it as CSV, or as .xlsx with no password."
            )
        if start == b"PK\x03\x04":
            from jaxepi.files.workbook import first_table

            rows, sheet = first_table(file)
            with located(f"sheet {quoted(sheet)}"):
                return _from_columns(find_columns(rows), separator="")
        content = file.read(MAX_TEXT_BYTES + 1)
        if len(content) > MAX_TEXT_BYTES:
            raise InputError(f"the file is over {MAX_TEXT_BYTES >> 20} MiB. Save the table as Parquet.")
        rows, separator = delimited.split(decode(content))
        return _from_columns(find_columns(rows), separator)


def _from_columns(columns: list[ParsedColumn], separator: str) -> "pa.Table":
    import pyarrow as pa

    kinds = [column_kind(column) for column in columns]

    @functools.cache
    def notation() -> Notation:
        numeric = [column for column, kind in zip(columns, kinds, strict=True) if kind == "number"]
        return Notation((cell for c in numeric for cell in c.cells if isinstance(cell, str)), separator)

    arrays = {}
    for column, kind in zip(columns, kinds, strict=True):
        if kind == "number":
            arrays[column.name] = pa.array(read_numbers(column, notation), pa.float64())
        elif kind == "date":
            arrays[column.name] = pa.array(read_dates(column), pa.timestamp("us"))
        else:
            arrays[column.name] = pa.array(read_labels(column), pa.string())
    table = pa.table(arrays)
    _refuse_totals(table, Row(columns[0].lines[-1], [column.cells[-1] for column in columns]))
    return table


def _refuse_totals(table: "pa.Table", last: Row) -> None:
    """A last row of sums would pass for one more point. A scenario that is merely called Total stays."""
    if any(re.fullmatch(r"(grand )?(totals?|sum):?", str(cell), re.IGNORECASE) for cell in last.cells):
        for column in table.columns:
            *above, total = column.to_pylist()
            if (
                total
                and isinstance(total, float)
                and math.isclose(sum(filter(None, above)), total, rel_tol=0.01)
            ):
                raise InputError(f"line {last.line} is a row of totals, not of data. Remove it.")


def _from_parquet(file: BinaryIO) -> "pa.Table":
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        stored = pq.ParquetFile(file).read(use_threads=False)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"cannot be read as Parquet ({error}). Write it again.") from None
    return _from_typed(stored)


def table_of(columns: Any) -> "pa.Table":
    """A DataFrame, an Arrow table or a dict of columns, as `read_table` would give it."""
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


def _from_typed(stored: "pa.Table") -> "pa.Table":
    import pyarrow as pa

    stored = stored.drop_columns([name for name in stored.column_names if name.startswith("__index_level_")])
    if not stored.num_rows or not stored.num_columns:
        raise InputError("the table has no values.")
    names = [" ".join(tidy(name).split()) for name in stored.column_names]
    refuse_repeated_names(names)
    return pa.table(
        {name: _from_arrow(name, column) for name, column in zip(names, stored.columns, strict=True)}
    )


def _from_arrow(name: str, column: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    column = column.cast(kind)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        local = pc.local_timestamp(column) if getattr(kind, "tz", None) else column
        return local.cast(pa.timestamp("us"), safe=False)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind):
        numbers = column.cast(pa.float64(), safe=False)
        return pc.if_else(pc.is_nan(numbers), None, numbers)
    try:
        texts = column.cast(pa.string()).to_pylist()
    except pa.ArrowException:
        texts = None
    if texts is None or pa.types.is_duration(kind):
        raise InputError(f"column {quoted(name)} holds {kind}. Store numbers, dates or text.")
    cells = [tidy(text or "").strip() for text in texts]
    return _from_columns([ParsedColumn(name, cells, range(1, len(cells) + 1))], separator="")[name]
