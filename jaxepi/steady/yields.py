"""What comes of one entrant to each compartment and group, while the rates are given."""

from __future__ import annotations

import copy

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import Flow
from jaxepi.equations.groups import Blocks
from jaxepi.model.expression import ONE, Expr
from jaxepi.steady.elimination import Link, joined, then
from jaxepi.steady.journeys import Journeys, parts_of
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point, Signals

# For each compartment by which people can have entered: a link from the group that they entered to the one they are in.
Yield = dict[str, Link]


class Yields:
    """A compartment with no age is counted by its size, so each of its people is one entrant."""

    def __init__(self, network: Network, point: Point, signals: Signals, discount: Array | None) -> None:
        self._point, self._signals, self.scope = point, signals, point.scope.given(signals)
        self.blocks, self._given = Blocks(network.moving, network.equations, point.scope), signals
        rates = {
            member: network.equations.compartments[member].rates
            for member in network.members
            if member in point.grids
        }
        self._stays = {
            member: point.stay(member, tuple(flow.amount for flow in flows), signals, discount)
            for member, flows in rates.items()
        }
        # Of the integrals taken so far.
        self.errors: dict[str, list[Array]] = {member: [] for member in rates}
        self.checks: list[tuple[Flow, Array]] = [
            (flow, self._stays[member].is_sound[flow.amount]) for member in rates for flow in rates[member]
        ]
        self._follow_families(network, discount)

    def _follow_families(self, network: Network, discount: Array | None) -> None:
        self._parts = {
            member: part for part in parts_of(network, self._point.equations) for member in part.members
        }
        self._journeys: dict[str, Journeys] = {}
        for part in dict.fromkeys(part for part in self._parts.values() if part.entries):
            journeys = self._point.journeys(part, self._signals, discount)
            self._journeys |= dict.fromkeys(part.followed, journeys)
            self.errors |= {member: [journeys.followed.error(member)] for member in part.followed}
            self.checks += journeys.followed.checks()

    def is_aged(self, member: str) -> bool:
        return member in self._stays or member in self._parts

    def has_entrants(self, member: str) -> bool:
        """Not if all who come to it keep their age."""
        return member not in self._parts or member in self._parts[member].entries

    def follows(self, flow: Flow) -> bool:
        """Whether those who take it are still counted as entrants of where they were last aged 0."""
        return flow.source in self._parts and flow in self._parts[flow.source].moves

    def weighing_at(self, signals: Signals, errors: list[Array]) -> Yields:
        """The same people, with weights that read other signals, and `errors` to take those of their integrals."""
        other = copy.copy(self)
        other._signals, other.scope = signals, self._point.scope.given(signals)
        other.errors = dict.fromkeys(self.errors, errors)
        return other

    def integral(self, member: str, weight: Expr) -> Yield:
        """Of a weight, over the time spent in a compartment."""
        if member in self._journeys:
            journeys = self._journeys[member]
            values = journeys.integral(
                member, weight, self.scope, self._signals is self._given, self.errors[member]
            )
            return journeys.links(values, member, self.blocks)
        if member in self._parts:  # which nobody reaches
            value = jnp.zeros(())
        elif member in self._stays:
            value = self._stays[member].total(weight, self.scope, self._signals, self.errors[member])
        else:
            value = self.scope(weight)
        return {member: self.blocks.gathered(value, member)}

    def signal(self, signal: Expr) -> Yield:
        return self.integral(signal.data, signal.args[0] if signal.args else ONE)

    def leaving(self, flow: Flow, amount: Expr) -> Yield:
        """Those who leave the flow's source by it, if this is its amount."""
        source = str(flow.source)
        if source in self._journeys and flow.kind != "rate":
            journeys = self._journeys[source]
            return journeys.links(journeys.followed.jumping(flow, amount), source, self.blocks)
        if flow.kind == "after" and source in self._stays:
            return {source: self.blocks.gathered(self._stays[source].survival.at_end, source)}
        found = self.integral(source, amount)
        if source in self._parts and amount is flow.amount:  # whose sign is checked by age, where it counts
            return {entry: jnp.where(link < 0, 0, link) for entry, link in found.items()}
        return found

    def arriving(self, flow: Flow, leaving: Yield) -> Yield:
        """Those `leaving` by a flow, by the group of its target that they reach."""
        if flow.route is None:
            return leaving
        parts = [(self.leaving(flow, term), self.scope(spread)) for term, spread in flow.route.parts]
        found: Yield = {}
        for people, spread in parts or [(leaving, jnp.ones(()))]:
            matrix = self.blocks.matrix(flow, spread)
            found |= {entry: joined(found.get(entry), then(link, matrix)) for entry, link in people.items()}
        return found
