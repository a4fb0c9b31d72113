"""The dominant Floquet multiplier of  z' = A(t) z,  with jumps  z(t+) = (I + J) z(t-)  at the panels' starts.

It is the spectral radius of the monodromy matrix: the product of the panels' propagators over one period. Each
propagator is one step of the discontinuous Galerkin method. Within a period, cases may change by hundreds of orders of
magnitude, which no polynomial follows. So an estimate g(t) of A's rightmost eigenvalue is taken out, the step is made
with A - g I, and g is integrated on its own. That is exact for any g, and accurate where z then varies gently.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.matrices import matmul, small_matmul
from jaxepi.numerics.precision import tiny
from jaxepi.periodic.mesh import Mesh
from jaxepi.periodic.panel_algebra import rightmost_eigenvalue, solved_outputs

# Up to so many unknowns of a panel are eliminated one by one. More go a node at a time, in less code.
_MOST_UNROLLED = 21
_SQUARINGS = 6  # for g, which need only be rough
_SHIFT = 1.1  # times the largest rate on A's diagonal, which leaves no entry negative


class _Product(NamedTuple):
    """Of the propagators so far: exp(log_scale) times a matrix whose largest entry is 1."""

    matrix: Array
    log_scale: Array


def log_multiplier(mesh: Mesh, rates: Array, jumps: Array | None) -> Array:
    """`rates` is A by panel and node, and `jumps` is J by panel."""
    rule, count = mesh.rule, rates.shape[-1]
    identity, unknowns = np.eye(count), mesh.nodes * count
    at_start = jnp.asarray(np.tile(identity, (mesh.nodes, 1)))
    at_end = jnp.asarray(np.kron(rule.at_end, identity))
    block = 1 if unknowns <= _MOST_UNROLLED else count

    def propagator(width: Array, rates: Array) -> Array:
        # By the node and the component of an equation, and then by those of an unknown.
        coupling = (width * jnp.asarray(rule.galerkin))[:, None, :, None] * jnp.moveaxis(rates, 0, 1)
        return solved_outputs(
            jnp.eye(unknowns) - coupling.reshape(unknowns, unknowns), at_start, at_end, block
        )

    def across(so_far: _Product, panel: tuple[Array, Array, Array | None]) -> tuple[_Product, None]:
        width, rates, jump = panel
        growth = jax.vmap(_frozen_growth)(lax.stop_gradient(rates))
        matrix = so_far.matrix if jump is None else so_far.matrix + small_matmul(jump, so_far.matrix)
        relative = rates - growth[:, None, None] * jnp.asarray(identity)
        matrix = small_matmul(propagator(width, relative), matrix)
        norm = jnp.abs(lax.stop_gradient(matrix)).max() + tiny()
        log_scale = so_far.log_scale + jnp.log(norm) + width * matmul(growth, rule.weights)
        return _Product(matrix / norm, log_scale), None

    so_far, _ = lax.scan(across, _Product(jnp.eye(count), jnp.zeros(())), (mesh.widths, rates, jumps))
    return so_far.log_scale + jnp.log(jnp.abs(rightmost_eigenvalue(so_far.matrix)) + tiny())  # type: ignore[no-any-return]


def _frozen_growth(rates: Array) -> Array:
    """g. Of a large matrix it is trace(A P)/trace(P), for a high power P: a mean that favours the rightmost."""
    if len(rates) <= 2:
        return rightmost_eigenvalue(rates)

    def squared(_: int, power: Array) -> Array:
        power /= jnp.sqrt(jnp.abs((power * power.T).sum()))
        return small_matmul(power, power)

    shift = _SHIFT * jnp.abs(jnp.diag(rates)).max() + tiny()
    power = lax.fori_loop(0, _SQUARINGS, squared, rates + shift * jnp.eye(len(rates)))
    return jnp.nan_to_num((rates * power.T).sum() / jnp.trace(power))
