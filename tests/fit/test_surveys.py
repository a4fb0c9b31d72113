"""Positives out of those tested, a loss for each column, groups in rows, and fits to a steady state."""

import numpy as np
import pytest
from readers import fit
from scipy import optimize, stats

import jaxepi
from jaxepi.errors import InputError, InputWarning
from jaxepi.fit import uncertainty
from jaxepi.fit.losses import FitData, local_loss
from jaxepi.plots import choose
from jaxepi.plots.source import Source
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

pytestmark = pytest.mark.filterwarnings("error::jaxepi.errors.InputWarning")

POSITIVE = {"expected": "R/N", "loss": "binomial", "out_of": "tested"}
DEATH, RECOVERY = 0.02, 10.0


def hosts(keep_age=True, **keys):
    """An SIR model in which `a` is the age of the host."""
    flows = [
        {"to": "S", "total": DEATH},
        {"from": "S", "to": "I", "rate": "force", "keep_age": keep_age, "name": "infections"},
        {"from": "I", "to": "R", "rate": RECOVERY, "keep_age": keep_age},
        {"from": ["S", "I", "R"], "rate": DEATH},
    ]
    return jaxepi.Model(
        ["S", "I", "R"], ["I"], flows, {"beta": 40, "force": "beta*I", "N": "S + I + R"}, **keys
    )


def most_likely(loss, low, high):
    return optimize.minimize_scalar(loss, bounds=(low, high), options={"xatol": 1e-10})


def picture(results):
    [(_, figure)] = choose.pictures(
        Source(results.folder), None, None, Source(results.folder).of_kind(choose.FITTED)[0]
    )
    return figure


def test_mixed_losses_are_scipys_likelihoods_with_their_slopes():
    values = np.array([3, 0, 20, 7, 12, 1.5, 2.5, 2.25, 9, 30])
    trials = np.array([10, 5, 20, *[1] * 7])
    data = FitData(
        values,
        np.array([0, 0, 0, 1, 1, 2, 2, 2, 3, 3]),
        ("binomial", "poisson", "least_squares", "negative_binomial"),
        trials,
    )
    place = np.array([0.4, 0.1, 0.9, 6, 10, 1, 2, 3, 12, 22, 4])
    places = place + 1e-6 * np.vstack([np.zeros(11), np.eye(11), -np.eye(11)])
    local = local_loss(data, places, np.broadcast_to(np.eye(11), (23, 11, 11)), np.zeros(23))
    expected = [
        stats.binom.logpmf(values[:3], trials[:3], place[:3]),
        stats.poisson.logpmf(values[3:5], place[3:5]),
        stats.norm.logpdf(values[5:8], place[5:8], np.sqrt(np.mean((values[5:8] - place[5:8]) ** 2))),
        stats.nbinom.logpmf(values[8:], 4, 4 / (4 + place[8:10])),
    ]
    assert local.values[0, 0] == pytest.approx(-np.concatenate(expected).sum(), rel=1e-8)
    np.testing.assert_allclose(
        local.slopes[0, 0], (local.values[1:12, 0] - local.values[12:, 0]) / 2e-6, rtol=1e-5
    )


def test_positives_that_scatter_too_much_are_noticed():
    data = FitData(np.array([10.0, 90, 15, 85]), np.zeros(4, int), ("binomial",), np.full(4, 100.0))
    values, slopes = np.array([[0.5] * 4 + [1]]), np.array([[[1.0]] * 4 + [[0]]])
    found = uncertainty.spread(
        data, values, slopes, local_loss(data, values, slopes, np.zeros(1)).curvature, 1e-10
    )
    assert found.errors[0, 0] == pytest.approx(np.sqrt(0.25 / 400))
    [[said]] = uncertainty.warnings(
        data, "p", values[:, :1], np.array([[0], [1]]), found, np.zeros((1, 1), bool)
    )
    assert "binomial law" in said


def test_a_survey_beside_counts_has_the_errors_of_both_laws(run):
    times, cases = np.arange(1.0, 7), np.array([70, 38, 31, 15, 13, 5])
    tested, positive = (
        np.array([np.nan, 40, np.nan, 25, np.nan, 12]),
        np.array([np.nan, 26, np.nan, 22, np.nan, 12]),
    )
    flows = [{"from": "S", "to": "R", "rate": "force", "name": "infections"}]
    results = run(
        jaxepi.Model(["S", "R"], ["R"], flows, {"force": 0.1, "N": "S + R"}),
        simulate={"initial": {"S": 180}},
        fit={
            "data": {"t": times, "cases": cases, "tested": tested, "positive": positive},
            "observe": {"cases": "infections", "positive": POSITIVE},
            "loss": "poisson",
            "vary": {"force": [0.01, 3]},
            "starts": 4,
        },
    )

    def means(force):
        return 180 * (np.exp(-force * (times - 1)) - np.exp(-force * times)), -np.expm1(-force * times)

    best = most_likely(
        lambda x: (
            -stats.poisson.logpmf(cases, means(x)[0]).sum()
            - np.nansum(stats.binom.logpmf(positive, tested, means(x)[1]))
        ),
        0.1,
        2,
    )
    (count, share), slopes = means(best.x), np.subtract(means(best.x + 1e-6), means(best.x - 1e-6)) / 2e-6
    information = (slopes[0] ** 2 / count).sum() + np.nansum(tested * slopes[1] ** 2 / (share * (1 - share)))
    point = results.points.loc[0]
    assert point.fit_status == "ok"
    assert [point.fit_force, point.fit_force_se, point.fit_loss] == pytest.approx(
        [best.x, information**-0.5, best.fun], rel=1e-4
    )
    [(_, figure)] = choose.pictures(Source(results.folder), None, None, "fitted_positive")
    assert all(one.get_paths()[-1].vertices[:, 1].max() <= 1 for one in figure.axes[0].collections)


def test_a_survey_by_age_is_fitted_to_the_steady_state(run, saved):
    """The force of infection is constant at rest, so the susceptible share at an age is exp(-force*age)."""
    low, end = np.array([0, 5, 15, 40.0]), np.array([5, 15, 40, np.inf])
    tested, positive = np.array([50, 80, 60, 30]), np.array([11, 52, 56, 30])
    path = saved("age,tested,positive\n0-4,50,11\n5-14,80,52\n15-39,60,56\n40+,30,30\n")
    observe = {"positive": POSITIVE | {"expected": "1 - S/N"}}
    results = run(
        hosts(),
        fit={"data": path, "ages": "age", "observe": observe, "vary": {"beta": [11, 300]}, "starts": 4},
    )

    def shares(beta):
        def people(rate):
            return (np.exp(-rate * low) - np.exp(-rate * end)) / rate

        return 1 - people(DEATH * beta / (RECOVERY + DEATH)) / people(DEATH)

    best, point = (
        most_likely(lambda x: -stats.binom.logpmf(positive, tested, shares(x)).sum(), 11, 300),
        results.points.loc[0],
    )
    assert (point.status, point.fit_status) == ("ok", "ok")
    assert [point.fit_beta, point.fit_loss] == pytest.approx([best.x, best.fun], rel=1e-5)
    fitted = [point[f"fitted_positive[{band}]"] for band in ("0-4", "5-14", "15-39", "40+")]
    assert fitted == pytest.approx(shares(best.x), rel=1e-5)
    assert results.trajectories is None
    assert [label.get_text() for label in picture(results).axes[1].get_xticklabels()] == [
        "0-4",
        "5-14",
        "15-39",
        "40+",
    ]


@pytest.mark.slow
def test_a_survey_at_exact_ages(run):
    ages, tested, positive = (
        np.array([0.5, 2, 6, 11.5, 30]),
        np.array([9, 20, 50, 40, 10]),
        np.array([1, 3, 24, 27, 10]),
    )
    data, observe = (
        {"age": ages, "tested": tested, "positive": positive},
        {"positive": POSITIVE | {"expected": "(I + R)/N"}},
    )
    point = run(
        hosts(), fit={"data": data, "ages": "age", "observe": observe, "vary": {"beta": [11, 300]}}
    ).points.loc[0]
    best = most_likely(
        lambda force: -stats.binom.logpmf(positive, tested, -np.expm1(-force * ages)).sum(), 0.01, 1
    )
    assert point.fit_status == "ok"
    assert pytest.approx(best.x, rel=1e-5) == DEATH * (point.R0 - 1)


def test_groups_and_flows_at_the_steady_state(run):
    """Two towns that do not mix, each with an SIS epidemic whose prevalence is 1 - 1/R0."""
    flows = [
        {"from": "S[town]", "to": "I[town]", "rate": "beta*contacts[town]*I[town]", "name": "infections"},
        {"from": "I[town]", "to": "S[town]", "rate": 2},
        {"to": "S[town]", "total": 1},
        {"from": ["S[town]", "I[town]"], "rate": 1},
    ]
    parameters = {"beta": 5, "contacts[town]": [1, 2], "N[town]": "S[town] + I[town]"}
    model = jaxepi.Model(["S[town]", "I[town]"], ["I"], flows, parameters, strata={"town": ["hill", "port"]})
    tested, positive, cases = np.array([60, 90]), np.array([25, 60]), np.array([110, 220])
    data = {
        "place": ["port", "hill"],
        "tested": tested[::-1],
        "positive": positive[::-1],
        "cases": cases[::-1],
    }
    observe = {"positive": POSITIVE | {"expected": "I[town]/N[town]"}, "cases": "100*eq_infections[town]"}
    point = run(
        model,
        fit={"data": data, "observe": observe, "loss": "poisson", "vary": {"beta": [3.1, 30]}, "starts": 4},
    ).points.loc[0]

    def loss(beta):
        ill = 1 - 3 / (beta * np.array([1, 2]))
        return -stats.binom.logpmf(positive, tested, ill).sum() - stats.poisson.logpmf(cases, 300 * ill).sum()

    best = most_likely(loss, 3.1, 30)
    assert point.fit_status == "ok"
    assert [point.fit_beta, point.fit_loss] == pytest.approx([best.x, best.fun], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,band,cases\n1,18+,3\n1,00_05,1\n1,05_18,2\n2,00_05,4\n2,18+,6\n", {}),
        ("t,0-4,5-17,18+\n1,1,2,3\n2,4,,6\n", {}),
        (
            "t,g,cases\n1,0-4,1\n1,5-9,1\n1,10-17,1\n1,18+,3\n2,0-4,4\n2,5-9,\n2,10-17,1\n2,18+,6\n",
            {"repeated": "sum", "by": "g"},
        ),
    ],
)
def test_groups_over_time_get_a_column_each(saved, text, keys):
    found = fit(saved(text), observe={"cases[age]": "2*infections[age]"}, **keys)
    assert found.data == {"t": (1, 2), "cases[0-4]": (1, 4), "cases[5-17]": (2, None), "cases[18+]": (3, 6)}
    assert found.observe["cases[18+]"] == '2*infections["18+"]'


def test_positives_may_be_percentages_and_nobody_tested_is_no_datum(saved):
    observe = {"positive": {"expected": "sum(I)", "out_of": "n"}}
    found = fit(saved("t,n,positive (%)\n1,40,25\n2,0,0\n3,10,100\n"), observe=observe)
    assert found.data["positive"] == (10, None, 10)


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("t,tested,positive\n1,5,6\n", {}, "line 2.*6 cannot be positive out of 5"),
        ("t,tested,positive\n1,,6\n", {}, "out of an empty cell"),
        ("t,tested,positive\n1,50,0.3\n", {}, "seems to hold shares"),
        ("t,n,positive\n1,5,3\n", {}, "no column 'tested'"),
        ("t,positive\n1,3\n", {"observe": {"positive": "R/N"}, "loss": "binomial"}, "go together"),
        (
            "t,tested,positive\n1,5,3\n",
            {"observe": {"positive": POSITIVE | {"loss": "poisson"}}},
            "go together",
        ),
        (
            "t,tested,positive\n1,5,3\n",
            {"observe": {"positive": {"loss": "poisson"}}},
            "'expected' is missing",
        ),
        ("t,tested,positive,x\n1,5,3,1\n", {"observe": {"positive": POSITIVE, "x": "I"}}, "its own scatter"),
        ("age,tested,positive\nold,5,3\n", {"ages": "age"}, "'old' is no age"),
        ("age,x\n1,3\n", {"ages": "age", "observe": {"x": "force*S"}}, "'force' is of all ages"),
        ("age,x\n1,3\n", {"ages": "age", "observe": {"x": "infections"}}, "'infections' is of all ages"),
        (
            "t,x\n1,3\n",
            {"time": "t", "equilibrium": True, "observe": {"x": "I"}},
            "`time` is for data over time",
        ),
        ("x\n3\n", {"equilibrium": True, "observe": {"x": "t*I"}}, "there is no `t`"),
        ("t,x\n1,3\n", {"by": "t", "observe": {"x": "I"}}, "must have their subscript"),
    ],
)
def test_refusals(saved, text, keys, said):
    section = {"data": saved(text), "observe": {"positive": POSITIVE}, "vary": {"beta": [1, 99]}, **keys}
    with pytest.raises(InputError, match=said):
        Plan.of(load_sweep({"model": hosts(), "simulate": {"initial": {"S": 1, "I": 0.1}}, "fit": section}))


@pytest.mark.parametrize(
    ("model", "said"), [(hosts(False), "keep_age"), (hosts(time_unit="day"), "read as days")]
)
def test_ages_that_may_not_be_the_hosts_years_warn(saved, model, said):
    section = {
        "data": saved("age,tested,positive\n1,5,3\n"),
        "ages": "age",
        "observe": {"positive": POSITIVE},
    }
    with pytest.warns(InputWarning, match=said):
        load_sweep({"model": model, "fit": section | {"vary": {"beta": [1, 99]}}})
