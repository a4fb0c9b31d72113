"""Control of a simulation's error: compare two levels, and go on to finer ones at the points where they differ.

There are two reasons to run a point again, and `question.refinement.refine` drives both. A finer level makes it more
accurate. And at any level it may need a kernel with more capacity, or with the implicit pair.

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
_CARD_FACTOR = 8  # a GPU holds so many times more
_MOST_LANES = 64
# An error within so many tolerances is often that of the time steps, and shorter ones need no kernel of their own.
_NEAR_MISS = 5
_TRUSTED_LEVEL = 2  # from here on, whatever stops both runs at one time is put down to the model
# By level. A traced call must compile the implicit pair in case it is needed, which takes long with age cells.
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
        is_wide: bool = False,
    ) -> None:
        """`amend` runs inside the kernel, and may change what is saved and so what the tolerance covers.

        Unless it `keeps_paths`, only the last saved time is returned. An `amend` that `is_wide` works on a point's
        whole past, in arrays so large that XLA runs them well.
        """
        self.simulation, self.times, self.tolerance = simulation, times, tolerance
        self._amend, self._keeps_paths = amend, keeps_paths
        row_bytes = 8 * len(simulation.structure.columns)
        self._point_bytes = row_bytes * (len(times) if keeps_paths else 1)
        if is_wide:
            self._kernel = Kernel(self._compared, 1, None)
        else:
            lanes = min(_MOST_LANES, max(_HELD_BYTES // (row_bytes * len(times)), 1))
            agreement = Agreement(
                2 * tolerance, lambda found: (found.status, found.saved, found.peaks), is_path=True
            )
            self._kernel = Kernel(self._compared, lanes, agreement)

    def __call__(self, points: Points) -> Refined:
        """With the points first."""
        held_bytes = _HELD_BYTES * (_CARD_FACTOR if points.device.card else 1)
        return joined(
            [self._refined(group) for group in points.in_groups(max(held_bytes // self._point_bytes, 1))]
        )

    def _compared(
        self, values: Mapping[str, Array], times: Array, limits: Array, **static: Any
    ) -> Comparison:
        found = compared(self.simulation, self._amend, values, times, limits, **static)
        return found if self._keeps_paths else found._replace(saved=found.saved[-1:])

    def _refined(self, points: Points) -> Refined:
        order = _morton_order(points)
        points, needs = points.take(order), Needs.least(points.count)
        has_run, causes = np.zeros(points.count, bool), np.zeros(points.count, np.int32)

        def attempt(level: int, indices: np.ndarray) -> Attempt:
            found = self._at_level(level, points, indices, needs)
            # A fault that both levels find at one time is the model's. The stepper's own moves with the level.
            is_trusted = level >= _TRUSTED_LEVEL
            is_faulty = found.fails_alike & ((found.status > Status.inaccurate) | is_trusted)
            result = judged(found, self.tolerance, is_faulty, np)
            # A coarser run that reached the end says more than a finer one that merely gave up, but for the cause.
            is_better = is_faulty | (found.status == Status.ok) | ~has_run[indices]
            has_run[indices] |= found.status == Status.ok
            causes[indices] = result.cause
            # What is saved before a fault must meet the tolerance too.
            is_done = (result.status == Status.ok) | (
                is_faulty & (is_trusted | ~(found.error > self.tolerance))
            )
            can_go_on = (found.cause != Cause.STEP_LIMIT.code()) & ~found.overflows
            return Attempt(result, can_go_on & ~is_done, is_better)

        best = refine(attempt, range(COMPARED_LEVELS), points.count)._replace(cause=causes)
        in_order = rows(best, np.argsort(order))
        return Refined(*(x.astype(float if x.dtype.kind == "f" else np.int32, copy=False) for x in in_order))

    def _at_level(self, level: int, points: Points, indices: np.ndarray, needs: Needs) -> Comparison:
        """Of these points, at this level and the next. Without cells, one kernel serves every level."""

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

        is_meshed = bool(self.simulation.structure.meshed)
        mesh_level = level if is_meshed else 0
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
    states = simulation.states(values, simulation.resolution(level + 1, capacity))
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
