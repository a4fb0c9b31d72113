"""Columns between NumPy and Arrow.

`pyarrow.array`, with its masks, and `to_numpy` take half a second to import pandas, so values go through their buffers.
"""

import numpy as np
import pyarrow as pa

from jaxepi.question.column import Column


def floats(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """A numeric column, with NaN for null."""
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


def as_arrow(column: Column, values: np.ndarray) -> pa.Array:
    """The values in the column's type, with null for NaN. Text is held as codes, which are quick to write."""
    values, words = np.ravel(values), column.words
    if column.type == "string" and not words:
        rows, places = np.flatnonzero(values), dict[object, int]()
        given, values = values[rows].tolist(), np.full(len(values), np.nan)
        values[rows] = [places.setdefault(one, len(places)) for one in given]
        words = tuple(map(column.word_of, places)) or ("",)
    is_known = values == values
    mask = None if is_known.all() else _bits(is_known)
    if column.type == "bool":
        return pa.Array.from_buffers(pa.bool_(), len(values), [mask, _bits(values == 1)])
    numbers = (
        values.astype(float, copy=False)
        if column.type == "float64"
        else np.where(is_known, values, 0).astype(np.int64)
    )
    array = pa.Array.from_buffers(
        pa.from_numpy_dtype(numbers.dtype), len(values), [mask, pa.py_buffer(numbers)]
    )
    if column.type != "string":
        return array
    encoded = [word.encode() for word in words]
    buffers = (
        None,
        pa.py_buffer(np.cumsum([0, *map(len, encoded)], dtype=np.int32)),
        pa.py_buffer(b"".join(encoded)),
    )
    return pa.DictionaryArray.from_arrays(
        array, pa.Array.from_buffers(pa.string(), len(words), buffers), safe=False
    )


def _bits(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
