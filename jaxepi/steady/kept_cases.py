"""New cases that keep their age, in R0 and the growth rate.

They enter the infected compartments at every age, so no entrant at age 0 stands for them. Their hosts, who are the
uninfected that they come from, are therefore followed from birth together with them, as one family. The rate of
infection in it is that of the driving cases, and the derivative by those is the part of the next-generation matrix.

For Rt the ages of the hosts are given instead. A host is then a state whose density is 1 at every age, and its given
density is a factor of the rate of infection.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.distribution import AgeDistribution
from jaxepi.age.family import FamilySojourn, weights_of
from jaxepi.age.sojourn import Expectation, Signals
from jaxepi.equations.flows import Flow
from jaxepi.equations.graph import reached
from jaxepi.equations.groups import arriving
from jaxepi.equations.operator import AgeOperator, interleaved
from jaxepi.equations.transport import Amount, AtAges, Transport, amount_in
from jaxepi.model.across import over
from jaxepi.model.expression import AGE, ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision, regularisation, tiny
from jaxepi.steady.balance import Balance
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point

Hosts = Mapping[str, AgeDistribution]

# In double and in single precision, the factor on the rate of infection at very few cases. It puts the perturbation
# far below any density of hosts, and far above the smallest float.
_PERTURBATION = 1e-20, 1e4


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
        hosts = reached(
            (ends[flow][0] for flow in infections), [(ends[flow][1], ends[flow][0]) for flow in before]
        )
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
    network: Network, point: Point, free: Balance, around: Around, growth: Array | None, hosts: Hosts | None
) -> KeptCases:
    """In a network of infected compartments. With `growth`, they count for less the longer ago they were infected."""
    lineage = _Lineage.of(network, point, free)
    if not lineage.infections:
        return KeptCases({}, {}, {}, [])
    formulas = [flow.amount for flow in (*free.equations.flows, *network.flows)]
    scopes = tuple(point.scope.given(signals).hoist(formulas) for signals in around)
    transport, limit = _transport(lineage, network, point, scopes, growth, hosts), scopes[-1]
    members = transport.states.members

    # One row of entrants: the hosts' inflows at the disease-free state, scaled to about 1.
    blocks = free.entrants.yields.blocks
    births = {name: blocks.own(free.entrants.blocks[name], name) for name in members if name in lineage.hosts}
    entering = transport.states.joined(births, (1,))
    unit = lax.stop_gradient(jnp.abs(entering).max()) + tiny()
    sojourn = FamilySojourn(transport, entering / unit, point.age_resolution, around.limit)
    errors: dict[str, list[Array]] = {name: [] for name in members}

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


def _transport(
    lineage: _Lineage,
    network: Network,
    point: Point,
    scopes: tuple[Scope, ...],
    growth: Array | None,
    hosts: Hosts | None,
) -> Transport:
    """The hosts and the cases as one family. `scopes` are at the signals `Around`, and each flow reads its own."""
    at_free, _, limit = scopes
    amounts: dict[Flow, Amount] = {} if hosts else dict.fromkeys(lineage.host_exits, amount_in(at_free))
    for flow in lineage.infections:
        given = hosts[str(flow.source)] if hosts else None
        amounts[flow] = partial(_perturbed_infection, flow, given, scopes)
    amounts |= dict.fromkeys(lineage.case_exits, amount_in(limit))

    weights: dict[str, list[Expr]] = {}
    discounts: dict[str, Array | float] = {}
    for name, compartment in network.equations.compartments.items():
        if name in lineage.hosts:
            weights[name], discounts[name] = [], regularisation()
        elif name in lineage.cases:
            weights[name] = weights_of(compartment, lineage.case_exits, has_signals=True)
            discounts[name] = regularisation() if growth is None else growth
    transport_of = partial(_TransportFromHosts, hosts) if hosts else Transport
    return transport_of(point.equations, limit, amounts, lineage.moves, weights, discounts)


def _perturbed_infection(
    flow: Flow, hosts: AgeDistribution | None, scopes: tuple[Scope, ...], formula: Expr, at_ages: AtAges
) -> Array:
    """A rate of infection, plus a constant that is too small to matter and has its shape in age.

    With no cases at all, the adaptive steps in age would not resolve them. `scopes` are at the signals `Around`.
    """
    free, driving, limit = map(at_ages, scopes)
    if not formula.has_state:
        return driving(formula)
    perturbation = by_precision(*_PERTURBATION) * lax.stop_gradient(limit(formula) - free(formula))
    if hosts is None or formula not in flow.amounts:
        return driving(formula) + perturbation
    assert driving.side is not None
    density, size = hosts.density(driving(AGE), driving.side(AGE))
    # A polynomial may dip below 0 beside a front, and a rate must not. Only the derivative has that sign.
    return density * driving(formula) + lax.stop_gradient(size) * perturbation


class _TransportFromHosts(Transport):
    """With the breakpoints of the hosts' given densities, which no formula shows."""

    def __init__(self, hosts: Hosts, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._hosts = hosts

    def operator(self, most_switches: int) -> AgeOperator:
        operator = super().operator(most_switches)
        breakpoints = operator.breakpoints
        for distribution in self._hosts.values():
            # Groups that exchange people have the same ages, which need be held only once.
            own = over(jnp.min, distribution.breakpoints, self.states.blocks.moving)
            breakpoints = interleaved(breakpoints, own, is_first_in_ties=True)[0]
        return operator._replace(breakpoints=breakpoints, is_stepwise=False)
