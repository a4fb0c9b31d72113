"""New cases that keep their age. They enter at every age, so they are followed together with those they come from."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.flows import Flow
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import Amount, Transport, amount_in
from jaxepi.model.expression import ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision, regularisation, tiny
from jaxepi.steady.balance import Balance
from jaxepi.steady.journeys import Followed, reached, weights_of
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point, Signals


class Around(NamedTuple):
    """The signals at the disease-free state, and beside it."""

    free: Signals
    driving: Signals  # with the cases that cause the new ones
    limit: Signals  # with very few cases


class KeptCases(NamedTuple):
    """Only the derivatives of these numbers by the driving cases have a meaning."""

    signals: dict[Expr, Array]  # what they add until they lose their age
    arrivals: dict[Flow, Array]  # where they do so, and are still infected
    errors: dict[str, Array]
    checks: list[tuple[Flow, Array]]

    def added_to(self, others: Balance) -> Balance:
        signals = others.signals | {key: others.signals[key] + self.signals[key] for key in self.signals}
        errors = others.errors | {key: [*others.errors.get(key, ()), self.errors[key]] for key in self.errors}
        return others._replace(signals=signals, errors=errors, checks=others.checks + self.checks)


def kept_cases(
    network: Network, point: Point, free: Balance, around: Around, growth: Array | None
) -> KeptCases:
    """In a network of infected compartments. With `growth`, they count for less the longer ago they were infected."""
    equations = point.equations
    infections = [
        flow for flow in network.flows if flow in network.equations.infections and equations.carries_age(flow)
    ]
    if not infections:
        return KeptCases({}, {}, {}, [])
    before = [flow for flow in free.equations.flows if equations.carries_age(flow)]
    after = [
        flow
        for flow in network.flows
        if equations.carries_age(flow) and flow.source in network.members and flow.target in network.members
    ]
    hosts = reached((flow.source for flow in infections), [(flow.target, flow.source) for flow in before])
    cases = reached((flow.target for flow in infections), [(flow.source, flow.target) for flow in after])
    exits = [flow for flow in network.flows if flow.source in cases]
    formulas = [flow.amount for flow in (*free.equations.flows, *network.flows)]
    at_free, driving, limit = (point.scope.given(signals).hoist(formulas) for signals in around)

    amounts: dict[Flow, Amount] = {
        flow: amount_in(at_free) for flow in free.equations.flows if flow.source in hosts
    }
    amounts |= dict.fromkeys(infections, partial(_with_trace, at_free, driving, limit)) | dict.fromkeys(
        exits, amount_in(limit)
    )
    moves = (
        [flow for flow in before if flow.target in hosts]
        + infections
        + [one for one in after if one in exits]
    )
    members = [member for member in equations.compartments if member in hosts | cases]
    weights = {
        member: weights_of(network.equations, member, exits, True) * (member in cases) for member in members
    }
    discounts = {
        member: growth if growth is not None and member in cases else regularisation() for member in members
    }
    family = Transport(equations, limit, amounts, moves, weights, discounts)

    blocks = free.entrants.yields.blocks
    entering = {
        member: blocks.own(free.entrants.blocks[member], member) for member in members if member in hosts
    }
    row = family.states.joined(entering, (1,))
    unit = lax.stop_gradient(jnp.abs(row).max()) + tiny()
    followed = Followed(family, row / unit, point.age_resolution)

    def integral(member: str, weight: Expr) -> Array:
        found = followed.integral(member, weight, limit)
        assert found is not None
        return unit * found[0]

    def leaving(flow: Flow, amount: Expr) -> Array:
        return (
            integral(str(flow.source), amount)
            if flow.kind == "rate"
            else unit * followed.jumping(flow, amount)[0]
        )

    return KeptCases(
        {
            one: integral(one.data, one.args[0] if one.args else ONE)
            for one in network.unknowns
            if one.data in cases
        },
        {
            flow: arriving(flow, partial(leaving, flow), limit)
            for flow in exits
            if flow.target in network.members and flow not in moves
        },
        {member: followed.error(member) for member in members},
        followed.checks(),
    )


def _with_trace(
    free: Scope, driving: Scope, limit: Scope, formula: Expr, at_ages: Callable[[Scope], Scope]
) -> Array:
    """A rate of infection. With no cases at all, the steps in age would take no account of their course."""
    if not formula.has_state:
        return at_ages(driving)(formula)
    trace = lax.stop_gradient(at_ages(limit)(formula) - at_ages(free)(formula))
    return at_ages(driving)(formula) + by_precision(1e-20, 1e4) * trace
