"""One group's parameter, wherever a sweep can name a parameter."""

import json
import tomllib

import numpy as np
import pytest

import jaxepi
from jaxepi.cli.template import sweep_template
from jaxepi.search.ranges import allowed_ranges, defaults_of
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

MODEL = {
    "strata": {"age": ["Under 0.5", ">=65"]},
    "compartments": ["I[age]"],
    "infected": ["I"],
    "flows": [{"from": "I", "rate": "speed[age]", "name": "exits"}],
    "parameters": {"speed[age]": [0.5, 0.25], "weight[age]": [1, 10]},
    "bounds": {"speed": [0, 2], "speed[>=65]": [0.1, 3]},
}
SIMULATE = {"until": 2, "every": 1, "initial": {"I[age]": [100, 40]}}
YOUNG, OLD = "speed[Under0.5]", "speed[>=65]"


def loaded(settings=None, **sections):
    return load_sweep({"model": MODEL, "simulate": SIMULATE, **sections}, settings)


def test_a_sweep_of_elements_runs_resumes_and_draws(tmp_path):
    (tmp_path / "rows.csv").write_text("case,Speed[ under 0.5 ]\nslow,1/4\nfast,1\n")
    sweep = {
        "model": MODEL,
        "simulate": SIMULATE,
        "table": {"path": tmp_path / "rows.csv"},
        "sample": {"count": 8, "draw": {'speed[">=65"]': {"uniform": [0.1, 1]}}},
        "outputs": {
            "columns": {"left": "sum(weight[h]*final_I[h] for h in age)", "share": "final_I[>=65]/final_I"}
        },
        "sensitivity": {"of": ["final_I[ >=65 ]"]},
    }
    results = jaxepi.run(sweep, tmp_path / "out", set={"weight[under 0.5]": 2}, quiet=True)
    points = results.points
    young, old = 100 * np.exp(-2 * points[YOUNG]), 40 * np.exp(-2 * points[OLD])
    np.testing.assert_allclose(points["left"], 2 * young + 10 * old, rtol=1e-4)
    np.testing.assert_allclose(points["share"], old / (young + old), rtol=1e-4)
    assert results.sensitivity["prcc"].tolist() == pytest.approx([-1, -1])
    assert "\n  final_I " in results.summary() and "\n  final_I[" not in results.summary()

    results.files()[0].unlink()
    resumed = jaxepi.run(tmp_path / "out" / "sweep.json", tmp_path / "out", quiet=True)
    assert resumed.points.equals(points)
    assert [path.stem for path in resumed.plot(column="I", format="svg")] == [
        "trajectories_I",
        "trajectories_groups_I",
    ]


def test_a_setting_replaces_an_axis_however_it_is_spelt():
    sweep = loaded({"speed[UNDER 0.5]": [1, 2, 3]}, grid={"speed[ under 0.5]": [1]})
    assert sweep.design.swept == (YOUNG,) and sweep.design.count == 3


def test_a_search_keeps_to_an_elements_bounds_and_starts_at_its_value():
    request = loaded(
        optimize={"minimize": "final_I", "vary": {"speed[under 0.5]": [-1, 9], OLD: [0, 9]}}
    ).request
    assert allowed_ranges(request.optimize.vary, request.model, ()) == {YOUNG: (0, 2), OLD: (0.1, 2)}
    assert defaults_of(request.optimize.vary, request.model) == {YOUNG: 0.5, OLD: 0.25}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"grid": {"speed[>=56]": [1]}}, r"\[grid\].*Did you mean '>=65'"),
        ({"grid": {"sped[>=65]": [1]}}, "Did you mean 'speed'"),
        ({"grid": {OLD: [1], 'speed[">=65"]': [2]}}, "given twice"),
        ({"grid": {"weight[>=65]": [1]}}, "nothing uses"),
        ({"grid": {"speed": [1]}, "parameters": {OLD: 2}}, "would have no effect"),
        ({"grid": {"speed[age]": [1]}, "settings": {"speed": 2}}, "would have no effect"),
        ({"simulate": SIMULATE | {"lyapunov": True}}, "without groups"),
    ],
)
def test_a_key_that_would_mislead_is_refused(sections, message):
    with pytest.raises(jaxepi.InputError, match=message):
        Plan.of(loaded(**sections))


def test_the_template_of_a_model_with_groups_is_a_sweep(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        'strata = { age = 30 }\ncompartments = ["S[age]", "I[age]"]\ninfected = ["I"]\n'
        'flows = [{ from = "S", to = "I", rate = "b[age]*w[age]*sum(I)" }, { from = "I", rate = 1 }]\n'
        f'parameters = {{ "b[age]" = 0.1, "w[age]" = {json.dumps([1] * 30)} }}'
    )
    assert Plan.of(load_sweep(tomllib.loads(sweep_template(str(path))))).sweep.design.count == 31
