"""Small dense matrices inside kernels, which must not hand LAPACK a batch on a processor.

jaxlib shares a batch among its threads and waits for them. When every thread does so at once, none ever returns.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def matmul(left: Array, right: Array | np.ndarray) -> Array:
    """In the full precision of `left`, which a GPU would otherwise give up for speed."""
    return jnp.matmul(left, right.astype(left.dtype), precision="highest")


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that calls LAPACK and needs no derivative. A GPU still takes the whole batch."""
    looped = jax.custom_batching.sequential_vmap(lambda *arrays: function(*arrays))
    return lambda *arrays: lax.platform_dependent(*arrays, cpu=looped, default=function)


def solve(matrix: Array, sources: Array) -> Array:
    """`sources` is a vector, or a matrix of them side by side."""
    if len(matrix) == 1:
        return sources / matrix[0, 0]
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return jnp.stack([d * sources[0] - b * sources[1], a * sources[1] - c * sources[0]]) / (a * d - b * c)
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda trial: jnp.matmul(matrix, trial, precision="highest"),
        sources,
        lambda _, right: _eliminated(fixed, right),
        lambda _, right: _eliminated(fixed.T, right),
    )


def inverse(matrix: Array) -> Array:
    """For a matrix whose diagonal dominates in some units. Without pivoting, those units make no difference."""
    places = jnp.arange(len(matrix))

    def exchange(index: Array, table: Array) -> Array:
        is_own = places == index
        row, column = (lax.dynamic_index_in_dim(table, index, axis, keepdims=False) for axis in (0, 1))
        row = jnp.where(is_own, 1, row) / lax.dynamic_index_in_dim(row, index, keepdims=False)
        return jnp.where(is_own[:, None], row, jnp.where(is_own, 0, table) - column[:, None] * row)

    return lax.fori_loop(0, len(matrix), exchange, matrix)


def _eliminated(matrix: Array, sources: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def clear(column: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows[:, 0] >= column, jnp.abs(table[:, column]), -1))
        pivot = table[best] / table[best, column]
        table = jnp.where(rows == best, table[column], table)
        return jnp.where(rows == column, pivot, table - table[:, column, None] * pivot)

    table = lax.fori_loop(0, size, clear, jnp.column_stack([matrix, sources]))
    return table[:, size:].reshape(sources.shape)
