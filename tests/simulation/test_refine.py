"""Each point is run again only for as long as it needs something that it can be given."""

from typing import NamedTuple

import numpy as np

from jaxepi.engine.device import Points
from jaxepi.simulation.refine import Needs, as_needed
from jaxepi.simulation.resolution import COMPARED_LEVELS, MAX_CAPACITY, Limits, paired_limits


class Outcome(NamedTuple):
    capacity: np.ndarray
    overflows: np.ndarray
    is_stiff: np.ndarray


def test_a_point_gets_the_capacity_and_the_pair_that_it_needs_and_no_more():
    wanted = {"capacity": np.array([0, 2, 0, 1, 99]), "is_stiff": np.array([0, 0, 1, 1, 0], bool)}
    runs = []

    def run(points, capacity, is_implicit):
        runs.append(points.count)
        own = points.values
        return Outcome(
            np.full(points.count, capacity), own["capacity"] > capacity, own["is_stiff"] & (not is_implicit)
        )

    needs = Needs.least(5)
    found = as_needed(run, Points(wanted, 5), needs)
    assert found.capacity.tolist() == needs.capacity.tolist() == [0, 2, 0, 1, MAX_CAPACITY]
    assert needs.is_implicit.tolist() == wanted["is_stiff"].tolist()
    assert found.overflows.tolist() == [False] * 4 + [True] and not found.is_stiff.any()
    assert sum(runs) == 1 + 3 + 2 + 2 + (1 + MAX_CAPACITY)


def test_no_two_levels_take_the_same_steps_at_any_tolerance():
    for tolerance in 0.5, 1e-4, 1e-13:
        for level in range(COMPARED_LEVELS):
            coarse, fine = (Limits(*row) for row in paired_limits(tolerance, level))
            assert fine.step_tolerance < coarse.step_tolerance
            assert fine.steps_per_discontinuity > coarse.steps_per_discontinuity
