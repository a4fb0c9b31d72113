"""Pictures over time: trajectories and age densities."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxepi.plots import style
from jaxepi.plots.factors import describe_point, spread
from jaxepi.plots.source import Source

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_PANELS = 9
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
    few = len(points) <= len(style.COLOURS)
    times = source.keys("trajectories", "t")
    rows = spread(len(times), len(times) if few else _MOST_TIMES_IN_BANDS)
    columns = columns if total else columns[:_MOST_PANELS]
    figure, panels = style.panels(len(columns), **({"height": 1.6, "sharey": True} if total else {}))
    drawn = []
    legend: style.Legend = {}
    for axes, column in zip(panels, columns, strict=True):
        values = source.series("trajectories", points, column, rows)
        if few:
            for point, path, colour in zip(points.tolist(), values, style.COLOURS, strict=False):
                [line] = axes.plot(times, path, color=colour, linewidth=1.2)
                if name := style.settings(describe_point(source.factors, point), 50):
                    legend[name] = line
        else:
            values = np.nanquantile(values, QUANTILES, axis=0)
            legend = bands(axes, times[rows], values)
        drawn.append(values)
        if total:
            axes.set(title=style.text(group_of(column)))
            continue
        axes.set(xlabel="time", ylabel=style.label(source.column(column)))
        if column.partition("[")[0] in source.infected:
            _log_scale(axes, values)
    if total:
        _label_outer(panels, style.label(source.column(total)))
        if total in source.infected:
            _log_scale(panels[0], np.concatenate(drawn))
    title = f"{len(points):,} of {source.count:,} points" if len(points) < source.count else ""
    return style.finish(figure, legend, title or ("" if few else f"{len(points):,} points"))


def _label_outer(panels: Sequence[Axes], quantity: str) -> None:
    across = sum(axes.get_subplotspec().is_first_row() for axes in panels)  # type: ignore[union-attr]
    for axes in panels[::across]:
        axes.set(ylabel=quantity)
    for axes in panels[-across:]:
        axes.set(xlabel="time")


def bands(axes: Axes, times: np.ndarray, quantiles: np.ndarray) -> style.Legend:
    legend: style.Legend = {}
    for inset, (share, colour) in enumerate((("90%", "#CCE3F0"), ("50%", "#8CC0DC"))):
        axes.fill_between(times, quantiles[inset], quantiles[-1 - inset], color=colour, linewidth=0)
        legend[f"{share} of the points"] = Patch(color=colour)
    return {"median": axes.plot(times, quantiles[2], color="#004C77", linewidth=1.2)[0]} | legend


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
    edges = style.cell_edges(times[across]), style.cell_edges(ages[up])
    mesh = axes.pcolormesh(*edges, density, norm=norm, rasterized=True)
    name = style.text(compartment)
    axes.set(xlabel="time", ylabel=f"age: time since entering {name}")
    axes.spines[:].set_visible(True)
    extend = "max" if clipped else "neither"
    figure.colorbar(mesh, label=f"{name} per unit of age", pad=0.03, aspect=25, extend=extend)
    return style.finish(figure, title=style.settings(describe_point(source.factors, point)))
