"""Bars: elasticities and sensitivity in order of size, and a column by scenario."""

from collections.abc import Sequence

import numpy as np
import pyarrow.dataset as ds
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.plots import style
from jaxepi.plots.factors import Factor
from jaxepi.plots.source import Source
from jaxepi.results.arrow import floats
from jaxepi.steady.columns import CRITICAL_STATUS

MOST_BARS = 30
_MOST_POINTS = 5000
_WHISKER = {"color": style.INK, "linewidth": 0.9}


def _panels(count: int, bars: int, **shared: bool) -> tuple[Figure, list[Axes]]:
    return style.panels(count, height=0.9 + 0.24 * bars, **shared)


def _name_bars(axes: Axes, names: Sequence[str], quantity: str) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel=quantity, xmargin=0.05)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)
    axes.axvline(0, color=style.INK, linewidth=0.7)


def _say(axes: Axes, place: float, words: str) -> None:
    axes.annotate(words, (0, place), (3, 0), textcoords="offset points", va="center", size=8, color=style.INK)


def _ranking(values: np.ndarray) -> np.ndarray:
    return np.argsort(-np.nan_to_num(np.abs(values), nan=-1), kind="stable")[:MOST_BARS]


def _by_sign(values: np.ndarray) -> list[str]:
    return [style.COLOURS[int(value > 0)] for value in values]


def draw_elasticities(source: Source, columns: Sequence[str]) -> Figure:
    taken = source.take(source.some_points(_MOST_POINTS), columns)
    values = np.array([taken[name] for name in columns])
    low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95], axis=1)
    order = _ranking(middle)
    figure, [axes] = _panels(1, len(order))
    axes.barh(range(len(order)), middle[order], 0.7, color=_by_sign(middle[order]))
    _name_bars(axes, [source.words(source.column(columns[i]).subject) for i in order], "elasticity of $R_0$")
    if source.count == 1:
        return style.finish(figure)
    whiskers = axes.hlines(range(len(order)), low[order], high[order], **_WHISKER)  # type: ignore[arg-type]
    used = int(np.isfinite(values).any(axis=0).sum())
    title = f"Median over {used:,}{f' of {source.count:,}' * (used < source.count)} points"
    return style.finish(figure, {"90% of the points": whiskers}, title)


def draw_sensitivity(source: Source, output: str) -> Figure:
    """A panel for each of a few combinations of [table] and [grid], in the order of the first."""
    [sample] = [factor for factor in source.factors if factor.kind == "sample"]
    cuts, size = source.slices("", [sample], 4), len(sample.names)
    outputs = source.sweep["sensitivity"]["of"]
    firsts = (cuts.starts // sample.count * len(outputs) + outputs.index(output)) * size
    stored = ds.dataset(source.files("sensitivity"))
    tables = [stored.take(np.arange(first, first + size)) for first in firsts]
    prcc = "prcc" in stored.schema.names
    order = _ranking(floats(tables[0]["prcc" if prcc else "ST"]))
    series = {"prcc": 0.0} if prcc else {"ST": -0.2, "S1": 0.2}

    figure, panels = _panels(
        len(tables), len(order) if prcc else 3 * len(order) // 2, sharex=True, sharey=True
    )
    for axes, table, varied in zip(panels, tables, cuts.varied, strict=True):
        for colour, (name, shift) in zip((style.COLOURS[4], style.COLOURS[5]), series.items(), strict=False):
            value, low, high = (floats(table[name + end])[order] for end in ("", "_low", "_high"))
            places = np.arange(len(order)) + shift
            axes.barh(places, value, 0.7 if prcc else 0.4, color=_by_sign(value) if prcc else colour)
            axes.hlines(places, low, high, **_WHISKER)  # type: ignore[arg-type]
        for place in np.flatnonzero(np.isnan(value)):
            _say(axes, float(place), "no value")
        quantity = f"{'PRCC with' if prcc else 'Sobol index for'} {source.words(output)}"
        _name_bars(axes, [source.words(sample.names[index]) for index in order], quantity)
        left_out = table["points_left_out"][0].as_py()
        notes = [style.settings(varied, 30), f"{left_out:,} points left out" * bool(left_out)]
        axes.set(title="\n".join(filter(None, notes)), **({"xlim": (-1, 1)} if prcc else {}))
        axes.label_outer()
    legend = {"total": Patch(color=style.COLOURS[4]), "first order": Patch(color=style.COLOURS[5])}
    interval = {"95% interval": Line2D([], [], **_WHISKER)}  # type: ignore[arg-type]
    return style.finish(figure, interval if prcc else legend | interval, style.settings(cuts.held))


def draw_scenarios(source: Source, table: Factor | None, column: str) -> Figure:
    """A bar for each row of [table], or for the only point."""
    rows = np.arange(min(table.count, MOST_BARS) if table else 1)
    cuts = source.slices(column, [table], 3)
    points = cuts.starts[:, None] + rows * (table.stride if table else 1)
    outcome = source.beside(column, CRITICAL_STATUS)
    taken = source.take(points, [column, outcome])
    reasons = np.where(taken["status"] == "ok", taken.get(outcome, "ok"), taken["status"])
    figure, [axes] = _panels(1, len(rows) * (1 + len(points)) // 2)
    legend: style.Legend = {}
    for index, varied in enumerate(cuts.varied):
        places = rows + 0.7 * ((index + 0.5) / len(points) - 0.5)
        values = taken[column][index]
        axes.barh(places, values, 0.7 / len(points), color=style.COLOURS[index])
        for place, reason in zip(places[np.isnan(values)], reasons[index][np.isnan(values)], strict=True):
            _say(axes, place, "no value" if reason in ("ok", None) else reason.replace("_", " "))
        if varied:
            legend[style.settings(varied, 40)] = Patch(color=style.COLOURS[index])
    names = [style.settings(table.describe(row), 36) for row in range(len(rows))] if table else None
    _name_bars(axes, names or [style.text(source.sweep["model"]["name"])], source.label(column))
    style.mark_threshold(axes, column, upright=True)
    note = f"first {len(rows)} of {table.count:,} rows" if table and table.count > len(rows) else ""
    return style.finish(figure, legend, "; ".join(filter(None, [style.settings(cuts.held), note])))


def draw_values(source: Source, columns: Sequence[str], quantity: str) -> Figure:
    """Several columns of a sweep's only point, such as the rates of its best policy."""
    columns = columns[:MOST_BARS]
    taken = source.take(np.array([0]), columns)
    figure, [axes] = _panels(1, len(columns))
    bars = axes.barh(range(len(columns)), [taken[name][0] for name in columns], 0.7, color=style.COLOURS[0])
    axes.bar_label(bars, fmt="%.4g", padding=3, size=8)
    _name_bars(axes, [source.label(source.column(name).subject) for name in columns], quantity)
    axes.margins(x=0.15)
    return style.finish(figure)
