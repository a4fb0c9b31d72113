"""A system at rest, as a network in which each compartment passes on what enters it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.populations import Population, gain_and_loss, offspring_terms, populations_of
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, walk
from jaxepi.model.indexed import index
from jaxepi.model.strata import Stratum


@dataclass(frozen=True)
class Network:
    """Some compartments and their flows, with no lag left in them."""

    equations: Equations
    members: tuple[str, ...]
    has_births: bool = True  # whether births are part of the network. If not, they are given as arrivals
    populations: tuple[Population, ...] = ()  # of the whole model, where the network breeds

    def population_of(self, compartment: str) -> Population:
        return next(population for population in self.populations if compartment in population.members)

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        return tuple(
            flow
            for flow in self.equations.flows
            if flow.source in self.members or flow.target in self.members
        )

    @cached_property
    def _births(self) -> dict[Flow, Population]:
        births = (flow for flow in self.flows if flow.source is None and self.has_births)
        return {flow: self.population_of(str(flow.target)) for flow in births}

    @cached_property
    def fertility(self) -> dict[Flow, algebra.Terms]:
        """Births that are linear in their population. Solved as links, they keep a constant population exactly."""
        return {
            flow: terms
            for flow, population in self._births.items()
            if not population.is_density_dependent
            and (terms := offspring_terms(self.equations, flow.amount, population.members)) is not None
        }

    @cached_property
    def net_births(self) -> dict[Flow, tuple[Expr, Expr]]:
        """Births that may be net of deaths, as r*N*(1 - N/K) is: what is born, and the rate of those deaths."""
        found = {}
        for flow, population in self._births.items():
            # Without its uninfected, a population is crowded too, as in I' = beta*I*(N - I).
            is_full = not population.uninfected and not population.hosts and flow not in self.fertility
            if (population.is_density_dependent or is_full) and not self.equations.compartments[
                str(flow.target)
            ].is_aged:
                gain, loss = gain_and_loss(flow.amount)
                found[flow] = gain, replace(flow, source=flow.target).hazard(loss)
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
            newborn = set(self.equations.strata_of[str(flow.target)])
            return found.union(*(newborn ^ set(self.equations.strata_of[parent]) for parent in parents))
        route = flow.route
        if route is None or flow.kind == "total" or not {flow.source, flow.target} <= set(self.members):
            return set()
        kept = {one for one, at in zip(route.target, route.subscripts, strict=True) if at is index(one.own)}
        return {*route.source, *route.target} - kept

    @cached_property
    def moving(self) -> tuple[Stratum, ...]:
        crossed = {stratum for flow in self.flows for stratum in self.strata_crossed_by(flow)}
        return tuple(stratum for stratum in self.equations.strata if stratum in crossed)

    @cached_property
    def unknowns(self) -> tuple[Expr, ...]:
        """The sizes and integrals that rates depend on. Once they are given, the balance is linear."""
        formulas = [
            self.fertility[flow].get(ONE, ZERO) if flow in self.fertility else flow.amount
            for flow in self.flows
        ]
        formulas += [loss for _, loss in self.net_births.values()]
        return tuple(signal for signal in algebra.signals_in(*formulas) if signal.data in self.members)


def whole(rest: Equations) -> Network:
    return Network(rest, rest.names, populations=populations_of(rest))


def disease_free(rest: Equations) -> Network:
    emptied = rest.mapped(lambda formula: algebra.without(formula, rest.infected))
    members = tuple(compartment for compartment in rest.compartments if compartment not in rest.infected)
    kept = tuple(flow for flow in emptied.flows if {flow.source, flow.target}.isdisjoint(rest.infected))
    return Network(replace(emptied, flows=kept), members, populations=populations_of(rest))
