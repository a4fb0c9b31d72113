"""Control of a simulation's error: compare two levels, and go on to finer ones at the points where they differ.

A *level* sets the mesh in age and the tolerance of the time steps (`simulation.resolution`). The error at a level is
estimated as the difference from the next. A point that misses the tolerance at the last level is `inaccurate`.

There are two reasons to run a point again, and `question.refinement.refine` drives both. A finer level makes it more
accurate. And at any level it may need another kernel: one with more *capacity*, if its history or its cohorts
overflowed their arrays, or one with the implicit Runge-Kutta pair, if it proved stiff.

Under `jit`, `vmap` or `grad` no loop can run between kernels, so `at_one_level` compares once, and reports a miss.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Points, by_key, joined, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.numerics.lanes import when
from jaxepi.question.refinement import Attempt, refine
from jaxepi.simulation.comparison import Comparison, Refined, compared, judged
from jaxepi.simulation.problem import Amend, Simulation
from jaxepi.simulation.resolution import COMPARED_LEVELS, MAX_CAPACITY, Limits, paired_limits
from jaxepi.status import Status

_HELD_BYTES = 2**25  # of saved values at one time, on a processor
_GPU_FACTOR = 8  # a GPU holds so many times more
_MOST_LANES = 64  # points that the kernel runs side by side
# An error below so many tolerances is often that of the time steps. So shorter steps are tried before a finer mesh,
# which would have to be compiled.
_NEAR_MISS = 5
_TRUSTED_LEVEL = 2  # from here on, whatever stops both runs at one time is put down to the model
# By level, the most states for which `at_one_level` includes the implicit pair. It must compile that in case it is
# needed, which takes long with many states.
_MOST_IMPLICIT_STATES = 0, 40, 400
_MORTON_INPUTS, _MORTON_BITS = 6, 10  # so that a place on the curve fits in 63 bits


class Needs(NamedTuple):
    """For each point, what its runs have turned out to need of a `Resolution`."""

    capacity: np.ndarray
    is_implicit: np.ndarray

    @classmethod
    def least(cls, count: int) -> "Needs":
        return cls(np.zeros(count, int), np.zeros(count, bool))


def as_needed(run: Callable[[Points, int, bool], Any], points: Points, needs: Needs) -> Any:
    """`run(points, capacity, is_implicit)`, and again for each point whose result `overflows` or `is_stiff`.

    The points start from their `needs`, which are raised in place.
    """

    def attempt(_round: int, indices: np.ndarray) -> Attempt:
        capacity, is_implicit = rows(needs, indices)
        # One call for each combination of the two needs, which are packed into an integer key.
        found = by_key(
            2 * capacity + is_implicit,
            lambda alike, key: run(points.take(indices[alike]), key // 2, key % 2 == 1),
        )
        grows = found.overflows & (capacity < MAX_CAPACITY)
        changes_pair = found.is_stiff & ~is_implicit
        set_rows(needs, indices, Needs(capacity + grows, is_implicit | changes_pair))
        return Attempt(found, grows | changes_pair)

    return refine(attempt, itertools.count(), points.count)


class Refiner:
    """Simulates a batch of points, each at the first level that meets the tolerance."""

    def __init__(
        self,
        simulation: Simulation,
        times: np.ndarray,
        tolerance: float,
        amend: Amend | None = None,
        keeps_paths: bool = True,
        reads_past: bool = False,
    ) -> None:
        """`amend` runs inside the kernel, and may change what is saved and so what the tolerance covers.

        Unless it `keeps_paths`, only the last saved time is returned. `reads_past` says that `amend` works on a
        point's whole past. Its arrays are then so large that XLA runs them well, one point at a time.
        """
        self.simulation, self.times, self.tolerance = simulation, times, tolerance
        self._amend, self._keeps_paths = amend, keeps_paths
        row_bytes = 8 * len(simulation.structure.columns)
        self._point_bytes = row_bytes * (len(times) if keeps_paths else 1)
        if reads_past:
            self._kernel = Kernel(self._compared, 1, None)
        else:
            lanes = min(_MOST_LANES, max(_HELD_BYTES // (row_bytes * len(times)), 1))
            # What the native engine must reproduce of plain JAX. Each of the two may be off by the tolerance.
            agreement = Agreement(
                2 * tolerance, lambda found: (found.status, found.saved, found.peaks), is_path=True
            )
            self._kernel = Kernel(self._compared, lanes, agreement)

    def __call__(self, points: Points) -> Refined:
        """The results, with a first axis of points. They are computed in groups that fit in memory."""
        held_bytes = _HELD_BYTES * (_GPU_FACTOR if points.device.card else 1)
        return joined(
            [self._refined(group) for group in points.in_groups(max(held_bytes // self._point_bytes, 1))]
        )

    def _compared(
        self, values: Mapping[str, Array], times: Array, limits: Array, **static: Any
    ) -> Comparison:
        found = compared(self.simulation, self._amend, values, times, limits, **static)
        return found if self._keeps_paths else found._replace(saved=found.saved[-1:])

    def _refined(self, points: Points) -> Refined:
        """Take each point up the levels until it meets the tolerance, or a finer level could not help."""
        order = _morton_order(points)
        points, needs = points.take(order), Needs.least(points.count)
        has_reached_end, causes = np.zeros(points.count, bool), np.zeros(points.count, np.int32)

        def attempt(level: int, indices: np.ndarray) -> Attempt:
            found = self._at_level(level, points, indices, needs)
            # A failure of the stepper moves with the level. So if both runs stop at one time with a status that names a
            # fault, such as `negative`, it is the model's. If they merely give up there, only fine levels are believed.
            is_trusted = level >= _TRUSTED_LEVEL
            is_model_fault = found.fails_alike & ((found.status > Status.inaccurate) | is_trusted)
            result = judged(found, self.tolerance, is_model_fault, np)
            # Keep a coarser run that reached the end rather than a finer one that gave up, but report the last cause.
            is_better = is_model_fault | (found.status == Status.ok) | ~has_reached_end[indices]
            has_reached_end[indices] |= found.status == Status.ok
            causes[indices] = result.cause
            # What is saved before a fault must meet the tolerance too.
            is_done = (result.status == Status.ok) | (
                is_model_fault & (is_trusted | ~(found.error > self.tolerance))
            )
            # A finer level would need still more steps, and still more capacity.
            can_go_on = (found.cause != Cause.STEP_LIMIT.code()) & ~found.overflows
            return Attempt(result, can_go_on & ~is_done, is_better)

        best = refine(attempt, range(COMPARED_LEVELS), points.count)._replace(cause=causes)
        in_order = rows(best, np.argsort(order))
        return Refined(*(x.astype(float if x.dtype.kind == "f" else np.int32, copy=False) for x in in_order))

    def _at_level(self, level: int, points: Points, indices: np.ndarray, needs: Needs) -> Comparison:
        """Compare this level with the next, at the points with these indices. Their `needs` are raised in place.

        Without cells in age, levels differ only in their steps, and one kernel serves them all.
        """
        is_meshed = bool(self.simulation.structure.meshed)
        mesh_level = level if is_meshed else 0

        def with_steps_of(step_level: int, indices: np.ndarray) -> Comparison:
            limits, own_needs = paired_limits(self.tolerance, step_level), rows(needs, indices)

            def run(some: Points, capacity: int, is_implicit: bool) -> Comparison:
                return self._kernel(
                    some,
                    self.times,
                    limits,
                    mesh_level=mesh_level,
                    capacity=capacity,
                    is_implicit=is_implicit,
                )

            found = as_needed(run, points.take(indices), own_needs)
            set_rows(needs, indices, own_needs)
            return found

        found = with_steps_of(level, indices)
        is_near = (
            found.ran_through & (found.error > self.tolerance) & (found.error < _NEAR_MISS * self.tolerance)
        )
        if is_meshed and level == 0 and len(near := np.flatnonzero(is_near)):
            set_rows(found, near, with_steps_of(1, indices[near]))
        return found


def at_one_level(
    simulation: Simulation,
    amend: Amend | None,
    level: int,
    tolerance: float,
    values: Mapping[str, Array],
    times: Array,
) -> Refined:
    """One point, as a pure function. It has no second try, so its steps are one level finer than its cells."""
    limits, capacity = jnp.asarray(paired_limits(tolerance, level + 1)), min(level, MAX_CAPACITY)
    found = compared(simulation, amend, values, times, limits, level, capacity, is_implicit=False)
    states = simulation.state_count(values, simulation.resolution(level + 1, capacity))
    if states <= _MOST_IMPLICIT_STATES[min(level, len(_MOST_IMPLICIT_STATES) - 1)]:
        # Under `vmap` the points that are not stiff come along, and are given no steps.
        limits = limits.at[:, Limits._fields.index("most_steps")].multiply(found.is_stiff)
        implicitly = partial(
            compared, simulation, amend, values, times, limits, level, capacity, is_implicit=True
        )
        found = when(found.is_stiff, implicitly, found)
    return judged(found, tolerance, found.status != Status.ok, jnp)


def _morton_order(points: Points) -> np.ndarray:
    """The points along Morton's Z-curve through the ranks of their inputs.

    Neighbours on it take much the same steps, so those that are computed side by side seldom wait for each other.
    """
    inputs = [column for column in points.values.values() if column.ndim == 1][:_MORTON_INPUTS]
    ranks = [
        np.argsort(np.argsort(column, kind="stable")) * 2**_MORTON_BITS // points.count for column in inputs
    ]
    places = np.zeros(points.count, np.int64)
    for bit in reversed(range(_MORTON_BITS)):
        for rank in ranks:
            places = 2 * places + (rank >> bit & 1)
    return np.argsort(places, kind="stable")
