"""Columns between NumPy and Arrow.

`pyarrow.array` and `to_numpy` take half a second to import pandas, so values go through their buffers.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from jaxepi.status import Status


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def floats(column: pa.Array | pa.ChunkedArray | np.ndarray) -> np.ndarray:
    """A numeric column, with NaN for null."""
    if isinstance(column, np.ndarray):
        return column
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if column.type != pa.float64():
        column = column.cast(pa.float64())
    bitmap, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    numbers = np.frombuffer(data, np.float64, count=rows.stop)[rows]
    if column.null_count:
        valid = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=rows.stop, bitorder="little")[rows]
        numbers = np.where(valid, numbers, np.nan)
    return numbers


def _validity(is_known: np.ndarray | None) -> pa.Buffer | None:
    return None if is_known is None else pa.py_buffer(np.packbits(is_known, bitorder="little"))


def counts(values: np.ndarray, is_known: np.ndarray | None = None) -> pa.Array:
    data = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [_validity(is_known), data])


def truths(values: np.ndarray, is_known: np.ndarray | None = None) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(values), [_validity(is_known), _validity(values)])


def words(codes: np.ndarray, vocabulary: Sequence[str], is_known: np.ndarray | None = None) -> pa.Array:
    encoded = [word.encode() for word in vocabulary]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    dictionary = pa.Array.from_buffers(pa.string(), len(encoded), buffers)
    return pa.DictionaryArray.from_arrays(counts(codes, is_known), dictionary, safe=False)


def statuses(codes: np.ndarray, is_known: np.ndarray | None = None) -> pa.Array:
    return words(codes, [status.name for status in Status], is_known)
