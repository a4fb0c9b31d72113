"""Bounds must hold every sampled value, and close in on it as the range shrinks."""

import jax
import numpy as np
import pytest
from builders import flow, model_of

from jaxepi.model.expression import AGE
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope
from jaxepi.numerics.intervals import Bounds

FORMULAS = [
    "exp(-((a - 1)/0.01)^2) - tanh(3*a)*a",
    "sin(5*a)*cos(a^2) + abs(a - 2)^1.5",
    "1/(a - 1) + 2/(-(2 - a))",
    "(a - 1)^-3 + (a - 2)^-2 + (a - 1)^3",
    "sqrt(a) + log(a + 1)*2^(-a) + (a + 0.5)^sin(a)",
    "(min(a, 2 - a) if 1 < a <= 2 or not a > 0.5 else max(a, 3)) + (a == 1) + (a != 2)",
    "lines*steps",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_and_are_tight(text):
    tables = {
        join: {"ages": [0, 1, 1.01, 3], "values": [1, 5, -2, 0], "join": join} for join in ("lines", "steps")
    }
    formula = Resolver(model_of("I", flow("I", None, rate=1), **tables), ()).formula(text, "test")
    random = np.random.default_rng(0)
    low = np.append(random.uniform(0, 4, 300), [0, 0.5, 1, 1.5, 2])
    high = low + np.append(10 ** random.uniform(-9, 0.5, 300), [0.5] * 5)

    def bounds_and_samples(low, high, ages):
        return Bounds(Scope({}), AGE, low, high)(formula), Scope({AGE: ages})(formula)

    with jax.enable_x64(True):
        found = jax.jit(bounds_and_samples)(low, high, np.linspace(low, high, 202)[1:-1])
    (least, most), values = jax.tree.map(np.asarray, found)
    rounding = 1e-12 * (1 + np.abs(values))
    assert (least <= values + rounding).all() and (values - rounding <= most).all()
    assert ((most - least) / (1 + np.abs(values[0])))[high - low < 1e-7].max() < 1e-3
