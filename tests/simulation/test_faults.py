"""A run that fails says why, and keeps what it had. No run depends on a unit."""

import numpy as np
from builders import flow, model_of
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.simulation.problem import Simulation


def test_each_fault_is_named_and_the_path_is_kept_up_to_it(run):
    model = model_of(
        "Stock Boom I",
        flow("Stock", None, total="doses"),
        flow("I", None, rate="0.1 - fading*t"),
        flow(None, "Boom", total="boom*Boom^2"),
        doses=0,
        fading=0,
        boom=0,
        first=1,
    )
    cases = {"doses": [0, 4, 0, 0, -1, 0], "fading": [0, 0, 0.04, 0, 0, 0], "boom": [0, 0, 0, 0.4, 0, 0]}
    simulate = {"until": 5, "every": 1, "initial": {"Stock": 10, "Boom": 1, "I": "first"}}
    results = run(model, table={"columns": cases | {"first": [1, 1, 1, 1, 1, -1]}}, simulate=simulate)
    assert results.points.status.tolist() == ["ok", "negative", "invalid", "inaccurate", "invalid", "invalid"]
    assert results.points.cause.tolist()[1:] == [
        "Stock is drained",
        "flow 2 (I to death) is negative or not finite",
        "Boom changes too fast for any step",
        "the `total` of flow 1 (Stock to death) is out of range",
        "the start of I is negative or not finite",
    ]
    paths, t = results.trajectories, np.array([0, 1, 2, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(paths.Stock[paths.point == 1], 10 - 4 * t, rtol=1e-4)
    np.testing.assert_allclose(paths.I[paths.point == 2], np.exp(0.02 * t**2 - 0.1 * t), rtol=1e-4)
    np.testing.assert_allclose(paths.Boom[paths.point == 3], 1 / (1 - 0.4 * t), rtol=1e-4)
    assert results.points.peak_I[1:].isna().all() and paths.I[paths.point > 3].isna().all()


def test_a_fault_that_moves_with_the_level_is_not_the_models(monkeypatch):
    """The rate turns negative at a time that follows the step's tolerance, as a stepper's own fault would."""
    model = model_of("I", flow("I", None, rate="turning - t"), turning=1)
    solve, settings = Simulation.solve, {"until": 50, "every": 0.01, "initial": {"I": 1}}

    def shifted(self, values, times, resolution, limits, amend):
        moved = values["turning"] * (1 + (values["turning"] > 1) * limits[2])
        return solve(self, {**values, "turning": moved}, times, resolution, limits, amend)

    monkeypatch.setattr(Simulation, "solve", shifted)
    steady, moving = (jaxepi.simulate(model, {"turning": turning}, **settings) for turning in (1.0, 1.01))
    assert (steady.status, steady.cause) == ("invalid", "flow 1 (I to death) is negative or not finite")
    assert moving.status == "inaccurate"


def test_no_answer_depends_on_a_unit(run):
    """Germs in water, in any unit and in seconds, beside people who are vaccinated for a short while every few days."""
    model = model_of(
        "S V I W",
        flow("S", "I", rate="0.4*W/germ/day", name="cases"),
        flow("I", None, rate="0.2/day"),
        flow(None, "W", total="germ*I/day"),
        flow("W", None, rate="0.5/day"),
        flow("S", "V", rate="(sin(t/day) > 0.9)/day"),
        flow("V", "S", rate="3/day"),
        infected="I W",
        germ=1,
        day=1,
    )

    def slopes(t, state):
        s, v, i, w = state
        vaccinated = (np.sin(t) > 0.9) * s - 3 * v
        return [-0.4 * w * s - vaccinated, vaccinated, 0.4 * w * s - 0.2 * i, i - 0.5 * w]

    exact = solve_ivp(
        slopes, (0, 40), [1, 0, 1e-3, 0], "DOP853", np.arange(41.0), rtol=1e-10, atol=1e-14, max_step=0.2
    ).y
    germ = np.array([1e-12, 1, 1e12])
    simulate = {"until": 40 * 86400, "every": 86400, "initial": {"S": 1, "I": 1e-3}}
    results = run(model, grid={"germ": germ, "day": [86400]}, simulate=simulate)
    found = results.trajectories[list("SVIW")].to_numpy().reshape(3, 41, 4).copy()
    found[:, :, 3] /= germ[:, None]
    assert (results.points.status == "ok").all()
    assert (np.abs(found - exact.T) < 1e-4 * exact.max(1)).all()
