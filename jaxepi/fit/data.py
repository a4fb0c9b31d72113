"""From a table as it is published to a fit's data: which columns hold what, and which rows are read."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi.errors import InputError, located
from jaxepi.files import Table, headers, match_name, remarks
from jaxepi.files.bands import Band
from jaxepi.files.options import FileOptions
from jaxepi.files.repeats import warn_of_mixed_kinds
from jaxepi.files.text import listing, quoted
from jaxepi.files.times import TimeColumn
from jaxepi.fit import observed as formulas
from jaxepi.fit.observed import LOSSES, Observed
from jaxepi.fit.rows import ages_of_rows, rows_in_span, stated_origin, time_columns
from jaxepi.fit.wide import ObservedCells, RowAge, WideData
from jaxepi.model import Model
from jaxepi.model.group_columns import GroupColumns
from jaxepi.model.restarts import first_restart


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
    if options.cumulative and not any(one.is_cumulative for one in sources):
        remarks.warn(
            f"{table.title}: no formula counts a flow since the row before, so the running totals are compared as they "
            "stand. If the formulas are running totals too, remove `cumulative`"
        )
    rows, before = rows_in_span(table, time, given.get("between"), is_counted)
    is_explained = time.warn_of_dropped_years(used, rows)
    table = table.take(rows) if len(rows) < table.rows else table
    times = [time.times[row] for row in rows]
    if not is_explained and len(set(times)) == len(times):
        warn_of_mixed_kinds(table, used)
    layout = WideData(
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
    sources: Sequence[ObservedCells],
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
    ages: Sequence[RowAge] = [None] * table.rows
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
    layout = WideData(table, sources, [0.0] * table.rows, None, ages, used, options, model, warns=True)
    return {"data": layout.data(None), "observe": layout.observe(given), "equilibrium": True}


def _warn_of_restarting_ages(sources: Sequence[ObservedCells], model: Model) -> None:
    """A share by age compares people of one age only if moving between its compartments keeps `a`."""
    for source in sources:
        read = formulas.words_in(formulas.at_age(source.observed.expected, Band(0, 1), model))
        read &= set(model.compartments)
        if len(read) > 1 and (flow := first_restart(model, read)):
            remarks.warn(
                f"[fit]: the age `a` starts again in {flow.place}, so in {flow.target} it is not the age of the host. "
                "If `ages` are the hosts', give each flow keep_age = true"
            )
            return


def _sources(
    table: Table, given: Mapping[str, Any], options: FileOptions, model: Model, is_steady: bool
) -> list[ObservedCells]:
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
        if observed.out_of:  # its percentages are stored as counts
            name = headers.without_percent(name) or "positive"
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
            ObservedCells(name, observed, [header] if header else list(groups.columns), groups, is_cumulative)
        )
    return sources


def _note(table: Table, sources: Sequence[ObservedCells], how: str, used: Sequence[str]) -> None:
    def fitted(source: ObservedCells) -> str:
        text = "the rise of " * source.is_cumulative + listing(source.headers)
        text += f" out of {quoted(table.find(source.observed.out_of))}" if source.observed.out_of else ""
        return text + f" for each {listing(source.groups.by.values())}" * bool(source.groups.by)

    shown = ", ".join(map(fitted, sources))
    table.note(f"the fit is to {shown}, {how}", used)
