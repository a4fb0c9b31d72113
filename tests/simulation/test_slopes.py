"""Derivatives at a zero amount and through a switch on the population, against differences of exact solutions."""

import jax
import numpy as np
import pytest
from builders import flow, model_of
from scipy.integrate import solve_ivp


def slopes_and_trace(solution_at, values):
    def ends(values):
        solution = solution_at(values)
        return solution.saved[-1], solution

    slopes, solution = jax.jit(jax.jacfwd(ends, has_aux=True))(values)
    assert solution.status == 0
    return np.asarray(slopes), np.asarray(solution.saved[-1])


def test_slopes_at_amounts_of_zero(one_run):
    """Each slope is that of a closed form. Nothing else here needs short steps or a cohort."""
    model = model_of(
        "S V Brief Kept Given I",
        flow("S", "V", fraction="pulse", every=2, first=1),
        flow("V", None, after=5),
        flow(None, "Brief", total="trickle"),
        flow("Brief", None, rate=40),
        flow("Kept", None, after=3.5),
        flow("Kept", "Given", rate=0.1),
        flow("I", None, rate=0.5),
        pulse=0,
        regularisation=0,
        kept=0,
        seed=0,
    )

    initial = {"S": 1, "Kept": "kept", "I": "seed"}
    solution_at = one_run(model, ("pulse", "trickle", "kept", "seed"), [19.5], initial=initial)
    slopes, ends = slopes_and_trace(solution_at, np.zeros(4))
    assert ends[1:].max() < 1e-100
    exact = np.diag([3, 1 / 40, -np.expm1(-0.35), np.exp(-9.75)])
    np.testing.assert_allclose(slopes[[1, 2, 4, 5]], exact, rtol=1e-4, atol=1e-12)


def outbreak(level, beta, times):
    """Treatment starts at a level of cases and stops there again, where it cannot hold them."""
    state, start, found = [1, 1e-3, 0], 0, []
    for is_on in (False, True, False):

        def slopes(_, state, is_on=is_on):
            cases = beta * state[0] * state[1]
            return [-cases, cases - (0.2 + 0.05 * is_on) * state[1], 0.05 * is_on * state[1]]

        def crossing(_, state):
            return state[1] - level

        crossing.terminal, crossing.direction = True, -1 if is_on else 1
        part = solve_ivp(
            slopes, (start, 80), state, "DOP853", events=crossing, dense_output=True, rtol=1e-11, atol=1e-14
        )
        found += [part.sol(time) for time in times if start <= time < part.t[-1]]
        state, start = part.y[:, -1], part.t[-1]
    return np.array(found)


def test_slopes_include_the_moving_time_of_a_switch(one_run):
    treated = flow("I", "T", rate="0.05*(I > level)"), flow("T", None, after=10)
    model = model_of(
        "S I T", flow("S", "I", rate="beta*I"), flow("I", None, rate=0.2), *treated, level=1, beta=1
    )

    def exact(level, beta):
        earlier, now = outbreak(level, beta, [20, 30])
        return np.array([*now[:2], now[2] - earlier[2]])

    at = np.array([0.1, 0.6])
    slopes, found = slopes_and_trace(one_run(model, ("level", "beta"), [30], initial={"S": 1, "I": 1e-3}), at)
    np.testing.assert_allclose(found, exact(*at), rtol=1e-4)
    differences = [(exact(*(at + step)) - exact(*(at - step))) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slopes.T, differences, rtol=1e-3)


def test_a_switch_that_slides_is_named_and_others_are_followed(run):
    model = model_of(
        "S I Stock Root",
        flow("S", "I", rate="0.6*I*(kept if I > 0.05 else 1)"),
        flow("I", None, rate=0.2),
        flow("Stock", None, total="0.3 if Stock > 0 else 0"),
        flow(None, "Root", total="sqrt(Stock - 1)^3 if Stock > 1 else 0"),
        kept=1,
    )
    simulate = {"until": 60, "initial": {"S": 1, "I": 1e-3, "Stock": 5}}
    points = run(model, grid={"kept": [0.9, 0.1]}, simulate=simulate).points
    assert points.status.tolist() == ["ok", "inaccurate"]
    assert points.cause[1] == "the switch in flow 1 (S to I) chatters"
    assert points.final_Stock[0] == 0 and points.final_Root[0] == pytest.approx(32 / 0.75, rel=1e-4)
