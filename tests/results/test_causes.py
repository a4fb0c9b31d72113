"""The column `cause`: where it stands, whose it is, and folders that lack it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxepi

SIS = {
    "compartments": ["S", "I"],
    "infected": ["I"],
    "flows": [
        {"to": "S", "total": 1},
        {"from": "S", "rate": 1},
        {"from": "S", "to": "I", "rate": "cause*I"},
        {"from": "I", "rate": 2},
    ],
    "parameters": {"cause": 1},
    "bounds": {"cause": [0, 10]},
}


def test_a_sweep_that_is_ok_has_no_causes(plain):
    names = plain.points.columns.tolist()
    assert names[names.index("status") + 1] == "cause"
    assert plain.points.cause.isna().all()
    assert "cause" not in plain.summary().split("\n", 1)[1]


@pytest.mark.parametrize(
    ("sections", "name"),
    [
        ({"grid": {"cause": [4, -1, 11]}}, "status_cause"),
        (
            {"table": {"columns": {"status_cause": ["x", "y", "z"], "cause": [4, -1, 11]}}},
            "status_status_cause",
        ),
    ],
)
def test_the_user_keeps_a_name_that_is_theirs(run, sections, name):
    results = run(SIS, **sections)
    points = results.points
    assert points.cause.tolist() == [4, -1, 11]
    assert points.R0[0] == pytest.approx(2)
    assert points[name].isna().tolist() == [True, False, False]
    assert f"  2 points: {points[name][1]}. Check" in results.summary()


def test_a_column_of_the_users_may_be_called_cause(run):
    points = run("vaccine_age", outputs={"columns": {"cause": "2*R0"}}).points
    assert points.columns.tolist() == ["point", "status", "status_cause", "R0", "cause"]
    assert points.cause[0] == 2 * points.R0[0]


def test_a_folder_that_was_begun_without_causes_is_finished_without_them(out):
    stored = Path(__file__).parent / "format_1"
    shutil.copytree(stored, out)
    jaxepi.read(out).files()[1].unlink()
    results = jaxepi.run(out / "sweep.json", quiet=True)
    assert results.finished
    assert "damaged" not in results.summary()
    kept = ["point", "status", "R0", "final_I"]
    found, expected = pd.read_parquet(out / "points"), pd.read_parquet(stored / "points")
    assert found.columns.tolist() == expected.columns.tolist()
    pd.testing.assert_frame_equal(found[kept], expected[kept], rtol=1e-3)
    assert json.loads((out / "sweep.json").read_text())["tables"]["points"]["columns"] == [*expected.columns]


def test_a_search_whose_every_start_fails_names_the_parameter_at_fault(run):
    model = SIS | {
        "flows": [*SIS["flows"][:3], {"from": "I", "rate": "cure"}],
        "parameters": {"cause": 1, "cure": 2},
    }
    optimize = {"minimize": "R0", "vary": {"cure": [1, 4]}, "starts": 2}
    points = run(model, grid={"cause": [2, 11]}, optimize=optimize).points
    assert points.R0[0] == pytest.approx(0.5)
    assert points.status.tolist() == ["ok", "invalid"]
    assert points.status_cause.fillna("").tolist() == ["", "cause is out of range"]
