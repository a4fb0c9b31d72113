"""A family's flows and weights, evaluated to give its `AgeOperator`: A(a), W(a) and the jumps.

Formulas may overflow or turn negative at ages that nobody reaches. So such values are replaced and flagged as faults,
and an integrator reports only those faults that it meets where there are people.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.operator import AgeOperator, Coefficients, Unseen, interleaved
from jaxepi.equations.scaled import Scaled, scaled
from jaxepi.equations.states import States
from jaxepi.model import algebra
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import AGE, OF_GROUPS, ZERO, Expr, walk
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.edges import switching_ages
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.precision import age_range, by_precision

Weight = Expr | Flow  # a jump stands for the count of those who reach it
AtAges = Callable[[Scope], Scope]  # puts a scope at the ages in question
Amount = Callable[[Expr, AtAges], Array]  # evaluates one of a flow's formulas there

_MOST_SWITCHES_IN_A_GROUP = 30  # where each group has its own, as all of them become edges for all


def amount_in(scope: Scope) -> Amount:
    return lambda formula, at_ages: at_ages(scope)(formula)


def at_dose(scope: Scope, dose: AgeJump) -> Scope:
    """At the age of a jump."""
    age = jnp.asarray(scope(dose.age))
    return scope.at(AGE, age, age)


class Transport:
    """The rates, jumps and weights of some members of a family."""

    def __init__(
        self,
        equations: Equations,
        scope: Scope,
        flows: Mapping[Flow, Amount],
        moves: Sequence[Flow],
        weights: Mapping[str, Sequence[Expr]],
        discounts: Mapping[str, Any],
    ) -> None:
        """`flows` are all rates and jumps out of the members, and `moves` those after which people are followed on.

        `weights` are wanted of each member, and `scope` evaluates them. `discounts` are further constant losses.
        """
        self._amounts, self._moves, self._discounts = flows, moves, discounts
        self.states = States(equations, scope, tuple(weights), moves)
        terms = replace(equations, flows=tuple(flows))
        self._rates = terms.rates
        self._jumps = sorted(terms.jumps, key=lambda jump: jump.is_final)  # at one age, doses act first
        self._weights = {member: list(dict.fromkeys(wanted)) for member, wanted in weights.items()}
        self._slots: dict[str, list[Weight]] = {
            member: [*wanted, *_out_of(member, self._jumps)] for member, wanted in self._weights.items()
        }
        every_weight = [weight for wanted in self._weights.values() for weight in wanted]
        formulas = (*(flow.amount for flow in self._rates), *every_weight)
        self._curves = [formula for formula in formulas if formula.has_age]
        self._places, self._switches = algebra.breakpoints(self._curves, AGE)
        self._is_stepwise = not self._switches and all(map(algebra.is_stepwise, self._curves))
        self._scope = scope.hoist([*every_weight, *(jump.age for jump in self._jumps)])
        self._destinations = {
            flow: [
                (amount, self.states.destinations(flow, flows[flow](spread, lambda scope: scope)))
                for amount, spread in flow.branches
            ]
            for flow in moves
        }

    def operator(self, most_switches: int) -> AgeOperator:
        """Breakpoints without a closed form are searched for, up to `most_switches` of them."""
        strata = self._strata_in(*self._switches)
        count = min(most_switches, _MOST_SWITCHES_IN_A_GROUP) if strata else most_switches
        found = switching_ages(self._scope, self._switches, count)
        sure_until = over(jnp.min, found.sure_until, strata)
        links = (matrix != 0 for branches in self._destinations.values() for _, matrix in branches)
        return AgeOperator(
            breakpoints=self._breakpoints(whole(found.places, strata).ravel(), is_rising=not strata),
            jump_ages=self._ages([jump.age for jump in self._jumps]),
            coefficients=self._coefficients,
            jump=self._jump if self._jumps else None,
            unseen=None if self._is_stepwise else partial(self._unseen, sure_until),
            is_stepwise=self._is_stepwise,
            discounts=self.states.joined(self._discounts, ()),
            may_grow=not all(isinstance(one, float) and one >= 0 for one in self._discounts.values()),
            kinds=self.states.kinds,
            levels=self.states.levels,
            links=reduce(operator.or_, links, np.zeros((len(self.states),) * 2, bool)),
        )

    def slot(self, member: str, weight: Weight) -> int:
        return self._slots[member].index(weight)

    def has_slot(self, member: str, weight: Weight) -> bool:
        return weight in self._slots[member]

    def share(self, jump: AgeJump, amount: Expr) -> Array:
        """Of those who reach a jump, by one of its `amounts`."""
        return self._amounts[jump](amount, lambda scope: at_dose(scope, jump))

    def is_unreliable(self, member: str, faults: Array) -> Array:
        """Whether a weight of this group of a member was not finite, given the faults that an integrator met."""
        return self.states.of_group(faults, member)[0]

    def checks(self, faults: Array) -> list[tuple[Flow, Array]]:
        """For each rate and dose, whether it is valid in this group."""
        found: list[tuple[Flow, Array]] = []
        for member in self.states.members:
            of_rates = self.states.of_group(faults, member)[1:]
            found += [(flow, ~of_rates[at]) for at, flow in enumerate(_out_of(member, self._rates))]
        shares = {dose: self.share(dose, dose.amount) for dose in self._jumps if not dose.is_final}
        for dose, share in shares.items():
            rivals = _out_of(str(dose.source), shares)
            taken = sum(jnp.where(self._coincide(dose, other), shares[other], 0) for other in rivals)
            found.append((dose, (share >= 0) & (taken <= 1 + by_precision(1e-15, 3e-7))))
        return found

    def _strata_in(self, *formulas: Expr) -> list[Stratum]:
        """Those strata of the states by which the formulas vary."""
        read = {one for formula in formulas for one in formula.indices}
        return [stratum for stratum in self.states.blocks.moving if stratum.own in read]

    def _ages(self, formulas: Sequence[Expr]) -> Array:
        """Their values in all groups, one after another. A negative age is 0, and an undefined one never comes."""
        if not formulas:
            return jnp.zeros(0)
        ages = jnp.hstack([jnp.ravel(whole(self._scope(one), self._strata_in(one))) for one in formulas])
        return jnp.where(ages >= 0, ages, jnp.where(ages < 0, 0, jnp.inf))

    def _breakpoints(self, switching: Array, is_rising: bool) -> Array:
        """In rising order. In a tie, those that move with the parameters come first and keep their derivatives."""
        numbers = sorted(
            place.data for place in self._places if place.op == "constant"
        )  # a table has thousands
        moving = self._ages([place for place in self._places if place.op != "constant"])
        peaks = [] if self._is_stepwise else algebra.landmarks(self._curves, AGE)
        fixed = lax.stop_gradient(self._ages([peak for peak in peaks if peak not in self._places]))
        if not is_rising:
            moving, switching = jnp.append(moving, switching), switching[:0]
        known, _ = interleaved(jnp.append(moving, fixed), jnp.asarray(numbers, float), is_first_in_ties=True)
        return interleaved(known, switching, is_first_in_ties=True)[0] if len(switching) else known

    def _coefficients(self, ages: Array, side: Array, passed: Array) -> Coefficients:
        at_ages = cache(lambda scope: scope.at(AGE, ages, side))
        there, shape = at_ages(self._scope), ages.shape
        late: dict[Flow, Array] = {
            jump: self._late_rate(jump, passed) for jump in self._jumps if self._can_be_passed(jump)
        }

        def rate(flow: Flow, amount: Expr) -> Array:
            if flow in late:
                return late[flow]
            value_of = self._amounts[flow]
            return jnp.where(value_of(flow.amount, at_ages) >= 0, _finite(value_of(amount, at_ages)), 0)

        def is_invalid(flow: Flow) -> Array:
            value = self._amounts[flow](flow.amount, at_ages)
            return ~((value >= 0) & (value < jnp.inf))

        losses: dict[str, Any] = dict.fromkeys(self.states.members, 0.0)
        for flow in (flow for flow in (*self._rates, *late) if flow not in self._moves):
            losses[str(flow.source)] += rate(flow, flow.amount)
        weights, exponents, faults = {}, {}, {}
        for member, wanted in self._weights.items():
            parts = [Scaled(weight) if self._is_stepwise else scaled(weight) for weight in wanted]
            counts = [late.get(jump, 0.0) for jump in _out_of(member, self._jumps)]
            weights[member] = [*(_finite(there(part.factor)) for part in parts), *counts]
            exponents[member] = [0.0 if one is ZERO else _finite(there(one)) for _, one in parts]
            is_beyond = [~(jnp.abs(there(part.factor)) < _largest()) for part in parts]
            is_beyond += [~(there(one) < jnp.inf) for _, one in parts if one is not ZERO]
            faults[member] = [
                reduce(operator.or_, is_beyond, False),
                *map(is_invalid, _out_of(member, self._rates)),
            ]
        return Coefficients(
            self._moved([*self._rates, *late], rate, shape),
            self.states.joined(losses, shape),
            self._by_slot(weights, shape),
            self._by_slot(exponents, shape),
            self._side_by_side(faults, shape, max(map(len, faults.values())), False),
        )

    def _can_be_passed(self, jump: AgeJump) -> bool:
        """Whether people can arrive in a compartment when they are older than the end of its stay."""
        return jump.is_final and any(move.target == jump.source for move in self._moves)

    def _late_rate(self, jump: AgeJump, passed: Array) -> Array:
        """Those people leave at once: at a rate so high that the time which they spend is lost in rounding."""
        age = lax.stop_gradient(jnp.maximum(self._scope(jump.age), by_precision(age_range()[0], 1e-6)))
        return jnp.where(self._flag(jump, passed), by_precision(1e20, 1e10) / age, 0)

    def _jump(self, is_now: Array) -> tuple[Array, Array]:
        is_due: dict[Weight, Array] = {jump: self._is_due(jump, is_now) for jump in self._jumps}

        def share(jump: Any, amount: Expr) -> Array:
            return jnp.where(is_due[jump], self.share(jump, amount), 0)

        staying = dict.fromkeys(self.states.members, jnp.ones(()))
        for jump in self._jumps:
            staying[str(jump.source)] -= share(jump, jump.amount)
        stayed = np.eye(len(self.states), dtype=jnp.result_type(float)) * self.states.joined(staying, ())
        counts = {
            member: [jnp.where(is_due[key], 1.0, 0.0) if key in is_due else 0.0 for key in keys]
            for member, keys in self._slots.items()
        }
        return self._moved(self._jumps, share, ()) + stayed, self._by_slot(counts, ())

    def _flag(self, jump: AgeJump, flags: Array) -> Array:
        """Of flags for all `jump_ages`, the one for this jump in this group."""
        shapes = [[len(stratum) for stratum in self._strata_in(one.age)] for one in self._jumps]
        at = self._jumps.index(jump)
        first = sum(map(math.prod, shapes[:at]))
        of_jump = flags[first : first + math.prod(shapes[at])].reshape(shapes[at])
        return own(of_jump, self._strata_in(jump.age), self._scope)

    def _is_due(self, jump: AgeJump, is_now: Array) -> Array:
        """Doses at one age all take their shares of those who reach it, so all are due with the first of them."""
        is_due = self._flag(jump, is_now)
        earlier = [] if jump.is_final else self._jumps[: self._jumps.index(jump)]
        for other in reversed(earlier):
            if jump.source in (other.source, other.target) or jump.target == other.source:
                is_due = jnp.where(self._coincide(jump, other), self._flag(other, is_now), is_due)
        return is_due

    def _coincide(self, dose: AgeJump, other: AgeJump) -> Array:
        return jnp.asarray(self._scope(dose.age) == self._scope(other.age))

    def _unseen(self, sure_until: Array, low: Array, high: Array) -> Unseen:
        """By interval bounds. Past `sure_until`, a comparison may switch where no breakpoint was found."""
        bounds = Bounds(Scope(lax.stop_gradient(self._scope.known)), AGE, low[None], high[None])

        def height(formula: Expr, is_bounded: bool = True) -> Array | float:
            hides = may_hide([formula], bounds)
            for switch in algebra.breakpoints([formula], AGE)[1]:
                hides |= bounds(switch).has_zero & (high > sure_until)
            if not hides.ndim:  # the formula has nothing to test
                return 0.0
            is_bounded &= not any(node.op in OF_GROUPS and node.has_age for node in walk(formula))
            spread = bounds(formula).high - bounds(formula).low if is_bounded else jnp.inf
            return jnp.where(hides, jnp.fmin(spread, _largest()), 0)[0]

        # A move that is slight for its source may be all that its target gets, so any feature of it counts.
        of_rates = sum(
            height(flow.amount, flow not in self._moves and not flow.amount.has_state) for flow in self._rates
        )
        heights = {member: list(map(height, wanted)) for member, wanted in self._weights.items()}
        return Unseen(over(jnp.max, of_rates, self._strata_in(*self._curves)), self._by_slot(heights, ()))

    def _moved(
        self, flows: Collection[Flow], leaving: Callable[[Flow, Expr], Array], shape: tuple[int, ...]
    ) -> Array:
        """By state and state, for those of the flows that are moves. `leaving` gives arrays of this shape."""
        parts = [
            self.states.joined({str(flow.source): leaving(flow, amount)}, shape)[..., None] * destinations
            for flow in self._moves
            if flow in flows
            for amount, destinations in self._destinations[flow]
        ]
        return reduce(jnp.add, parts) if parts else jnp.zeros((*shape, len(self.states), len(self.states)))

    def _by_slot(self, values: Mapping[str, Sequence[Any]], shape: tuple[int, ...]) -> Array:
        return self._side_by_side(values, shape, max(1, *map(len, self._slots.values())), 0.0)

    def _side_by_side(
        self, values: Mapping[str, Sequence[Any]], shape: tuple[int, ...], count: int, blank: Any
    ) -> Array:
        """Each member's list of arrays of one shape, padded to `count`. The last two axes are by entry and state."""
        stacked = {}
        for member, some in values.items():
            padded = [*some, *[blank] * (count - len(some))]
            stacked[member] = jnp.stack([jnp.broadcast_to(one, shape) for one in padded], -1)
        return self.states.joined(stacked, (*shape, count))


def _out_of(member: str, flows: Collection[Any]) -> list[Any]:
    return [flow for flow in flows if flow.source == member]


def _largest() -> float:
    """Of coefficients. Its product with the oldest age is still a number."""
    return by_precision(1e100, 1e25)


def _finite(values: Array) -> Array:
    replaced = jnp.where(jnp.isnan(values), 0, jnp.sign(lax.stop_gradient(values)) * _largest())
    return jnp.where(jnp.abs(values) < _largest(), values, replaced)
