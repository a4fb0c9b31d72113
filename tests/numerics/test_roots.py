"""Scans and Newton's method in a bracket, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

from jaxepi.numerics.roots import Scan, bounded_residual, expose_roots, last_true, newton_in_bracket

PLACES = np.linspace(-2, 2, 9)


def root_of(function, low, high, is_wanted=True):
    low, high = jnp.asarray(low, float), jnp.asarray(high, float)
    return newton_in_bracket(function, (low, high, function(low), function(high)), jnp.asarray(is_wanted))


def first_root(function):
    scan = expose_roots(function, Scan(jnp.asarray(PLACES), function(PLACES)))
    count = scan.crossings.sum()
    return newton_in_bracket(function, scan.bracket(scan.first_crossing), count > 0), count


def test_a_root_has_the_derivatives_of_lamberts_function():
    def lambert(p):
        return root_of(lambda x: x * jnp.exp(x) - p, 0, 5)

    w = lambertw(3).real
    found = jax.jit(lambda p: (lambert(p), jax.grad(lambert)(p), jax.jacfwd(jax.jacfwd(lambert))(p)))(3.0)
    np.testing.assert_allclose(
        found, [w, w / (3 * (1 + w)), -(w**2) * (2 + w) / (9 * (1 + w) ** 3)], rtol=1e-12
    )


def test_newton_converges_quadratically():
    seen = []

    def function(x):
        jax.debug.callback(lambda place: seen.append(float(place)), x, ordered=True)
        return jnp.exp(x) - 2

    newton_in_bracket(function, (0.0, 1.0, -1.0, np.e - 2), jnp.asarray(True)).block_until_ready()
    jax.effects_barrier()
    errors = np.abs(np.array(seen) - np.log(2))
    errors = errors[errors > 1e-12]
    assert 3 <= len(errors) <= 4
    np.testing.assert_allclose(errors[1:] / errors[:-1] ** 2, 1 / 2, rtol=0.1)  # f''/(2 f')


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.arctan(50 * (x - 0.3)),
        lambda x: jnp.cbrt(0.3 - x),
        lambda x: jnp.where(x > 0.3, 1.0, -1.0),
    ],
    ids=["flat tails", "an infinite slope", "a jump"],
)
def test_bisection_takes_over_where_newton_would_diverge(function):
    assert root_of(function, -4, 9) == pytest.approx(0.3, abs=1e-8)


def test_a_short_step_at_a_vast_slope_is_not_taken_for_a_root():
    root = newton_in_bracket(lambda x: 1 - jnp.cbrt(x + 1e-30), (-8.0, 8.0, 1.0, -1.0), jnp.asarray(True))
    assert root == pytest.approx(1, abs=1e-12)


def test_a_root_that_is_not_wanted_has_a_derivative_of_zero():
    assert jax.grad(lambda p: root_of(lambda x: 0 * x + p, 0, 1, is_wanted=False))(1.0) == 0


def test_a_pair_of_roots_is_found_between_two_samples():
    gaps, signs = np.array([1e-2, 1e-10, -1e-6, 1e-4]), np.array([1, 1, 1, -1])
    search = jax.vmap(lambda gap, sign: first_root(lambda x: sign * ((x - 0.2) ** 2 - gap)))
    roots, counts = jax.jit(search)(gaps, signs)
    assert counts.tolist() == [2, 2, 0, 2]
    np.testing.assert_allclose(roots[gaps > 0], 0.2 - np.sqrt(gaps[gaps > 0]), atol=1e-12)


def test_a_root_is_found_beside_either_edge_of_the_domain():
    search = jax.vmap(lambda side: first_root(lambda x: jnp.sqrt(0.8 + side * x) - 0.01))
    roots, counts = jax.jit(search)(np.array([-1.0, 1.0]))
    assert counts.tolist() == [1, 1]
    np.testing.assert_allclose(roots, [0.7999, -0.7999], atol=1e-12)


def test_residuals_stay_finite_and_the_last_flag_is_found():
    assert bounded_residual(jnp.array([0, 1, 3, jnp.inf])).tolist() == [-1, 0, 0.5, 1]
    assert last_true(jnp.array([True, False, True, False])) == 2
    assert last_true(jnp.zeros(3, bool)) == 0
