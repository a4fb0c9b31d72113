"""Which pictures suit a sweep and the options given."""

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.figure import Figure

from jaxepi.errors import InputError, located, suggestion
from jaxepi.files import match_name
from jaxepi.fit.columns import FITTED, LOSS
from jaxepi.lyapunov.columns import LYAPUNOV
from jaxepi.optimize.columns import BEST, BEST_COST
from jaxepi.plots import bars, curves, fitted, groups, maps, over_time, scatter
from jaxepi.plots.factors import Factor
from jaxepi.plots.source import Source
from jaxepi.simulation.columns import FINAL, PEAK, RT, TOTAL
from jaxepi.steady.columns import CRITICAL, ELASTICITY, EQ, R0

Picture = tuple[str, Figure | None]  # the file's name without its suffix, and None if it would be empty

_MOST_COLUMNS = 8


def pictures(
    source: Source, x: str | None, y: str | None, column: str | None
) -> Iterator[tuple[str, Figure]]:
    """The figures, made one at a time."""
    drawn = False
    for name, figure in _candidates(source, x, y, column):
        if figure is not None:
            drawn = True
            yield name, figure
    if not drawn:
        raise InputError("there is nothing to draw: no point is ok and has a value")


def _candidates(source: Source, x: str | None, y: str | None, column: str | None) -> Iterator[Picture]:
    series = [name for name in source.columns("trajectories") if name not in ("point", "t")]
    aged = source.columns("densities")[3:]
    x, y = _known("x", x, source.columns()), _known("y", y, source.columns())
    column = _known("column", column, source.columns() + ([] if x or y else series + aged))
    if x and x == y:
        raise InputError(f"x and y are both '{x}'. Choose two names")
    for option, name in (("x", x if y else None), ("y", y), ("column", column)):
        if name in source.columns() and source.holds_text(name):
            raise InputError(f"{option}: '{name}' holds text, and this needs numbers")

    if column is None or (column in source.columns() and (x or y or source.column(column).kind != FITTED)):
        for name in [column] if column else _main_columns(source):
            if name not in (x, y):
                yield from _against_inputs(source, name, x, y, asked=bool(x or y or column))
    if x or y:
        return
    if series and (column is None or (column in series and source.column(column).kind != FITTED)):
        usual = [*source.infected, *source.compartments, LYAPUNOV.name, RT.name]
        usual += source.sweep.get("simulate", {}).get("columns", ())
        shown = [column] if column else [name for name in dict.fromkeys(usual) if name in series]
        yield (
            f"trajectories_{column}" if column else "trajectories",
            over_time.draw_trajectories(source, shown),
        )
    yield from _by_group(source, column)
    observed = [source.column(name).subject for name in source.of_kind(FITTED) if column in (None, name)]
    if observed:
        yield f"fit_{observed[0]}" if column else "fit", fitted.draw_fit(source, observed)
    for name in aged:
        if column == name or (column is None and not name.endswith("]")):
            yield f"density_{name}", over_time.draw_density(source, name)
    if source.files("sensitivity") and any(factor.kind == "sample" for factor in source.factors):
        for name in source.sweep["sensitivity"]["of"]:
            if column in (None, name):
                yield f"sensitivity_{name}", bars.draw_sensitivity(source, name)
    if column is None:
        yield from _overviews(source)


def _by_group(source: Source, column: str | None) -> Iterator[Picture]:
    main = _main_infected(source)
    flows = [name for name in source.of_kind(TOTAL) if not name.endswith("]")]
    best = dict.fromkeys(name.partition("[")[0] for name in source.of_kind(BEST))
    for name in [column] if column else [EQ.of(main).name, *(flows[:2] or [PEAK.of(main).name]), *best]:
        if len(source.groups_of(name)) > 1:
            yield f"groups_{name}", groups.draw_column(source, name)
    if source.groups_of(name := column or main, "trajectories"):
        yield f"trajectories_groups_{name}", groups.draw_paths(source, name)


def _main_infected(source: Source) -> str:
    return "I" if "I" in source.infected else source.infected[0]


def _known(option: str, name: str | None, known: list[str]) -> str | None:
    if name is None:
        return None
    with located(option):
        found = name if name in known else match_name(str(name), known)
        if found is None:
            raise InputError(f"there is no column '{name}' to draw. {suggestion(str(name), known)}")
    return found


def _with_values(source: Source, names: Iterable[str]) -> list[str]:
    """Those of the names that are columns, and that have something to show at some point."""
    taken = source.take(source.some_points(2000), list(names))
    ok = taken.pop("status") == "ok"
    return [
        name
        for name, values in taken.items()
        if np.isfinite(values).any() or (ok.any() and source.solved_for(name))
    ]


def _main_columns(source: Source) -> list[str]:
    main = _main_infected(source)
    names = [
        *source.sweep.get("sensitivity", {}).get("of", ()),
        R0.name,
        *source.of_kind(CRITICAL),
        *(column.name for column in (EQ.of(main), PEAK.of(main), BEST_COST, LOSS)),
        *source.sweep.get("outputs", {}).get("columns", ()),
        *(name for name in source.of_kind(BEST) if len(source.groups_of(name.partition("[")[0])) < 2),
    ]
    return _with_values(source, names)[:_MOST_COLUMNS] or _with_values(source, source.of_kind(FINAL)[:1])


def _overviews(source: Source) -> Iterator[Picture]:
    if elasticities := _with_values(source, source.of_kind(ELASTICITY)):
        yield "elasticities", bars.draw_elasticities(source, elasticities)
    if source.count > 1:
        return
    states = _with_values(source, (EQ.of(name).name for name in source.compartments))
    best = _with_values(source, source.of_kind(BEST))
    if states:
        yield "equilibrium", bars.draw_values(source, states, "size at equilibrium")
    if best:
        yield "best", bars.draw_values(source, best, "best value")
    if not (elasticities or states or best or source.columns("trajectories")):
        yield from (
            (f"bars_{name}", bars.draw_scenarios(source, None, name)) for name in _main_columns(source)
        )


def _against_inputs(
    source: Source, column: str, x: str | None, y: str | None, asked: bool
) -> Iterator[Picture]:
    kinds = {factor.kind: factor for factor in source.factors}
    table, sample = kinds.get("table"), kinds.get("sample")
    own = source.solved_for(column)
    axes = [f for f in source.factors if f.kind == "grid" and len(f.ticks(2).values) > 1]
    axes = [f for f in axes if f.name != own or f.name in (x, y)]
    by_name = {factor.name: factor for factor in axes}
    # The longest axis goes across, unless a critical parameter has one that is nearly as long.
    critical = source.sweep.get("outputs", {}).get("critical", ())
    spare = sorted(
        (f for f in axes if f.name not in (x, y)), key=lambda f: -f.count * (1 + (f.name in critical))
    )
    inputs = [name for factor in (sample, table) if factor for name in factor.names]
    inputs = [name for name in inputs if name not in (column, own) and not source.holds_text(name)]
    if y and not x:
        x = next((name for name in [*(f.name for f in spare), *inputs] if name != y), None)
        if x is None:
            raise InputError(f"y: a map needs a second swept name beside '{y}'")

    if x and y:
        if x in by_name and y in by_name and not sample:
            yield f"map_{column}", maps.draw_map(source, by_name[x], by_name[y], column)
        else:
            yield f"map_{column}", scatter.draw_scattered_map(source, x, y, column)
    elif x in by_name:
        yield _along(source, by_name[str(x)], column, sample)
    elif x and source.holds_text(x):
        if not table or x not in table.names:
            raise InputError(f"x: '{x}' holds text, and is no label that differs between rows of [table]")
        yield f"bars_{column}", bars.draw_scenarios(source, table, column)
    elif x:
        yield f"scatter_{column}", scatter.draw_scatter(source, [x], column)
    elif spare:
        mapped = len(spare) > 1 and not sample
        if mapped:
            yield f"map_{column}", maps.draw_map(source, spare[0], spare[1], column)
        if not mapped or spare[1].count <= curves.MOST_LINES or own or _is_infection(source, column):
            yield _along(source, spare[0], column, sample)
    elif inputs and (sample or (table and table.count > bars.MOST_BARS)):
        yield f"scatter_{column}", scatter.draw_scatter(source, inputs, column)
    elif table or asked:
        yield f"bars_{column}", bars.draw_scenarios(source, table, column)


def _is_infection(source: Source, column: str) -> bool:
    return source.column(column) in map(EQ.of, source.infected)


def _along(source: Source, axis: Factor, column: str, sample: Factor | None) -> Picture:
    if _is_infection(source, column) and not sample:
        return f"bifurcation_{source.column(column).subject}", curves.draw_bifurcation(source, axis, column)
    return f"curve_{column}", curves.draw_curves(source, axis, column)
