"""Tables to and from Parquet."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

# These columns hold few values, each many times.
_REPEATING = ("t", "age")


def table_of(columns: Mapping[str, Any], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_arrays([_array(columns[field.name], field.type) for field in schema], schema.names)


def _array(column: Any, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column if column.type == kind or pa.types.is_dictionary(column.type) else column.cast(kind)
    if kind not in (pa.float64(), pa.int64()):
        return pa.array(column, kind, from_pandas=True)
    numbers = np.ascontiguousarray(column, np.float64 if kind == pa.float64() else np.int64).reshape(-1)
    valid = numbers == numbers
    bitmap = None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(kind, len(numbers), [bitmap, pa.py_buffer(numbers)])


def encode(table: pa.Table) -> pa.Buffer:
    """The bytes of a Parquet file, compressed and with a checksum on every page."""
    encodings = {
        field.name: "DELTA_BINARY_PACKED" if field.name == "point" else "PLAIN"
        for field in table.schema
        if field.name == "point" or (field.type == pa.float64() and field.name not in _REPEATING)
    }
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=-1,  # computed floats come out as small as at level 1, and sooner
        write_batch_size=2**16,
        column_encoding=encodings,
        use_dictionary=[name for name in table.column_names if name not in encodings],
        write_page_checksum=True,
        store_schema=False,  # so that words which were given as codes are read as text
    )
    return sink.getvalue()


def read_part(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """A part's table. A damaged file raises one of `DAMAGE`."""
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        return file.read(columns, use_threads=False)


DAMAGE = (OSError, ValueError, pa.ArrowException)
