"""Linear algebra in kernels."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxepi.numerics import matrices


@pytest.mark.parametrize("size", [1, 2, 3, 10])
@pytest.mark.parametrize("columns", [(), (2,)])
def test_solve_and_its_derivatives(size, columns):
    draw = np.random.default_rng(size)
    matrix, sources = draw.normal(size=(5, size, size)), draw.normal(size=(5, size, *columns))
    matrix[:, 0, 0] *= size == 1  # so that rows must be swapped
    expected = [np.linalg.solve(*pair) for pair in zip(matrix, sources, strict=True)]
    np.testing.assert_allclose(jax.vmap(matrices.solve)(matrix, sources), expected, rtol=1e-10)
    check_grads(jax.jit(matrices.solve), (matrix[0], sources[0]), 1, eps=1e-7)


def test_a_processor_never_hands_lapack_a_batch():
    roots = np.random.default_rng(0).normal(size=(3, 4, 5, 5))
    squares = roots @ roots.mT

    def batch_axes(function):
        mapped = jax.jit(jax.vmap(jax.vmap(function)))
        np.testing.assert_allclose(mapped(squares), np.linalg.cholesky(squares), atol=1e-10)
        return re.findall(r'lapack.*num_batch_dims = "(\d)', mapped.lower(squares).as_text())

    assert batch_axes(jnp.linalg.cholesky) == ["2"]
    assert batch_axes(matrices.one_by_one(jnp.linalg.cholesky)) == ["0"]
