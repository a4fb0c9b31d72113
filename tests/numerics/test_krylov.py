"""Krylov solves against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.numerics import krylov

SIZE = 60
RANDOM = np.random.default_rng(0)
MATRIX = np.eye(SIZE) + 0.6 * RANDOM.normal(size=(SIZE, SIZE)) / np.sqrt(SIZE)
SOURCES = RANDOM.normal(size=SIZE)


@pytest.mark.parametrize("most", [8, 120], ids=["with restarts", "without"])
def test_a_solution_and_its_derivative_equal_the_dense_ones(most):
    def solved(shift):
        return krylov.solve(lambda x: MATRIX @ x + shift * x, jnp.asarray(SOURCES), most)

    found, slope = jax.jit(lambda shift: jax.jvp(solved, (shift,), (1.0,)))(0.0)
    exact = np.linalg.solve(MATRIX, SOURCES)
    np.testing.assert_allclose(found, exact, atol=1e-12)
    np.testing.assert_allclose(slope, -np.linalg.solve(MATRIX, exact), atol=1e-11)


def test_it_stops_as_soon_as_the_residual_meets_the_tolerance():
    tolerances = np.array([1e-2, 1e-5, 1e-9])
    search = jax.vmap(
        lambda one: krylov.full_orthogonalisation(lambda x: MATRIX @ x, jnp.asarray(SOURCES), one)
    )
    residuals = np.linalg.norm(jax.jit(search)(tolerances) @ MATRIX.T - SOURCES, axis=1) / np.linalg.norm(
        SOURCES
    )
    assert np.all((tolerances / 10 < residuals) & (residuals <= tolerances))


def test_no_sources_give_zero_and_a_failure_gives_nan():
    """A cyclic shift makes no progress until the basis spans everything."""
    solved = jax.jit(lambda sources: krylov.solve(lambda x: jnp.roll(x, 1), sources, most=4))
    assert not solved(np.zeros(12)).any()
    assert np.isnan(solved(np.eye(12)[0])).all()
