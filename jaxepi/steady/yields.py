"""What comes of one entrant to each compartment and group of a network, while the rates are given.

Where age matters, an entrant is someone who arrives at age 0, and yields the expectations of a `Sojourn`. A compartment
without age is counted by its size, so each of its people is one entrant, and yields one person and that person's rates.
"""

from __future__ import annotations

import copy

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.sojourn import Expectation, Signals
from jaxepi.equations.flows import Flow
from jaxepi.equations.groups import Blocks, group_count
from jaxepi.model.expression import ONE, Expr
from jaxepi.model.indexed import index
from jaxepi.model.strata import Stratum
from jaxepi.steady.elimination import Link, in_parallel, in_series
from jaxepi.steady.families import subfamilies_of
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point

# A *link* is a matrix between groups, or its diagonal: see `elimination`.
# For each compartment by which people can have entered: a link from the group that they entered to the one they are in.
Yield = dict[str, Link]


class Yields:
    """The `Yield` of each integral and flow of a network, on demand.

    `checks` say whether each rate and dose of the compartments with ages is valid.
    """

    def __init__(self, network: Network, point: Point, signals: Signals, discount: Array | None) -> None:
        """The rates read `signals`. A `discount` is a further hazard wherever age matters."""
        self._point, self._signals, self.scope = point, signals, point.scope.given(signals)
        self.blocks = Blocks(network.moving, network.equations, point.scope)
        subfamilies = subfamilies_of(network, point.equations)
        sojourns = {one: point.sojourn(one, signals, discount) for one in subfamilies if one.entries}
        self._subfamilies = {member: one for one in subfamilies for member in one.members}
        self._sojourns = {member: sojourn for one, sojourn in sojourns.items() for member in one.visited}
        self.checks = [check for sojourn in sojourns.values() for check in sojourn.checks]
        # Of the integrals over each compartment that have been asked for so far.
        self.errors: dict[str, list[Array]] = {member: [] for member in self._sojourns}

    def is_aged(self, member: str) -> bool:
        return member in self._subfamilies

    def has_entrants(self, member: str) -> bool:
        """Whether anyone enters it afresh. Nobody does if all who come to it keep their age."""
        return not self.is_aged(member) or member in self._subfamilies[member].entries

    def follows(self, flow: Flow) -> bool:
        """Whether those who take it are still counted as entrants of where they were last aged 0."""
        return flow.source in self._subfamilies and flow in self._subfamilies[flow.source].moves

    def weighing_at(self, signals: Signals, errors: list[Array]) -> Yields:
        """The same people, with weights that read other signals, and `errors` to take those of their integrals."""
        other = copy.copy(self)
        other._signals, other.scope = signals, self._point.scope.given(signals)
        other.errors = dict.fromkeys(self.errors, errors)
        return other

    def integral(self, member: str, weight: Expr) -> Yield:
        """Of a weight, over the time spent in a compartment."""
        if member in self._sojourns:
            return self._links(
                self._sojourns[member].integral(member, weight, self.scope, self._signals), member
            )
        # A compartment with ages but no sojourn is one that nobody reaches.
        value = jnp.zeros(()) if self.is_aged(member) else self.scope(weight)
        return {member: self.blocks.gathered(value, member)}

    def signal(self, signal: Expr) -> Yield:
        return self.integral(signal.data, signal.args[0] if signal.args else ONE)

    def leaving(self, flow: Flow, amount: Expr) -> Yield:
        """Those who leave the flow's source by it, if this is its amount."""
        source = str(flow.source)
        if source not in self._sojourns:
            return self.integral(source, amount)
        return self._links(self._sojourns[source].leaving(flow, amount, self.scope, self._signals), source)

    def arriving(self, flow: Flow, leaving: Yield) -> Yield:
        """Those `leaving` by a flow, by the group of its target that they reach."""
        if flow.route is None:
            return leaving
        found: Yield = {}
        for amount, spread in flow.branches:
            people = leaving if amount is flow.amount else self.leaving(flow, amount)
            matrix = self.blocks.matrix(flow, self.scope(spread))
            found |= {
                entry: in_parallel(found.get(entry), in_series(link, matrix))
                for entry, link in people.items()
            }
        return found

    def _links(self, expected: Expectation, member: str) -> Yield:
        """An expectation by entrant, as a link from each entry that leads to the member."""
        self.errors[member] += expected.errors
        subfamily, moving = self._subfamilies[member], self._sojourns[member].moving
        strata_of = self.blocks.equations.strata_of
        crossed = {name: [one for one in moving if one in strata_of[name]] for name in subfamily.members}
        ends = np.cumsum([group_count(crossed[entry]) for entry in subfamily.entries])
        by_entry = jnp.split(expected.value, ends[:-1]) if len(ends) > 1 else [expected.value]
        found = {}
        for entry, values in zip(subfamily.entries, by_entry, strict=True):
            if member not in subfamily.reach[entry]:
                continue
            if crossed[entry] or crossed[member]:
                found[entry] = self.blocks.gathered(self._by_group(values, entry, crossed[entry]), member).T
            else:  # all stay in their own group, so the link is diagonal
                found[entry] = self.blocks.gathered(jnp.squeeze(values), member)
        return found

    def _by_group(self, values: Array, entry: str, crossed: list[Stratum]) -> Array:
        """Values by the groups of the `crossed` strata, for all groups of the entry's block.

        Along any further stratum of the network, only the entrants of this very group yield anything here.
        """
        strata = self.blocks.strata(entry)
        values = values.reshape([len(one) if one in crossed else 1 for one in strata])
        for axis, stratum in enumerate(strata):
            if stratum not in crossed:
                positions = np.arange(len(stratum)).reshape(-1, *[1] * (len(strata) - axis - 1))
                values = jnp.where(positions == self.blocks.scope(index(stratum.own)), values, 0)
        return values.ravel()
