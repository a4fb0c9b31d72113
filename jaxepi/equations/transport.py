"""Compartments among which people keep their age, as one chain whose states are their groups."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import Blocks, group_count
from jaxepi.model import algebra
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import AGE, ONE, Expr
from jaxepi.model.indexed import index
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.edges import switching_ages
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.precision import age_range, by_precision

Weight = Expr | Flow  # a flow stands for those who reach the age of its dose or its `after`
Amount = Callable[
    [Expr, Callable[[Scope], Scope]], Array
]  # a formula's value, once its scope is put at some ages


class Coefficients(NamedTuple):
    """Each by age first, and by state last."""

    moves: Array  # from each state to each
    losses: Array
    weights: Array  # by integral. The first is 1
    alarms: Array  # by alarm: whether anything is wrong if people are there


class AgeOperator(NamedTuple):
    """The callables are told which of the edges are meant by an array of flags."""

    edges: Array  # the ages at which anything jumps or bends, in any order. Infinite for one that never comes
    rates: Callable[
        [Array, Array, Array], Coefficients
    ]  # at ages, on the side of another age, with edges passed
    jump: (
        Callable[[Array], tuple[Array, Array]] | None
    )  # at an edge: where people go, and which integrals count them
    hides: (
        Callable[[Array, Array], Array] | None
    )  # whether nodes may miss a feature between two ages. None if stepwise
    kinds: np.ndarray  # by state and kind, 1 or 0: the states of a kind are the groups of one compartment
    levels: int  # see `collocation`
    links: Array | np.ndarray  # by state and state: whether any move or jump could lead there

    @property
    def ranks(self) -> Array:
        """Of the edges. Those that tie come in their given order."""
        edges, places = self.edges, np.arange(len(self.edges))
        is_earlier = (edges < edges[:, None]) | ((edges == edges[:, None]) & (places < places[:, None]))
        return is_earlier.sum(-1, dtype=jnp.int32)


def amount_in(scope: Scope) -> Amount:
    return lambda formula, at_ages: at_ages(scope)(formula)


def formulas_of(flow: Flow) -> tuple[Expr, ...]:
    """Its amount, and the terms of that which go to different groups."""
    return flow.amount, *(term for term, _ in (flow.route.parts if flow.route else ()))


def at_dose(scope: Scope, dose: AgeJump) -> Scope:
    age = jnp.asarray(scope(dose.age))
    return scope.at(AGE, age, age)


class States:
    """The members' groups along the strata that `moves` cross. Along any other, each group has a chain of its own.

    If people only ever move one group on in some stratum, the states are in the order of that stratum.
    """

    def __init__(
        self, equations: Equations, scope: Scope, members: Sequence[str], moves: Sequence[Flow]
    ) -> None:
        routes = [flow.route for flow in moves if flow.route]
        steps = [
            (one, at) for route in routes for one, at in zip(route.target, route.subscripts, strict=True)
        ]
        crossed = {one for one, at in steps if at is not index(one.own)}
        crossed = crossed.union(*({*route.source} ^ {*route.target} for route in routes))
        self.members, self.blocks = (
            members,
            Blocks([one for one in equations.strata if one in crossed], equations, scope),
        )
        ladders = [
            stratum
            for stratum in self.blocks.moving
            if all(stratum in self.blocks.strata(member) for member in members)
            and all(at in (index(one.own), index(one.own, 1)) for one, at in steps if one == stratum)
        ]
        ladder = max(ladders, key=len, default=None)
        self.levels = len(ladder) if ladder else 1
        levels = [_levels(self.blocks.strata(member), ladder) for member in members]
        self._order = np.argsort(np.concatenate(levels), kind="stable")
        kinds = np.repeat(np.arange(len(members)), list(map(len, levels)))
        self.kinds = np.eye(len(members))[kinds[self._order]]
        self.places = {member: np.argsort(self._order)[kinds == kind] for kind, member in enumerate(members)}

    def __len__(self) -> int:
        return len(self._order)

    def joined(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """Each group's array of this shape, side by side on a last axis. A member that is not given has zeros."""
        parts = [
            whole(jnp.broadcast_to(values.get(member, 0.0), shape), self.blocks.strata(member)).reshape(
                -1, *shape
            )
            for member in self.members
        ]
        return jnp.moveaxis(_taken(jnp.concatenate(parts), self._order), 0, -1)

    def of_group(self, values: Array, member: str) -> Array:
        """This group's part of an array whose last axis is by state."""
        block, strata = _taken(jnp.moveaxis(values, -1, 0), self.places[member]), self.blocks.strata(member)
        return own(block.reshape(*map(len, strata), *block.shape[1:]), strata, self.blocks.scope)

    def destinations(self, flow: Flow, spread: Array | float) -> Array:
        """Where a flow leads, by state and state. `spread` is that of one of its route's parts."""
        sources, targets = self.places[str(flow.source)], self.places[str(flow.target)]
        if flow.route is None:
            matrix = np.zeros((len(self), len(self)), jnp.result_type(float))
            matrix[sources, targets] = 1
            return jnp.asarray(matrix)
        found = jnp.pad(self.blocks.matrix(flow, spread).reshape(len(sources), len(targets)), (0, 1))
        for places in (sources, targets):
            entries = np.full(len(self), len(places))
            entries[places] = range(len(places))
            found = found[entries].T
        return found


def _levels(strata: Sequence[Stratum], ladder: Stratum | None) -> np.ndarray:
    if ladder is None:
        return np.zeros(group_count(strata), int)
    return np.indices(list(map(len, strata)))[strata.index(ladder)].ravel()


def _taken(values: Array, places: np.ndarray) -> Array:
    is_run = np.array_equal(places, places[0] + np.arange(len(places)))
    return values[places[0] : places[-1] + 1] if is_run else values[places]


class Transport:
    """The rates and jumps of some members of a family.

    `flows` are all that leave them, and `moves` those after which people are followed further. `weights` are the
    integrals wanted of each member, which `scope` evaluates, and `discounts` are further hazards.
    """

    def __init__(
        self,
        equations: Equations,
        scope: Scope,
        flows: Mapping[Flow, Amount],
        moves: Sequence[Flow],
        weights: Mapping[str, Sequence[Expr]],
        discounts: Mapping[str, Any],
    ) -> None:
        self._flows, self._moves, self._discounts = flows, moves, discounts
        self.states = States(equations, scope, tuple(weights), moves)
        self._jumps = sorted(
            (flow for flow in flows if isinstance(flow, AgeJump)), key=lambda jump: jump.is_final
        )
        self.weights: dict[str, list[Weight]] = {
            member: [*dict.fromkeys((ONE, *wanted)), *(flow for flow in self._jumps if flow.source == member)]
            for member, wanted in weights.items()
        }
        # A flow's alarm is for a rate that is not valid. A member's is for integrals that cannot be trusted.
        self.alarms: dict[str, list[Flow | str]] = {
            member: [member, *(flow for flow in flows if flow.source == member and flow.kind == "rate")]
            for member in weights
        }
        wanted = [weight for own in weights.values() for weight in own]
        rates = (flow.amount for flow in flows if flow.kind == "rate")
        self._curves = [formula for formula in (*rates, *wanted) if formula.has_age]
        self._scope = scope.hoist([*wanted, *(jump.age for jump in self._jumps)])
        self._destinations = {
            flow: [
                (term, self.states.destinations(flow, flows[flow](spread, lambda scope: scope)))
                for term, spread in (flow.route and flow.route.parts) or [(flow.amount, ONE)]
            ]
            for flow in moves
        }

    def chain(self, most_switches: int) -> AgeOperator:
        places, switches = algebra.breakpoints(self._curves, AGE)
        is_stepwise = not switches and all(map(algebra.is_stepwise, self._curves))
        strata = self._strata_in(*switches)
        switching = switching_ages(self._scope, switches, min(most_switches, 30) if strata else most_switches)
        self._sure_until = over(jnp.min, switching.sure_until, strata)
        numbers = [place.data for place in places if place.op == "constant"]  # a table may have thousands
        edges = [whole(switching.places, strata), jnp.asarray(numbers, float)]
        edges += [
            whole(self._scope(place), self._strata_in(place)) for place in places if place.op != "constant"
        ]
        self._first_edge: dict[Flow, int] = {}
        for flow in self._jumps:
            self._first_edge[flow] = sum(map(jnp.size, edges))
            edges.append(whole(self._scope(flow.age), self._strata_in(flow.age)))
        joined = jnp.concatenate([jnp.ravel(some) for some in edges])
        links = (matrix != 0 for parts in self._destinations.values() for _, matrix in parts)
        return AgeOperator(
            jnp.where(joined >= 0, joined, jnp.where(joined < 0, 0, jnp.inf)),
            self._rates,
            self._jump if self._jumps else None,
            None if is_stepwise else self._hides,
            self.states.kinds,
            self.states.levels,
            reduce(operator.or_, links, np.zeros((len(self.states),) * 2, bool)),
        )

    def share(self, dose: AgeJump, term: Expr) -> Array:
        return self._flows[dose](term, lambda scope: at_dose(scope, dose))

    def _strata_in(self, *formulas: Expr) -> list[Stratum]:
        read = {one for formula in formulas for one in formula.indices}
        return [stratum for stratum in self.states.blocks.moving if stratum.own in read]

    def _flag(self, flow: AgeJump, flags: Array) -> Array:
        """That of the edge at which this group's people take the jump."""
        strata, first = self._strata_in(flow.age), self._first_edge[flow]
        shape = [len(stratum) for stratum in strata]
        return own(flags[first : first + math.prod(shape)].reshape(shape), strata, self._scope)

    def _is_due(self, jump: AgeJump, is_now: Array) -> Array:
        """Doses at one age all take their shares of those who reach it, so they are due at the first one's edge."""
        is_due = self._flag(jump, is_now)
        for other in reversed(self._jumps[: self._jumps.index(jump)] if jump.kind == "dose" else []):
            if jump.source in (other.source, other.target) or jump.target == other.source:
                is_due = jnp.where(self._coincide(jump, other), self._flag(other, is_now), is_due)
        return is_due

    def _coincide(self, dose: AgeJump, other: AgeJump) -> Array:
        return jnp.asarray(self._scope(dose.age) == self._scope(other.age))

    def dose_checks(self) -> list[tuple[Flow, Array]]:
        """That a share is not negative, and that those of one age take no more than everyone."""
        shares = {flow: self.share(flow, flow.amount) for flow in self._jumps if flow.kind == "dose"}
        found: list[tuple[Flow, Array]] = []
        for dose, share in shares.items():
            rivals = (other for other in shares if other.source == dose.source)
            taken = sum(jnp.where(self._coincide(dose, other), shares[other], 0) for other in rivals)
            found.append((dose, (share >= 0) & (taken <= 1 + by_precision(1e-15, 3e-7))))
        return found

    def _moved(self, kinds: tuple[str, str], leaving: Callable[[Flow, Expr], Array], count: int) -> Array:
        """By age, state and state."""
        parts = [
            self.states.joined({str(flow.source): leaving(flow, term)}, (count,))[..., None] * destinations
            for flow in self._moves
            if flow.kind in kinds
            for term, destinations in self._destinations[flow]
        ]
        return (
            reduce(operator.add, parts) if parts else jnp.zeros((count, len(self.states), len(self.states)))
        )

    def _slots(self, slots: Mapping[str, Sequence[Any]], value: Callable[[Any], Any], count: int) -> Array:
        """By age, slot and state."""
        most = max(map(len, slots.values()))
        padded = {member: (*map(value, keys), *[0.0] * (most - len(keys))) for member, keys in slots.items()}
        stacked = {
            member: jnp.stack([jnp.broadcast_to(one, count) for one in values], 1)
            for member, values in padded.items()
        }
        return self.states.joined(stacked, (count, most))

    def _rates(self, ages: Array, side: Array, passed: Array) -> Coefficients:
        count, scopes = len(ages), {}  # type: ignore[var-annotated]

        def at_ages(scope: Scope) -> Scope:
            return scopes.get(scope) or scopes.setdefault(scope, scope.at(AGE, ages, side))

        def rate(flow: Flow, term: Expr) -> Array:
            if not isinstance(
                flow, AgeJump
            ):  # a rate may overflow or turn negative at ages that nobody reaches
                amount = self._flows[flow]
                return jnp.where(amount(flow.amount, at_ages) >= 0, _finite(amount(term, at_ages)), 0)
            # Whoever arrives older than an `after` leaves at once.
            age = lax.stop_gradient(jnp.maximum(self._scope(flow.age), by_precision(age_range()[0], 1e-6)))
            return jnp.where(
                self._flag(flow, passed) & (flow.kind == "after"), by_precision(1e20, 1e10) / age, 0
            )

        def weight(key: Weight) -> Array:
            return rate(key, key.amount) if isinstance(key, Flow) else _finite(at_ages(self._scope)(key))

        def alarm(key: Flow | str) -> Array:
            if isinstance(key, Flow):
                value = self._flows[key](key.amount, at_ages)
                return jnp.where((value >= 0) & (value < jnp.inf), 0.0, 1.0)
            values = (at_ages(self._scope)(one) for one in self.weights[key] if isinstance(one, Expr))
            is_sure = reduce(operator.and_, (one == _finite(one) for one in values), ages <= self._sure_until)
            return jnp.where(is_sure, 0.0, 1.0)

        losses = dict(self._discounts)
        for flow in (flow for flow in self._flows if flow not in self._moves and flow.kind != "dose"):
            losses[str(flow.source)] = losses[str(flow.source)] + rate(flow, flow.amount)
        return Coefficients(
            self._moved(("rate", "after"), rate, count),
            self.states.joined(losses, (count,)),
            self._slots(self.weights, weight, count),
            self._slots(self.alarms, alarm, count) > 0,
        )

    def _jump(self, is_now: Array) -> tuple[Array, Array]:
        is_due: dict[Flow, Array] = {flow: self._is_due(flow, is_now) for flow in self._jumps}

        def share(flow: Any, term: Expr) -> Array:
            return jnp.where(is_due[flow], self.share(flow, term), 0)

        def counts(key: Weight) -> Any:
            return jnp.where(is_due[key], 1.0, 0.0) if isinstance(key, Flow) else 0.0

        staying = dict.fromkeys(self.weights, jnp.ones(()))
        for flow in self._jumps:
            staying[str(flow.source)] -= share(flow, flow.amount)
        moved = self._moved(("dose", "after"), share, 1)[0]
        stayed = np.eye(len(moved), dtype=moved.dtype) * self.states.joined(staying, ())
        return moved + stayed, self._slots(self.weights, counts, 1)[0]

    def _hides(self, low: Array, high: Array) -> Array:
        bounds = Bounds(Scope(lax.stop_gradient(self._scope.known)), AGE, low, high)
        return over(jnp.any, may_hide(self._curves, bounds), self._strata_in(*self._curves))


def _finite(values: Array) -> Array:
    most = by_precision(1e100, 1e25)
    return jnp.where(jnp.abs(values) < most, values, jnp.where(jnp.isnan(values), 0, jnp.sign(values) * most))
