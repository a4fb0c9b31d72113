"""Points that lie on no grid: a column against each input, or as colour over two."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.plots import style
from jaxepi.plots.maps import colour_norm
from jaxepi.plots.source import Source

_MOST_POINTS = 5000
_MOST_PANELS = 9


def _scale(source: Source, name: str, values: np.ndarray) -> str:
    draw = source.sweep.get("sample", {}).get("draw", {}).get(name)
    axis = source.sweep.get("grid", {}).get(name)
    if draw is not None:
        return "log" if "loguniform" in draw else "linear"
    return axis["scale"] if isinstance(axis, dict) else style.scale_for(values, 1e5)


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, **colour: object) -> object:
    axes.margins(0.03)
    size = float(np.clip(4000 / len(x), 3, 16))
    return axes.scatter(x, y, size, linewidths=0, rasterized=len(x) > 500, **colour)  # type: ignore[arg-type]


def _title(source: Source, values: np.ndarray) -> str:
    missing = int(np.isnan(values).sum())
    notes = [f"{len(values):,} of {source.count:,} points"] * (len(values) < source.count)
    return "; ".join(notes + [f"{missing:,} points are not ok or have no value"] * bool(missing))


def draw_scatter(source: Source, inputs: Sequence[str], column: str) -> Figure | None:
    inputs = inputs[:_MOST_PANELS]
    taken = source.take(source.some_points(_MOST_POINTS), [*inputs, column])
    if np.isnan(taken[column]).all():
        return None
    figure, panels = style.panels(len(inputs), sharey=True)
    for axes, name in zip(panels, inputs, strict=True):
        opacity = 0.35 if len(taken[name]) > 500 else 0.9
        _dots(axes, taken[name], taken[column], color=style.COLOURS[0], alpha=opacity)
        axes.set(xlabel=source.label(name), xscale=_scale(source, name, taken[name]))
        axes.set_yscale(style.scale_for(taken[column]))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(source.label(column))
        style.mark_threshold(axes, column)
    return style.finish(figure, title=_title(source, taken[column]))


def draw_scattered_map(source: Source, x: str, y: str, column: str) -> Figure | None:
    taken = source.take(source.some_points(_MOST_POINTS), [x, y, column])
    if np.isnan(taken[x] + taken[y] + taken[column]).all():
        return None
    figure, [axes] = style.panels()
    dots = _dots(axes, taken[x], taken[y], c=taken[column], norm=colour_norm(taken[column]))
    axes.set(xlabel=source.label(x), xscale=_scale(source, x, taken[x]))
    axes.set(ylabel=source.label(y), yscale=_scale(source, y, taken[y]))
    figure.colorbar(dots, label=source.label(column), pad=0.03, aspect=25)  # type: ignore[arg-type]
    return style.finish(figure, title=_title(source, taken[column]))
