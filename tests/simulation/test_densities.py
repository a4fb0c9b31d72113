"""Stored densities against closed forms, and the order of the method of characteristics."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow, model_of
from by_hand import assert_close
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.equations.lowering import lower
from jaxepi.model.expression import TIME
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope
from jaxepi.simulation.past.characteristics import Characteristics, families_feeding

CLEARING = flow("I", None, rate=1)
UNTIL = 4.0


def equations_of(*flows):
    return lower(Resolver(model_of("A B C I", *flows, CLEARING), ()))


def follower(*flows, members="AB"):
    """From a number of even steps and the ages at the end, to the densities of cohorts that began as 1 in A.

    The flows read no signal, so no run is needed.
    """
    equations, scope = equations_of(*flows), Scope({})

    def followed(steps, age):
        past = SimpleNamespace(
            equations=equations,
            scope=scope,
            at=lambda time, side: scope.given({TIME: time}),
            edges=UNTIL * jnp.minimum(jnp.arange(65) / steps, 1),
            steps=steps,
            horizon=jnp.asarray(UNTIL),
            event_tolerance=1e-12,
        )
        first = {name: jnp.asarray(float(name == "A")) for name in members}
        return Characteristics(past, tuple(members), 7.1).during_the_run(
            first, UNTIL - age, age, past.horizon
        )

    compiled = jax.jit(jax.vmap(followed, (None, 0)))
    return lambda steps, ages: compiled(steps, jnp.asarray(ages))


def test_a_family_holds_all_who_bring_their_age_and_no_others():
    equations = equations_of(flow("A", "B", rate=1, keep_age=True), flow("B", "C", rate=1))
    assert families_feeding(equations, ["A", "C"]) == [("A",), ("C",)]
    assert families_feeding(equations, ["A", "C", "B"]) == [("C",), ("A", "B")]


def test_a_compartment_by_itself_is_exact_through_a_pole_a_dose_a_pulse_and_its_end():
    followed = follower(
        flow("A", None, rate="0.3/sqrt(a)"),
        flow("A", None, rate="0.1*t*(a > 1)"),
        flow("A", "B", fraction=0.25, at_age=1.5),
        flow("A", "B", fraction=0.5, at=[2]),
        flow("A", "B", after=6),
        members="A",
    )
    ages = np.array([0.01, 1.5, 1.75, 3, 5.25, 6.5])
    birth = UNTIL - ages
    exposure = 0.6 * (np.sqrt(ages) - np.sqrt(np.maximum(-birth, 0)))
    exposure += 0.05 * (UNTIL**2 - np.clip(birth + 1, 0, UNTIL) ** 2)
    kept = np.where(ages > 1.5, 0.75, 1) * np.where(birth < 2, 0.5, 1) * (ages < 6)
    np.testing.assert_allclose(followed(2, ages)["A"], kept * np.exp(-exposure), rtol=1e-7)


def test_a_pole_in_a_members_own_hazard_costs_a_family_nothing():
    followed = follower(flow(["A", "B"], None, rate="0.3/sqrt(a)"), flow("A", "B", rate=0.5, keep_age=True))
    ages = np.array([0.01, 1, 3])
    found = followed(16, ages)
    np.testing.assert_allclose(found["A"], np.exp(-0.6 * np.sqrt(ages) - 0.5 * ages), rtol=1e-7)
    np.testing.assert_allclose(found["B"], np.exp(-0.6 * np.sqrt(ages)) * -np.expm1(-0.5 * ages), rtol=1e-5)


def test_moves_converge_with_order_four_across_switches_in_time_and_age():
    followed = follower(
        flow("A", "B", rate="0.4*a + (t > 2)", keep_age=True),
        flow("B", "A", rate="(1 + sin(t))*(a > 1.3)", keep_age=True),
        flow("B", None, rate="0.2*a^2"),
    )

    def rates(t, u):
        net = (0.4 * t + (t > 2)) * u[0] - (1 + np.sin(t)) * (t > 1.3) * u[1]
        return -net, net - 0.2 * t**2 * u[1]

    exact = solve_ivp(rates, (0, UNTIL), [1, 0], "DOP853", rtol=1e-12, atol=1e-14).y[1, -1]
    coarse, fine = (abs(followed(steps, [UNTIL])["B"][0] - exact) for steps in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.4)


def test_a_hazard_may_read_a_lag_and_start_from_a_steady_state():
    """At rest B is 1. It is 2 at time 0 and falls back as 1 + exp(-t), which A's hazard feels one unit later.

    The delay and the stay are formulas of an input, and are read in several loops.
    """
    model = model_of(
        "A B I",
        flow(None, "A", total=1),
        flow("A", None, rate="0.5*lag(B, 2*half)"),
        flow("A", None, after="16*half"),
        flow(None, "B", total=1),
        flow("B", None, rate=1),
        CLEARING,
        half=0.4,
    )
    ages = np.array([0.5, 2.25, 7.5, 8.25])
    start = {"start": "disease_free", "initial": {"B": 2}, "history": {"B": 1}}
    path = jaxepi.simulate(model, {"half": 0.5}, until=4, every=2, densities=["A"], ages=ages, **start)
    now, birth = np.maximum(path.t[:, None] - 1, 0), np.maximum(path.t[:, None] - ages - 1, 0)
    assert path.status == "ok"
    assert_close(path.densities["A"], np.exp(-0.5 * (ages + np.exp(-birth) - np.exp(-now))) * (ages < 8))


@pytest.mark.slow
def test_groups_with_a_pulse_that_keeps_ages_and_with_breakpoints_of_their_own():
    model = jaxepi.Model(
        ["S[g]", "V[g]", "W[g]", "I"],
        ["I"],
        [
            flow(None, "S[1]", total=1),
            flow("S[g]", "S[g+1]", rate=0.2),
            flow("S[g]", "V[g]", fraction="0.2*g", at=[1.3], keep_age=True),
            flow(None, "W[g]", total="1 + t"),
            flow("W[g]", None, rate="0.1*t*(a > 0.7*g)"),
            flow("W[g]", None, after="1.1 + g"),
            flow(["S", "V", "I"], None, rate=0.1),
        ],
        strata={"g": 2},
    )
    ages, initial = np.linspace(0.13, 5.03, 8), {"S[g]": "exp(-a)", "W[g]": "exp(-a)"}
    path = jaxepi.simulate(model, until=3, every=1, ages=ages, densities=["V", "W"], initial=initial)
    time, group = path.t[:, None, None], np.array([1, 2])
    age = ages[:, None]
    birth = time - age
    begin = np.maximum(birth, 0)

    first = np.where(birth > 0, group == 1, np.exp(birth))
    moved = first[..., :1] * -np.expm1(-0.2 * (1.3 - begin)) * np.array([-1, 1])
    vaccinated = 0.2 * group * (first + moved) * np.exp(-0.1 * (time - begin)) * (birth < 1.3) * (time > 1.3)
    exposure = 0.05 * (time**2 - np.clip(birth + 0.7 * group, 0, time) ** 2)
    waiting = np.where(birth > 0, 1 + birth, np.exp(birth)) * np.exp(-exposure) * (age <= 1.1 + group)
    assert path.status == "ok"
    assert_close(path.densities.by_group["V"], vaccinated)
    assert_close(path.densities.by_group["W"], waiting)
