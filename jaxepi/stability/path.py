"""Scalar transport through age or through a lag, as Legendre series on panels, for a batch of points.

A disturbance that grows as exp(s*t) has a density x(a) with

    x' = -(s + hazard(a)) x + sources(a) y        x(0) = entry y

which adds the integrals of weights(a) x to some variables, and what reaches the end to others. On a panel the survival
is exp(-mean hazard*age) times a remainder that is close to 1, and the series hold the weights times that remainder. So
every integral is a Laplace transform of a polynomial, whatever the frequency, and a wide panel costs no accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxepi.stability.series import TERMS, correlation, misfit

_LARGEST_EXPONENT = 300  # of the factor by which a density may grow with age
# As shares of a weight's integral, once exp(-s*a) has magnified them.
_MOST_MISFIT, _MOST_NEGLECTED = (
    1e-4,
    1e-8,
)


@dataclass(frozen=True)
class TransportPath:
    """All but `rows` and `columns` have a first axis of points. A panel without width is padding."""

    widths: np.ndarray  # by panel
    hazards: np.ndarray  # the mean on each panel
    entry: np.ndarray  # by variable: how much of it enters at age 0
    exit: np.ndarray  # by variable: how much it gets of what reaches the end
    rows: np.ndarray  # the variable that each weight adds to
    weights: np.ndarray  # by panel, row and term
    integrals: np.ndarray  # by row: that of the weight times the survival, which errors are judged against
    neglected: np.ndarray  # by row: about what lies past the last panel, for each who survives to there
    columns: np.ndarray  # the variable that drives each source
    sources: np.ndarray  # by panel, column and term

    @classmethod
    def of_lag(cls, delays: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> TransportPath:
        widths, none = delays[:, None], np.zeros(0, int)
        series, by_row = np.zeros((len(delays), 1, 0, TERMS)), np.zeros((len(delays), 0))
        return cls(widths, 0 * widths, entry, exit, none, series, by_row, by_row, none, series)

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.widths.sum(1))

    @cached_property
    def _is_used(self) -> tuple[Any, Any]:
        """By point: the weights and the sources that are not 0."""
        return self.weights.any((1, 3)), self.sources.any((1, 3))

    @property
    def links(self) -> np.ndarray:
        """By point: which variables (rows) it lets depend on which."""
        gives, takes = self.exit != 0, self.entry != 0
        gives[:, self.rows] |= self._is_used[0]
        takes[:, self.columns] |= self._is_used[1]
        return np.asarray(gives[:, :, None] & takes[:, None] & (self.lengths > 0)[:, None, None])

    def part(self, points: np.ndarray, variables: np.ndarray) -> TransportPath:
        """For some points, and some variables in rising order."""
        rows = np.isin(self.rows, variables) & self._is_used[0][points].any(0)
        columns = np.isin(self.columns, variables) & self._is_used[1][points].any(0)
        panels = self.widths[points].any(0)
        return TransportPath(
            self.widths[np.ix_(points, panels)],
            self.hazards[np.ix_(points, panels)],
            self.entry[np.ix_(points, variables)],
            self.exit[np.ix_(points, variables)],
            np.searchsorted(variables, self.rows[rows]),
            self.weights[np.ix_(points, panels, rows)],
            self.integrals[np.ix_(points, rows)],
            self.neglected[np.ix_(points, rows)],
            np.searchsorted(variables, self.columns[columns]),
            self.sources[np.ix_(points, panels, columns)],
        )

    def abscissa(self) -> np.ndarray:
        """The real part of s below which exp(-s*a) magnifies the errors at old ages too much.

        An error E at the age a, where the cumulative hazard is H, counts as E exp(-H - s*a). That is below 1 just if
        s > (log E - H)/a. A panel's error is tried at both its edges.
        """
        ages, exposures = np.cumsum([self.widths, self.widths * self.hazards], 2)
        misfits = misfit(self.weights) + 1e-15 * np.abs(self.weights[..., 1:]).sum(-1)
        in_panels = (misfits / self.integrals[:, None]).max(2, initial=0) * self.widths / _MOST_MISFIT
        in_tail = (self.neglected / self.integrals).max(1, initial=0) / _MOST_NEGLECTED
        at_ends = np.maximum(in_panels, np.column_stack([in_panels[:, 1:], in_tail]))
        return np.asarray(((np.maximum(np.log(at_ends), -_LARGEST_EXPONENT) - exposures) / ages).max(1))

    def series(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The series whose Laplace transforms give what a panel does, in x = the share of the panel that is crossed.

        They are the weights, for those who were there at its start; the sources as seen from its end; and by weight
        and source, for those who both come and are read within it, the correlation of the two.
        """
        widths = self.widths[..., None, None]
        within = correlation(self.weights, self.sources) * widths[..., None] ** 2
        return self.weights * widths, self.sources * (-1) ** np.arange(TERMS) * widths, within
