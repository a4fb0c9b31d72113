"""Chains of stages against age cells: two methods that share nothing but the time stepper."""

import jax
import numpy as np
import pytest
from builders import flow, open_model_of
from scipy.integrate import quad, solve_ivp

import jaxepi
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.section import Simulate

SPAN = {"until": 30, "every": 1, "tolerance": 1e-6}
OUTBREAK = {"initial": {"S": 1, "I": 0.01}}


def model_with(weight, *more, **parameters):
    flows = flow("S", "I", rate=f"2*integral(I, {weight})"), flow("I", "S", rate=0.3), *more
    return open_model_of("S I", *flows, death=0.1, c=0.7, **parameters)


def with_cells(weight):
    """The same values, in a form that no chain is found for."""
    return f"({weight})*(1 + 1e-300*sqrt(a))"


@pytest.mark.parametrize(
    ("weight", "more", "start"),
    [
        (
            "0.3 - 0.2*exp(-c*a) + (a - 1)^2*exp(1 - a*c)/9",
            [flow("S", "I", fraction=0.1, at=[4.5, 11])],
            OUTBREAK,
        ),
        ("a^2*exp(-c*a)/4", [], {"start": "equilibrium", "initial": {"S": 1}}),
    ],
)
@pytest.mark.slow
def test_stages_equal_cells_also_where_the_weight_does_not_decay(run, weight, more, start):
    models = [model_with(form, *more) for form in (weight, with_cells(weight))]
    assert [Simulation(model, [], Simulate()).structure.meshed for model in models] == [(), ("I",)]
    chain, cells = (run(model, grid={"c": [-0.05, 0, 0.01, 0.7]}, simulate=SPAN | start) for model in models)
    assert (chain.points.status == "ok").all() and (cells.points.status == "ok").all()
    np.testing.assert_allclose(chain.trajectories, cells.trajectories, atol=2e-6)


def cut_off(weight):
    flows = flow("S", "I", rate=f"2*integral(I, {weight})"), flow("I", "S", after=2.5)
    return open_model_of("S I", *flows, flow("I", "S", fraction=0.3, at=[7.3]), death=0.1, c=0.7)


def test_weights_that_an_after_cuts_off_match_their_renewal_equation(run):
    """The reference is the trapezoidal rule on two grids, extrapolated. Every jump falls on a node."""

    def susceptible(c, count):
        step, ages = 0.1 / count, np.arange(25 * count + 1) * 0.1 / count
        survival = np.exp(-0.1 * ages)
        kernels = np.array([survival, survival * (0.2 + ages * np.exp(-c * ages) - 0.1 * np.exp(-2 * ages))])
        past, cohort, found = np.zeros((2, len(ages))), 0.01, []  # inflows by age, just before and just after
        for index in range(120 * count + 1):
            past = np.roll(past, 1, 1)
            for side in (0, 1):
                if side and index == 73 * count:
                    past[:, 1:], past[0, 0] = 0.7 * past[:, 1:], 0.7 * past[0, 0]
                held = cohort * kernels[:, index] if index + side <= 25 * count else 0
                for _ in range(1 if side else 12):
                    cases, pressure = held + step / 2 * (
                        kernels[:, :-1] @ past[0, :-1] + kernels[:, 1:] @ past[1, 1:]
                    )
                    left = 1 + 0.01 * np.exp(-0.1 * index * step) - cases
                    past[side, 0] = 2 * left * pressure * bool(side or index)
            found.append(left)
        return np.array(found[:: 10 * count])

    model = cut_off("0.2 + a*exp(-c*a) - 0.1*exp(-2*a)")
    assert not Simulation(model, [], Simulate()).structure.meshed
    results = run(model, grid={"c": [-0.05, 0, 0.7]}, simulate=SPAN | OUTBREAK | {"until": 12})
    assert (results.points.status == "ok").all()
    expected = [(4 * susceptible(c, 16) - susceptible(c, 8)) / 3 for c in results.points.c]
    np.testing.assert_allclose(results.trajectories.S, np.ravel(expected), atol=2e-6)


@pytest.mark.slow
def test_a_weight_that_an_after_cuts_off_stays_at_its_equilibrium():
    model = cut_off("a^2*exp(-c*a) + exp(-40*a)").to_dict()
    model["flows"] = [one for one in model["flows"] if "fraction" not in one]
    path = jaxepi.simulate(jaxepi.Model.from_dict(model), **SPAN, start="equilibrium")
    r0 = 2 * quad(lambda a: (a**2 * np.exp(-0.7 * a) + np.exp(-40 * a)) * np.exp(-0.1 * a), 0, 2.5)[0]
    np.testing.assert_allclose(path["S"], 1 / r0, rtol=1e-6)


@pytest.mark.parametrize("decay", [0.0, 0.7])
def test_the_derivative_in_the_decay(decay):
    model = model_with("a*exp(-c*a)")

    def last(c):
        return jaxepi.simulate(model, {"c": c}, **SPAN, **OUTBREAK)["S"][-1]

    expected = (last(decay + 1e-3) - last(decay - 1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jacfwd(last)(decay), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "weight", ["exp(-a) - exp(-2*a)", "a^1.5*exp(-a)", "exp(-a^2)", "a^12*exp(-a)", "exp(-a*S)", "1/(1 + a)"]
)
def test_other_weights_get_cells(weight):
    assert Simulation(model_with(weight), [], Simulate()).structure.meshed == ("I",)


def test_a_trough_below_the_floor_is_never_ok_and_wrong(run):
    """Nobody recovers, so those who still infect fall to 1e-177, 1e-441 and 1e-882 of their compartment."""
    model = open_model_of("S I", flow("S", "I", rate="3*integral(I, c*exp(-c*a))"), death=0.02)
    results = run(model, grid={"c": [60, 150, 300]}, simulate={"until": 60, "every": 1, **OUTBREAK})
    assert results.points.status.tolist() == ["ok", "inaccurate", "inaccurate"]

    def slopes(_, state):
        susceptible, log_pressure = state
        contacts = 3 * 60 * susceptible
        return 0.02 - 0.02 * susceptible - contacts * np.exp(min(log_pressure, 5)), contacts - 60.02

    exact = solve_ivp(slopes, (0, 60), [1, np.log(0.01)], "DOP853", np.arange(61), rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(results.trajectories.S[:61], exact.y[0], atol=1e-4)
