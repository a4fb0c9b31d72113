"""What the cells of a column are: numbers, dates or labels."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from jaxepi.errors import InputError
from jaxepi.files.dates import day_comes_first, is_date, to_date
from jaxepi.files.numbers import Notation, readings
from jaxepi.files.text import quoted

Cell = str | float | datetime  # trimmed, and "" where empty. Only a workbook has cells that are not text.
Kind = Literal["number", "date", "label"]

_MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>"}
_MISSING |= {":", ".."}  # as Eurostat and the World Bank write it
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,3})?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}")
# Under these headers a mix of numbers and words, such as base, 2030 and 2040, is no slip.
_LABEL_HEADERS = re.compile(r"(scenario|label|name|id|group|note|comment|description)s?", re.IGNORECASE)


_RANGE = re.compile(r"(\d*\.?\d+) ?[-–] ?(\d*\.?\d+)")
_QUALIFIED_NUMBER = re.compile(r"[<>≤≥~] ?\d|\d[\d.,]*%? ?(±|[(\[][-\d])|(?!\d{4}/)\d[\d.]* ?/ ?\d[\d.]*$")


class ShownAsPercent(float):
    """A workbook's 0.05 that its user sees as 5%."""


class Row(NamedTuple):
    line: int
    cells: Sequence[Cell]


class ParsedColumn(NamedTuple):
    name: str
    cells: Sequence[Cell]
    lines: Sequence[int]
    counted_in: str = "line"

    def place(self, row: int) -> str:
        return f"{self.counted_in} {self.lines[row]}"


def cell_kind(cell: Cell) -> Kind | None:
    """None for a missing value."""
    if not isinstance(cell, str):
        return "date" if isinstance(cell, datetime) else "number"
    if _PLAIN_NUMBER.fullmatch(cell):
        return "number"
    if is_missing(cell):
        return None
    return "number" if readings(cell) else "date" if is_date(cell) else "label"


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_value(cell: Cell) -> bool:
    return cell_kind(cell) in ("number", "date")


def resembles_number(cell: Cell) -> bool:
    """True also of 1/100, <5 and 0.9 (0.8-0.95), but not of the band 5-9 or the season 2019/20."""
    return cell_kind(cell) == "number" or bool(_QUALIFIED_NUMBER.match(str(cell)[:60]))


def column_kind(column: ParsedColumn) -> Kind:
    """Numbers or dates if half of the cells are, so that a typo is refused and does not make a label."""
    kinds: Counter[Kind | None] = Counter()
    for cell, count in Counter(column.cells).items():
        kinds[cell_kind(cell)] += count
    numbers, dates, labels = kinds["number"], kinds["date"], kinds["label"]
    if labels > numbers + dates:
        return "label"
    if _LABEL_HEADERS.fullmatch(column.name) and (labels or not numbers + dates):
        return "label"
    if not numbers + dates and any(str(cell).lower() == "none" for cell in column.cells):
        return "label"
    return "date" if dates > numbers else "number"


def read_numbers(
    column: ParsedColumn, notation: Callable[[], Notation], formula: Callable[[str], float] | None = None
) -> list[float | None]:
    """`notation` is asked for only where a number is not plain, since it reads the whole file."""
    notation = functools.cache(notation)

    def number(cell: Cell) -> float:
        if isinstance(cell, float):
            return float(cell)
        text = _text(cell)
        if _PLAIN_NUMBER.fullmatch(text) and (text[-4:-3] != "." or text[0] == "0"):
            return float(text)
        if formula and _is_formula(text):
            return formula(text)
        return notation().value(text)

    return _convert(column, number, _MISSING)


def _is_formula(text: str) -> bool:
    """True of 1/65 and 1-0.3, but not of a date or of the range 0.5-0.7."""
    if readings(text) or is_date(text):
        return False
    if ends := _RANGE.fullmatch(text):
        return float(ends[1]) > float(ends[2])
    return bool(re.search(r"[-−+/*^×÷(²³]|^pi$", text))


def has_percent(cell: Cell) -> bool:
    return isinstance(cell, ShownAsPercent) or str(cell).endswith(("%", "％"))


def as_percent(cell: Cell, number: float | None) -> float | None:
    """A hundredth of the number, unless its cell has a % of its own and so gave that already."""
    if number is None or has_percent(cell):
        return number
    return float(Decimal(repr(number)).scaleb(-2))  # which keeps 7% exactly what 0.07 is


def read_codes(column: ParsedColumn, read: Callable[[str], datetime]) -> list[datetime | None]:
    return _convert(column, lambda cell: read(_text(cell)), _MISSING)


def read_dates(column: ParsedColumn, others: Iterable[str], weeks: str | None) -> list[datetime | None]:
    """`others` are further cells of the file, which may show the order of day and month where these do not."""
    day_first = day_comes_first(
        [*(cell for cell in dict.fromkeys(column.cells) if isinstance(cell, str)), *others]
    )
    return _convert(
        column,
        lambda cell: cell if isinstance(cell, datetime) else to_date(_text(cell), day_first, weeks),
        _MISSING,
    )


def read_labels(column: ParsedColumn) -> list[str | None]:
    return _convert(column, _text, {""})


def as_text(cell: Cell) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime) else cell


def _text(cell: Cell) -> str:
    if isinstance(cell, str) and cell.startswith("#") and _SPREADSHEET_ERROR.fullmatch(cell):
        raise InputError(f"{quoted(cell)} is a spreadsheet's error. Mend the cell, and save the file again.")
    return as_text(cell)


def _convert(column: ParsedColumn, convert: Callable[[Cell], Any], missing: set[str]) -> list[Any]:
    values: list[Any] = []
    convert = functools.cache(convert)  # a long table repeats its dates and labels many times
    try:
        for cell in column.cells:
            values.append(None if isinstance(cell, str) and cell.lower() in missing else convert(cell))
    except InputError as error:
        raise InputError(f"{column.place(len(values))}, column {quoted(column.name)}: {error}") from None
    return values
