"""Rt, the user's own columns, and calendars written with mod, floor and ceil."""

import numpy as np
import pytest

import jaxepi


def test_formulas_are_read_at_the_saved_time_itself_where_they_jump():
    flows = [
        {"from": "S", "to": "I", "rate": "0.1*ceil(t/7)*I/(S + I)"},
        {"from": "I", "to": "S", "rate": 0.2},
    ]
    model = jaxepi.Model(
        ["S", "I"], ["I"], flows, {"doses": {"times": [0, 3], "values": [1, 2], "join": "steps"}}
    )
    columns = {"day": "ceil(t)", "seventh": "t == 7", "early": "t <= 7", "given": "doses"}
    path = jaxepi.simulate(model, until=14, every=1, initial={"S": 999, "I": 1}, rt=True, columns=columns)
    t = np.arange(15)
    for name, expected in zip(columns, (t, t == 7, t <= 7, 1 + (t >= 3)), strict=True):
        assert np.array_equal(path[name], expected)
    np.testing.assert_allclose(path["Rt"], np.ceil(t / 7) / 2 * path["S"] / 1000, rtol=1e-6)


def test_rt_and_own_columns_for_groups_with_weekends_and_a_pulse():
    model = jaxepi.Model.from_dict(
        {
            "strata": {"town": 2},
            "compartments": ["S[town]", "I[town]", "R[town]"],
            "infected": ["I"],
            "flows": [
                {"from": "S[town]", "to": "I[town]", "rate": "beta*(I[town] + sum(I))/N[town]"},
                {"from": "I[town]", "to": "R[town]", "rate": 0.2},
                {"from": "S[town]", "to": "R[town]", "fraction": 0.3, "at": [10]},
            ],
            "parameters": {
                "beta": "0.1 if mod(t, 7) >= 5 else 0.3",
                "N[town]": "S[town] + I[town] + R[town]",
            },
        }
    )
    columns = {"cases": "sum(I)", "week": "floor(t/7)", "day": "ceil(mod(t - 9, 7))", "none": "t/t"}
    start = {"S[town]": [990, 500], "I[town]": [10, 0]}
    path = jaxepi.simulate(model, until=20.3, every=1.45, initial=start, rt=True, columns=columns)
    t, shares = np.asarray(path.t), np.stack([path["S[1]"] / 1000, path["S[2]"] / 500], 1)
    radii = np.linalg.eigvals(shares[:, :, None] * (np.eye(2) + 1)).real.max(1)
    assert path.status == "ok"
    assert np.asarray(path["Rt"]) == pytest.approx(np.where(t % 7 >= 5, 0.1, 0.3) / 0.2 * radii, rel=1e-6)
    assert np.asarray(path["cases"]) == pytest.approx(np.asarray(path["I"]))
    assert np.array_equal(path["week"], t // 7)
    assert np.array_equal(path["day"][1:], np.ceil((t[1:] - 9) % 7))
