"""Large linear systems A x = b, where only the products of A with vectors are known.

There is no preconditioner, and norms are Euclidean. So the caller should scale the unknowns alike, and the method is
slow or fails where many eigenvalues of A lie near 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics import matrices
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, tiny

Operator = Callable[[Array], Array]

_MOST_VECTORS = 120  # in a basis. Each costs memory in every lane, whether or not it is used
_MOST_RESTARTS = 12
# In double and in single precision. Each restart shrinks the residual by the first, so that two reach rounding.
_PER_RESTART = 1e-8, 1e-4
_SOUGHT_ERROR, _ACCEPTED_ERROR = (1e-14, 1e-6), (1e-10, 1e-4)  # backward errors


class _Arnoldi(NamedTuple):
    """After `count` steps of Arnoldi's process, A V = V H, but for a remainder along the newest vector."""

    count: Any
    basis: Array  # the orthonormal columns of V, one in each row
    hessenberg: Array  # the columns of H, one in each row
    # The vector y with y H = 0 and a first entry of 1. The residual has shrunk by the inverse of its last entry.
    left_null: Any


class _Restart(NamedTuple):
    count: Any
    solution: Array
    residual: Array


def _norm(vector: Array) -> Array:
    return jnp.sqrt((vector**2).sum())


def full_orthogonalisation(
    operator: Operator,
    right_side: Array,
    tolerance: Array | float,
    adjusted: Operator = lambda matrix: matrix,
    most: int = _MOST_VECTORS,
) -> Array:
    """The full orthogonalisation method (Saad 2003, section 6.4), until the residual has shrunk by `tolerance`.

    A is projected on the span of b, A b, A² b and so on. The small system with that matrix H is solved, after
    the caller has `adjusted` H, if it wants to. At `most` vectors, it returns what it has.
    """
    most = min(len(right_side), most, _MOST_VECTORS)
    positions, length = np.arange(most + 1), _norm(right_side)

    def extended(last: _Arnoldi) -> _Arnoldi:
        count, basis = last.count, last.basis
        vector, column = operator(basis[count]), jnp.zeros(most + 1, right_side.dtype)
        for _ in range(2):  # one pass of classical Gram-Schmidt would not leave it orthogonal
            parts = matmul(basis, vector)
            vector, column = vector - matmul(parts, basis), column + parts
        remainder, is_new = _norm(vector) + tiny(), positions == count + 1
        return _Arnoldi(
            count + 1,
            basis.at[count + 1].set(vector / remainder),
            last.hessenberg.at[count].set(jnp.where(is_new, remainder, column)),
            jnp.where(is_new, -(last.left_null * column).sum() / remainder, last.left_null),
        )

    def goes_on(last: _Arnoldi) -> Array:
        return (last.count < most) & (length > tiny()) & (jnp.abs(last.left_null[last.count]) * tolerance < 1)

    unit = (positions == 0).astype(right_side.dtype)
    basis = unit[:, None] * (right_side / (length + tiny()))
    last = lax.while_loop(
        goes_on, extended, _Arnoldi(0, basis, jnp.zeros((most, most + 1), right_side.dtype), unit)
    )
    # Shapes are static, so the identity fills the rows and columns that were not reached.
    is_used = positions[:-1] < last.count
    square = jnp.where(
        is_used[:, None] & is_used, last.hessenberg[:, :-1].T, np.eye(most, dtype=right_side.dtype)
    )
    return matmul(matrices.solve(adjusted(square), unit[:-1] * length), last.basis[:-1])


def solve(operator: Operator, right_side: Array, most: int = _MOST_VECTORS) -> Array:
    """To rounding, by restarts after `most` vectors. It has forward derivatives, and is NaN where it fails."""
    per_restart = by_precision(*_PER_RESTART)
    sought, accepted = by_precision(*_SOUGHT_ERROR), by_precision(*_ACCEPTED_ERROR)

    def with_restarts(operator: Operator, right_side: Array) -> Array:
        def backward_error(last: _Restart) -> Array:
            """For an operator with a norm of about 1."""
            return _norm(last.residual) / (_norm(right_side) + _norm(last.solution) + tiny())

        def restart(last: _Restart) -> _Restart:
            solution = last.solution + full_orthogonalisation(operator, last.residual, per_restart, most=most)
            return _Restart(last.count + 1, solution, right_side - operator(solution))

        last = lax.while_loop(
            lambda last: (last.count < _MOST_RESTARTS) & (backward_error(last) > sought),
            restart,
            _Restart(0, jnp.zeros_like(right_side), right_side),
        )
        return jnp.where(backward_error(last) <= accepted, last.solution, jnp.nan)

    return lax.custom_linear_solve(operator, right_side, with_restarts)
