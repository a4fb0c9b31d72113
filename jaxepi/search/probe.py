"""What [optimize] and [fit] share: one kernel for the model's values and their slopes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.causes import Cause
from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Points, by_key, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.model import Model
from jaxepi.numerics.precision import by_precision
from jaxepi.question.question import Question, worst
from jaxepi.search import explore
from jaxepi.search.local import Local
from jaxepi.search.multistart import Search
from jaxepi.search.ranges import Ranges, defaults_of
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.refine import as_needed
from jaxepi.simulation.resolution import MESHES, Resolution
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status

# From one point's inputs, its simulation and the effort for steady states: numbers and a status.
Measure = Callable[[Mapping[str, Array], Solution | None, AgeResolution], tuple[Array, Array]]

LAST_LEVEL = 3
_ROUGH_STEPS = 3000  # a start that needs more is stiff, and seldom near the answer
_FINE_STEPS = 16_000
_HELD_BYTES = 2**26


class Measured(NamedTuple):
    values: np.ndarray  # lane, ...; NaN where the status is not ok
    slopes: np.ndarray  # the same, and then by varied parameter
    status: np.ndarray
    overflows: np.ndarray
    is_stiff: np.ndarray


class Probe:
    """Measures at a level of accuracy: 0 serves most points, and each further one is finer and more patient."""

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
        self.ranges, self._measure, self._simulation, self._times = ranges, measure, simulation, times
        self._tolerance, self._needs_panels = tolerance, needs_panels
        self._is_meshed = bool(simulation and simulation.structure.meshed)
        self.defaults = defaults_of(ranges, model)
        self._saved_bytes = 8 * len(times) * len(simulation.structure.columns) if simulation else 0
        self.starts = starts
        # Slopes are not under the control of the step, and a rough run's are far less accurate than its values.
        self._kernel = Kernel(self._differentiated, 32 if simulation else 256, Agreement(1e-2, is_path=True))

    def step_tolerance(self, level: Any) -> Any:
        """Far below the sweep's own, because a minimum is found to only the square root of its noise."""
        return np.maximum(min(1e-4 * self._tolerance, 1e-8) * 0.3**level, by_precision(1e-12, 1e-6))

    def _differentiated(
        self,
        values: Mapping[str, Array],
        times: Array,
        limits: Array,
        age_resolution: AgeResolution,
        resolution: Resolution,
    ) -> tuple[Array, ...]:
        def measured(varied: Array) -> tuple[Array, tuple[Array, ...]]:
            inputs = {**values, **dict(zip(self.ranges, varied, strict=True))}
            solution = self._simulation.solve(inputs, times, resolution, limits) if self._simulation else None
            numbers, status = self._measure(inputs, solution, age_resolution)
            if solution is None:
                return numbers, (status, jnp.asarray(False), jnp.asarray(False))
            return numbers, (
                jnp.maximum(status, solution.status),
                solution.overflows,
                solution.cause == Cause.STIFF.code(),
            )

        varied = jnp.stack([values[name] for name in self.ranges])
        numbers, slopes, (status, *needs) = jax.vmap(
            lambda unit: jax.jvp(measured, (varied,), (unit,), has_aux=True), out_axes=(None, -1, None)
        )(jnp.eye(len(varied)))
        return (
            jnp.where(status == Status.ok, numbers, jnp.nan),
            jnp.where(status == Status.ok, slopes, 0),
            status,
            *needs,
        )

    def groups(self, points: Points) -> list[Points]:
        """The points, in groups whose starts fit in memory."""
        size = len(self.ranges)
        per_point = self.starts * ((1 + size) * self._saved_bytes + 500 * (size + 2) ** 2)
        return points.in_groups(max(_HELD_BYTES * (8 if points.device.card else 1) // per_point, 1))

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
        points = replace(points, expected=points.expected * self.starts)

        def at_level(chosen: np.ndarray, level: int) -> Measured:
            steps = (_ROUGH_STEPS if is_rough else _FINE_STEPS) * 5**level + 8 * len(self._times)
            limits = np.array([self._tolerance, 1e-5 if is_rough else self.step_tolerance(level), 1, steps])
            age_resolution = AGE_RESOLUTIONS[min(1 + level, 2) * self._needs_panels]
            mesh = MESHES[(1 + level) * self._is_meshed]

            def run(some: Points, capacity: int, is_implicit: bool) -> Measured:
                resolution = Resolution(mesh, capacity, is_implicit)
                found = Measured(
                    *self._kernel(
                        some, self._times, limits, age_resolution=age_resolution, resolution=resolution
                    )
                )
                # A few stiff starts among others are not worth a kernel of their own.
                return found._replace(is_stiff=found.is_stiff & (level > 0 or not is_rough))

            return as_needed(run, points.take(chosen), np.zeros((len(chosen), 2), int))[0]

        found = by_key(levels, at_level)
        return found._replace(values=found.values.astype(float), slopes=found.slopes.astype(float))


class Solver:
    """The search for one group of points, each at its own level. A question says what it minimises."""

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
        walkers, index = self.search.starts(self.probe.defaults, starts), self.everyone.repeat(starts)
        found = self.measured(index, walkers.trial, is_rough=True)
        for level in (1, 2):
            is_slow = found.status.reshape(-1, starts).min(1) == Status.inaccurate
            self.levels[is_slow] = level
            if len(again := np.flatnonzero(is_slow[index])):
                set_rows(found, again, self.measured(index[again], walkers.trial[again], is_rough=True))
        return walkers, index, found, found.status.reshape(-1, starts).min(1)
