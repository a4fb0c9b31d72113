"""Which group each cell of a table is for: by columns of labels, by a header that names the groups, or by both.

Indexed parameters, series and a fit's data all find their groups here.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from jaxepi.errors import InputError
from jaxepi.files import Table, headers, match_name, remarks
from jaxepi.files.bands import bands_of
from jaxepi.files.repeats import Entry
from jaxepi.files.text import listing, quoted
from jaxepi.model.matrix import Margin, counts_up
from jaxepi.model.strata import Stratum

# How surely a column holds labels. Up to `_GUESS`, it only counts the rows, or holds words that are no labels.
_GUESS, _NUMBERS, _NAMED_NUMBERS, _WORDS = 2, 2.5, 3, 4

Group = tuple[int, ...]  # a position in each stratum, or 0 in one that the table does not divide


class GroupColumns(NamedTuple):
    strata: Sequence[Stratum]
    by: Mapping[int, str]  # the columns of labels, by the stratum's place among `strata`
    across: int | None = None  # the place of the stratum whose groups have a column each
    columns: Mapping[str, int] = {}  # those columns, and the position of each one's group
    may_nest: bool = False  # finer bands belong to the group that holds them
    is_named: bool = False  # the user has named the columns of labels
    others: Collection[str] = ()  # the columns of times and of other data

    @classmethod
    def find(
        cls,
        table: Table,
        strata: Sequence[Stratum],
        by: Any,
        values: str | None,
        repeated: str | None,
        others: Collection[str] = (),
        may_guess: bool = False,
    ) -> "GroupColumns":
        """`values` is the column of values, if it is known, and `others` are further columns without labels.

        With `may_guess`, the rows must be divided, so a column that only looks like labels is taken, to be checked.
        """
        # The contacts of two bands do not add up to those of both.
        may_nest = repeated == "sum" and len({one.labels for one in strata}) == len(strata)
        free = [name for name in table.free_names if name != values and name not in others]
        named = (
            None
            if by is None
            else [table.find(one) for one in (by if isinstance(by, list | tuple) else [by])]
        )
        across, columns = None, dict[str, int]()
        if values is None and len(named or ()) < len(strata):
            across, columns = _wide_columns(
                [name for name in free if name not in (named or ())], strata, may_nest
            )
        axes = [axis for axis in range(len(strata)) if axis != across]
        if named is None:
            free = [name for name in free if name not in columns]
            if values is None and across is None:
                free = _without_values(table, free, strata)
            found = _label_columns(table, free, {axis: strata[axis] for axis in axes}, may_nest, may_guess)
        elif len(named) != len(axes) or len(set(named)) < len(named):
            raise InputError(
                f"`by` names a column of labels for each of {', '.join(one.name for one in strata)}"
            )
        else:
            found = dict(zip(axes, named, strict=True))
        if values in found.values():
            raise InputError(f"{quoted(values)} cannot hold both the labels and the values")
        return cls(strata, found, across, columns, may_nest, named is not None, others)

    @property
    def axes(self) -> list[int]:
        """The places of the strata that the table divides."""
        return [axis for axis in range(len(self.strata)) if axis in self.by or axis == self.across]

    @property
    def names(self) -> list[str]:
        return [*self.by.values(), *self.columns]

    def in_words(self, values: str | None) -> str:
        """Such as "column 'people', by the labels in 'age'"."""
        source = f"the columns {listing(self.columns)}" if self.columns else f"column {quoted(values)}"
        return source + f", by the labels in {' and then '.join(map(quoted, self.by.values()))}" * bool(
            self.by
        )

    def name_of(self, group: Group) -> str:
        return " and ".join(quoted(self.strata[axis].labels[group[axis]]) for axis in self.axes)

    def entries(self, table: Table, values: Mapping[str, Sequence[float | None]]) -> dict[Group, list[Entry]]:
        """The cells of these columns of values, by group. A group that has none is left out."""
        places = [[0] * table.rows for _ in self.strata]
        for axis, name in self.by.items():
            margin = Margin.of_column(table, name)
            places[axis] = margin.positions(self.strata[axis], True, self.may_nest, self.is_named)
        if self.across is not None:
            self._check_header(table, self.strata[self.across])
        found = defaultdict(list)
        for name, numbers in values.items():
            if self.across is not None:
                places[self.across] = [self.columns[name]] * table.rows
            for row, number in enumerate(numbers):
                found[tuple(place[row] for place in places)].append(Entry(row, name, number))
        return dict(found)

    def _check_header(self, table: Table, stratum: Stratum) -> None:
        Margin(list(self.columns), lambda _: "the header", source=table.title).positions(
            stratum, self.may_nest, self.may_nest
        )
        bands, groups = bands_of(table.free_names), stratum.bands
        others = {name: band for name, band in bands.items() if name not in self.names and not band.is_number}
        if len(set(self.columns.values())) < len(stratum) and not self.may_nest and others:
            raise InputError(
                f"{listing(others)} in the header are no groups of {stratum.name}. "
                'To add up bands that lie within its groups, write repeated = "sum"'
            )
        lacking = [label for at, label in enumerate(stratum.labels) if at not in self.columns.values()]
        unused = [name for name in table.free_names if name not in (*self.names, *self.others)]
        if lacking and (unused := [name for name in unused if table.may_hold_numbers(name)]):
            remarks.warn(
                f"{table.title}: no column is named for {listing(lacking)}, and nothing is read from "
                f"{listing(unused)}. If those are groups of {stratum.name}, give them its labels"
            )
        if groups and not max(groups).is_number:
            low, end = min(groups).low, max(groups).end
            if beyond := [name for name, band in others.items() if band.low < low or band.end > end]:
                remarks.warn(
                    f"{table.title}: no group of {stratum.name} holds {listing(beyond)}, which is left out"
                )


def share_of_labels(stratum: Stratum, texts: Sequence[str], may_nest: bool = False) -> float:
    """How many of the different texts are labels."""
    found = stratum.matched(texts, may_nest)
    return sum(position is not None for position in found.values()) / max(len(found), 1)


def _wide_columns(
    names: Sequence[str], strata: Sequence[Stratum], may_nest: bool
) -> tuple[int | None, dict[str, int]]:
    """The stratum whose groups the header names best, or of equal ones the last, and each such column's group."""
    best: tuple[int | None, dict[str, int]] = None, {}
    for axis, stratum in enumerate(strata):
        exact = {name: at for name, at in stratum.matched(names).items() if at is not None}
        # A group that has a column of its own does not need the finer ones too.
        finer = stratum.matched(names, may_nest)
        inside = {name: at for name, at in finer.items() if at is not None and at not in exact.values()}
        if (columns := exact | inside) and len(columns) >= len(best[1]):
            best = axis, columns
    return best


def _without_values(table: Table, names: list[str], strata: Sequence[Stratum]) -> list[str]:
    """The last column of numbers holds the values, unless its header and its cells show labels."""
    last = [name for name in names if table.kind(name) == "number"][-1:]
    is_labelled = any(
        match_name(name, [one.name])
        or (headers.says_order(name) and share_of_labels(one, table.texts(name)) == 1)
        for name in last
        for one in strata
    )
    return [name for name in names if is_labelled or name not in last]


def _label_columns(
    table: Table, free: Sequence[str], strata: Mapping[int, Stratum], may_nest: bool, may_guess: bool
) -> dict[int, str]:
    found: dict[int, str] = {}
    for axis, stratum in strata.items():
        names = [name for name in free if name not in found.values()]
        if not may_guess:  # a column of numbers could then be a second measurement
            names = [name for name in names if table.kind(name) != "number" or _heads_labels(name, stratum)]
        ranks = {name: _rank(table, name, stratum, len(strata), may_nest) for name in names}
        if ranks and max(ranks.values()) > (0 if may_guess else _GUESS):
            found[axis] = max(ranks, key=ranks.__getitem__)
    pair = [strata[axis] for axis in found][-2:]
    if len(pair) == 2 and pair[0].labels == pair[1].labels:
        axes = list(found)[-2:]
        if pair[0] == pair[1] or not any(
            match_name(found[axis], [one.name for one in pair]) for axis in axes
        ):
            names = sorted(
                (found[axis] for axis in axes),
                key=lambda name: (headers.side_of_pair(name), table.names.index(name)),
            )
            found |= dict(zip(axes, names, strict=True))
    return found


def _heads_labels(name: str, stratum: Stratum) -> bool:
    return bool(match_name(name, [stratum.name])) or headers.says_order(name)


def _rank(table: Table, name: str, stratum: Stratum, count: int, may_nest: bool) -> float:
    """How surely a column holds a stratum's labels. Words that are none come before row numbers, to be refused."""
    texts, is_named = table.texts(name), bool(match_name(name, [stratum.name]))
    if table.kind(name) != "number":
        share = share_of_labels(stratum, texts, may_nest)
        is_varied = len(set(texts)) >= max(min(len(stratum), table.rows) // 2, 2)
        return (
            _WORDS + share + is_named
            if share or is_named
            else is_varied * (0.5 if stratum.is_counted else _GUESS)
        )
    is_headed = _heads_labels(name, stratum)
    share = share_of_labels(stratum, texts, may_nest and is_headed and not headers.says_label(name))
    if is_named:
        return _NAMED_NUMBERS + 2 * share
    if share == 1 and is_headed and not counts_up(texts):
        return _NUMBERS
    if table.names.index(name) > count + len(table.selection.fixed):
        return 0
    if count > 1 and len(set(texts)) > len(stratum) + 1 and share < 0.5:
        return 0
    is_first = table.free_names.index(name) == 0
    if count > 1 or (share >= 0.5 and (is_first or share == 1)):
        # A first column without a name is the index that R and pandas add.
        return _NUMBERS if share == 1 and not (is_first and counts_up(texts)) else 1
    return float(is_first and counts_up(texts))
