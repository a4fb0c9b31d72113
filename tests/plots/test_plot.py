import json
import tracemalloc
from itertools import pairwise
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from plots.folders import AGES, TIMES, infections, r0, write_folder

from jaxepi.errors import InputError
from jaxepi.plots import style
from jaxepi.plots.choose import pictures
from jaxepi.plots.source import Source
from jaxepi.plots.write import plot

VACCINATION = {"from": 0, "to": 1, "count": 21}
BETA = {"from": 0.1, "to": 2.5, "count": 25}
DRAW = {"protection": {"loguniform": [1, 3]}, "beta": {"uniform": [0.3, 1.9]}}
LABELS = ["$5 to $10", r"_low \alpha <b>", "Genève 東京"]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("grid"), grid={"vaccination": VACCINATION, "beta": BETA})


@pytest.fixture(scope="module")
def scenarios(tmp_path_factory):
    table = {"columns": {"plan": LABELS, "beta": [0.1, 0.8, 2.2]}}
    return write_folder(tmp_path_factory.mktemp("scenarios"), simulate=True, table=table)


def figures(folder, x=None, y=None, column=None):
    with style.applied():
        return dict(pictures(Source(folder), x, y, column))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_grid_gets_maps_a_critical_curve_and_a_bifurcation_diagram(grid):
    drawn = figures(grid)
    assert list(drawn) == [
        "map_R0",
        "curve_critical_vaccination",
        "map_eq_I",
        "bifurcation_I",
        "elasticities",
    ]
    assert all(figure.axes[-1].get_xlabel() or figure.axes[-1].get_ylabel() for figure in drawn.values())


@pytest.mark.parametrize("axes", [("vaccination", "beta"), ("beta", "vaccination")])
def test_a_map_has_its_values_contour_and_unreachable_region_in_place(grid, axes):
    [panel, _] = figures(grid, *axes, "R0")["map_R0"].axes
    assert (panel.get_xlabel().split()[0], panel.get_ylabel().split()[0]) == axes
    expected = r0(np.linspace(0, 1, 21), 5, np.linspace(0.1, 2.5, 25)[:, None])
    np.testing.assert_allclose(
        panel.collections[0].get_array(), expected.T if axes[0] == "beta" else expected
    )
    contour, boundary, unstable, hatched = (
        dict(zip(axes, artist.get_paths()[0].vertices.T, strict=True))
        for artist in [artist for artist in panel.collections if isinstance(artist, ContourSet)][:4]
    )
    np.testing.assert_allclose(r0(protection=5, **contour), 1, atol=0.01)
    for side in (-1, 1):  # at the middles of the cells on either side
        assert (
            side * (r0(boundary["vaccination"] - side * 0.025, 5, boundary["beta"] + side * 0.05) - 3) > -1e-9
        ).all()
    assert unstable["beta"].max() == pytest.approx(2.5) and unstable["vaccination"].min() == 0
    assert (hatched["beta"].min(), hatched["beta"].max()) == pytest.approx((1.95, 2.5))


def test_the_critical_curve_is_one_line_and_says_where_there_is_no_value(grid):
    figure = figures(grid, column="critical_vaccination")["curve_critical_vaccination"]
    beta, critical = figure.axes[0].lines[-1].get_data()
    assert np.array_equal(np.isfinite(critical), (beta > 0.2) & (beta < 2))
    np.testing.assert_allclose(r0(critical, 5, beta)[np.isfinite(critical)], 1)
    assert [text.split(":")[0] for text in legend(figure)] == ["unreachable", "not needed", "$R_0$ < 1"]


def test_unstable_states_are_dashed_and_branches_meet_at_the_threshold(tmp_path):
    figure = figures(write_folder(tmp_path, grid={"beta": BETA}), column="eq_I")["bifurcation_I"]
    spans = {
        (bool(np.nanmax(line.get_ydata())), line.get_linestyle()): line.get_xdata()[
            ~np.isnan(line.get_ydata())
        ]
        for line in figure.axes[0].lines
        if line.get_linestyle() != "None"
    }
    threshold = 1 / r0(0.3, 5, 1)
    assert spans[False, "-"].max() == spans[False, "--"].min() == pytest.approx(threshold)
    assert spans[True, "-"].min() == pytest.approx(threshold)
    assert spans[True, "-"].max() == spans[True, "--"].min() == pytest.approx(3 * threshold, abs=0.05)


def test_few_trajectories_are_lines_with_infections_on_a_log_scale(scenarios):
    infected, susceptible = figures(scenarios)["trajectories"].axes
    assert (infected.get_yscale(), susceptible.get_yscale()) == ("log", "linear")
    np.testing.assert_allclose(infected.lines[1].get_ydata(), infections(r0(0.3, 5, 0.8), TIMES))


def test_many_trajectories_are_bands_without_the_bad_points(tmp_path):
    rates = np.linspace(-0.1, 1, 12)
    folder = write_folder(tmp_path, simulate=True, per_part=4, grid={"vaccination": rates})
    figure = figures(folder, column="I")["trajectories_I"]
    paths = infections(r0(rates[1:, None], 5, 0.8), TIMES)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), np.median(paths, axis=0))
    assert figure.get_suptitle() == "11 of 12 points"


def test_a_density_has_time_across_and_age_up(scenarios):
    mesh = figures(scenarios, column="V")["density_V"].axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array(), (AGES[:, None] <= TIMES) * np.exp(-AGES[:, None] / 10))


@pytest.mark.parametrize("method", ["lhs", "saltelli"])
def test_bars_are_ranked(tmp_path, method):
    sample = {"method": method, "count": 64, "draw": DRAW}
    drawn = figures(write_folder(tmp_path, sample=sample, sensitivity={"of": ["eq_I", "R0"]}))
    assert "scatter_R0" in drawn
    for name in ("sensitivity_R0", "elasticities"):
        [axes] = drawn[name].axes
        assert [label.get_text() for label in axes.get_yticklabels()] == ["beta", "protection"]
        assert axes.patches[0].get_width() > 0.8
        assert axes.patches[0].get_width() > abs(axes.patches[1].get_width())


def test_a_sample_across_a_grid_gives_a_median_and_options_give_scatter(tmp_path):
    folder = write_folder(tmp_path, grid={"vaccination": [0.5, 0]}, sample={"count": 101, "draw": DRAW})
    rates, median = figures(folder, column="R0")["curve_R0"].axes[0].lines[1].get_data()
    assert (list(rates), median[0]) == ([0, 0.5], pytest.approx(5 * 1.1, rel=0.01))
    dots = figures(folder, x="R0", column="eq_I")["scatter_eq_I"].axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 1], np.maximum(1 - 1 / dots[:, 0], 0))
    assert (
        len(figures(folder, "beta", "protection", "R0")["map_R0"].axes[0].collections[0].get_array()) == 202
    )


def test_labels_stay_plain_text_whatever_the_users_settings(scenarios):
    with matplotlib.rc_context({"text.usetex": True}):
        paths = plot(scenarios, column="R0", format="svg") + plot(scenarios, column="I", format="svg")
        assert matplotlib.rcParams["text.usetex"]
    for path in paths:
        assert set(LABELS) <= {text.strip() for text in ElementTree.parse(path).getroot().itertext()}


def test_files_are_listed_once_and_others_are_left_alone(tmp_path):
    folder = write_folder(tmp_path)
    for suffix, start in [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("PDF", b"%PDF")]:
        [path] = plot(folder, column="r0", format=suffix)
        assert path.read_bytes().startswith(start)
    assert (folder / "plots/.written").read_text() == "bars_R0.png\nbars_R0.pdf\n"
    (folder / "plots/bars_R0.svg").write_text("mine")
    with pytest.raises(InputError, match="not a file that jaxepi wrote"):
        plot(folder, column="R0", format="svg")
    assert (folder / "plots/bars_R0.svg").read_text() == "mine"


def test_an_unfinished_run_shows_what_is_missing(tmp_path):
    folder = write_folder(
        tmp_path, grid={"vaccination": [-0.1, 0, 1, float("inf")], "beta": BETA}, per_part=16
    )
    sorted((folder / "points").iterdir())[2].unlink()
    assert {"not run yet", "status is not ok"} <= set(legend(figures(folder)["map_R0"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "bta"}, "x: .*Did you mean 'beta'"),
        ({"column": "status"}, "holds text"),
        ({"x": "beta", "y": "beta"}, "two names"),
        ({"format": "jpg"}, "format"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(grid, options, message):
    with pytest.raises(InputError, match=message):
        plot(grid, **options)
    assert not (grid / "plots").exists()


def test_a_column_without_values_is_refused(tmp_path):
    folder = write_folder(
        tmp_path, grid={"beta": [2, 3]}, sample={"count": 4, "draw": {"protection": DRAW["protection"]}}
    )
    with pytest.raises(InputError, match="nothing to draw"):
        plot(folder, "beta", "protection", "critical_vaccination")


def test_memory_does_not_grow_with_the_sweep(tmp_path):
    # A sweep of ten billion points, of which the first part is done.
    folder = write_folder(tmp_path, grid={"vaccination": VACCINATION, "beta": BETA}, per_part=512)
    sorted((folder / "points").iterdir())[1].unlink()
    record = json.loads((folder / "sweep.json").read_text())
    for axis in record["sweep"]["grid"].values():
        axis["count"] = 10**5
    (folder / "sweep.json").write_text(json.dumps(record | {"points": 10**10}))
    tracemalloc.start()
    drawn = figures(folder, column="R0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(drawn) == ["map_R0"] and peak < 50e6


def test_rounding_is_not_magnified_and_long_tick_labels_stay_apart():
    with style.applied():
        figure, [axes] = style.panels()
        axes.plot([0, 0.01, 0.02], [1, 1 - 1e-11, 1])
        style.finish(figure).draw_without_rendering()
    assert axes.get_ylim() == pytest.approx((0.95, 1.05))
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert all(left.x1 + left.width / 2 < right.x0 for left, right in pairwise(boxes))
