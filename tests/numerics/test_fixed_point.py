"""Fixed points and their implicit derivatives, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

from jaxepi.numerics.fixed_point import fixed_point, pseudo_transient, without_derivatives

dense_and_krylov = pytest.mark.parametrize("size", [3, 20])


@dense_and_krylov
def test_entries_of_1e8_and_1e_minus_8_are_equally_accurate_and_so_are_their_derivatives(size):
    """The attack rates of an epidemic in groups, each in a unit of its own."""
    units, mixing = (
        np.geomspace(1e-8, 1e8, size),
        np.random.default_rng(size).uniform(size=(size, size)) / size,
    )

    def solved(contacts):
        return fixed_point(lambda x: units * -jnp.expm1(-contacts * mixing @ (x / units)), jnp.ones(size))

    found, slope, is_found = jax.jit(lambda p: jax.jvp(solved, (p,), (1.0,), has_aux=True))(5.0)
    exact = fsolve(lambda z: z + np.expm1(-5 * mixing @ z), np.ones(size), xtol=1e-13)
    exact_slope = np.linalg.solve(np.diag(1 / (1 - exact)) - 5 * mixing, mixing @ exact)
    assert is_found
    np.testing.assert_allclose(found, units * exact, rtol=1e-11)
    np.testing.assert_allclose(slope, units * exact_slope, rtol=1e-9)


def test_it_leaves_an_unstable_state_and_falls_to_zero_however_slowly():
    """x = R x/(1 + x) has the fixed points 0 and R - 1."""
    numbers = np.array([3, 1 + 1e-4, 1 - 1e-4, 0.2])
    search = jax.vmap(lambda number: fixed_point(lambda x: number * x / (1 + x), jnp.full(1, 1e-12)))
    found, is_found = jax.jit(search)(numbers)
    assert is_found.all()
    np.testing.assert_allclose(found[:, 0], np.maximum(numbers - 1, 0), rtol=1e-9, atol=1e-100)


def test_the_guess_decides_on_which_side_of_a_saddle_it_ends():
    """x = 2.5 x^2/(1 + x^2) has stable fixed points at 0 and 2, and an unstable one at 1/2."""
    search = jax.vmap(lambda guess: fixed_point(lambda x: 2.5 * x**2 / (1 + x**2), guess)[0])
    np.testing.assert_allclose(
        jax.jit(search)(np.array([[0.499], [0.501], [1e9]]))[:, 0], [0, 2, 2], atol=1e-12
    )


def test_a_map_that_jumps_across_the_diagonal_is_reported():
    assert not fixed_point(lambda x: jnp.where(x > 1, 0.5, 2.0), jnp.full(1, 3.0))[1]


def test_a_search_ends_at_the_first_answer():
    last = pseudo_transient(lambda x: (x / 2, jnp.where(x[0] < 1e-3, 7.0, jnp.nan)), jnp.ones(1))
    assert last.answer == 7 and 1e-4 < last.place[0] < 1e-3 and not last.is_converged


def test_a_result_without_derivatives_is_a_constant():
    assert jax.grad(lambda x: x * without_derivatives(lambda: x**2))(3.0) == 9
