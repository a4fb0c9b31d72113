"""Transport through age, or through a lag, as a function of the exponent of a small disturbance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxepi.stability.polynomials import TERMS, misfit, overlap, transform_bounds, transforms

_LARGEST_EXPONENT = 300


@dataclass(frozen=True)
class Line:
    """A density x with x' = -(exponent + hazard) x + sources, fed at age 0, and read by weights and at its end."""

    widths: np.ndarray  # by point and panel
    hazards: np.ndarray
    entry: np.ndarray  # by point and variable: what enters at age 0
    exit: np.ndarray  # and where what reaches the end goes
    rows: np.ndarray  # the variable that each weight adds to
    weights: np.ndarray  # by point, panel, row and term
    masses: np.ndarray  # by point and row
    tail_error: np.ndarray
    columns: np.ndarray  # the variable that drives each source
    sources: np.ndarray  # by point, panel, column and term

    @classmethod
    def lag(cls, delays: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> Line:
        indices, series, scales = np.zeros(0, int), np.zeros((len(delays), 1, 0, TERMS)), entry[:, :0]
        widths = delays[:, None]
        return cls(widths, 0 * widths, entry, exit, indices, series, scales, scales, indices, series)

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.widths.sum(1)

    @property
    def links(self) -> np.ndarray:
        """By point: which variables (rows) it lets depend on which."""
        gives, takes = self.exit != 0, self.entry != 0
        gives[:, self.rows] |= self.weights.any((1, 3))
        takes[:, self.columns] |= self.sources.any((1, 3))
        return gives[:, :, None] & takes[:, None] & (self.lengths > 0)[:, None, None]

    def part(self, points: np.ndarray, variables: np.ndarray) -> Line:
        """For some points, and some variables in rising order."""
        rows, columns = np.isin(self.rows, variables), np.isin(self.columns, variables)
        panels = self.widths[points].any(0)
        return Line(
            self.widths[np.ix_(points, panels)],
            self.hazards[np.ix_(points, panels)],
            self.entry[np.ix_(points, variables)],
            self.exit[np.ix_(points, variables)],
            np.searchsorted(variables, self.rows[rows]),
            self.weights[np.ix_(points, panels, rows)],
            self.masses[np.ix_(points, rows)],
            self.tail_error[np.ix_(points, rows)],
            np.searchsorted(variables, self.columns[columns]),
            self.sources[np.ix_(points, panels, columns)],
        )

    def coarsened(self) -> Line:
        """With two terms fewer, to show how far a root depends on the polynomials."""
        kept = np.arange(TERMS) < TERMS - 2
        return replace(self, weights=self.weights * kept, sources=self.sources * kept)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The age and the cumulative hazard at each edge."""
        ages, depths = np.pad(
            np.cumsum([self.widths, self.widths * self.hazards], 2), ((0, 0), (0, 0), (1, 0))
        )
        return ages, depths

    def _shares(self, amounts: np.ndarray) -> np.ndarray:
        """The logarithm of the most that each panel adds to a row, as a share of that row's mass."""
        return np.log((amounts / self.masses[:, None]).max(2, initial=0) * self.widths)

    @cached_property
    def floor(self) -> np.ndarray:
        """The real part below which old ages weigh so much that the panels cannot be trusted."""
        ages, depths = self._edges
        misfits = misfit(self.weights) + 1e-15 * np.abs(self.weights[..., 1:]).sum(-1)
        errors = self._shares(misfits) - np.log(1e-4)
        at_edges = np.maximum(errors, np.pad(errors[:, 1:], ((0, 0), (0, 1)), constant_values=-np.inf))
        tail = np.log(self.tail_error.max(1, initial=0) / 1e-8)
        at_edges[:, -1] = np.maximum(at_edges[:, -1], tail)
        return ((np.maximum(at_edges, -_LARGEST_EXPONENT) - depths[:, 1:]) / ages[:, 1:]).max(1)

    @cached_property
    def series(self) -> tuple[np.ndarray, list[int]]:
        """By panel, point, entry and term: the weights, the sources seen from the end, and their overlaps."""
        within = overlap(self.weights, self.sources).reshape(*self.widths.shape, -1, TERMS)
        widths = self.widths[..., None, None]
        parts = self.weights, self.sources * (-1) ** np.arange(TERMS), within * widths
        series = (np.concatenate(parts, 2) * widths).swapaxes(0, 1)
        terms = [int(np.flatnonzero(panel.any((0, 1))).max(initial=0)) + 1 for panel in series]
        return np.ascontiguousarray(series), terms

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.maximum(self._shares(np.abs(self.weights).sum(-1)), 0)

    def _is_felt(self, owner: np.ndarray, real: np.ndarray) -> np.ndarray:
        """By sample and panel: whether enough is left there, or later, to show in the result."""
        ages, depths = (array[owner] for array in self._edges)
        heights = -depths - (np.minimum(real, 0) if len(self.columns) else real)[:, None] * ages
        is_felt = np.maximum(heights[:, :-1], heights[:, 1:]) + self._sizes[owner] > -60
        return np.logical_or.accumulate(is_felt[:, ::-1], 1)[:, ::-1]

    def _carried(
        self, owner: np.ndarray, exponent: np.ndarray, moments: Callable, signed: Callable
    ) -> np.ndarray:
        rows, columns = len(self.rows), len(self.columns)
        density = np.zeros((len(owner), 1 + columns), complex)
        density[:, 0] = 1
        read = np.zeros((len(owner), rows, 1 + columns), complex)
        is_felt = self._is_felt(owner, exponent.real)
        for panel, (series, terms) in enumerate(zip(*self.series, strict=True)):
            live = np.flatnonzero(is_felt[:, panel] & (self.widths[owner, panel] > 0))
            points = owner[live]
            found, at_end = moments(
                (exponent[live] + self.hazards[points, panel]) * self.widths[points, panel], terms
            )
            parts = np.einsum("sen,ns->se", signed(series[points, :, :terms]), found)
            entering = density[live]
            gained, entering = parts[:, :rows, None] * entering[:, None], entering * at_end[:, None]
            gained[:, :, 1:] += parts[:, rows + columns :].reshape(len(live), rows, columns)
            entering[:, 1:] += parts[:, rows : rows + columns]
            read[live] += gained
            density[live] = entering
        given = signed(self.exit[owner])[:, :, None] * (density * is_felt[:, -1:])[:, None]
        given[:, self.rows] += read
        matrix = given[:, :, :1] * signed(self.entry[owner])[:, None]
        matrix[:, :, self.columns] += given[:, :, 1:]
        return matrix

    def transfer(self, owner: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        """By sample: what each variable (row) gets from each other one."""
        return self._carried(owner, exponent, transforms, np.asarray)

    def bound(self, owner: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """The most that `transfer` can be, above and to the right of a corner."""
        return self._carried(owner, corner, transform_bounds, np.abs).real
