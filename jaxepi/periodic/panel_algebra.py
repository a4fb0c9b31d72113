"""The linear algebra of one panel's equations. Its matrices are small, and many points go side by side."""

import jax.numpy as jnp
from jax import Array

from jaxepi.numerics import matrices
from jaxepi.numerics.matrices import small_matmul
from jaxepi.numerics.spectrum import spectral_radius


def rightmost_eigenvalue(matrix: Array) -> Array:
    """Of a matrix that has no negative entry or, up to 2 by 2, none off its diagonal."""
    if len(matrix) != 2:
        return spectral_radius(matrix)
    (a, b), (c, d) = matrix
    square = (a - d) ** 2 + 4 * b * c
    return (a + d + jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)) / 2


def solved_outputs(matrix: Array, sources: Array, outputs: Array, block: int) -> Array:
    """outputs @ inverse(matrix) @ sources, as a Schur complement, by eliminating `block` unknowns at a time.

    The unknowns come node after node, so the matrix is nearly lower triangular and needs no pivoting.
    """
    blank = jnp.zeros((len(outputs), sources.shape[1]), matrix.dtype)
    table = jnp.block([[matrix, sources], [-outputs, blank]])
    for _ in range(len(matrix) // block):
        pivot, row = table[:block, :block], table[:block, block:]
        row = row / pivot[0, 0] if block == 1 else small_matmul(matrices.inverse(pivot), row)
        table = table[block:, block:] - small_matmul(table[block:, :block], row)
    return table
