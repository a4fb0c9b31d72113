"""The kernels in age of a separable family: what its exits by age alone leave of an entrant, times each weight.

They come from the adaptive propagator, as polynomials on panels of age. A constant `discount` stands for the mean of
all else that takes people out, so that nobody is followed to ages that nobody reaches.
"""

from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.dense import DenseRequest, values_of
from jaxepi.age.propagator import densities
from jaxepi.age.resolution import AgeResolution
from jaxepi.causes import Cause
from jaxepi.equations.flows import AgeJump
from jaxepi.equations.form import Compartment
from jaxepi.equations.separation import LEAST_HAZARD
from jaxepi.equations.subsystems import Subsystem
from jaxepi.equations.transport import Transport, Weight, amount_in
from jaxepi.model.expression import ONE, Expr, size
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.folding import NODES
from jaxepi.status import Status


class AgeKernels:
    """Its numbers are this group's, by *entrant*: one person who enters each state of the family at age 0."""

    def __init__(
        self,
        members: Sequence[Compartment],
        system: Subsystem,
        scope: Scope,
        least: Array,
        discount: Array,
        period: Array,
        resolution: AgeResolution,
        stretch: float,
    ) -> None:
        """`least` is the LEAST_HAZARD. Where there is room, the kernels go `stretch` times as deep as usual."""
        least, self.discount = lax.stop_gradient((least, discount))
        scope = scope.given({LEAST_HAZARD: least})
        flows = {flow: amount_in(scope) for member in members for flow in member.exits}
        wanted = {one.name: _weights(one, members, system.unknowns) for one in members}
        weights = {
            name: [key for key in own.values() if isinstance(key, Expr)] for name, own in wanted.items()
        }
        discounts = {one.name: self.discount - least * (LEAST_HAZARD in one.hazard.leaves) for one in members}
        moves = [flow for flow in flows if flow.keeps_age]
        self._transport = transport = Transport(system.equations, scope, flows, moves, weights, discounts)
        self._first, states = members[0].name, transport.states
        self.entrants = len(states)

        request = _request(resolution, stretch, period)
        self._found = found = densities(transport.operator(resolution.splits), jnp.eye(len(states)), request)
        self.edges = found.edges
        # By member and signal: arrays by entrant, panel and node.
        self.kernels = {
            name: {
                signal: values_of(states.of_group(found.series[:, :, transport.slot(name, key)], name), NODES)
                for signal, key in own.items()
            }
            for name, own in wanted.items()
        }
        # By entrant, those who reach the age of each jump.
        self.reaching = {
            jump: states.of_group(found.at_jumps[transport.slot(member.name, jump)], member.name)
            for member in members
            for jump in member.jumps
        }

    def by_entrant(self, values: Mapping[str, Array]) -> Array:
        """From what is given for this group of each member."""
        return jnp.moveaxis(self._transport.states.joined(values, jnp.shape(values[self._first])), -1, 0)

    def status(self) -> SolverStatus:
        """Whether the kernels are complete, and the rates and doses valid at all ages that people reach."""
        status, checks = SolverStatus.ok(), self._transport.checks(self._found.faults)
        for member in self.kernels:
            is_exact = self._found.is_complete & ~self._transport.is_unreliable(member, self._found.faults)
            status = status.unless(is_exact, Status.inaccurate, Cause.AGE_INTEGRAL, member)
        for flow, is_valid in checks:
            status = status.unless(is_valid, Status.invalid, Cause.BAD_AGES, str(flow.source))
        return status


def _request(resolution: AgeResolution, stretch: float, period: Array) -> DenseRequest:
    """The tolerance falls with the depth, from 2e-8 at the coarsest level. A greater depth takes a few more panels."""
    room = resolution.geometric + resolution.splits + round(3 * (stretch - 1))
    tolerance = max(np.exp(-0.62 * resolution.depth) / 20, by_precision(1e-14, 5e-6))
    return DenseRequest(room, float(tolerance), resolution.depth, stretch * resolution.depth, period)


def _weights(
    member: Compartment, family: Sequence[Compartment], unknowns: Collection[Expr]
) -> dict[Expr, Weight]:
    """Of the member's signals that are integrals over age."""
    weights: dict[Expr, Weight] = {size(member.name): ONE} if size(member.name) in unknowns else {}
    weights |= {integral: integral.args[0] for integral in member.integrals}
    if member.after and _can_be_passed(member.after, family):
        weights[member.after.density] = member.after
    return weights


def _can_be_passed(after: AgeJump, family: Sequence[Compartment]) -> bool:
    """Whether people can arrive when they are older than the end of the stay. They then leave at once."""
    arrives = any(flow.keeps_age and flow.target == after.source for one in family for flow in one.exits)
    return arrives and (len(family) > 1 or bool(after.age.indices))
