"""Small convex quadratic programs, by Mehrotra's (1992) interior-point method."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxepi.numerics.matrices import one_by_one

_MOST_STEPS = 40
_CLOSE = 1e-13
_cholesky = one_by_one(jnp.linalg.cholesky)
_solved = one_by_one(lambda factor, sources: cho_solve((factor, True), sources))


def solve_quadratic(
    curvature: Array, slope: Array, rows: Array, limits: Array, inside: Array
) -> tuple[Array, Array]:
    """Minimise z·curvature·z/2 + slope·z where rows·z <= limits. Gives z and each row's multiplier.

    `inside` meets every row with room to spare, and the entries are scaled to 1 or less.
    """

    def longest(values: Array, change: Array) -> Array:
        return jnp.min(jnp.where(change < 0, -values / change, jnp.inf))

    def step(state: tuple) -> tuple:
        count, place, slack, multipliers, _ = state
        imbalance = curvature @ place + slope + rows.T @ multipliers
        matrix = curvature + (rows.T * (multipliers / slack)) @ rows
        factor = _cholesky(matrix + 1e-15 * jnp.diag(jnp.diag(matrix)))

        def towards(products: Array) -> tuple[Array, Array, Array, Array]:
            pull = products / slack - multipliers
            move = _solved(factor, -imbalance - rows.T @ pull)
            slack_move = -rows @ move
            multiplier_move = pull - multipliers / slack * slack_move
            reach = jnp.minimum(longest(slack, slack_move), longest(multipliers, multiplier_move))
            return move, slack_move, multiplier_move, jnp.minimum(0.995 * reach, 1)

        gap = jnp.mean(slack * multipliers)
        _, slack_move, multiplier_move, length = towards(jnp.zeros_like(slack))
        affine_gap = jnp.mean((slack + length * slack_move) * (multipliers + length * multiplier_move))
        *moves, length = towards(affine_gap**3 / gap**2 - length * slack_move * multiplier_move)
        is_sound = jnp.isfinite(jnp.concatenate(moves)).all()
        place, slack, multipliers = (
            jnp.where(is_sound, value + length * move, value)
            for value, move in zip((place, slack, multipliers), moves, strict=True)
        )
        is_open = (jnp.mean(slack * multipliers) > _CLOSE) | (
            (1 - length) * jnp.abs(imbalance).max() > 1e3 * _CLOSE
        )
        return count + 1, place, slack, multipliers, is_sound & is_open

    slack = limits - rows @ inside
    start = 0, inside, slack, 1 / slack, True
    _, place, _, multipliers, _ = lax.while_loop(
        lambda state: state[-1] & (state[0] < _MOST_STEPS), step, start
    )
    return place, multipliers
