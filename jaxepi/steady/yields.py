"""What comes of one entrant to each compartment and group, while the rates are given."""

from __future__ import annotations

import copy

from jax import Array

from jaxepi.model.expression import ONE, Expr
from jaxepi.model.flows import Flow
from jaxepi.steady.elimination import Link, joined, then
from jaxepi.steady.groups import Blocks
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point, Signals

# For each compartment by which people can have entered: a link from the group that they entered to the one they are in.
Yield = dict[str, Link]


class Yields:
    """A compartment with no age is counted by its size, so each of its people is one entrant."""

    def __init__(self, network: Network, point: Point, signals: Signals, discount: Array | None) -> None:
        self._point, self._signals, self.scope = point, signals, point.scope.given(signals)
        self.blocks = Blocks(network.moving, network.system, point.scope)
        rates = {
            member: network.system.ageing[member].rates for member in network.members if member in point.grids
        }
        self._stays = {
            member: point.stay(member, tuple(flow.amount for flow in flows), signals, discount)
            for member, flows in rates.items()
        }
        self.errors: dict[str, list[Array]] = {
            member: [] for member in rates
        }  # of the integrals taken so far
        self.checks = [
            (flow, self._stays[member].is_sound[flow.amount]) for member in rates for flow in rates[member]
        ]

    def is_aged(self, member: str) -> bool:
        return member in self._stays

    def weighing_at(self, signals: Signals, errors: list[Array]) -> Yields:
        """The same people, with weights that read other signals, and `errors` to take those of their integrals."""
        other = copy.copy(self)
        other._signals, other.scope = signals, self._point.scope.given(signals)
        other.errors = dict.fromkeys(self.errors, errors)
        return other

    def integral(self, member: str, weight: Expr) -> Yield:
        """Of a weight, over the time spent in a compartment."""
        if member in self._stays:
            value = self._stays[member].total(weight, self.scope, self._signals, self.errors[member])
        else:
            value = self.scope(weight)
        return {member: self.blocks.gathered(value, member)}

    def signal(self, signal: Expr) -> Yield:
        return self.integral(signal.data, signal.args[0] if signal.args else ONE)

    def leaving(self, flow: Flow, amount: Expr) -> Yield:
        """Those who leave the flow's source by it, if this is its amount."""
        source = str(flow.source)
        if flow.kind == "after":
            return {source: self.blocks.gathered(self._stays[source].survival.at_end, source)}
        return self.integral(source, amount)

    def arriving(self, flow: Flow, leaving: Yield) -> Yield:
        """Those `leaving` by a flow, by the group of its target that they reach."""
        if flow.route is None:
            return leaving
        parts = [(self.leaving(flow, term), self.scope(spread)) for term, spread in flow.route.parts]
        found: Yield = {}
        for people, spread in parts or [(leaving, 1.0)]:
            matrix = self.blocks.matrix(flow, spread)
            found |= {entry: joined(found.get(entry), then(link, matrix)) for entry, link in people.items()}
        return found
