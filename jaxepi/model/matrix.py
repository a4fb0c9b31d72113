"""A matrix from a file, with or without labels along its margins. The first index is the row."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, suggestion
from jaxepi.files import Table, headers, match_name, remarks
from jaxepi.files.bands import bands_of
from jaxepi.files.cells import as_text, cell_kind
from jaxepi.files.grid import Grid, is_number, is_word
from jaxepi.files.labels import loosely
from jaxepi.files.text import quoted
from jaxepi.model.parse import number
from jaxepi.model.strata import Stratum

_OLDEST = 100  # a last band that reaches this age leaves out too few to warn of


def _counts(texts: Sequence[str]) -> list[int] | None:
    """Of 1, 2, 3, or of V1, X1 and [,1], which R writes where there are no labels."""
    found = [re.fullmatch(r"(?:[vx]|\[,?|\.\.\.)?(\d{1,9}),?\]?", loosely(text)) for text in texts]
    return [int(match[1]) for match in found if match] if all(found) else None


def counts_up(texts: Sequence[str]) -> bool:
    return _counts(texts) in (list(range(len(texts))), list(range(1, len(texts) + 1)))


class Margin(NamedTuple):
    """The texts that say which group each row or column is for."""

    texts: Sequence[str]
    place: Callable[[int], str]
    column: str = ""  # the header above them, if they are a column of a long table
    source: str = ""

    @classmethod
    def of_column(cls, table: Table, name: str) -> "Margin":
        texts = [text or "" for text in table.labels(name)]
        return cls(texts, lambda row: f"{table.place(row)}, column {quoted(name)}", name, table.title)

    def are_labels(self, stratum: Stratum) -> bool:
        return None not in stratum.matched(self.texts).values()

    def positions(
        self, stratum: Stratum, may_repeat: bool = False, may_nest: bool = False, may_rank: bool = False
    ) -> list[int]:
        """Each text's group. If they `may_rank`, numbers that are no labels give the groups in rising order."""
        known = stratum.matched(self.texts, may_nest)
        if None not in known.values():
            self._check_bands(stratum, known)
        elif may_repeat or len(known) == len(self.texts):
            known = self._numbered(stratum, list(known), may_repeat, may_rank) or known
        first: dict[int, int] = {}
        found = []
        for at, text in enumerate(self.texts):
            if (position := known[text]) is None:
                raise InputError(f"{self.place(at)}: {self._unknown(text, stratum)}")
            if first.setdefault(position, at) != at and not may_repeat:
                raise InputError(
                    f"{self.place(at)}: the label {quoted(text)} is there twice. See {self.place(first[position])}"
                )
            found.append(position)
        return found

    def order(self, stratum: Stratum, what: str) -> np.ndarray:
        """For each group, the row or column that is its."""
        found = self.positions(stratum)
        for lacking in sorted(set(range(len(stratum))) - set(found)):
            raise InputError(
                f"there is no {what} for {quoted(stratum.labels[lacking])}: "
                f"the file has {len(found)}, and {stratum.name} has {len(stratum)} groups"
            )
        return np.argsort(found)

    def _numbered(
        self, stratum: Stratum, texts: list[str], may_sort: bool, may_rank: bool
    ) -> dict[str, int | None]:
        """The groups of texts that only number them. It is empty if they do not."""
        texts = sorted(texts, key=lambda text: _counts([text]) or []) if may_sort else texts
        is_ranked = may_rank and not stratum.bands and _counts(texts) and len(texts) == len(stratum)
        if not (counts_up(texts) or is_ranked) or (stratum.bands and len(texts) > len(stratum)):
            return {}
        if len(texts) != len(stratum):
            raise InputError(
                f"{self.place(len(self.texts) - 1)}: the file numbers {len(texts)} groups, "
                f"and {stratum.name} has {len(stratum)}"
            )
        return {text: at for at, text in enumerate(texts)}

    def _check_bands(self, stratum: Stratum, known: Mapping[str, int | None]) -> None:
        """Bands that are added up must fill their group, and hold nobody twice."""
        bands = bands_of(known) if stratum.bands else {}
        for position, group in enumerate(stratum.bands):
            inside = {bands[text]: text for text, at in known.items() if at == position and text in bands}
            if all(stratum.matching(text) is not None for text in inside.values()):
                continue
            label, reached = quoted(stratum.labels[position]), group.low
            for band, text in sorted(inside.items()):
                if band.low != reached:
                    fault = (
                        "overlaps another band"
                        if band.low < reached
                        else f"leaves out the ages from {reached:g}"
                    )
                    raise InputError(
                        f"{self.place(self.texts.index(text))}: within {label}, {quoted(text)} {fault}"
                    )
                reached = band.end
            if reached < group.end and band != max(bands.values()):
                raise InputError(
                    f"{self.place(self.texts.index(text))}: {label} has no band after {quoted(text)}"
                )
            if reached < min(group.end, _OLDEST) and not band.is_number:
                remarks.warn(
                    f"{self.source or 'a file'}: the bands end with {quoted(text)}, which is taken to complete {label}"
                )

    def _unknown(self, text: str, stratum: Stratum) -> str:
        if not text:
            return f"a label of {stratum.name} is missing"
        if cell_kind(text) == "date":
            advice = "A spreadsheet may have taken a band such as 5-9 for a date: store it as text."
        elif stratum.is_counted:
            advice = f"Its groups are 1 to {len(stratum)}. To use the file's labels, list them in `strata`."
        elif self.column and stratum.matched(self.texts, may_nest=True)[text] is not None:
            advice = 'To add up the bands that lie within a group, write repeated = "sum".'
        else:
            advice = suggestion(text, stratum.labels)
            advice += " To leave its rows out, list the others in `where`." * bool(self.column)
        return f"{quoted(text)} is not a group of {stratum.name}. {advice}"


def checked_numbers(
    table: Table, name: str, may_be_negative: bool, percent: bool = False, missing: float | None = None
) -> list[float]:
    numbers = [missing if x is None else x for x in table.numbers(name, percent=percent, formula=number)]
    for row, value in enumerate(numbers):
        if value is None:
            fault = "the cell has no number"
        elif value < 0 and not may_be_negative:
            fault = f"{value:g} is negative, which no entry of a matrix may be"
        elif not math.isfinite(value):
            fault = f"{value:g} is not a finite number"
        else:
            continue
        raise InputError(f"{table.place(row)}, column {quoted(name)}: {fault}")
    return numbers  # type: ignore[return-value]


def read_matrix(grid: Grid, word: str, down: Stratum | None, across: Stratum) -> np.ndarray:
    """`down` is the stratum of the rows. Without one there is a single row."""
    grid = _without_notes(grid, (down, across)) if down else grid
    top, side = _margins(grid, down, across)
    corner = as_text(grid.rows[0].cells[0]) if top and side else ""
    if down and down != across and _is_turned(top, side, corner, down, across):
        return read_matrix(grid, word, across, down).T
    table = grid.table(top is not None)
    names, height = table.names[side is not None :], len(down) if down else 1
    columns = top.order(across, "column") if top else np.arange(len(names))
    rows = side.order(down, "row") if side and down else np.arange(table.rows)
    if (table.rows, len(names)) != (height, len(across)):
        wanted = f"{height} rows ({down.name})" if down else "one row"
        raise InputError(
            f"'{word}' needs {wanted} of {len(across)} values ({across.name}), "
            f"but there are {table.rows} of {len(names)}"
        )
    if down == across:
        rows = _rows_of_square(top, side, across, rows, columns)
        _warn_of_turned_rows(grid, word, corner)
    first = [as_text(cell) for cell in grid.rows[0].cells]
    if down and not top and len(across) > 2 and counts_up(first):
        remarks.warn(
            f"{grid.source}: line {grid.rows[0].line} counts up as a header would, but is read as values"
        )
    if down:
        remarks.note(f"{grid.source}: {word} is read as a matrix, whose row is the first index")
    numbers = np.array([checked_numbers(table, name, may_be_negative=not down) for name in names])
    return numbers.T[np.ix_(rows, columns)]


def _without_notes(grid: Grid, strata: Sequence[Stratum]) -> Grid:
    """Where the header names every group, a column of labels may stand anywhere, and other words are notes."""
    header = [as_text(cell) for cell in grid.rows[0].cells]
    matched = [one.matched(header) for one in strata]
    if not any(
        set(found.values()) >= set(range(len(one))) for one, found in zip(strata, matched, strict=True)
    ):
        return grid
    worded = {
        at: Margin(list(map(as_text, grid.column(at, 1))), str)
        for at, text in enumerate(header)
        if all(found[text] is None for found in matched) and not any(map(is_number, grid.column(at, 1)))
    }
    labels = [at for at, margin in worded.items() if any(map(margin.are_labels, strata))]
    if len(labels) != 1:
        return grid  # the words may be misspelt labels, which must be refused
    return grid.with_columns([*labels, *(at for at in range(grid.width) if at not in worded)])


def _margins(grid: Grid, down: Stratum | None, across: Stratum) -> tuple[Margin | None, Margin | None]:
    """Words are labels. So are numbers, if they are the groups' and there is a row or a column too many."""
    first, lines = list(grid.rows[0].cells), [row.line for row in grid.rows]
    left = grid.column(0, 1) or first[:1]

    def could_head(cells: Sequence, stratum: Stratum) -> bool:
        texts = [as_text(cell) for cell in cells]
        return counts_up(texts) or Margin(texts, str).are_labels(stratum)

    height, width = len(down) if down else 1, len(across)
    has_side = 2 * sum(map(is_word, left)) > len(left)
    has_top = len(lines) > 1 and 2 * sum(map(is_word, first[has_side:])) > len(first[has_side:])
    if len(lines) > 1 and not is_number(first[0]) and not has_side and grid.width > 1:
        # An empty corner, or a word in it, over numbers.
        has_side = (
            down is not None
            and could_head(left, down)
            and (not has_top or grid.width != width or first[0] == "")
        )
        has_top |= has_side
    has_top |= has_side and len(lines) > 1 and first[0] == ""
    if not has_top and len(lines) == height + 1:
        has_top = could_head([cell for cell in first if cell != ""][-width:], across)
    if down and not has_side and grid.width == width + 1:
        has_side = could_head(grid.column(0, has_top), down)
    if has_top and has_side and first[-1] == "" and first[0] != "":
        first = ["", *first[:-1]]  # R leaves out the corner
    top = Margin(
        list(map(as_text, first[has_side:])),
        lambda at: f"line {lines[0]}, column {at + 1 + has_side}",
        source=grid.source,
    )
    side = Margin(
        list(map(as_text, grid.column(0, has_top))),
        lambda at: f"line {lines[at + has_top]}, column 1",
        source=grid.source,
    )
    return top if has_top else None, side if has_side else None


def _is_turned(top: Margin | None, side: Margin | None, corner: str, down: Stratum, across: Stratum) -> bool:
    """Whether the labels, or else the name above the rows, show that two strata lie the other way round."""
    matches = {
        one.are_labels(other)
        for one, own, other in ((top, across, down), (side, down, across))
        if one and one.are_labels(own) != one.are_labels(other) and not counts_up(one.texts)
    }
    return matches == {True} if matches else bool(match_name(corner, [across.name]))


def _rows_of_square(
    top: Margin | None, side: Margin | None, stratum: Stratum, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Rows without labels are in the order of the columns. But rows with labels may have been sorted alone."""
    if not side or not side.are_labels(stratum):
        return columns
    if not (top and top.are_labels(stratum)) and (np.diff(rows) < 0).any():
        raise InputError(
            "the rows are not in the order of `strata`, and the columns have no labels to show theirs. Add them"
        )
    return rows


def _warn_of_turned_rows(grid: Grid, word: str, corner: str) -> None:
    """R prints the name of the rows' dimension above their labels, as in contact.age.group once it is transposed."""
    if headers.side_of_pair(corner) > 0 and not re.search(r"[/\\]", corner):
        remarks.warn(
            f"{grid.source}: the rows of {word} are its first index, the one who is infected or who travels, but "
            f"{quoted(corner)} stands above their labels. If it names the rows, the formula needs {word} with its "
            "subscripts swapped. If that is done, or it names the columns, empty that cell"
        )
