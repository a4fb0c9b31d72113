"""What the two methods for a family's transport through age share.

Both follow one *entrant* for each state of the family: a person who enters that state at age 0. Their results are this
group's, with an axis by entrant.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Compartment
from jaxepi.equations.subsystems import Subsystem
from jaxepi.equations.transport import Transport, Weight, amount_in
from jaxepi.model.expression import ONE, Expr, size
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status


class PeriodicFamily:
    """The members of one family in a subsystem, and the integrals over age that are wanted of them."""

    def __init__(self, members: Sequence[Compartment], system: Subsystem) -> None:
        self.members, self._equations = members, system.equations
        # By member and signal.
        self.weights = {member.name: self._weights_of(member, system.unknowns) for member in members}

    def _weights_of(self, member: Compartment, unknowns: Collection[Expr]) -> dict[Expr, Weight]:
        weights: dict[Expr, Weight] = {size(member.name): ONE} if size(member.name) in unknowns else {}
        weights |= {integral: integral.args[0] for integral in member.integrals}
        if member.after and self._can_be_passed(member.after):
            weights[member.after.density] = member.after
        return weights

    def _can_be_passed(self, after: AgeJump) -> bool:
        """Whether people can arrive when they are older than the end of the stay. They then leave, at any age."""
        arrives = any(
            flow.keeps_age and flow.target == after.source for one in self.members for flow in one.exits
        )
        return arrives and (len(self.members) > 1 or bool(after.age.indices))

    def transport(self, scope: Scope, flows: Sequence[Flow], discounts: Mapping[str, Any]) -> Transport:
        """Under these rates and jumps, and a further constant hazard for each member."""
        weights = {
            name: [weight for weight in own.values() if isinstance(weight, Expr)]
            for name, own in self.weights.items()
        }
        moves = [flow for flow in flows if flow.keeps_age]
        return Transport(
            self._equations, scope, dict.fromkeys(flows, amount_in(scope)), moves, weights, discounts
        )


def by_entrant(transport: Transport, values: Mapping[str, Array]) -> Array:
    """From what is given for this group of each member."""
    states = transport.states
    return jnp.moveaxis(states.joined(values, jnp.shape(values[states.members[0]])), -1, 0)


def transport_status(transport: Transport, faults: Array, is_complete: Array) -> SolverStatus:
    """Whether everyone was followed to the end, and the rates and doses were valid at all ages that people reach."""
    status = SolverStatus.ok()
    for member in transport.states.members:
        is_accurate = is_complete & ~transport.is_unreliable(member, faults)
        status = status.unless(is_accurate, Status.inaccurate, Cause.AGE_INTEGRAL, member)
    for flow, is_valid in transport.checks(faults):
        status = status.unless(is_valid, Status.invalid, Cause.BAD_AGES, str(flow.source))
    return status
