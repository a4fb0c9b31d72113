"""Doses at an age, and ages that are kept from one compartment or group to the next, against SciPy."""

import jax
import numpy as np
import pytest
from builders import flow, model_of
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxepi
from jaxepi import InputError, Model
from jaxepi.age.resolution import AGE_RESOLUTIONS
from jaxepi.steady.problem import Steady


def assert_ok(points, **expected):
    assert points.status.tolist() == ["ok"] * len(points)
    for column, values in expected.items():
        np.testing.assert_allclose(points[column], values, rtol=1e-8, err_msg=column)


def answer(model, key, question):
    """A function of one parameter, at the least effort."""
    steady = Steady(model, [key])
    return lambda value: steady.answer(question, {key: value}, AGE_RESOLUTIONS[0])


def generator(moves, losses=0):
    moves = np.array(moves, float)
    return moves - np.diag(moves.sum(1) + losses)


def across(densities, matrix, width):
    """The densities after a stretch of constant rates, and their integral over it."""
    count = len(matrix)
    both = expm(np.block([[matrix, np.eye(count)], [np.zeros((count, 2 * count))]]) * width)
    return densities @ both[:count, :count], densities @ both[:count, count:]


HOSTS = model_of(
    "M S V I",
    flow(None, "M", total=1 / 60),
    flow("M", "S", after=0.5, keep_age=True),
    flow("S", "V", fraction=0.2, at_age=2, keep_age=True),
    flow("S", "I", rate="(90 if a < 12 else 25)*I", keep_age=True),
    flow("I", "S", rate=20, keep_age=True),
    flow(["S", "V", "I"], None, after=60),
)


def hosts_lifetime(rates):
    """The time in S and I, before the age of 12 and after it. `rates` gives their matrix from the contact rate."""
    densities, before_dose = across(np.array([1 / 60, 0]), rates(90), 1.5)
    densities, after_dose = across(densities * [0.8, 1], rates(90), 10)
    return before_dose + after_dose, across(densities, rates(25), 48)[1]


def hosts_r0(growth):
    return sum(hosts_lifetime(lambda beta: np.array([[0, beta], [0, -20 - growth]])))[1]


def test_the_age_of_the_host_with_a_dose_and_reinfection(run):
    outputs = {"growth_rate": True, "columns": {"older": "100*integral(I, a >= 12)"}}
    points = run(HOSTS, outputs=outputs).points

    def lifetime(cases):
        return hosts_lifetime(lambda beta: generator([[0, beta * cases], [20, 0]]))

    cases = brentq(lambda cases: sum(lifetime(cases))[1] / cases - 1, 1e-6, 1, xtol=1e-15)
    growth = brentq(lambda growth: hosts_r0(growth) - 1, 0, 50, xtol=1e-14)
    assert_ok(points, R0=hosts_r0(0), older=100 * lifetime(cases)[1][1], growth_rate=growth)
    assert not [name for name in points if "integral" in name]


def test_doses_at_one_age_share_those_who_reach_it_and_that_age_has_a_derivative():
    model = model_of(
        "S V I",
        flow(None, "S", total=0.1),
        flow("S", "V", fraction="0.2*a", at_age="due"),
        flow("S", None, fraction=0.2, at_age="due"),
        flow("S", "I", rate="9*I"),
        flow("I", None, rate=3),
        flow(["S", "V"], None, rate=0.1),
        due=2,
    )
    r0 = answer(model, "due", lambda point: point.r0().value)
    found = jax.jit(lambda due: jax.jvp(r0, (due,), (1.0,)))(2.0)
    np.testing.assert_allclose(found, [3 - 1.8 * np.exp(-0.2), -0.42 * np.exp(-0.2)], rtol=1e-12)


BANDS = {"band": 3}
CONTACTS = np.array([[5, 2, 1], [2, 4, 1], [1, 1, 2.0]])


def test_growing_up_with_a_leaky_vaccine_that_wanes_in_two_stages():
    """The hazard w²a/(1 + wa) is that of two stages in a row, so the model is one of ordinary equations."""
    flows = [
        flow(None, "S[1]", total=0.05),
        flow("S[band]", "V[band]", rate="uptake[band]"),
        flow("V[band]", "S[band]", rate="0.25*a/(1 + 0.5*a)"),
        flow("S[band]", "I[band]", rate="force[band]"),
        flow("V[band]", "I[band]", rate="0.2*force[band]"),
        flow("I[band]", "S[band]", rate=4),
        *(flow(f"{name}[band]", f"{name}[band+1]", rate=0.125) for name in "SVI"),
        flow(["S[band]", "V[band]", "I[band]"], None, rate=0.05),
    ]
    parameters = {
        "uptake[band]": [0.6, 0.1, 0],
        "contacts[band, band]": CONTACTS.tolist(),
        "force[band]": "5*sum(contacts[band, h]*I[h] for h in band)",
    }
    model = Model(["S[band]", "V[band]", "I[band]"], ["I"], flows, parameters, strata=BANDS)
    found = answer(
        model,
        "uptake[1]",
        lambda point: (point.r0(), point.disease_free().by_group(point._stationary.equations)["V"]),
    )
    r0, vaccinated = jax.jit(found)(0.6)

    same, none, climbing = np.eye(3), np.zeros((3, 3)), 0.125 * np.eye(3, k=1)
    moves = np.block([[none, np.diag([0.6, 0.1, 0]), none], [none, none, same / 2], [same / 2, none, none]])
    matrix = generator(moves + np.kron(same, climbing), 0.05)
    free = np.linalg.solve(-matrix.T, 0.05 * np.eye(9)[0]).reshape(3, 3)
    exposed = free[0] + 0.2 * free[1:].sum(0)
    cases = np.linalg.solve(-generator(climbing, 4.05).T, exposed[:, None] * 5 * CONTACTS)
    assert r0.status.code == 0
    np.testing.assert_allclose(r0.value, np.abs(np.linalg.eigvals(cases)).max(), rtol=1e-10)
    np.testing.assert_allclose(vaccinated, free[1:].sum(0), rtol=1e-10)


def test_stiff_cases_that_keep_their_age_under_smooth_rates():
    model = model_of(
        "S I",
        flow(None, "S", total=1),
        flow("S", "I", rate="exp(-(a - 10)^2/20)*I", keep_age=True),
        flow("I", None, rate="pace*(1 + a)"),
        flow("S", None, rate="0.002*a"),
        pace=1,
    )
    r0 = jax.jit(answer(model, "pace", lambda point: point.r0()))
    for pace in (0.1, 300.0):

        def slopes(age, state, pace=pace):
            return np.exp(-((age - 10) ** 2) / 20 - 0.001 * age**2) - pace * (1 + age) * state[0], state[0]

        expected = solve_ivp(slopes, (0, 50), [0, 0], "LSODA", rtol=1e-12, atol=1e-16).y[1, -1]
        assert r0(pace).status.code == 0
        np.testing.assert_allclose(r0(pace).value, expected, rtol=1e-9)


def test_travellers_who_are_past_the_end_of_their_protection_lose_it_on_arrival():
    flows = [
        flow(None, "V[town]", total="births[town]"),
        flow("V[town]", "V[other]", rate="travel[town, other]", **{"for": "other in town"}),
        flow("V[town]", "S[town]", after="lasts[town]"),
        flow("S[town]", "I[town]", rate="beta[town]*sum(I)"),
        flow(["S[town]", "I[town]"], None, rate=1),
    ]
    parameters = {
        "births[town]": [1, 2],
        "travel[town, town]": [[0, 0.3], [0.1, 0]],
        "lasts[town]": [2, 5],
        "beta[town]": [1, 0],
    }
    model = Model(["S[town]", "V[town]", "I[town]"], ["I"], flows, parameters, strata={"town": 2})
    at_two = np.array([1, 2]) @ expm(2 * generator([[0, 0.3], [0.1, 0]]))
    np.testing.assert_allclose(jaxepi.r0(model), at_two[0] + at_two[1] * (1 - np.exp(-0.3)), rtol=1e-12)


def test_bands_of_exact_ages_with_one_limit_given():
    flows = [
        flow(None, "S[1]", total=1),
        flow("S[band]", "S[band+1]", after="top[band]"),
        flow("S[3]", None, rate=1),
        flow("S[2]", "I", rate="I"),
        flow("I", None, rate=2),
    ]
    model = Model(["S[band]", "I"], ["I"], flows, {"top[band]": [5, 15, 99]}, strata=BANDS)

    r0 = jax.jit(answer(model, "top[1]", lambda point: point.r0().value))(4.0)
    np.testing.assert_allclose(r0, 11 / 2, rtol=1e-12)


def test_too_many_groups_that_exchange_people_are_refused():
    flows = [flow("I[town]", "I[other]", rate=1, **{"for": "other in town"}), flow("I[town]", None, rate="a")]
    with pytest.raises(InputError, match="among 101 groups of I"):
        jaxepi.r0(Model(["I[town]"], ["I"], flows, {}, strata={"town": 101}))


def test_a_dose_that_infects_is_refused():
    model = model_of("S I", flow(None, "S", total=1), flow("S", "I", fraction="I/(1 + I)", at_age=1))
    with pytest.raises(InputError, match="infects at one age"):
        jaxepi.r0(model)
