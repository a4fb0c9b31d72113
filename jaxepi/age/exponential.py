"""du/da = u A and its integrals, exactly, where A and the weights are constant between breakpoints and jumps.

Each stretch is crossed by a matrix exponential, and the endless last one by an elimination. Neither subtracts, so a
state with few people keeps its relative accuracy, however stiff A is. Under a negative discount the densities may
overflow. They are then capped, and an integral that would converge by a fading weight comes out vast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.operator import AgeIntegrals, AgeOperator, Coefficients, generator
from jaxepi.numerics.matrices import small_matmul
from jaxepi.numerics.precision import by_precision, tiny

_LARGEST_NORM = 0.25  # of A times the short width on which Taylor's series is summed
_PRESENT = 1e-12  # a fault counts where a stretch adds more than this share to the time in a state
_CAP_MARGIN = 1e3  # values are capped at one over so many times `tiny()`

# Each pair is for double and for single precision.
_JUST_AFTER = 1e-15, 5e-7  # a few roundings of an age
_MOST_HALVINGS = 700, 120  # so that the short width does not underflow
_TAYLOR_TERMS = 12, 7  # which reach rounding at `_LARGEST_NORM`


class _Passed(NamedTuple):
    """The loop's state at an *edge*, which is a breakpoint or the age of a jump."""

    edge: Array  # the index of the next one
    age: Array
    densities: Array  # by row and state
    time: Array  # their integrals over age so far
    integrals: Array  # by slot, row and state
    faults: Array


def exact_integrals(operator: AgeOperator, entering: Array) -> AgeIntegrals:
    """For each row of `entering` as u(0). The operator must be stepwise."""
    edges, jump_edges = operator.edges()
    count = (edges < jnp.inf).sum(dtype=jnp.int32)

    def coefficients(start: Array, length: Array, passed: Array) -> Coefficients:
        # Between edges that tie, the derivative needs the rates just after them.
        just_after = start * (1 + by_precision(*_JUST_AFTER)) + tiny()
        inside = lax.stop_gradient(jnp.maximum(start + length / 2, just_after))
        found = Coefficients(*(one[0] for one in operator.coefficients(inside[None], inside, passed)))
        return found._replace(losses=found.losses + operator.discounts)

    def added(old: _Passed, found: Coefficients, time: Array) -> _Passed:
        faults = old.faults | (found.faults & jnp.any(time > _PRESENT * old.time, 0))
        integrals = old.integrals + found.weights[:, None] * time
        return old._replace(time=old.time + time, integrals=integrals, faults=faults)

    def to_next_edge(old: _Passed) -> _Passed:
        end = lax.dynamic_index_in_dim(edges, old.edge, keepdims=False)
        found = coefficients(old.age, end - old.age, (jump_edges < old.edge) & (end > old.age))
        matrices = exponential(found.moves, found.losses, end - old.age)
        densities, time = (_capped(small_matmul(old.densities, matrix)) for matrix in matrices)
        new = added(old, found, time)._replace(edge=old.edge + 1, age=end, densities=densities)
        if operator.jump is None:
            return new
        matrix, counts = operator.jump(jump_edges == old.edge)
        return new._replace(
            densities=small_matmul(densities, matrix), integrals=new.integrals + counts[:, None] * densities
        )

    zero = jnp.zeros((), entering.dtype)
    shapes = jax.eval_shape(lambda: coefficients(zero, zero, jump_edges < 0))
    nothing = jnp.zeros((len(shapes.weights), *entering.shape))
    last = _Passed(jnp.int32(0), zero, entering, nothing[0], nothing, jnp.zeros(shapes.faults.shape, bool))
    if len(edges):
        last = lax.while_loop(lambda passed: passed.edge < count, to_next_edge, last)
    # The last stretch has no end, so any age past its start gives its coefficients.
    found = coefficients(last.age, 2 + 2 * last.age, jump_edges < count)
    last = added(last, found, time_left(last.densities, found.moves, found.losses))
    return AgeIntegrals(last.integrals, nothing[:, 0], last.faults)


class _Squaring(NamedTuple):
    squarings: Array
    exponential: Array
    integral: Array


def exponential(moves: Array, losses: Array, width: Array) -> tuple[Array, Array]:
    """exp(A*width) and its integral over the width, by scaling and squaring (Moler and Van Loan 1978).

    Squaring adds positive terms only, so small entries keep their relative accuracy. Each row is held to the sum that
    its losses leave, so rounding does not double with every squaring, however stiff A is.
    """
    matrix, count = generator(moves, losses), len(losses)
    identity = np.eye(count, dtype=matrix.dtype)
    norm = lax.stop_gradient(jnp.abs(matrix).sum(-1).max() * width)
    halvings = jnp.ceil(jnp.log2(jnp.nan_to_num(norm / _LARGEST_NORM) + 1))
    halvings = jnp.clip(halvings, 0, by_precision(*_MOST_HALVINGS))
    short, terms = width * 0.5**halvings, int(by_precision(*_TAYLOR_TERMS))

    def horner(term: Array, series: Array) -> Array:
        return identity + small_matmul(matrix * (short / (terms + 1 - term).astype(short.dtype)), series)

    def doubled(old: _Squaring) -> _Squaring:
        both = small_matmul(old.exponential, jnp.concatenate([old.exponential, old.integral], 1))
        square, integral = _capped(both[:, :count]), _capped(old.integral + both[:, count:])
        # While under half are lost, 1 less the losses is more accurate than the row's own sum.
        is_held = (integral * jnp.abs(losses)).sum(-1) < 0.5
        left, found = 1 - (integral * losses).sum(-1), square.sum(-1)
        correction = jnp.where(is_held, left, 1) / jnp.where(is_held, found, 1)
        return _Squaring(old.squarings + 1, square * correction[:, None], integral)

    integral = short * lax.fori_loop(0, terms, horner, jnp.asarray(identity))
    first = _Squaring(jnp.zeros_like(halvings), identity + small_matmul(matrix, integral), integral)
    last = lax.while_loop(lambda state: state.squarings < halvings, doubled, first)
    return last.exponential, last.integral


def time_left(densities: Array, moves: Array, losses: Array) -> Array:
    """u (-A)^-1: the time still to be spent in each state, if A never changes again. Where it diverges, it is vast.

    By the elimination of Grassmann, Taksar and Heyman (1985). A row of the table says where a state's people go: to
    each state, to loss, and into a unit of time in each state. The rows of `densities` come last. State after state
    is bypassed, by passing what enters it on along its own row.
    """
    count = len(losses)
    columns = jnp.arange(2 * count + 1)
    states = jnp.concatenate([moves, losses[:, None], np.eye(count, dtype=moves.dtype)], 1)

    def bypass(state: Array, table: Array) -> Array:
        row = jnp.where(columns == state, 0, table[state])
        pivot = row[: count + 1].sum()
        shares = _capped(row / jnp.where(pivot > tiny(), pivot, tiny()))
        return _capped(jnp.where(columns == state, 0, table + table[:, state, None] * shares))

    table = jnp.concatenate([states, jnp.pad(densities, ((0, 0), (0, count + 1)))])
    return lax.fori_loop(0, count, bypass, table)[count:, count + 1 :]


def _capped(values: Array) -> Array:
    """Scaled down to where a product of two cannot overflow. Their derivatives stay in proportion."""
    return values * lax.stop_gradient(1 / jnp.maximum(jnp.abs(values) * (_CAP_MARGIN * tiny()), 1))
