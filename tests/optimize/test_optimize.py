import json
import pickle
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from outbreaks import scheduled_outbreak
from scipy.optimize import brentq, minimize, minimize_scalar

import jaxepi
from jaxepi.files import read_toml
from jaxepi.optimize.section import Optimize

SWEEPS = Path(__file__).parents[2] / "sweeps"


def run(sweep, folder):
    return jaxepi.run(sweep, out=folder, quiet=True).points


def test_the_cheapest_mix_matches_the_closed_form_and_bad_points_say_why(tmp_path):
    sweep = read_toml(SWEEPS / "cheapest_mix.toml")
    del sweep["grid"]
    sweep["table"] = {
        "columns": {"price": [3, 8, 3, 3, 3], "limit": [1, 1, 100, 1e-9, 1], "between": [60] * 4 + [-1]}
    }
    sweep["optimize"] |= {
        "subject_to": ["R0 <= limit"],
        "vary": {"vaccination1": [0, 1e6], "vaccination2": [0, 2]},
    }
    points = run(sweep, tmp_path)
    assert list(points.optimize_status) == ["ok", "ok", "ok", "infeasible", "invalid"]
    assert list(points.status) == ["ok"] * 4 + ["invalid"]
    assert (points.R0[:3] <= points.limit[:3]).all()
    assert list(points.loc[2, ["best_vaccination1", "best_vaccination2", "best_cost"]]) == [0, 0, 0]
    assert points.loc[3:, ["best_vaccination1", "best_cost", "R0"]].isna().all(axis=None)

    # A dose keeps someone out of S for this long, so the doses follow from the susceptible.
    protected = 75 * (1 - np.exp(-10 / 75)) + np.exp(-10 / 75) / (0.05 + 1 / 75)
    leaving = 26 + 1 / 75

    def bill(first, price):
        spare = leaving - 400 * first
        second = leaving * spare / (55 * spare + 3600 * first)  # the next-generation matrix has the root 1
        return (price * (0.2 - first) + 0.8 - second) / protected

    for point in points[:2].itertuples():
        # The bill is concave or convex in the first group's susceptible: look at the ends too.
        inner = minimize_scalar(
            bill, bounds=(1e-8, leaving / 400), args=(point.price,), options={"xatol": 1e-12}
        )
        least = min(inner.fun, bill(0.2 / (1 + 1e6 * protected), point.price))
        assert point.best_cost == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_a_schedule_beats_the_best_constant_rate_at_the_same_budget(tmp_path):
    sweep = read_toml(SWEEPS / "schedule.toml") | {"grid": {"budget": [0, 600e3]}}
    points = run(sweep, tmp_path)
    assert list(points.optimize_status) == ["ok", "ok"]
    assert (points.total_doses <= points.budget).all()
    assert (points.best_cost == points.total_infections).all()
    unfunded, rates = points[[f"best_v{index}" for index in range(1, 6)]].to_numpy()
    assert not unfunded.any()

    infections, doses = scheduled_outbreak(rates)
    assert doses == pytest.approx(600e3, rel=1e-5)
    most = brentq(lambda rate: scheduled_outbreak([rate] * 5)[1] - 600e3, 0, 0.05)
    assert infections < 0.85 * min(scheduled_outbreak([rate] * 5)[0] for rate in np.linspace(0, most, 6))
    polished = minimize(
        lambda x: scheduled_outbreak(x / 100)[0] / 1e5,
        rates * 100,
        bounds=[(0, 5)] * 5,
        constraints={"type": "ineq", "fun": lambda x: 6 - scheduled_outbreak(x / 100)[1] / 1e5},
    )
    assert infections == pytest.approx(1e5 * polished.fun, rel=1e-5)


def test_equilibria_own_columns_and_equations_need_not_be_stored(tmp_path):
    """An SIS model: I = 1 - recovery/beta while that is positive, so the cost has a kink at R0 = 1."""
    flows = [{"from": "S", "to": "I", "rate": "beta*I"}, {"from": "I", "to": "S", "rate": "recovery"}]
    sweep = {
        "model": jaxepi.Model(["S", "I"], ["I"], flows, {"beta": 2, "recovery": 1}),
        "grid": {"harm": [0.1, 100]},
        "simulate": {"initial": {"S": 1}},
        "outputs": {"columns": {"effort": "(best_recovery - 1)^2 + (beta - 2)^2"}},
        "optimize": {
            "minimize": "effort + harm*eq_I",
            "subject_to": ["beta == 2.5", "0.5 < recovery <= 4"],
            "vary": {"beta": [0.1, 10], "recovery": [0, 10]},
        },
    }
    points = run(sweep, tmp_path)
    assert list(points.optimize_status) == ["ok", "ok"]
    np.testing.assert_allclose(points.best_beta, 2.5, rtol=1e-9)
    np.testing.assert_allclose(points.best_recovery, [1.02, 2.5], rtol=1e-6)
    np.testing.assert_allclose(points.best_cost, [0.25 + 0.02**2 + 0.1 * (1 - 1.02 / 2.5), 2.5], rtol=1e-7)


SECTION = {"minimize": "vaccination", "subject_to": ["R0 <= 1"], "vary": {"vaccination": [0, "10/2"]}}


def test_the_section_survives_json_and_pickle():
    optimize = Optimize.from_dict(SECTION)
    assert Optimize.from_dict(json.loads(json.dumps(asdict(optimize)))) == optimize
    assert pickle.loads(pickle.dumps(optimize)) == optimize


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"minimise": "1"}, "Did you mean 'minimize'"),
        ({"maximize": "R0"}, "negative"),
        ({"minimize": 3}, "formula in quotes"),
        ({"minimize": "R0 < 1"}, "no derivative"),
        ({"minimize": "vacination"}, "Did you mean 'vaccination'"),
        ({"minimize": "I"}, "eq_I"),
        ({"minimize": "endemic_states"}, "'endemic_states' has no derivative"),
        ({"minimize": "total_infections"}, r"needs \[simulate\]"),
        ({"subject_to": ["root_real < 0"]}, "'root_real' has no derivative"),
        ({"subject_to": ["R0 - 1"]}, "needs a comparison"),
        ({"subject_to": ["R0 < 1 or R0 > 2"]}, "no derivative"),
        ({"vary": {}}, "needs bounds"),
        ({"vary": {"vaccination": [0, float("inf")]}}, "finite"),
        ({"vary": {"vaccination": [1, 1]}}, "below the highest"),
        ({"vary": {"vaccination": [-2, -1]}}, "allows only"),
        ({"vary": {"vaccination": [0, 1], "protektion": [0, 1]}}, "Did you mean 'protection'"),
        ({"vary": {"beta": [0, 1]}}, "'beta' is swept"),
        ({"vary": {"I": [0, 1]}}, "is a compartment"),
        ({"starts": 0}, "whole number"),
    ],
)
def test_refusals(change, said, tmp_path):
    with pytest.raises(jaxepi.InputError, match=said):
        run({"model": "vaccine_age", "grid": {"beta": [1]}, "optimize": SECTION | change}, tmp_path)
