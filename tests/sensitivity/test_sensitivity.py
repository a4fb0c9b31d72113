import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxepi.sensitivity.indices import indices


def prcc_of(inputs, output):
    return indices("random", {f"x{i}": row for i, row in enumerate(inputs)}, output, seed=0)


def saltelli(function, A, B):
    mixed = [np.where(np.arange(len(A))[:, None] == i, B, A) for i in range(len(A))]
    points = np.hstack([A, B, *mixed])
    return {f"x{i}": row for i, row in enumerate(points)}, function(points)


def covered(tables, name, truth):
    low, high = (np.array([table[f"{name}_{end}"] for table in tables]) for end in ("low", "high"))
    return np.mean((low <= truth) & (truth <= high), axis=0)


def product(x):
    """For three uniform inputs on 0..1: S1 = 9/37 and ST = 16/37 each."""
    return x[0] * x[1] * x[2]


def test_prcc_equals_the_inverse_of_spearmans_matrix_with_ties_too():
    x = np.random.default_rng(1).random((4, 500))
    x[3] = np.round(3 * x[3])
    y = np.maximum(x[0] / (0.1 + x[1]) + x[3], 1.5)
    inverse = np.linalg.inv(pd.DataFrame([*x, y]).T.corr("spearman"))
    expected = -inverse[-1, :-1] / np.sqrt(np.diag(inverse)[:-1] * inverse[-1, -1])
    np.testing.assert_allclose(prcc_of(x, y)["prcc"], expected, atol=1e-12)


def test_prcc_of_one_input_is_spearmans_correlation():
    x, noise = np.random.default_rng(2).random((2, 200))
    assert prcc_of([x], x - noise)["prcc"] == pytest.approx([stats.spearmanr(x, x - noise).statistic])


# An exact interval is 3.92 standard deviations wide. Near 1 it must also span the bias of ranks.
@pytest.mark.parametrize(("slopes", "widest"), [((1, -0.5, 0), 6), ((4, -1, 0.2), 12)])
def test_prcc_intervals_cover_the_closed_form_for_normal_inputs(slopes, widest):
    # Spearman's correlation of normal variables is (6/π) asin(r/2).
    slopes, noise = np.array(slopes), 0.3
    correlation = np.eye(4)
    correlation[3, :3] = correlation[:3, 3] = slopes / np.sqrt(slopes @ slopes + noise**2)
    inverse = np.linalg.inv(6 / np.pi * np.arcsin(correlation / 2))
    truth = -inverse[3, :3] / np.sqrt(np.diag(inverse)[:3] * inverse[3, 3])
    samples = np.random.default_rng(3).normal(size=(200, 4, 400))
    tables = [prcc_of(x[:3], slopes @ x[:3] + noise * x[3]) for x in samples]
    assert covered(tables, "prcc", truth).min() > 0.91
    widths = np.mean([np.subtract(table["prcc_high"], table["prcc_low"]) for table in tables], axis=0)
    assert np.all(widths < widest * np.std([table["prcc"] for table in tables], axis=0))


def test_prcc_counts_what_it_leaves_out():
    x = np.random.default_rng(4).random((2, 100))
    y = x[0] * x[1]
    y[:3] = np.nan, np.inf, -np.inf
    table = prcc_of(x, y)
    assert (table["points_used"], table["points_left_out"]) == ([97, 97], [3, 3])
    assert table["prcc"] == prcc_of(x[:, 3:], y[3:])["prcc"]


def test_prcc_has_no_value_where_nothing_is_left_to_explain():
    x = np.random.default_rng(5).random((3, 50))
    for inputs, output in [(x, 2 + 1e-15 * x[0]), (x[:, :5], x[:, :5].sum(0)), (x, np.full(50, np.nan))]:
        assert np.isnan(prcc_of(inputs, output)["prcc"]).all()
    np.testing.assert_equal(prcc_of(x, np.exp(-x[1]))["prcc"], [np.nan, -1, np.nan])
    with_constant = prcc_of([*x, np.ones(50)], product(x))["prcc"]
    np.testing.assert_equal(with_constant, [*prcc_of(x, product(x))["prcc"], np.nan])


def test_sobol_indices_match_the_closed_form_at_any_scale():
    A, B = stats.qmc.Sobol(6, rng=0).random(4096).T.reshape(2, 3, -1)
    table = indices("saltelli", *saltelli(lambda x: 1e200 * (5 + product(x)), A, B), seed=0)
    np.testing.assert_allclose(table["S1"], 9 / 37, atol=0.01)
    np.testing.assert_allclose(table["ST"], 16 / 37, atol=0.01)


def test_sobol_intervals_cover_the_closed_form():
    samples = np.random.default_rng(6).random((200, 2, 3, 500))
    tables = [indices("saltelli", *saltelli(product, A, B), seed=0) for A, B in samples]
    assert 0.92 < covered(tables, "S1", 9 / 37).mean() < 0.98
    assert 0.92 < covered(tables, "ST", 16 / 37).mean() < 0.98


def test_sobol_leaves_out_a_bad_point_with_its_partners():
    inputs, output = saltelli(product, *np.random.default_rng(7).random((2, 3, 100)))
    f_A, f_B, *f_AB = output.reshape(5, 100)[:, 1:].copy()
    output[300] = np.nan
    table = indices("saltelli", inputs, output, seed=0)
    assert (table["points_used"], table["points_left_out"]) == ([495] * 3, [5] * 3)
    mean, variance = np.mean([f_A, f_B]), np.var([f_A, f_B])
    np.testing.assert_allclose(table["S1"], np.mean((f_B - mean) * (f_AB - f_A), axis=1) / variance)
    np.testing.assert_allclose(table["ST"], np.mean((f_AB - f_A) ** 2, axis=1) / (2 * variance))


def test_sobol_with_one_input_an_idle_input_or_a_constant_output():
    A, B = np.random.default_rng(8).random((2, 2, 2000))
    alone = indices("saltelli", *saltelli(lambda x: x[0], A[:1], B[:1]), seed=0)
    assert alone["S1"] == pytest.approx([1], abs=0.06)
    idle = indices("saltelli", *saltelli(lambda x: x[0], A, B), seed=0)
    assert [idle[name][1] for name in ("S1", "S1_high", "ST", "ST_high")] == [0, 0, 0, 0]
    assert np.isnan(indices("saltelli", *saltelli(lambda x: 0 * x[0], A, B), seed=0)["ST"]).all()
