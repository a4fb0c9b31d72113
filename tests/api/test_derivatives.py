"""Derivatives of the four functions, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import slow

import jaxepi

# Delays and breakpoints, where a built-in's formulas do not name them already.
EXTRA = {"newborn_leaky": {"waning": "0 if a <= onset else 0.005", "onset": 10.3}}
MODELS = "vaccine_age", *map(slow, ("sveir_delay", "sveir", "vaccine_stages", "two_ages", "newborn_leaky"))


def assert_slope_is_the_difference(model, question, step, rtol):
    """Along a random direction in the logarithms of all the model's numbers."""
    numbers = {name: value for name, value in model.parameters.items() if isinstance(value, float)}
    direction = np.random.default_rng(0).uniform(-1, 1, len(numbers))

    def answer(distance):
        return question(
            dict(zip(numbers, np.array([*numbers.values()]) * jnp.exp(distance * direction), strict=True))
        )

    values, slopes = jax.vmap(lambda at: jax.jvp(answer, (at,), (1.0,)))(jnp.array([-step, 0, step]))
    assert np.isfinite(values).all() and (slopes[1] != 0).all()
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / (2 * step), rtol=rtol)


@pytest.mark.parametrize("name", MODELS)
def test_steady_states(name):
    model = jaxepi.load_model(name, **EXTRA.get(name, {}))

    def question(values):
        state = jaxepi.equilibrium(model, values)
        threshold = jaxepi.critical(model, "beta", values)
        return jnp.stack([jaxepi.r0(model, values), threshold.value, state["I"], state["V"]])

    assert_slope_is_the_difference(model, question, 1e-5, 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_simulations(name):
    model = jaxepi.load_model(name, **EXTRA.get(name, {}))

    def question(values):
        path = jaxepi.simulate(
            model,
            values,
            until=16,
            every=4,
            initial={"S": 400, model.infected[0]: 1},
            tolerance=1e-5,
            resolution=0,
        )
        return jnp.stack([path["S"][-1], path["V"][-1], path["cumulative_infections"][-1], path.peak["I"]])

    assert_slope_is_the_difference(model, question, 1e-3, 2e-3)
