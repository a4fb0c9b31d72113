"""The balance of flows in a network whose rates are given."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, Expr, names_in
from jaxepi.model.flows import Flow
from jaxepi.model.scope import Scope
from jaxepi.model.system import System
from jaxepi.numerics.graded import Grid, grid_for
from jaxepi.numerics.panels import Effort
from jaxepi.numerics.precision import accuracy, by_precision, trickle
from jaxepi.numerics.stay import curves_of
from jaxepi.numerics.verdict import Verdict, verdict_on
from jaxepi.status import Status
from jaxepi.steady.network import Network

Signals = Mapping[Expr, Array]


def every(tests: Any) -> Array:
    return reduce(jnp.logical_and, tests, jnp.asarray(True))


def largest(errors: Any) -> Array:
    return reduce(jnp.maximum, errors, jnp.zeros(()))


class Stay:
    """Per entrant to an aged compartment: the time spent there, and any integral over it."""

    def __init__(
        self,
        grid: Grid,
        rates: tuple[Expr, ...],
        curves: tuple[Expr, ...],
        signals: Signals,
        extra: Any,
    ) -> None:
        self.grid = grid
        on_grid = grid.scope.given(signals)
        values = [on_grid(rate) for rate in rates]
        self.survival = grid.survival(sum(values, jnp.zeros(())), extra)
        self.sums = {curve: self.survival.integrate(curve, on_grid) for curve in curves}
        self.is_sound = {rate: self._is_sound(value) for rate, value in zip(rates, values, strict=True)}

    def _is_sound(self, rate: Array) -> Array:
        return self.survival.is_sound(rate) if jnp.ndim(rate) else (rate >= 0) & (rate < jnp.inf)

    def total(self, weight: Expr, scope: Scope, signals: Signals, errors: list[Array]) -> Array:
        terms = algebra.separate(weight)
        if terms is None or not all(curve in self.sums for curve in terms):
            value, error = self.survival.integrate(weight, self.grid.scope.given(signals))
            errors.append(error)
            return value
        errors += [self.sums[curve].error for curve in terms]
        return sum((scope(factor) * self.sums[curve].value for curve, factor in terms.items()), jnp.zeros(()))


class Point:
    """One parameter point, with all integrals over age that do not depend on the population."""

    def __init__(
        self, system: System, scope: Scope, effort: Effort, like: Point | None = None, changed: str = ""
    ) -> None:
        """`like` is a point that lends its integrals wherever it has the same formulas, free of the input `changed`."""
        self.system, self.scope, self.effort = system, scope.hoist(system.formulas), effort
        self.grids: dict[str, Grid] = {}
        self._stays: dict[tuple, Stay] = {}
        for compartment, ageing in system.ageing.items():
            if not ageing.is_aged:
                continue
            is_alike = like and like.system.ageing[compartment] == ageing
            if (
                like
                and is_alike
                and changed not in names_in(*(flow.amount for flow in ageing.exits), *ageing.integrals)
            ):
                self.grids[compartment] = like.grids[compartment]
                self._stays |= {key: stay for key, stay in like._stays.items() if key[0] == compartment}
                continue
            self.grids[compartment] = grid_for(ageing, scope, effort)
            rates = tuple(flow.amount for flow in ageing.rates)
            if not any(rate.has_state for rate in rates):
                self._stays[compartment, rates] = self.stay(compartment, rates, {})
        self.verdict = verdict_on(system, scope)

    def stay(
        self, compartment: str, rates: tuple[Expr, ...], signals: Signals, discount: Array | None = None
    ) -> Stay:
        if discount is None and (compartment, rates) in self._stays:
            return self._stays[compartment, rates]
        curves = curves_of(self.system.ageing[compartment].formulas)
        return Stay(
            self.grids[compartment], rates, curves, signals, trickle() if discount is None else discount
        )


class Balance(NamedTuple):
    """A state in which every compartment loses what it gains."""

    sizes: dict[str, Array]
    signals: dict[Expr, Array]  # every size and integral
    flows: dict[Flow, Array]
    entering: dict[str, Array]  # the density at age 0, or the size of a compartment that has no age
    stays: dict[str, Stay]
    errors: dict[str, list[Array]]  # of each compartment's integrals over age
    checks: list[tuple[Flow, Array]]  # that a flow is neither negative nor infinite
    is_regular: Array  # journeys through the network end
    is_bounded: dict[str, Array]  # for each compartment, that it does not fill for ever

    @property
    def error(self) -> Array:
        return largest(error for errors in self.errors.values() for error in errors)

    @property
    def is_valid(self) -> Array:
        return every(is_sound for _, is_sound in self.checks)

    def validity(self) -> Verdict:
        """Whether the flows are valid, and their integrals accurate."""
        verdict = Verdict.ok()
        for place in dict.fromkeys(flow.place for flow, _ in self.checks):
            is_sound = every(test for flow, test in self.checks if flow.place == place)
            verdict = verdict.unless(is_sound, Status.invalid, Cause.BAD_FLOW, place)
        for member, errors in self.errors.items():
            verdict = verdict.unless(
                largest(errors) <= accuracy(), Status.inaccurate, Cause.AGE_INTEGRAL, member
            )
        return verdict

    def verdict(self) -> Verdict:
        """Whether this is a state of rest, too."""
        verdict = self.validity().unless(self.is_regular, Status.no_steady_state, Cause.OUTGROWS)
        for member in dict.fromkeys(flow.source for flow in self.flows if flow.kind == "total"):
            if member in self.sizes:
                verdict = verdict.unless(
                    self.sizes[member] >= 0, Status.no_steady_state, Cause.DRAINED, member
                )
        for member, is_bounded in self.is_bounded.items():
            verdict = verdict.unless(is_bounded, Status.no_steady_state, Cause.FILLS, member)
        return verdict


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
    scope = point.scope.given(signals)
    driven = scope if driving is None else point.scope.given(driving)
    members, ageing = network.members, network.system.ageing
    stays = {
        member: point.stay(member, tuple(flow.amount for flow in ageing[member].rates), signals, discount)
        for member in members
        if member in point.grids
    }
    errors: dict[str, list[Array]] = {member: [] for member in stays}
    checks = [
        (flow, stays[member].is_sound[flow.amount]) for member in stays for flow in ageing[member].rates
    ]

    def per_entrant(member: str, weight: Expr) -> Array:
        return (
            stays[member].total(weight, scope, signals, errors[member]) if member in stays else scope(weight)
        )

    def read(signal: Expr) -> Array:
        return per_entrant(signal.data, signal.args[0] if signal.args else ONE)

    gains: dict[str, Any] = dict.fromkeys(members, 0.0) | dict(arrivals or {})
    losses: dict[str, Any] = dict.fromkeys(members, 0.0)
    offspring: dict[str, Any] = {}
    links: dict[tuple[str, str], Any] = {}
    amounts: dict[Flow, Array] = {}
    for flow in network.flows:
        if flow in network.crowded_births:
            gain, loss = map(scope, network.crowded_births[flow])
            gains[str(flow.target)] += gain
            losses[str(flow.target)] += loss
            amounts[flow] = scope(flow.amount)
        elif flow.kind == "total" and (flow.source in members or network.breeds):
            terms = network.fertility.get(flow, {ONE: flow.amount})
            amounts[flow] = driven(terms[ONE]) if ONE in terms else jnp.zeros(())
            for end, sign in ((flow.source, -1), (flow.target, 1)):
                if end in members:
                    gains[end] += sign * amounts[flow]
            for signal in (key for key in terms if key is not ONE):
                born = scope(terms[signal]) * read(signal)
                offspring[signal.data] = offspring.get(signal.data, 0.0) + born
                links[signal.data, str(flow.target)] = links.get((signal.data, str(flow.target)), 0.0) + born
        elif flow.source in members and (
            discount is None or flow.source not in stays or flow.target in members
        ):
            is_after = flow.kind == "after"
            amounts[flow] = (
                stays[flow.source].survival.at_end if is_after else per_entrant(flow.source, flow.amount)
            )
            if flow.target in members:
                links[flow.source, flow.target] = links.get((flow.source, flow.target), 0.0) + amounts[flow]
            else:
                losses[flow.source] += amounts[flow]

    supply = {member: jnp.abs(gain) for member, gain in gains.items()}
    for member in members:
        if member in offspring:
            net = losses[member] - offspring[member]
            losses[member] = jnp.where(jnp.abs(net) <= by_precision(1e-12, 1e-6) * losses[member], 0, net)
        if discount is None:
            losses[member] += trickle() * per_entrant(member, ONE)
        elif member in stays:
            losses[member] = 1 - sum(link for (source, _), link in links.items() if source == member)
        else:
            losses[member] += discount
        if start is not None and member in start:
            gains[member] += trickle() * start[member]

    entering, is_regular = _eliminate(members, links, losses, gains)
    wanted = [signal for signal in point.system.signals if signal.data in members]
    if discount is not None:
        wanted = [signal for signal in wanted if signal in network.unknowns]
    found = {signal: entering[signal.data] * read(signal) for signal in wanted}
    sizes = {signal.data: value for signal, value in found.items() if signal.op == "size"}
    flows = {
        flow: amount if flow.kind == "total" else amount * entering[str(flow.source)]
        for flow, amount in amounts.items()
    }
    if discount is None:
        flows |= {flow: point.scope.given(found)(flow.amount) for flow in network.fertility}
    for flow, amount in amounts.items():
        if flow not in network.crowded_births:  # which are net of deaths
            checks.append((flow, (flows[flow] if flow.kind == "total" else amount) >= 0))
        checks += [(flow, jnp.isfinite(amount))] if discount is None else []
    is_bounded: dict[str, Array] = {}
    for population in network.populations:
        own = [member for member in population.members if member in sizes]
        # The most that the population can hold, unless nothing but the trickle empties it.
        most = 1e-10 * sum(supply[member] for member in own)
        most += 1e3 * trickle() * sum((start or {}).get(member, 0) for member in population.members)
        is_bounded |= {member: trickle() * sizes[member] <= most for member in own}
    return Balance(sizes, found, flows, entering, stays, errors, checks, is_regular, is_bounded)


def _eliminate(
    members: tuple[str, ...], links: dict[tuple[str, str], Any], losses: dict[str, Any], gains: dict[str, Any]
) -> tuple[dict[str, Array], Array]:
    """Grassmann, Taksar and Heyman's elimination. It never subtracts, so small sizes keep their relative accuracy.

    Also says whether every pivot is positive. If one is not, the sum over all journeys through the network diverges.
    """
    links, losses, gains = dict(links), dict(losses), dict(gains)
    remaining, eliminated = list(members), []
    while remaining:
        # Taking the least linked first keeps a sparse network sparse.
        member = min(remaining, key=lambda candidate: sum(candidate in ends for ends in links))
        remaining.remove(member)
        links.pop((member, member), None)
        onward = {other: links.pop((member, other)) for other in remaining if (member, other) in links}
        inward = {other: links.pop((other, member)) for other in remaining if (other, member) in links}
        pivot = jnp.asarray(losses[member] + sum(onward.values()))
        eliminated.append((member, pivot, inward))
        for source, link in inward.items():
            losses[source] = losses[source] + link * (losses[member] / pivot)
        for target, link in onward.items():
            share = link / pivot
            gains[target] = gains[target] + gains[member] * share
            for source, arriving in inward.items():
                links[source, target] = links.get((source, target), 0.0) + arriving * share
    entering: dict[str, Array] = {}
    for member, pivot, inward in reversed(eliminated):
        entering[member] = (
            gains[member] + sum(link * entering[source] for source, link in inward.items())
        ) / pivot
    return entering, every(pivot > 0 for _, pivot, _ in eliminated)
