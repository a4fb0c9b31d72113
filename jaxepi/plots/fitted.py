"""A fit over its data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxepi.files import parse_date
from jaxepi.fit.columns import ESTIMATE, FITTED, LOSS
from jaxepi.fit.section import Fit
from jaxepi.plots import style
from jaxepi.plots.factors import describe_point
from jaxepi.plots.source import Source


def draw_fit(source: Source, observed: Sequence[str]) -> Figure | None:
    """At the point with the lowest loss, with a panel for each observed column."""
    point = source.lowest(LOSS.name)
    if point is None:
        return None
    fit, points = Fit(**source.sweep["fit"]), np.array([point])
    unit = source.sweep["model"].get("time_unit", "day")
    times = source.keys("trajectories", "t")
    figure, panels = style.panels(len(observed))
    legend: style.Legend = {}
    for axes, name in zip(panels, observed, strict=True):
        data = np.array(fit.data[name], dtype=float)
        size = 4 if len(data) < 100 else 2
        [legend["data"]] = axes.plot(fit.times, data, "o", color=style.INK, markersize=size, zorder=3)
        [fitted] = source.series("trajectories", points, FITTED.of(name).name, np.arange(len(times)))
        known = np.isfinite(fitted)
        [legend["fit"]] = axes.plot(times[known], fitted[known], color=style.COLOURS[1])
        axes.set(xlabel=style.text(_clock(fit, unit)), ylabel=style.text(name), xmargin=0.03)

    taken = source.take(points, [ESTIMATE.of(name).name for name in fit.vary], ok_only=False)
    values = {name: float(taken[ESTIMATE.of(name).name][0]) for name in fit.vary}
    title = style.settings(describe_point(source.factors, point) | values)
    status = taken["status"][0]
    return style.finish(figure, legend, title if status == "ok" else f"{status}: {title}")


def _clock(fit: Fit, unit: str) -> str:
    if isinstance(fit.origin, float):
        return f"{fit.time} since {fit.origin:g}"
    return f"{unit}s since {parse_date(fit.origin):%Y-%m-%d}" if fit.origin else fit.time
