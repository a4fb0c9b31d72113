"""A system at rest, as a network in which each compartment passes on what enters it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, apply, constant, name, rewrite, size, walk
from jaxepi.model.flows import Flow
from jaxepi.model.indexed import index
from jaxepi.model.strata import Stratum
from jaxepi.model.system import System
from jaxepi.steady.cohorts import with_cohorts_as_rates, without_lags
from jaxepi.steady.populations import Population, gain_and_loss, offspring_terms, populations_of

GROWTH = name("growth rate")  # of the outbreak whose transmission is being discounted
_IF_PERIODIC = ". If it repeats, `period` gives its thresholds"


class NoSteadyState(InputError):
    """The model can be simulated, but has no R0 as it is given."""


def why_unsteady(system: System) -> str | None:
    """Why a system has no R0 or steady state, if it has none."""
    for flow in system.flows:
        if flow.kind == "fraction":
            return f"{flow.place} is a pulse, so the model has no steady state and no R0{_IF_PERIODIC}"
        if any(node.op == "time" for node in walk(flow.amount)):
            return f"{flow.place} depends on the time t, so the model has no steady state and no R0{_IF_PERIODIC}"
    for flow in (flow for flow in system.infections if flow.kind == "dose"):
        return f"{flow.place} infects at one age, and R0 is not available for that: give it a `rate`"
    for flow in system.spontaneous:
        advice = (
            f" If people in {flow.source} carry the infection, list it in `infected`." if flow.source else ""
        )
        is_drain = flow.source in system.infected
        return f"{flow.place} goes on with nobody infected, so R0 is not defined.{'' if is_drain else advice}"
    return None


def require_steady(system: System) -> None:
    if reason := why_unsteady(system):
        raise NoSteadyState(reason)


@dataclass(frozen=True)
class Network:
    """Some compartments and their flows, with no lag left in them."""

    system: System
    members: tuple[str, ...]
    breeds: bool = True  # whether births are part of the network. If not, they are given as arrivals
    populations: tuple[Population, ...] = ()  # of the whole model, where the network breeds

    def population_of(self, compartment: str) -> Population:
        return next(population for population in self.populations if compartment in population.members)

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        return tuple(
            flow for flow in self.system.flows if flow.source in self.members or flow.target in self.members
        )

    @cached_property
    def _births(self) -> dict[Flow, Population]:
        births = (flow for flow in self.flows if flow.source is None and self.breeds)
        return {flow: self.population_of(str(flow.target)) for flow in births}

    @cached_property
    def fertility(self) -> dict[Flow, algebra.Terms]:
        """Births that are linear in their population. Solved as links, they keep a constant population exactly."""
        return {
            flow: terms
            for flow, population in self._births.items()
            if not population.is_crowded
            and (terms := offspring_terms(self.system, flow.amount, population.members)) is not None
        }

    @cached_property
    def crowded_births(self) -> dict[Flow, tuple[Expr, Expr]]:
        """Births that may be net of deaths, as r*N*(1 - N/K) is: what is born, and the rate of those deaths."""
        found = {}
        for flow, population in self._births.items():
            # Without its uninfected, a population is crowded too, as in I' = beta*I*(N - I).
            is_full = not population.uninfected and not population.hosts and flow not in self.fertility
            if (population.is_crowded or is_full) and not self.system.ageing[str(flow.target)].is_aged:
                gain, loss = gain_and_loss(flow.amount)
                found[flow] = gain, _per_head(loss, str(flow.target))
        return found

    @cached_property
    def reentries(self) -> tuple[Flow, ...]:
        """Births that bring back people who left a closed population, whose size then depends on its history."""
        return tuple(
            flow
            for flow, population in self._births.items()
            if population.is_closed
            and flow not in self.fertility
            and set(population.hosts) & set(population.members)
        )

    def strata_crossed_by(self, flow: Flow) -> set[Stratum]:
        """Those along which a flow links one group of the network to another."""
        if flow in self.fertility:
            parents = {signal.data for signal in self.fertility[flow] if signal is not ONE}
            gathers = (node for node in walk(flow.amount) if node.op == "whole")
            found = {
                node.data for node in gathers if any(leaf in self.fertility[flow] for leaf in node.leaves)
            }
            newborn = set(self.system.strata_of[str(flow.target)])
            return found.union(*(newborn ^ set(self.system.strata_of[parent]) for parent in parents))
        route = flow.route
        if route is None or flow.kind == "total" or not {flow.source, flow.target} <= set(self.members):
            return set()
        kept = {one for one, at in zip(route.target, route.subscripts, strict=True) if at is index(one.own)}
        return {*route.source, *route.target} - kept

    @cached_property
    def moving(self) -> tuple[Stratum, ...]:
        crossed = {stratum for flow in self.flows for stratum in self.strata_crossed_by(flow)}
        return tuple(stratum for stratum in self.system.strata if stratum in crossed)

    @cached_property
    def unknowns(self) -> tuple[Expr, ...]:
        """The sizes and integrals that rates depend on. Once they are given, the balance is linear."""
        formulas = [
            self.fertility[flow].get(ONE, ZERO) if flow in self.fertility else flow.amount
            for flow in self.flows
        ]
        formulas += [loss for _, loss in self.crowded_births.values()]
        return tuple(signal for signal in algebra.signals_in(*formulas) if signal.data in self.members)


def _per_head(amount: Expr, compartment: str) -> Expr:
    return amount / apply("maximum", size(compartment), constant(1e-37))


def _settled(system: System, past: Callable[[Expr], Expr], growth: Expr) -> System:
    """With `past` in place of its lags. A total that tapers off with its source, or takes from all its ages, acts as
    a rate. Any other is taken as it stands."""
    system = with_cohorts_as_rates(system, growth)

    def converted(written: Flow, flow: Flow) -> Flow:
        if flow.kind != "total" or flow.source is None:
            return flow
        tapers = size(flow.source) in written.amount.leaves or (
            size(flow.source) in flow.amount.leaves and algebra.without(flow.amount, [flow.source]) is ZERO
        )
        if not tapers and not system.ageing[flow.source].is_aged:
            return flow
        route = flow.route and replace(
            flow.route,
            parts=tuple((_per_head(term, flow.source), spread) for term, spread in flow.route.parts),
        )
        return replace(flow, kind="rate", amount=_per_head(flow.amount, flow.source), route=route)

    present = system.mapped(past)
    return replace(present, flows=tuple(map(converted, system.flows, present.flows)))


def at_rest(system: System) -> System:
    """The past is as the present."""
    return _settled(system, without_lags, ZERO)


def growing(system: System) -> System:
    """In a small outbreak that grows exponentially, the past held less infection than the present."""

    def discounted(node: Expr) -> Expr:
        if node.op != "lag":
            return node
        value, delay = node.args
        uninfected = algebra.without(value, system.infected)
        return uninfected + apply("exp", -(GROWTH * delay)) * (value - uninfected)

    return _settled(system, lambda formula: rewrite(formula, discounted), GROWTH)


def whole(rest: System) -> Network:
    return Network(rest, rest.compartments, populations=populations_of(rest))


def disease_free(rest: System) -> Network:
    emptied = rest.mapped(lambda formula: algebra.without(formula, rest.infected))
    members = tuple(compartment for compartment in rest.compartments if compartment not in rest.infected)
    kept = tuple(flow for flow in emptied.flows if {flow.source, flow.target}.isdisjoint(rest.infected))
    return Network(replace(emptied, flows=kept), members, populations=populations_of(rest))
