"""Periodic thresholds, against monodromy matrices from SciPy and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi
from jaxepi.errors import InputError


def model(infected, *flows, compartments=("S",), **more):
    described = {
        "compartments": [*compartments, *infected],
        "infected": [one.split("[")[0] for one in infected],
    }
    return jaxepi.Model.from_dict(described | {"flows": list(flows)} | more)


def flow(source, target, **amount):
    return {key: end for key, end in (("from", source), ("to", target)) if end} | amount


def r0_by_monodromy(rates, breaks):
    """`rates(t, divisor)` is the matrix of a linear ODE that is smooth between the `breaks`."""

    def log_radius(divisor):
        matrix = np.eye(size := len(rates(0, 1)))
        for span in itertools.pairwise(breaks):

            def slope(t, y, span=span):
                inside = np.clip(t, span[0] + 1e-12, span[1] - 1e-12)
                return (np.array(rates(inside, divisor)) @ y.reshape(size, size)).ravel()

            path = solve_ivp(slope, span, matrix.ravel(), "DOP853", rtol=1e-10, atol=1e-20)
            matrix = path.y[:, -1].reshape(size, size)
        return np.log(np.abs(np.linalg.eigvals(matrix)).max())

    return brentq(log_radius, 0.5, 6, xtol=1e-10)


BIRTHS = flow(None, "S", total=0.1), flow("S", None, rate=0.1)


def test_terms_and_a_gamma_latency_match_a_chain_of_stages():
    terms = model(
        ["E", "I"],
        *BIRTHS,
        flow("S", "E", rate="(14 if mod(t, 1) < 0.6 else 4)*I"),
        flow("E", "I", rate="64*a/(1 + 8*a)"),
        flow("I", None, rate=5),
    )
    exact = r0_by_monodromy(
        lambda t, r: [[-8, 0, (14 if t < 0.6 else 4) / r], [8, -8, 0], [0, 8, -5]], [0, 0.6, 1]
    )
    assert jaxepi.r0(terms, period=1) == pytest.approx(exact, rel=1e-6)


def test_campaigns_with_a_fixed_immunity_match_their_closed_form():
    campaigns = model(
        ["I"],
        flow("S", "V", fraction=0.4, first=0.3, every=1),
        flow("V", "S", after=2.5),
        flow("S", "I", rate="40*I"),
        flow("I", "S", rate=10),
        compartments=("S", "V"),
    )
    dose = 0.4 / (1 + 2 * 0.4)  # two earlier cohorts are still immune at each campaign
    found = jaxepi.r0(campaigns, initial={"S": 1}, period=1, resolution=0)
    assert found == pytest.approx(4 * (1 - 2.5 * dose), rel=1e-6)


def test_towns_with_their_own_seasons():
    towns = model(
        ["I[town]"],
        flow(None, "S[town]", total=0.1),
        flow("S[town]", None, rate=0.1),
        flow("S[town]", "I[town]", rate="(1 + 0.8*cos(2*pi*(t - peak[town])))*(7*I[town] + sum(I))"),
        flow("I[town]", None, rate=4),
        compartments=("S[town]",),
        strata={"town": 3},
        parameters={"peak[town]": [0, 0.2, 0.5]},
    )

    def rates(t, divisor):
        seasons = 1 + 0.8 * np.cos(2 * np.pi * (t - np.array([0, 0.2, 0.5])))
        return seasons[:, None] * (7 * np.eye(3) + 1) / divisor - 4 * np.eye(3)

    assert jaxepi.r0(towns, period=1) == pytest.approx(r0_by_monodromy(rates, [0, 1]), rel=1e-6)


def test_a_series_and_the_derivative_by_the_length_of_a_term():
    seasons = model(
        ["I"],
        *BIRTHS,
        flow("S", "I", rate="(weather + (6 if mod(t, 1) < term else 0))*I"),
        flow("I", None, rate=4),
        parameters={
            "weather": {"times": [0, 0.25, 0.5, 0.75], "values": [2, 8, 5, 1], "join": "steps"},
            "term": 0.3,
        },
    )
    value, slope = jax.value_and_grad(
        lambda term: jaxepi.r0(seasons, {"term": term}, period=1, resolution=0)
    )(0.5)
    assert (value, slope) == pytest.approx(((4 + 3) / 4, 6 / 4), rel=1e-6)


@pytest.mark.parametrize(
    ("change", "period", "words"),
    [
        (flow("S", None, rate="1 + cos(2*pi*t)"), 0.7, "does not repeat"),
        (flow("S", None, rate="1 if 50 < t < 51 else 0"), 1, "does not repeat"),
        (flow("S", None, fraction=0.1, first=0, every=2), 3, "does not repeat"),
        (flow("S", None, fraction=0.1, at=[1, 2]), 1, "does not repeat"),
        (flow("S", None, rate="a*(1 + cos(2*pi*t))"), 1, "not available"),
        (flow("S", None, rate=1), -1, "above 0"),
    ],
)
def test_refusals(change, period, words):
    wrong = model(["I"], *BIRTHS, flow("S", "I", rate="I"), flow("I", None, rate=1), change)
    with pytest.raises(InputError, match=words):
        jaxepi.r0(wrong, period=period)
