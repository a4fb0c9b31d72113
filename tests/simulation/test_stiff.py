"""Fast exchange over a long horizon, against SciPy's Radau."""

import jax
import numpy as np
from builders import flow, model_of
from scipy.integrate import solve_ivp

import jaxepi

COMMUTING = flow("In", "Out", rate="pace"), flow("Out", "In", rate="3*pace"), flow("Out", "I", rate="beta*I")
TIMES = np.arange(0, 61.0, 3)


def commuters(pace, beta):
    def slopes(_, state):
        inside, outside, ill = state
        moving = pace * (inside - 3 * outside)
        return [-moving, moving - beta * outside * ill, (beta * outside - 0.2) * ill]

    return solve_ivp(slopes, (0, 60), [1, 0, 1e-3], "Radau", TIMES, rtol=1e-9, atol=1e-13).y


def test_stiff_points_move_to_the_implicit_pair_under_jit_vmap_and_grad():
    model = model_of("In Out I", *COMMUTING, flow("I", None, rate=0.2), pace=1, beta=2)

    def ill(pace, beta):
        path = jaxepi.simulate(
            model, {"pace": pace, "beta": beta}, until=60, every=3, initial={"In": 1, "I": 1e-3}
        )
        return path["I"][8], path

    paces = np.array([1, 1e7])
    slopes, paths = jax.vmap(jax.grad(ill, 1, has_aux=True), (0, None))(paces, 2.0)
    assert paths.cause == [None, None]
    for pace, slope, found in zip(paces, slopes, paths["I"], strict=True):
        more, less = (commuters(pace, beta)[2] for beta in (2.001, 1.999))
        np.testing.assert_allclose(found, (more + less) / 2, atol=1e-4 * more.max())
        np.testing.assert_allclose(slope, (more - less)[8] / 0.002, rtol=1e-3)


def test_a_sweep_moves_them_too_in_native_code(tmp_path):
    model = model_of("In Out I", *COMMUTING, flow("I", None, rate=0.2), pace=1, beta=2)
    simulate = {"until": 60, "every": 3, "initial": {"In": 1, "I": 1e-3}}
    sweep = {"model": model, "grid": {"pace": [1, 1e7]}, "simulate": simulate}
    results = jaxepi.run(sweep, tmp_path, quiet=True, engine="native")
    exact = np.append(commuters(1, 2)[2], commuters(1e7, 2)[2])
    assert (results.points.status == "ok").all()
    np.testing.assert_allclose(results.trajectories.I, exact, atol=1e-4 * exact.max())


def test_with_a_delay_and_age_cells(one_run):
    """The hazard a/(1 + a) is that of two stages, and the delay only keeps people for a time: both have ODEs."""
    flows = flow("I", "R", rate="0.16*a/(1 + 0.4*a)"), flow("R", None, after=9)
    model = model_of("In Out I R", *COMMUTING, *flows, pace=1, beta=2)
    solution_at = jax.jit(one_run(model, ("pace",), TIMES, is_implicit=True, initial={"In": 1, "I": 1e-3}))

    def slopes(_, state, pace):
        inside, outside, early, late, _ = state
        moving, cases = pace * (inside - 3 * outside), 2 * outside * (early + late)
        return [-moving, moving - cases, cases - 0.4 * early, 0.4 * (early - late), 0.4 * late]

    for pace in (1e4, 1e8):
        exact = solve_ivp(
            slopes, (0, 60), [1, 0, 1e-3, 0, 0], "Radau", TIMES, args=[pace], rtol=1e-8, atol=1e-12
        ).y
        exact = np.array([exact[1], exact[2] + exact[3], exact[4] - np.append([0] * 3, exact[4, :-3])]).T
        found = np.asarray(solution_at(np.array([pace])).saved)[:, 1:]
        assert (np.abs(found - exact) < 1e-4 * exact.max(0)).all()
