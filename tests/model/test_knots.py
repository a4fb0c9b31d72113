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


def stays(ages, rates):
    """The time that an entrant spends between each age and the next, under a hazard in steps."""
    hazards = rates * np.diff(ages, append=np.inf)
    return np.exp(-np.append(0, np.cumsum(hazards[:-1]))) * -np.expm1(-hazards) / rates


def test_a_long_age_profile_gives_the_exact_r0():
    ages, rates = np.arange(9000) / 100, np.repeat(RANDOM.uniform(0.1, 0.3, 3000), 3)
    flows = [{"from": "S", "to": "I", "rate": "I"}, {"from": "I", "rate": "recovery"}]
    model = jaxepi.Model(
        ["S", "I"], ["I"], flows, {"recovery": {"ages": ages, "values": rates, "join": "steps"}}
    )
    assert jaxepi.r0(model, initial={"S": 1}) == pytest.approx(stays(ages, rates).sum(), rel=1e-9)
    with pytest.raises(jaxepi.InputError, match="at 9,000 ages, and the limit is 4,000"):
        jaxepi.r0(model, {"recovery": {"ages": ages, "values": RANDOM.random(9000)}}, initial={"S": 1})


def test_a_long_and_rough_age_profile_is_simulated():
    ages, rates = np.arange(1000.0), RANDOM.uniform(1e-4, 6e-3, 1000)
    flows = [
        {"to": "V", "total": 1},
        {"from": "V", "to": "S", "rate": "waning"},
        {"from": "S", "to": "I", "rate": "I"},
        {"from": "I", "rate": 1},
    ]
    model = jaxepi.Model(
        ["S", "V", "I"], ["I"], flows, {"waning": {"ages": ages, "values": rates, "join": "steps"}}
    )
    run = jaxepi.simulate(model, until=900, every=100, initial={"V": 200})
    days = np.arange(0, 901, 100)
    entered, first = np.append(0, np.cumsum(stays(ages, rates))), np.exp(-np.append(0, np.cumsum(rates)))
    expected = entered[days] + 200 * first[days]
    np.testing.assert_allclose(run["V"], expected, rtol=1e-4)
    np.testing.assert_allclose(run["S"] + run["V"], 200 + days, rtol=1e-9)
