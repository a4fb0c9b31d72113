"""R0, critical values, elasticities and equilibria, against closed forms and SciPy's quadrature."""

from itertools import pairwise

import numpy as np
import pytest
from builders import flow, model_of, open_model_of
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import jaxepi

DEATH, LEAVING = 1 / 75, 1 / 75 + 26 + 0.014
UNVACCINATED_R0 = 0.8 * 13 / DEATH / LEAVING


def chickenpox_r0(vaccination, returning):
    return UNVACCINATED_R0 / (1 + vaccination * (1 - returning) / DEATH)


def critical_rate(returning):
    return DEATH * (UNVACCINATED_R0 - 1) / (1 - returning)


def test_chickenpox_with_and_without_waning(run):
    outputs = {"critical": ["vaccination"], "elasticities": ["beta", "protection"], "growth_rate": True}
    points = run("vaccine_age", grid={"waning_rate": [1 / 65, 0]}, outputs=outputs).points
    returning = np.exp(-5 * DEATH) * points.waning_rate / (points.waning_rate + DEATH)
    assert points.critical_vaccination.round(6).tolist() == [0.774296, 0.386247]
    assert points.critical_vaccination_side.tolist() == ["above", "above"]
    expected = {
        "critical_vaccination": critical_rate(returning),
        "R0": chickenpox_r0(0.5, returning),
        "R0_without_vaccination": UNVACCINATED_R0,
        "R0_limit_vaccination": 0,
        "growth_rate": LEAVING * (chickenpox_r0(0.5, returning) - 1),
        "elasticity_beta": 1,
        "elasticity_protection": -2.5 * DEATH * returning / (DEATH + 0.5 * (1 - returning)),
    }
    for column, values in expected.items():
        np.testing.assert_allclose(points[column], values, rtol=1e-9, err_msg=column)


@pytest.mark.parametrize(
    ("waning", "exposure"),
    [
        ("a^2/(a^2+x^2)/30", lambda a, x: (a - x * np.arctan(a / x)) / 30),
        ("0.5/sqrt(a*x*100)", lambda a, x: np.sqrt(a / x / 100)),
        ("exp(-((a-x)/0.01)^2/2)/(0.01*sqrt(2*pi))", lambda a, x: norm.cdf(a, x, 0.01)),
    ],
    ids=["smooth", "singular", "narrow"],
)
def test_any_waning_curve_is_right_to_eight_digits(run, waning, exposure):
    sections = {"grid": {"x": [0.3, 7, 90]}, "outputs": {"critical": ["vaccination"], "equilibrium": True}}
    for point in run("vaccine_age", parameters={"waning": waning}, **sections).points.itertuples():
        edges = [0, point.x - 0.1, point.x + 0.1, 300, 4000]
        protected = sum(
            quad(lambda a, x: np.exp(-DEATH * a - exposure(a, x)), *ends, (point.x,), epsabs=0, epsrel=1e-12)[
                0
            ]
            for ends in pairwise(edges)
        )
        assert point.status == "ok"
        assert point.critical_vaccination == pytest.approx(critical_rate(1 - DEATH * protected), rel=1e-8)
        assert point.eq_V == pytest.approx(0.5 * point.eq_S * protected, rel=1e-8)


def test_where_no_rate_is_needed_or_enough_the_answer_says_so(run):
    table = {"columns": {"beta": [1e-5, 0.004, 0.008], "beta_vaccinated": [1e-5, 1e-4, 0.008]}}
    points = run("sveir", table=table, outputs={"critical": ["vaccination"]}).points
    assert points.critical_vaccination_status.tolist() == ["not_needed", "ok", "unreachable"]
    assert points.critical_vaccination.notna().tolist() == [False, True, False]
    per_contact = 0.25 / 0.26 / (0.5 + 0.18) ** 2
    np.testing.assert_allclose(points.R0_limit_vaccination, points.beta_vaccinated * 10 / 0.11 * per_contact)


def test_r0_of_two_groups_is_the_largest_eigenvalue():
    model = model_of(
        "S1 I1 S2 I2",
        flow("S1", "I1", rate="3*I1 + I2"),
        flow("S2", "I2", rate="2*I1 + 0.5*I2"),
        flow("I1", None, rate=2),
        flow("I2", None, after=3),
        infected="I1 I2",
    )
    generation = np.diag([0.3, 0.7]) @ [[3, 1], [2, 0.5]] @ np.diag([1 / 2, 3])
    found = jaxepi.r0(model, initial={"S1": 0.3, "S2": 0.7, "I1": 1e-3})
    assert found == pytest.approx(np.linalg.eigvals(generation).max(), rel=1e-9)


def test_a_backward_bifurcation_is_counted_and_the_summary_warns(run):
    model = open_model_of(
        "S V I",
        flow("S", "V", rate=2),
        flow("S", "I", rate="beta*I"),
        flow("V", "I", rate="0.05*beta*I"),
        flow("I", "S", rate=4),
        death=0.01,
        beta=1,
    )

    def surplus(infected, beta):
        susceptible = (0.01 + 4 * infected) / (2.01 + beta * infected)
        return beta * susceptible * (1 + 0.1 / (0.01 + 0.05 * beta * infected)) - 4.01

    results = run(model, grid={"beta": [20, 60, 90]}, outputs={"equilibrium": True, "critical": ["beta"]})
    points = results.points
    assert (points.R0 < 1).tolist() == [True, True, False]
    assert points.endemic_states.tolist() == [0, 2, 1]
    np.testing.assert_allclose(
        points.eq_I, [0, *(brentq(surplus, 0.1, 1, beta) for beta in (60, 90))], rtol=1e-8
    )
    assert "not enough" in results.summary()


def test_first_cases_that_tip_a_closed_population_over_are_not_called_a_backward_bifurcation(run):
    model = model_of("S I", flow("S", "I", rate="beta*I"), flow("I", "S", rate=1), beta=0.0105)
    start = {"initial": {"S": 90, "I": 10}, "until": 1}
    results = run(model, simulate=start, outputs={"equilibrium": True})
    assert (results.points.R0[0], results.points.eq_I[0]) == pytest.approx((0.945, 100 - 1 / 0.0105))
    assert "leaves out the infected" in results.summary() and "backward" not in results.summary()


def test_a_bad_point_gets_its_status_and_leaves_the_others_alone(run):
    table = {"columns": {"recovery": [26, -1, 26, 26, 26], "beta": [0.8, 0.8, -1, 0.8, 0.8]}}
    table["columns"]["death"] = [DEATH, DEATH, DEATH, 0, DEATH]
    points = run("vaccine_age", table=table, outputs={"equilibrium": True}).points
    assert points.status.tolist() == ["ok", "invalid", "invalid", "no_steady_state", "ok"]
    assert points.cause[1:4].tolist() == [
        "the `rate` of flow 5 (I to R) is out of range",
        "beta is out of range",
        "S fills without end",
    ]
    good = chickenpox_r0(0.5, np.exp(-5 * DEATH) / (1 + 65 * DEATH))
    np.testing.assert_allclose(points.R0, [good, np.nan, np.nan, np.nan, good])


def test_a_large_sweep_of_steep_curves_is_as_exact_on_narrow_panels(run, monkeypatch):
    monkeypatch.setattr("jaxepi.steady.question._WORTH_ANOTHER_KERNEL", 1)
    scales = [0.5, 2, 10, 40]
    points = run("vaccine_age", parameters={"waning": "3*a^2/scale^3"}, grid={"scale": scales}).points
    stays = [
        quad(lambda a, scale=scale: np.exp(-DEATH * a - (a / scale) ** 3), 0, 5 * scale)[0]
        for scale in scales
    ]
    assert (points.status == "ok").all()
    np.testing.assert_allclose(points.R0, chickenpox_r0(0.5, 1 - DEATH * np.array(stays)), rtol=1e-8)


def test_cases_that_never_infect_do_not_enter_the_growth_rate(run):
    model = open_model_of(
        "S I A",
        flow("S", "I", rate="share*beta*I"),
        flow("S", "A", rate="(1 - share)*beta*I"),
        infected="I A",
        death=0.1,
        beta=3,
        share=0.4,
    )
    point = run(model, outputs={"growth_rate": True}).points.iloc[0]
    assert (point.status, point.growth_rate) == ("ok", pytest.approx(0.4 * 3 - 0.1))
