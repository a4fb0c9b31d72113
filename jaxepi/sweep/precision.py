"""Whether float32 is enough for a sweep, judged by a few of its points in float64."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxepi.question.column import Column
from jaxepi.question.question import Answers
from jaxepi.simulation.columns import FINAL, PEAK
from jaxepi.simulation.section import Simulate

_POINTS = 256
_MOST_BYTES = 2**27
_STEADY_TOLERANCE = 1e-4


def points_to_check(count: int, bytes_per_point: int) -> np.ndarray:
    """The first and last points, and others at random: even steps could follow one line of a grid."""
    wanted = max(min(_POINTS, _MOST_BYTES // bytes_per_point), 2)
    if count <= wanted:
        return np.arange(count)
    return np.unique([0, count - 1, *np.random.default_rng(0).integers(count, size=wanted - 2)])


def warning(
    rough: Answers, right: Answers, columns: Iterable[Column], simulate: Simulate | None
) -> str | None:
    """Names the columns that differ by more than their tolerance. It cannot speak for unchecked points."""
    # Each of the two simulations may be off by the tolerance.
    simulated = 2 * simulate.tolerance if simulate else _STEADY_TOLERANCE
    allowed = {"simulated": simulated, "steady": max(simulated, _STEADY_TOLERANCE)}
    missed: dict[str, Any] = {}
    for column in (column for column in columns if column.tolerance in allowed):
        leeway = allowed[column.tolerance] * _scale(column, right) if column.type == "float64" else None
        missed[column.name] = _misses(rough.columns[column.name], right.columns[column.name], leeway)
    for name, paths in right.trajectories.items():
        misses = _misses(rough.trajectories[name], paths, simulated * _largest(paths)[:, None])
        missed[f"the trajectory of {name}"] = misses.any(axis=1)

    anywhere = np.any(list(missed.values()), axis=0)
    if not anywhere.any():
        return None
    worst = sorted((name for name in missed if missed[name].any()), key=lambda name: -missed[name].sum())
    return (
        f"float32 is not enough for this sweep: {anywhere.sum()} of {len(anywhere)} points checked in "
        f"float64 differ, in {', '.join(worst[:4])}. Run it with --precision float64."
    )


def _scale(column: Column, right: Answers) -> np.ndarray:
    """What a column's error is measured against: its own size, but for values near a zero crossing."""
    size = np.abs(right.columns[column.name])
    finite = size[np.isfinite(size)]
    if column.kind == FINAL:
        # A final value is held to the largest on its path, which may not have been stored.
        if column.subject in right.trajectories:
            return _largest(right.trajectories[column.subject])
        return np.fmax(size, right.columns.get(PEAK.of(column.subject).name, finite.max(initial=0)))
    return np.fmax(size, 0.1 * np.median(finite) if len(finite) else 0)


@np.errstate(invalid="ignore")
def _misses(rough: np.ndarray, right: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
    differs = (rough != right) & ((rough == rough) | (right == right))
    return (
        differs if allowed is None else differs & ~(np.isfinite(right) & (np.abs(rough - right) <= allowed))
    )


def _largest(paths: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(np.abs(paths), axis=1)
