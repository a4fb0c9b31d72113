"""The error of a simulation, estimated from two runs of one point at neighbouring levels.

The finer run is kept. The estimate is the largest difference between the two, over the saved values and the peaks,
each as a share of that quantity's largest value. So it is really the error of the coarser run, and as a rule it
overstates that of the result. It is blind to an error that both runs share, which is why every level is finer than the
last in everything: see `simulation.resolution`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.engine.device import rows
from jaxepi.simulation.problem import Amend, Simulation
from jaxepi.simulation.resolution import LEAST_SHARE
from jaxepi.simulation.structure import Structure
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status

_SAME_TIME = 1e-3  # of the horizon: two runs that fail closer together than this have found the same fault


class Comparison(NamedTuple):
    """The finer of two runs, and how it compares with the coarser. In a kernel or, with points first, out of one."""

    saved: Any
    peaks: Any
    peak_times: Any
    status: Any
    cause: Any
    error: Any  # for as long as both ran
    fails_alike: Any  # both stopped with the same status, at the same time
    ran_through: Any  # both did
    overflows: Any  # either did
    is_stiff: Any  # either was


class Refined(NamedTuple):
    """The result of a point. A run that ended early has its saved values up to then, and no peaks or error."""

    saved: Any  # by time and column
    peaks: Any
    peak_times: Any
    status: Any
    cause: Any
    error: Any


def compared(
    simulation: Simulation,
    amend: Amend | None,
    values: Mapping[str, Array],
    times: Array,
    limits: Array,
    mesh_level: int,
    capacity: int,
    is_implicit: bool,
) -> Comparison:
    """Two runs of one point, with the two rows of `limits`, on the mesh of this level and on that of the next."""

    def run(values: Mapping[str, Array], limits: Array, level: int) -> Solution:
        return simulation.solve(
            values, times, simulation.resolution(level, capacity, is_implicit), limits, amend
        )

    if simulation.structure.meshed:
        coarse, fine = (
            run(lax.stop_gradient(values), limits[0], mesh_level),
            run(values, limits[1], mesh_level + 1),
        )
    else:
        # Both have the same shapes, so the kernel needs only one copy of the stepper.
        both = lax.map(lambda row: run(values, row, mesh_level), limits)
        coarse, fine = rows(both, 0), rows(both, 1)
    error = _estimated_error(simulation.structure, *lax.stop_gradient((coarse, fine)), is_amended=bool(amend))
    gap = jnp.maximum(fine.ending[0] - coarse.ending[1], coarse.ending[0] - fine.ending[1])
    has_run = fine.status == Status.ok
    return Comparison(
        saved=fine.saved,
        peaks=jnp.where(has_run, fine.peaks, jnp.nan),
        peak_times=jnp.where(has_run, fine.peak_times, jnp.nan),
        status=fine.status,
        cause=fine.cause,
        error=error,
        fails_alike=~has_run & (fine.status == coarse.status) & (gap <= _SAME_TIME * times[-1]),
        ran_through=has_run & (coarse.status == Status.ok),
        overflows=fine.overflows | coarse.overflows,
        is_stiff=fine.is_stiff | coarse.is_stiff,
    )


def _estimated_error(structure: Structure, coarse: Solution, fine: Solution, is_amended: bool) -> Array:
    """NaN if two runs that reach the end have saved one. Amended columns are not those of the `structure`."""
    ran_through = (fine.status == Status.ok) & (coarse.status == Status.ok)
    differences = jnp.abs(fine.saved - coarse.saved)
    counts = ran_through | ~jnp.isnan(differences)
    if structure.observed and not is_amended:
        # A formula of the user's own may be 0/0 at some times, and that is no error of the run.
        columns = fine.saved.shape[1]
        is_own = np.arange(columns) >= columns - len(structure.observed)
        counts &= ~is_own | jnp.isfinite(fine.saved) | jnp.isfinite(coarse.saved)

    sizes, heights = jnp.where(counts, jnp.abs(fine.saved), 0).max(0), fine.peaks
    if structure.equations.strata:
        heights += LEAST_SHARE * heights[structure.peaks.total_of]
        if not is_amended:
            sizes += LEAST_SHARE * sizes[structure.saved.total_of]
    least = float(jnp.finfo(fine.saved.dtype).tiny)
    of_saved = jnp.where(counts, differences, 0).max(0) / (sizes + least)
    of_peaks = jnp.where(ran_through, jnp.abs(fine.peaks - coarse.peaks) / (heights + least), 0)
    return jnp.hstack([of_saved, of_peaks, fine.quadrature_error]).max()


def judged(found: Comparison, tolerance: float, is_faulty: Any, xp: Any) -> Refined:
    """The result if no finer run follows. `xp` is NumPy, or JAX's in a kernel.

    Unless the model itself `is_faulty`, a run that fails is merely `inaccurate`.
    """
    is_final = is_faulty | (found.ran_through & (found.error <= tolerance))
    has_own_cause = is_final | (found.status != Status.ok)
    return Refined(
        saved=found.saved,
        peaks=found.peaks,
        peak_times=found.peak_times,
        status=xp.where(is_final, found.status, int(Status.inaccurate)),
        cause=xp.where(has_own_cause, found.cause, Cause.TOLERANCE.code()),
        error=xp.where(found.ran_through, found.error, np.nan),
    )
