"""Simulations in which people keep their age, against exact reductions."""

import numpy as np
import pytest
from by_hand import assert_close, solved
from scipy.integrate import quad_vec
from scipy.linalg import expm

import jaxepi


def simulated(model, simulate, tmp_path):
    results = jaxepi.run({"model": model, "simulate": simulate}, tmp_path / "out")
    assert results.points.status[0] == "ok"
    return results


def test_growing_up_does_not_renew_a_vaccine_from_any_start(tmp_path):
    """A hazard w^2*a/(1 + w*a) is two stages at the rate w. Cohorts from the start and from a campaign grow up too."""
    model = jaxepi.Model(
        ["S[age]", "V[age]", "I"],
        ["I"],
        [
            {"from": "S[age]", "to": "V[age]", "rate": "0.3/age"},
            {"from": "S[1]", "to": "V[1]", "fraction": 0.5, "at": [2.5]},
            {"from": "V[age]", "to": "S[age]", "rate": "0.16*a/(1 + 0.4*a)"},
            {"from": "V[age]", "to": "V[age+1]", "rate": 0.2, "name": "older"},
            {"from": "V[age]", "to": "I", "rate": "0.3*I"},
            {"from": "I", "rate": 0.3},
        ],
        strata={"age": 3},
    )
    initial = {"S[age]": 1, "V[1]": 0.5, "V[2]": 0.2, "I": 0.05}
    path = simulated(model, {"until": 20, "every": 1, "initial": initial}, tmp_path).trajectories

    def rates(t, y):
        s, stages, i = y[0], y[1:3], y[3, 0]
        older, doses = 0.2 * stages * [1, 1, 0], 0.3 * s / [1, 2, 3]
        change = np.roll(older, 1, 1) - older - (0.4 + 0.3 * i) * stages + [doses, 0.4 * stages[0]]
        return [0.4 * stages[1] - doses, *change, np.full(3, 0.3 * i * (stages.sum() - 1)), older.sum(0)]

    def campaign(y):
        y[:2, 0] += np.array([-0.5, 0.5]) * y[0, 0]
        return y

    exact = solved(
        rates, [[1, 1, 1], [0.5, 0.2, 0], [0] * 3, [0.05] * 3, [0] * 3], np.arange(21.0), [(2.5, campaign)]
    )
    for group in range(3):
        assert_close(path[f"V[{group + 1}]"], exact[:, 1:3, group].sum(1))
    assert_close(path["I"], exact[:, 3, 0])
    assert_close(path["cumulative_older[2]"], exact[:, 4, 1])


def test_a_fixed_protection_ends_on_time_in_whichever_town(tmp_path):
    travel = np.array([[0, 0.3], [0.1, 0]])
    model = jaxepi.Model(
        ["V[town]", "S[town]", "I"],
        ["I"],
        [
            {"to": "V[1]", "total": 1},
            {"from": "V[town]", "to": "V[other]", "rate": "travel[town, other]", "for": "other in town"},
            {"from": "V[town]", "to": "S[town]", "after": 5},
            {"from": "V[town]", "rate": "0.05*town"},
            {"from": "I", "rate": 1},
        ],
        {"travel[town, town]": travel},
        strata={"town": 2},
    )
    path = simulated(
        model, {"until": 12, "every": 1, "initial": {"V[2]": "exp(-a/4)"}}, tmp_path
    ).trajectories
    generator = travel - np.diag(travel.sum(1) + np.array([0.05, 0.1]))

    def protected(t):
        born = quad_vec(lambda a: expm(generator * a)[0], 0, min(t, 5))[0]
        return born + expm(generator * t)[1] * 4 * (1 - np.exp(-max(5 - t, 0) / 4))

    def susceptible(t):
        first = quad_vec(lambda s: expm(generator * s)[1] * np.exp((s - 5) / 4), 0, min(t, 5))[0]
        return first + np.array([0, 4 * np.exp(-5 / 4)]) + expm(generator * 5)[0] * max(t - 5, 0)

    for name, exact in (("V", protected), ("S", susceptible)):
        for town in range(2):
            assert_close(path[f"{name}[{town + 1}]"], [exact(t)[town] for t in range(13)])


@pytest.mark.slow
def test_hosts_age_through_doses_infection_and_a_campaign(tmp_path):
    """With a force of infection that is given, each host's chances follow from its age alone."""
    model = jaxepi.Model(
        ["S", "V", "I", "B"],
        ["I"],
        [
            {"to": "S", "total": 1},
            {"from": "S", "to": "B", "fraction": 0.1, "at_age": 0},
            {"from": "S", "to": "V", "fraction": 0.6, "at_age": 1.5, "keep_age": True, "name": "doses"},
            {"from": "S", "to": "V", "fraction": "0.5*(a < 4)", "at": [10.25], "keep_age": True},
            {"from": "S", "to": "I", "rate": "0.2*(a > 2)", "keep_age": True},
            {"from": ["S", "V", "I"], "after": 8, "name": "deaths"},
        ],
    )
    path = simulated(model, {"until": 12, "every": 1, "initial": {"S": 2}}, tmp_path).trajectories

    def chances(t, a):
        """Of being in S, V and I."""
        if a > 8:
            return np.zeros(3)
        state, then = np.array([0.9, 0, 0]), 10.25 - t + a
        events = [(1.5, 0.6), *([(then, 0.5)] if 0 <= then < 4 else []), (a, 0)]
        last = 0
        for age, fraction in sorted(event for event in events if event[0] <= a):
            infected = state[0] * -np.expm1(-0.2 * (max(age, 2) - max(last, 2)))
            dosed = (state[0] - infected) * fraction
            state, last = state + np.array([-infected - dosed, dosed, infected]), age
        return state

    def people(t):
        jumps = [age for age in (1.5, 2, t - 10.25, t - 6.25) if 0 < age < min(t, 8)]
        return quad_vec(lambda a: chances(t, a), 0, min(t, 8), points=jumps)[0] + 2 * chances(t, t) * (t < 8)

    exact, times = np.array([people(t) for t in range(13)]), np.arange(13)
    for place, name in enumerate("SVI"):
        assert_close(path[name], exact[:, place])
    assert_close(path["B"], 0.2 + 0.1 * times)
    assert_close(path["cumulative_deaths"], 0.9 * (2 + times) - exact.sum(1))


@pytest.mark.slow
def test_densities_follow_people_from_a_steady_start_through_a_dose_and_between_groups():
    model = jaxepi.Model(
        ["S[town]", "V[town]", "I"],
        ["I"],
        [
            {"to": "S[1]", "total": 1},
            {"from": "S[1]", "to": "S[2]", "rate": 0.3},
            {"from": "S[town]", "to": "V[town]", "fraction": "0.3*town", "at_age": 1.5, "keep_age": True},
            {"from": "S[town]", "to": "I", "rate": "0.01*I"},
            {"from": ["S", "V", "I"], "rate": 0.1},
        ],
        strata={"town": 2},
    )
    ages = np.array([0.5, 1.25, 2.25, 7.5])
    path = jaxepi.simulate(model, until=4, every=2, start="disease_free", densities=["S", "V"], ages=ages)
    stayed = np.exp(-0.3 * 1.5)
    dosed = np.outer(np.exp(-0.1 * ages) * (ages > 1.5), [0.3 * stayed, 0.6 * (1 - stayed)])
    assert path.status == "ok"
    assert_close(path.densities.by_group["V"], np.broadcast_to(dosed, (3, 4, 2)))
    assert_close(path.densities["S[1]"], np.exp(-0.4 * ages) * np.where(ages > 1.5, 0.7, 1))
    assert_close(path["V[2]"], np.full(3, 6 * (1 - stayed) * np.exp(-0.15)))
