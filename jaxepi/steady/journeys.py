"""What becomes of those who enter a family, or a compartment with a dose, until they leave it or lose their age."""

from __future__ import annotations

import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.lifetimes import Lifetimes, lifetimes
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.stay import curves_of
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import Blocks
from jaxepi.equations.stationary import NoSteadyState
from jaxepi.equations.transport import Amount, States, Transport, Weight, amount_in, formulas_of
from jaxepi.model import algebra
from jaxepi.model.expression import Expr
from jaxepi.model.indexed import index
from jaxepi.model.scope import Scope
from jaxepi.steady.network import Network

_MOST_STATES, _MOST_IN_A_LEVEL = 1000, 100


def families_of(equations: Equations) -> list[tuple[str, ...]]:
    """A compartment with a dose is followed in the same way, as a family of one."""
    ageings = equations.compartments.values()
    return list(dict.fromkeys(one.family or (one.name,) for one in ageings if one.family or one.doses))


def require_small_families(equations: Equations) -> None:
    """The work grows as the cube of the states that exchange people, but for those along an ordered stratum."""
    for members in families_of(equations):
        moves = [flow for flow in equations.flows if flow.source in members and equations.carries_age(flow)]
        states = States(equations, Scope({}), members, moves)
        is_curved = not all(equations.compartments[member].is_stepwise for member in members)
        if len(states) > _MOST_STATES or (is_curved and len(states) > _MOST_IN_A_LEVEL * states.levels):
            raise NoSteadyState(
                f"people keep their age among {len(states):,} groups of {', '.join(members)}. "
                f"Steady states are limited to {_MOST_STATES:,}, and with a smooth curve in `a` to {_MOST_IN_A_LEVEL} "
                "for each group of one stratum that people only climb, such as age bands"
            )


def reached(
    starts: Iterable[str | None], steps: Collection[tuple[str | None, str | None]]
) -> set[str | None]:
    found = set(starts)
    while further := {end for start, end in steps if start in found} - found:
        found |= further
    return found


@dataclass(frozen=True)
class Part:
    """The members of a family that are in one network."""

    members: tuple[str, ...]
    entries: tuple[str, ...]  # which people enter at age 0
    flows: tuple[Flow, ...]  # out of the members that anyone reaches
    moves: tuple[Flow, ...]  # those of the flows that keep the age and stay in the network

    @cached_property
    def reach(self) -> dict[str, set[str | None]]:
        """From each entry."""
        steps = [(flow.source, flow.target) for flow in self.moves]
        return {entry: reached([entry], steps) for entry in self.entries}

    @property
    def reads_state(self) -> bool:
        return any(flow.amount.has_state for flow in self.flows)

    @property
    def followed(self) -> list[str]:
        return [member for member in self.members if any(member in found for found in self.reach.values())]


def parts_of(network: Network, equations: Equations) -> list[Part]:
    """`equations` is the whole one, which decides whose age matters."""
    closed = {member for one in network.populations if one.is_closed for member in one.members}
    entered = closed | {flow.target for flow in network.flows if not equations.carries_age(flow)}
    parts = []
    for family in families_of(equations):
        members = tuple(member for member in family if member in network.members)
        entries = tuple(member for member in members if member in entered)
        flows = [flow for flow in network.flows if flow.source in members]
        moves = [flow for flow in flows if flow.keeps_age and flow.target in members]
        followed = reached(entries, [(flow.source, flow.target) for flow in moves])
        kept = (tuple(flow for flow in some if flow.source in followed) for some in (flows, moves))
        parts += [Part(members, entries, *kept)] if members else []
    return parts


def weights_of(equations: Equations, member: str, flows: Iterable[Flow], may_read_state: bool) -> list[Expr]:
    """The curves that a member's rates and integrals are made of, and if allowed those that are not made of curves."""
    rates = [flow for flow in (*equations.compartments[member].rates, *flows) if flow.kind == "rate"]
    formulas = [formula for flow in rates if flow.source == member for formula in formulas_of(flow)]
    weights = [signal.args[0] for signal in equations.compartments[member].integrals]
    used = [one for flow in flows if flow in rates and flow.source == member for one in formulas_of(flow)]
    whole = [one for one in (*used, *weights) if may_read_state and algebra.separate(one) is None]
    return [*curves_of([*formulas, *weights]), *whole]


class Followed:
    """Rows of people, followed from age 0 through a family's chain. The numbers are this group's, by row."""

    def __init__(self, family: Transport, entering: Array, age_resolution: AgeResolution) -> None:
        self.family = family
        self.found: Lifetimes = lifetimes(family.chain(age_resolution.splits), entering, age_resolution)
        self._own = {
            member: [family.states.of_group(one, member) for one in self.found] for member in family.weights
        }

    def error(self, member: str) -> Array:
        _, error, alarms = self._own[member]
        return jnp.where(alarms[0], 1, error)

    def checks(self) -> list[tuple[Flow, Array]]:
        found = self.family.dose_checks()
        for member, keys in self.family.alarms.items():
            alarms = self._own[member][2]
            found += [(key, ~alarms[slot]) for slot, key in enumerate(keys) if isinstance(key, Flow)]
        return found

    def integral(
        self, member: str, weight: Weight, scope: Scope, has_same_signals: bool = True
    ) -> Array | None:
        """None if the weight is not made of those that were integrated."""
        slots, values = self.family.weights[member], self._own[member][0]
        terms = algebra.separate(weight) if isinstance(weight, Expr) else None
        if terms is not None and all(curve in slots for curve in terms):
            parts = (scope(factor) * values[slots.index(curve)] for curve, factor in terms.items())
            return reduce(operator.add, parts, jnp.zeros_like(values[0]))
        return values[slots.index(weight)] if weight in slots and has_same_signals else None

    def jumping(self, flow: Any, amount: Expr) -> Array:
        """Those who take a dose or an `after`, if this is its amount."""
        source = str(flow.source)
        people = self._own[source][0][self.family.weights[source].index(flow)]
        people = jnp.where(people < 0, 0, people)  # as a number too small to count may be
        return people if flow.kind == "after" else people * self.family.share(flow, amount)


class Journeys:
    """Of one entrant to each entry and group of a part. `scope` has the signals that its rates read."""

    def __init__(
        self, equations: Equations, scope: Scope, age_resolution: AgeResolution, part: Part, discount: Any
    ) -> None:
        self.part, self._system, self._effort, self._discount = part, equations, age_resolution, discount
        self._scope = scope.hoist(formula for flow in part.flows for formula in flow.formulas)
        self.followed = self._follow(
            self._scope,
            {member: weights_of(equations, member, part.flows, part.reads_state) for member in part.followed},
        )

    def _follow(self, scope: Scope, weights: Mapping[str, Sequence[Expr]]) -> Followed:
        amounts: dict[Flow, Amount] = dict.fromkeys(self.part.flows, amount_in(self._scope))
        discounts = dict.fromkeys(weights, self._discount)
        family = Transport(self._system, scope, amounts, self.part.moves, weights, discounts)
        places = np.concatenate([family.states.places[entry] for entry in self.part.entries])
        return Followed(family, jnp.asarray(np.eye(len(family.states))[places]), self._effort)

    def integral(
        self, member: str, weight: Expr, scope: Scope, has_same_signals: bool, errors: list[Array]
    ) -> Array:
        """By entrant, in this group of the member."""
        followed = self.followed
        found = followed.integral(member, weight, scope, has_same_signals)
        if found is None:
            wanted = [*curves_of([weight]), weight]
            followed = self._follow(scope, {one: wanted * (one == member) for one in self.part.followed})
            found = followed.integral(member, weight, scope)
        errors.append(followed.error(member))
        assert found is not None
        return found

    def links(self, values: Array, member: str, blocks: Blocks) -> dict[str, Array]:
        """Numbers by entrant, as a link from each entry between the blocks of a network."""
        states, found, first = self.followed.family.states, {}, 0
        for entry in self.part.entries:
            column = values[first : (first := first + len(states.places[entry]))]
            if member not in self.part.reach[entry]:
                continue
            inner = states.blocks.strata(entry)
            if not inner and not states.blocks.strata(member):
                found[entry] = blocks.gathered(column[0], member)
                continue
            # Along any further stratum of the network, entrants stay in their group.
            column = column.reshape([len(one) if one in inner else 1 for one in blocks.strata(entry)])
            for axis, stratum in enumerate(blocks.strata(entry)):
                if stratum not in inner:
                    positions = np.arange(len(stratum)).reshape(-1, *[1] * (column.ndim - axis - 1))
                    column = jnp.where(positions == blocks.scope(index(stratum.own)), column, 0)
            found[entry] = blocks.gathered(column.ravel(), member).T
        return found
