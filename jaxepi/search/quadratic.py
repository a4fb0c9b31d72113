"""Small convex quadratic programs, by Mehrotra's (1992) predictor-corrector interior-point method.

To minimise z·G·z/2 + c·z where A z <= b, it takes Newton steps on the conditions for an optimum,

    G z + c + A' λ = 0,        A z + s = b,        s_i λ_i = μ,

while the slacks s and the multipliers λ stay positive and μ falls to 0. Each step is one Cholesky factorisation of
G + A' diag(λ/s) A. If that fails, or the steps run out, the last iterate is returned: it is feasible, but not optimal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxepi.numerics.matrices import one_by_one

_MOST_STEPS = 40
_GAP_TOLERANCE = 1e-13  # of μ, for entries of order 1
_RESIDUAL_TOLERANCE = 1e3 * _GAP_TOLERANCE  # of the first condition, which suffers more from rounding
_TO_BOUNDARY = 0.995  # the share of the way that a step may go to where a slack or a multiplier is 0
_DIAGONAL_SHIFT = 1e-15  # relative. It keeps the matrix positive definite under rounding
_cholesky = one_by_one(jnp.linalg.cholesky)
_solved = one_by_one(lambda factor, sources: cho_solve((factor, True), sources))


class _Iterate(NamedTuple):
    count: Any
    place: Array  # z
    slack: Array
    multipliers: Array
    goes_on: Any


class _Direction(NamedTuple):
    place: Array
    slack: Array
    multipliers: Array
    length: Array  # of the step along it, at most 1


def _longest(values: Array, change: Array) -> Array:
    """The step at which the first of some positive values reaches 0."""
    return jnp.min(jnp.where(change < 0, -values / change, jnp.inf))


def solve_quadratic(
    curvature: Array, slope: Array, rows: Array, limits: Array, inside: Array
) -> tuple[Array, Array]:
    """z and λ, from G, c, A and b. `inside` meets every row with room to spare, and entries are scaled to 1 or less."""

    def step(last: _Iterate) -> _Iterate:
        slack, multipliers = last.slack, last.multipliers
        residual = curvature @ last.place + slope + rows.T @ multipliers
        matrix = curvature + (rows.T * (multipliers / slack)) @ rows
        factor = _cholesky(matrix + _DIAGONAL_SHIFT * jnp.diag(jnp.diag(matrix)))

        def towards(products: Array) -> _Direction:
            """Newton's direction to where each s_i λ_i has the given value."""
            shortfall = products / slack - multipliers
            move = _solved(factor, -residual - rows.T @ shortfall)
            slack_move = -rows @ move
            multiplier_move = shortfall - multipliers / slack * slack_move
            longest = jnp.minimum(_longest(slack, slack_move), _longest(multipliers, multiplier_move))
            return _Direction(move, slack_move, multiplier_move, jnp.minimum(_TO_BOUNDARY * longest, 1))

        gap, predictor = jnp.mean(slack * multipliers), towards(jnp.zeros_like(slack))
        predicted_slack = slack + predictor.length * predictor.slack
        predicted_gap = jnp.mean(predicted_slack * (multipliers + predictor.length * predictor.multipliers))
        # The corrector aims at μ (predicted μ/μ)³, less the term of second order that the predictor left out.
        *moves, length = towards(
            predicted_gap**3 / gap**2 - predictor.length * predictor.slack * predictor.multipliers
        )
        is_finite = jnp.isfinite(jnp.concatenate(moves)).all()
        place, slack, multipliers = (
            jnp.where(is_finite, value + length * move, value)
            for value, move in zip((last.place, slack, multipliers), moves, strict=True)
        )
        has_gap = jnp.mean(slack * multipliers) > _GAP_TOLERANCE
        has_residual = (1 - length) * jnp.abs(residual).max() > _RESIDUAL_TOLERANCE
        return _Iterate(last.count + 1, place, slack, multipliers, is_finite & (has_gap | has_residual))

    slack = limits - rows @ inside
    first = _Iterate(0, inside, slack, 1 / slack, True)
    last = lax.while_loop(lambda last: last.goes_on & (last.count < _MOST_STEPS), step, first)
    return last.place, last.multipliers
