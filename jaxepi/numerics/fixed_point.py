"""Fixed points x = update(x) of maps between positive vectors, with derivatives by the implicit function theorem.

The search is pseudo-transient continuation (Kelley and Keyes 1998). It takes implicit Euler steps along

    d ln x/ds = r(x),    where the residual is r = ln(update(x)/x),

so each step solves (D - J) Δ ln x = r, with J the Jacobian of r by ln x. The diagonal D holds the inverse of each
entry's step in s. It falls with the residual, so the steps turn into Newton's. In logarithms, 1e8 and 1e-8 are alike.

Unlike Newton's method, this moves away from an unstable fixed point, and lets an entry fall towards 0 however slowly it
does so. Of several fixed points it finds the one that the guess leads to. It fails where `update` jumps across the
diagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics import krylov, matrices
from jaxepi.numerics.precision import by_precision, tiny

Update = Callable[[Array], Array]

_MOST_STEPS = 200
# With more unknowns no Jacobian is formed, and linear systems are solved in a Krylov space.
_MOST_DENSE = 12
_LARGEST_RADIUS = 2.0  # the longest move in a logarithm, unless the residual itself is larger
# In a step that does not overshoot. It is less than the 2 by which one that does shrinks the radius.
_RADIUS_GROWTH = 1.3
_LARGEST_RESIDUAL = 80  # so that the exponential of a move stays within single precision
_LEAST_UNIT = 1e-4  # of the largest entry: no entry of a derivative is measured in a smaller unit
_SHIFT_GROWTH = 4  # from one trial shift of the diagonal to the next
_ROUGH_FORCING = 1e-4, 0.03  # the least and the largest forcing term of a rough step
# Of any other step: the error that it aims at, and its largest forcing term.
_LOG_ERROR, _MOST_FORCING = 1e-5, 1e-4
_LONG_SUMS = 4  # a large system's residual has so many times more rounding

# Each pair is for double and for single precision.
_ROUNDING = 2e-15, 3e-7  # of a residual
_LEAST_MOVE = 1e-11, 1e-6  # the next, of about its square, would be lost in rounding
_LEAST_FORCING = 1e-6, 1e-5


class LastIterate(NamedTuple):
    """Where a search ended."""

    place: Array
    is_converged: Array
    answer: Array  # of `update`, at the last iterate that it saw


class _Iteration(NamedTuple):
    count: Any
    place: Array  # x
    move: Array  # the last change of ln x
    residual: Array  # before that move
    radius: Array  # for each entry, the longest move that it is trusted with
    answer: Any
    goes_on: Any


def _tolerance() -> float:
    """The relative residual that a fixed point may have."""
    return by_precision(1e-9, 2e-3)


def fixed_point(update: Update, guess: Array) -> tuple[Array, Array]:
    """The vector, with no negative entry, that `update` leaves as it is, and whether it was found."""
    found = without_derivatives(lambda: pseudo_transient(lambda trial: (update(trial), jnp.nan), guess).place)
    found = with_implicit_derivatives(update, found)
    return found, jnp.all(jnp.abs(update(found) - found) <= _tolerance() * found + 2 * tiny())


def without_derivatives(function: Callable[[], Any]) -> Any:
    """The result, as a constant. Unlike `stop_gradient`, this spares the work of tracing a derivative."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(traced.jaxpr, lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_implicit_derivatives(update: Update, found: Array) -> Array:
    """A known fixed point x, with its derivatives by any parameters p that `update` closes over.

    By the implicit function theorem, (I - ∂update/∂x) dx = (∂update/∂p) dp. That is singular at a fold or a threshold.
    """
    units = found + _LEAST_UNIT * found.max()  # a Krylov method's norm would not see small entries otherwise

    def solve_linear(jacobian_times: Update, change: Array) -> Array:
        if len(change) <= _MOST_DENSE:
            return matrices.solve(jax.jacfwd(jacobian_times)(jnp.zeros_like(change)), change)
        return units * krylov.solve(lambda scaled: jacobian_times(scaled * units) / units, change / units)

    return lax.custom_root(lambda trial: update(trial) - trial, found, lambda _, known: known, solve_linear)


def pseudo_transient(
    update: Callable[[Array], tuple[Array, Any]], guess: Array, is_rough: Array | bool = False
) -> LastIterate:
    """The search of `fixed_point`, for a caller that may not need it to converge. It has no derivatives.

    Here `update` also gives an *answer*: some number that the caller wants, or NaN while the iterate is too far off to
    give it. The search ends at the first that is not NaN. One that `is_rough` solves its large linear systems loosely.
    """
    is_dense = len(guess) <= _MOST_DENSE
    rounding = by_precision(*_ROUNDING) * (1 if is_dense else _LONG_SUMS)
    least_move = by_precision(*_LEAST_MOVE)

    def step(last: _Iteration) -> _Iteration:
        jacobian, residual, answer = _linearised(update, last.place, is_dense)
        is_done = (jnp.abs(residual).max() <= rounding) | ~jnp.isnan(answer)
        radius = _next_radius(last, residual)
        # Where J is 0, this makes a move as long as the radius, or in proportion to a residual that is larger.
        damping = jnp.minimum(jnp.abs(residual), _LARGEST_RADIUS) / radius + rounding
        if is_dense:
            move = _dense_move(jacobian, damping, residual)
        else:
            move = _krylov_move(jacobian, damping, jnp.where(is_done, 0, residual), is_rough)
        longest = radius * jnp.maximum(jnp.abs(residual) / _LARGEST_RADIUS, 1)
        move = jnp.clip(jnp.nan_to_num(move), -longest, longest)
        goes_on = ~is_done & (jnp.abs(move).max() > least_move)
        place = jnp.where(is_done, last.place, jnp.maximum(last.place * jnp.exp(move), tiny()))
        return _Iteration(last.count + 1, place, move, residual, radius, answer, goes_on)

    zeros = jnp.zeros_like(guess)
    first = _Iteration(0, jnp.maximum(guess, tiny()), zeros, zeros, zeros + _LARGEST_RADIUS, jnp.nan, True)
    last = lax.while_loop(lambda state: state.goes_on & (state.count < _MOST_STEPS), step, first)
    return LastIterate(last.place, jnp.abs(last.residual).max() <= _tolerance(), jnp.asarray(last.answer))


def _linearised(
    update: Callable[[Array], tuple[Array, Any]], place: Array, is_dense: bool
) -> tuple[Any, Array, Any]:
    """The Jacobian J, as a matrix or else as its product with a vector; the residual; and the answer of `update`."""

    def residual_after(move: Array) -> tuple[Array, tuple[Array, Any]]:
        trial = place * jnp.exp(move)
        image, answer = update(trial)
        image = jnp.maximum(image, tiny())
        # The first differs from the residual by a constant, and its derivative divides by no small number.
        return jnp.log(image) - move, (jnp.log(image / trial), answer)

    if is_dense:
        jacobian, (residual, answer) = jax.jacfwd(residual_after, has_aux=True)(jnp.zeros_like(place))
    else:
        _, jacobian, (residual, answer) = jax.linearize(residual_after, jnp.zeros_like(place), has_aux=True)
    return jacobian, jnp.clip(residual, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL), answer


def _next_radius(last: _Iteration, residual: Array) -> Array:
    """Halved for an entry that overshot: its residual has turned against its move, and has not halved."""
    has_turned = (residual * last.residual < 0) & (residual * last.move < 0)
    has_overshot = has_turned & (jnp.abs(residual) > jnp.abs(last.residual) / 2)
    return jnp.where(
        has_overshot, last.radius / 2, jnp.minimum(_RADIUS_GROWTH * last.radius, _LARGEST_RADIUS)
    )


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _dense_move(jacobian: Array, damping: Array, residual: Array) -> Array:
    matrix = jnp.diag(damping) - _finite(jacobian)
    return matrices.solve(_with_positive_determinant(matrix, damping.max()), residual)


def _krylov_move(jacobian_times: Update, damping: Array, residual: Array, is_rough: Array | bool) -> Array:
    """An inexact step. It reduces the linear system's residual by a factor, the forcing term."""
    largest = jnp.abs(residual).max() + tiny()
    rough = jnp.clip(largest, *_ROUGH_FORCING)  # in proportion to the residual, which keeps convergence fast
    # Entries that fall fast can fill the norm, and hide an error that would carry another past its threshold. So
    # this one aims at a fixed error in the logarithms, however large the residual.
    careful = jnp.clip(_LOG_ERROR / largest, by_precision(*_LEAST_FORCING), _MOST_FORCING)
    return krylov.full_orthogonalisation(
        lambda move: damping * move - _finite(jacobian_times(move)),
        residual,
        jnp.where(is_rough, rough, careful),
        lambda projected: _with_positive_determinant(projected, damping.max()),
    )


class _Elimination(NamedTuple):
    table: Array
    sign: Array  # of the product of the pivots so far


def _with_positive_determinant(matrix: Array, least_shift: Array) -> Array:
    """D - J, with enough added to its diagonal to make its determinant positive.

    A negative one shows a mode that grows faster than the step can follow. Implicit Euler would reverse that mode, and
    converge to a saddle. The shift shortens the step. An even number of such modes goes unseen.
    """
    size = len(matrix)
    identity = np.eye(size, dtype=matrix.dtype)

    def eliminate(index: Array, state: _Elimination) -> _Elimination:
        table, pivot = state.table, state.table[index, index]
        return _Elimination(
            table - table[:, index, None] * (table[index] / pivot), state.sign * jnp.sign(pivot)
        )

    def is_negative(shift: Array) -> Array:
        first = _Elimination(matrix + shift * identity, jnp.ones_like(shift))
        return lax.fori_loop(0, size, eliminate, first).sign < 0

    shift = lax.while_loop(
        is_negative, lambda shift: _SHIFT_GROWTH * shift + least_shift, jnp.zeros_like(least_shift)
    )
    return matrix + shift * identity
