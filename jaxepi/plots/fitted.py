"""A fit over its data, with its uncertainty and its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import stats

from jaxepi.fit.columns import ESTIMATE, FITTED, FITTED_ERROR, LOSS
from jaxepi.fit.section import Fit
from jaxepi.plots import style
from jaxepi.plots.clock import Clock
from jaxepi.plots.factors import describe_point
from jaxepi.plots.source import Source

_Z = 1.96
_OF_DATA, _OF_CURVE = "#FBE6D6", "#EFAE7C"


def draw_fit(source: Source, observed: Sequence[str]) -> Figure | None:
    """At the point with the lowest loss. Each observed column has a panel, and its residuals below."""
    point = source.lowest(LOSS.name)
    if point is None:
        return None
    fit, times = Fit(**source.sweep["fit"]), source.keys("trajectories", "t")
    estimates = {name: ESTIMATE.of(name).name for name in (*fit.vary, "dispersion")}
    taken = source.take(np.array([point]), [*estimates.values(), "dispersion"], ok_only=False)
    found = {name: float(taken[column][0]) for name, column in estimates.items() if column in taken}
    fixed = taken.get("dispersion", [source.sweep["model"]["parameters"].get("dispersion")])[0]
    dispersion = found.get("dispersion", fixed if isinstance(fixed, float) else np.nan)

    figure, pairs = _panels(len(observed))
    clock, legend = Clock(source.sweep, np.append(times, fit.times)), {}
    for (above, below), name in zip(pairs, observed, strict=True):
        stored = [kind.of(name).name for kind in (FITTED, FITTED_ERROR)]
        curve, *errors = source.paths(point, [one for one in stored if one in source.columns("trajectories")])
        data, known = np.array(fit.data[name], float), np.isfinite(curve)
        if not known.any():
            continue
        missed = data - np.interp(fit.times, times[known], curve[known], left=np.nan, right=np.nan)
        law = _Scatter(fit.loss, dispersion, missed, len(fit.vary) / len(fit.observe))
        dots: dict[str, Any] = {"color": style.INK, "markersize": 3 if len(data) < 100 else 1.5, "zorder": 3}
        [legend["data"]] = above.plot(clock.places(fit.times), data, "o", **dots)
        legend |= _curve(above, clock.places(times[known]), curve[known], [x[known] for x in errors], law)
        above.set(ylabel=source.label(name), xmargin=0.03)
        below.plot(clock.places(fit.times), missed / law.deviation(data - missed), "o", **dots)
        _frame_residuals(below, law.is_known, is_exact=bool(np.isin(fit.times, times).all()))
        clock.mark(below)

    title = style.settings(describe_point(source.factors, point) | found)
    status = taken["status"][0]
    return style.finish(figure, legend, title if status == "ok" else f"{status}: {title}")


class _Scatter:
    """How data scatter about their mean, by the law that the loss assumes."""

    def __init__(self, loss: str, dispersion: float, missed: np.ndarray, parameters: float) -> None:
        freedom = np.isfinite(missed).sum() - parameters
        self.is_count, self._k = loss != "least_squares", np.inf if loss == "poisson" else dispersion
        self._sd = np.sqrt(np.nansum(missed**2) / freedom) if freedom > 0 else np.nan
        self.is_known = bool((self._k if self.is_count else self._sd) > 0)

    def deviation(self, mean: np.ndarray) -> np.ndarray | float:
        if not self.is_known:
            return 1.0
        return np.sqrt(np.where(mean > 0, mean + mean**2 / self._k, np.nan)) if self.is_count else self._sd

    def interval(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That holds 95% of the data."""
        if not self.is_count:
            return mean - _Z * self._sd, mean + _Z * self._sd
        mean, k = np.maximum(mean, 1e-9), self._k
        return (stats.poisson(mean) if k == np.inf else stats.nbinom(k, k / (k + mean))).interval(0.95)


def _panels(count: int) -> tuple[Figure, list[tuple[Axes, Axes]]]:
    figure, places = style.panels(count, height=4.2 if count == 1 else 3.4)
    pairs = []
    for place in places:
        grid = place.get_subplotspec().subgridspec(2, 1, height_ratios=[3, 1])  # type: ignore[union-attr]
        place.remove()
        above, below = grid.subplots(sharex=True)  # type: ignore[misc]
        pairs.append((above, below))
    return figure, pairs


def _curve(
    axes: Axes, x: np.ndarray, mean: np.ndarray, errors: list[np.ndarray], law: _Scatter
) -> style.Legend:
    """`errors` is empty for a folder that was made without them."""
    legend: style.Legend = {"fit": axes.plot(x, mean, color=style.COLOURS[1], linewidth=1.2)[0]}
    if law.is_known:
        axes.fill_between(x, *law.interval(mean), color=_OF_DATA, linewidth=0)
        legend["95% of data about the fit"] = Patch(color=_OF_DATA)
    for error in errors:
        if (known := np.isfinite(error)).sum() > 1:
            low = np.maximum(mean - _Z * error, 0 if law.is_count else -np.inf)
            axes.fill_between(x[known], low[known], (mean + _Z * error)[known], color=_OF_CURVE, linewidth=0)
            legend["95% interval of the fit"] = Patch(color=_OF_CURVE)
    return legend


def _frame_residuals(axes: Axes, is_scaled: bool, is_exact: bool) -> None:
    axes.axhline(0, color=style.COLOURS[1], linewidth=0.8)
    if is_scaled:
        axes.axhspan(-_Z, _Z, color=_OF_DATA, linewidth=0, zorder=0)
    axes.set(
        ylabel="residual" + " / SD" * is_scaled + "\n(interpolated)" * (not is_exact),
        xmargin=0.03,
        ymargin=0.12,
    )
