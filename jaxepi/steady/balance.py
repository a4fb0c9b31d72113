"""The balance of flows in a network whose rates are given."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving, group_count
from jaxepi.model.across import over
from jaxepi.model.expression import ONE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import accuracy, by_precision, regularisation
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.elimination import Link, carried, eliminated, joined, passed, then
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point, Signals
from jaxepi.steady.yields import Yield, Yields


def every(tests: Any) -> Array:
    return reduce(jnp.logical_and, tests, jnp.asarray(True))


def largest(errors: Any) -> Array:
    return reduce(jnp.maximum, errors, jnp.zeros(()))


class Entrants(NamedTuple):
    """Those who enter each compartment in a unit of time. Of a compartment that has no age, its size."""

    blocks: dict[str, Array]
    yields: Yields

    def total(self, found: Yield, member: str) -> Array:
        """What they all yield, in this group of a compartment."""
        parts = (passed(self.blocks[entry], link) for entry, link in found.items())
        return self.yields.blocks.own(reduce(operator.add, parts), member)


class Balance(NamedTuple):
    """A state in which every compartment loses what it gains. Sizes and flows are this group's."""

    equations: Equations
    sizes: dict[str, Array]
    signals: dict[Expr, Array]  # every size and integral
    flows: dict[Flow, Array]
    entrants: Entrants
    errors: dict[str, list[Array]]  # of each compartment's integrals over age
    checks: list[tuple[Flow, Array]]  # that a flow is neither negative nor infinite
    is_regular: Array  # journeys through the network end
    is_bounded: dict[str, Array]  # for each compartment, that it does not fill for ever

    @property
    def error(self) -> Array:
        own = largest(error for errors in self.errors.values() for error in errors)
        return over(jnp.max, own, self.equations.strata)

    @property
    def is_valid(self) -> Array:
        return over(jnp.all, every(is_sound for _, is_sound in self.checks), self.equations.strata)

    def arrivals(self, flow: Flow) -> Array:
        """What a flow brings to this group of its target."""
        yields = self.entrants.yields

        def leaving(amount: Expr) -> Array:
            if amount is flow.amount:
                return self.flows[flow]
            if flow.kind == "total":
                return yields.scope(amount)
            return self.entrants.total(yields.leaving(flow, amount), str(flow.source))

        return arriving(flow, leaving, yields.scope)

    def validity(self) -> SolverStatus:
        """Whether the flows are valid, and their integrals accurate."""
        status = SolverStatus.ok()
        for place in dict.fromkeys(flow.place for flow, _ in self.checks):
            is_sound = every(test for flow, test in self.checks if flow.place == place)
            status = status.unless(is_sound, Status.invalid, Cause.BAD_FLOW, place)
        for member, errors in self.errors.items():
            status = status.unless(
                largest(errors) <= accuracy(), Status.inaccurate, Cause.AGE_INTEGRAL, member
            )
        return status.over(self.equations.strata)

    def status(self) -> SolverStatus:
        """Whether this is a state of rest, too."""
        status = self.validity().unless(self.is_regular, Status.no_steady_state, Cause.OUTGROWS)
        for member in dict.fromkeys(flow.source for flow in self.flows if flow.kind == "total"):
            if member in self.sizes:
                status = status.unless(self.sizes[member] >= 0, Status.no_steady_state, Cause.DRAINED, member)
        for member, is_bounded in self.is_bounded.items():
            status = status.unless(is_bounded, Status.no_steady_state, Cause.FILLS, member)
        return status.over(self.equations.strata)


def balance(
    network: Network,
    point: Point,
    signals: Signals,
    start: Mapping[str, Array] | None = None,
    arrivals: Mapping[str, Array] | None = None,
    discount: Array | None = None,
    driving: Signals | None = None,
) -> Balance:
    """Solve for the network's sizes, with its rates evaluated at `signals`.

    `start` is a closed population's first state, and `arrivals` come from outside the network. A `discount` is a
    further hazard, of either sign. Totals are evaluated at `driving`, where that is given.
    """
    yields = Yields(network, point, signals, discount)
    ledger = _Ledger(network, yields, arrivals or {})
    driven = yields.scope if driving is None else point.scope.given(driving)
    for flow in network.flows:
        if flow in network.net_births:
            ledger.add_crowded_births(flow)
        elif flow.kind == "total" and (flow.source in network.members or network.has_births):
            ledger.add_total(flow, driven)
        elif flow.source in network.members and (
            discount is None or not yields.is_aged(flow.source) or flow.target in network.members
        ):
            ledger.add_exit(flow)
    entrants, is_regular = ledger.solved(start or {}, discount)

    wanted = [signal for signal in point.equations.signals if signal.data in network.members]
    if discount is not None:
        wanted = [signal for signal in wanted if signal in network.unknowns]
    found = {signal: entrants.total(yields.signal(signal), signal.data) for signal in wanted}
    sizes = {signal.data: value for signal, value in found.items() if signal.op == "size"}
    flows = ledger.totals | {
        flow: entrants.total(one, str(flow.source)) for flow, one in ledger.exits.items()
    }
    if discount is None:
        flows |= {flow: point.scope.given(found)(flow.amount) for flow in network.fertility}
    checks = yields.checks + ledger.checks(flows, must_be_finite=discount is None)
    is_bounded = _are_bounded(network, sizes, ledger.gains, start or {})
    return Balance(
        network.equations, sizes, found, flows, entrants, yields.errors, checks, is_regular, is_bounded
    )


class _Ledger:
    """The linear equations of a balance, as its flows are added to them."""

    def __init__(self, network: Network, yields: Yields, arrivals: Mapping[str, Array]) -> None:
        self._network, self._yields, self._blocks = network, yields, yields.blocks
        self.gains: dict[str, Any] = dict.fromkeys(network.members, 0.0) | dict(arrivals)  # of this group
        self.totals: dict[Flow, Array] = {}
        self.exits: dict[Flow, Yield] = {}
        self._losses = {member: self._blocks.gathered(0.0, member) for member in network.members}
        self._offspring: dict[str, Any] = {}
        self._links: dict[tuple[str, str], Link] = {}

    def _link(self, source: str, target: str, link: Link) -> None:
        self._links[source, target] = joined(self._links.get((source, target)), link)

    def add_crowded_births(self, flow: Flow) -> None:
        scope, target = self._yields.scope, str(flow.target)
        gain, loss = map(scope, self._network.net_births[flow])
        self.gains[target] += gain
        self._losses[target] += self._blocks.gathered(loss, target)
        self.totals[flow] = scope(flow.amount)

    def add_total(self, flow: Flow, driven: Scope) -> None:
        terms = self._network.fertility.get(flow, {ONE: flow.amount})
        self.totals[flow] = driven(terms[ONE]) if ONE in terms else jnp.zeros(())
        if flow.source in self.gains:
            self.gains[flow.source] -= self.totals[flow]
        if flow.target in self.gains:
            self.gains[flow.target] += arriving(flow, driven, driven) if flow.route else self.totals[flow]
        for signal in (key for key in terms if key is not ONE):
            births = self._births(flow, signal)
            for entry, link in self._yields.signal(signal).items():
                born = then(link, births)
                self._offspring[entry] = self._offspring.get(entry, 0.0) + carried(born)
                self._link(entry, str(flow.target), born)

    def _births(self, flow: Flow, signal: Expr) -> Link:
        """For each unit of a signal, by its group and that of the newborn."""
        blocks, scope = self._blocks, self._yields.scope
        if not self._network.strata_crossed_by(flow):
            return blocks.gathered(scope(self._network.fertility[flow][signal]), signal.data)
        nobody = {key: jnp.zeros(()) for key in self._network.fertility[flow] if key is not ONE}

        def born(parents: Array) -> Array:
            own = scope.given(nobody | {signal: blocks.own(parents, signal.data)})(flow.amount)
            return blocks.gathered(own, str(flow.target))  # type: ignore[no-any-return]

        return jax.jacfwd(born)(jnp.zeros(group_count(blocks.strata(signal.data)))).T

    def add_exit(self, flow: Flow) -> None:
        self.exits[flow] = leaving = self._yields.leaving(flow, flow.amount)
        if self._yields.follows(flow):
            return
        if flow.target in self.gains:
            for entry, link in self._yields.arriving(flow, leaving).items():
                self._link(entry, flow.target, link)
        else:
            for entry, link in leaving.items():
                self._losses[entry] += carried(link)

    def solved(self, start: Mapping[str, Array], discount: Array | None) -> tuple[Entrants, Array]:
        gains, losses = dict(self.gains), dict(self._losses)
        for member, born in self._offspring.items():
            net = losses[member] - born
            losses[member] = jnp.where(jnp.abs(net) <= by_precision(1e-12, 1e-6) * losses[member], 0, net)
        for member in gains:
            if not self._yields.has_entrants(member):
                losses[member] = self._blocks.gathered(1.0, member)
            if discount is None:
                for entry, time in self._yields.integral(member, ONE).items():
                    losses[entry] += regularisation() * carried(time)
            elif self._yields.is_aged(member):
                onward = (carried(link) for (source, _), link in self._links.items() if source == member)
                losses[member] = self._blocks.gathered(1.0, member) - sum(onward)
            else:
                losses[member] += discount
            if member in start:
                gains[member] += regularisation() * start[member]
        gains = {member: self._blocks.gathered(gain, member) for member, gain in gains.items()}
        is_closed = any(population.is_closed for population in self._network.populations)
        entering, is_regular = eliminated(self._links, losses, gains, is_closed)
        return Entrants(entering, self._yields), over(jnp.all, is_regular, self._network.equations.strata)

    def checks(self, flows: Mapping[Flow, Array], must_be_finite: bool) -> list[tuple[Flow, Array]]:
        found = []
        for flow in (flow for flow in self._network.flows if flow in flows):
            amounts = self.exits[flow].values() if flow in self.exits else [self.totals[flow]]
            if flow not in self._network.net_births:  # which are net of deaths
                found += [
                    (flow, jnp.all(one >= 0)) for one in (amounts if flow in self.exits else [flows[flow]])
                ]
            found += [(flow, jnp.all(jnp.isfinite(one))) for one in amounts if must_be_finite]
        return found


def _are_bounded(
    network: Network, sizes: Mapping[str, Array], gains: Mapping[str, Any], start: Mapping[str, Array]
) -> dict[str, Array]:
    def in_all(values: Mapping[str, Any], members: tuple[str, ...]) -> Any:
        strata = network.equations.strata_of
        return sum(over(jnp.sum, jnp.abs(values[name]), strata[name]) for name in members if name in values)

    found: dict[str, Array] = {}
    for members in (population.members for population in network.populations):
        # The most that the population can hold, unless nothing but the trickle empties it.
        most = 1e-10 * in_all(gains, members) + 1e3 * regularisation() * in_all(start, members)
        found |= {member: regularisation() * sizes[member] <= most for member in members if member in sizes}
    return found
