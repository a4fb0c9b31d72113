"""Tables to and from Parquet."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

# Its import adds to Arrow's table of functions, which a thread that writes a file reads without a lock.
import pyarrow.compute
import pyarrow.parquet as pq

from jaxepi.question.column import Column
from jaxepi.results.arrow import as_arrow

# These columns hold few values, each many times.
_REPEATING = ("t", "age")


def typed_table(columns: Iterable[Column], values: Mapping[str, Any]) -> pa.Table:
    arrays = {column.name: as_arrow(column, np.asarray(values[column.name])) for column in columns}
    return pa.Table.from_arrays(list(arrays.values()), list(arrays))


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
