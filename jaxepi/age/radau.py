"""Radau IIA collocation on one panel (Hairer and Wanner 1996, IV.5), and the polynomials that go with it.

Its nodes include the end of the panel, and it is L-stable: however stiff a state is, it is damped. Values on a panel
are given at `NODES`: the start of the panel, which only the estimate of the error reads, and then Radau's nodes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.numerics.matrices import inverse, matmul
from jaxepi.numerics.polynomials import lagrange

STAGES = 13  # an odd number damps a stiff state without changing its sign


def rule(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes on (0, 1], and Butcher's matrix. Its last row is a quadrature of order 2*stages - 1."""
    roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    nodes = np.append((roots[:-1] + 1) / 2, 1)
    return nodes, legendre.legval(2 * nodes - 1, legendre.legint(lagrange(nodes), lbnd=-1)).T / 2


_STAGE_NODES, _BUTCHER = rule(STAGES)
NODES = np.append(0, _STAGE_NODES)
_TO_SERIES = lagrange(_STAGE_NODES)
# At a jump, the error of the quadrature is up to this share of the last two terms of the series. At a kink it is
# usually less, and at worst some six times as much.
_ERROR_OF_TERMS = 1 / 3


def _combined(matrix: np.ndarray, values: Array) -> Array:
    """Linear combinations along the first axis."""
    flat = matmul(jnp.asarray(matrix, values.dtype), values.reshape(len(values), -1))
    return flat.reshape(len(matrix), *values.shape[1:])


def mean(values: Array) -> Array:
    return _combined(_BUTCHER[-1:], values[1:])[0]


def running_integral(values: Array) -> Array:
    """From the start of a panel of width 1 to each of the `NODES`."""
    return _combined(np.vstack([np.zeros(STAGES), _BUTCHER]), values[1:])


def series(values: Array) -> Array:
    """The Legendre coefficients of the polynomial through the values at Radau's nodes."""
    return _combined(_TO_SERIES, values[1:])


def interpolation_error(values: Array) -> Array:
    """Estimated from the last two terms of the Legendre series through all `NODES`.

    It bounds the error of the `mean` too. For a smooth function that is far less, but a small jump beside a smooth
    change cannot be told from one.
    """
    return _ERROR_OF_TERMS * jnp.abs(_combined(lagrange(NODES)[-2:], values)).sum(0)


def stage_error(stages: Array) -> Array:
    """The same from Radau's nodes alone. A stiff state may leave its value at the start too fast for any panel."""
    return _ERROR_OF_TERMS * jnp.abs(_combined(_TO_SERIES[-2:], stages)).sum(0)


def with_start(stages: Array) -> Array:
    """At all `NODES`, by extrapolating the values at Radau's."""
    at_start = legendre.legvander(-1.0, STAGES - 1) @ _TO_SERIES
    return jnp.concatenate([_combined(at_start, stages), stages])


def collocation(densities: Array, matrices: Array, width: Array | float, tiers: int = 1) -> Array:
    """The solution of du/da = u A by node, row and state, given A at the nodes of a `rule` and u at the start.

    It solves the linear equations U_i = u + width * sum_j butcher_ij U_j A_j. If A is block bidiagonal, with `tiers`
    equal blocks, they are solved one block after another.
    """
    stages, rows, size = len(matrices), len(densities), densities.shape[1] // tiers
    butcher = width * rule(stages)[1].astype(densities.dtype)
    blocks = matrices.reshape(stages, tiers, size, tiers, size)

    def band(offset: int) -> Array:
        """By tier: what a state at one node adds to a state at another, `offset` tiers on."""
        is_in_band = np.eye(tiers, k=offset, dtype=bool)[:, None, :, None]
        rates = jnp.where(is_in_band, blocks, 0).sum(1)  # by node, source, tier and target
        added = rates.transpose(2, 1, 0, 3)[..., None] * butcher.T[:, None, :]
        return added.reshape(tiers, size * stages, size * stages)

    # These equations need no pivoting, which would mix states of very different sizes.
    inverses = jax.vmap(_inverse)(np.eye(size * stages, dtype=densities.dtype) - band(0))
    given = jnp.repeat(densities.reshape(rows, tiers, size), stages, -1).swapaxes(0, 1)

    def next_tier(below: Array, tier: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, climbing, inverted = tier
        found = matmul(own + matmul(below, climbing), inverted)
        return found, found

    if tiers == 1:
        found = matmul(given, inverses)
    else:
        found = lax.scan(next_tier, jnp.zeros_like(given[0]), (given, band(1), inverses))[1]
    return found.reshape(tiers, rows, size, stages).transpose(3, 1, 0, 2).reshape(stages, rows, -1)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    return inverse(matrix)


@_inverse.defjvp
def _inverse_change(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    inverted = _inverse(*primals)
    return inverted, -matmul(matmul(inverted, changes[0]), inverted)
