"""The simulator against exact reductions to ODEs, its orders of convergence, and its conservation laws."""

import numpy as np
import pytest
from builders import flow, open_model_of
from scipy.integrate import solve_ivp

import jaxepi

CENTURY = {"until": 100, "every": 1, "initial": {"S": 100, "I": 1}}
DEATH, LEAVING = 1 / 75, 1 / 75 + 26 + 0.014


def share_of_largest(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def two_stages(vaccination, pace, times):
    """Chickenpox whose immunity passes through two exponential stages: S, V and I."""

    def slopes(_, state):
        susceptible, first, second, log_infected = state
        infected = np.exp(log_infected)
        contacts = 0.8 * susceptible / (1 + 0.2 * infected)
        return [
            13 + pace * second - contacts * infected - (vaccination + DEATH) * susceptible,
            vaccination * susceptible - (pace + DEATH) * first,
            pace * first - (pace + DEATH) * second,
            contacts - LEAVING,
        ]

    path = solve_ivp(slopes, (0, times[-1]), [100, 0, 0, 0], "DOP853", times, rtol=1e-11, atol=1e-11).y
    return {"S": path[0], "V": path[1] + path[2], "I": np.exp(path[3])}


@pytest.mark.slow
def test_age_cells_meet_the_tolerance_through_a_deep_trough():
    model = jaxepi.load_model("vaccine_age", waning="w^2*a/(1+w*a)", w=0.05)
    for tolerance in (1e-4, 1e-6):
        path = jaxepi.simulate(model, {"vaccination": 0.6}, tolerance=tolerance, **CENTURY)
        assert path.status == "ok" and path.error <= tolerance
        for name, expected in two_stages(0.6, 0.05, np.arange(101)).items():
            assert share_of_largest(path[name], expected) <= tolerance
    assert path["I"].min() < 1e-40 and path["I"][-1] > 0.01


def test_the_age_and_delay_forms_agree_and_keep_mass_and_sign(run):
    sections = {
        "parameters": {"disease_death": 0},
        "grid": {"vaccination": [0, 0.3, 0.7, 5], "protection": [0.01, 5, 17.3]},
        "simulate": CENTURY,
    }
    ages, stages = (run(model, **sections).trajectories for model in ("vaccine_age", "vaccine_stages"))
    population = 975 + (101 - 975) * np.exp(-DEATH * ages.t)
    assert (ages >= 0).all(axis=None) and (stages >= 0).all(axis=None)
    stages["V"] += stages["P"]
    for table in (ages, stages):
        np.testing.assert_allclose(table[list("SVIR")].sum(axis=1), population, rtol=1e-5)
    gaps = (ages - stages[ages.columns]).abs().groupby(ages.point).max().drop(columns="point")
    assert (gaps <= 2e-4 * ages.groupby("point").max()).all(axis=None)


@pytest.mark.parametrize(
    ("every", "pulses"), [(0.01, []), (1, [flow("I", None, fraction=0, first=0.01, every=0.01)])]
)
def test_close_saved_times_or_breaks_do_not_hide_the_error(run, every, pulses):
    """They cut every step short. Strong seasons make the epidemic chaotic, so that no such step is accurate."""
    flows = flow("S", "I", rate="900*(1 + cos(2*pi*t)/4)*I"), flow("I", None, rate=50), *pulses
    span = {"until": 60, "every": every, "initial": {"S": 0.06, "I": 3e-4}}
    results = run(open_model_of("S I", *flows, death=0.02), simulate=span)

    def slopes(time, state):
        contacts = 900 * (1 + np.cos(2 * np.pi * time) / 4) * state[0]
        return 0.02 - 0.02 * state[0] - contacts * np.exp(state[1]), contacts - 50.02

    found = results.trajectories
    exact = solve_ivp(slopes, (0, 60), [0.06, np.log(3e-4)], "DOP853", found.t, rtol=3e-14, atol=1e-15)
    assert share_of_largest(found.I, np.exp(exact.y[1])) <= max(results.points.error[0], 1e-4)
