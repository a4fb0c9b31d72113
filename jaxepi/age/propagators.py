"""One stretch of age in du/da = u A(a), where u is a row of densities and A moves people between states.

A is given as the rates of its moves and of its losses, so that a small loss beside fast moves is never rounded away.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.numerics.polynomials import lagrange
from jaxepi.numerics.precision import by_precision, tiny


def product(left: Array, right: Array) -> Array:
    """Of matrices. Small ones are quicker without a call to a library."""
    if right.shape[-2] <= 8:
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return jnp.matmul(left, right, precision="highest")


def capped(values: Array) -> Array:
    """Scaled down to where a product of two cannot overflow. Their derivatives stay in proportion."""
    return values * lax.stop_gradient(1 / jnp.maximum(jnp.abs(values) * (1e3 * tiny()), 1))


def generator(moves: Array, losses: Array) -> Array:
    """The matrix A. A move from a state to itself is none."""
    is_diagonal = np.eye(losses.shape[-1], dtype=bool)
    moves = jnp.where(is_diagonal, 0, moves)
    return jnp.where(is_diagonal, -(moves.sum(-1) + losses)[..., None], moves)


def exponential(moves: Array, losses: Array, width: Array) -> tuple[Array, Array]:
    """exp(A*width) and its integral over the width, by scaling and squaring.

    Squaring adds positive terms only, so small entries keep their relative accuracy. Each row is held to the sum that
    its losses leave, so rounding does not double with every squaring, however stiff A is.
    """
    matrix, count = generator(moves, losses), len(losses)
    identity = np.eye(count, dtype=matrix.dtype)
    pace = lax.stop_gradient(jnp.abs(matrix).sum(-1).max() * width)
    halvings = jnp.clip(jnp.ceil(jnp.log2(jnp.nan_to_num(4 * pace) + 1)), 0, by_precision(700, 120))
    short, terms = width * 0.5**halvings, int(by_precision(12, 7))

    def horner(term: Array, series: Array) -> Array:
        return identity + product(matrix * (short / (terms + 1 - term).astype(short.dtype)), series)

    def doubled(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, ahead, time = state
        both = product(ahead, jnp.concatenate([ahead, time], 1))
        ahead, time = capped(both[:, :count]), capped(time + both[:, count:])
        is_held = (time * jnp.abs(losses)).sum(-1) < 0.5
        left, found = 1 - (time * losses).sum(-1), ahead.sum(-1)
        return done + 1, ahead * (jnp.where(is_held, left, 1) / jnp.where(is_held, found, 1))[:, None], time

    time = short * lax.fori_loop(0, terms, horner, jnp.asarray(identity))
    first = jnp.zeros_like(halvings), identity + product(matrix, time), time
    return lax.while_loop(lambda state: state[0] < halvings, doubled, first)[1:]


def time_left(densities: Array, moves: Array, losses: Array) -> Array:
    """u (-A)^-1: the time still to be spent in each state, if A never changes again.

    By Grassmann, Taksar and Heyman's elimination, which never subtracts. Where it diverges, the time is vast.
    """
    count = len(losses)
    columns = jnp.arange(2 * count + 1)
    states = jnp.concatenate([moves, losses[:, None], np.eye(count, dtype=moves.dtype)], 1)

    def bypass(state: Array, table: Array) -> Array:
        row = jnp.where(columns == state, 0, table[state])
        pivot = row[: count + 1].sum()
        shares = capped(row / jnp.where(pivot > tiny(), pivot, tiny()))
        return capped(jnp.where(columns == state, 0, table + table[:, state, None] * shares))

    table = jnp.concatenate([states, jnp.pad(densities, ((0, 0), (0, count + 1)))])
    return lax.fori_loop(0, count, bypass, table)[count:, count + 1 :]


@cache
def radau(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes on (0, 1] and the matrix of Radau IIA (Hairer and Wanner 1996, IV.5). Its last row is the weights."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)  # complex in newer NumPy
    nodes = np.append((roots[:-1] + 1) / 2, 1)
    return nodes, legendre.legval(2 * nodes - 1, legendre.legint(lagrange(nodes), lbnd=-1)).T / 2


def collocation(densities: Array, matrices: Array, width: Array, levels: int) -> Array:
    """The densities by node, row and state, given A at Radau's nodes. Stiff states are damped and people conserved.

    The states form `levels` equal runs, and people move only within a run or to the next, as they do between age
    bands. Each run is then a small system of its own.
    """
    stages, rows, size = len(matrices), len(densities), densities.shape[1] // levels
    weights = width * radau(stages)[1].astype(width.dtype)
    blocks = matrices.reshape(stages, levels, size, levels, size)

    def band(offset: int) -> Array:
        """By level: what a state at one node adds to a state at another, `offset` levels on."""
        is_in_band = np.eye(levels, k=offset, dtype=bool)[:, None, :, None]
        rates = jnp.where(is_in_band, blocks, 0).sum(1)  # node, source, level, target
        added = rates.transpose(2, 1, 0, 3)[..., None] * weights.T[:, None, :]
        return added.reshape(levels, size * stages, size * stages)

    inverses = jax.vmap(_inverse)(np.eye(size * stages, dtype=width.dtype) - band(0))
    given = jnp.repeat(densities.reshape(rows, levels, size), stages, -1).swapaxes(0, 1)

    def next_level(below: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, climbing, inverse = level
        found = product(own + product(below, climbing), inverse)
        return found, found

    if levels == 1:
        found = product(given, inverses)
    else:
        found = lax.scan(next_level, jnp.zeros_like(given[0]), (given, band(1), inverses))[1]
    return found.reshape(levels, rows, size, stages).transpose(3, 1, 0, 2).reshape(stages, rows, -1)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan in place. Radau's equations need no pivoting, which would mix states of very different sizes."""
    places = jnp.arange(len(matrix))

    def exchange(place: Array, table: Array) -> Array:
        is_it = places == place
        row = jnp.where(is_it, 1, table[place]) / table[place, place]
        return jnp.where(is_it[:, None], row, jnp.where(is_it, 0, table) - table[:, place, None] * row)

    return lax.fori_loop(0, len(matrix), exchange, matrix)


@_inverse.defjvp
def _inverse_change(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -product(product(inverse, changes[0]), inverse)
