"""Between steps: move the common scale of the infected so that they add up to 1 in their units. See `scaling`.

One scale cannot serve an infected compartment that falls far below the others, or the infectious ages of one whose old
cases never leave. These are lifted to a floor before they underflow. That changes the answer only if an outbreak
returns from them. The floor moves far with the resolution, so that such an answer shows in the error estimate.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import IS_PERTURBED, is_perturbation
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE


def rescaled(run: Run, state: State) -> State:
    infected = [run.members[name] for name in run.equations.infected]
    sizes = {member.name: _norm(state, (one.key for one in member.classes)) for member in infected}
    everyone = sum(run.everywhere(size, name) for name, size in sizes.items())
    # A perturbation of zero must stay as small as it is, to be known for one.
    is_followed = (everyone > 0) & ~(run.setting.scope(IS_PERTURBED) & is_perturbation(everyone))
    common = jnp.where(is_followed, everyone, 1) if run.structure.scaling.scaled else jnp.ones(())
    floor = by_precision(1e-150, 1e-14) * run.setting.limits.step_tolerance ** int(by_precision(9, 1))

    state = dict(state)
    for member in infected:
        # Where ages are kept, a member that is all but empty may hold only error, which must not be magnified.
        lift = 1 if member.compartment.has_kept_ages else _lift(sizes[member.name], floor * common)
        factor = lift / common
        state |= {key: state[key] * factor for key in run.counted(member.name)}
        if member.young:
            factor = _lift(_norm(state, member.young), floor)
            state |= {key: state[key] * factor for key in member.young}
    return state | {SCALE: state[SCALE] + jnp.log(common)}


def _norm(state: State, keys: Iterable[str]) -> Array:
    first, *others = (jnp.sum(jnp.abs(state[key])) for key in keys)
    return lax.stop_gradient(sum(others, first))


def _lift(size: Array, floor: Array) -> Array:
    """The factor that brings a size up to the floor. An empty compartment stays empty."""
    return jnp.where((size > 0) & (size < floor), floor / size, 1)
