"""Pictures over time: trajectories and age densities."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.plots import style
from jaxepi.plots.factors import describe_point, spread
from jaxepi.plots.source import Source
from jaxepi.plots.time_axis import TimeAxis
from jaxepi.simulation.columns import PEAK, PEAK_TIME

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_PANELS = 9
_EXAMPLES = 5
_MISSED = 1.02  # a peak this far above the saved values gets a mark
_MEDIAN = "#004C77"
_DOT: dict[str, Any] = {"marker": "^", "markersize": 5, "linestyle": ""}
_MOST_IN_BANDS = 2000
_MOST_TIMES_IN_BANDS = 1000
_MOST_CELLS = 600  # along each axis of a density
_LOG_DEPTH = 1e-8  # of the lowest peak: a deeper trough would flatten the outbreaks


def _ok_points(source: Source, most: int) -> np.ndarray:
    points = source.some_points(most)
    return points[source.take(points, [])["status"] == "ok"]


def middle_point(source: Source) -> int | None:
    """The ok point that is nearest to the middle of the sweep."""
    if not len(points := _ok_points(source, _MOST_IN_BANDS)):
        return None
    distance = sum((points // f.stride % f.count / (f.count - 1) - 0.5) ** 2 for f in source.factors)
    return int(points[np.argmin(distance)])


def group_of(column: str) -> str:
    return column.partition("[")[2].removesuffix("]").replace(",", ", ")


def draw_trajectories(source: Source, columns: Sequence[str], total: str | None = None) -> Figure | None:
    """A panel for each column. The groups of a `total` share their axes."""
    points = _ok_points(source, _MOST_IN_BANDS)
    if not len(points):
        return None
    times = source.keys("trajectories", "t")
    columns = columns if total else columns[:_MOST_PANELS]
    infected = [column for column in columns if column.partition("[")[0] in source.infected]
    rows = spread(len(times), _MOST_TIMES_IN_BANDS)
    held: dict[str, Any] = {}

    @cache
    def quantiles(column: str) -> np.ndarray:
        return np.nanquantile(source.series("trajectories", points, column, rows), QUANTILES, axis=0)

    if len(points) > len(style.COLOURS) and any(_fills_its_panel(quantiles(one)) for one in infected):
        points, held = _examples(source, points)
    few, clock = len(points) <= len(style.COLOURS), TimeAxis(source.sweep, times)
    figure, panels = style.panels(len(columns), **({"height": 1.6, "sharey": True} if total else {}))
    drawn = {}
    legend: style.Legend = {}
    for axes, column in zip(panels, columns, strict=True):
        if few:
            drawn[column], keys = _lines(axes, source, clock, points, column, held)
        else:
            peaks = _peaks(source, points, column)
            drawn[column], keys = _spread_of_paths(axes, clock, times[rows], quantiles(column), peaks)
        legend |= keys
        axes.set(**({"title": style.text(group_of(column))} if total else {"ylabel": source.label(column)}))
        clock.mark(axes, named=not total)
        style.mark_threshold(axes, column)
        axes.set_xmargin(0.02)  # or the axis would hide an outbreak at the very start
        if column in infected and not total:
            _log_scale(axes, drawn[column])
    if total:
        _label_outer(panels, source.label(total), clock)
        if infected:
            _log_scale(panels[0], np.concatenate(list(drawn.values())))
    count = f"{len(points):,} of {source.count:,} points" if len(points) < source.count else ""
    title = "; ".join(
        filter(None, [count or ("" if few else f"{len(points):,} points"), style.settings(held)])
    )
    return style.finish(figure, dict(sorted(legend.items(), key=lambda item: item[0] == "peak")), title)


def _fills_its_panel(quantiles: np.ndarray) -> bool:
    """As where cases die out at some points and persist at others. Bands on a log scale then show nothing."""
    return bool(np.mean(quantiles[0] < 1e-5 * quantiles[-1]) > 0.5)


def _examples(source: Source, points: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """A few ok points along the longest axis, with the values at which the others are held; or else any few."""
    if grids := [factor for factor in source.factors if factor.kind == "grid"]:
        longest = max(grids, key=lambda factor: factor.count)
        cut = source.slices("", [longest], 1)
        along = cut.starts[0] + longest.ticks(_EXAMPLES).offsets
        if len(along := along[source.take(along, [])["status"] == "ok"]) > 1:
            return along, cut.held
    return points[spread(len(points), _EXAMPLES)], {}


def _lines(
    axes: Axes, source: Source, clock: TimeAxis, points: np.ndarray, column: str, held: Mapping[str, Any]
) -> tuple[np.ndarray, style.Legend]:
    """A line for each point. It passes through the peak, which may lie between two saved times."""
    times = source.keys("trajectories", "t")
    paths = source.series("trajectories", points, column, np.arange(len(times)))
    when, peaks = _peaks(source, points, column)
    legend: style.Legend = {}
    for point, path, time, peak, colour in zip(
        points.tolist(), paths, when, peaks, style.COLOURS, strict=False
    ):
        x, y = times, path
        if peak > _MISSED * np.nanmax(path):
            place = np.searchsorted(times, time)
            x, y = np.insert(times, place, time), np.insert(path, place, peak)
            _dot(axes, clock.places(time), peak, colour)
            legend["peak"] = Line2D([], [], color=style.INK, **_DOT)
        [line] = axes.plot(clock.places(x), y, color=colour, linewidth=1.2)
        own = {key: value for key, value in describe_point(source.factors, point).items() if key not in held}
        if name := style.settings(own, 50):
            legend[name] = line
    return np.column_stack([paths, peaks]), legend


def _peaks(source: Source, points: np.ndarray, column: str) -> np.ndarray:
    """Their times and their heights, by point. They are NaN for a column that has none."""
    names = [kind.of(column).name for kind in (PEAK_TIME, PEAK)]
    taken = source.take(points, [name for name in names if source.column(name).subject == column])
    return np.array([taken.get(name, np.full(len(points), np.nan)) for name in names])


def _spread_of_paths(
    axes: Axes, clock: TimeAxis, times: np.ndarray, quantiles: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, style.Legend]:
    """Bands, and the typical peak if they do not reach it."""
    legend = bands(axes, clock.places(times), quantiles)
    time, peak = np.nanmedian(peaks, axis=1)
    if peak > _MISSED * np.nanmax(quantiles[2]):
        legend["median peak"] = _dot(axes, clock.places(time), peak, _MEDIAN)
    return np.column_stack([quantiles, [np.nan] * (len(quantiles) - 1) + [peak]]), legend


def _dot(axes: Axes, x: np.ndarray, y: float, colour: str) -> Line2D:
    return axes.plot(x, y, color=colour, clip_on=False, in_layout=False, zorder=4, **_DOT)[0]


def _label_outer(panels: Sequence[Axes], quantity: str, clock: TimeAxis) -> None:
    across = sum(axes.get_subplotspec().is_first_row() for axes in panels)  # type: ignore[union-attr]
    for axes in panels[::across]:
        axes.set(ylabel=quantity)
    for axes in panels[-across:]:
        clock.mark(axes)


def bands(axes: Axes, times: np.ndarray, quantiles: np.ndarray) -> style.Legend:
    legend: style.Legend = {}
    for inset, (share, colour) in enumerate((("90%", "#CCE3F0"), ("50%", "#8CC0DC"))):
        axes.fill_between(times, quantiles[inset], quantiles[-1 - inset], color=colour, linewidth=0)
        legend[f"{share} of the points"] = Patch(color=colour)
    return {"median": axes.plot(times, quantiles[2], color=_MEDIAN, linewidth=1.2)[0]} | legend


def _log_scale(axes: Axes, values: np.ndarray) -> None:
    positive = values[values > 0]
    if positive.size:
        high, peaks = positive.max(), np.nanmax(values, axis=1)
        low = max(positive.min(), _LOG_DEPTH * peaks[peaks > 0].min())
        margin = max((high / low) ** 0.04, 1.2)
        axes.set(yscale="log", ylim=(low / margin, high * margin))


def draw_density(source: Source, compartment: str) -> Figure | None:
    """At the ok point that is nearest to the middle of the sweep."""
    point = middle_point(source)
    ages = source.keys("densities", "age")
    times = source.keys("densities", "t")
    ages = ages[: np.count_nonzero(times == times[0])]
    times = times[:: len(ages)]
    if point is None or min(len(ages), len(times)) < 2:
        return None
    across, up = spread(len(times), _MOST_CELLS), np.argsort(ages)[spread(len(ages), _MOST_CELLS)]
    rows = across * len(ages) + up[:, None]
    density = source.series("densities", np.array([point]), compartment, rows.ravel()).reshape(rows.shape)

    # A cohort is a thin, high ridge, which would take the whole range of colours.
    top = np.quantile(density[density > 0], 0.99) if (density > 0).any() else 1.0
    clipped = np.nanmax(density) > 1.5 * top
    norm = Normalize(0, top if clipped else np.fmax(np.nanmax(density), top))
    figure, [axes] = style.panels()
    clock = TimeAxis(source.sweep, times)
    edges = style.cell_edges(clock.places(times[across])), style.cell_edges(ages[up])
    mesh = axes.pcolormesh(*edges, density, norm=norm, rasterized=True)
    name = source.words(compartment)
    axes.set(ylabel=style.with_unit(f"age: time since entering {style.text(compartment)}", clock.unit))
    clock.mark(axes)
    axes.spines[:].set_visible(True)
    extend = "max" if clipped else "neither"
    figure.colorbar(mesh, label=f"{name} per unit of age", pad=0.03, aspect=25, extend=extend)
    return style.finish(figure, title=style.settings(describe_point(source.factors, point)))
