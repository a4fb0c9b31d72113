"""The sojourn in a family, from the integrals of its `AgeOperator`. A compartment by itself is a family of one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.age.curves import curves_of
from jaxepi.age.exponential import exact_integrals
from jaxepi.age.propagator import propagate
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.sojourn import Expectation, Signals, Sojourn
from jaxepi.age.stay import Estimate
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Compartment
from jaxepi.equations.operator import AgeIntegrals, AgeOperator
from jaxepi.equations.transport import Transport, Weight
from jaxepi.model import algebra
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope


def integrate(operator: AgeOperator, entering: Array, age_resolution: AgeResolution) -> AgeIntegrals:
    """For each row of `entering` as the densities at age 0."""
    if operator.is_stepwise:
        return exact_integrals(operator, entering)
    return propagate(operator, entering, age_resolution)


def weights_of(compartment: Compartment, exits: Iterable[Flow], has_signals: bool) -> list[Expr]:
    """What to integrate over a compartment, so that the rates among `exits` and its own integrals need no more.

    A formula is as a rule a sum of fixed *curves* in age, each times a factor without age, so the curves are enough.
    Any other formula is integrated whole, which is possible only if the caller `has_signals` for it to read.
    """
    rates = (flow for flow in exits if flow.source == compartment.name and not flow.timing)
    used = [amount for flow in rates for amount in flow.amounts]
    used += [signal.args[0] for signal in compartment.integrals]
    own = [amount for flow in compartment.rates for amount in flow.amounts]
    return [
        *curves_of([*own, *used]),
        *(one for one in used if has_signals and algebra.separate(one) is None),
    ]


class FamilySojourn(Sojourn):
    """The entrants are the rows of `entering`. The weights of the `transport` read `signals`.

    Any other weight of a member, or the same at other signals, needs a new sojourn, which `with_weight` makes.
    """

    def __init__(
        self,
        transport: Transport,
        entering: Array,
        age_resolution: AgeResolution,
        signals: Signals,
        with_weight: Callable[[str, Expr, Signals], FamilySojourn] | None = None,
    ) -> None:
        self._transport, self._signals, self._with_weight = transport, signals, with_weight
        states = transport.states
        found = integrate(transport.operator(age_resolution.splits), entering, age_resolution)
        self.moving, self.checks = tuple(states.blocks.moving), transport.checks(found.faults)
        self._count = len(entering)
        # A weight that was not finite somewhere has a relative error of 1.
        self._integrals = {
            member: Estimate(
                states.of_group(found.values, member),
                jnp.where(
                    transport.is_unreliable(member, found.faults), 1, states.of_group(found.errors, member)
                ),
            )
            for member in states.members
        }

    def leaving(self, flow: Any, amount: Expr, scope: Scope, signals: Signals) -> Expectation:
        """The expected number who leave by one of a flow's amounts.

        Error can take a tiny number below 0, so it is clipped. A truly negative rate is left to the `checks`.
        """
        source = str(flow.source)
        if flow.timing:  # a jump
            people, error = self._in_slot(source, flow)
            return Expectation(_not_negative(people) * self._transport.share(flow, amount), (error,))
        found = self.integral(source, amount, scope, signals)
        return found._replace(value=_not_negative(found.value)) if amount is flow.amount else found

    @property
    def _zero(self) -> Array:
        return jnp.zeros(self._count)

    def _in_slot(self, member: str, weight: Weight) -> Estimate:
        slot, (values, errors) = self._transport.slot(member, weight), self._integrals[member]
        return Estimate(values[slot], errors[slot])

    def _of_curve(self, member: str, curve: Expr) -> Estimate | None:
        return self._in_slot(member, curve) if self._transport.has_slot(member, curve) else None

    def _of_weight(self, member: str, weight: Expr, signals: Signals) -> Estimate:
        if signals is self._signals and self._transport.has_slot(member, weight):
            return self._in_slot(member, weight)
        assert self._with_weight is not None
        return self._with_weight(member, weight, signals)._in_slot(member, weight)


def _not_negative(values: Array) -> Array:
    return jnp.where(values < 0, 0, values)
