"""New cases that keep their age, in R0 and the growth rate.

They enter the infected compartments at every age, so no entrant at age 0 stands for them. Their hosts, who are the
uninfected that they come from, are therefore followed from birth together with them, as one family. The rate of
infection in it is that of the driving cases, and the derivative by those is the part of the next-generation matrix.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.family import FamilySojourn, weights_of
from jaxepi.age.sojourn import Expectation, Signals
from jaxepi.equations.flows import Flow
from jaxepi.equations.graph import reached
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import Amount, AtAges, Transport, amount_in
from jaxepi.model.expression import ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision, regularisation, tiny
from jaxepi.steady.balance import Balance
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point


class Around(NamedTuple):
    """The signals at the disease-free state, and beside it."""

    free: Signals
    driving: Signals  # with the cases that cause the new ones
    limit: Signals  # with very few cases, at which the rates among the infected are taken


class KeptCases(NamedTuple):
    """Only the derivatives of these numbers by the driving cases have a meaning."""

    signals: dict[Expr, Array]  # what the cases add to each until they lose their age
    arrivals: dict[Flow, Array]  # by the flows on which they lose it, and are still infected
    errors: dict[str, list[Array]]
    checks: list[tuple[Flow, Array]]

    def added_to(self, others: Balance) -> Balance:
        signals = others.signals | {key: others.signals[key] + self.signals[key] for key in self.signals}
        errors = others.errors | {
            key: [*others.errors.get(key, ()), *self.errors[key]] for key in self.errors
        }
        return others._replace(signals=signals, errors=errors, checks=others.checks + self.checks)


class _Lineage(NamedTuple):
    """The compartments and flows that a case passes through with one age, before and after it is infected."""

    hosts: set[str]
    cases: set[str]
    infections: list[Flow]
    host_exits: list[Flow]  # at the disease-free state
    case_exits: list[Flow]
    moves: list[Flow]  # all of those flows that keep the age, and stay among the hosts and the cases

    @classmethod
    def of(cls, network: Network, point: Point, free: Balance) -> _Lineage:
        keeps_age = point.equations.carries_age
        infections = [
            flow for flow in network.equations.infections if flow in network.flows and keeps_age(flow)
        ]
        before = [flow for flow in free.equations.flows if keeps_age(flow)]
        after = [flow for flow in network.exits if keeps_age(flow) and flow.target in network.members]
        ends = {flow: (str(flow.source), str(flow.target)) for flow in (*infections, *before, *after)}
        hosts = reached((ends[flow][0] for flow in infections), [ends[flow][::-1] for flow in before])  # type: ignore[misc]
        cases = reached((ends[flow][1] for flow in infections), [ends[flow] for flow in after])
        return cls(
            hosts,
            cases,
            infections,
            [flow for flow in free.equations.flows if flow.source in hosts],
            [flow for flow in network.exits if flow.source in cases],
            [
                *(flow for flow in before if flow.target in hosts),
                *infections,
                *(flow for flow in after if flow.source in cases),
            ],
        )


def kept_cases(
    network: Network, point: Point, free: Balance, around: Around, growth: Array | None
) -> KeptCases:
    """In a network of infected compartments. With `growth`, they count for less the longer ago they were infected."""
    lineage = _Lineage.of(network, point, free)
    if not lineage.infections:
        return KeptCases({}, {}, {}, [])
    formulas = [flow.amount for flow in (*free.equations.flows, *network.flows)]
    at_free, driving, limit = (point.scope.given(signals).hoist(formulas) for signals in around)
    amounts: dict[Flow, Amount] = dict.fromkeys(lineage.host_exits, amount_in(at_free))
    amounts |= dict.fromkeys(lineage.infections, partial(_perturbed_infection, at_free, driving, limit))
    amounts |= dict.fromkeys(lineage.case_exits, amount_in(limit))
    weights: dict[str, list[Expr]] = {}
    discounts: dict[str, Array | float] = {}
    for name, compartment in network.equations.compartments.items():
        if name in lineage.hosts:
            weights[name], discounts[name] = [], regularisation()
        elif name in lineage.cases:
            weights[name] = weights_of(compartment, lineage.case_exits, has_signals=True)
            discounts[name] = regularisation() if growth is None else growth
    transport = Transport(point.equations, limit, amounts, lineage.moves, weights, discounts)

    blocks = free.entrants.yields.blocks
    births = {name: blocks.own(free.entrants.blocks[name], name) for name in weights if name in lineage.hosts}
    entering = transport.states.joined(births, (1,))
    unit = lax.stop_gradient(jnp.abs(entering).max()) + tiny()
    sojourn = FamilySojourn(transport, entering / unit, point.age_resolution, around.limit)
    errors: dict[str, list[Array]] = {name: [] for name in weights}

    def in_all(member: str, expected: Expectation) -> Array:
        errors[member] += expected.errors
        return unit * expected.value[0]

    def added(signal: Expr) -> Array:
        weight = signal.args[0] if signal.args else ONE
        return in_all(signal.data, sojourn.integral(signal.data, weight, limit, around.limit))

    def leaving(flow: Flow, amount: Expr) -> Array:
        return in_all(str(flow.source), sojourn.leaving(flow, amount, limit, around.limit))

    onward = (
        flow for flow in lineage.case_exits if flow.target in network.members and flow not in lineage.moves
    )
    return KeptCases(
        {signal: added(signal) for signal in network.unknowns if signal.data in lineage.cases},
        {flow: arriving(flow, partial(leaving, flow), limit) for flow in onward},
        errors,
        sojourn.checks,
    )


def _perturbed_infection(free: Scope, driving: Scope, limit: Scope, formula: Expr, at_ages: AtAges) -> Array:
    """A rate of infection, plus a constant that is too small to matter and has its shape in age.

    With no cases at all, the steps in age would take no account of their course.
    """
    if not formula.has_state:
        return at_ages(driving)(formula)
    of_few_cases = lax.stop_gradient(at_ages(limit)(formula) - at_ages(free)(formula))
    # The factor puts it far below any density of hosts, and far above the smallest float.
    return at_ages(driving)(formula) + by_precision(1e-20, 1e4) * of_few_cases
