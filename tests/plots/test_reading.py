"""What a reader takes from a picture: the threshold, the peak, the uncertainty, and the words on its axes."""

import json
from datetime import datetime

import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib import dates
from plots.folders import TIMES, infections, r0, write_folder
from scipy import stats

import jaxepi
from jaxepi.errors import InputError
from jaxepi.plots import style
from jaxepi.plots.choose import pictures
from jaxepi.plots.source import Source
from jaxepi.plots.units import Units
from jaxepi.question.column import Column
from jaxepi.steady.columns import EQ


def figure(folder, column, name):
    with style.applied():
        return next(drawn for found, drawn in pictures(Source(folder), None, None, column) if found == name)


def change(folder, table, edit):
    """Put each part of a table through `edit`."""
    record = json.loads((folder / "sweep.json").read_text())
    for path in (folder / table).iterdir():
        pq.write_table(changed := edit(pq.read_table(path)), path)
    record["tables"][table]["columns"] = changed.column_names
    (folder / "sweep.json").write_text(json.dumps(record))


def test_on_a_coarse_grid_the_branches_meet_at_the_critical_value(tmp_path):
    rates = [0, 0.5, 1.5]
    [axes] = figure(write_folder(tmp_path, grid={"vaccination": rates}), "eq_I", "bifurcation_I").axes
    lines = {(line.get_marker(), line.get_linestyle(), line.get_color()): line for line in axes.lines}
    x, y = lines["None", "-", style.COLOURS[1]].get_data()
    assert r0(x[np.isfinite(y)].max(), 5, 0.8) == pytest.approx(1, rel=1e-12)
    assert list(lines["o", "None", style.INK].get_xdata()) == rates
    assert [text.get_text() for text in axes.texts] == ["1"]


def test_a_line_passes_through_a_peak_between_the_saved_times(tmp_path):
    folder = write_folder(tmp_path, simulate=True)
    change(
        folder, "points", lambda t: t.append_column("peak_I", [[1e3]]).append_column("peak_time_I", [[0.1]])
    )
    [axes] = figure(folder, "I", "trajectories_I").axes
    np.testing.assert_allclose(axes.lines[-1].get_xydata()[:2], [[0, 1], [0.1, 1e3]])
    assert axes.get_ylim()[1] > 1e3


def test_bands_that_would_fill_a_panel_give_way_to_a_few_lines(tmp_path):
    grid = {"beta": np.linspace(0.2, 4, 9), "protection": [1, 5, 9]}
    drawn = figure(write_folder(tmp_path, simulate=True, grid=grid), "I", "trajectories_I")
    expected = infections(r0(0.3, 5, grid["beta"][::2, None]), TIMES)
    np.testing.assert_allclose([line.get_ydata() for line in drawn.axes[0].lines], expected)


def test_axes_bear_the_users_words_and_the_units_of_time(tmp_path):
    wording = {"labels": {"vaccination": "uptake", "I": "cases"}, "units": {"I": "per 1,000"}}
    folder = write_folder(tmp_path, simulate=True, grid={"vaccination": [0, 1]}, **wording)
    [axes] = figure(folder, "eq_I", "bifurcation_I").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("uptake (per year)", "cases at equilibrium (per 1,000)")
    assert figure(folder, "I", "trajectories_I").axes[0].get_xlabel() == "time (years)"


def test_a_unit_is_inferred_only_where_the_flows_settle_it():
    flows = [{"rate": "1/stay", "name": "cured"}, {"rate": "beta*I"}, {"rate": "fading"}, {"after": "both"}]
    flows.append({"rate": "both"})
    model = {"time_unit": "week", "flows": flows, "parameters": {"fading": "0 if a < lasting else fast"}}
    units = Units({"model": model, "units": {"cured": "people"}})
    found = {name: units.of(Column(name)) for name in ("stay", "beta", "lasting", "fast", "both")}
    assert found == {"stay": "weeks", "beta": "", "lasting": "weeks", "fast": "per week", "both": ""}
    assert units.of(EQ.of("cured")) == "people per week"


def test_a_label_for_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\[labels\]: 'vacination'.*Did you mean 'vaccination'"):
        jaxepi.run({"model": "vaccine_age", "labels": {"vacination": "x"}}, tmp_path)


def test_a_fit_has_bands_residuals_and_dates_and_its_folder_outlives_new_labels(tmp_path):
    """Decay at an unknown rate k: the Poisson information is sum(t^2 mean), and d mean/dk = -t mean."""
    weeks = np.arange(1, 7.0)
    counts = [760, 530, 420, 290, 230, 160]
    days = [f"{np.datetime64('2030-01-01') + np.timedelta64(int(week), 'W')}" for week in weeks]
    model = {"compartments": ["I"], "infected": ["I"], "flows": [{"from": "I", "rate": "k"}]}
    fit = {"data": {"date": days, "ill": counts}, "origin": "2030-01-01", "observe": {"ill": "I"}}
    sweep = {
        "model": model | {"parameters": {"k": 1}, "time_unit": "week"},
        "simulate": {"initial": {"I": 1000}},
        "fit": fit | {"loss": "poisson", "vary": {"k": [0.1, 1]}, "starts": 2},
    }
    results = jaxepi.run(sweep, tmp_path, quiet=True)
    mean = 1000 * np.exp(-results.points.fit_k[0] * weeks)
    error = weeks * mean / np.sqrt(weeks**2 @ mean)
    np.testing.assert_allclose(results.trajectories.se_fitted_ill, [np.nan, *error], rtol=1e-3)

    above, below = figure(tmp_path, "fitted_ill", "fit_ill").axes
    np.testing.assert_allclose(below.lines[0].get_ydata(), (counts - mean) / np.sqrt(mean), atol=0.01)
    assert below.lines[0].get_xdata()[-1] == pytest.approx(dates.date2num(datetime(2030, 2, 12)))
    of_data, of_fit = (band.get_paths()[0].vertices[:, 1].min() for band in above.collections)
    assert of_data == pytest.approx(stats.poisson.ppf(0.025, mean[-1]), abs=1)
    assert of_fit == pytest.approx(mean[-1] - 1.96 * error[-1], rel=1e-3)

    # A folder that was begun without the errors, and without labels, is finished and drawn.
    change(tmp_path, "trajectories", lambda table: table.drop_columns("se_fitted_ill"))
    results.files()[0].unlink()
    again = jaxepi.run(sweep | {"labels": {"ill": "in bed"}}, tmp_path, quiet=True)
    assert again.record["tag"] == results.record["tag"] and "damaged" not in again.summary()
    assert figure(tmp_path, "fitted_ill", "fit_ill").axes[0].get_ylabel() == "in bed"
