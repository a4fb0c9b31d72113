"""A column over two axes, with the line where R0 = 1 and the boundary of stability."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxepi.plots import style
from jaxepi.plots.factors import Factor
from jaxepi.plots.source import NOT_RUN, Source
from jaxepi.stability.columns import STABLE
from jaxepi.steady.columns import CRITICAL, CRITICAL_STATUS, R0

_MOST_CELLS = 300  # along an axis
_MOST_PANELS = 4
_NOT_NEEDED = "#EDEDED"
_NOT_OK = "#9A9A9A"
_UNSTABLE = "#FF8C5A"
_VERDICTS = {"unstable": "#F9D3BF", "stable": "#A9CFE5"}
_LINES = {R0.name: (1, "$R_0$ = 1", "white"), STABLE.name: (0.5, "boundary of stability", _UNSTABLE)}
_OUTLINED: dict[str, Any] = {"path_effects": [patheffects.withStroke(linewidth=3, foreground="black")]}


def draw_map(source: Source, x: Factor, y: Factor, column: str) -> Figure:
    across, up = x.ticks(_MOST_CELLS), y.ticks(_MOST_CELLS)
    cuts = source.slices(column, [x, y], _MOST_PANELS)
    critical = source.of_kind(CRITICAL)
    marked = column if column in critical or not critical else critical[0]
    points = cuts.starts[:, None, None] + up.offsets[:, None] + across.offsets
    # Where a critical value is drawn, R0 belongs to some other value of its parameter.
    contoured = [R0.name, STABLE.name] if source.solved_for(column) in (None, x.name, y.name) else []
    outcome = source.beside(marked, CRITICAL_STATUS)
    taken = source.take(points, [column, outcome, *contoured])
    status = taken["status"]
    reach = np.where(status == "ok", taken.get(outcome, status), "")
    norm = colour_norm(taken[column], 20 if column in (*critical, R0.name) else 1000)
    is_verdict = column == STABLE.name
    colouring = (
        {"cmap": ListedColormap([*_VERDICTS.values()]), "clim": (0, 1)} if is_verdict else {"norm": norm}
    )
    edges = style.cell_edges(across.values, across.scale), style.cell_edges(up.values, up.scale)

    figure, panels = style.panels(len(cuts.starts), sharex=True, sharey=True)
    legend: style.Legend = {}
    for index, axes in enumerate(panels):
        axes.set(xscale=across.scale, yscale=up.scale, title=style.settings(cuts.varied[index], 30))
        axes.set(xlabel=source.label(x.name), ylabel=source.label(y.name))
        axes.label_outer()
        axes.spines[:].set_visible(True)
        mesh = axes.pcolormesh(*edges, taken[column][index], rasterized=True, **colouring)
        for name in (name for name in contoured if name in taken):
            (level, meaning, colour), values = _LINES[name], taken[name][index]
            if (values < level).any() and (values > level).any():
                grid = (
                    _by_corner(edges, values) if name == STABLE.name else (across.values, up.values, values)
                )
                line = axes.contour(*grid, [level], colors=colour)
                line.set(zorder=3, **_OUTLINED)
                legend[meaning] = Line2D([], [], color=colour, **_OUTLINED)
        if not is_verdict and STABLE.name in taken and (region := taken[STABLE.name][index] == 0).any():
            dots = axes.contourf(*_by_corner(edges, region), [0.5, 1.5], colors="none", hatches=[".."])
            dots.set(edgecolor=_UNSTABLE, linewidth=0)
            legend["unstable"] = Patch(facecolor="white", edgecolor=_UNSTABLE, hatch="....", linewidth=0.5)
        if (region := reach[index] == "unreachable").any():
            _hatch(axes, edges, region, over_colour=column != marked)
            name = f"unreachable: no {style.text(source.solved_for(marked))} gives $R_0$ < 1"
            legend[name] = Patch(facecolor="white", edgecolor=style.INK, hatch=style.HATCH, linewidth=0.5)
        greys = {
            "not needed: $R_0$ < 1 throughout": (
                (reach[index] == "not_needed") & (column == marked),
                _NOT_NEEDED,
            ),
            "status is not ok": ((status[index] != "ok") & (status[index] != NOT_RUN), _NOT_OK),
            "not run yet": (status[index] == NOT_RUN, "white"),
        }
        for name, (region, colour) in greys.items():
            if region.any():
                cells = np.where(region, 1, np.nan)
                axes.pcolormesh(*edges, cells, cmap=ListedColormap([colour]), rasterized=True)
                legend[name] = Patch(facecolor=colour, edgecolor=style.INK, linewidth=0.5)
    if is_verdict:
        legend |= {name: Patch(facecolor=colour) for name, colour in _VERDICTS.items()}
    else:
        figure.colorbar(mesh, ax=panels, label=source.label(column), pad=0.03, aspect=25)
    return style.finish(figure, legend, style.settings(cuts.held))


def colour_norm(values: np.ndarray, span: float = 1000) -> Normalize:
    if np.isnan(values).all():
        return Normalize(0, 1)
    kind = LogNorm if style.scale_for(values, span) == "log" else Normalize
    return kind(np.nanmin(values), np.nanmax(values))


def _by_corner(edges: tuple[np.ndarray, ...], values: np.ndarray) -> tuple[np.ndarray, ...]:
    """With each cell given by its own four corners, a contour follows the cells' borders."""
    corners = (np.repeat(edge, 2)[1:-1] for edge in edges)
    return *corners, values.repeat(2, axis=0).repeat(2, axis=1).astype(float)


def _hatch(axes: Axes, edges: tuple[np.ndarray, ...], region: np.ndarray, over_colour: bool) -> None:
    # Dark and light strokes side by side show on any colour.
    for colour, hatch in [(style.INK, style.HATCH), ("white", "//")][: 1 + over_colour]:
        patch = axes.contourf(*_by_corner(edges, region), [0.5, 1.5], colors="none", hatches=[hatch])
        patch.set(edgecolor=colour, linewidth=0)
