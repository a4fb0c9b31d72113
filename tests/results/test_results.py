"""What a run stores, and reading it back."""

import json
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxepi
from jaxepi.question.column import Column
from jaxepi.results import parquet, summary
from jaxepi.results.arrow import floats
from jaxepi.results.tally import Tally
from jaxepi.sensitivity.indices import indices

FORMAT_1 = Path(__file__).parent / "format_1"


def logistic(rows):
    """The infected of an SIS model of 100 people, from one case."""
    growth = rows.beta - rows.recovery
    plateau = 100 * growth / rows.beta
    return plateau / (1 + (plateau - 1) * np.exp(-growth * rows.t))


def test_each_row_holds_its_own_points_answer(plain):
    points = plain.points
    assert points.point.tolist() == list(range(90))
    assert points.illness.tolist() == ["long"] * 45 + ["short"] * 45
    assert set(points.status) == {"ok"}
    rows = plain.trajectories.merge(points, on="point")
    assert rows.t.tolist() == [0, 1, 2, 3, 4] * 90
    np.testing.assert_allclose(rows.I, logistic(rows), atol=1e-2)
    assert plain.densities is None


def test_sensitivity_is_computed_for_each_row_of_the_table(plain):
    table = plain.sensitivity
    assert table.columns[:4].tolist() == ["illness", "recovery", "output", "parameter"]
    assert table.illness.tolist() == ["long", "short"]
    for row in table.itertuples():
        sample = plain.points[plain.points.illness == row.illness]
        expected = indices("lhs", {"beta": sample.beta.to_numpy()}, sample.final_I.to_numpy(), 1)
        assert (row.prcc, row.points_used) == (pytest.approx(expected["prcc"][0]), 45)
    assert "final_I at illness = long, recovery = 0.5, by prcc: beta 1.00" in plain.summary()


@pytest.mark.parametrize("table", ["points", "trajectories", "sensitivity"])
def test_pandas_polars_and_duckdb_read_a_folder_as_it_is(plain, table):
    folder, expected = plain.folder / table, getattr(plain, table)
    by_polars = pd.DataFrame(polars.read_parquet(folder).to_dict(as_series=False))
    by_duckdb = duckdb.sql(f"from '{folder}/*.parquet'").df()
    for found in (pd.read_parquet(folder), by_polars, by_duckdb):
        pd.testing.assert_frame_equal(found.astype(expected.dtypes), expected)
    assert pq.read_metadata(plain.files(table)[0]).row_group(0).column(0).compression != "UNCOMPRESSED"


def test_a_selection_reads_only_the_parts_that_it_needs(plain):
    expected = plain.trajectories.query("point in (3, 89)")[["point", "t", "I"]].reset_index(drop=True)
    plain.files("trajectories")[5].write_bytes(b"unreadable")
    some = jaxepi.read(plain.folder, columns=["beta", "I"], points=[89, 3])
    assert some.points.to_dict("list") == {"point": [3, 89], "beta": plain.points.beta[[3, 89]].tolist()}
    pd.testing.assert_frame_equal(some.trajectories, expected)
    assert jaxepi.read(plain.folder, points=slice(-2, None)).points.point.tolist() == [88, 89]
    with pytest.raises(jaxepi.InputError, match="is damaged"):
        len(jaxepi.read(plain.folder).trajectories)
    with pytest.raises(jaxepi.InputError, match="Did you mean 'beta'"):
        jaxepi.read(plain.folder, columns=["betta"])
    with pytest.raises(jaxepi.InputError, match="from 0 to 89"):
        jaxepi.read(plain.folder, points=[90])


def test_an_unfinished_run_is_read_with_a_warning(plain):
    plain.files()[1].unlink()
    with pytest.warns(UserWarning, match="unfinished, with 82 of 90 points done"):
        results = jaxepi.read(plain.folder)
    assert not results.finished
    assert results.trajectories.point.nunique() == len(results.points) == 82


def test_the_record_alone_runs_the_sweep_again(plain, sweep, out, assert_equals_plain):
    for name in ("sis.toml", "rows.csv", "sweep.toml"):
        sweep.with_name(name).unlink()
    jaxepi.run(plain.folder / "sweep.json", out, quiet=True)
    assert_equals_plain(out)


def test_a_result_stored_in_format_1_opens():
    results = jaxepi.read(FORMAT_1)
    assert results.finished
    assert results.points.illness.tolist() == ["long"] * 6 + ["short"] * 6
    rows = results.trajectories.merge(results.points, on="point")
    assert len(rows) == 12 * 5
    np.testing.assert_allclose(rows.I, logistic(rows), atol=1e-2)
    assert results.sensitivity.prcc.tolist() == pytest.approx([1, 1])
    assert "12 points, finished" in results.summary()


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "sweep.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(jaxepi.InputError, match="newer jaxepi"):
        jaxepi.read(tmp_path)


def test_nan_is_stored_as_null_and_infinity_is_kept():
    numbers = np.array([1.5, np.nan, np.inf] * 5)
    table = parquet.typed_table([Column("x")], {"x": numbers})
    stored = pq.read_table(pa.BufferReader(parquet.encode(table)))
    assert stored["x"].to_pylist() == [1.5, None, np.inf] * 5
    np.testing.assert_equal(floats(stored["x"].slice(4)), numbers[4:])


def test_the_summary_counts_what_went_wrong_and_warns_of_a_backward_bifurcation():
    table = pa.table(
        {
            "status": ["ok", "ok", "ok", "invalid", "ok"],
            "R0": [0.5, 0.9, 2.0, 0.1, 0.8],
            "endemic_states": [0, 2, 1, 2, None],
            "fit_status": ["ok", "unconverged", "ok", None, "ok"],
            "fit_warning": [None, "a and b trade off", "a and b trade off", None, None],
        }
    )
    tally = Tally.of(table.slice(0, 2))
    tally.add(Tally.of(table.slice(2)))
    model = {
        "compartments": ["S", "I"],
        "infected": ["I"],
        "flows": [{"from": "I", "rate": 1}],
        "parameters": {},
    }
    record = {
        "tables": {"points": {"columns": table.column_names}},
        "sweep": {"model": model, "fit": {"vary": {}}},
    }
    said = "\n".join(summary.findings(tally, record) + summary.cautions(tally, record))
    for words in (
        "0.5 to 2; below 1 at 3 points",
        "status is not ok at 1 of 5 points: 1 invalid",
        "fit_status is not ok at 1 of 5 points: 1 unconverged",
        "2 points: a and b trade off",
        "backward bifurcation: at 1 point ",
    ):
        assert words in said


def test_arrows_functions_are_all_registered_before_any_thread_writes():
    script = "import sys, jaxepi.results.parquet; print('pyarrow.compute' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "True"
