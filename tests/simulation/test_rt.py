"""Rt, the user's own columns, and calendars written with mod, floor and ceil."""

import jax
import numpy as np
import pytest
from builders import flow, model_of, slow
from scipy.integrate import quad

import jaxepi
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import MESHES, Resolution, limits
from jaxepi.simulation.section import Simulate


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


@pytest.mark.parametrize("towns", [0, slow(2)])
def test_rt_where_new_cases_keep_their_age(towns):
    """Nobody is infected, so S is one cohort and W a density at rest. Cases infect less from age 3 on, and those who
    are infected in the week before have some of that."""
    own = "[town]" if towns else ""
    spread = f"integral(I{own}, 1 if a < 3 else 0.25)"
    force = f"sum({spread} for town in town)/2" if towns else spread
    flows = [
        flow(None, "W", total=2),
        flow(["S", "W"], "I", rate=f"5*exp(-a/10)*{force}", keep_age=True),
        flow("I", None, rate=50),
        flow(["S", "W", "I"], None, rate=0.1),
    ]
    flows += [flow("I[town]", "I[other]", rate=3, **{"for": "other in town"})] * bool(towns)
    strata = {"town": towns} if towns else None
    model = jaxepi.Model([f"{name}{own}" for name in "SWI"], ["I"], flows, {}, strata=strata)
    start, times = {f"S{own}": 4, f"W{own}": "2*exp(-0.1*a)"}, np.array([0, 1.5, 2.99, 4])
    simulation = Simulation(model, [], Simulate(initial=start, rt=True), has_columns=True)
    found = jax.jit(lambda: simulation.solve({}, times, Resolution(MESHES[1]), limits(1e-4, 1)))()

    def cases(age):
        """That one case causes, for each person who was born so long ago."""
        later = np.exp(-50.1 * max(3 - age, 0))
        return 5 * np.exp(-age / 10 - 0.1 * age) * (1 - 0.75 * later) / 50.1

    of_density = 2 * quad(cases, 0, 200, points=[2.8, 3])[0]
    np.testing.assert_allclose(found.saved[:, -1], [4 * cases(t) + of_density for t in times], rtol=1e-4)


def test_rt_reads_the_present_ages_where_they_matter_only_after_the_infection():
    flows = [
        flow("S", "I", rate="a*I", keep_age=True),
        flow("I", "R", rate=2, keep_age=True),
        flow("R", None, rate="a"),
    ]
    path = jaxepi.simulate(model_of("S I R", *flows), until=2, every=1, initial={"S": 3}, rt=True)
    np.testing.assert_allclose(path["Rt"], 3 * np.arange(3) / 2, atol=1e-6)
