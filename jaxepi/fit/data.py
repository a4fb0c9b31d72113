"""From a table as it is published to a fit's data, which have a column for each formula and a row for each time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError, located
from jaxepi.files import Table, match_name, remarks, running_totals
from jaxepi.files.bands import Band
from jaxepi.files.options import FileOptions
from jaxepi.files.repeats import Entry, Repeats, warn_of_mixed_kinds
from jaxepi.files.size import KEPT_ROWS
from jaxepi.files.text import listing, quoted
from jaxepi.files.times import TimeColumn
from jaxepi.fit import observed as formulas
from jaxepi.fit.cells import checked_cells, observed_cells
from jaxepi.fit.observed import LOSSES, Observed
from jaxepi.fit.rows import ages_of_rows, rows_in_span, stated_origin, time_columns
from jaxepi.model import Model
from jaxepi.model.group_columns import Group, GroupColumns

Cells = tuple[float | None, ...]
_Age = tuple[str, Band] | None  # a row's label and band, if the data are by age
_Key = tuple[tuple[Group, _Age], float]  # what decides a cell's formula, and its time
# One column of the data. A row is known by its time, and by how many rows of that time come before it.
_Column = dict[tuple[float, int], Entry]


class _Source(NamedTuple):
    """An entry of `observe`, and where the table has it."""

    name: str
    observed: Observed
    headers: list[str]  # one, or one for each group
    groups: GroupColumns
    is_cumulative: bool


def read_data(table: Table, given: Mapping[str, Any], options: FileOptions, model: Model) -> dict[str, Any]:
    """The fields of a `Fit` that come from the table. `given` is the section."""
    is_steady = _is_at_equilibrium(given, model)
    sources = _sources(table, given, options, model, is_steady)
    taken = [name for one in sources for name in (*one.headers, *one.groups.names)]
    taken += [table.find(one.observed.out_of) for one in sources if one.observed.out_of]
    has_groups = any(one.groups.strata for one in sources)
    names = [] if is_steady else time_columns(table, given, taken, has_groups)
    if not names:
        return _at_equilibrium(table, sources, taken, given, options, model)

    time, used = TimeColumn(table, names, options, model.time_unit), [*taken, *names]
    _note(table, sources, f"by the time in {' and '.join(map(quoted, names))}", used)
    is_counted = any(
        one.is_cumulative or formulas.counts_a_flow(one.observed.expected, model) for one in sources
    )
    rows, before = rows_in_span(table, time, given.get("between"), is_counted)
    is_explained = time.warn_of_dropped_years(used, rows)
    table = table.take(rows) if len(rows) < table.rows else table
    times = [time.times[row] for row in rows]
    if not is_explained and len(set(times)) == len(times):
        warn_of_mixed_kinds(table, used)
    layout = _Layout(
        table, sources, times, before, [None] * table.rows, used, options, model, warns=not is_explained
    )
    name = given["time"].strip() if isinstance(given.get("time"), str) else time.name
    data = layout.data(name)
    return {"data": data, "time": name, "observe": layout.observe(given), "origin": stated_origin(time)}


def _is_at_equilibrium(given: Mapping[str, Any], model: Model) -> bool:
    texts = [entry if isinstance(entry, str) else entry["expected"] for entry in given["observe"].values()]
    is_implied = "ages" in given or any(formulas.without_prefix(text, model) != text for text in texts)
    if "ages" in given and given.get("equilibrium") is False:
        raise InputError("`ages` are those of a steady state, so they need equilibrium = true")
    return bool(given.get("equilibrium", is_implied))


def _at_equilibrium(
    table: Table,
    sources: Sequence[_Source],
    used: list[str],
    given: Mapping[str, Any],
    options: FileOptions,
    model: Model,
) -> dict[str, Any]:
    for key in (key for key in ("time", "origin", "between", "weeks") if given.get(key) is not None):
        raise InputError(
            f"`{key}` is for data over time, and this fit is to a steady state, as no column has times"
        )
    if given.get("equilibrium") is False or options.cumulative or any(one.is_cumulative for one in sources):
        raise InputError("say with `time` which column holds the times")
    ages: Sequence[_Age] = [None] * table.rows
    if "ages" in given:
        used = [*used, name := table.find(given["ages"])]
        ages = ages_of_rows(table, name, model)
        _warn_of_restarting_ages(sources, model)
    _note(
        table,
        sources,
        "at equilibrium" + (f", by the age in {quoted(name)}" if "ages" in given else ""),
        used,
    )
    layout = _Layout(table, sources, [0.0] * table.rows, None, ages, used, options, model, warns=True)
    return {"data": layout.data(None), "observe": layout.observe(given), "equilibrium": True}


def _warn_of_restarting_ages(sources: Sequence[_Source], model: Model) -> None:
    """A share by age compares people of one age only if moving between its compartments keeps `a`."""
    for source in sources:
        read = formulas.words_in(formulas.at_age(source.observed.expected, Band(0, 1), model))
        read &= set(model.compartments)
        renewing = (
            flow for flow in model._flows if flow.source not in (None, flow.target) and not flow.keeps_age
        )
        for flow in (flow for flow in renewing if flow.target in read and len(read) > 1):
            remarks.warn(
                f"[fit]: the age `a` starts again in {flow.place}, so in {flow.target} it is not the age of the host. "
                "If `ages` are the hosts', give each flow keep_age = true"
            )
            return


def _sources(
    table: Table, given: Mapping[str, Any], options: FileOptions, model: Model, is_steady: bool
) -> list[_Source]:
    found = []
    for key, entry in given["observe"].items():
        with located(f"observe.{key}"):
            observed = Observed.of(entry, given.get("loss", LOSSES[0]))
            if is_steady:
                observed = observed._replace(expected=formulas.without_prefix(observed.expected, model))
            strata = formulas.free_strata(observed.expected, model)
        name = key.partition("[")[0].strip() if strata and not match_name(key, table.names) else key
        try:
            header = table.find(name)
        except InputError:
            if observed.out_of or not GroupColumns.find(table, strata, None, None, options.repeated).columns:
                raise
            header = None  # each group has its own
        found.append((name, observed, strata, header))
    if "by" in given and not any(strata for _, _, strata, _ in found):
        raise InputError(
            '`by` names columns of groups, so a formula must have their subscript, as "I[age]" has'
        )

    others = [header for *_, header in found if header]
    others += [table.find(observed.out_of) for _, observed, *_ in found if observed.out_of]
    others += [table.find(given["ages"])] if "ages" in given else []
    others += time_columns(table, given, (), True) if options.time is not None else []
    sources = []
    for name, observed, strata, header in found:
        groups = GroupColumns.find(
            table, strata, given.get("by") if strata else None, header, options.repeated, others
        )
        for stratum in (one for axis, one in enumerate(strata) if axis not in groups.axes):
            raise InputError(
                f"observe.{name}: no column holds the labels of {stratum.name}. Name it with `by`"
            )
        is_counted = formulas.counts_a_flow(observed.expected, model)
        if observed.cumulative and not (is_counted or observed.out_of):
            raise InputError(
                f"observe.{name}: '{observed.expected:.40}' counts no flow since the row before, so the rise of a "
                "running total cannot be compared with it. Remove `cumulative`, or observe a named flow"
            )
        is_cumulative = (
            bool(options.cumulative and is_counted) if observed.cumulative is None else observed.cumulative
        )
        sources.append(
            _Source(name, observed, [header] if header else list(groups.columns), groups, is_cumulative)
        )
    return sources


def _note(table: Table, sources: Sequence[_Source], how: str, used: Sequence[str]) -> None:
    def fitted(source: _Source) -> str:
        text = "the rise of " * source.is_cumulative + listing(source.headers)
        text += f" out of {quoted(table.find(source.observed.out_of))}" if source.observed.out_of else ""
        return text + f" for each {listing(source.groups.by.values())}" * bool(source.groups.by)

    shown = ", ".join(map(fitted, sources))
    table.note(f"the fit is to {shown}, {how}", used)


class _Layout:
    """Collects the columns. `before` is the time of rows that are read only because the first count starts there."""

    def __init__(
        self,
        table: Table,
        sources: Sequence[_Source],
        times: Sequence[float | None],
        before: float | None,
        ages: Sequence[_Age],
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
        self._running: dict[
            str, bool
        ] = {}  # the columns of running totals, and whether a rise may be negative
        for source in sources:
            self._add(source)

    def _add(self, source: _Source) -> None:
        observed, groups = source.observed, source.groups
        # Of the rows before the span, only a running total is read.
        rows = [
            row
            for row, time in enumerate(self._times)
            if source.is_cumulative or self._before is None or time != self._before
        ]
        table = self._table.take(rows) if len(rows) < self._table.rows else self._table

        def by_formula(cells: Mapping[str, Sequence[float | None]]) -> dict[tuple[Group, _Age], _Column]:
            by_row = {header: dict(zip(rows, own, strict=True)) for header, own in cells.items()}
            return self._by_formula(
                source,
                {header: list(map(own.get, range(self._table.rows))) for header, own in by_row.items()},
            )

        columns = by_formula(
            {header: observed_cells(table, header, source.name, observed) for header in source.headers}
        )
        tested = {}
        if observed.out_of:
            header = table.find(observed.out_of)
            tested = by_formula({header: checked_cells(table, header, are_counts=True)})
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

    def _by_formula(
        self, source: _Source, cells: Mapping[str, Sequence[float | None]]
    ) -> dict[tuple[Group, _Age], _Column]:
        table, missing = self._table, self._options.missing
        entries: dict[_Key, list[Entry]] = defaultdict(list)
        for group, own in source.groups.entries(table, cells).items():
            for entry in own:
                if (time := self._times[entry.row]) is not None:
                    entries[(group, self._ages[entry.row]), time].append(entry)
                elif entry.value is not None:
                    raise InputError(f"{table.place(entry.row)} has values but no time")
        if source.is_cumulative:
            entries = running_totals.with_first_cells_filled(entries, missing)
        elif missing is not None:
            entries = {
                key: [entry._replace(value=missing) if entry.value is None else entry for entry in own]
                for key, own in entries.items()
            }
        columns: dict[tuple[Group, _Age], _Column] = defaultdict(dict)
        for (formula, time), own in self._without_repeats(source, entries).items():
            columns[formula] |= {(time, count): entry for count, entry in enumerate(own)}
        if missing is not None and not source.is_cumulative:  # a group without a row is an empty cell too
            rows = {
                key: entry._replace(value=missing) for one in columns.values() for key, entry in one.items()
            }
            firsts = {key: entry for key, entry in rows.items() if key[1] == 0}
            columns = {formula: firsts | column for formula, column in columns.items()}
        return columns

    def _without_repeats(
        self, source: _Source, entries: Mapping[_Key, list[Entry]]
    ) -> Mapping[_Key, list[Entry]]:
        how, repeats = (
            self._options.repeated,
            Repeats(self._table, entries, [*self._used, *source.groups.names]),
        )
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
