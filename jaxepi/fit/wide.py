"""A fit's data laid out wide: a column for each formula, and a row for each time and each repeat."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import Table, remarks, running_totals
from jaxepi.files.bands import Band
from jaxepi.files.options import FileOptions
from jaxepi.files.repeats import Entry, Repeats
from jaxepi.files.size import KEPT_ROWS
from jaxepi.fit import observed as formulas
from jaxepi.fit.cells import checked_cells, observed_cells
from jaxepi.fit.observed import LOSSES, Observed
from jaxepi.model import Model
from jaxepi.model.group_columns import Group, GroupColumns

Cells = tuple[float | None, ...]
RowAge = tuple[str, Band] | None  # a row's label and band, if the data are by age
_Key = tuple[tuple[Group, RowAge], float]  # what decides a cell's formula, and its time
# One column of the data. A row is known by its time, and by how many rows of that time come before it.
_Column = dict[tuple[float, int], Entry]
_Columns = dict[tuple[Group, RowAge], _Column]


class ObservedCells(NamedTuple):
    """An entry of `observe`, and where the table has it."""

    name: str
    observed: Observed
    headers: list[str]  # one, or one for each group
    groups: GroupColumns
    is_cumulative: bool


class WideData:
    """Collects the columns, from each row's time and age.

    `before` is the time of rows that are read only because the first count starts there. `warns` is false if a warning
    has already said why rows share a time.
    """

    def __init__(
        self,
        table: Table,
        sources: Sequence[ObservedCells],
        times: Sequence[float | None],
        before: float | None,
        ages: Sequence[RowAge],
        used: Sequence[str],
        options: FileOptions,
        model: Model,
        warns: bool,
    ) -> None:
        self._table, self._times, self._before, self._ages = table, times, before, ages
        self._options, self._model, self._warns = options, model, warns
        # The labels of one source's groups tell apart the rows of another, whose formula has no groups.
        self._used = [name for name in used if not any(name in one.groups.names for one in sources)]
        self._observed: dict[str, Observed] = {}
        self._columns: dict[str, _Column] = {}
        # The columns of running totals, and whether each one's rise may be negative.
        self._running: dict[str, bool] = {}
        for source in sources:
            self._add(source)

    def _read(self, source: ObservedCells) -> tuple[_Columns, _Columns]:
        """The observed cells, and those of `out_of`. Of the rows before the span, only a running total is read."""
        unread = () if source.is_cumulative or self._before is None else (self._before,)
        rows = [row for row, time in enumerate(self._times) if time not in unread]
        table = self._table.take(rows) if len(rows) < self._table.rows else self._table

        def in_place(cells: Sequence[float | None]) -> list[float | None]:
            return list(map(dict(zip(rows, cells, strict=True)).get, range(self._table.rows)))

        name, observed = source.name, source.observed
        cells = {header: in_place(observed_cells(table, header, name, observed)) for header in source.headers}
        if not observed.out_of:
            return self._by_formula(source, cells), {}
        header = table.find(observed.out_of)
        tested = {header: in_place(checked_cells(table, header, are_counts=True))}
        return self._by_formula(source, cells), self._by_formula(source, tested)

    def _add(self, source: ObservedCells) -> None:
        observed, groups = source.observed, source.groups
        columns, tested = self._read(source)
        if all(entry.value is None for column in columns.values() for entry in column.values()):
            raise InputError(f"column '{source.name}': it has no values")
        for group, age in sorted(columns, key=lambda key: (key[0], key[1] and key[1][1])):
            if all(entry.value is None for entry in columns[group, age].values()):
                continue
            labels = {one.name: one.labels[at] for one, at in zip(groups.strata, group, strict=True)}
            expected = formulas.for_group(observed.expected, labels)
            with located(f"observe.{source.name}"):
                expected = formulas.at_age(expected, age[1], self._model) if age else expected
            subscripts = ",".join([*labels.values(), *([age[0]] if age else [])]).replace(" ", "")
            name, out_of = (
                f"{word}[{subscripts}]" if subscripts else word for word in (source.name, observed.out_of)
            )
            if name in self._observed:
                raise InputError(f"observe: '{name}' is given twice")
            self._observed[str(name)] = Observed(expected, observed.loss, out_of if tested else None)
            added = {str(name): columns[group, age]} | ({str(out_of): tested[group, age]} if tested else {})
            self._columns |= added
            if source.is_cumulative:
                self._running |= dict.fromkeys(added, observed.loss == "least_squares")
            elif observed.cumulative is None:
                self._warn_of_a_running_total(expected, columns[group, age])

    def _by_formula(self, source: ObservedCells, cells: Mapping[str, Sequence[float | None]]) -> _Columns:
        table, missing = self._table, self._options.missing
        entries: dict[_Key, list[Entry]] = defaultdict(list)
        for group, own in source.groups.entries(table, cells).items():
            for entry in own:
                if (time := self._times[entry.row]) is not None:
                    entries[(group, self._ages[entry.row]), time].append(entry)
                elif entry.value is not None:
                    raise InputError(f"{table.place(entry.row)} has values but no time")
        if source.is_cumulative:
            part = (
                self._repeats(source, entries).parts() if self._options.repeated in ("sum", "mean") else None
            )
            entries = running_totals.completed(self._table, entries, part, missing, may_interpolate=False)
        elif missing is not None:
            entries = {
                key: [entry._replace(value=missing) if entry.value is None else entry for entry in own]
                for key, own in entries.items()
            }
        columns: _Columns = defaultdict(dict)
        for (formula, time), own in self._without_repeats(source, entries).items():
            columns[formula] |= {(time, count): entry for count, entry in enumerate(own)}
        if missing is not None and not source.is_cumulative:  # a group without a row is an empty cell too
            rows = {
                key: entry._replace(value=missing) for one in columns.values() for key, entry in one.items()
            }
            firsts = {key: entry for key, entry in rows.items() if key[1] == 0}
            columns = {formula: firsts | column for formula, column in columns.items()}
        return columns

    def _repeats(self, source: ObservedCells, entries: Mapping[_Key, list[Entry]]) -> Repeats[_Key]:
        return Repeats(self._table, entries, [*self._used, *source.groups.names], source.groups.by.values())

    def _without_repeats(
        self, source: ObservedCells, entries: Mapping[_Key, list[Entry]]
    ) -> Mapping[_Key, list[Entry]]:
        how = self._options.repeated
        repeats = self._repeats(source, entries)
        if how in ("sum", "mean"):
            if how == "mean" and source.observed.loss != "least_squares" and repeats.telling:
                remarks.warn(
                    f"{self._table.title}: a mean of counts scatters less than the {source.observed.loss} loss "
                    'assumes, so the standard errors are too large. Write repeated = "sum" or "keep"'
                )
            found = repeats.combined(str(how), self._options.missing is not None)
            return {key: [entries[key][0]._replace(value=value)] for key, value in found.items()}
        for first, second, *_ in (own for own in entries.values() if len(own) > 1 and source.is_cumulative):
            raise InputError(
                f"{self._table.place(second.row)} has the same time as {self._table.place(first.row)}, and a running "
                f"total needs one row for each. {repeats.advice()}"
            )
        if how is None and self._warns and repeats.telling:
            remarks.warn(
                f"{self._table.title}: some rows are fitted as repeats of one measurement. {repeats.advice()}. "
                'If they are repeats, write repeated = "keep"'
            )
        return entries

    def _warn_of_a_running_total(self, formula: str, column: _Column) -> None:
        if (
            self._table.source
            and self._options.cumulative is None
            and formulas.counts_a_flow(formula, self._model)
        ):
            entries = [column[key] for key in sorted(column)]
            counts = [entry.value for entry in entries if entry.value is not None]
            running_totals.warn_if_likely(self._table, entries[0].column, counts, is_count=True)

    def observe(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {name: one.entry(given.get("loss", LOSSES[0])) for name, one in self._observed.items()}

    def data(self, time: str | None) -> dict[str, Cells]:
        """The rows keep the table's order. `time` names their column of times."""
        lines = {key: entry.row for column in self._columns.values() for key, entry in column.items()}
        cells = {
            name: {key: entry.value for key, entry in one.items()} for name, one in self._columns.items()
        }
        if self._running:
            # Where no column has a value, the next rise covers both intervals.
            lines = {
                key: row
                for key, row in lines.items()
                if any(one.get(key) is not None for one in cells.values())
            }
        for name, may_fall in self._running.items():
            cells[name] = self._rises(
                self._columns[name], sorted(key for key in lines if key[1] == 0), may_fall
            )
        keys = sorted(lines, key=lines.__getitem__)
        KEPT_ROWS.check(len(keys), 1)
        data = {
            name: tuple(None if key[0] == self._before else own.get(key) for key in keys)
            for name, own in cells.items()
        }
        for name, one in self._observed.items():
            if one.out_of:  # nobody was tested, or a correction took back more tests than positives
                pairs = zip(data[name], data[one.out_of], strict=True)
                data[name] = tuple(
                    x if x is not None and count and x <= count else None for x, count in pairs
                )
            if all(value is None for value in data[name]):
                raise InputError(f"column '{name}': it has no values")
        return ({time: tuple(key[0] for key in keys)} if time else {}) | data

    def _rises(
        self, column: _Column, keys: Sequence[tuple[float, int]], may_fall: bool
    ) -> dict[Any, float | None]:
        """The first total only marks the start: it may hold cases from before the simulation's."""
        totals = np.array([column[key].value if key in column else None for key in keys], float)
        rises = {
            key: float(after - before)
            for key, (before, after) in zip(keys[1:], pairwise(totals), strict=True)
        }
        known = [key for key, total in zip(keys, totals, strict=True) if not np.isnan(total)]
        running_totals.warn_of_falls(
            self._table,
            totals[~np.isnan(totals)].tolist(),
            lambda index: self._table.place(column[known[index]].row),
            "That rise is negative" if may_fall else "That count is left out",
        )
        return {key: rise for key, rise in rises.items() if rise >= 0 or (may_fall and rise < 0)}
