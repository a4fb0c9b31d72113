"""Outbreaks in which people are infected, or cases move, at an instant."""

import numpy as np
import pytest
from floquet import BIRTHS, flow, model, r0_by_monodromy
from scipy.optimize import brentq

import jaxepi


def test_a_gathering_that_infects():
    gathering = model(
        ["I"],
        *BIRTHS,
        flow("S", "I", rate="2*I"),
        flow("S", "I", fraction="30*(1 + cos(2*pi*t))*I", first=0.25, every=1),
        flow("I", None, rate=4),
    )
    exact = brentq(lambda r0: 2 / r0 - 4 + np.log(1 + 30 / r0), 0.1, 10, xtol=1e-12)
    assert jaxepi.r0(gathering, period=1) == pytest.approx(exact, rel=1e-6)


def test_pulses_that_infect_and_that_move_cases_whose_age_matters():
    """The latent period is that of two stages in a row."""
    pulses = model(
        ["E", "I"],
        *BIRTHS,
        flow("S", "E", rate="5*(1 + 0.5*cos(2*pi*t))*I"),
        flow("S", "E", fraction="3*I", first=0.3, every=1),
        flow("E", "I", rate="16*a/(1 + 4*a)"),
        flow("E", "I", fraction=0.6, first=0.7, every=1),
        flow("I", None, rate=3),
    )

    def rates(t, divisor):
        return [[-4, 0, 5 * (1 + 0.5 * np.cos(2 * np.pi * t)) / divisor], [4, -4, 0], [0, 4, -3]]

    def jumps(divisor):
        return {
            0.3: [[1, 0, 3 / divisor], [0, 1, 0], [0, 0, 1]],
            0.7: [[0.4, 0, 0], [0, 0.4, 0], [0.6, 0.6, 1]],
        }

    exact = r0_by_monodromy(rates, [0, 0.3, 0.7, 1], jumps)
    assert jaxepi.r0(pulses, period=1) == pytest.approx(exact, rel=1e-6)


@pytest.mark.slow
def test_a_cohort_of_cases_that_passes_through_a_fixed_latency(run):
    cohort = model(
        ["E", "I"],
        *BIRTHS,
        flow("S", "E", fraction="contacts*I", first=0.5, every=1),
        flow("E", "I", after="latency"),
        flow("I", None, rate=2),
        parameters={"contacts": 8, "latency": 0.3},
    )
    points = run(cohort, grid={"latency": [0.3, 1.3]}, outputs={"period": 1, "growth_rate": True}).points
    # From one gathering to the next, I shrinks by `left` and gains `gained` times I at the last one, or the one before.
    left, gained = np.exp(-2), 8 * np.exp(-2 * 0.7)
    multipliers = left + gained, np.roots([1, -left, -gained]).max()
    assert list(points["status"]) == ["ok", "ok"]
    assert list(points["R0"]) == pytest.approx([gained / (1 - left)] * 2, rel=1e-6)
    assert list(points["growth_rate"]) == pytest.approx(np.log(multipliers), rel=1e-6)


def test_infection_at_a_fixed_age_of_people_who_flow_and_of_a_cohort():
    school = model(
        ["I"],
        flow(None, "S", total=1),
        flow("S", "P", rate=1),
        flow("S", "P", fraction=0.5, first=0.1, every=1),
        flow("P", None, rate=0.5),
        flow("P", "I", fraction="9*I", at_age=1.25),
        flow("I", None, rate=3),
        compartments=("S", "P"),
    )
    before = (1 - np.exp(-1)) / (1 - np.exp(-1) / 2)  # S, just before a pulse
    cohort, reaching = before / 2, 9 * np.exp(-0.5 * 1.25)
    exact = brentq(lambda r0: reaching * (1 - cohort) / r0 - 3 + np.log(1 + reaching * cohort / r0), 0.1, 10)
    assert jaxepi.r0(school, period=1) == pytest.approx(exact, rel=1e-6)


def test_cases_keep_an_age_that_matters_only_once_they_have_recovered():
    """The dose's share reads the age too."""
    lifelong = model(
        ["I"],
        *BIRTHS,
        flow("S", None, fraction="a/3", at_age=1.5),
        flow("S", "I", rate="10*(1 + 0.5*cos(2*pi*t))*I", keep_age=True),
        flow("I", "S", rate=2, keep_age=True),
    )
    assert jaxepi.r0(lifelong, period=1) == pytest.approx(5 * (1 - 0.5 * np.exp(-0.15)), rel=1e-6)


def test_a_latency_that_is_written_with_lags():
    """With constant rates, R0 is the usual one."""
    lagged = model(
        ["E", "I"],
        *BIRTHS,
        flow("S", "E", total="6*S*I"),
        flow("E", "I", total="6*exp(-0.2)*lag(S*I, 0.4)"),
        flow("E", None, rate=0.5),
        flow("I", None, rate=3),
    )
    assert jaxepi.r0(lagged, period=1) == pytest.approx(2 * np.exp(-0.2), rel=1e-6)
