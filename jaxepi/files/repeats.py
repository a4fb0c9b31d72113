"""Rows that share a time or a group: adding them up, and naming the column that tells them apart.

A column that no key names can change what a file means, as a column of regions does. Such a column is never passed
over in silence: the rows are refused, or a warning names it and the key to write.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

from jaxepi.files import headers, remarks
from jaxepi.files.bands import bands_of
from jaxepi.files.labels import folded
from jaxepi.files.table import Table
from jaxepi.files.text import listing, quoted

K = TypeVar("K", bound=Hashable)

_SAYS_TOTAL = re.compile(r"(grand )?totals?|all( .*)?|both( sexes)?|overall", re.IGNORECASE)
_ROUNDING = 0.02  # of a published total, against the sum of its parts
_LARGEST_PART = 0.9  # of a total. Beyond it, two nearly equal parts could pass for a part and a total


class Entry(NamedTuple):
    """One cell of values. It is None if it is empty."""

    row: int
    column: str
    value: float | None


class Repeats(Generic[K]):
    """`entries` are by time or group. `used` are the columns that give those and the values.

    `labels` are those among them that give the groups, several of whose bands may lie within one.
    """

    def __init__(
        self,
        table: Table,
        entries: Mapping[K, Sequence[Entry]],
        used: Collection[str],
        labels: Collection[str] = (),
    ) -> None:
        self._table, self._entries, self._used, self._labels = table, entries, used, labels
        self._shared = [own for own in entries.values() if len(own) > 1]

    @cached_property
    def telling(self) -> list[str]:
        """The unused columns that differ within a time or a group, and that hold kinds and not measurements."""
        table, unused = self._table, (name for name in self._table.names if name not in self._used)
        counts = {}  # of each one's distinct cells
        for name in unused if self._shared else ():
            cells = table.texts(name)
            if any(cells[entry.row] != cells[own[0].row] for own in self._shared for entry in own):
                counts[name] = len(set(cells))
        says = headers.says_kind, headers.says_label, headers.says_calendar
        found = [name for name in counts if table.kind(name) != "number" or any(test(name) for test in says)]
        # Numbers under any other header are codes if the same few come again and again.
        most = max(map(len, self._shared), default=0)
        found = found or [name for name in counts if counts[name] <= most < table.rows]
        return sorted(found, key=lambda name: (not headers.says_kind(name), counts[name]))

    def _kinds(self, name: str) -> list[str]:
        """A column's cells, with each place or kind spelt as it first is."""
        texts, first = self._table.texts(name), dict[str, str]()
        spelt = {text: first.setdefault(folded(text).rstrip(".*"), text) for text in dict.fromkeys(texts)}
        return [spelt[text] for text in texts]

    @cached_property
    def _dividing(self) -> list[str]:
        """The columns that name the parts of a sum. A band's width, say, only describes them."""
        cells = [(at, entry) for at, own in enumerate(self._shared) for entry in own]
        parts: list[Hashable] = [(at, entry.column) for at, entry in cells]
        found, count = [], len(set(parts))
        for name in (*self._labels, *self.telling):
            texts = self._kinds(name)
            finer: list[Hashable] = [
                (part, texts[entry.row]) for part, (_, entry) in zip(parts, cells, strict=True)
            ]
            if (more := len(set(finer))) > count:
                found.append(name)
                parts, count = finer, more
        return found

    def _part(self) -> Callable[[Entry], Hashable]:
        columns = [self._kinds(name) for name in self._dividing]
        return lambda entry: (entry.column, *(texts[entry.row] for texts in columns))

    @cached_property
    def _are_told_apart(self) -> bool:
        part = self._part()
        return all(len(set(map(part, own))) == len(own) for own in self._shared)

    def parts(self) -> Callable[[Entry], Hashable] | None:
        """Gives the place or the kind that a cell is for.

        It is None if no columns tell all the cells apart, or only such as number the rows and so never recur.
        """
        part, cells = self._part(), [entry for own in self._entries.values() for entry in own]
        do_recur = 2 * len(set(map(part, cells))) <= len(cells)
        return part if do_recur and self._are_told_apart else None

    def advice(self) -> str:
        """What to write, for a message about rows that should have been one."""
        if not self.telling:
            return 'Keep one, or add them up with repeated = "sum"'
        name = self.telling[0]
        value = self._table.texts(name)[self._shared[0][0].row]
        return (
            f"They differ under {listing(self.telling, most=3)}. "
            f'Choose some with {where_key(name, value)}, or add them up with repeated = "sum"'
        )

    def combined(
        self, how: str, counts_absent_as_zero: bool = False, has_times: bool = True
    ) -> dict[K, float | None]:
        """Each one's "sum" or "mean". A sum that has an empty cell is None, and a mean leaves such cells out."""
        if self._shared:
            count = sum(map(len, self._entries.values()))
            over = f", over {listing(self.telling, most=3)}" * bool(self.telling)
            remarks.note(
                f"{self._table.title}: {count:,} values become {len(self._entries):,} by their {how}{over}"
            )
            for name in self.telling:
                self._warn_of_a_total(name)
            if how == "sum":
                self._check_sums(counts_absent_as_zero, has_times)
        found: dict[K, float | None] = {}
        for key, own in self._entries.items():
            values = [entry.value for entry in own if entry.value is not None]
            is_known = len(values) == len(own) if how == "sum" else bool(values)
            found[key] = math.fsum(values) / (1 if how == "sum" else len(values)) if is_known else None
        if spoilt := sum(
            found[key] is None and any(one.value is not None for one in own)
            for key, own in self._entries.items()
        ):
            remarks.note(f"{self._table.title}: {spoilt:,} of the sums have an empty cell, and are left out")
        return found

    def _check_sums(self, counts_absent_as_zero: bool, has_times: bool) -> None:
        for name in (name for name in self._dividing if name not in self._labels):
            self._warn_of_overlapping_bands(name)
            self._warn_of_unlike_parts(name, has_times)
        if self._dividing and not self._are_told_apart:
            self._warn_of_copies()
        if not counts_absent_as_zero:
            self._warn_of_absent_rows()

    def _warn_of_a_total(self, name: str) -> None:
        """A country beside its regions, or "all" beside the kinds, would be counted twice."""
        cells = self._table.texts(name)
        totals: dict[str, float] = defaultdict(float)
        for entry in (entry for own in self._shared for entry in own):
            totals[cells[entry.row]] += entry.value or 0
        largest, second, *others = sorted(totals, key=totals.__getitem__, reverse=True)
        mismatch = sum(
            abs(sum((entry.value or 0) * (1 if cells[entry.row] == largest else -1) for entry in own))
            for own in self._shared
        )
        is_sum = mismatch < _ROUNDING * totals[largest] and totals[second] < _LARGEST_PART * totals[largest]
        named = [label for label in totals if _SAYS_TOTAL.fullmatch(label)]
        for label in named[:1] or [largest] * (is_sum and bool(others)):
            remarks.warn(
                f"{self._table.title}: {quoted(label)} under {quoted(name)} seems to be the total of the others, so "
                f"`repeated` counts them twice. Take it alone with {where_key(name, label)}, or list the others there"
            )

    def _warn_of_overlapping_bands(self, name: str) -> None:
        """Some agencies give 0-59 and 60+ beside the finer bands."""
        cells = self._table.texts(name)
        for labels in dict.fromkeys(frozenset(cells[entry.row] for entry in own) for own in self._shared):
            bands = sorted((band, label) for label, band in bands_of(labels).items() if not band.is_number)
            for (earlier, one), (later, other) in pairwise(bands):
                if later.low < earlier.end:
                    remarks.warn(
                        f"{self._table.title}: {quoted(one)} and {quoted(other)} under {quoted(name)} overlap, so "
                        "their sum counts some people twice. List the bands to add up in `where`"
                    )
                    return

    def _warn_of_unlike_parts(self, name: str, has_times: bool) -> None:
        """Cases and deaths make no sum. Nor do the populations of several years, though weeks do make a year."""
        is_unlike = headers.says_unlike_things(name) or (headers.says_calendar(name) and not has_times)
        if is_unlike and name not in self._table.selection.columns:
            cells = self._table.texts(name)
            kinds = list(dict.fromkeys(cells[entry.row] for own in self._shared for entry in own))
            remarks.warn(
                f"{self._table.title}: the sums are also over {quoted(name)} ({listing(kinds, most=3)}). "
                f"Choose one with {where_key(name, kinds[0])}, or list them all there"
            )

    def _warn_of_copies(self) -> None:
        """Of a row that is there twice, as where two downloads overlap. In a list of cases, each 1, that is usual."""
        columns = [self._table.texts(name) for name in self._table.names]
        for own in self._shared:
            seen: dict[tuple[str, ...], int] = {}
            for entry in (entry for entry in own if entry.value not in (None, 0, 1)):
                first = seen.setdefault((entry.column, *(cells[entry.row] for cells in columns)), entry.row)
                if first != entry.row:
                    remarks.warn(
                        f"{self._table.title}: {self._table.place(entry.row)} is a copy of "
                        f"{self._table.place(first)}, and both are added. Remove one, or add a column that tells "
                        "them apart"
                    )
                    return

    def _warn_of_absent_rows(self) -> None:
        """A sum may lack a place or a kind that others have, or one of the finer bands of its group."""
        for name in self._dividing:
            cells = self._kinds(name)
            sums = [(own[0].row, {cells[entry.row] for entry in own}) for own in self._entries.values()]
            fullest = {
                kind: kinds for _, kinds in sorted(sums, key=lambda one: len(one[1])) for kind in kinds
            }
            short = [(row, fullest[cells[row]] - kinds) for row, kinds in sums if kinds < fullest[cells[row]]]
            for row, absent in short[:1]:
                remarks.warn(
                    f"{self._table.title}: {len(short):,} of {len(sums):,} sums lack a row for some {quoted(name)}: "
                    f"that of {self._table.place(row)} has none for {quoted(min(absent))}. "
                    "It counts as 0. If that is right, write missing = 0"
                )
                return


def where_key(name: str, value: str) -> str:
    """The key that keeps this value, as it is typed in a sweep file."""
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
    return f'where = {{ {key} = "{value:.60}" }}'


def warn_of_mixed_kinds(table: Table, used: Collection[str]) -> None:
    """For rows that are read as one curve, and never share a time, although they are of several places or kinds."""
    for name in table.names:
        if name in used or name in table.selection.columns or not headers.says_kind(name):
            continue
        kinds = [text for text in dict.fromkeys(table.texts(name)) if text]
        if len(kinds) > 1 and (2 * len(kinds) <= table.rows):
            remarks.warn(
                f"{table.title}: the rows are read as one curve, but they differ under {quoted(name)} "
                f"({listing(kinds, most=3)}). Choose some with {where_key(name, kinds[0])}, or list them all there"
            )
            return
