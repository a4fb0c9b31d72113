"""Predictions from a simulation, for data over time."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.device import Points
from jaxepi.errors import InputError
from jaxepi.fit.observations import Observations, Windows, interval_starts
from jaxepi.fit.predictions import Predictions
from jaxepi.fit.section import Fit
from jaxepi.model import Model
from jaxepi.simulation.refine import Refiner
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status


class TrajectoryPredictions(Predictions):
    """Each formula at its row's time, where a named flow is its count since the row before.

    The saved rows are the simulation's saved times, `saved`.
    """

    def __init__(
        self, model: Model, inputs: tuple[str, ...], fit: Fit, simulate: Simulate, saved: np.ndarray
    ) -> None:
        if not simulate.initial and not simulate.start:
            raise InputError(
                "[fit]: needs [simulate] with `initial`, the state at t = 0. For data of a steady state, "
                "write equilibrium = true, or name their column of ages with `ages`"
            )
        formulas = {column: one.expected for column, one in fit.observed.items()}
        self.fit, self._observations = fit, (seen := Observations(model, inputs, formulas, simulate))
        self.simulation, self.used_names = seen.simulation, seen.used_names

        # Nothing has been counted yet at t = 0.
        self.is_used = ~np.isnan(fit.values) & ~(seen.is_counted & (fit.times == 0)[:, None])
        if not self.is_used.any():
            raise InputError(
                "[fit]: data: a count covers the time up to its row, so one must come after t = 0"
            )
        self._rows, self._observed = np.nonzero(self.is_used)
        is_first = fit.times == np.union1d(0, fit.times)[1]
        self._has_first_count = bool(self.is_used[is_first][:, seen.is_counted].any())
        self.series = np.arange(len(formulas))
        self.remarks = _remarks(fit, seen.is_counted, self._has_first_count)
        self._windows = self._windows_to(fit.times)
        self.times, self._ends = self._windows.times, np.union1d(fit.times, saved)
        self._shown, self._saved = self._windows_to(self._ends), np.searchsorted(self._ends, saved)
        self._refiner = Refiner(seen.simulation, self._shown.times, simulate.tolerance, self._amend)
        self._keeps_trajectories = simulate.trajectories

    def _starts(self, ends: np.ndarray) -> np.ndarray:
        return interval_starts(self.fit.times, ends, self._has_first_count)

    def _windows_to(self, ends: np.ndarray) -> Windows:
        is_counted = self._observations.is_counted.any()
        return Windows.between(np.maximum(self._starts(ends), 0) if is_counted else ends, ends)

    def measure(self, values: Mapping[str, Array], solution: Any, age_resolution: Any) -> tuple[Array, Array]:
        predicted = self._observations.predicted(values, solution.saved, self._windows)
        return predicted[self._rows, self._observed], jnp.asarray(Status.ok)

    def _amend(self, values: Mapping[str, Array], solution: Solution, _resolution: Any) -> Solution:
        """A prediction that has no value, such as a share of nobody, is flagged so that the rest can be judged."""
        predicted = self._observations.predicted(values, solution.saved, self._shown)
        is_known = jnp.isfinite(predicted)
        return solution._replace(saved=jnp.concatenate([jnp.where(is_known, predicted, 0), is_known], -1))

    def fitted(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        refined = self._refiner(points)
        predicted, is_known = np.split(refined.saved, 2, axis=-1)
        is_early = self._starts(self._ends) < -1e-12 * self._ends[-1]
        predicted = np.where(
            (is_known == 1) & ~(is_early[:, None] & self._observations.is_counted), predicted, np.nan
        )
        of_data = predicted[:, np.searchsorted(self._ends, self.fit.times)[self._rows], self._observed]
        return of_data, predicted[:, self._saved if self._keeps_trajectories else []], refined.status

    def at_saved_rows(self, of_data: np.ndarray) -> np.ndarray:
        spaced = np.full((len(of_data), len(self._ends), len(self.fit.observe)), np.nan)
        spaced[:, np.searchsorted(self._ends, self.fit.times)[self._rows], self._observed] = of_data
        return spaced[:, self._saved if self._keeps_trajectories else []]


def _remarks(fit: Fit, is_counted: np.ndarray, has_first_count: bool) -> list[str]:
    """On counts that may not cover the time that their author had in mind."""
    edges = np.union1d(0, fit.times)
    if np.any(fit.values[fit.times == 0][:, is_counted] > 0):
        return ["the count at t = 0 was left out, as it covers no time: set `origin` one interval earlier"]
    if has_first_count and len(edges) > 2 and edges[1] > 1.5 * np.diff(edges[1:]).max():
        return [
            "the first count is taken to cover all the time since t = 0: "
            "if it does not, add an empty row where it starts"
        ]
    return []
