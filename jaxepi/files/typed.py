"""Tables whose columns have types: Parquet files, DataFrames, Arrow tables and dicts of lists.

pyarrow loads on first use. `pyarrow.array` and `to_numpy` import pandas too, so files avoid them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files.cells import Cell, ParsedColumn
from jaxepi.files.layout import header_text, refuse_repeated_names
from jaxepi.files.size import NO_LIMIT, Limit
from jaxepi.files.table import Table
from jaxepi.files.text import quoted, tidy
from jaxepi.files.where import EVERY_ROW, Selection, Where

if TYPE_CHECKING:
    import pyarrow as pa

Batches = Callable[[list[str]], Iterable["pa.RecordBatch"]]  # all the rows, of the named columns


def read_parquet(file: BinaryIO, limit: Limit, where: Where, source: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        stored = pq.ParquetFile(file)

        def batches(names: list[str]) -> Iterable["pa.RecordBatch"]:
            return stored.iter_batches(columns=names, use_threads=False)  # type: ignore[no-any-return]

        return _table(batches, stored.schema_arrow.names, stored.metadata.num_rows, limit, where, source)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"cannot be read as Parquet ({error}). Write it again.") from None


def table_of(columns: Any, limit: Limit = NO_LIMIT, where: Where = EVERY_ROW) -> Table:
    """A DataFrame, an Arrow table or a dict of columns, as `open_table` would give it."""
    stored = _as_arrow(columns)
    return _table(
        lambda names: stored.select(names).to_batches(),
        stored.column_names,
        stored.num_rows,
        limit,
        where,
        "",
    )


def encoded(column: Any) -> tuple["pa.Array", np.ndarray]:
    """An Arrow column's distinct values, and each row's index into them."""
    import pyarrow as pa

    column = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    coded = column.dictionary_encode(null_encoding="encode")
    return coded.dictionary, np.frombuffer(coded.indices.buffers()[1] or b"", np.int32, len(coded))


def _as_arrow(columns: Any) -> "pa.Table":
    import pyarrow as pa

    if hasattr(columns, "reset_index"):
        index = [name for name in columns.index.names if name is not None and name not in columns]
        columns = dict((columns.reset_index(index) if index else columns).items())
    if not isinstance(columns, Mapping):
        if not hasattr(columns, "__arrow_c_stream__"):
            raise InputError("needs the name of a file, a DataFrame, or a list of values for each column")
        return pa.table(columns)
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
    return pa.table(arrays, [str(name) for name in columns])


def _table(batches: Batches, stored: list[str], count: int, limit: Limit, where: Where, source: str) -> Table:
    """Only the chosen rows become Python objects. `stored` are the columns' names, and `count` their length."""
    stored = [name for name in stored if not name.startswith("__index_level_")]
    if not count or not stored:
        raise InputError("the table has no values.")
    names = [header_text(tidy(name)) for name in stored]
    refuse_repeated_names(names)
    rows: Sequence[int] = range(1, count + 1)
    is_kept, selection = None, Selection()
    if where:
        columns = where.columns_in(names)
        for at, column in columns.items():
            for batch in batches([stored[at]]):
                distinct, indices = encoded(batch.column(0))
                column.extend(_cells(column.name, distinct), indices)
        is_kept, selection = where.choose(columns.values(), source)
        rows = (np.flatnonzero(is_kept) + 1).tolist()
    limit.check(len(rows), len(names))

    cells: list[list[Cell]] = [[] for _ in names]
    start = 0
    for batch in batches(stored):
        taken = batch if is_kept is None else _filtered(batch, is_kept[start : start + len(batch)])
        start += len(batch)
        for name, own, values in zip(names, cells, taken.columns, strict=True):
            own += _cells(name, values)
    parsed = [ParsedColumn(name, own, rows, "row") for name, own in zip(names, cells, strict=True)]
    return Table(parsed, "", source, selection)


def _filtered(batch: "pa.RecordBatch", mask: np.ndarray) -> "pa.RecordBatch":
    import pyarrow as pa

    bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
    return batch.filter(pa.Array.from_buffers(pa.bool_(), len(mask), [None, bits]))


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
