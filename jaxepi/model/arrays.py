"""An indexed parameter from a file: a row for each group or pair of groups, or a matrix."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, located, refuse_unknown_keys
from jaxepi.files import Table, headers, remarks
from jaxepi.files.cells import as_text
from jaxepi.files.grid import Grid, is_number, is_word
from jaxepi.files.text import quoted
from jaxepi.model.matrix import Margin, checked_numbers, counts_up, read_matrix
from jaxepi.model.parse import number
from jaxepi.model.strata import MAX_GROUPS, Stratum

_LIMIT = files.Limit(cells=2 * MAX_GROUPS**2)
# Words in the headers of the two columns of labels. The first index is the one who is infected, or who travels.
_FIRST = r"from|origin|source|part(icipant)?|respondent|contactor|row|i|infectee|infected|susceptible"
_SECOND = r"to|dest(ination)?|target|contact(ee|ed)?|cnt|col(umn)?|j|infector|infectious"


def read_array(written: Mapping[str, Any], word: str, strata: Sequence[Stratum], folder: Path) -> np.ndarray:
    """`written` is `{ table = "file" }`, for the parameter `word`. The array has an axis for each stratum."""
    refuse_unknown_keys(written, ("table", "column", "by", "missing", "sheet"))
    path = folder / str(written["table"])
    grid = files.open_grid(path, written.get("sheet"), _LIMIT, is_wide=len(strata) > 1)
    with located(path):
        is_by_rows = not {"column", "by", "missing"}.isdisjoint(written)
        if len(strata) == 2 and not is_by_rows and not _lists_pairs(grid, strata):
            return read_matrix(grid, word, strata[0], strata[1])
        if len(strata) == 1 and not is_by_rows and _is_one_row(grid, strata[0]):
            return read_matrix(grid, word, None, strata[0])[0]
        return _from_rows(grid.table(_has_header(grid, strata)), written, word, strata)


def _share(stratum: Stratum, texts: Sequence[str]) -> float:
    """How many of the different texts are labels."""
    distinct = set(texts)
    return sum(stratum.matching(text) is not None for text in distinct) / max(len(distinct), 1)


def _is_one_row(grid: Grid, stratum: Stratum) -> bool:
    top = [as_text(cell) for cell in grid.rows[0].cells]
    if len(grid.rows) > 2 or grid.width < 2 or len(stratum) == 1:
        return False
    if len(grid.rows) == 1 or len(stratum) > 2:
        return len(grid.rows) == 1 or grid.width > 2 or _share(stratum, top) > 0.5
    return all(map(is_word, top)) and _share(stratum, top) > 0.5


def _lists_pairs(grid: Grid, strata: Sequence[Stratum]) -> bool:
    """Whether the rows are (from, to, value), which a matrix of three columns could pass for."""
    if grid.width < 3 or len(grid.rows) < 2:
        return False
    top, last = grid.rows[0].cells, grid.rows[-1].cells
    if all(map(is_word, top[1:])) and any(_share(one, list(map(as_text, top[1:]))) > 0.5 for one in strata):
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


def _from_rows(table: Table, written: Mapping[str, Any], word: str, strata: Sequence[Stratum]) -> np.ndarray:
    values = table.find(written["column"]) if "column" in written else None
    by = (
        _named_columns(table, written["by"], strata)
        if "by" in written
        else _label_columns(table, values, strata)
    )
    values = values or _value_column(table, by, word)
    if values in by:
        raise InputError(f"{quoted(values)} cannot hold both the labels and the values")
    percent = headers.says_percent(values) and not headers.says_percent(word)
    numbers = checked_numbers(table, values, may_be_negative=len(strata) == 1, percent=percent)
    if headers.says_per_many(values):
        remarks.warn(
            f"{table.source}: the values under {quoted(values)} are read as they stand, and are not rescaled"
        )
    order = f"by the labels in {' and then '.join(map(quoted, by))}" if by else "in the order of the rows"
    remarks.note(f"{table.source}: {word} is read from column {quoted(values)}, {order}")
    if not by:
        if table.rows != len(strata[0]):
            raise InputError(
                f"'{word}' needs {len(strata[0])} values ({strata[0].name}), but there are {table.rows}"
            )
        return numbers
    places = [
        _positions(table, name, stratum, len(strata) == 1) for name, stratum in zip(by, strata, strict=True)
    ]
    with located("missing"):
        missing = number(written["missing"]) if "missing" in written else None
    return _filled(table, strata, places, numbers, missing)


def _texts(table: Table, name: str) -> list[str]:
    return [text or "" for text in table.labels(name)]


def _positions(table: Table, name: str, stratum: Stratum, is_alone: bool) -> list[int]:
    margin = Margin(_texts(table, name), lambda row: f"{table.place(row)}, column {quoted(name)}")
    return margin.positions(stratum, may_repeat=not is_alone)


def _filled(
    table: Table,
    strata: Sequence[Stratum],
    places: list[list[int]],
    numbers: np.ndarray,
    missing: float | None,
) -> np.ndarray:
    def group(place: Sequence[int]) -> str:
        return " and ".join(quoted(one.labels[at]) for one, at in zip(strata, place, strict=True))

    rows = np.full([len(one) for one in strata], -1)
    for row, place in enumerate(zip(*places, strict=True)):
        if rows[place] >= 0:
            raise InputError(
                f"{table.place(row)} is for {group(place)}, as {table.place(rows[place])} is. Keep one"
            )
        rows[place] = row
    if missing is None and len(lacking := np.argwhere(rows < 0)):
        more = f", nor for {len(lacking) - 1:,} more" * (len(lacking) > 1)
        raise InputError(
            f"there is no row for {group(lacking[0])}{more}. Add it, or write missing = 0 beside `table`"
        )
    return np.where(rows < 0, missing or 0.0, numbers[rows])


def _named_columns(table: Table, by: Any, strata: Sequence[Stratum]) -> list[str]:
    names = [table.find(name) for name in (by if isinstance(by, list | tuple) else [by])]
    if len(names) != len(strata) or len(set(names)) < len(names):
        raise InputError(f"`by` names a column of labels for each of {', '.join(one.name for one in strata)}")
    return names


def _label_columns(table: Table, values: str | None, strata: Sequence[Stratum]) -> list[str]:
    """One for each stratum, or none for a single stratum whose rows are in order."""
    free = [name for name in table.names if name != values]
    if values is None:
        numeric = [name for name in free if table.kind(name) == "number"]
        is_labelled = numeric and any(files.match_name(numeric[-1], [one.name]) for one in strata)
        free = [name for name in free if is_labelled or name not in numeric[-1:]]
    found: list[str] = []
    for stratum in strata:
        ranks = {name: _rank(table, name, stratum, len(strata)) for name in free if name not in found}
        if ranks and max(ranks.values()) > 0:
            found.append(max(ranks, key=ranks.__getitem__))
        elif len(strata) > 1:
            raise InputError(
                f"no column holds the labels of {stratum.name}. Name the columns of labels with `by`"
            )
    is_named = len(set(strata)) > 1 and any(
        files.match_name(name, [one.name for one in strata]) for name in found
    )
    if len(strata) == 2 and strata[0].labels == strata[1].labels and not is_named:
        found.sort(key=lambda name: (_side(name), table.names.index(name)))
    return found


def _rank(table: Table, name: str, stratum: Stratum, count: int) -> float:
    """How surely a column holds a stratum's labels. Words that are none come before row numbers, to be refused."""
    texts = _texts(table, name)
    share, is_named = _share(stratum, texts), bool(files.match_name(name, [stratum.name]))
    if table.kind(name) != "number":
        is_varied = len(set(texts)) >= max(min(len(stratum), table.rows) // 2, 2)
        return 4 + share + is_named if share or is_named else is_varied * (0.5 if stratum.is_counted else 2)
    if is_named:
        return 3 + 2 * share
    if table.names.index(name) > count or (count > 1 and len(set(texts)) > len(stratum) + 1 and share < 0.5):
        return 0
    is_first = table.names.index(name) == 0
    if count > 1 or (share >= 0.5 and (is_first or share == 1)):
        # A first column without a name is the index that R and pandas add.
        return 2.5 if share == 1 and not (is_first and counts_up(texts)) else 1
    return float(is_first and counts_up(texts))


def _side(header: str) -> int:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
    is_first, is_second = (any(re.fullmatch(side, word) for word in words) for side in (_FIRST, _SECOND))
    return -1 if is_first else int(is_second)


def _value_column(table: Table, by: Sequence[str], word: str) -> str:
    others = [name for name in table.names if name not in by]
    if len(others) > 1:
        others = [name for name in others if table.kind(name) == "number" and not table.is_empty(name)]
    if len(others) > 1 and others[0] == table.names[0] and counts_up(_texts(table, others[0])):
        others = others[1:]
    own = [name for name in others if files.match_name(headers.without_percent(name), [word])]
    if len(own) != 1 and len(others) != 1:
        listing = f" ({', '.join(map(quoted, others[:6]))})" * bool(others)
        raise InputError(f"{len(others)} columns could hold the values{listing}: name one with `column`")
    name = (own if len(own) == 1 else others)[0]
    if name.startswith("#") and any(re.fullmatch(r"0\d\d", text) for text in _texts(table, name)):
        raise InputError("a comma may mark thousands here, or part two columns. Add a line of column names")
    return name
