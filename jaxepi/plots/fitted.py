"""A fit over its data, with its uncertainty and its residuals."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import stats

from jaxepi.fit.columns import ESTIMATE, FITTED, FITTED_ERROR, LOSS
from jaxepi.fit.section import Fit
from jaxepi.plots import style
from jaxepi.plots.factors import describe_point
from jaxepi.plots.source import Source
from jaxepi.plots.time_axis import TimeAxis

_Z = 1.96
_MOST_PANELS = 9
_MOST_LABELS = 9  # on an axis of groups
_OF_DATA, _OF_CURVE = "#FBE6D6", "#EFAE7C"


class _Panel(NamedTuple):
    """One observed column. Binomial data are shares of their `trials`."""

    loss: str
    places: np.ndarray  # of the data, along the horizontal axis
    data: np.ndarray
    trials: np.ndarray
    expected: np.ndarray  # the fit at the data
    x: np.ndarray  # of the curve
    curve: np.ndarray
    errors: list[np.ndarray]  # of the curve. It is empty for a folder that was made without them


def draw_fit(source: Source, observed: Sequence[str]) -> Figure | None:
    """At the point with the lowest loss. Each observed column has a panel, and its residuals below.

    At a steady state, the groups or ages of one column share a panel.
    """
    point = source.lowest(LOSS.name)
    if point is None:
        return None
    fit = Fit(**source.sweep["fit"])
    estimates = {name: ESTIMATE.of(name).name for name in (*fit.vary, "dispersion")}
    taken = source.take(np.array([point]), [*estimates.values(), "dispersion"], ok_only=False)
    found = {name: float(taken[column][0]) for name, column in estimates.items() if column in taken}
    fixed = taken.get("dispersion", [source.sweep["model"]["parameters"].get("dispersion")])[0]
    dispersion = found.get("dispersion", fixed if isinstance(fixed, float) else np.nan)

    names = list(dict.fromkeys(name.partition("[")[0] if fit.equilibrium else name for name in observed))
    figure, pairs = _panels(min(len(names), _MOST_PANELS))
    legend: style.Legend = {}
    for (above, below), name in zip(pairs, names, strict=False):
        if fit.equilibrium:
            panel, is_exact = _at_equilibrium(source, point, fit, name, below), True
        else:
            panel, is_exact = _over_time(source, point, fit, name, below)
        if not len(panel.x):
            continue
        missed = panel.data - panel.expected
        law = _Scatter(panel.loss, dispersion, missed, len(fit.vary) / len(names))
        dots: dict[str, Any] = {
            "color": style.INK,
            "markersize": 3 if len(missed) < 100 else 1.5,
            "zorder": 3,
        }
        [legend["data"]] = above.plot(panel.places, panel.data, "o", **dots)
        legend |= _curve(above, panel, law)
        above.set(ylabel=source.label(name) + " (share)" * (panel.loss == "binomial"), xmargin=0.03)
        below.plot(panel.places, missed / law.deviation(panel.expected, panel.trials), "o", **dots)
        _frame_residuals(below, law.is_known, is_exact)

    title = style.settings(describe_point(source.factors, point) | found)
    status = taken["status"][0]
    return style.finish(figure, legend, title if status == "ok" else f"{status}: {title}")


def _over_time(source: Source, point: int, fit: Fit, name: str, axes: Axes) -> tuple[_Panel, bool]:
    """Also says whether the fit is stored at the time of each datum, and marks the axis."""
    times, index = source.keys("trajectories", "t"), list(fit.observe).index(name)
    stored = [kind.of(name).name for kind in (FITTED, FITTED_ERROR)]
    curve, *errors = source.paths(point, [one for one in stored if one in source.columns("trajectories")])
    known, trials = np.isfinite(curve), fit.trials[:, index]
    expected = (
        np.interp(fit.times, times[known], curve[known], left=np.nan, right=np.nan) if known.any() else trials
    )
    clock = TimeAxis(source.sweep, np.append(times, fit.times))
    clock.mark(axes)
    panel = _Panel(
        fit.observed[name].loss,
        clock.places(fit.times),
        fit.values[:, index] / np.where(trials > 0, trials, np.nan),
        trials,
        expected,
        clock.places(times[known]),
        curve[known],
        [error[known] for error in errors],
    )
    return panel, bool(np.isin(fit.times, times).all())


def _at_equilibrium(source: Source, point: int, fit: Fit, name: str, axes: Axes) -> _Panel:
    """Exact ages stand at their values. Groups and bands are evenly spaced, and named on the axis."""
    own = {column: at for at, column in enumerate(fit.observe) if column.partition("[")[0] == name}
    stored = [[kind.of(column).name for column in own] for kind in (FITTED, FITTED_ERROR)]
    taken = source.take(np.array([point]), [*stored[0], *stored[1]], ok_only=False)
    curve, error = (np.concatenate([taken[column] for column in columns]) for columns in stored)
    labels = [column.partition("[")[2].removesuffix("]") for column in own]
    if all(re.fullmatch(r"\d+(\.\d+)?", label) for label in labels):
        x = np.array(labels, float)
    else:
        x, step = np.arange(float(len(own))), -(-len(own) // _MOST_LABELS)
        axes.set_xticks(x[::step], list(map(style.text, labels[::step])))
    strata = source.strata_of(list(own))
    axes.set_xlabel(
        "age" if "<= a" in fit.observed[next(iter(own))].expected and "," not in labels[0] else strata
    )
    values, trials = (table[:, list(own.values())] for table in (fit.values, fit.trials))
    rows, columns = np.nonzero(np.isfinite(values))
    data, trials = values[rows, columns], trials[rows, columns]
    loss = fit.observed[next(iter(own))].loss
    return _Panel(loss, x[columns], data / trials, trials, curve[columns], x, curve, [error])


class _Scatter:
    """How data scatter about their mean, by the law that the loss assumes."""

    def __init__(self, loss: str, dispersion: float, missed: np.ndarray, parameters: float) -> None:
        freedom = np.isfinite(missed).sum() - parameters
        self.is_count, self.is_share = loss != "least_squares", loss == "binomial"
        self._k = dispersion if loss == "negative_binomial" else np.inf
        self._sd = np.sqrt(np.nansum(missed**2) / freedom) if freedom > 0 else np.nan
        self.is_known = bool((self._k if self.is_count else self._sd) > 0)

    def deviation(self, mean: np.ndarray, trials: np.ndarray) -> np.ndarray | float:
        if not self.is_known:
            return 1.0
        variance = mean * (1 - mean) / np.maximum(trials, 1) if self.is_share else mean + mean**2 / self._k
        return np.sqrt(np.where(variance > 0, variance, np.nan)) if self.is_count else self._sd

    def interval(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That holds 95% of the data, unless they are shares."""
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


def _curve(axes: Axes, panel: _Panel, law: _Scatter) -> style.Legend:
    x, mean = panel.x, panel.curve
    legend: style.Legend = {"fit": axes.plot(x, mean, color=style.COLOURS[1], linewidth=1.2)[0]}
    if law.is_share:  # each datum scatters by its own number of tests
        has = np.isfinite(panel.data) & np.isfinite(panel.expected)
        trials = np.ceil(panel.trials[has])
        ends = stats.binom(trials, np.clip(panel.expected[has], 0, 1)).interval(0.95)
        axes.vlines(panel.places[has], *(ends / trials), color=_OF_DATA, linewidth=7, zorder=0)
    elif law.is_known:
        axes.fill_between(x, *law.interval(mean), color=_OF_DATA, linewidth=0)
    if law.is_known:
        legend["95% of data about the fit"] = Patch(color=_OF_DATA)
    for error in panel.errors:
        if (known := np.isfinite(error)).sum() > 1:
            limits = 0 if law.is_count else -np.inf, 1 if law.is_share else np.inf
            low, high = (np.clip(mean + sign * _Z * error, *limits)[known] for sign in (-1, 1))
            axes.fill_between(x[known], low, high, color=_OF_CURVE, linewidth=0)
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
