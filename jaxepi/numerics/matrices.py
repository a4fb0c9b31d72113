"""Small dense matrices inside kernels, by elimination that is written out in JAX.

A kernel must not hand LAPACK a batch on a processor. jaxlib shares a batch among its threads and waits for them, and
when every thread does so at once, none ever returns. Nor can the native engine call LAPACK. Nothing here detects a
singular matrix, which gives infinities or NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def matmul(left: Array, right: Array | np.ndarray) -> Array:
    """The matrix product in the full precision of `left`, which a GPU would otherwise give up for speed."""
    return jnp.matmul(left, right.astype(left.dtype), precision="highest")


def small_matmul(left: Array, right: Array) -> Array:
    """The same for matrices that are mostly small. Up to 8 terms, a sum of products is quicker, as it can be fused."""
    if right.shape[-2] <= 8:
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return matmul(left, right)


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that calls LAPACK, made a loop under `vmap` on a processor. It then has no derivative."""
    looped = jax.custom_batching.sequential_vmap(lambda *arrays: function(*arrays))
    return lambda *arrays: lax.platform_dependent(*arrays, cpu=looped, default=function)


def solve(matrix: Array, sources: Array) -> Array:
    """The x with matrix @ x = sources, which is a vector or a matrix. Derivatives come from solving again."""
    if len(matrix) == 1:
        return sources / matrix[0, 0]
    if len(matrix) == 2:  # Cramer's rule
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
    """By Gauss-Jordan exchanges in place, with no pivoting.

    That is stable for a matrix whose diagonal dominates in some units, such as an M-matrix, and those units then make
    no difference. It fails if a leading minor is 0.
    """
    positions = jnp.arange(len(matrix))

    def exchange(index: Array, table: Array) -> Array:
        is_pivot = positions == index
        row, column = (lax.dynamic_index_in_dim(table, index, axis, keepdims=False) for axis in (0, 1))
        row = jnp.where(is_pivot, 1, row) / lax.dynamic_index_in_dim(row, index, keepdims=False)
        return jnp.where(is_pivot[:, None], row, jnp.where(is_pivot, 0, table) - column[:, None] * row)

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
