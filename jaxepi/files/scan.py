"""Choosing rows of a text file while it is read, so that a file of millions of rows is never held whole.

The file is read twice, in blocks. The first pass takes only the columns that `where` names, with pyarrow's CSV parser.
The second hands the chosen lines to the ordinary reader. A block in which a line is not one full row (it has notes,
short rows, or cells of several lines) goes through the ordinary reader in both passes, which is ten times as slow.
"""

import io
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from itertools import compress
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.files import delimited
from jaxepi.files.cells import Row
from jaxepi.files.size import Limit
from jaxepi.files.text import decode, wide_encoding
from jaxepi.files.typed import encoded
from jaxepi.files.where import CodedColumn, Selection, Where, extend_by_rows, sample_of

MAX_BYTES = 2**31  # a row costs 4 bytes of memory for each column of `where`
BLOCK = 2**20  # characters. A file of one block is read without pyarrow
_MOST_LINES_IN_A_CELL = 100


class _Block(NamedTuple):
    first_line: int
    lines: int
    content: bytes  # whole lines that end in \n, in an encoding of which ASCII is a part


def chosen_rows(
    file: BinaryIO, split: Callable[[str], tuple[list[Row], str]], where: Where, limit: Limit, source: str
) -> tuple[list[Row], str, Selection]:
    """The rows down to the header and the chosen ones, and the separator. `split` finds both in the first block."""
    if file.seek(0, io.SEEK_END) > MAX_BYTES:
        raise InputError(f"the file is over {MAX_BYTES >> 30} GiB. Save the table as Parquet.")
    with closing(_blocks(file)) as blocks:
        rows, separator = split(decode(next(blocks).content))
        start = where.header_among(rows) + 1
        columns, body = where.columns_in(rows[start - 1].cells), rows[start:]
        extend_by_rows(columns, body)
        width = len(rows[(start + len(rows) - 1) // 2].cells)
        scanned = [_scan(block, separator, width, columns) for block in blocks]
    is_kept, selection = where.choose(columns.values(), source)
    limit.check(int(is_kept.sum()), width)

    first, *masks = np.split(is_kept, np.cumsum([len(body), *(count for count, _ in scanned)])[:-1])
    kept = [*rows[:start], *compress(body, first)]
    with closing(_blocks(file)) as blocks:
        next(blocks)
        for block, mask, (_, is_regular) in zip(blocks, masks, scanned, strict=True):
            if mask.any():
                kept += (
                    _lines(block, separator, mask) if is_regular else compress(_rows(block, separator), mask)
                )
    return kept, separator, selection._replace(sample=sample_of(body))


def _blocks(file: BinaryIO) -> Generator[_Block, None, None]:
    """At least one. A block does not end inside quotes, unless they stay open for many lines."""
    file.seek(0)
    encoding = wide_encoding(file.read(400))
    file.seek(0)
    # Latin-1 passes the bytes of any other encoding through unchanged.
    text, line = io.TextIOWrapper(file, encoding or "latin-1"), 1
    try:
        while (content := text.read(BLOCK) + text.readline()) or line == 1:
            quotes = content.count('"') if '"' in content else 0
            for _ in range(_MOST_LINES_IN_A_CELL):
                if quotes % 2 == 0:
                    break
                content += (more := text.readline())
                quotes += more.count('"')
            content += "\n" * (not content.endswith("\n"))
            count = content.count("\n")
            yield _Block(line, count, content.encode("utf-8" if encoding else "latin-1"))
            line += count
    except UnicodeError:
        raise InputError("this is not text, or it is cut short. Save it again as UTF-8.") from None
    finally:
        text.detach()


def _scan(block: _Block, separator: str, width: int, columns: Mapping[int, CodedColumn]) -> tuple[int, bool]:
    """Extends the columns. Gives the count of rows, and whether each line is one."""
    table = _parsed(block, separator, width, list(columns))
    if table is None:
        extend_by_rows(columns, rows := list(_rows(block, separator)))
        return len(rows), False
    for column, cells in zip(columns.values(), table.columns, strict=True):
        distinct, indices = encoded(cells)
        column.extend((decode(cell).strip() for cell in distinct.to_pylist()), indices)
    return block.lines, True


def _parsed(block: _Block, separator: str, width: int, wanted: list[int]) -> Any:
    """These columns as an Arrow table of bytes, or None unless each line is a row that both readers cut alike."""
    import pyarrow as pa
    from pyarrow import csv

    # pyarrow takes neither a run of spaces for one separator, nor a quote after a space for a quote.
    if separator not in "\t;|," or max(wanted) >= width or f'{separator} "'.encode() in block.content:
        return None
    names = list(map(str, wanted))
    try:
        table = csv.read_csv(
            pa.BufferReader(block.content),
            csv.ReadOptions(
                column_names=list(map(str, range(width))),
                use_threads=False,
                block_size=len(block.content) + 1,
            ),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.binary())),
        )
    except pa.ArrowInvalid:
        return None
    return table if table.num_rows == block.lines else None


def _rows(block: _Block, separator: str) -> Iterator[Row]:
    lines = range(block.first_line, block.first_line + block.lines + 1)
    return delimited.rows_of(decode(block.content), separator, lines)


def _lines(block: _Block, separator: str, mask: np.ndarray) -> Iterator[Row]:
    text = decode(b"\n".join(compress(block.content.split(b"\n"), mask.tolist())))
    return delimited.rows_of(text, separator, (block.first_line + np.flatnonzero(mask)).tolist())
