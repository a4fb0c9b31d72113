"""Simulations with groups, against SciPy on the equations written out by hand."""

import jax
import numpy as np
from by_hand import assert_close, solved

import jaxepi

CONTACTS = np.array([[6.0, 2.0, 0.5], [1.0, 4.0, 1.0], [0.3, 2.0, 1.5]])
TRAVEL = np.array([[0, 0.03], [0.08, 0]])
AGES, TOWNS = ["young", "20-59", "old"], ["coast", "hill"]


def test_two_strata_with_travel_ageing_a_campaign_and_a_reservoir(tmp_path):
    model = {
        "strata": {"age": AGES, "town": TOWNS},
        "compartments": ["S[age, town]", "I[age, town]", "V[town]", "W"],
        "infected": ["I", "W"],
        "flows": [
            {"to": "S[young, town]", "total": "births[town]"},
            {
                "from": "S[age, town]",
                "to": "I[age, town]",
                "rate": "force[age, town] + 0.02*W",
                "name": "cases",
            },
            {"from": "S[age, town]", "to": "S[age+1, town]", "rate": 0.01},
            {
                "from": "I[age, town]",
                "to": "I[age, other]",
                "rate": "travel[town, other]",
                "for": "other in town",
            },
            {"from": "S[old, town]", "to": "V[town]", "fraction": 0.6, "at": [12.5], "name": "doses"},
            {"from": "I", "rate": 0.3},
            {"to": "W", "total": "0.5*sum(I)"},
            {"from": "W", "rate": 0.2},
        ],
        "parameters": {
            "force[age, town]": "sum(beta[town]*contacts[age, h]*(1 - (t > closes[h])/2)*I[h, town] for h in age)",
            "births[town]": [0.002, 0.001],
            "closes[age]": [8.5, 15.5, 1e9],
            "beta[town]": 0.2,
            "contacts[age, age]": CONTACTS.tolist(),
            "travel[town, town]": TRAVEL.tolist(),
        },
    }
    initial = {"S[age, town]": "0.1*age", 'I["20-59", coast]': 1e-3}
    sweep = {
        "model": model,
        "grid": {"beta[hill]": [0.1, 0.4]},
        "simulate": {"until": 40, "every": 2, "initial": initial},
    }
    results = jaxepi.run(sweep, tmp_path / "out")

    def rates(t, y):
        s, i, _, w, _ = y
        open_share = np.where(t < np.array([8.5, 15.5, 1e9]), 1, 0.5)[:, None]
        cases = s * (CONTACTS @ (open_share * i) * [0.2, 0.4] + 0.02 * w[0, 0])
        older = 0.01 * s * [[1], [1], [0]]
        gain = np.vstack([[0.002, 0.001], older[:-1]])
        travel = i @ TRAVEL - i * TRAVEL.sum(1)
        return [gain - older - cases, cases + travel - 0.3 * i, 0 * s, 0.5 * i.sum() - 0.2 * w, cases]

    def campaign(y):
        y[2, 0], y[0, 2] = 0.6 * y[0, 2], 0.4 * y[0, 2]
        return y

    start = np.zeros((5, 3, 2))
    start[0], start[1, 1, 0] = [[0.1], [0.2], [0.3]], 1e-3
    breaks = (8.5, None), (12.5, campaign), (15.5, None)
    exact = solved(rates, start, np.linspace(0, 40, 4001), breaks)
    path, point = results.trajectories.query("point == 1"), results.points.iloc[1]
    assert list(results.points.status) == ["ok", "ok"]
    for (age, town), _ in np.ndenumerate(start[0]):
        group = f"[{AGES[age]},{TOWNS[town]}]"
        for name, row in (("S", 0), ("I", 1), ("cumulative_cases", 4)):
            assert_close(path[name + group], exact[::200, row, age, town])
        assert_close(point["peak_I" + group], exact[:, 1, age, town].max())
    assert_close(path["W"], exact[::200, 3, 0, 0])
    assert_close(path["V[hill]"], exact[::200, 2, 0, 1])
    assert_close(point["peak_I"], exact[:, 1].sum((1, 2)).max())
    assert_close(point["total_doses"], exact[-1, 2, 0].sum())
    assert point["total_doses[young,hill]"] == 0


def test_each_group_has_its_own_waning_curve_and_fixed_stay(tmp_path):
    """A hazard w^2*a/(1 + w*a) is two stages at the rate w."""
    model = jaxepi.Model(
        ["S[age]", "V[age]", "I[age]", "Q[age]"],
        ["I"],
        [
            {"from": "S[age]", "to": "V[age]", "rate": 0.05},
            {"from": "V[age]", "to": "S[age]", "rate": "w[age]^2*a/(1 + w[age]*a)"},
            {"from": "S[age]", "to": "I[age]", "rate": "0.15*sum(contacts[age, h]*I[h] for h in age)"},
            {"from": "I[age]", "to": "Q[age]", "rate": 0.3, "name": "isolated"},
            {"from": "Q[age]", "after": "2*age"},
        ],
        {"w[age]": [0.1, 0.3, 0.6], "contacts[age, age]": CONTACTS},
        strata={"age": 3},
    )
    sweep = {"model": model, "simulate": {"until": 40, "every": 2, "initial": {"S[age]": 0.5, "I[1]": 1e-3}}}
    path, w = jaxepi.run(sweep, tmp_path / "out").trajectories, np.array([0.1, 0.3, 0.6])

    def rates(t, y):
        s, first, second, i, _ = y
        cases = 0.15 * s * (CONTACTS @ i)
        return [
            w * second - 0.05 * s - cases,
            0.05 * s - w * first,
            w * (first - second),
            cases - 0.3 * i,
            0.3 * i,
        ]

    start = np.zeros((5, 3))
    start[0], start[3, 0] = 0.5, 1e-3
    exact = solved(rates, start, np.linspace(0, 40, 21))
    for group in range(3):
        isolated = exact[:, 4, group]
        assert_close(path[f"V[{group + 1}]"], exact[:, 1:3, group].sum(1))
        assert_close(path[f"I[{group + 1}]"], exact[:, 3, group])
        assert_close(
            path[f"Q[{group + 1}]"], isolated - np.append(np.zeros(group + 1), isolated[: -group - 1])
        )


def test_the_gradient_by_an_array_of_rates():
    model = jaxepi.Model(
        ["I[age]"], ["I"], [{"from": "I", "rate": "recovery[age]"}], {"recovery[age]": 1}, strata={"age": 3}
    )

    def left(rates):
        return jaxepi.simulate(model, {"recovery": rates}, until=2, initial={"I[age]": 1}, resolution=0)["I"][
            -1
        ]

    rates = np.array([0, 0.5, 1])
    assert_close(jax.grad(left)(rates), -2 * np.exp(-2 * rates))
