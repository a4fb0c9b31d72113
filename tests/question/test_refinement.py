"""The driver of refinement, on the trapezoidal rule for the integral of exp(k*x) over [0, 1]."""

import numpy as np

from jaxepi.question.refinement import Attempt, refine

RATES = np.array([0.01, 4.0, 0.5])


def trapezoids(rates, panels):
    return np.trapezoid(np.exp(np.outer(rates, np.linspace(0, 1, panels + 1))), dx=1 / panels)


def test_each_point_stops_at_its_own_resolution():
    def attempt(panels, indices):
        fine, coarse = (trapezoids(RATES[indices], count) for count in (2 * panels, panels))
        return Attempt((fine, np.full(len(indices), panels)), np.abs(fine / coarse - 1) > 1e-5)

    values, panels = refine(attempt, 4 ** np.arange(8), len(RATES))
    np.testing.assert_allclose(values, np.expm1(RATES) / RATES, rtol=1e-5)
    # The difference is k^2/(16*panels^2).
    assert panels.tolist() == [1, 1024, 64]


def test_a_worse_attempt_leaves_the_last_answer_and_the_ladder_ends():
    def attempt(level, indices):
        return Attempt(np.full(len(indices), level), True, is_better=(indices != 1) | (level < 1))

    assert refine(attempt, range(3), 3).tolist() == [2, 0, 2]


def test_no_resolution_is_drawn_once_all_are_settled():
    resolutions = iter(range(5))
    assert refine(lambda level, _: Attempt({"level": level}, level < 1), resolutions) == {"level": 1}
    assert next(resolutions) == 2
