import jax
import numpy as np
import pytest

from jaxepi.model import knots

RANDOM = np.random.default_rng(0)
GRIDS = {
    "days in years": np.arange(-10, 3650) / 365.25,
    "months": np.arange("2000-01", "2020-01", dtype="datetime64[M]").astype("datetime64[D]").astype(float),
    "uneven": np.cumsum(RANDOM.exponential(size=301)),
    "few": np.array([1.0, 2, 7]),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("grid", GRIDS)
def test_lookups_agree_with_numpy_on_and_beside_every_knot(grid, dtype):
    at, levels = GRIDS[grid].astype(dtype), RANDOM.uniform(1, 2, len(GRIDS[grid])).astype(dtype)
    step = np.spacing(np.maximum(np.abs(at), 1))
    places = np.concatenate([at, at - step, at + step, (at[1:] + at[:-1]) / 2, [-1e30, 1e30]]).astype(dtype)
    table = tuple(GRIDS[grid].tolist()), tuple(levels.tolist())

    def look_up(x):
        between = knots.levels_between(*table, x, x + 0.004)
        return knots.steps(*table, x), knots.lines(*table, x), knots.knot_after(table[0], x), *between

    steps, lines, after, lowest, highest = jax.jit(look_up)(places)
    passed = np.searchsorted(at, places, "right")
    np.testing.assert_array_equal(steps, levels[np.maximum(passed - 1, 0)])
    np.testing.assert_array_equal(after, np.append(at, np.inf)[passed])
    np.testing.assert_allclose(lines, np.interp(places, at, levels), rtol=10 * np.finfo(dtype).eps)
    if dtype is np.float64:
        for row in np.flatnonzero(passed < np.searchsorted(at, places + 0.004, "right")):
            assert lowest[row] <= levels[passed[row]] <= highest[row]
