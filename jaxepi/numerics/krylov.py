"""Large linear systems, of which only the products with vectors are known."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics import matrices
from jaxepi.numerics.precision import by_precision, tiny

Operator = Callable[[Array], Array]

_MOST_VECTORS = 120
_MOST_RESTARTS = 12


def _norm(vector: Array) -> Array:
    return jnp.sqrt((vector**2).sum())


def full_orthogonalisation(
    operator: Operator,
    sources: Array,
    tolerance: Array | float,
    adjusted: Operator = lambda matrix: matrix,
    most: int = _MOST_VECTORS,
) -> Array:
    """The full orthogonalisation method (Saad 2003, section 6.4), until the residual has shrunk by `tolerance`.

    The operator is projected on the span of its powers applied to `sources`, and that small matrix is `adjusted` and
    solved. It gives up at 120 vectors, which suffice unless many eigenvalues lie near 0.
    """
    most = min(len(sources), most, _MOST_VECTORS)
    places, length = np.arange(most + 1), _norm(sources)

    def extended(state: tuple) -> tuple:
        count, basis, projected, null = state
        vector, column = operator(basis[count]), jnp.zeros(most + 1, sources.dtype)
        for _ in range(2):  # once would not leave it orthogonal
            parts = jnp.matmul(basis, vector, precision="highest")
            vector, column = vector - jnp.matmul(parts, basis, precision="highest"), column + parts
        rest, is_new = _norm(vector) + tiny(), places == count + 1
        # The residual is in inverse proportion to the last entry of the projected matrix's left null vector.
        null = jnp.where(is_new, -(null * column).sum() / rest, null)
        basis = basis.at[count + 1].set(vector / rest)
        return count + 1, basis, projected.at[count].set(jnp.where(is_new, rest, column)), null

    def goes_on(state: tuple) -> Array:
        count, *_, null = state
        return (count < most) & (length > tiny()) & (jnp.abs(null[count]) * tolerance < 1)

    first = (places == 0).astype(sources.dtype)
    start = (
        0,
        first[:, None] * (sources / (length + tiny())),
        jnp.zeros((most, most + 1), sources.dtype),
        first,
    )
    count, basis, projected, _ = lax.while_loop(goes_on, extended, start)
    is_used = places[:-1] < count
    small = jnp.where(is_used[:, None] & is_used, projected[:, :-1].T, np.eye(most, dtype=sources.dtype))
    return jnp.matmul(matrices.solve(adjusted(small), first[:-1] * length), basis[:-1], precision="highest")


def solve(operator: Operator, sources: Array, most: int = _MOST_VECTORS) -> Array:
    """To rounding, by restarts after `most` vectors. It has derivatives, and is NaN where it fails."""

    def refined(operator: Operator, sources: Array) -> Array:
        def error(state: tuple) -> Array:
            _, solution, residual = state
            return _norm(residual) / (_norm(sources) + _norm(solution) + tiny())

        def restart(state: tuple) -> tuple:
            count, solution, residual = state
            solution += full_orthogonalisation(operator, residual, by_precision(1e-8, 1e-4), most=most)
            return count + 1, solution, sources - operator(solution)

        found = lax.while_loop(
            lambda state: (state[0] < _MOST_RESTARTS) & (error(state) > by_precision(1e-14, 1e-6)),
            restart,
            (0, jnp.zeros_like(sources), sources),
        )
        return jnp.where(error(found) <= by_precision(1e-10, 1e-4), found[1], jnp.nan)

    return lax.custom_linear_solve(operator, sources, refined)
