import jax
import numpy as np
import pytest

import jaxepi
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


def test_a_long_age_profile_gives_the_exact_r0_and_is_refused_for_a_simulation():
    ages, rates = np.arange(3000) / 100, np.repeat(RANDOM.uniform(0.1, 0.3, 250), 12)
    flows = [{"from": "S", "to": "I", "rate": "I"}, {"from": "I", "rate": "recovery"}]
    model = jaxepi.Model(
        ["S", "I"], ["I"], flows, {"recovery": {"ages": ages, "values": rates, "join": "steps"}}
    )
    hazards = rates * np.diff(ages, append=np.inf)
    stay = (np.exp(-np.append(0, np.cumsum(hazards[:-1]))) * -np.expm1(-hazards) / rates).sum()
    assert jaxepi.r0(model, initial={"S": 1}) == pytest.approx(stay, rel=1e-9)
    with pytest.raises(jaxepi.InputError, match="at 250 ages, and the limit for a simulation is 200"):
        jaxepi.simulate(model, until=1, initial={"S": 1, "I": 1})
