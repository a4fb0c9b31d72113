"""The kernels in age of a separable family: what its exits by age alone leave of an entrant, times each weight.

They come from the adaptive propagator, as polynomials on panels of age. A constant `discount` stands for the mean of
all else that takes people out, so that nobody is followed to ages that nobody reaches.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.dense import DenseRequest, values_of
from jaxepi.age.propagator import densities
from jaxepi.age.resolution import AgeResolution
from jaxepi.equations.flows import AgeJump
from jaxepi.equations.transport import Transport
from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.family import PeriodicFamily, transport_status
from jaxepi.periodic.folding import NODES

# The propagator's tolerance falls with the depth, so that a finer resolution shares no error with a coarser one: it is
# this at the depth 0, and this power of what is left at any other. That makes 2e-8 at the coarsest resolution.
_TOLERANCE, _TOLERANCE_POWER = 0.05, 0.62
_PANELS_PER_STRETCH = 3  # for each further multiple of the depth


class AgeKernels(NamedTuple):
    """This group's, for each entrant."""

    edges: Array  # of the panels of age
    values: dict[str, dict[Expr, Array]]  # by member and signal: by entrant, panel and one of the NODES
    reaching: dict[AgeJump, Array]  # by entrant, those who reach the age of each jump
    status: SolverStatus


def age_kernels(
    family: PeriodicFamily, transport: Transport, period: Array, resolution: AgeResolution, stretch: float
) -> AgeKernels:
    """Where there is room, they go `stretch` times as deep as the resolution asks."""
    room = resolution.geometric + resolution.splits + round(_PANELS_PER_STRETCH * (stretch - 1))
    tolerance = max(
        _TOLERANCE * float(np.exp(-_TOLERANCE_POWER * resolution.depth)), by_precision(1e-14, 5e-6)
    )
    request = DenseRequest(room, tolerance, resolution.depth, stretch * resolution.depth, period)
    states, slot = transport.states, transport.slot
    found = densities(transport.operator(resolution.splits), jnp.eye(len(states)), request)
    values = {
        name: {
            signal: values_of(states.of_group(found.series[:, :, slot(name, weight)], name), NODES)
            for signal, weight in weights.items()
        }
        for name, weights in family.weights.items()
    }
    reaching = {
        jump: states.of_group(found.at_jumps[slot(member.name, jump)], member.name)
        for member in family.members
        for jump in member.jumps
    }
    return AgeKernels(
        found.edges, values, reaching, transport_status(transport, found.faults, found.is_complete)
    )
