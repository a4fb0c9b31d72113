"""Minimising at many points at once, each from many starts.

A lane is one start of one point. The model and the optimiser are separate kernels, each compiled once, and
between their calls the lanes that have finished are dropped.

The stages are `starts`, `explored`, `descend` and `settled`. Each lane's search is local, so a minimum is missed if no
start leads to it.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.engine.device import Device, Points, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.search import explore
from jaxepi.search.descent import Criteria, Descent, descended, first_descender
from jaxepi.search.local import Local
from jaxepi.search.ranges import Ranges

# From each lane's point and place, and whether a rough answer will do. Lanes come first in every array.
Evaluate = Callable[[np.ndarray, np.ndarray, bool], Local]

_STEPS_BETWEEN_CULLS = 8  # a cull stops the lanes that are too far behind their point's best
_HOPE = 10  # a lane is behind if this many times its gain since the last cull would not put it ahead
_NEAR_BOUND = 1e-8, 1e-4  # in units of its scale, the distances from which a parameter is tried on a bound


class Ends(NamedTuple):
    """Where lanes ended, by point and then by lane."""

    places: np.ndarray
    values: np.ndarray  # of the objective; infinite where the model had no value
    violations: np.ndarray  # 0 where the constraints are met
    is_converged: np.ndarray
    scales: np.ndarray  # of the parameters there
    slack: np.ndarray  # a difference in the objective that does not count


@cache
def _kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(lambda arguments: function(*arguments), 256, None)  # it calls LAPACK, which only XLA can


@dataclass
class Search:
    """The searches of `count` points, within the same ranges."""

    ranges: Ranges
    count: int  # of points
    accuracy: tuple[float, float]  # `tight` and `loose` of Criteria
    device: Device
    expected: int = 1  # starts in the whole sweep

    def __post_init__(self) -> None:
        self.low, self.high = np.array(list(self.ranges.values()), float).T
        self.typical = np.zeros(self.count)  # the size of each point's objective, once it is explored

    def _each(self, function: Callable[..., Any], *trees: Any) -> Any:
        """A function of one lane, for all. Its arithmetic is float64, whatever the model's."""
        lanes = Points(trees, len(jax.tree.leaves(trees)[0]), self.device, self.expected)
        with jax.enable_x64(True):
            return _kernel(function)(lanes)

    def starts(self, defaults: Mapping[str, float], count: int) -> explore.Walker:
        """The same `count` starts for every point, with the lanes of each point together."""
        first = self._each(explore.first_walker, *explore.starts(self.ranges, defaults, count))
        return rows(first, np.tile(np.arange(count), self.count))

    def explored(self, evaluate: Evaluate, walkers: explore.Walker, first: Local, share: int) -> np.ndarray:
        """Places to descend from, by point and lane: one for every `share` starts.

        `first` is what the starts found. Twice as many as will be kept take Adam's steps.
        """
        walkers = self._each(explore.walked, walkers, first)
        starts = len(walkers.value) // self.count
        kept = max(starts // share, min(starts, 2))
        walkers, points = self._best(walkers, min(2 * kept, starts))
        for _ in range(explore.STEPS):
            if len(alive := np.flatnonzero(np.isfinite(walkers.value))):
                local = evaluate(points[alive], walkers.trial[alive], True)
                set_rows(walkers, alive, self._each(explore.walked, rows(walkers, alive), local))
        walkers, _ = self._best(walkers, kept)
        self.typical = np.nan_to_num(np.abs(walkers.value.reshape(self.count, -1)[:, 0]), posinf=0)
        return walkers.best.reshape(self.count, -1, len(self.low))

    def _best(self, walkers: explore.Walker, kept: int) -> tuple[explore.Walker, np.ndarray]:
        """The `kept` best walkers of each point, and the point of each.

        Two rankings take turns. One puts feasibility first. The other adds the violation to the objective, so that a
        cheap start that is nearly feasible is not lost.
        """
        value, broken = (column.reshape(self.count, -1) for column in (walkers.value, walkers.violation))
        by_feasibility = np.argsort(np.lexsort((value, broken)), axis=1)
        with np.errstate(invalid="ignore"):
            by_merit = np.argsort(np.argsort(value + np.abs(value) * broken, axis=1, kind="stable"), axis=1)
        order = np.argsort(np.minimum(by_feasibility, by_merit + 0.5), axis=1)[:, :kept]
        points = np.repeat(np.arange(self.count), kept)
        return rows(walkers, points * value.shape[1] + order.ravel()), points

    def descend(self, evaluate: Evaluate, points: np.ndarray, places: np.ndarray) -> Ends:
        """Where the descents end that begin at `places`, which are by point and lane, for these of the points."""
        shape, size = places.shape[:2], places.shape[2]
        points, places = np.repeat(points, shape[1]), places.reshape(-1, size)
        tight, loose = (np.full(len(points), share) for share in self.accuracy)
        low, high = (np.broadcast_to(bound, places.shape) for bound in (self.low, self.high))
        local = evaluate(points, places, False)
        lanes = self._each(
            first_descender, Criteria(low, high, tight, loose, self.typical[points]), places, local
        )
        going, earlier = np.arange(len(points)), np.full(shape, np.inf)
        for step in itertools.count(1):
            set_rows(lanes, going, self._each(descended, rows(lanes, going), local))
            if step % _STEPS_BETWEEN_CULLS == 0:
                ends = self._ends(lanes.state, shape)
                merits = ends.values + lanes.state.penalty_weight.reshape(shape) * ends.violations
                lanes.state.is_done[_cannot_overtake(ends, merits, earlier).ravel()] = True
                earlier = merits
            if not len(going := going[~lanes.state.is_done[going]]):
                break
            local = evaluate(points[going], lanes.trial[going], False)
        return self._ends(lanes.state, shape)

    def _ends(self, state: Descent, shape: tuple[int, ...]) -> Ends:
        local = state.local
        broken = np.max(local.values[:, 1:] * state.is_broken, axis=1, initial=0)
        # Near a minimum, a move of ten times the loose tolerance changes the objective by about its square.
        slack = 100 * self.accuracy[1] ** 2 * local.sizes[:, 0] + 3 * local.noise[:, 0]
        ends: tuple[Any, ...] = state.place, local.values[:, 0], broken, state.is_converged
        ends += state.scale, slack
        return Ends(*(column.reshape(*shape, *column.shape[1:]).copy() for column in ends))

    def settled(self, evaluate: Evaluate, points: np.ndarray, ends: Ends) -> Ends:
        """Each point's best lane, with any parameter that has all but reached a bound put on it."""
        broken, every = np.where(np.isfinite(ends.values), ends.violations, np.inf), np.arange(len(points))
        # A lane that converged stands for any that is not clearly better.
        slack = ends.slack[every, np.lexsort((ends.values, broken))[:, 0], None]
        favoured = ends.values - slack * ends.is_converged, broken * (1 - 0.01 * ends.is_converged)
        best = rows(ends, (every, np.lexsort(favoured)[:, 0]))
        for reach in _NEAR_BOUND:
            places = np.where(best.places - self.low < reach * best.scales, self.low, best.places)
            places = np.where(self.high - places < reach * best.scales, self.high, places)
            if len(moved := np.flatnonzero(np.any(places != best.places, axis=1))):
                local = evaluate(points[moved], places[moved], False)
                is_no_worse = local.values[:, 0] <= best.values[moved] + best.slack[moved]
                is_met = (local.values <= local.noise)[:, 1:].all(1)
                kept = moved[is_no_worse & is_met & np.isfinite(local.values).all(1)]
                best.places[kept] = places[kept]
        return best


def _cannot_overtake(ends: Ends, merits: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Whether a lane has no hope of beating the best of its point. `earlier` are the merits at the last cull."""
    feasible = np.where(ends.violations == 0, ends.values, np.inf)
    finished = np.where(ends.is_converged, feasible - ends.slack, np.inf)
    # Only one that has converged can stop a lane that ties with it.
    to_beat = np.minimum(feasible + ends.slack, finished).min(1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return (merits - _HOPE * np.abs(earlier - merits) > to_beat) & (ends.values > to_beat)
