"""The kernels in age of a separable family: what its exits by age alone leave of an entrant, times each weight.

They come from the adaptive propagator, as polynomials on panels of age. A constant `discount` stands for the mean of
all else that takes people out, so that nobody is followed to ages that nobody reaches.
"""

from collections.abc import Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.resolution import AgeResolution
from jaxepi.age.survival import survival, values_of
from jaxepi.causes import Cause
from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Compartment
from jaxepi.equations.separation import LEAST_HAZARD
from jaxepi.equations.subsystems import Subsystem
from jaxepi.equations.transport import Transport, Weight, amount_in
from jaxepi.model.expression import ONE, Expr, size
from jaxepi.model.scope import Scope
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
        """`least` is the LEAST_HAZARD. For the `stretch`, see `survival`."""
        least, self.discount = lax.stop_gradient((least, discount))
        scope = scope.given({LEAST_HAZARD: least})
        flows = {flow: amount_in(scope) for member in members for flow in member.exits}
        weights = {one.name: [ONE, *(integral.args[0] for integral in one.integrals)] for one in members}
        discounts = {one.name: self.discount - least * (LEAST_HAZARD in one.hazard.leaves) for one in members}
        moves = [flow for flow in flows if flow.keeps_age]
        self._transport = transport = Transport(system.equations, scope, flows, moves, weights, discounts)
        self._first, states = members[0].name, transport.states
        self.entrants = len(states)

        slots = {
            member.name: {
                signal: self._slot(member.name, key)
                for signal, key in _weights(member, members, system.unknowns).items()
            }
            for member in members
        }
        wanted = np.zeros((max(map(len, transport.weights.values())), len(members)), bool)
        for kind, own in enumerate(slots.values()):
            wanted[list(own.values()), kind] = True
        self._found = found = survival(
            transport.chain(resolution.splits), wanted, resolution, period, stretch
        )
        self.edges = found.edges
        # By member and signal: arrays by entrant, panel and node.
        self.kernels = {
            name: {
                signal: values_of(states.of_group(found.series[:, :, slot], name), NODES)
                for signal, slot in own.items()
            }
            for name, own in slots.items()
        }
        # By entrant, those who reach the age of each jump.
        self.reaching = {
            jump: states.of_group(found.counted[self._slot(member.name, jump)], member.name)
            for member in members
            for jump in member.jumps
        }

    def _slot(self, member: str, key: Weight) -> int:
        return self._transport.weights[member].index(key)

    def by_entrant(self, values: Mapping[str, Array]) -> Array:
        """From what is given for this group of each member."""
        return jnp.moveaxis(self._transport.states.joined(values, jnp.shape(values[self._first])), -1, 0)

    def status(self) -> SolverStatus:
        """Whether the kernels are complete, and the rates and doses valid at all ages that people reach."""
        status, checks = SolverStatus.ok(), self._transport.dose_checks()
        for member, keys in self._transport.alarms.items():
            is_unsure, *alarms = self._transport.states.of_group(self._found.alarms, member)[: len(keys)]
            checks += [
                (key, ~alarm) for key, alarm in zip(keys[1:], alarms, strict=True) if isinstance(key, Flow)
            ]
            is_exact = self._found.is_complete & ~is_unsure
            status = status.unless(is_exact, Status.inaccurate, Cause.AGE_INTEGRAL, member)
        for flow, is_valid in checks:
            status = status.unless(is_valid, Status.invalid, Cause.BAD_AGES, str(flow.source))
        return status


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
