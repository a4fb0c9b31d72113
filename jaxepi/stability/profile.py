"""Transport through age at an equilibrium, as Legendre series on panels: for one state, and a batch of points.

A *state* is a compartment in one group, and here it must exchange people with no other. Its density obeys
u' = -h(a, y) u, and it adds the integral of w_r(a, y) u to each variable r (a *row*). The hazard h and the weights w_r
are its *curves*, and they read the variables y_c (the *columns*). This module fits what the linearisation needs of them
and of their derivatives by y, and `stability.path` takes the Laplace transforms.

On each panel the survival is split into exp(-mean hazard*age), which is integrated exactly, and a factor near 1, which
goes into the series. The panels end in one of three ways:

    ended      at the end of a fixed stay
    settled    where all curves become constant for ever. Everyone older is then one number, the pool, and this is exact
    cut        where nearly nobody is left, or the series fail. What lies beyond is neglected, and limits how far left
               a root can be found
"""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.stability.linearised import Family
from jaxepi.stability.panels import OLDEST, SmoothPanels
from jaxepi.stability.series import NODES, TERMS, decaying_moments, fitted, variation_from_mean

# The series of a source hold the survival, an exponential. Where rates are constant, panels are cut at these cumulative
# hazards so that those series converge. Later panels may be wider, since fewer people are left in them.
_SOURCE_EDGES = np.array([4.0, 9, 16, 28, 45])
# Past the last smooth panel, at these multiples of its end, further ones show whether the curves ever change again.
_BEYOND = 4.0 ** np.arange(1, 9)
_NEGLIGIBLE_SURVIVAL = 1e-8  # once so few are left, it is no failure if the panels cannot go on
_MOST_BEND = 2  # how far the cumulative hazard may be from linear on a panel
_LEAST_INTEGRAL = 1e-250  # errors are divided by a weight's integral, which must therefore not be 0
_ROUNDING = 1e-15  # relative: a curve that changes by less is constant


class AgeProfile(NamedTuple):
    """All but `rows` and `columns` have a first axis of points. The survival is that of one entrant."""

    rows: np.ndarray  # the variable that each weight adds to
    columns: np.ndarray  # the variables that the curves read
    widths: np.ndarray  # by panel
    hazards: np.ndarray  # the mean on each panel
    weights: np.ndarray  # by panel, row and term: the weight, times the survival's factor near 1
    # By panel, column and term: the derivative of the hazard, times the survival under the mean hazards.
    sources: np.ndarray
    integrals: np.ndarray  # by row: the sum over panels of |∫ weight times survival|
    # By row: about what the panels and the pool leave out, for each who survives the panels.
    neglected: np.ndarray
    # By row and column: the derivative of the weight, integrated against the survival over the panels.
    derivatives: np.ndarray
    stay: np.ndarray  # the time that an entrant spends in the panels
    survival: np.ndarray  # to their end
    pool: np.ndarray  # by curve: its value in the pool, and then its derivative by each column
    exit: np.ndarray  # by row: its share of those who end a fixed stay, and then the derivatives of that
    is_settled: np.ndarray
    is_ended: np.ndarray
    has_failed: np.ndarray  # the series or the propagator gave out while people were left

    def take(self, points: np.ndarray) -> "AgeProfile":
        return AgeProfile(self.rows, self.columns, *(values[points] for values in self[2:]))


def profiles(family: Family) -> list[AgeProfile]:
    """One for each state. Points whose coefficients are the same share the work."""
    distinct, places = family.distinct()
    smooth = None if family.model.transport.is_stepwise else family.model.panels.for_series(distinct.points)
    return [_profile(distinct, state, smooth).take(places) for state in range(len(family.model.sizes))]


def _profile(family: Family, state: int, smooth: SmoothPanels | None) -> AgeProfile:
    """Choose panels, sample the curves on them, fit the series, and keep the panels up to the tail.

    `smooth` has the panels that the propagator chose, or is None if the curves are constant between breakpoints.
    """
    breakpoints, ends = family.discontinuities.ages, family.discontinuities.ends[:, state]
    if smooth is None:
        edges = _stepwise_edges(family, state)
        is_complete = np.ones(len(ends), bool)
    else:
        is_complete = smooth.is_complete[:, state]
        edges = _smooth_edges(smooth.edges[:, state], is_complete, breakpoints, ends)
    values, exit, is_row, is_column = _without_zeros(_curves(family, state, edges), _exit(family, state))

    fit = _fitted(values, np.diff(edges))
    tail = _tail(fit, edges[:, -1] == ends, is_complete)
    widths = fit.widths * tail.is_kept
    oldest = np.where(tail.is_kept, edges[:, 1:], 0).max(1)
    # Curves that settle at a breakpoint are constant from there. Others only seem so, to within rounding.
    is_exact = tail.is_ended | (tail.is_settled & (breakpoints == oldest[:, None]).any(1))
    survival = np.exp(-(fit.hazards * widths).sum(1))
    stops_early = ~tail.is_ended & ~(is_complete & fit.is_all_usable)
    integrals = fit.integrals * tail.is_kept[..., None, None]
    return AgeProfile(
        rows=family.model.outputs[is_row],
        columns=family.model.inputs[is_column],
        widths=widths,
        hazards=fit.hazards,
        weights=fit.series[:, :, 1:, 0] * tail.is_kept[..., None, None],
        sources=fit.sources * tail.is_kept[..., None, None],
        integrals=np.abs(fit.integrals[:, :, 1:, 0]).sum(1) + _LEAST_INTEGRAL,
        neglected=tail.error[:, 1:] * (oldest * ~is_exact)[:, None],
        derivatives=integrals[:, :, 1:, 1:].sum(1),
        stay=integrals[:, :, 1:, 0].sum(1) @ (family.model.outputs[is_row] == family.model.sizes[state]),
        survival=survival,
        pool=tail.pool,
        exit=np.where(tail.is_ended[:, None, None] & np.isfinite(exit), exit, 0),
        is_settled=tail.is_settled,
        is_ended=tail.is_ended,
        has_failed=(stops_early & (survival > _NEGLIGIBLE_SURVIVAL)) | ~np.isfinite(exit).all((1, 2)),
    )


def _without_zeros(values: np.ndarray, exit: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """`_curves` and `_exit` without the rows and columns that are 0 throughout, and flags for those that are kept.

    Most outputs and inputs of a family with groups belong to its other states. The hazard and the values always stay.
    """
    is_used = np.asarray(values.any((0, 1, 4)))
    is_used[1:] |= exit.any(0)
    is_row, is_column = is_used[1:].any(1), is_used[:, 1:].any(0)
    values = values[:, :, np.append(True, is_row)][:, :, :, np.append(True, is_column)]
    exit = exit[:, is_row][:, :, np.append(True, is_column)]
    return values, exit, is_row, is_column


def _stepwise_edges(family: Family, state: int) -> np.ndarray:
    """The breakpoints, and unless the stay ends, one more panel that shows the rates after the last."""
    breakpoints, ends = family.discontinuities.ages, family.discontinuities.ends[:, state]
    last = np.where(np.isfinite(breakpoints), breakpoints, 0).max(1, initial=0)
    ends = np.where(np.isfinite(ends), ends, 2 * last + 1)
    edges = _in_order(breakpoints, ends)
    # Curves that read no variable have no sources, and need no further cuts.
    if not len(family.model.inputs):
        return edges
    hazards = _curves(family, state, edges)[:, :, 0, 0, :1]
    cuts = np.fmin(edges[:, :-1, None] + _SOURCE_EDGES / hazards, edges[:, 1:, None])
    return _in_order(np.hstack([edges, cuts.reshape(len(edges), -1)]), ends)


def _smooth_edges(
    edges: np.ndarray, is_complete: np.ndarray, breakpoints: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """The propagator's `edges`, and if those reach the ages at which nobody is left, some more beyond."""
    reached = edges[:, -1:]
    beyond = np.minimum(reached * _BEYOND, np.maximum(reached, OLDEST))
    oldest = np.where(is_complete, beyond[:, -1], reached[:, 0])
    return _in_order(np.hstack([edges, beyond, breakpoints]), np.minimum(ends, oldest))


def _in_order(edges: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The edges sorted, from 0 to each point's end. Repeats are dropped, and rows are padded with the end."""
    end = ends[:, None]
    edges = np.sort(np.fmin(np.hstack([0 * end, edges, end]), end))
    edges[:, 1:] = np.where(np.diff(edges) > 0, edges[:, 1:], end)
    return np.sort(edges)[:, : max(int((edges < end).sum(1).max()) + 1, 2)]


def _unit_density(family: Family, state: int, count: int) -> np.ndarray:
    """So many copies of a density of 1 in this state alone."""
    return np.tile(np.eye(len(family.model.sizes))[state], (count, 1))


def _curves(family: Family, state: int, edges: np.ndarray) -> np.ndarray:
    """The curves at the panels' nodes, in the shape (points, panels, 1 + outputs, 1 + inputs, nodes).

    The hazard comes first on the third axis, and then the weights. The value comes first on the fourth, and then its
    derivatives. So `[:, :, 0, 0]` is the hazard itself, and `[:, :, 1:, 0]` are the weights.
    """
    states, widths = len(family.model.sizes), np.diff(edges)
    point_indices, panels = np.nonzero(widths > 0)
    nodes = np.array([0.5]) if family.model.transport.is_stepwise else NODES
    values = np.zeros((*widths.shape, 1 + len(family.model.outputs), 1 + len(family.model.inputs), TERMS))
    if len(point_indices):
        ages = edges[point_indices, panels, None] + widths[point_indices, panels, None] * nodes
        gains = np.moveaxis(
            family.gains(point_indices, ages, _unit_density(family, state, len(point_indices))), 1, -1
        )
        values[point_indices, panels] = np.concatenate([-gains[:, state, None], gains[:, states:]], 1)
    return values


def _exit(family: Family, state: int) -> np.ndarray:
    """By point and output: its share of those who reach the end of a fixed stay, and the derivatives of that."""
    ends = family.discontinuities.ends[:, state]
    exit = np.zeros((len(ends), len(family.model.outputs), 1 + len(family.model.inputs)))
    if len(point_indices := np.flatnonzero(np.isfinite(ends))):
        gains = family.gains(
            point_indices,
            ends[point_indices, None],
            _unit_density(family, state, len(point_indices)),
            at_jump=True,
        )
        exit[point_indices] = gains[:, 0, len(family.model.sizes) :]
    return exit


class _Fit(NamedTuple):
    """By point and panel. Those that are not usable hold zeros."""

    widths: np.ndarray
    is_usable: np.ndarray  # the series serve on it, and on all before it
    values: np.ndarray  # as `_curves` gives them
    hazards: np.ndarray
    series: np.ndarray  # of the values, times the part of the survival that the mean hazard does not give
    sources: np.ndarray
    integrals: np.ndarray  # of the values times the survival
    # By point and not panel: the size of each value, averaged over the time that people stay.
    means: np.ndarray

    @property
    def is_all_usable(self) -> np.ndarray:
        """By point: whether all its panels are usable."""
        return np.asarray((self.is_usable == (self.widths > 0)).all(1))


def _fitted(values: np.ndarray, widths: np.ndarray) -> _Fit:
    """The series and integrals of what `_curves` gives.

    The *bend* is the cumulative hazard since a panel's start, less what its mean hazard accounts for. The panels are
    usable up to the first on which it exceeds `_MOST_BEND`, or a value is not finite.
    """
    hazard_series = fitted(values[:, :, 0, 0])
    bend = widths[..., None] * variation_from_mean(hazard_series)
    fails = ~np.isfinite(values).all((2, 3, 4)) | ~(np.abs(bend).max(-1) <= _MOST_BEND)
    is_usable = (widths > 0) & ~np.logical_or.accumulate(fails, 1)
    values = np.where(is_usable[..., None, None, None], values, 0)
    hazards, bend = np.where(is_usable, hazard_series[..., 0], 0), np.where(is_usable[..., None], bend, 0)

    exposures = np.maximum(hazards * widths, 0)
    earlier_exposure = np.pad(np.cumsum(exposures, 1)[:, :-1], ((0, 0), (1, 0)))
    series = fitted(values * np.exp(-bend)[:, :, None, None])
    # Sources are put in the units of the density, from which the bend has been taken out too.
    survival = np.exp(-earlier_exposure[..., None] - exposures[..., None] * NODES)
    # Constant curves need only the first term.
    terms = TERMS if series[..., 1:].any() else 1
    moments = decaying_moments(exposures, terms) * (widths * np.exp(-earlier_exposure))[..., None]
    integrals = np.einsum("pqkjn,pqn->pqkj", series[..., :terms], moments)
    sources = fitted(values[:, :, 0, 1:] * survival[:, :, None])
    means = np.abs(integrals).sum(1) / (moments[..., 0] * is_usable).sum(1)[:, None, None]
    return _Fit(widths, is_usable, values, hazards, series, sources, integrals, np.nan_to_num(means))


class _Tail(NamedTuple):
    """By point: what follows the panels that are kept."""

    is_kept: np.ndarray  # by panel: whether it is one of those
    is_ended: np.ndarray
    is_settled: np.ndarray
    pool: np.ndarray  # as in `AgeProfile`. Unless it is settled, it holds the last hazard alone
    error: np.ndarray  # by curve: how far the values in `pool` may be off


def _tail(fit: _Fit, reaches_end: np.ndarray, is_complete: np.ndarray) -> _Tail:
    """Whether the panels are ended, settled or cut. If settled, those after the curves' last change become the pool.

    `reaches_end` says that they go to the end of a fixed stay, and `is_complete` that they go on until nobody is left,
    so that no later change can matter.
    """
    points, final = np.arange(len(fit.widths)), np.maximum(fit.is_usable.sum(1) - 1, 0)
    last = fit.values[points, final, :, :, -1]
    rounding = _ROUNDING * np.maximum(np.abs(last), fit.means)
    differs = (np.abs(fit.values - last[:, None, :, :, None]).max(-1) > rounding[:, None]).any((2, 3))
    changes_later = np.logical_or.accumulate((differs & fit.is_usable)[:, ::-1], 1)[:, ::-1]

    is_ended = fit.is_all_usable & reaches_end
    is_settled = fit.is_all_usable & is_complete & ~is_ended & ~changes_later[points, final]
    pool = np.where(is_settled[:, None, None] & (np.abs(last) > rounding), last, 0)
    pool[:, 0, 0] = fit.hazards[points, final]
    error = np.where(is_settled[:, None], 0, np.abs(last[..., 0])) + rounding[..., 0]
    return _Tail(fit.is_usable & (changes_later | ~is_settled[:, None]), is_ended, is_settled, pool, error)
