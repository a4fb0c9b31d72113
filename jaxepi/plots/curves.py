"""A column against one axis: plain curves, critical values, and the bifurcation diagram."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.plots import style
from jaxepi.plots.factors import Factor, Ticks
from jaxepi.plots.source import Source
from jaxepi.stability.columns import STABLE
from jaxepi.steady import columns as steady

_MOST_VALUES = 1000
_MOST_DRAWS = 500
_MOST_DOTS = 41  # more would hide the line
MOST_LINES = 6


def _panels(source: Source, ticks: Ticks, column: str, count: int = 1) -> tuple[Figure, list[Axes]]:
    figure, panels = style.panels(count, sharey=True)
    for axes in panels:
        axes.set(xscale=ticks.scale, xlabel=source.label(ticks.name), xlim=ticks.values[[0, -1]])
    panels[0].set_ylabel(source.label(column))
    return figure, panels


def _line(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, dashes: str = "-") -> Line2D:
    """Dots show a coarse axis's values, and any value that has no neighbour to join."""
    known = np.pad(np.isfinite(y), 1)
    dotted = known[1:-1] & ((len(x) <= 15) | ~(known[:-2] | known[2:]))
    axes.plot(x[dotted], y[dotted], "o", color=colour, markersize=3, clip_on=False, in_layout=False)
    return axes.plot(x, y, color=colour, linestyle=dashes)[0]


def _runs(edges: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The start and end of each stretch of the axis that lies in the region."""
    changes = np.flatnonzero(np.diff(region, prepend=False, append=False))
    return edges[changes].reshape(-1, 2)


def _title(held: dict, status: np.ndarray) -> str:
    left_out = int(np.sum(status != "ok"))
    note = f"{left_out:,} of {status.size:,} points left out: not ok or not run" if left_out else ""
    return "; ".join(filter(None, [style.settings(held), note]))


def draw_curves(source: Source, x: Factor, column: str) -> Figure:
    """A line for each slice. Over a [sample] it is the median, in a band that holds 90% of the draws."""
    sample = next((factor for factor in source.factors if factor.kind == "sample"), None)
    ticks = x.ticks(_MOST_VALUES // 5 if sample else _MOST_VALUES)
    cuts = source.slices(column, [x, sample], MOST_LINES)
    count = sample.count if sample else 1
    draws = np.random.default_rng(0).choice(count, min(count, _MOST_DRAWS), replace=False)
    points = cuts.starts[:, None, None] + ticks.offsets[:, None] + draws
    critical, side = (source.beside(column, kind) for kind in (steady.CRITICAL_STATUS, steady.CRITICAL_SIDE))
    taken = source.take(points, [column, critical, side])
    low, middle, high = np.nanquantile(taken[column], [0.05, 0.5, 0.95], axis=2)

    figure, [axes] = _panels(source, ticks, column)
    axes.set_yscale(style.scale_for(middle, 50 if critical else 1000))
    legend: style.Legend = {}
    for index, varied in enumerate(cuts.varied):
        line = _line(axes, ticks.values, middle[index], style.COLOURS[index])
        if varied or sample:
            legend[style.settings(varied, 40) or "median"] = line
        if sample:
            axes.fill_between(ticks.values, low[index], high[index], color=line.get_color(), alpha=0.2, lw=0)
    if sample:
        legend["90% of the draws with a value"] = Patch(color=style.INK, alpha=0.2, linewidth=0)
    style.mark_threshold(axes, column)
    if critical:
        reach = np.where(taken["status"] == "ok", taken[critical], "")
        legend |= _mark_reach(axes, ticks, reach)
        if len(middle) == 1 and not sample:
            legend |= _shade_control(axes, ticks, middle[0], taken[side][0, :, 0])
    return style.finish(figure, legend, _title(cuts.held, taken["status"]))


def _mark_reach(axes: Axes, ticks: Ticks, reach: np.ndarray) -> style.Legend:
    """Where there is no critical value: over the whole height for one line, as a strip each for several."""
    legend: style.Legend = {}
    lines, _, draws = reach.shape
    height = 1 if lines == 1 else 0.035
    for word, name, hatch in (
        ("unreachable", "unreachable: $R_0$ > 1 throughout", style.HATCH),
        ("not_needed", "not needed: $R_0$ < 1 throughout", "...."),
    ):
        regions = np.mean(reach == word, axis=2) > 0.5
        for place, index in enumerate(np.flatnonzero(regions.any(axis=1))):
            bottom = 1 - (place + 1) * height if word == "unreachable" else place * height
            colour = "#888888" if lines == 1 else style.COLOURS[index]
            for start, end in _runs(style.cell_edges(ticks.values, ticks.scale), regions[index]):
                axes.axvspan(start, end, bottom, bottom + height, fill=False, hatch=hatch, color=colour, lw=0)
            key = Patch(fill=False, hatch=hatch, color="#888888", linewidth=0)
            legend[name + (", in most draws" if draws > 1 else "")] = key
    return legend


def _shade_control(axes: Axes, ticks: Ticks, critical: np.ndarray, side: np.ndarray) -> style.Legend:
    legend: style.Legend = {}
    limits = axes.get_ylim()
    for word, end in zip(("below", "above"), limits, strict=True):
        if (region := (side == word) & np.isfinite(critical)).any():
            legend["$R_0$ < 1"] = axes.fill_between(
                ticks.values, critical, end, where=region.tolist(), color=style.COLOURS[0], alpha=0.12, lw=0
            )
    axes.set_ylim(limits)
    return legend


def draw_bifurcation(source: Source, x: Factor, column: str) -> Figure:
    """The highest endemic state and the disease-free one, dashed where they are unstable."""
    ticks, cuts = x.ticks(_MOST_VALUES), source.slices(column, [x], 3)
    names = column, steady.ENDEMIC_STATES.name, steady.R0.name, STABLE.name, steady.CRITICAL.of(x.name).name
    taken = source.take(cuts.starts[:, None] + ticks.offsets, names)
    unknown = np.full_like(taken[column], np.nan)
    figure, panels = _panels(source, ticks, column, len(cuts.starts))
    legend: style.Legend = {}
    for index, axes in enumerate(panels):
        values = (taken.get(name, unknown)[index] for name in names)
        legend |= _branches(axes, ticks, *values)
        axes.set_title(style.settings(cuts.varied[index], 30))
    return style.finish(figure, dict(sorted(legend.items())), _title(cuts.held, taken["status"]))


def _mark_thresholds(
    axes: Axes, x: np.ndarray, R0: np.ndarray, critical: np.ndarray
) -> tuple[dict[int, float], style.Legend]:
    """Where R0 = 1, by the index of the value before: at the critical value if that is known to lie there."""
    places, legend = {}, {}
    for index in np.flatnonzero(np.diff(R0 > 1) & np.isfinite(np.diff(R0))).tolist():
        (low, high), (before, after) = x[index : index + 2], R0[index : index + 2]
        is_known = low <= critical[index] <= high
        place = critical[index] if is_known else low + (1 - before) / (after - before) * (high - low)
        places[index] = place
        [legend["$R_0$ = 1" + ", interpolated" * (not is_known)]] = axes.plot(
            [place], [0], "D", color=style.INK, mfc=style.INK if is_known else "white", markersize=4, zorder=4
        )
        if is_known:
            side, shift = ("left", 4) if before > after else ("right", -4)  # away from the endemic branch
            axes.annotate(f"{place:.4g}", (place, 0), (shift, 5), textcoords="offset points", ha=side, size=8)
    return places, legend


def _branches(
    axes: Axes,
    ticks: Ticks,
    level: np.ndarray,
    states: np.ndarray,
    R0: np.ndarray,
    stable: np.ndarray,
    critical: np.ndarray,
) -> style.Legend:
    # Each value is drawn out to the borders with its neighbours, so that branches meet.
    edges = style.cell_edges(ticks.values, ticks.scale)
    thresholds, legend = _mark_thresholds(axes, ticks.values, R0, critical)
    edges[[index + 1 for index in thresholds]] = list(thresholds.values())
    borders = edges[1:-1]
    if len(level) <= _MOST_DOTS:
        [legend["computed points"]] = axes.plot(
            ticks.values, level, "o", color=style.INK, markersize=2, zorder=3, clip_on=False, in_layout=False
        )
    endemic = np.where(states > 0, level, np.nan)
    at_borders = np.interp(borders, ticks.values, endemic)
    # A lone endemic state leaves from the disease-free one. Two are born at a fold, with a jump.
    at_borders[states[:-1] + states[1:] == 1] = 0
    between = np.arange(1, len(level))
    x, endemic = np.insert(ticks.values, between, borders), np.insert(endemic, between, at_borders)

    for name, y, region, colour, dashes in (
        ("endemic, stable", endemic, (states > 0) & (stable == 1), style.COLOURS[1], "-"),
        ("endemic, unstable", endemic, (states > 0) & (stable == 0), style.COLOURS[1], "--"),
        ("endemic, stability not computed", endemic, (states > 0) & np.isnan(stable), style.COLOURS[4], "-"),
        ("disease-free, stable", 0, (R0 <= 1) & ((states > 0) | (stable != 0)), style.COLOURS[0], "-"),
        ("disease-free, unstable", 0, (R0 > 1) | ((states == 0) & (stable == 0)), style.COLOURS[0], "--"),
    ):
        if region.any():
            shown = np.insert(region, between, region[:-1] | region[1:])
            [legend[name]] = axes.plot(x, np.where(shown, y, np.nan), color=colour, linestyle=dashes)
    for ends in _runs(edges, (states > 0) & (R0 < 1)):
        legend["persists although $R_0$ < 1"] = axes.axvspan(*ends, color=style.INK, alpha=0.1, linewidth=0)
    return legend
