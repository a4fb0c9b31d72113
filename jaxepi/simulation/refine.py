"""Error control: run each point at two levels, and run again, finer, only the points where the two differ."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Points, by_key, joined, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.simulation.problem import Amend, Simulation
from jaxepi.simulation.resolution import LEAST_SHARE, MAX_CAPACITY, MESHES, Resolution, limits
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status

_HELD_BYTES = 2**25  # of saved values, on a processor


class Refined(NamedTuple):
    """Points come first. A run that ended early has its saved values up to then, and no peaks or error."""

    saved: Any  # point, time, column
    peaks: Any
    peak_times: Any
    status: Any
    cause: Any
    error: Any


class Pair(NamedTuple):
    """The finer of two runs, and how it compares with the coarser."""

    saved: Any
    peaks: Any
    peak_times: Any
    status: Any
    cause: Any
    error: Any  # the largest difference, as a share of each quantity's largest value, while both ran
    fails_alike: Any  # both stopped with the same status, at the same time
    ran_through: Any  # both did
    overflows: Any
    is_stiff: Any


def compared(
    simulation: Simulation,
    amend: Amend | None,
    values: Mapping[str, Array],
    times: Array,
    both: Array,
    mesh: int,
    capacity: int,
    is_implicit: bool,
) -> Pair:
    """Two runs of one point, with `both` rows of limits, on this of MESHES and on the next."""

    def run(values: Mapping[str, Array], limits: Array, mesh: int) -> Solution:
        return simulation.solve(values, times, Resolution(MESHES[mesh], capacity, is_implicit), limits, amend)

    if simulation.structure.meshed:
        coarse, fine = run(lax.stop_gradient(values), both[0], mesh), run(values, both[1], mesh + 1)
    else:
        traces = lax.map(lambda limits: run(values, limits, 0), both)
        coarse, fine = rows(traces, 0), rows(traces, 1)
    coarse, held = lax.stop_gradient((coarse, fine))
    least = float(jnp.finfo(fine.saved.dtype).tiny)
    ran_through = (fine.status == Status.ok) & (coarse.status == Status.ok)
    is_shared = ran_through | ~jnp.isnan(held.saved - coarse.saved)
    if simulation.structure.observed and not amend:
        # A formula of the user's own may be 0/0 at some times, and that is no error of the run.
        is_own = np.arange(held.saved.shape[1]) >= held.saved.shape[1] - len(simulation.structure.observed)
        is_shared &= ~is_own | jnp.isfinite(held.saved) | jnp.isfinite(coarse.saved)
    difference, size = (
        jnp.where(is_shared, jnp.abs(x), 0).max(0) for x in (held.saved - coarse.saved, held.saved)
    )
    structure, heights = simulation.structure, held.peaks
    if structure.equations.strata:
        heights += LEAST_SHARE * heights[structure.peaks.total_of]
        size += LEAST_SHARE * (0 if amend else size[structure.saved.total_of])
    peaks = jnp.where(ran_through, jnp.abs(held.peaks - coarse.peaks) / (heights + least), 0)
    error = jnp.hstack([difference / (size + least), peaks, held.quadrature_error]).max()
    gap = jnp.maximum(held.ending[0] - coarse.ending[1], coarse.ending[0] - held.ending[1])
    return Pair(
        fine.saved,
        jnp.where(fine.status == Status.ok, fine.peaks, jnp.nan),
        jnp.where(fine.status == Status.ok, fine.peak_times, jnp.nan),
        fine.status,
        fine.cause,
        error,
        (fine.status != Status.ok) & (fine.status == coarse.status) & (gap <= 1e-3 * times[-1]),
        ran_through,
        fine.overflows | coarse.overflows,
        (fine.cause == Cause.STIFF.code()) | (coarse.cause == Cause.STIFF.code()),
    )


def judged(pair: Pair, tolerance: float, is_faulty: Any, xp: Any = jnp) -> Refined:
    """What a pair says if no finer one follows. Unless the model `is_faulty`, a run's fault is the stepper's."""
    has_run = pair.status == Status.ok
    is_done = is_faulty | (pair.ran_through & (pair.error <= tolerance))
    cause = xp.where(is_done | ~has_run, pair.cause, Cause.TOLERANCE.code())
    error = xp.where(pair.ran_through, pair.error, np.nan)
    return Refined(*pair[:3], xp.where(is_done, pair.status, int(Status.inaccurate)), cause, error)


class Refiner:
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
        self.simulation, self.times, self.tolerance, self._amend = simulation, times, tolerance, amend
        self._keeps_paths = keeps_paths
        path_bytes = 8 * len(times) * len(simulation.structure.columns)
        self._bytes = 8 * len(simulation.structure.columns) * (len(times) if keeps_paths else 1)
        agreement = Agreement(2 * tolerance, lambda pair: (pair.status, pair.saved, pair.peaks), is_path=True)
        lanes = 1 if is_wide else min(64, max(_HELD_BYTES // path_bytes, 1))
        self._kernel = Kernel(self._pair, lanes, None if is_wide else agreement)

    def _pair(self, values: Mapping[str, Array], times: Array, both: Array, **static: Any) -> Pair:
        pair = compared(self.simulation, self._amend, values, times, both, **static)
        return pair if self._keeps_paths else pair._replace(saved=pair.saved[-1:])

    def __call__(self, points: Points) -> Refined:
        size = max(_HELD_BYTES * (8 if points.device.card else 1) // self._bytes, 1)
        return joined([self._refined(group) for group in points.in_groups(size)])

    def _refined(self, points: Points) -> Refined:
        best: Any = None
        open_points, needs = _alike_together(points), np.zeros((points.count, 2), int)
        for level in range(len(MESHES) - 1):
            pair = self._at_level(level, points, open_points, needs)
            # A fault that both levels find at one time is the model's. The stepper's own moves with the level.
            is_faulty = pair.fails_alike & ((pair.status > Status.inaccurate) | (level > 1))
            found = judged(pair, self.tolerance, is_faulty, np)
            if best is None:
                best = Refined(*(np.empty_like(x, float if x.dtype.kind == "f" else np.int32) for x in found))
                has_run = np.zeros(points.count, bool)
            # A coarser run that reached the end says more than a finer one that merely gave up.
            is_better = is_faulty | (pair.status == Status.ok) | ~has_run[open_points]
            set_rows(best, open_points[is_better], rows(found, is_better))
            best.cause[open_points] = found.cause
            has_run[open_points] |= pair.status == Status.ok
            is_done = (found.status == Status.ok) | (
                is_faulty & (~(pair.error > self.tolerance) | (level > 1))
            )
            can_go_on = (pair.cause != Cause.STEP_LIMIT.code()) & ~pair.overflows
            if not len(open_points := open_points[can_go_on & ~is_done]):
                break
        return best

    def _at_level(self, level: int, points: Points, chosen: np.ndarray, needs: np.ndarray) -> Pair:
        """Without cells, one kernel serves every level. `needs` is updated: see `as_needed`."""

        def pair_of(chosen: np.ndarray, level: int, mesh: int) -> Pair:
            both = np.array([limits(self.tolerance, level), limits(self.tolerance, level + 1)])
            pair, needs[chosen] = as_needed(
                partial(self._run, both, mesh), points.take(chosen), needs[chosen]
            )
            return pair

        is_meshed = bool(self.simulation.structure.meshed)
        pair = pair_of(chosen, level, level * is_meshed)
        # A near miss is often the time steps' fault, and shorter ones need no kernel of their own.
        is_near = pair.ran_through & (pair.error > self.tolerance) & (pair.error < 5 * self.tolerance)
        if is_meshed and level == 0 and len(near := np.flatnonzero(is_near)):
            set_rows(pair, near, pair_of(chosen[near], 1, 0))
        return pair

    def _run(self, both: np.ndarray, mesh: int, points: Points, capacity: int, is_implicit: bool) -> Pair:
        return self._kernel(points, self.times, both, mesh=mesh, capacity=capacity, is_implicit=is_implicit)


def as_needed(
    run: Callable[[Points, int, bool], Any], points: Points, needs: np.ndarray
) -> tuple[Any, np.ndarray]:
    """`run(points, capacity, is_implicit)`, and again for the points that overflow or are stiff.

    `needs` holds those two settings for each point, and comes back as they were in the end.
    """
    found = by_key(needs @ [2, 1], lambda chosen, key: run(points.take(chosen), key // 2, key % 2 == 1))
    more = np.stack([found.overflows & (needs[:, 0] < MAX_CAPACITY), found.is_stiff], 1)
    if len(again := np.flatnonzero(more.any(1))):
        better, needs[again] = as_needed(run, points.take(again), (needs + more)[again])
        set_rows(found, again, better)
    return found, needs


def _alike_together(points: Points) -> np.ndarray:
    """The points along Morton's curve. Neighbours on it take much the same steps, so lanes seldom wait."""
    code, columns = np.zeros(points.count, np.int64), [x for x in points.values.values() if x.ndim == 1][:6]
    ranks = [np.argsort(np.argsort(column, kind="stable")) * 1024 // points.count for column in columns]
    for bit in range(9, -1, -1):
        for rank in ranks:
            code = 2 * code + (rank >> bit & 1)
    return np.argsort(code, kind="stable")
