"""What users of delay solvers report."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow, model_of
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi

FIXED_PERIOD = model_of(
    "S I R", flow("S", "I", rate="beta*I"), flow("I", "R", after="period"), beta=0.6, period=3.3
)
OUTBREAK = {"until": 80, "initial": {"S": 0.99, "I": 0.01}}
LAGGED = model_of("S I", flow("S", "I", rate="lag(I, delay)"), flow("I", None, rate=0.4), delay=1)


def final_susceptible(period):
    return brentq(lambda left: np.log(0.99 / left) - 0.6 * period * (1 - left), 1e-9, 0.99, xtol=1e-14)


def test_the_first_cases_recover_on_time():
    path = jaxepi.simulate(FIXED_PERIOD, every=0.1, **OUTBREAK)
    assert path["R"][32] == 0 and path["R"][33] == pytest.approx(0.01, rel=1e-4)
    assert path["I"][-1] < 1e-6
    assert path["S"][-1] == pytest.approx(final_susceptible(3.3), abs=1e-4)


def test_a_peak_can_lie_just_before_the_first_cases_leave():
    path = jaxepi.simulate(FIXED_PERIOD, {"period": 0.5}, **OUTBREAK)
    assert path.status == "ok" and path.peak_time["I"] == pytest.approx(0.5)
    assert path.peak["I"] == pytest.approx(1 / (1 + 99 * np.exp(-0.6 * 0.5)), rel=1e-4)  # logistic until then


def test_a_delay_of_zero_or_far_below_a_step_is_the_ode(run):
    def slopes(_, state):
        return [-state[0] * state[1], (state[0] - 0.4) * state[1]]

    expected = solve_ivp(slopes, (0, 80), [0.99, 0.01], t_eval=np.arange(81), rtol=1e-10, atol=1e-14).y[1]
    results = run(LAGGED, grid={"delay": [0, 1e-9, 1e-6]}, simulate={"every": 1, **OUTBREAK})
    assert (results.points.status == "ok").all()
    assert np.abs(results.trajectories.I.to_numpy().reshape(3, -1) - expected).max() < 1e-4 * expected.max()


def test_the_saved_times_do_not_change_the_answer():
    rare, often = (jaxepi.simulate(FIXED_PERIOD, every=every, **OUTBREAK) for every in (20, 0.1))
    np.testing.assert_allclose(rare["S"], often["S"][::200], atol=1e-4)
    assert rare.peak["I"] == pytest.approx(float(often.peak["I"]), rel=2e-4)
    assert often["I"].max() <= rare.peak["I"] * (1 + 1e-4) <= often["I"].max() * 1.001


def test_fixed_doses_that_drain_a_compartment_are_reported(run):
    model = model_of(
        "S V I", flow("S", "V", total="doses"), flow("S", "I", rate="I"), flow("I", None, rate=2)
    )
    points = run(model, grid={"doses": [0.001, 0.02]}, simulate=OUTBREAK).points
    assert points.status.tolist() == ["ok", "negative"]
    np.testing.assert_allclose(points.final_V, [0.08, np.nan])


@pytest.mark.slow
def test_a_derivative_by_a_delay_is_right_also_under_vmap():
    def left(period):
        return jaxepi.simulate(FIXED_PERIOD, {"period": period}, until=200, initial=OUTBREAK["initial"])["S"][
            -1
        ]

    periods = [0.5, 1, 3.3, 6]
    expected = [
        (final_susceptible(period + 1e-5) - final_susceptible(period - 1e-5)) / 2e-5 for period in periods
    ]
    np.testing.assert_allclose(jax.vmap(jax.grad(left))(jnp.array(periods)), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_gradient_under_vmap_is_finite_beside_lanes_that_end_early():
    def infected(delay):
        return jaxepi.simulate(LAGGED, {"delay": delay}, until=1, every=1, initial=OUTBREAK["initial"])["I"][
            -1
        ]

    slopes = jax.vmap(jax.grad(infected))(jnp.array([0, 0.3, 2, -1]))
    assert (slopes[:2] < 0).all()
    assert slopes[2] == 0  # the lag reads nothing but the constant history


def test_steps_end_at_each_propagated_discontinuity(one_run):
    """X' = X(t - 1) is a polynomial of low degree between whole times, so steps that end there have no error."""
    model = model_of("X I", flow(None, "X", total="lag(X, delay)"), flow("I", None, rate=0), delay=1)
    t = np.linspace(0, 3, 13)
    found = jax.jit(one_run(model, ("delay",), t, initial={"X": 1}))(np.ones(1))
    exact = 1 + t + np.maximum(t - 1, 0) ** 2 / 2 + np.maximum(t - 2, 0) ** 3 / 6
    np.testing.assert_allclose(found.saved[:, 0], exact, rtol=1e-11)
