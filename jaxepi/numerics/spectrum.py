"""The spectral radius of a matrix K with no negative entry. It may be reducible, periodic or defective.

By the theorem of Perron and Frobenius, the radius is an eigenvalue: the Perron root. Only products of matrices are used
to find it, so the same code runs on a GPU, under `vmap` and with derivatives. Where the root is repeated it has no
derivative in general, and what is returned is a mean over the eigenvalues that tie.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, tiny

# Up to so many rows, a fixed number of squarings costs less than finding out when to stop.
_MOST_FOR_GELFAND = 4
_STEPS_IN_ROUND = 16  # of the power method, over which its rate of growth is averaged

# Each pair is for double and for single precision.
_GELFAND_SQUARINGS = 50, 26  # the error falls as 1/k, so each squaring gains one bit
_VECTOR_TOLERANCE = 1e-12, 1e-6  # of the relative change of each entry in a step of the power method
_LEAST_OVERLAP = 1e-30, 1e-10  # of the left and the right vector
_TRACE_TOLERANCE = 1e-8, 1e-4  # its square is rounding
_MOST_SQUARINGS = 46, 26  # which tell apart eigenvalues that differ by little more than rounding
_MOST_LOG_SCALE = 300, 40  # so that a power's entries, and their products with those of K, stay finite


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus of an eigenvalue, or infinity if an entry is infinite."""
    if len(matrix) == 1:
        return matrix[0, 0]
    radius = _gelfand(matrix) if len(matrix) <= _MOST_FOR_GELFAND else _perron_root(matrix)
    return jnp.where(jnp.any(jnp.isinf(matrix)), jnp.inf, radius)


class _Gelfand(NamedTuple):
    power: Array  # K^k, with k a power of 2, over exp(k*log_radius)
    log_radius: Array


def _gelfand(matrix: Array) -> Array:
    """Gelfand's formula: the limit of |K^k|^(1/k). It has no branches, so many points run side by side."""

    def square(last: _Gelfand, exponent: Array) -> tuple[_Gelfand, None]:
        # The Frobenius norm is smooth in the entries. Dividing by the largest first keeps its squares in range.
        norm = jnp.abs(lax.stop_gradient(last.power)).max() + tiny()
        norm *= jnp.sqrt(((last.power / norm) ** 2).sum() + tiny())
        unit = last.power / norm
        return _Gelfand(
            (unit[:, :, None] * unit[None]).sum(1), last.log_radius + exponent * jnp.log(norm)
        ), None

    exponents = jnp.asarray(0.5 ** np.arange(by_precision(*_GELFAND_SQUARINGS)))
    last, _ = lax.scan(square, _Gelfand(matrix, jnp.zeros((), matrix.dtype)), exponents)
    return jnp.where(jnp.all(last.power == 0), 0, jnp.exp(last.log_radius))


@jax.custom_jvp
def _perron_root(matrix: Array) -> Array:
    """trace(P K), where P projects on the leading eigenvectors of K. Its derivative is trace(P dK)."""
    return (_projector(matrix).T * matrix).sum()


@_perron_root.defjvp
def _perron_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    weights = _projector(*primals).T
    return (weights * primals[0]).sum(), (weights * tangents[0]).sum()


def _projector(matrix: Array) -> Array:
    """P, with a trace of 1: from the power method if that converges, and else from squarings."""
    last = _power_method(matrix)
    right, left = last.vectors
    rough_radius = jnp.where(last.vectors[0].any(), jnp.exp(last.log_growth), 0)
    # With a shift, no other eigenvalue is as far from 0 as the leading one, and no power has a trace of 0.
    shift = lax.stop_gradient(jnp.where(rough_radius > 2 * tiny(), rough_radius / 2, 1))
    power = _high_power(matrix / shift + jnp.eye(len(matrix), dtype=matrix.dtype), ~last.is_converged)
    return jnp.where(last.is_converged, right[:, None] * (left / (left * right).sum()), power)


class _PowerMethod(NamedTuple):
    steps: Any  # in the rounds that are complete
    vectors: Array  # the right one and the left one, each with a sum of 1
    log_growth: Array  # in a step, on average over the last round
    is_converged: Any


def _power_method(matrix: Array) -> _PowerMethod:
    """It gives up after about as many steps as there are rows, which cost as much as a few squarings.

    To converge, every entry must grow by the same factor, which then bounds the radius from both sides (the bounds of
    Collatz and Wielandt).
    """
    size = len(matrix)

    def step(_: Array, last: _PowerMethod) -> _PowerMethod:
        images = jnp.stack([matmul(matrix, last.vectors[0]), matmul(last.vectors[1], matrix)])
        norms = jnp.abs(images).sum(1, keepdims=True) + tiny()
        images /= norms
        is_converged = jnp.all(jnp.abs(images - last.vectors) <= by_precision(*_VECTOR_TOLERANCE) * images)
        # The two vectors of a defective eigenvalue are orthogonal, and give no projector.
        is_converged &= (images[0] * images[1]).sum() > by_precision(*_LEAST_OVERLAP)
        log_growth = last.log_growth + jnp.log(norms[0, 0]) / _STEPS_IN_ROUND
        return _PowerMethod(last.steps, images, log_growth, is_converged)

    def round_of_steps(last: _PowerMethod) -> _PowerMethod:
        first = _PowerMethod(None, last.vectors, jnp.zeros_like(last.log_growth), False)
        return lax.fori_loop(0, _STEPS_IN_ROUND, step, first)._replace(steps=last.steps + _STEPS_IN_ROUND)

    # An even start could be an eigenvector, and would converge before the derivatives do.
    vectors = jnp.asarray(np.tile(1 + np.sqrt(np.arange(size) / size), (2, 1)) / size, matrix.dtype)
    first = _PowerMethod(0, vectors, jnp.zeros(()), jnp.asarray(False))
    return lax.while_loop(lambda last: (last.steps < size) & ~last.is_converged, round_of_steps, first)


class _Squaring(NamedTuple):
    count: Any
    power: Array  # over its trace, and in the units exp(log_scales)
    log_scales: Array
    goes_on: Array


def _high_power(matrix: Array, is_wanted: Array) -> Array:
    """A high power of the matrix, over its trace.

    It is squared until one eigenvalue makes up the trace, or so often that any others that still count are ties.
    Each power is balanced by a diagonal similarity. Along a chain of equal eigenvalues it would overflow otherwise.
    """

    def square(last: _Squaring) -> _Squaring:
        sizes = jnp.abs(lax.stop_gradient(last.power))
        scales = jnp.sqrt((sizes.sum(1) + 1) / (sizes.sum(0) + 1))
        balanced = last.power * (scales / scales[:, None])
        power = matmul(balanced, balanced)
        # This is 1 less about twice the share that the other eigenvalues had. They are left with that share's square.
        trace = jnp.trace(power)
        goes_on = jnp.abs(trace - 1) > by_precision(*_TRACE_TOLERANCE)
        return _Squaring(last.count + 1, power / trace, last.log_scales + jnp.log(scales), goes_on)

    first = _Squaring(0, matrix / jnp.trace(matrix), jnp.zeros(len(matrix), matrix.dtype), is_wanted)
    most = by_precision(*_MOST_SQUARINGS)
    last = lax.while_loop(lambda last: last.goes_on & (last.count < most), square, first)
    largest_log = by_precision(*_MOST_LOG_SCALE)
    return last.power * jnp.exp(jnp.minimum(last.log_scales[:, None] - last.log_scales, largest_log))
