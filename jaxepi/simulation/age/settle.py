"""The start of a family from a steady state."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics import matrices
from jaxepi.numerics.lanes import any_lane
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.family import CellFamily
from jaxepi.simulation.age.origin import resting_inflow, resting_size
from jaxepi.simulation.age.scheme import Moment
from jaxepi.simulation.methods.runge_kutta import State

_MOST_SWEEPS = 20_000


def settle(family: CellFamily, rest: Moment) -> None:
    """Start the members that rest in the cells' own steady state, under the rates at `rest`.

    Each sweep solves every cell for what the others now send it (the block method of Jacobi).
    """
    scope, nodes = family.setting.scope, len(family.first.survival)
    inflows = {name: jnp.asarray(scope(resting_inflow(name))) for name in family.names}
    keys = {name: member.cells.key for name, member in family.members.items()}
    wanted = [(keys, inflows)]
    if family.lines:
        entries = {name: family.is_entry[name] / family.unit for name in family.names}
        wanted.append(({name: f"{name} chances" for name in family.names}, entries))
    hazards = {name: rest.hazard(name, one.cells) + 0 * one.survival for name, one in family.members.items()}
    within = jax.vmap(lambda unit: family.aged(unit[:, None] + 0 * family.first.survival, 0 * family.speeds))(
        jnp.eye(nodes)
    ).T
    inverses = {
        name: jax.vmap(matrices.inverse)(hazard.T[:, None] * jnp.eye(nodes) - within)
        for name, hazard in hazards.items()
    }

    def sweep(held: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        count, _, state = held
        moved, following, changes = family.moved(rest, state)[0], {}, []
        for keys, entering in wanted:
            onward = family.gated(
                rest.scope,
                {name: family.reaching(state[key], entering[name]) for name, key in keys.items()},
                {},
            )[0]
            for name, key in keys.items():
                rates = (
                    family.aged(state[key], onward[name][..., :-1])
                    - hazards[name] * state[key]
                    + moved.get(key, 0)
                )
                change = jnp.einsum("cij,...jc->...ic", inverses[name], rates, precision="highest")
                following[key] = state[key] + jnp.where(family.first.has_width, change, 0)
                changes.append(jnp.abs(change).max() / (jnp.abs(following[key]).max() + tiny()))
        return (
            count + 1,
            family.setting.of_all(jnp.max, lax.stop_gradient(jnp.stack(changes).max())),
            following,
        )

    def goes_on(held: tuple[Array, Array, State]) -> Array:
        return any_lane((held[1] > by_precision(1e-11, 1e-5)) & (held[0] < _MOST_SWEEPS))

    empty = {
        key: 0 * family.members[name].first_state[key] for keys, _ in wanted for name, key in keys.items()
    }
    count, _, state = lax.while_loop(goes_on, sweep, (jnp.asarray(0), jnp.ones(()), empty))
    family.first.error += count >= _MOST_SWEEPS
    for name, member in family.members.items():
        is_resting = family.origins[name].resting_hazard is not None
        if family.lines:
            member.first_state[f"{name} chances"] = state[f"{name} chances"] * is_resting
        if is_resting:
            beyond = scope(resting_size(name)) - member.cells.people(state[member.cells.key]).sum()
            member.first_state |= {one.key: beyond for one in member.classes} | {
                member.cells.key: state[member.cells.key]
            }
