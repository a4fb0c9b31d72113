"""Between steps: move the common scale of the infected so that they add up to 1 in their units. See `scaling`.

One scale cannot serve an infected compartment that falls far below the others, or the infectious ages of one whose old
cases never leave. These are scaled up to a floor before they underflow. That changes the answer only if an outbreak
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

# The floor is this factor times this power of the step's tolerance, in double and in single precision. It stays clear
# of underflow at the finest tolerance.
_FLOOR_FACTOR, _FLOOR_POWER = (1e-150, 1e-14), (9, 1)


def rescaled(run: Run, state: State) -> State:
    """The infected divided by their total, whose logarithm is added to `SCALE`, and kept above the floor."""
    infected = [run.members[name] for name in run.equations.infected]
    sizes = {member.name: _norm(state, (one.key for one in member.classes)) for member in infected}
    total = sum(run.everywhere(size, name) for name, size in sizes.items())
    # A perturbation of zero must stay as small as it is, to be known for one.
    is_rescaled = (total > 0) & ~(run.setting.scope(IS_PERTURBED) & is_perturbation(total))
    divisor = jnp.where(is_rescaled, total, 1) if run.structure.scaling.scaled else jnp.ones(())
    floor = by_precision(*_FLOOR_FACTOR) * run.setting.limits.step_tolerance ** int(
        by_precision(*_FLOOR_POWER)
    )

    state = dict(state)
    for member in infected:
        # Where ages are kept, a member that is all but empty may hold only error, which must not be magnified.
        to_floor = (
            1 if member.compartment.has_kept_ages else _factor_to_floor(sizes[member.name], floor * divisor)
        )
        factor = to_floor / divisor
        state |= {key: state[key] * factor for key in run.counted(member.name)}
        if member.young:  # the states of its infectious ages
            factor = _factor_to_floor(_norm(state, member.young), floor)
            state |= {key: state[key] * factor for key in member.young}
    return state | {SCALE: state[SCALE] + jnp.log(divisor)}


def _norm(state: State, keys: Iterable[str]) -> Array:
    first, *others = (jnp.sum(jnp.abs(state[key])) for key in keys)
    return lax.stop_gradient(sum(others, first))


def _factor_to_floor(size: Array, floor: Array) -> Array:
    """The factor that brings a size up to the floor. An empty compartment stays empty."""
    return jnp.where((size > 0) & (size < floor), floor / size, 1)
