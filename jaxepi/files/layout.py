"""Where the table lies among a file's rows: below any titles, beside any empty columns."""

import re
from collections import Counter
from itertools import pairwise, zip_longest

from jaxepi.errors import InputError
from jaxepi.files import headers
from jaxepi.files.cells import Cell, ParsedColumn, Row, as_text, cell_kind, has_percent, is_missing, is_value
from jaxepi.files.text import quoted

MAX_COLUMNS = 2000
MOST_TITLES = 200  # rows among which the header is sought
ROW_NAMES = "row"  # the header given to the names that R and pandas write in a first column


def find_columns(rows: list[Row], is_grid: bool = False) -> list[ParsedColumn]:
    """`is_grid` says that the rows are a workbook's, where no separator can shift a cell."""
    if not rows:
        raise InputError("the file is empty. A table needs a line of column names, then lines of values.")
    widest = max(rows, key=lambda row: len(row.cells))
    if len(widest.cells) > MAX_COLUMNS:
        raise InputError(f"line {widest.line}: a table may have at most {MAX_COLUMNS} columns.")
    start = _header_index(rows[:MOST_TITLES])
    header = rows[start]
    body = [row for row in rows[start + 1 :] if not _is_comment(row) and not _is_filler(row)]
    if not body:
        raise InputError(f"line {header.line}: there are no values below the column names.")
    lines = [row.line for row in body]
    # Notes beside the table do no harm, but a row that is longer than the header may have a cell cut in two.
    is_rectangle = is_grid or all(len(row.cells) <= len(header.cells) for row in body)
    columns = []
    by_column = zip_longest(header.cells, *(row.cells for row in body), fillvalue="")
    for index, (name, *cells) in enumerate(by_column):
        column = ParsedColumn(header_text(name), cells, lines)
        if column.name:
            columns.append(column)
        elif index == 0 and _numbers_the_rows(cells):
            continue
        elif index == 0 and _names_the_rows(cells) and ROW_NAMES not in header.cells:
            columns.append(column._replace(name=ROW_NAMES))
        elif not (is_rectangle and not any(header.cells[index:]) and not any(map(is_value, cells))):
            _refuse_values_without_name(column, index, header.line)
    refuse_repeated_names([column.name for column in columns])
    return columns


def header_text(cell: Cell) -> str:
    return " ".join(as_text(cell).removeprefix("# ").split())


def refuse_repeated_names(names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"two columns are named {quoted(name)}. Rename or remove one.")


def _is_comment(row: Row) -> bool:
    return isinstance(row.cells[0], str) and row.cells[0].startswith("# ")


def _is_filler(row: Row) -> bool:
    """A row of dashes or of NA says no more than an empty one."""
    return len(row.cells) > 1 and all(map(is_missing, row.cells))


def _header_index(rows: list[Row]) -> int:
    """The fullest row of words above the data. A row that looks like data is never passed over."""
    values = [{index for index, cell in enumerate(row.cells) if is_value(cell)} for row in rows]
    first = next((index for index, found in enumerate(values[:-1]) if found), None)
    if first is not None and _only_looks_like_data(rows[first], values[first], rows[first + 1]):
        values[first] = set()
    usual = max(values[len(rows) // 2 :], key=len)
    first_data = next(
        (
            i
            for i, found in enumerate(values)
            if 2 * len(found & usual) > len(usual) and not _is_comment(rows[i])
        ),
        len(rows),
    )
    candidates = [index for index in range(first_data) if not values[index]]
    if not candidates:
        is_turned = len(values[0]) > 2 and all(_is_time(rows[0].cells[index]) for index in values[0])
        raise InputError(
            f"line {rows[0].line} has numbers or dates, and no line above it names the columns. Add one."
            + " If each column is for one date or year, turn the table, so that each has a row." * is_turned
        )
    # The first cell does not count: a title fills it, and above row numbers it is empty.
    width = max(len(row.cells) for row in rows[min(first_data, len(rows) - 1) :])
    filled = {index: sum(cell != "" for cell in rows[index].cells[1:width]) for index in candidates}
    fullest = [index for index in candidates if filled[index] == max(filled.values())]
    fullest = [index for index in fullest if not _is_comment(rows[index])] or fullest[-1:]
    # Of several, later ones could be data with typos, unless they have no digit and a gap sets them apart.
    start = fullest[0]
    for index in fullest[1:]:
        gap = rows[index].line > rows[index - 1].line + 1
        apart = (gap and (len(usual) > 1 or index > 1)) or _is_title(rows[start])
        if usual and apart and not re.search(r"\d", "".join(map(str, rows[index].cells))):
            start = index
    return start


def _only_looks_like_data(row: Row, values: set[int], below: Row) -> bool:
    """Column names such as `inf` for infectivity, the 2.5% and 97.5% that R writes, or the groups in `day,1,2,3`."""
    pairs = list(zip(row.cells, below.cells, strict=False))
    texts = [as_text(row.cells[index]) for index in sorted(values)]
    if len(texts) > 1 and all(map(str.isdecimal, texts)) and all(int(x) < int(y) for x, y in pairwise(texts)):
        return any(headers.says_calendar(as_text(cell)) and is_value(under) for cell, under in pairs)
    return (
        all(has_percent(row.cells[index]) or str(row.cells[index]).lower() == "inf" for index in values)
        and not any(has_percent(cell) and has_percent(under) for cell, under in pairs)
        and any(cell_kind(cell) == "label" and is_value(under) for cell, under in pairs)
    )


def _is_time(cell: Cell) -> bool:
    return cell_kind(cell) == "date" or bool(re.fullmatch(r"(19|20)\d\d", as_text(cell)))


def _is_title(row: Row) -> bool:
    return len(row.cells) == 1 and " " in str(row.cells[0])


def _numbers_the_rows(cells: list[Cell]) -> bool:
    """Whether this is the index that pandas and R write in a first column without a name."""
    return all(cell.is_integer() if isinstance(cell, float) else str(cell).isdigit() for cell in cells)


def _names_the_rows(cells: list[Cell]) -> bool:
    return len(set(cells)) == len(cells) and all(cell_kind(cell) in ("label", "date") for cell in cells)


def _refuse_values_without_name(column: ParsedColumn, index: int, header_line: int) -> None:
    for line, cell in zip(column.lines, column.cells, strict=True):
        if cell != "":
            raise InputError(
                f"line {line}: {quoted(cell)} is in column {index + 1}, which has no name on line "
                f"{header_line}. Name the column, or put quotes around a cell that holds the separator."
            )
