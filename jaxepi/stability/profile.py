"""An aged compartment's rates at the equilibrium, as polynomials on panels of age."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.stability.linear import Resting
from jaxepi.stability.polynomials import FIT, NODES, RUNNING, TERMS, fitted, misfit, transforms

Curves = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of each panel's point, start and width

_LADDER = 1.0137 * 4.0 ** np.arange(-12, 21)
_DEEPEST = 1e7  # the cumulative hazard past which nothing is looked at
_REFINED = 200  # and past which no panel is split
_MOST_PANELS = 400


class Profile(NamedTuple):
    """By point, then panel. Survival is exp(-hazard*age) within a panel, and the polynomials hold the rest of it."""

    widths: np.ndarray
    hazards: np.ndarray
    weights: np.ndarray  # by curve and term
    sources: np.ndarray  # by column and term: the hazard's slope times the survival
    masses: np.ndarray  # by point and curve: the scale of its integral
    slopes: np.ndarray  # by point, curve and column: integrated against the survival
    stay: np.ndarray  # by point: the time that an entrant spends in the panels
    survival: np.ndarray  # to their end
    last: np.ndarray  # by point: the values and slopes of the curves after the panels
    is_settled: np.ndarray  # they keep those values for ever
    is_cut: np.ndarray  # the panels end before the rates settle or anyone leaves by `after`
    tail_error: np.ndarray  # by point and curve, as a share of its mass, before survival


class _Table:
    """The curves on given panels. Each point's edges rise, and end in repeats."""

    def __init__(self, curves: Curves, owners: np.ndarray, edges: np.ndarray) -> None:
        self.edges, self.widths = edges, np.diff(edges)
        is_used = self.widths > 0
        found = curves(owners[np.nonzero(is_used)[0]], edges[:, :-1][is_used], self.widths[is_used])
        values = np.zeros((*is_used.shape, *found.shape[1:]))
        values[is_used] = found
        is_sound = np.asarray(np.isfinite(values).all((2, 3, 4)) & (values[:, :, 0, 0] >= 0).all(-1))
        self.values = values = np.where(is_sound[:, :, None, None, None], values, 0)

        first = values[:, :, 0, 0, :1]
        change = values[:, :, 0, 0] - first
        self.hazards = first[..., 0] + change @ FIT[:, 0]
        bend = self.widths[..., None] * (change @ RUNNING - (change @ FIT[:, :1]) * NODES)
        self.exposures = self.hazards * self.widths
        self.depths = np.pad(np.cumsum(self.exposures, 1)[:, :-1], ((0, 0), (1, 0)))
        self.is_bent = ~is_sound | (np.abs(bend).max(-1) > 2)
        self.is_kept = is_used & ~np.logical_or.accumulate(self.is_bent, 1)

        shapes = values * np.exp(-np.clip(bend, -2, 2))[:, :, None, None]
        self.series = fitted(shapes)
        survival = np.exp(-self.depths[..., None] - self.exposures[..., None] * NODES)
        self.sources = fitted(values[:, :, 0, 1:] * survival[:, :, None])
        moments = transforms(self.exposures.ravel(), TERMS)[0].T.reshape(*is_used.shape, TERMS)
        self.measure = moments * (self.widths * np.exp(-self.depths))[..., None]
        self.parts = np.abs(np.einsum("pqkjn,pqn->pqkj", fitted(np.abs(shapes)), self.measure))
        is_counted = self.is_kept | (self.depths < _REFINED)
        self.masses = (self.parts * is_counted[..., None, None]).sum(1) + 1e-250

    @property
    def is_coarse(self) -> np.ndarray:
        errors = (misfit(self.series) / self.masses[:, None]).max((2, 3))
        # Roots left of the imaginary axis give old ages more weight than survival does.
        errors *= np.exp(-self.depths / 4)
        errors += (misfit(self.sources) / self.masses[:, None, 0, 1:]).sum(-1)
        is_open = (self.depths < _REFINED) & (self.widths > 1e-9 * self.edges[:, 1:])
        return is_open & (self.is_bent | (errors * self.widths > 2e-12))


def _tidy(edges: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Rising from 0 to each point's end, with no edge twice but the last."""
    end = end[:, None]
    edges = np.sort(np.fmin(np.concatenate([0 * end, edges, end], 1), end))
    edges[:, 1:] = np.where(np.diff(edges) > 0, edges[:, 1:], end)
    return np.sort(edges)[:, : max(int((edges < end).sum(1).max()) + 1, 2)]


def _first_edges(curves: Curves, resting: Resting, is_stepwise: bool) -> np.ndarray:
    breakpoints, after = np.asarray(resting.breakpoints), np.asarray(resting.after)
    if is_stepwise:
        oldest = np.where(np.isfinite(breakpoints), breakpoints, 0).max(1, initial=0)
        return _tidy(breakpoints, np.where(np.isfinite(after), after, 2 * oldest + 1))
    marks = np.concatenate([breakpoints, resting.landmarks], 1)
    ladder = np.broadcast_to(_LADDER, (len(marks), len(_LADDER)))
    end = np.where(np.isfinite(after), after, _LADDER[-1])
    table = _Table(curves, np.arange(len(marks)), _tidy(np.concatenate([marks, ladder], 1), end))
    has_begun = (np.cumsum(table.parts, 1) > 0.1 * table.masses[:, None]).any((2, 3))
    edges = np.where(has_begun | (table.depths > 0.1), table.edges[:, 1:], 0)
    end = np.where(table.depths < _DEEPEST, table.edges[:, 1:], 0).max(1)
    return _tidy(np.concatenate([marks, edges], 1), end)


def _refined(curves: Curves, edges: np.ndarray) -> _Table:
    everyone = owners = np.arange(len(edges))
    for attempt in range(60):
        table = _Table(curves, owners, _tidy(edges[owners], edges[owners, -1]))
        is_split = table.is_coarse & ((table.widths > 0).sum(1, keepdims=True) < _MOST_PANELS)
        if not is_split.any():
            break
        # A rate may be singular at age 0, and there steep grading gains most.
        shares = np.where((table.edges[:, :-1] == 0) & (attempt > 3), 1 / 16, 1 / 2)
        cuts = np.zeros((len(edges), is_split.shape[1]))
        cuts[owners] = np.where(is_split, table.edges[:, :-1] + shares * table.widths, 0)
        edges, owners = _tidy(np.concatenate([edges, cuts], 1), edges[:, -1]), owners[is_split.any(1)]
    return table if len(table.edges) == len(edges) and not is_split.any() else _Table(curves, everyone, edges)


def profile(curves: Curves, resting: Resting, is_stepwise: bool) -> Profile:
    """Panels are split until Legendre series fit the rates on them, weighted by survival.

    A bump that lies between the first nodes, and is marked by no breakpoint or landmark, goes unseen.
    """
    table = _refined(curves, _first_edges(curves, resting, is_stepwise))
    points, final = np.arange(len(table.edges)), np.maximum(table.is_kept.sum(1) - 1, 0)
    values = np.where(table.is_kept[..., None, None, None], table.values, 0)
    last, noise = values[points, final, :, :, -1], 1e-15 * np.abs(values).max((1, 4))
    drifts = np.abs(values - last[:, None, :, :, None]).max(-1) * table.is_kept[..., None, None]
    is_changing = np.logical_or.accumulate((drifts > noise[:, None]).any((2, 3))[:, ::-1], 1)[:, ::-1]

    is_whole = (table.is_kept == (table.widths > 0)).all(1)
    is_ended = is_whole & (table.edges[:, -1] == resting.after)
    is_settled = is_whole & ~is_ended & ~is_changing[points, final]
    is_cut = ~is_ended & ~is_settled
    is_kept = table.is_kept & (is_changing | ~is_settled[:, None])
    widths = table.widths * is_kept
    end = np.where(is_kept, table.edges[:, 1:], 0).max(1)

    is_exact = is_ended | (is_settled & (resting.breakpoints == end[:, None]).any(1))
    neglected = np.where(is_cut[:, None], np.abs(last[..., 0]), 0) + noise[..., 0] * ~is_exact[:, None]
    last = np.where(is_settled[:, None, None] & (np.abs(last) > noise), last, 0)
    last[:, 0, 0] = table.hazards[points, final]
    integrals = np.einsum("pqkjn,pqn->pkj", table.series, table.measure * is_kept[..., None])
    return Profile(
        widths,
        table.hazards,
        table.series[:, :, :, 0] * is_kept[..., None, None],
        table.sources * is_kept[..., None, None],
        table.masses[..., 0],
        integrals[..., 1:],
        integrals[:, 1, 0],
        np.exp(-(table.hazards * widths).sum(1)),
        last,
        is_settled,
        is_cut,
        neglected * end[:, None] / table.masses[..., 0],
    )
