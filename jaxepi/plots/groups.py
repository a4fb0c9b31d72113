"""A quantity in each of its groups: small multiples for a few groups, and heat maps for many."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from jaxepi.plots import over_time, style
from jaxepi.plots.factors import describe_point, spread
from jaxepi.plots.source import Source
from jaxepi.plots.time_axis import TimeAxis

_MOST_PANELS = 12
_MOST_LABELS = 20
_MOST_CELLS = 400  # across a heat map
_MOST_POINTS = 1000


def _name_groups(axis: Axis, columns: Sequence[str]) -> None:
    places = range(0, len(columns), -(-len(columns) // _MOST_LABELS))
    axis.set_ticks(places, [style.text(over_time.group_of(columns[place]), 24) for place in places])


def _heat_map(
    source: Source, total: str, columns: Sequence[str], edges: np.ndarray, values: np.ndarray
) -> Figure:
    """`values` are by group, and then along the horizontal axis."""
    figure, [axes] = style.panels()
    axes.set_facecolor("0.85")
    mesh = axes.pcolormesh(edges, np.arange(len(columns) + 1) - 0.5, values, rasterized=True)
    _name_groups(axes.yaxis, columns)
    axes.set(ylabel=style.text(source.strata_of(columns)))
    axes.spines[:].set_visible(True)
    figure.colorbar(mesh, label=source.label(total), pad=0.03, aspect=25)
    return figure


def draw_paths(source: Source, total: str) -> Figure | None:
    columns = source.groups_of(total, "trajectories")
    if len(columns) <= _MOST_PANELS:
        return over_time.draw_trajectories(source, columns, total)
    if (point := over_time.middle_point(source)) is None:
        return None
    times = source.keys("trajectories", "t")
    rows = spread(len(times), _MOST_CELLS)
    values = source.paths(point, columns)[:, rows]
    clock = TimeAxis(source.sweep, times)
    figure = _heat_map(source, total, columns, style.cell_edges(clock.places(times[rows])), values)
    clock.mark(figure.axes[0])
    return style.finish(figure, title=style.settings(describe_point(source.factors, point)))


def draw_column(source: Source, total: str) -> Figure | None:
    """Along the longest axis of [grid] if the points are many. Otherwise each point, or their spread."""
    columns = source.groups_of(total)
    grids = [factor for factor in source.factors if factor.kind == "grid" and len(factor.ticks(2).values) > 1]
    if source.count <= len(style.COLOURS) or not grids:
        return _profiles(source, total, columns)
    longest = max(grids, key=lambda factor: factor.count)
    ticks, cut = longest.ticks(_MOST_CELLS), source.slices(total, [longest], 1)
    taken = source.take(cut.starts[0] + ticks.offsets, columns)
    values = np.array([taken[name] for name in columns])
    if not np.isfinite(values).any():
        return None
    figure = _heat_map(source, total, columns, style.cell_edges(ticks.values, ticks.scale), values)
    figure.axes[0].set(xlabel=source.label(longest.name), xscale=ticks.scale)
    return style.finish(figure, title=style.settings(cut.varied[0] | cut.held))


def _profiles(source: Source, total: str, columns: Sequence[str]) -> Figure | None:
    points = source.some_points(_MOST_POINTS)
    taken = source.take(points, columns)
    values, places = np.array([taken[name] for name in columns]).T, np.arange(len(columns))
    if not np.isfinite(values).any():
        return None
    figure, [axes] = style.panels()
    legend: style.Legend = {}
    if len(points) > len(style.COLOURS):
        legend = over_time.bands(axes, places, np.nanquantile(values, over_time.QUANTILES, axis=0))
    else:
        marker = "o" if len(columns) <= _MOST_LABELS else ""
        for point, profile, colour in zip(points.tolist(), values, style.COLOURS, strict=False):
            [line] = axes.plot(places, profile, color=colour, marker=marker, markersize=4, linewidth=1)
            if name := style.settings(describe_point(source.factors, point), 50):
                legend[name] = line
    _name_groups(axes.xaxis, columns)
    if sum(len(label.get_text()) + 1 for label in axes.get_xticklabels()) > 50:
        axes.tick_params(axis="x", rotation=90)
    axes.set(xlabel=style.text(source.strata_of(columns)), ylabel=source.label(total))
    axes.set(xmargin=0.03, ylim=(min(0, np.nanmin(values)), 1.05 * max(0, np.nanmax(values)) or None))
    return style.finish(figure, legend)
