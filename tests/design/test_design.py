"""Designs against NumPy, itertools and scipy.stats."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from jaxepi.design.axes import read_axis
from jaxepi.design.draws import read_draw
from jaxepi.design.sample import read_sample
from jaxepi.sweep.file import load_sweep

UNIT = {"uniform": [0, 1]}


def whole(factor):
    return factor.at(np.arange(factor.count))


def unit_sample(method, count, seed=1, names="xyz"):
    return read_sample({"method": method, "count": count, "seed": seed, "draw": dict.fromkeys(names, UNIT)})


def matrix(sample):
    return np.column_stack(list(whole(sample).values()))


def test_a_range_gives_the_decimals_that_a_user_would_type():
    axis = read_axis({"from": 0.1, "to": 1, "count": 10})
    assert whole(axis).tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]


@pytest.mark.parametrize(("first", "last"), [(1 / 75, np.pi), (3e-300, 7e300), (5, 0.002)])
@pytest.mark.parametrize(("scale", "spaced"), [("linear", np.linspace), ("log", np.geomspace)])
def test_ranges_match_numpy_and_keep_their_ends(first, last, scale, spaced):
    values = whole(read_axis({"from": first, "to": last, "count": 37, "scale": scale}))
    np.testing.assert_allclose(values, spaced(first, last, 37), rtol=1e-12)
    assert (values[0], values[-1]) == (first, last)


def test_table_grid_and_sample_multiply_slowest_first():
    design = load_sweep(
        {
            "model": "vaccine_age",
            "sample": {"count": 5, "draw": {"death": UNIT}},
            "grid": {"beta": [1, 2], "protection": [3, 4, 5]},
            "table": {"columns": {"place": ["here", "there"], "Vaccination": [0.1, 0.2]}},
        }
    ).design
    rows = [("here", 0.1), ("there", 0.2)]
    product = itertools.product(rows, [1, 2], [3, 4, 5], whole(design.sample)["death"])
    columns = whole(design)
    assert list(columns) == ["place", "vaccination", "beta", "protection", "death"]
    assert list(zip(*columns.values(), strict=True)) == [(*row, *rest) for row, *rest in product]


def test_a_point_of_a_huge_design_is_made_alone():
    axis = {"from": 0, "to": 99_999, "count": 100_000}
    design = load_sweep({"model": "vaccine_age", "grid": {"beta": axis, "protection": axis}}).design
    assert design.at(np.array([9_876_512_345])) == {"beta": [98_765], "protection": [12_345]}


@pytest.mark.parametrize("method", ["random", "lhs", "sobol", "saltelli"])
def test_a_row_depends_on_its_index_and_the_seed_alone(method):
    index = np.random.default_rng(0).integers(3000, size=40)
    all_rows = whole(unit_sample(method, 3000))
    for name, column in unit_sample(method, 3000).at(index).items():
        assert np.array_equal(column, all_rows[name][index])
    assert not np.isin(whole(unit_sample(method, 3000, seed=2))["x"], all_rows["x"]).any()


@pytest.mark.parametrize("method", ["random", "lhs"])
def test_draws_are_uniform_and_independent(method):
    points = matrix(unit_sample(method, 20_000))
    neighbours = np.column_stack([points[1:, 0], points[:-1, 0]])
    in_order = np.column_stack([points[:, 0], np.linspace(0, 1, len(points))])
    for pair in (points[:, :2], points[:, 1:], neighbours, in_order):
        cells = np.histogram2d(*pair.T, bins=16, range=[[0, 1]] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("count", [1, 2, 7, 256, 257, 5000])
def test_a_latin_hypercube_fills_every_stratum_once(count):
    strata = np.sort(np.floor(matrix(unit_sample("lhs", count)) * count), axis=0)
    assert np.array_equal(strata, np.tile(np.arange(count)[:, None], 3))


def test_small_hypercubes_take_every_order_equally_often():
    orders = [tuple(np.argsort(matrix(unit_sample("lhs", 3, seed, "x"))[:, 0])) for seed in range(120)]
    counts = [orders.count(order) for order in itertools.permutations(range(3))]
    assert stats.chisquare(counts).pvalue > 1e-3


def test_sobol_is_scipys_sequence():
    expected = qmc.Sobol(3, rng=5).random(4096)
    np.testing.assert_allclose(matrix(unit_sample("sobol", 4000, seed=5)), expected[:4000], atol=1e-9)


def test_saltelli_is_blocks_a_b_and_each_mixture():
    a, b = np.hsplit(qmc.Sobol(6, rng=1).random(64), 2)
    mixtures = [np.where(np.arange(3) == i, b, a) for i in range(3)]
    np.testing.assert_allclose(matrix(unit_sample("saltelli", 64)), np.vstack([a, b, *mixtures]), atol=1e-9)


@pytest.mark.parametrize(
    ("draw", "reference"),
    [
        ({"uniform": [-1, 3]}, stats.uniform(-1, 4)),
        ({"loguniform": [1e-9, 2]}, stats.loguniform(1e-9, 2)),
        ({"triangular": [1, 2, 5]}, stats.triang(0.25, 1, 4)),
        ({"triangular": [1, 1, 5]}, stats.triang(0, 1, 4)),
        ({"normal": {"sd": 2, "mean": "1/4"}}, stats.norm(0.25, 2)),
        ({"lognormal": {"median": 3, "sd_log": 0.5}}, stats.lognorm(0.5, scale=3)),
        ({"gamma": {"shape": 2, "scale": 3}}, stats.gamma(2, scale=3)),
        ({"beta": {"a": 2, "b": 5}}, stats.beta(2, 5)),
    ],
)
def test_quantiles_match_scipy(draw, reference):
    shares = np.linspace(1e-6, 1 - 1e-6, 101)
    read = read_draw(draw)
    np.testing.assert_allclose(read.quantile(shares), reference.ppf(shares), rtol=1e-10, atol=1e-14)
    assert read_draw(read.to_dict()) == read
