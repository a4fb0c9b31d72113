"""The coefficients of one state that exchanges people with no other, fitted on panels of age, for a batch of points.

Its *curves* are the hazard, and a weight for each variable that it adds to. The panels end in one of three ways:

    ended      at the end of a fixed stay
    settled    where all curves become constant for ever. Everyone older is then one number, the pool, and this is exact
    cut        where nearly nobody is left, or the series fail. What lies beyond is neglected, and limits how far left
               a root can be found
"""

from typing import NamedTuple

import numpy as np

from jaxepi.stability.linearised import Family
from jaxepi.stability.panels import OLDEST, SmoothPanels
from jaxepi.stability.series import NODES, TERMS, decaying_moments, fitted, variation_from_mean

# A source holds the survival itself. With constant rates, its series converge between these cumulative hazards.
_SOURCE_EDGES = np.array([4.0, 9, 16, 28, 45])
# Past the last smooth panel, at these multiples of its end, further ones show whether the curves ever change again.
_BEYOND = 4.0 ** np.arange(1, 9)
_NOBODY = 1e-8  # a survival
_MOST_BEND = 2  # how far the cumulative hazard may be from linear on a panel


class AgeProfile(NamedTuple):
    """All but `rows` and `columns` have a first axis of points. The survival is that of one entrant."""

    rows: np.ndarray  # the variable that each weight adds to
    columns: np.ndarray  # the variables that the curves read
    widths: np.ndarray  # by panel
    hazards: np.ndarray  # the mean on each panel
    weights: np.ndarray  # by panel, row and term: see `path`
    sources: np.ndarray  # by panel, column and term: the derivative of the hazard, times the survival
    integrals: np.ndarray  # by row: that of the weight times the survival, in absolute value
    # By row: about what the panels and the pool leave out, for each who survives the panels.
    neglected: np.ndarray
    # By row and column: that of the weight, integrated against the survival over the panels.
    derivatives: np.ndarray
    stay: np.ndarray  # the time that an entrant spends in the panels
    survival: np.ndarray  # to their end
    pool: np.ndarray  # by curve: its value in the pool, and then its derivative by each column
    exit: np.ndarray  # by row: the same, of the share that it gets at the end of a fixed stay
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
    breakpoints, ends = family.discontinuities.ages, family.discontinuities.ends[:, state]
    if smooth is None:
        edges = _stepwise_edges(family, state)
        is_searched = np.ones(len(ends), bool)
    else:
        is_searched = smooth.is_complete[:, state]
        edges = _smooth_edges(smooth.edges[:, state], is_searched, breakpoints, ends)
    values, exit = _curves(family, state, edges), _exit(family, state)

    # Most outputs and inputs of a family with groups belong to its other states.
    is_used = np.asarray(values.any((0, 1, 4)))
    is_used[1:] |= exit.any(0)
    is_row, is_column = is_used[1:].any(1), is_used[:, 1:].any(0)
    values = values[:, :, np.append(True, is_row)][:, :, :, np.append(True, is_column)]
    exit = exit[:, is_row][:, :, np.append(True, is_column)]

    fit = _fitted(values, np.diff(edges))
    tail = _tail(fit, edges[:, -1] == ends, is_searched)
    widths = fit.widths * tail.is_before
    oldest = np.where(tail.is_before, edges[:, 1:], 0).max(1)
    # Curves that settle at a breakpoint are constant from there. Others only seem so, to within rounding.
    is_exact = tail.is_ended | (tail.is_settled & (breakpoints == oldest[:, None]).any(1))
    survival = np.exp(-(fit.hazards * widths).sum(1))
    gave_out = ~tail.is_ended & ~(is_searched & fit.is_whole)
    integrals = fit.integrals * tail.is_before[..., None, None]
    return AgeProfile(
        rows=family.model.outputs[is_row],
        columns=family.model.inputs[is_column],
        widths=widths,
        hazards=fit.hazards,
        weights=fit.series[:, :, 1:, 0] * tail.is_before[..., None, None],
        sources=fit.sources * tail.is_before[..., None, None],
        integrals=np.abs(fit.integrals[:, :, 1:, 0]).sum(1) + 1e-250,
        neglected=tail.error[:, 1:] * (oldest * ~is_exact)[:, None],
        derivatives=integrals[:, :, 1:, 1:].sum(1),
        stay=integrals[:, :, 1:, 0].sum(1) @ (family.model.outputs[is_row] == family.model.sizes[state]),
        survival=survival,
        pool=tail.pool,
        exit=np.where(tail.is_ended[:, None, None] & np.isfinite(exit), exit, 0),
        is_settled=tail.is_settled,
        is_ended=tail.is_ended,
        has_failed=(gave_out & (survival > _NOBODY)) | ~np.isfinite(exit).all((1, 2)),
    )


def _stepwise_edges(family: Family, state: int) -> np.ndarray:
    """The breakpoints, and unless the stay ends, one more panel that shows the rates after the last."""
    breakpoints, ends = family.discontinuities.ages, family.discontinuities.ends[:, state]
    last = np.where(np.isfinite(breakpoints), breakpoints, 0).max(1, initial=0)
    ends = np.where(np.isfinite(ends), ends, 2 * last + 1)
    edges = _in_order(breakpoints, ends)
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
    """Rising from 0 to each point's end, with no edge twice but the last."""
    end = ends[:, None]
    edges = np.sort(np.fmin(np.hstack([0 * end, edges, end]), end))
    edges[:, 1:] = np.where(np.diff(edges) > 0, edges[:, 1:], end)
    return np.sort(edges)[:, : max(int((edges < end).sum(1).max()) + 1, 2)]


def _one_person(family: Family, state: int, count: int) -> np.ndarray:
    """So many copies of a density of 1 in this state alone."""
    return np.tile(np.eye(len(family.model.sizes))[state], (count, 1))


def _curves(family: Family, state: int, edges: np.ndarray) -> np.ndarray:
    """By point, panel, curve, then its value and its derivative by each input, then node."""
    states, widths = len(family.model.sizes), np.diff(edges)
    owners, panels = np.nonzero(widths > 0)
    nodes = np.array([0.5]) if family.model.transport.is_stepwise else NODES
    values = np.zeros((*widths.shape, 1 + len(family.model.outputs), 1 + len(family.model.inputs), TERMS))
    if len(owners):
        ages = edges[owners, panels, None] + widths[owners, panels, None] * nodes
        gains = np.moveaxis(family.gains(owners, ages, _one_person(family, state, len(owners))), 1, -1)
        values[owners, panels] = np.concatenate([-gains[:, state, None], gains[:, states:]], 1)
    return values


def _exit(family: Family, state: int) -> np.ndarray:
    """By point and output: its share of those who reach the end of a fixed stay, and the derivatives of that."""
    ends = family.discontinuities.ends[:, state]
    exit = np.zeros((len(ends), len(family.model.outputs), 1 + len(family.model.inputs)))
    if len(owners := np.flatnonzero(np.isfinite(ends))):
        gains = family.gains(
            owners, ends[owners, None], _one_person(family, state, len(owners)), at_jump=True
        )
        exit[owners] = gains[:, 0, len(family.model.sizes) :]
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
    means: np.ndarray  # by point alone: of their magnitudes, over the time that people stay

    @property
    def is_whole(self) -> np.ndarray:
        """By point: whether all its panels are usable."""
        return np.asarray((self.is_usable == (self.widths > 0)).all(1))


def _fitted(values: np.ndarray, widths: np.ndarray) -> _Fit:
    """The *bend* is the cumulative hazard since a panel's start, less what its mean hazard accounts for."""
    hazard_series = fitted(values[:, :, 0, 0])
    bend = widths[..., None] * variation_from_mean(hazard_series)
    fails = ~np.isfinite(values).all((2, 3, 4)) | ~(np.abs(bend).max(-1) <= _MOST_BEND)
    is_usable = (widths > 0) & ~np.logical_or.accumulate(fails, 1)
    values = np.where(is_usable[..., None, None, None], values, 0)
    hazards, bend = np.where(is_usable, hazard_series[..., 0], 0), np.where(is_usable[..., None], bend, 0)

    exposures = np.maximum(hazards * widths, 0)
    before = np.pad(np.cumsum(exposures, 1)[:, :-1], ((0, 0), (1, 0)))
    series = fitted(values * np.exp(-bend)[:, :, None, None])
    # Sources are put in the units of the density, from which the bend has been taken out too.
    survival = np.exp(-before[..., None] - exposures[..., None] * NODES)
    terms = TERMS if series[..., 1:].any() else 1
    moments = decaying_moments(exposures, terms) * (widths * np.exp(-before))[..., None]
    integrals = np.einsum("pqkjn,pqn->pqkj", series[..., :terms], moments)
    sources = fitted(values[:, :, 0, 1:] * survival[:, :, None])
    means = np.abs(integrals).sum(1) / (moments[..., 0] * is_usable).sum(1)[:, None, None]
    return _Fit(widths, is_usable, values, hazards, series, sources, integrals, np.nan_to_num(means))


class _Tail(NamedTuple):
    """By point: what follows the panels that are kept."""

    is_before: np.ndarray  # by panel: whether it is one of those
    is_ended: np.ndarray
    is_settled: np.ndarray
    pool: np.ndarray  # as in `AgeProfile`. Unless it is settled, it holds the last hazard alone
    error: np.ndarray  # by curve: how far the values in `pool` may be off


def _tail(fit: _Fit, reaches_end: np.ndarray, is_searched: np.ndarray) -> _Tail:
    """`is_searched` says that the panels go on until nobody is left, so that no later change can matter."""
    points, final = np.arange(len(fit.widths)), np.maximum(fit.is_usable.sum(1) - 1, 0)
    last = fit.values[points, final, :, :, -1]
    rounding = 1e-15 * np.maximum(np.abs(last), fit.means)
    differs = (np.abs(fit.values - last[:, None, :, :, None]).max(-1) > rounding[:, None]).any((2, 3))
    changes_later = np.logical_or.accumulate((differs & fit.is_usable)[:, ::-1], 1)[:, ::-1]

    is_ended = fit.is_whole & reaches_end
    is_settled = fit.is_whole & is_searched & ~is_ended & ~changes_later[points, final]
    pool = np.where(is_settled[:, None, None] & (np.abs(last) > rounding), last, 0)
    pool[:, 0, 0] = fit.hazards[points, final]
    error = np.where(is_settled[:, None], 0, np.abs(last[..., 0])) + rounding[..., 0]
    return _Tail(fit.is_usable & (changes_later | ~is_settled[:, None]), is_ended, is_settled, pool, error)
