"""The rows of a CSV or TSV file, whatever separates its cells."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise

from jaxepi.errors import InputError
from jaxepi.files.cells import Row, is_value

# In order of precedence: a comma may be a decimal mark, and so says least.
_SEPARATORS = "\t;|,"
_ONE_COLUMN = "\0"  # no decoded text has one
# The comma in R's labels [0,5), [,1] and [1,] parts no cells. It is hidden as a character that is for private use.
_INTERVAL = re.compile(r"[\[(](?:[\d.]+, ?(?:[\d.]+|\+?[Ii]nf)[\])]|,\d+\]|\d+,\])")
_HIDE, _SHOW = str.maketrans(", ", "\ue000\ue001"), str.maketrans("\ue000\ue001", ", ")


def split(text: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator."""
    if declared := re.match(r'\s*"?sep=(.)"?[,;]*$', text[:100], re.IGNORECASE | re.MULTILINE):
        text, separator = "\n" * declared[0].count("\n") + text[declared.end() :], declared[1]
    else:
        separator = _find_separator(text[: 2**18])
    return _with_corner(list(rows_of(text, separator)), text, separator), separator


def split_plain(text: str, is_wide: bool) -> tuple[list[Row], str]:
    """As `split`, for a file that may be nothing but numbers with spaces between them."""
    rows, separator = split(text)
    cells = [
        str(row.cells[0]) for row in rows if len(row.cells) == 1 and not str(row.cells[0]).startswith("#")
    ]
    is_spaced = 2 * len(cells) > len(rows) and any(
        " " in cell and is_value(cell.split()[-1]) and (is_wide or not is_value(cell)) for cell in cells[-2:]
    )
    if is_spaced:
        rows, separator = list(rows_of(text, " ")), " "
    return _unwrapped(rows) if separator == " " else rows, separator


def _unwrapped(rows: list[Row]) -> list[Row]:
    """R prints a wide matrix in blocks, each with some of the columns and all the rows' names. Join them."""
    ends = [at for at, row in enumerate(rows, 1) if row.cells[0] == rows[-1].cells[0]]
    if len(ends) < 2:
        return rows
    # The first block may have titles that the others lack.
    blocks = [rows[max(end - (ends[1] - ends[0]), 0) : end] for end in ends]
    names = [[row.cells[0] for row in block[::-1]] for block in blocks]
    heads = [at for at, row in enumerate(blocks[-1]) if not any(map(is_value, row.cells[1:]))]
    height = len(blocks[-1]) - 1 - max(heads, default=0)
    is_alike = all(len(own) > height and own[:height] == names[0][:height] for own in names)
    if not (heads and height and is_alike and len({end - start for start, end in pairwise(ends)}) == 1):
        return rows
    header, *body = blocks[0][-height - 1 :]
    joined = [list(row.cells) for row in (header, *body)]
    for block in blocks[1:]:
        width = len(block[-1].cells) - 1
        for cells, row in zip(joined, block[-height - 1 :], strict=True):
            cells += row.cells[-width:] if cells is joined[0] else row.cells[1:]
    return [Row(row.line, cells) for row, cells in zip((header, *body), joined, strict=True)]


def _with_corner(rows: list[Row], text: str, separator: str) -> list[Row]:
    """R's write.table gives the rows' names no header. Put an empty cell above them."""
    data = [row for row in rows if not str(row.cells[0]).startswith("# ")]
    width = len(data[-1].cells) if data else 0
    start = max((index for index, row in enumerate(data) if len(row.cells) != width), default=-1)
    header, body = data[start : start + 1], data[start + 1 :]
    if not header or len(header[0].cells) != width - 1 or not all(header[0].cells):
        return rows
    names = [row.cells[0] for row in body]
    if (
        any(map(is_value, header[0].cells))
        or len(set(names)) < len(names)
        or not any(row.cells[-1] for row in body)
    ):
        return rows
    # A full row of words below it is the header, and this is a title.
    if not any(map(is_value, body[0].cells)):
        return rows
    line = text.split("\n", body[0].line)[body[0].line - 1].lstrip()
    is_counted = names == [str(number) for number in range(1, len(body) + 1)]
    is_named = separator == "\t" and not any(map(is_value, names))
    # With commas, one cell too many in every row may also be a decimal comma.
    may_be_cut = separator == "," and all(
        any(re.fullmatch(r"-?\d+,\d+", f"{left},{right}") for left, right in pairwise(row.cells))
        for row in body
    )
    if not (line.startswith('"') or is_named or (is_counted and not may_be_cut)):
        return rows
    if line.startswith('"') and not text.split("\n", header[0].line)[header[0].line - 1].lstrip().startswith(
        '"'
    ):
        return rows
    return [Row(row.line, ("", *row.cells)) if row is header[0] else row for row in rows]


def rows_of(text: str, separator: str, lines: Sequence[int] = range(1, sys.maxsize)) -> Iterator[Row]:
    """The rows that are not empty. `lines` are the numbers that the text's lines have in their file."""
    # Only strict reading notices a quote that is never closed, but it also minds a space after one that is.
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
    text, intervals = _INTERVAL.subn(lambda found: found[0].translate(_HIDE), text)
    index = 0
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        for cells in reader:
            trimmed = tuple(map(str.strip, [cell.translate(_SHOW) for cell in cells] if intervals else cells))
            if any(trimmed):
                yield Row(lines[index], trimmed)
            index = reader.line_num
    except (csv.Error, ValueError):
        raise InputError(
            f"line {lines[index]}: a quote is not closed, or text follows it. "
            'Put the whole cell in quotes, and write "" for a quote inside it.'
        ) from None


def _find_separator(text: str) -> str:
    samples = {separator: _first_rows(text, separator) for separator in _SEPARATORS + " "}
    best = max(_SEPARATORS, key=lambda separator: _fit(samples[separator]))
    has_header, count = _fit(samples[best])
    lines = [str(row.cells[0]) for row in _first_rows(text, _ONE_COLUMN)]
    # A name above numbers with decimal commas is one column.
    if count and (has_header or not lines or best in lines[0] or not is_value(lines[-1])):
        return best
    if not (lines and is_value(lines[-1])) and _fit(samples[" "])[0]:
        return " "
    return _ONE_COLUMN if lines else best


def _first_rows(text: str, separator: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(InputError):
        rows.extend(islice(rows_of(text, separator), 200))
    return _with_corner(rows, text, separator)


def _fit(rows: list[Row]) -> tuple[bool, int]:
    """Whether one of the rows of the commonest width is a header, and how many of them there are."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return False, 0
    width, count = widths.most_common(1)[0]
    if len(rows[-1].cells) == 1 and 2 * count < len(rows):
        return False, 0
    return any(len(row.cells) == width and not any(map(is_value, row.cells)) for row in rows), count
