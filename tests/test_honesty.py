"""Random models against SciPy on their exact reductions, and the checks on that comparison itself."""

import tomllib

import numpy as np
import pytest
from builders import slow
from scipy.special import lambertw

from benchmarks.honesty.builtin import builtin_case
from benchmarks.honesty.generator import random_case
from benchmarks.honesty.judge import Outcome, Verdict, fallback_in, judge
from benchmarks.reference import builtin, floquet, groups, rest, steps
from benchmarks.reference.equations import Equations, Lag


# Between them: pulses, seasons, both kinds of delay, Erlang stays, an infectivity curve, units, a steady state,
# and groups.
@pytest.mark.parametrize("number", [3, slow(6), 14, slow(23)])
def test_random_models_are_within_the_tolerance(number):
    (outcomes,) = judge(random_case(0, number, 8), ["xla"])
    assert Verdict.of(outcomes).holds, outcomes


def small_case():
    case = builtin_case(0, "sveir", 2)
    del case.sweep["outputs"]
    return case


def test_both_engines_are_held_to_one_reference(monkeypatch):
    solved, trajectory = [], steps.trajectory
    monkeypatch.setattr(steps, "trajectory", lambda *given: solved.append(given) or trajectory(*given))
    on_xla, on_native = judge(small_case())
    assert (on_xla[0].engine, on_native[0].engine, len(solved)) == ("xla", "native", 2)
    assert Verdict.of(on_xla).holds and Verdict.of(on_native).holds, (on_xla, on_native)


def test_a_fall_back_to_xla_fails_though_the_answers_are_right():
    case = small_case()
    assert fallback_in({"engines": ["native", "xla"], "fallbacks": ["no rule"]}, case) == "no rule"
    silent = {"engines": ["native", "xla"], "fallbacks": []}
    assert fallback_in(silent, case) and not fallback_in(silent, case._replace(period=1.0))
    assert not Verdict.of([Outcome("0", "native", 0, "ok", 0.0, "I", "no rule")]).holds


def test_the_reference_for_groups_meets_the_next_generation_matrix():
    case = next(case for number in range(7, 800, 8) if len((case := random_case(0, number, 1)).traits) == 1)
    point, given = case.points[0], case.sweep["model"]["parameters"]
    found = groups.steady(case.equations, point)
    free = np.array([found[f"dfe_S[{group + 1}]"] for group in range(len(given["size[age]"]))])
    matrix = point["contacts"] * free * given["mixing[age, age]"] / (1 + point["death"] * point["mean_I"])
    assert found["R0"] == pytest.approx(abs(np.linalg.eigvals(matrix)).max())


def test_a_wrong_answer_is_caught():
    case = small_case()
    case.sweep["parameters"]["recovery"] *= 1.002
    verdict = Verdict.of(next(judge(case, ["xla"])))
    assert verdict.ok == 1 and verdict.worst > 3 and not verdict.holds


def test_a_case_prints_as_its_sweep_and_keeps_its_points():
    for number in range(20):
        case = random_case(0, number, 3)
        assert tomllib.loads(case.sweep_file()) == case.sweep
        assert random_case(0, number, 1).points == case.points[:1]


def test_the_method_of_steps_meets_a_closed_form():
    equations = Equations(columns={"y": ["y"]}, initial={"y": "1"}, definitions={"earlier": Lag("y", "1")})
    equations.flow("y", None, "earlier")
    columns, doubt = steps.trajectory(equations, {}, np.arange(5.0), 1e-9)
    np.testing.assert_allclose(columns["y"], [1, 0, -1 / 2, -1 / 6, 5 / 24], atol=1e-10)
    assert doubt < 1e-9


def test_the_reference_thresholds_meet_closed_forms():
    point = builtin_case(0, "sveir_delay", 1).points[0] | {"vaccination": 0, "delay": 2}
    found = rest.steady(builtin.sveir_delay(), point)
    leaving, spread = point["onset"] + 0.01, point["beta"] * 1000 * point["onset"] * np.exp(-0.18 * 2)
    assert found["R0"] == pytest.approx(spread / leaving)
    assert found["growth_rate"] == pytest.approx(
        lambertw(2 * spread * np.exp(2 * leaving)).real / 2 - leaving
    )
    assert found["eq_S"] == pytest.approx(1000 * leaving / spread)


@pytest.mark.parametrize("death", [0.02, 0.3, 1.7])
def test_the_periodic_reference_meets_the_mean_rate_and_leaves_unentered_states_empty(death):
    equations = Equations(columns={name: [name] for name in "SIR"}, infected=["I"])
    equations.definitions["force"] = "9*(1 + 0.5*cos(2*pi*t))*I/(S + I + R)"
    equations.flow(None, "S", "0.7")
    equations.rate("S", "I", "force")
    equations.rate("I", "R", "3")
    for state in "SIR":
        equations.rate(state, None, "death")
    found = floquet.thresholds(equations, {"death": death}, 1.0)
    assert found["R0"] == pytest.approx(9 / (3 + death))
    assert found["growth_rate"] == pytest.approx(6 - death)
    assert found["dfe_S"] == pytest.approx(0.7 / death)
    assert found["dfe_R"] == 0
