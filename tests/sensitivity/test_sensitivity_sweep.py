import numpy as np
import pytest

import jaxepi


def test_prcc_of_a_sweep_equals_correlated_residuals_of_its_points(tmp_path, capsys):
    draw = {
        "beta": {"uniform": [-0.1, 1]},
        "protection": {"uniform": [1, 10]},
        "recovery": {"uniform": [20, 30]},
    }
    sweep = {
        "model": "vaccine_age",
        "grid": {"vaccination": [0.1, 1]},
        "sample": {"count": 300, "draw": draw},
        "outputs": {"columns": {"surplus": "log(R0 - 0.5)"}},
        "sensitivity": {"of": ["R0", "surplus"]},
    }
    results = jaxepi.run(sweep, out=tmp_path)
    assert len(results.sensitivity) == 12
    for row in results.sensitivity.itertuples():
        points = results.points[results.points.vaccination == row.vaccination]
        ranks = points[points.status == "ok"][[*draw, row.output]].dropna().rank()
        others = ranks.drop(columns=[row.parameter, row.output]).assign(one=1).to_numpy()
        pair = ranks[[row.parameter, row.output]].to_numpy()
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert row.prcc == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=1e-9)
        assert row.prcc_low < row.prcc < row.prcc_high
        assert (row.points_used, row.points_left_out) == (len(ranks), 300 - len(ranks))
    summary = capsys.readouterr().out
    assert "Sensitivity of R0 at vaccination = 0.1, by prcc: beta" in summary
    assert f"({results.sensitivity.points_left_out[0]} points left out)" in summary


def test_sobol_indices_of_a_sweep_match_the_closed_form(tmp_path):
    """R0 is in proportion to beta, so this is a product of two uniform inputs: S1 = 3/7 and ST = 4/7."""
    draw = {name: {"uniform": [0, 1]} for name in ("beta", "share", "saturation")}
    sweep = {
        "model": "vaccine_age",
        "sample": {"method": "saltelli", "count": 1024, "draw": draw},
        "outputs": {"columns": {"product": "R0*share"}},
        "sensitivity": {"of": ["product"]},
    }
    table = jaxepi.run(sweep, out=tmp_path, quiet=True).sensitivity
    np.testing.assert_allclose(table[["S1", "ST"]], [[3 / 7, 4 / 7], [3 / 7, 4 / 7], [0, 0]], atol=0.01)
