"""Refinement: solve at ever finer resolutions, each point for only as long as its answer could still improve.

A kernel has static shapes, so a finer resolution is another kernel, and this loop runs between kernels. What a point
is given depends on its own attempts alone, and never on the points beside it.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxepi.engine.device import rows, set_rows

Resolution = TypeVar("Resolution")


class Attempt(NamedTuple):
    """What one resolution gives for some points."""

    answer: Any  # a tree of arrays with a first axis of points. Of a single point it may be any object
    is_unsettled: np.ndarray | bool  # a finer resolution could improve on it
    # Whether it takes the place of the last answer. A finer run that gives up may say less than a coarser one.
    is_better: np.ndarray | bool = True


def refine(
    attempt: Callable[[Resolution, np.ndarray], Attempt], resolutions: Iterable[Resolution], count: int = 1
) -> Any:
    """The best answer for each of `count` points.

    `attempt(resolution, indices)` solves those points that are still unsettled. A point that is unsettled at the last
    resolution keeps its last answer, whose status must say so. `resolutions` are drawn one at a time, so a generator
    may choose the next from what the last one showed.
    """
    best, unsettled = None, np.arange(count)
    for resolution in resolutions:
        found = attempt(resolution, unsettled)
        is_better = np.broadcast_to(found.is_better, len(unsettled))
        if best is None or (len(unsettled) == count and is_better.all()):
            best = found.answer
        elif is_better.any():
            set_rows(best, unsettled[is_better], rows(found.answer, is_better))
        unsettled = unsettled[np.broadcast_to(found.is_unsettled, len(unsettled))]
        if not len(unsettled):
            break
    return best
