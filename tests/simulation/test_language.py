"""Each part of the model language, on a model with a closed form."""

import numpy as np
import pytest
from builders import flow, model_of
from scipy.integrate import quad

import jaxepi

CLEARING = flow("I", None, rate=1)


def assert_close(path, name, expected):
    assert path.status == "ok"
    np.testing.assert_allclose(path[name], expected, rtol=0, atol=1e-4 * np.max(expected))


def test_pulses_enter_as_cohorts_that_keep_their_age():
    model = model_of(
        "S V R I",
        flow("S", "V", fraction=0.25, first=1, every=2, name="doses"),
        flow("V", "R", rate="0.2*a"),
        CLEARING,
    )
    path = jaxepi.simulate(model, until=10, every=0.5, initial={"S": 1})
    ages, doses = path.t[:, None] - np.arange(1, 10, 2), 0.25 * 0.75 ** np.arange(5)
    assert_close(path, "V", (ages >= 0) * np.exp(-0.1 * ages**2) @ doses)
    assert_close(path, "cumulative_doses", (ages >= 0) @ doses)


def test_seasonal_and_switched_rates():
    model = model_of(
        "S I", flow("S", None, rate="0.1*(1 + cos(2*pi*t)) + (2 if 3.2 <= t < 3.3 else 0)"), CLEARING
    )
    path = jaxepi.simulate(model, until=6, every=0.75, initial={"S": 1})
    exposure = 0.1 * (path.t + np.sin(2 * np.pi * path.t) / (2 * np.pi)) + 0.2 * (path.t > 3.3)
    assert_close(path, "S", np.exp(-exposure))


@pytest.mark.slow
def test_a_chain_of_aged_compartments_from_a_density():
    model = model_of("A B C I", flow("A", "B", after=2), flow("B", "C", rate="a"), CLEARING)
    path = jaxepi.simulate(model, until=5, every=0.5, initial={"A": "exp(-a)"})

    def second(time):
        arrived = quad(lambda when: np.exp(when - 2 - (time - when) ** 2 / 2), 0, min(time, 2))[0]
        return arrived + np.exp(-2 - time**2 / 2)  # those older than 2 moved on at once

    assert_close(path, "A", np.maximum(1 - np.exp(path.t - 2), 0))
    assert_close(path, "B", [second(time) for time in np.asarray(path.t)])


def test_a_lag_reads_the_history():
    model = model_of("X I", flow(None, "X", total="lag(I, 2)"), CLEARING)
    path = jaxepi.simulate(model, until=6, every=0.5, initial={"I": 1}, history={"I": "exp(3*t)"})
    before = (np.exp(3 * np.minimum(path.t - 2, 0)) - np.exp(-6)) / 3
    assert_close(path, "X", before + 1 - np.exp(-np.maximum(path.t - 2, 0)))


def test_an_outbreak_grows_at_the_euler_lotka_root():
    """With an infectivity of 9*a*exp(-a) and a recovery rate of 1, the root solves (2 + r)^2 = 9."""
    model = model_of("S I", flow("S", "I", rate="integral(I, 9*a*exp(-a))"), CLEARING)
    path = jaxepi.simulate(model, until=20, every=1, initial={"S": 1, "I": 1e-20})
    assert np.log(path["I"][-1] / path["I"][-2]) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_start_at_the_equilibrium_stays_there():
    path = jaxepi.simulate("newborn_leaky", until=50, every=5, start="equilibrium")
    for name in "SVIR":
        assert_close(path, name, np.full(11, jaxepi.equilibrium("newborn_leaky")[name]))


@pytest.mark.slow
def test_an_age_density_follows_its_characteristics():
    model = model_of("V I", flow(None, "V", total="2+t"), flow("V", None, rate="0.1*a"), CLEARING)
    ages = np.array([0.25, 1.25, 2.25, 7.25])
    path = jaxepi.simulate(model, until=4, every=1, initial={"V": "exp(-a)"}, densities=["V"], ages=ages)
    first_age = ages - path.t[:, None]
    entered = np.where(first_age > 0, np.exp(-first_age + 0.05 * first_age**2), 2 - first_age)
    np.testing.assert_allclose(path.densities["V"], entered * np.exp(-0.05 * ages**2), atol=5e-4)


def test_a_blow_up_costs_bounded_work_and_leaves_the_others_alone(run):
    model = model_of("X I", flow(None, "X", total="growth*X^2"), CLEARING)
    points = run(model, grid={"growth": [0.05, 1, -1]}, simulate={"until": 10, "initial": {"X": 1}}).points
    assert points.status[0] == "ok" and points.status[1] != "ok" and points.status[2] == "invalid"
    np.testing.assert_allclose(points.final_X, [2, np.nan, np.nan], rtol=1e-4)
