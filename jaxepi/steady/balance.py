"""The balance of flows in a network whose rates are given.

The unknown e_i is the number who enter compartment i in a unit of time or, if its age does not matter, its size. Each
unit of e_i sends L_ij to compartment j, and l_i out of the network. With g_j arriving from outside, rest means

    e_j (l_j + sum over k of L_jk) = g_j + sum over i of e_i L_ij

`yields` gives L and l, from the survival in each compartment, and `elimination` solves for e. Every size, integral and
flow is then e times what one unit of it yields.

In a closed population nobody is lost, and the system is singular. So everyone is given a hazard too small to see, the
`regularisation`, and births at that same rate restore the start. That picks the state which the start tends to. In an
open population it shows up a compartment that would fill for ever.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.age.sojourn import Signals
from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving, group_count
from jaxepi.model.across import over
from jaxepi.model.expression import ONE, Expr
from jaxepi.numerics.precision import accuracy, by_precision, regularisation
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.elimination import Link, eliminated, in_parallel, in_series, row_sums, transferred
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point
from jaxepi.steady.yields import Yield, Yields

# A compartment fills for ever if the regularisation takes from it more than this share of all that its population
# gains, and more than so many times what the regularisation itself brings back to a closed one.
_FILLING_SHARE, _FILLING_FACTOR = 1e-10, 1e3
# In double and in single precision: births this close to the deaths, relatively, equal them.
_ROUNDING = 1e-12, 1e-6


def every(tests: Iterable[Any]) -> Array:
    return reduce(jnp.logical_and, tests, jnp.asarray(True))


def largest(errors: Iterable[Any]) -> Array:
    return reduce(jnp.maximum, errors, jnp.zeros(()))


class Entrants(NamedTuple):
    """The solution e, with what each unit of it yields."""

    blocks: dict[str, Array]  # by compartment, for the groups among which people move
    yields: Yields

    def total(self, found: Yield, member: str) -> Array:
        """What they all yield, in this group of a compartment."""
        parts = (transferred(self.blocks[entry], link) for entry, link in found.items())
        return self.yields.blocks.own(reduce(operator.add, parts), member)


class Balance(NamedTuple):
    """A state in which every compartment loses what it gains. Sizes and flows are this group's."""

    equations: Equations
    sizes: dict[str, Array]
    signals: dict[Expr, Array]  # every size and integral
    flows: dict[Flow, Array]  # people in a unit of time
    entrants: Entrants
    errors: dict[str, list[Array]]  # relative, of each compartment's integrals over age
    checks: list[tuple[Flow, Array]]  # that a flow is neither negative nor infinite
    is_regular: Array  # every path through the network ends, so births do not outrun deaths
    is_bounded: dict[str, Array]  # for each compartment, that it does not fill for ever

    @property
    def error(self) -> Array:
        """The largest of all groups'."""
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
            if flow in self.equations.fluxes:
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
            is_accurate = largest(errors) <= accuracy()
            status = status.unless(is_accurate, Status.inaccurate, Cause.AGE_INTEGRAL, member)
        return status.over(self.equations.strata)

    def status(self) -> SolverStatus:
        """Whether, besides, a population could really rest in this state."""
        status = self.validity().unless(self.is_regular, Status.no_steady_state, Cause.OUTGROWS)
        for member, size in self.sizes.items():
            if self.equations.compartments[member].drains:
                status = status.unless(size >= 0, Status.no_steady_state, Cause.DRAINED, member)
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
) -> Balance:
    """Solve for the network's sizes, with its rates evaluated at `signals`.

    `start` is a closed population's first state, and `arrivals` come from outside the network.

    A `discount` is a further hazard, of either sign, as in a population whose inflow grows at that rate. Only the
    network's `unknowns` are then worked out, since other integrals may diverge.
    """
    yields = Yields(network, point, signals, discount)
    system = _LinearSystem(network, yields, arrivals or {})
    for flow in network.flows:
        if flow in network.net_births:
            system.add_net_births(flow)
        elif flow in network.fluxes:
            system.add_flux(flow)
        elif flow in network.exits:
            # Under a discount, the loss from a compartment with ages is found as the complement of its links.
            is_implied = discount is not None and yields.is_aged(str(flow.source))
            if not is_implied or flow.target in network.members:
                system.add_exit(flow)
    entrants, is_regular = system.solved(start or {}, discount)

    wanted = [signal for signal in point.equations.signals if signal.data in network.members]
    if discount is not None:
        wanted = [signal for signal in wanted if signal in network.unknowns]
    found = {signal: entrants.total(yields.signal(signal), signal.data) for signal in wanted}
    sizes = {signal.data: value for signal, value in found.items() if signal.op == "size"}
    flows = system.fluxes | {
        flow: entrants.total(one, str(flow.source)) for flow, one in system.exits.items()
    }
    flows |= {flow: point.scope.given(found)(flow.amount) for flow in network.fertility}
    checks = yields.checks + system.checks(flows, must_be_finite=discount is None)
    is_bounded = _are_bounded(network, sizes, system.gains, start or {})
    return Balance(
        network.equations, sizes, found, flows, entrants, yields.errors, checks, is_regular, is_bounded
    )


class _LinearSystem:
    """The gains g, the losses l and the links L of a balance, as its flows are added to them."""

    def __init__(self, network: Network, yields: Yields, arrivals: Mapping[str, Array]) -> None:
        self._network, self._yields, self._blocks = network, yields, yields.blocks
        self.gains: dict[str, Any] = {member: arrivals.get(member, 0.0) for member in network.members}
        self.fluxes: dict[Flow, Array] = {}  # the part of each that does not depend on the solution
        self.exits: dict[Flow, Yield] = {}
        self._losses = {member: self._blocks.gathered(0.0, member) for member in network.members}
        self._offspring: dict[str, Any] = {}  # by compartment, the births from each unit of e
        self._links: dict[tuple[str, str], Link] = {}

    def _link(self, source: str, target: str, link: Link) -> None:
        self._links[source, target] = in_parallel(self._links.get((source, target)), link)

    def add_net_births(self, flow: Flow) -> None:
        """Births that are net of deaths, such as r*N*(1 - N/K), as a gain and a hazard, neither of them negative."""
        scope, target = self._yields.scope, str(flow.target)
        gain, hazard = map(scope, self._network.net_births[flow])
        self.gains[target] += gain
        self._losses[target] += self._blocks.gathered(hazard, target)
        self.fluxes[flow] = scope(flow.amount)

    def add_flux(self, flow: Flow) -> None:
        """A given number of people, and for births a link from each signal that they are in proportion to."""
        scope, terms = self._yields.scope, self._network.fertility.get(flow, {ONE: flow.amount})
        self.fluxes[flow] = given = scope(terms[ONE]) if ONE in terms else jnp.zeros(())
        if flow.source in self.gains:
            self.gains[flow.source] -= given
        if flow.target in self.gains:
            self.gains[flow.target] += arriving(flow, scope, scope) if flow.route else given
        for signal in (key for key in terms if key is not ONE):
            births = self._births(flow, signal)
            for entry, link in self._yields.signal(signal).items():
                born = in_series(link, births)
                self._offspring[entry] = self._offspring.get(entry, 0.0) + row_sums(born)
                self._link(entry, str(flow.target), born)

    def _births(self, flow: Flow, signal: Expr) -> Link:
        """For each unit of a signal, by its group and that of the newborn."""
        blocks, scope, terms = self._blocks, self._yields.scope, self._network.fertility[flow]
        if not self._network.strata_of_parents(flow):
            return blocks.gathered(scope(terms[signal]), signal.data)
        nobody = {key: jnp.zeros(()) for key in terms if key is not ONE}

        def born(parents: Array) -> Array:
            own = scope.given(nobody | {signal: blocks.own(parents, signal.data)})(flow.amount)
            return blocks.gathered(own, str(flow.target))  # type: ignore[no-any-return]

        # Births are linear in the parents, so their derivative is their matrix.
        return jax.jacfwd(born)(jnp.zeros(group_count(blocks.strata(signal.data)))).T

    def add_exit(self, flow: Flow) -> None:
        """A rate or a jump: a link if it leads to the network, and else a loss."""
        self.exits[flow] = leaving = self._yields.leaving(flow, flow.amount)
        if self._yields.follows(flow):  # they keep their age, so they enter nothing
            return
        if flow.target in self.gains:
            for entry, link in self._yields.arriving(flow, leaving).items():
                self._link(entry, flow.target, link)
        else:
            for entry, link in leaving.items():
                self._losses[entry] += row_sums(link)

    def solved(self, start: Mapping[str, Array], discount: Array | None) -> tuple[Entrants, Array]:
        """The entrants, and whether the system is regular."""
        gains = {
            member: self._blocks.gathered(
                gain + regularisation() * start[member] if member in start else gain, member
            )
            for member, gain in self.gains.items()
        }
        is_closed = any(population.is_closed for population in self._network.populations)
        entering, is_regular = eliminated(self._links, self._net_losses(discount), gains, is_closed)
        return Entrants(entering, self._yields), over(jnp.all, is_regular, self._network.equations.strata)

    def _net_losses(self, discount: Array | None) -> dict[str, Any]:
        """With the discount or the regularisation, and less the births: a link of births takes nobody away."""
        losses, yields = dict(self._losses), self._yields
        for member, born in self._offspring.items():
            net = losses[member] - born
            # Births that replace the deaths do so exactly, and rounding must not make the population grow or die out.
            losses[member] = jnp.where(jnp.abs(net) <= by_precision(*_ROUNDING) * losses[member], 0, net)
        for member in self.gains:
            if not yields.has_entrants(member):  # its equation is e = 0
                losses[member] = self._blocks.gathered(1.0, member)
            if discount is None:
                for entry, time in yields.integral(member, ONE).items():
                    losses[entry] += regularisation() * row_sums(time)
            elif yields.is_aged(member):  # all who do not go on are lost, to an exit or to the discount
                onward = (row_sums(link) for (source, _), link in self._links.items() if source == member)
                losses[member] = self._blocks.gathered(1.0, member) - sum(onward)
            else:
                losses[member] += discount
        return losses

    def checks(self, flows: Mapping[Flow, Array], must_be_finite: bool) -> list[tuple[Flow, Array]]:
        """That no flow is negative, but for births net of deaths. An exit is judged for each entrant."""
        found = []
        for flow in (flow for flow in self._network.flows if flow in flows):
            amounts = self.exits[flow].values() if flow in self.exits else [self.fluxes[flow]]
            if flow not in self._network.net_births:
                signed = amounts if flow in self.exits else [flows[flow]]
                found += [(flow, jnp.all(one >= 0)) for one in signed]
            found += [(flow, jnp.all(jnp.isfinite(one))) for one in amounts if must_be_finite]
        return found


def _are_bounded(
    network: Network, sizes: Mapping[str, Array], gains: Mapping[str, Any], start: Mapping[str, Array]
) -> dict[str, Array]:
    """For each compartment, whether something other than the regularisation limits its size."""

    def in_all(values: Mapping[str, Any], members: tuple[str, ...]) -> Any:
        strata = network.equations.strata_of
        return sum(over(jnp.sum, jnp.abs(values[name]), strata[name]) for name in members if name in values)

    found: dict[str, Array] = {}
    for members in (population.members for population in network.populations):
        most = _FILLING_SHARE * in_all(gains, members)
        most += _FILLING_FACTOR * regularisation() * in_all(start, members)
        found |= {member: regularisation() * sizes[member] <= most for member in members if member in sizes}
    return found
