"""What [optimize] and [fit] share: one kernel for the model's values and their derivatives by the varied parameters.

A search evaluates the model thousands of times, so it makes single runs, with no estimate of their error. Each point
has a level, which its question raises when a check of the answer fails. Level n has the cells of a simulation's level
n + 1, which is the run that a sweep would keep. Its steps are far shorter than a sweep's, except in the *rough* runs
that explore. Derivatives are taken in forward mode, so the cost grows with the number of varied parameters.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Points, by_key
from jaxepi.engine.kernel import Kernel
from jaxepi.model import Model
from jaxepi.numerics.precision import by_precision
from jaxepi.question.question import Question, worst
from jaxepi.question.refinement import Attempt, refine
from jaxepi.search import explore
from jaxepi.search.local import Local
from jaxepi.search.multistart import Search
from jaxepi.search.ranges import Ranges, defaults_of
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.refine import Needs, as_needed
from jaxepi.simulation.resolution import Limits, Resolution
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status

# From one point's inputs, its simulation and the resolution for steady states: numbers and a status.
Measure = Callable[[Mapping[str, Array], Solution | None, AgeResolution], tuple[Array, Array]]

LAST_LEVEL = 3
_SURVEYED_LEVELS = 3  # at which the starts are tried, before a point is given up
_ROUGH_STEPS = 3000  # a start that needs more is stiff, and seldom near the answer
_FINE_STEPS = 16_000
_MORE_STEPS = 5  # the factor by which both grow from level to level
_STEPS_PER_TIME = 8  # allowed besides, for each saved time: steps may have to be as short as their spacing
_ROUGH_STEP_TOLERANCE = 1e-5
# A minimum is found to only the square root of its noise. So a fine run's step tolerance is this share of the sweep's
# tolerance, or the second number if that is less, and it falls by the third from level to level.
_FINE_SHARE, _FINE_STEP_TOLERANCE, _TIGHTENING = 1e-4, 1e-8, 0.3
# Between the engines. Derivatives are not under the control of the step, and a rough run's are far from accurate.
_AGREEMENT = Agreement(1e-2, is_path=True)
_HELD_BYTES = 2**26  # on a processor
_CARD_FACTOR = 8  # a GPU holds so many times more
_SEARCH_BYTES = 500  # of one start, for each entry of the small matrices that the search keeps


class Measured(NamedTuple):
    """Each with a first axis of lanes. A lane is one start of one point."""

    values: np.ndarray  # NaN where the status is not ok
    slopes: np.ndarray  # their derivatives, with a last axis of varied parameters
    status: np.ndarray
    overflows: np.ndarray  # see `Solution`
    is_stiff: np.ndarray


class Probe:
    """Measures the model at a level: 0 serves most points, and each further one is finer and may take more steps."""

    def __init__(
        self,
        model: Model,
        tolerance: float,
        starts: int,
        ranges: Ranges,
        measure: Measure,
        simulation: Simulation | None,
        times: np.ndarray,
        needs_panels: bool = False,
    ) -> None:
        """If `measure` `needs_panels`, it has integrals over age without a closed form."""
        self.ranges, self.starts, self.defaults = ranges, starts, defaults_of(ranges, model)
        self._measure, self._simulation, self._times = measure, simulation, times
        self._tolerance, self._needs_panels = tolerance, needs_panels
        self._saved_bytes = 8 * len(times) * len(simulation.structure.columns) if simulation else 0
        self._kernel = Kernel(self._differentiated, lanes=32 if simulation else 256, agreement=_AGREEMENT)

    def step_tolerance(self, level: Any) -> Any:
        """Of the fine runs at a level, or at an array of levels. It stays clear of rounding."""
        first = min(_FINE_SHARE * self._tolerance, _FINE_STEP_TOLERANCE)
        return np.maximum(first * _TIGHTENING**level, by_precision(1e-12, 1e-6))

    def _limits(self, level: int, is_rough: bool) -> np.ndarray:
        steps = (_ROUGH_STEPS if is_rough else _FINE_STEPS) * _MORE_STEPS**level
        step_tolerance = _ROUGH_STEP_TOLERANCE if is_rough else self.step_tolerance(level)
        return Limits.packed(
            self._tolerance, step_tolerance, most_steps=steps + _STEPS_PER_TIME * len(self._times)
        )

    def _differentiated(
        self,
        values: Mapping[str, Array],
        times: Array,
        limits: Array,
        age_resolution: AgeResolution,
        resolution: Resolution | None,
    ) -> tuple[Array, ...]:
        """The fields of `Measured`, for one lane."""

        def measured(varied: Array) -> tuple[Array, tuple[Array, ...]]:
            inputs = {**values, **dict(zip(self.ranges, varied, strict=True))}
            if not (self._simulation and resolution):
                numbers, status = self._measure(inputs, None, age_resolution)
                return numbers, (status, jnp.asarray(False), jnp.asarray(False))
            solution = self._simulation.solve(inputs, times, resolution, limits)
            numbers, status = self._measure(inputs, solution, age_resolution)
            return numbers, (jnp.maximum(status, solution.status), solution.overflows, solution.is_stiff)

        varied = jnp.stack([values[name] for name in self.ranges])
        along = jax.vmap(
            lambda unit: jax.jvp(measured, (varied,), (unit,), has_aux=True), out_axes=(None, -1, None)
        )
        numbers, derivatives, (status, overflows, is_stiff) = along(jnp.eye(len(varied)))
        is_ok = status == Status.ok
        return (
            jnp.where(is_ok, numbers, jnp.nan),
            jnp.where(is_ok, derivatives, 0),
            status,
            overflows,
            is_stiff,
        )

    def groups(self, points: Points) -> list[Points]:
        """The points, in groups whose starts fit in memory."""
        size = len(self.ranges)
        start_bytes = (1 + size) * self._saved_bytes + _SEARCH_BYTES * (size + 2) ** 2
        held_bytes = _HELD_BYTES * (_CARD_FACTOR if points.device.card else 1)
        return points.in_groups(max(held_bytes // (self.starts * start_bytes), 1))

    def causes(
        self, points: Points, faults: np.ndarray, questions: Sequence[Question], otherwise: int
    ) -> np.ndarray:
        """Of the `faults` of points whose every start fails: what the sweep's other questions say of the first.

        Where they find nothing as bad, the cause is `otherwise`. So the search's own kernel need carry no cause.
        """
        causes = np.where(faults, otherwise, 0)
        if len(failed := np.flatnonzero(faults)):
            axes, shares = explore.starts(self.ranges, self.defaults, 1)
            first = zip(self.ranges, axes.place(shares, np).T.repeat(len(failed), 1), strict=True)
            there = points.take(failed).given(dict(first))
            status, found = worst([question(there) for question in questions])
            causes[failed] = np.where(status == faults[failed], found, otherwise)
        return causes

    def __call__(self, points: Points, levels: np.ndarray, is_rough: bool) -> Measured:
        """`points` are lanes here, each with its level."""
        points = replace(points, expected=points.expected * self.starts)
        found = by_key(levels, lambda indices, level: self._at_level(points.take(indices), level, is_rough))
        return found._replace(values=found.values.astype(float), slopes=found.slopes.astype(float))

    def _at_level(self, points: Points, level: int, is_rough: bool) -> Measured:
        simulation, limits = self._simulation, self._limits(level, is_rough)
        age_resolution = AGE_RESOLUTIONS[
            min(1 + level, len(AGE_RESOLUTIONS) - 1) if self._needs_panels else 0
        ]

        def run(some: Points, capacity: int, is_implicit: bool) -> Measured:
            resolution = simulation.resolution(1 + level, capacity, is_implicit) if simulation else None
            found = Measured(
                *self._kernel(some, self._times, limits, age_resolution=age_resolution, resolution=resolution)
            )
            # A few stiff starts among others are not worth a kernel of their own.
            return found._replace(is_stiff=found.is_stiff & (level > 0 or not is_rough))

        return as_needed(run, points, Needs.least(points.count))


class Solver:
    """The search for one group of points, each at its own level. A question says what it minimises.

    In its methods, `places` are values of the varied parameters, by lane, and `index` gives the point of each lane.
    """

    def __init__(self, probe: Probe, points: Points, accuracy: tuple[float, float]) -> None:
        self.probe, self.points = probe, points
        self.search = Search(
            probe.ranges, points.count, accuracy, points.device, points.expected * probe.starts
        )
        self.everyone, self.levels = np.arange(points.count), np.zeros(points.count, int)

    def local(self, index: np.ndarray, places: np.ndarray, found: Measured) -> Local:
        """The objective and the constraints, from what was measured."""
        raise NotImplementedError

    def at(self, index: np.ndarray, places: np.ndarray) -> Points:
        return self.points.take(index).given(dict(zip(self.probe.ranges, places.T, strict=True)))

    def measured(self, index: np.ndarray, places: np.ndarray, is_rough: bool = False) -> Measured:
        return self.probe(self.at(index, places), self.levels[index], is_rough)

    def evaluate(self, index: np.ndarray, places: np.ndarray, is_rough: bool) -> Local:
        return self.local(index, places, self.measured(index, places, is_rough))

    def survey(self) -> tuple[explore.Walker, np.ndarray, Measured, np.ndarray]:
        """The starts, the point of each, a rough look at each, and each point's status if all its starts fail.

        It raises the level of a point whose every start needs many steps.
        """
        starts = self.probe.starts
        walkers = self.search.starts(self.probe.defaults, starts)

        def attempt(level: int, indices: np.ndarray) -> Attempt:
            self.levels[indices] = level
            lanes = np.ravel(starts * indices[:, None] + np.arange(starts))
            found = self.measured(indices.repeat(starts), walkers.trial[lanes], is_rough=True)
            by_point = Measured(*(field.reshape(len(indices), starts, *field.shape[1:]) for field in found))
            return Attempt(by_point, by_point.status.min(1) == Status.inaccurate)

        by_point = refine(attempt, range(_SURVEYED_LEVELS), self.points.count)
        by_lane = Measured(*(field.reshape(-1, *field.shape[2:]) for field in by_point))
        return walkers, self.everyone.repeat(starts), by_lane, by_point.status.min(1)
