from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from outbreaks import infections_with_fixed_immunity
from scipy import optimize, stats

import jaxepi
from jaxepi.files import read_toml

SWEEPS = Path(__file__).parents[2] / "sweeps"
FLOWS = [
    {"from": "S", "to": "I", "rate": "beta*I", "name": "infections"},
    {"from": "I", "to": "S", "rate": "recovery"},
]
SIS = jaxepi.Model(["S", "I"], ["I"], FLOWS, {"beta": 1e-8, "recovery": 1})


def logistic(times, beta, recovery, first):
    """The infected of the SIS model in a population of 1e8."""
    growth = 1e8 * beta - recovery
    return growth / beta / (1 + (growth / beta / first - 1) * np.exp(-growth * times))


@pytest.mark.slow
def test_least_squares_equals_scipys_fit_of_the_closed_form(tmp_path):
    generator = np.random.default_rng(0)
    times = np.sort(generator.uniform(0, 40, 30))
    ill = logistic(times, 6e-9, 0.2, 1e5) + generator.normal(0, 1e6, 30)
    ill[[4, 17]] = np.nan
    sweep = {
        "model": SIS,
        "grid": {"people": [1e8, -1]},
        "simulate": {"initial": {"S": "people - first", "I": "first"}, "until": 50, "every": 10},
        "fit": {
            "data": pd.DataFrame({"year": 1990 + times, "Ill": ill})[::-1],
            "origin": 1990,
            "observe": {"ill": "I"},
            "vary": {"beta": [0, 1e-6], "recovery": [1e-4, 100], "first": [0, 1e7]},
        },
    }
    results = jaxepi.run(sweep, out=tmp_path, quiet=True)
    point, bad = (results.points.loc[index] for index in (0, 1))
    known, units = ~np.isnan(ill), np.array([1e-9, 1, 1e5])
    best, covariance = optimize.curve_fit(
        lambda times, *x: logistic(times, *(x * units)), times[known], ill[known], (6, 0.2, 1), ftol=1e-14
    )
    names = ["fit_beta", "fit_recovery", "fit_first"]
    assert point.fit_status == "ok"
    assert pd.isna(point.fit_warning)
    np.testing.assert_allclose(point[names].astype(float), best * units, rtol=1e-3)
    errors = point[[f"{name}_se" for name in names]].astype(float)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)) * units, rtol=1e-3)
    assert point.fit_loss == pytest.approx(np.nansum((logistic(times, *(best * units)) - ill) ** 2), rel=1e-5)
    assert pytest.approx((1e8 - point.fit_first) * point.fit_beta / point.fit_recovery) == point.R0
    path = results.trajectories.query("point == 0")
    np.testing.assert_allclose(path.fitted_ill, logistic(np.arange(0, 51, 10), *point[names]), rtol=1e-4)

    assert (bad.status, bad.fit_status) == ("invalid", "invalid")
    assert bad[[*names, "fit_beta_se", "fit_loss", "fit_warning", "R0"]].isna().all()


def test_counts_by_date_give_the_maximum_of_scipys_likelihood(tmp_path):
    results = jaxepi.run(SWEEPS / "fit_waning.toml", out=tmp_path, quiet=True)
    point = results.points.loc[0]
    cases = pd.read_csv(SWEEPS / "data/synthetic_cases.csv", comment="#").cases.to_numpy()

    def expected(beta, immunity):
        return 0.1 * np.diff(infections_with_fixed_immunity(beta, immunity, 7.0 * np.arange(53)))

    def loss(beta, immunity, dispersion):
        return -np.nansum(
            stats.nbinom.logpmf(cases, dispersion, dispersion / (dispersion + expected(beta, immunity)))
        )

    names = ["fit_beta", "fit_immunity", "fit_dispersion"]
    best, errors = (point[[name + end for name in names]].to_numpy(float) for end in ("", "_se"))
    assert point.fit_status == "ok"
    assert (np.abs(best - [0.36, 120, 30]) < 2 * errors).all()
    assert point.fit_loss == pytest.approx(loss(*best), abs=1e-3)
    for step in np.diag(errors / 20):
        assert min(loss(*(best + step)), loss(*(best - step))) > loss(*best)
    fitted = results.trajectories.fitted_cases.to_numpy()
    assert np.isnan(fitted[0])
    np.testing.assert_allclose(fitted[1:], expected(*best[:2]), atol=1e-4 * np.nanmax(fitted))
    assert "fit.png" in {path.name for path in results.plot()}


@pytest.mark.slow
def test_intervals_for_a_delay_and_a_rate_cover_the_truth_as_often_as_they_claim(tmp_path):
    """Each point takes its own seeded noise off the prediction, which is to fit other data at each."""
    times = 14.0 * np.arange(23)
    noise = " + ".join(f"e{index}*(t == {time})" for index, time in enumerate(times[1:]))
    sweep = read_toml(SWEEPS / "fit_waning.toml")
    draws = {f"e{index}": {"normal": {"mean": 0, "sd": 500}} for index in range(22)}
    sweep["sample"] = {"method": "random", "count": 128, "seed": 1, "draw": draws}
    sweep["fit"] = {
        "data": {"day": times[1:], "cases": np.diff(infections_with_fixed_immunity(0.36, 120, times))},
        "observe": {"cases": f"infections - ({noise})"},
        "vary": {"beta": [0.3, 0.45], "immunity": [100, 150]},
        "starts": 1,
    }
    points = jaxepi.run(sweep, out=tmp_path, quiet=True).points
    assert (points.fit_status == "ok").all()
    for name, truth in (("fit_beta", 0.36), ("fit_immunity", 120)):
        scores = (points[name] - truth) / points[f"{name}_se"]
        for claimed in (0.5, 0.95):
            covered = (scores.abs() < stats.t.ppf((1 + claimed) / 2, 20)).sum()
            assert stats.binomtest(covered, len(points), claimed).pvalue > 0.005


def test_parameters_that_stand_in_for_each_other_get_a_warning_and_no_errors(tmp_path):
    times = np.arange(1.0, 41)
    mean = 1e-4 * logistic(times, 6e-9, 0.2, 1e5)
    sweep = {
        "model": SIS,
        "parameters": {"beta": "contacts*risk"},
        "simulate": {"initial": {"S": 1e8 - 1e5, "I": 1e5}, "trajectories": False},
        "fit": {
            "data": {"t": times, "ill": np.random.default_rng(0).negative_binomial(20, 20 / (20 + mean))},
            "observe": {"ill": "I/1e4"},
            "loss": "poisson",
            "vary": {"contacts": [1, 100], "risk": [1e-12, 1e-8], "recovery": [0.01, 2]},
        },
    }
    point = jaxepi.run(sweep, out=tmp_path, quiet=True).points.loc[0]
    assert point.fit_status == "ok"
    assert "cannot tell contacts and risk apart" in point.fit_warning
    assert "negative_binomial" in point.fit_warning
    assert point[["fit_contacts_se", "fit_risk_se"]].isna().all()
    assert 0 < point.fit_recovery_se < 0.01
    assert point.fit_contacts * point.fit_risk == pytest.approx(6e-9, rel=0.1)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"observe": {"ill": "infection"}}, "Did you mean 'infections'"),
        ({"observe": {"ill": "lag(infections, 2)"}}, "delay in reporting"),
        ({"observe": {"ill": "a*I"}}, "no age"),
        ({"observe": {"ill": "infections"}, "data": {"t": [0, 1], "ill": [1, None]}}, "after t = 0"),
        ({"vary": {"betta": [0, 1]}}, "Did you mean 'beta'"),
        ({"vary": {"loss": [0, 1]}, "observe": {"ill": "loss*I"}}, "'fit_loss'"),
    ],
)
def test_refusals(change, said, tmp_path):
    fit = {"data": {"t": [1, 2], "ill": [1, 2]}, "observe": {"ill": "I"}, "vary": {"beta": [0, 1]}}
    with pytest.raises(jaxepi.InputError, match=said):
        jaxepi.run(
            {"model": SIS, "simulate": {"initial": {"S": 9, "I": 1}}, "fit": fit | change}, out=tmp_path
        )
