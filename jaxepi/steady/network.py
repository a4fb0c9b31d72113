"""Equations at rest, as a network in which each compartment passes on what enters it.

Once the signals that rates read are given, the steady equations are linear in those who enter each compartment. A
`Network` says, from the formulas alone, which terms that linear system has, and which signals must be given.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from jaxepi.equations.births import gain_and_loss, offspring_terms
from jaxepi.equations.flows import Flow, Flux
from jaxepi.equations.form import Equations
from jaxepi.equations.populations import Population, populations_of
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, walk
from jaxepi.model.strata import Stratum


class NetBirths(NamedTuple):
    """Births that may be negative, as r*N*(1 - N/K) is, in two parts that are not."""

    gain: Expr  # people in a unit of time
    hazard: Expr  # for each person in the compartment that they are born into


@dataclass(frozen=True)
class Network:
    """Some compartments of equations without lags, and their flows."""

    equations: Equations
    members: tuple[str, ...]
    # Those of the whole model, if the network has births. One that has none has no flux either: all that enters it is
    # given, as new cases are to the infected in R0.
    populations: tuple[Population, ...] = ()

    def population_of(self, compartment: str) -> Population:
        return next(population for population in self.populations if compartment in population.members)

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        """All that enter or leave a member."""
        return tuple(
            flow
            for flow in self.equations.flows
            if flow.source in self.members or flow.target in self.members
        )

    @cached_property
    def fluxes(self) -> tuple[Flux, ...]:
        """Those that the balance works out for itself, births among them."""
        return tuple(flow for flow in self.equations.fluxes if flow in self.flows and self.populations)

    @cached_property
    def exits(self) -> tuple[Flow, ...]:
        """The flows that take a share of a member's people, at a rate or at an age."""
        return tuple(
            flow for flow in self.flows if flow.source in self.members and flow not in self.equations.fluxes
        )

    @cached_property
    def _births(self) -> dict[Flow, Population]:
        return {flow: self.population_of(str(flow.target)) for flow in self.fluxes if flow.source is None}

    @cached_property
    def fertility(self) -> dict[Flow, algebra.Terms]:
        """Births that are linear in their population: so many for each unit of a signal, and the rest under ONE.

        They become links from parents to the newborn, so a population whose births replace its deaths keeps its size
        exactly. As given amounts they would make the balance singular.
        """
        return {
            flow: terms
            for flow, population in self._births.items()
            if not population.is_density_dependent
            and (terms := offspring_terms(self.equations, flow.amount, population.members)) is not None
        }

    @cached_property
    def net_births(self) -> dict[Flow, NetBirths]:
        """Births that may be net of deaths. The deaths are made a hazard, so that the balance need not subtract."""
        found = {}
        for flow, population in self._births.items():
            # A population that is written without its uninfected limits itself too, as in I' = beta*I*(N - I).
            limits_itself = not population.uninfected and not population.hosts and flow not in self.fertility
            is_plain = not self.equations.compartments[str(flow.target)].is_aged
            if (population.is_density_dependent or limits_itself) and is_plain:
                gain, loss = gain_and_loss(flow.amount)
                found[flow] = NetBirths(gain, replace(flow, source=flow.target).hazard(loss))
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

    def strata_of_parents(self, birth: Flow) -> set[Stratum]:
        """Those along which the newborn of a `fertility` are in other groups than their parents."""
        terms, strata_of = self.fertility[birth], self.equations.strata_of
        sums = (node for node in walk(birth.amount) if node.op == "whole")
        summed = {node.data for node in sums if any(leaf in terms for leaf in node.leaves)}
        newborn = set(strata_of[str(birth.target)])
        return summed.union(*(newborn ^ set(strata_of[one.data]) for one in terms if one is not ONE))

    @cached_property
    def moving(self) -> tuple[Stratum, ...]:
        """The strata along which links join different groups. Along any other, each group is a network of its own."""
        crossed = {one for flow in self.exits if flow.target in self.members for one in flow.crossed_strata}
        crossed = crossed.union(*map(self.strata_of_parents, self.fertility))
        return tuple(stratum for stratum in self.equations.strata if stratum in crossed)

    @cached_property
    def unknowns(self) -> tuple[Expr, ...]:
        """The members' sizes and integrals that rates depend on. Once they are given, the balance is linear."""
        formulas = [
            self.fertility[flow].get(ONE, ZERO) if flow in self.fertility else flow.amount
            for flow in self.flows
        ]
        formulas += [births.hazard for births in self.net_births.values()]
        return tuple(signal for signal in algebra.signals_in(*formulas) if signal.data in self.members)


def whole_network(rest: Equations) -> Network:
    """Of all compartments."""
    return Network(rest, rest.names, populations_of(rest))


def disease_free_network(rest: Equations) -> Network:
    """Of the uninfected, with nobody infected."""
    emptied = rest.mapped(lambda formula: algebra.without(formula, rest.infected))
    members = tuple(name for name in rest.names if name not in rest.infected)
    kept = tuple(flow for flow in emptied.flows if {flow.source, flow.target}.isdisjoint(rest.infected))
    return Network(replace(emptied, flows=kept), members, populations_of(rest))
