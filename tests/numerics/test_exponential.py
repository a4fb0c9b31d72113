"""The exponential Runge-Kutta step, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import factorial, hyp1f1

from jaxepi.numerics.exponential import exponential_step, phi_functions


def test_phi_functions_on_both_sides_of_the_switch_to_their_series():
    z = np.array([-300, -5, -0.3001, -0.2999, -1e-9, 0, 0.2999, 0.3001, 2])
    for k, found in enumerate(phi_functions(jnp.asarray(z)), 1):
        np.testing.assert_allclose(found, hyp1f1(1, k + 1, z) / factorial(k), rtol=1e-13)


def test_the_order_is_four_on_the_logistic_equation():
    def error(steps):
        v = jnp.asarray(0.1)
        for _ in range(steps):
            v = exponential_step(jnp.asarray(2 / steps), lambda _, v: -2 / steps * v**2, v)
        return abs(v - 1 / (1 + 9 * np.exp(-2)))

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


def test_a_steady_state_is_kept_however_fast_the_decay():
    z = jnp.array([-1e-3, -3, -1e6])
    np.testing.assert_allclose(exponential_step(z, lambda *_: -7 * z, jnp.full(3, 7.0)), 7, rtol=1e-12)
