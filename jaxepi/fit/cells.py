"""The numbers of one observed column, checked against its loss."""

import math
import re
from collections.abc import Sequence

from jaxepi.errors import InputError
from jaxepi.files import Table, headers
from jaxepi.fit.observed import Observed

_IN_PERCENT = re.compile(r"(?<![\w./])100(\.0*)? *[*×]|[*×] *100(\.0*)?(?![\w.])")


def observed_cells(table: Table, header: str, name: str, observed: Observed) -> list[float | None]:
    """`name` is the column's key in `observe`. Positives that are given in percent become counts."""
    is_percent = (
        headers.says_percent(header)
        if observed.out_of
        else _is_percent(table, header, name, observed.expected)
    )
    is_share = bool(observed.out_of) and (is_percent or table.shows_percent(header))
    cells = checked_cells(table, header, observed.loss != "least_squares" and not is_share, is_percent)
    if not observed.out_of:
        return cells
    tested = checked_cells(table, table.find(observed.out_of), are_counts=True)
    if is_share:
        cells = [
            None if share is None else share * (count or 0)
            for share, count in zip(cells, tested, strict=True)
        ]
    elif table.source and _look_like_shares(cells):
        raise InputError(
            f"column '{header}': it seems to hold shares, and the binomial loss needs the number who were positive"
        )
    for row, (positive, count) in enumerate(zip(cells, tested, strict=True)):
        if positive is not None and (count is None or not 0 <= positive <= count):
            raise InputError(
                f"{table.place(row)}, column '{header}': {positive:g} cannot be positive out of "
                f"{'an empty cell' if count is None else f'{count:g}'} under '{observed.out_of}'"
            )
    return cells


def checked_cells(table: Table, header: str, are_counts: bool, percent: bool = False) -> list[float | None]:
    cells = table.numbers(header, percent=percent, counts=are_counts)
    for row, cell in enumerate(cells):
        if cell is not None and not math.isfinite(cell):
            raise InputError(f"{table.place(row)}, column '{header}': {cell} is not a finite number")
        if are_counts and cell is not None and cell < 0:
            raise InputError(
                f"{table.place(row)}, column '{header}': {cell:g} is a count, and cannot be negative. Leave it empty"
            )
    return cells


def _look_like_shares(cells: Sequence[float | None]) -> bool:
    known = [cell for cell in cells if cell is not None]
    return max(known, default=2) <= 1 and not all(cell.is_integer() for cell in known)


def _is_percent(table: Table, header: str, name: str, formula: str) -> bool:
    """Whether a column of percentages is to be read as fractions: not if its formula gives a percentage too."""
    if not headers.says_percent(header) or _IN_PERCENT.search(formula):
        return False
    if not headers.says_percent(name):
        return True
    # Columns that are given directly may be those of a sweep.json, which are as the fit needs them.
    if table.source and not table.shows_percent(header):
        raise InputError(
            f"column '{header}': 5 could be compared with '{formula:.40}' as 5 or as 0.05. For 0.05, observe it as "
            f"'{headers.without_percent(header) or 'a name'}', without the percent. "
            "For 5, put a factor 100* in the formula"
        )
    return False
