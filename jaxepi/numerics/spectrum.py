"""The spectral radius of a matrix with no negative entry. It may be reducible, periodic or defective."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.precision import by_precision, tiny

_SMALL = 4  # rows
_ROUND = 16  # steps of the power method


def spectral_radius(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0, 0]
    radius = _gelfand(matrix) if len(matrix) <= _SMALL else _perron_root(matrix)
    return jnp.where(jnp.any(jnp.isinf(matrix)), jnp.inf, radius)


def _gelfand(matrix: Array) -> Array:
    """The limit of the k-th root of the norm of the k-th power. It has no branches, so many points run side by side."""

    def square(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, log_radius = state
        norm = jnp.abs(lax.stop_gradient(power)).max() + tiny()
        # The norm is smooth in the entries; dividing by the largest first keeps its squares in range.
        norm *= jnp.sqrt(((power / norm) ** 2).sum() + tiny())
        unit = power / norm
        return ((unit[:, :, None] * unit[None]).sum(1), log_radius + weight * jnp.log(norm)), None

    weights = jnp.asarray(0.5 ** np.arange(by_precision(50, 26)))
    (power, log_radius), _ = lax.scan(square, (matrix, jnp.zeros((), matrix.dtype)), weights)
    return jnp.where(jnp.all(power == 0), 0, jnp.exp(log_radius))


@jax.custom_jvp
def _perron_root(matrix: Array) -> Array:
    """trace(P K), where P projects on the leading eigenvectors of K. Its derivative is trace(P dK)."""
    return (_projector(matrix).T * matrix).sum()


@_perron_root.defjvp
def _perron_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    weights = _projector(*primals).T
    return (weights * primals[0]).sum(), (weights * tangents[0]).sum()


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _projector(matrix: Array) -> Array:
    """A high power of the matrix, over its trace: from the power method if that settles, and else from squarings."""
    right, left, growth, is_settled = _power_method(matrix)
    # With a shift, no other eigenvalue is as far from 0 as the leading one, and no power has a trace of 0.
    shift = lax.stop_gradient(jnp.where(growth > 2 * tiny(), growth / 2, 1))
    power = _squared(matrix / shift + jnp.eye(len(matrix), dtype=matrix.dtype), ~is_settled)
    return jnp.where(is_settled, right[:, None] * (left / (left * right).sum()), power)


def _power_method(matrix: Array) -> tuple[Array, ...]:
    """The two eigenvectors, a rough radius, and whether they settled in the time that a few squarings would take.

    Every entry must grow by the same factor, which then bounds the radius from both sides (Collatz and Wielandt).
    """
    count = len(matrix)

    def step(_: Array, state: tuple) -> tuple:
        vectors, log_growth, _ = state
        images = jnp.stack([_product(matrix, vectors[0]), _product(vectors[1], matrix)])
        norms = jnp.abs(images).sum(1, keepdims=True) + tiny()
        images /= norms
        has_settled = jnp.all(jnp.abs(images - vectors) <= by_precision(1e-12, 1e-6) * images)
        has_settled &= (images[0] * images[1]).sum() > by_precision(1e-30, 1e-10)
        return images, log_growth + jnp.log(norms[0, 0]) / _ROUND, has_settled

    def round_of_steps(state: tuple) -> tuple:
        steps, vectors, log_growth, _ = state
        return steps + _ROUND, *lax.fori_loop(0, _ROUND, step, (vectors, jnp.zeros_like(log_growth), False))

    # An even start could be an eigenvector, and would settle before the derivatives do.
    first = jnp.asarray(np.tile(1 + np.sqrt(np.arange(count) / count), (2, 1)) / count, matrix.dtype)
    _, vectors, log_growth, is_settled = lax.while_loop(
        lambda state: (state[0] < count) & ~state[-1],
        round_of_steps,
        (0, first, jnp.zeros(()), jnp.asarray(False)),
    )
    return *vectors, jnp.where(vectors[0].any(), jnp.exp(log_growth), 0), is_settled


def _squared(matrix: Array, is_wanted: Array) -> Array:
    """Squared until one eigenvalue makes up the trace, or so often that the others that do are as large.

    Each power is balanced by a diagonal similarity. Along a chain of equal eigenvalues it would overflow otherwise.
    """

    def square(state: tuple) -> tuple:
        count, power, log_scales, _ = state
        sizes = jnp.abs(lax.stop_gradient(power))
        scales = jnp.sqrt((sizes.sum(1) + 1) / (sizes.sum(0) + 1))
        power *= scales / scales[:, None]
        power = _product(power, power)
        trace = jnp.trace(power)
        goes_on = jnp.abs(trace - 1) > by_precision(1e-8, 1e-4)
        return count + 1, power / trace, log_scales + jnp.log(scales), goes_on

    start = 0, matrix / jnp.trace(matrix), jnp.zeros(len(matrix), matrix.dtype), is_wanted
    most = by_precision(46, 26)
    _, power, log_scales, _ = lax.while_loop(lambda state: state[-1] & (state[0] < most), square, start)
    return power * jnp.exp(jnp.minimum(log_scales[:, None] - log_scales, by_precision(300, 40)))
