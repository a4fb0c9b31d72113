"""An indexed parameter from a file: a row for each group or pair of groups, or a matrix."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, refuse_unknown_keys
from jaxepi.files import Table, curves, headers, remarks
from jaxepi.files.cells import as_text
from jaxepi.files.grid import Grid, is_number, is_word
from jaxepi.files.options import OF_ROWS, FileOptions
from jaxepi.files.repeats import Repeats
from jaxepi.files.text import quoted
from jaxepi.model.group_columns import GroupColumns, share_of_labels
from jaxepi.model.matrix import checked_numbers, counts_up, read_matrix
from jaxepi.model.parse import number
from jaxepi.model.strata import MAX_GROUPS, Stratum

_LIMIT = files.Limit(cells=2 * MAX_GROUPS**2)


def read_array(written: Mapping[str, Any], word: str, strata: Sequence[Stratum], folder: Path) -> np.ndarray:
    """`written` is `{ table = "file" }`, for the parameter `word`. The array has an axis for each stratum."""
    refuse_unknown_keys(written, ("table", "column", "by", *OF_ROWS))
    data, options = files.in_folder(written["table"], folder), FileOptions.of(written, number)
    grid = files.open_grid(data, options.sheet, _LIMIT, options.where, is_wide=len(strata) > 1)
    with files.naming(data):
        free, is_headed = grid.without_fixed(), _names_groups(grid, strata)
        is_by_rows = not {"column", "by", "missing", "repeated"}.isdisjoint(written)
        # Several matrices, one below the other, are refused as rows are: with the column that tells them apart.
        is_by_rows |= is_headed and (len(strata) == 1 or len(grid.rows) > 2 * max(map(len, strata)))
        if len(strata) == 2 and not is_by_rows and not _lists_pairs(free, strata):
            return read_matrix(free, word, strata[0], strata[1])
        if len(strata) == 1 and not is_by_rows and _is_one_row(free, strata[0]):
            return read_matrix(free, word, None, strata[0])[0]
        table = grid.table(is_headed or bool(options.where) or _has_header(grid, strata))
        return _from_rows(table, written, options, word, strata)


def _names_groups(grid: Grid, strata: Sequence[Stratum]) -> bool:
    """Whether the first row is a header with a column for each of several groups, or for each of their bands."""
    top = [as_text(cell) for cell in grid.rows[0].cells]
    for stratum in strata if len(grid.rows) > 1 and any(map(is_word, top)) else ():
        found = {text: at for text, at in stratum.matched(top, may_nest=True).items() if at is not None}
        if len(set(found.values())) >= (2 if all(map(is_word, found)) else max(len(stratum), 2)):
            # In (from, to, value), two labels also stand in the rows below.
            below = [as_text(grid.rows[-1].cells[top.index(text)]) for text in found]
            return not any(is_word(text) and stratum.matching(text) is not None for text in below)
    return False


def _is_one_row(grid: Grid, stratum: Stratum) -> bool:
    top = [as_text(cell) for cell in grid.rows[0].cells]
    if len(grid.rows) > 2 or grid.width < 2 or len(stratum) == 1:
        return False
    if len(grid.rows) == 1 or len(stratum) > 2:
        return len(grid.rows) == 1 or grid.width > 2 or share_of_labels(stratum, top) > 0.5
    return all(map(is_word, top)) and share_of_labels(stratum, top) > 0.5


def _lists_pairs(grid: Grid, strata: Sequence[Stratum]) -> bool:
    """Whether the rows are (from, to, value), which a matrix of three columns could pass for."""
    if grid.width < 3 or len(grid.rows) < 2:
        return False
    top, last = grid.rows[0].cells, grid.rows[-1].cells
    if all(map(is_word, top[1:])) and any(
        share_of_labels(one, list(map(as_text, top[1:]))) > 0.5 for one in strata
    ):
        return False
    worded = [at for at, cell in enumerate(last) if is_word(cell) and is_word(grid.rows[1].cells[at])]
    if len(worded) > 1 or len(grid.rows) <= max(map(len, strata)) + 1:
        return len(worded) > 1
    return grid.width <= 4 or len(grid.rows) >= len(strata[0]) * len(strata[1])


def _has_header(grid: Grid, strata: Sequence[Stratum]) -> bool:
    top = grid.rows[0].cells
    if any(is_word(cell) and any(map(is_number, grid.column(at))) for at, cell in enumerate(top)):
        return True
    # Above columns such as 2020 and 2021, only the first cell tells.
    is_label = any(one.matching(as_text(top[0])) is not None for one in strata)
    is_extra = len(grid.rows) == math.prod(map(len, strata)) + 1
    return is_extra and grid.width > 1 and not is_number(top[0]) and not is_label


def _from_rows(
    table: Table, written: Mapping[str, Any], options: FileOptions, word: str, strata: Sequence[Stratum]
) -> np.ndarray:
    values = table.find(written["column"]) if "column" in written else None
    groups = GroupColumns.find(table, strata, written.get("by"), values, options.repeated, may_guess=True)
    for axis in (axis for axis in range(len(strata)) if axis not in groups.axes):
        if len(strata) > 1 or options.repeated:
            raise InputError(
                f"no column holds the labels of {strata[axis].name}. Name the columns of labels with `by`"
            )
    names = list(groups.columns) or [values or _value_column(table, groups.names, word)]
    numbers = {name: _numbers(table, name, word, len(strata) == 1, options.missing) for name in names}
    used, order = [*groups.names, *names], ", in the order of the rows" * (not groups.axes)
    table.note(f"{word} is read from {groups.in_words(names[0])}{order}", used)
    if not groups.axes:
        return _in_order(table, names[0], numbers[names[0]], word, strata[0])

    entries = groups.entries(table, numbers)
    repeats = Repeats(table, entries, used, groups.by.values())
    for group, (first, *others) in entries.items() if not options.repeated else ():
        for other in others:
            raise InputError(
                f"{table.place(other.row)} is for {groups.name_of(group)}, as {table.place(first.row)} is. "
                + repeats.advice()
            )
    array = np.full([len(one) for one in strata], np.nan if options.missing is None else options.missing)
    combined = repeats.combined(options.repeated or "sum", options.missing is not None, has_times=False)
    for group, value in combined.items():
        array[group] = value
    if len(lacking := np.argwhere(np.isnan(array))):
        more = f", nor for {len(lacking) - 1:,} more" * (len(lacking) > 1)
        raise InputError(
            f"there is no {'row' if groups.by else 'column'} for {groups.name_of(tuple(lacking[0]))}{more}. "
            "Add it, or write missing = 0 beside `table`"
        )
    return array


def _numbers(table: Table, name: str, word: str, may_be_negative: bool, missing: float | None) -> list[float]:
    if headers.says_per_many(name):
        remarks.warn(
            f"{table.source}: the values under {quoted(name)} are read as they stand, and are not rescaled"
        )
    percent = headers.says_percent(name) and not headers.says_percent(word)
    return checked_numbers(table, name, may_be_negative, percent, missing)


def _in_order(table: Table, values: str, numbers: list[float], word: str, stratum: Stratum) -> np.ndarray:
    """Rows without labels are the groups in order. A column that suggests another order gives a warning."""
    if table.rows != len(stratum):
        raise InputError(f"'{word}' needs {len(stratum)} values ({stratum.name}), but there are {table.rows}")
    for name in (name for name in table.free_names if name != values and table.kind(name) == "number"):
        if doubt := _doubt_of_order(name, table.texts(name), stratum):
            remarks.warn(
                f"{table.source}: the rows are taken as the groups of {stratum.name} in order, but {quoted(name)} "
                f"{doubt}. If the order is right, add a column of labels"
            )
    return np.array(numbers)


def _doubt_of_order(name: str, texts: Sequence[str], stratum: Stratum) -> str | None:
    ranks = [float(text.rstrip("+")) if re.fullmatch(r"\d+(\.\d+)?\+?", text) else math.nan for text in texts]
    is_shuffled = sorted(ranks) in (list(range(len(ranks))), list(range(1, len(ranks) + 1)))
    if len(set(texts)) < len(texts) or not (headers.says_order(name) or is_shuffled):
        return None
    if not all(before < after for before, after in pairwise(ranks)):
        return f'does not rise. To go by it, write by = "{name}"'
    # Lower limits, midpoints and upper limits all lie within their bands.
    is_inside = all(
        band.low <= age <= band.end or band.is_number for age, band in zip(ranks, stratum.bands, strict=False)
    )
    return None if is_inside or is_shuffled or headers.says_label(name) else "does not agree with their ages"


def _value_column(table: Table, by: Sequence[str], word: str) -> str:
    others = [name for name in table.free_names if name not in by]
    if len(others) > 1:
        others = [name for name in others if table.kind(name) == "number" and not table.is_empty(name)]
        others = [name for name in others if name not in table.selection.columns]
    if len(others) > 1 and others[0] == table.names[0] and counts_up(table.texts(others[0])):
        others = others[1:]
    name = curves.only_column(others, word)
    if name.startswith("#") and any(re.fullmatch(r"0\d\d", text) for text in table.texts(name)):
        raise InputError("a comma may mark thousands here, or part two columns. Add a line of column names")
    return name
