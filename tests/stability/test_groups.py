"""Roots with groups, kept ages and doses, against exact ODE reductions and equations linearised by hand."""

import numpy as np
import pytest
from scipy.optimize import fsolve
from stability.test_stability import assert_rightmost, jacobian, seeds_for, solved, zeros_of

from jaxepi import Model
from jaxepi.errors import InputError
from jaxepi.stability import method
from jaxepi.stability.question import StabilityQuestion

CONTACTS = np.array([[3.0, 1.0, 0.2], [0.7, 2.0, 0.5], [0.1, 0.6, 1.0]])


def grouped(names, flows, parameters, groups=3):
    return Model([f"{name}[g]" for name in names], ["I"], flows, parameters, strata={"g": groups})


def ode_roots(change, guess):
    state = fsolve(change, guess, fprime=lambda state: jacobian(change, state), xtol=1e-12)
    assert np.abs(change(state)).max() < 1e-12 and state.min() > -1e-12
    return np.linalg.eigvals(jacobian(change, state))


@pytest.mark.parametrize("by_determinant", [True, False])
def test_like_groups_with_a_delay_and_fixed_immunity_have_the_roots_of_one(by_determinant, monkeypatch):
    """Groups that move against each other feel a share of the force, and add double roots of their own."""
    if not by_determinant:
        monkeypatch.setattr(method, "_MOST_IN_BLOCK", 0)
    flows = [
        {"to": "S[g]", "total": 0.01},
        {
            "from": "S[g]",
            "to": "I[g]",
            "rate": "beta*(0.4*lag(I[g], delay) + 0.2*sum(lag(I[h], delay) for h in g))",
        },
        {"from": "I[g]", "to": "R[g]", "rate": 1},
        {"from": "R[g]", "to": "S[g]", "after": "immunity"},
        {"from": ["S", "I", "R"], "rate": 0.01},
    ]
    model = grouped("SIR", flows, {"beta": 3, "delay": 0, "immunity": 1})
    rows = solved(model, {"beta": [3, 3, 8, 2], "delay": [0, 0.2, 0.05, 1], "immunity": [1.5, 30, 12, 4]})
    for row in rows:
        beta, delay, immunity = row["beta"], row["delay"], row["immunity"]
        force, roots = (beta - 1.01) / (1 - np.expm1(-0.01 * immunity) / 0.01), [-0.01]
        for share in (1, 0.4):

            def determinant(rate, share=share, force=force, delay=delay, immunity=immunity):
                immune = -np.expm1(-(rate + 0.01) * immunity) / (rate + 0.01)
                return rate + 1.01 * (1 - share * np.exp(-rate * delay)) + force * (1 + immune)

            roots += list(zeros_of(determinant, seeds_for(immunity, 10)))
        assert_rightmost(row, roots)
    assert {row["stable"] for row in rows} == {True, False}


@pytest.mark.slow
def test_contacts_ageing_and_a_leaky_vaccine_that_wanes_smoothly_in_every_group():
    """The stay is Erlang, and people keep its clock as they grow up, so two stages are exact."""
    flows = [
        {"to": "S[1]", "total": 0.02},
        {"from": "S[g]", "to": "I[g]", "rate": "force[g]"},
        {"from": "V[g]", "to": "I[g]", "rate": "0.1*force[g]"},
        {"from": "S[g]", "to": "V[g]", "rate": "doses[g]"},
        {"from": "V[g]", "to": "S[g]", "rate": "w^2*a/(1+w*a)"},
        {"from": "I[g]", "rate": 1},
        {"from": ["S", "V", "I"], "rate": 0.02},
        *({"from": f"{name}[g]", "to": f"{name}[g+1]", "rate": 0.05} for name in "SVI"),
    ]
    parameters = {
        "force[g]": "beta*sum(contacts[g, h]*I[h] for h in g)",
        "contacts[g, g]": CONTACTS.tolist(),
        "doses[g]": [0.2, 0.05, 0],
        "beta": 5,
        "w": 0.3,
    }
    for row in solved(grouped("SVI", flows, parameters), {"beta": [5, 12], "w": [0.3, 0.8]}):

        def change(state, beta=row["beta"], w=row["w"]):
            s, fresh, stale, i = people = state.reshape(4, 3)
            force, doses = beta * CONTACTS @ i, np.array([0.2, 0.05, 0]) * s
            own = [
                np.array([0.02, 0, 0]) - force * s - doses + w * stale,
                doses - (w + 0.1 * force) * fresh,
                w * fresh - (w + 0.1 * force) * stale,
                force * (s + 0.1 * (fresh + stale)) - i,
            ]
            return (own - 0.02 * people + 0.05 * people @ [[-1, 1, 0], [0, -1, 1], [0, 0, 0]]).ravel()

        assert_rightmost(row, ode_roots(change, np.repeat([0.06, 0.02, 0.02, 0.005], 3)))


def test_a_closed_population_of_groups_counts_no_zero():
    flows = [
        {"from": "S[g]", "to": "I[g]", "rate": "beta*sum(contacts[g, h]*I[h] for h in g)"},
        {"from": "I[g]", "to": "R[g]", "rate": 1},
        {"from": "R[g]", "to": "S[g]", "rate": 0.1},
    ]
    model = grouped("SIR", flows, {"beta": 1, "contacts[g, g]": CONTACTS.tolist()})
    for row, cases in zip(solved(model, {"beta": [0.1, 2]}, {"S[g]": 1}), (0, 0.07), strict=True):

        def change(state, beta=row["beta"]):
            i, r = state.reshape(2, 3)
            return np.append(beta * CONTACTS @ i * (1 - i - r) - i, i - 0.1 * r)

        assert_rightmost(row, ode_roots(change, np.repeat([cases, 10 * cases], 3)))


def test_a_dose_at_an_age_of_the_host():
    """The age matters for infection only through the susceptible, whose density has a closed form."""
    flows = [
        {"to": "S", "total": 0.02},
        {"from": "S", "to": "V", "fraction": "coverage", "at_age": "when", "keep_age": True},
        {"from": "S", "to": "I", "rate": "beta*I", "keep_age": True},
        {"from": "I", "to": "R", "rate": 13, "keep_age": True},
        {"from": "R", "rate": "0.03 if a < 4 else 0"},
        {"from": ["S", "V", "I", "R"], "rate": 0.02},
    ]
    model = Model(["S", "V", "I", "R"], ["I"], flows, {"beta": 100, "coverage": 0.5, "when": 1})
    for row in solved(model, {"coverage": [0.5, 0.7], "when": [1, 6]}):

        def stay(rate, coverage=row["coverage"], when=row["when"]):
            return 0.02 * (1 - coverage * np.exp(-rate * when)) / rate

        [force] = fsolve(lambda force, stay=stay: 100 * stay(0.02 + force) - 13.02, 0.05, xtol=1e-13)

        def determinant(rate, force=force, stay=stay):
            depleted = (stay(0.02 + force) - stay(0.02 + force + rate)) / rate
            return (rate + 0.02 + force) * (rate + 100 * force * depleted)

        assert_rightmost(row, [*zeros_of(determinant, seeds_for(row["when"], 5)), -0.02])


def test_a_model_too_large_is_refused_at_once():
    flows = [
        {"to": "S[g]", "total": 0.01},
        {"from": "S[g]", "to": "I[g]", "rate": "sum(I)"},
        {"from": "I[g]", "to": "S[g]", "after": 1},
        {"from": ["S", "I"], "rate": 0.01},
    ]
    with pytest.raises(InputError, match=r"stability: .* at least 4,500 rows"):
        StabilityQuestion(grouped("SI", flows, {}, 500), (), {})
