"""The steady state of the cells' own equations, by the block method of Jacobi.

With the signals held, the equations are linear. Each sweep solves every cell of every member and group for what the
others now send it. People only grow older, so without moves that is exact after one sweep for each cell. With moves, it
takes about as many sweeps as a person makes moves, and it fails where those are more than some thousands.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.lanes import any_lane
from jaxepi.numerics.matrices import inverse
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.mesh import AgeMesh
from jaxepi.simulation.age.upwind import Upwind
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

_MOST_SWEEPS = 20_000


class _Sweeps(NamedTuple):
    done: Array
    change: Array  # the largest in the last sweep, relative to its member's largest state
    states: State


def steady_cells(
    derivative: Callable[[State], State],
    empty: State,
    hazards: State,
    upwind: Upwind,
    mesh: AgeMesh,
    setting: Setting,
    has_moves: bool,
) -> tuple[State, Array]:
    """The states at which `derivative` vanishes, and whether they were found. All are by member, node and cell."""
    nodes, cells = setting.resolution.mesh.nodes, len(upwind.speeds)

    def inverses_of(hazard: Array) -> Array:
        diagonals = jnp.broadcast_to(hazard, (nodes, cells)).T[:, None] * jnp.eye(nodes)
        return jax.vmap(inverse)(diagonals - upwind.blocks(nodes))

    inverses = {name: inverses_of(hazard) for name, hazard in hazards.items()}

    def sweep(sweeps: _Sweeps) -> _Sweeps:
        states, changes = {}, []
        for name, residual in derivative(sweeps.states).items():
            change = jnp.einsum("cij,...jc->...ic", inverses[name], residual, precision="highest")
            change = jnp.where(mesh.has_width, change, 0)
            states[name] = sweeps.states[name] + change
            changes.append(jnp.abs(change).max() / (jnp.abs(states[name]).max() + tiny()))
        return _Sweeps(
            sweeps.done + 1, setting.of_all(jnp.max, lax.stop_gradient(jnp.stack(changes).max())), states
        )

    def goes_on(sweeps: _Sweeps) -> Array:
        # Where nobody enters, nothing changes, but a derivative by the inflow must still pass through every cell.
        is_moving = sweeps.done < cells
        if has_moves:
            is_moving |= sweeps.change > by_precision(1e-11, 1e-5)
        return any_lane(is_moving & (sweeps.done < _MOST_SWEEPS))

    found = lax.while_loop(goes_on, sweep, _Sweeps(jnp.asarray(0), jnp.ones(()), empty))
    return found.states, found.done < _MOST_SWEEPS
