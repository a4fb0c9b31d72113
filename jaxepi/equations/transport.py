"""A family's flows and weights, evaluated to give its `AgeOperator`: A(a), W(a) and the jumps.

Formulas may overflow or turn negative at ages that nobody reaches. So such values are replaced and flagged as faults,
and an integrator reports only those faults that it meets where there are people.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.age_edges import CurveFeatures, JumpAges
from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.operator import AgeOperator, Coefficients, Unseen
from jaxepi.equations.scaled import Scaled, scaled
from jaxepi.equations.states import States
from jaxepi.model.across import over
from jaxepi.model.expression import AGE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import age_range, by_precision

Weight = Expr | Flow  # a jump stands for the count of those who reach it
AtAges = Callable[[Scope], Scope]  # puts a scope at the ages in question
Amount = Callable[[Expr, AtAges], Array]  # evaluates one of a flow's formulas there

# Each pair is for double and for single precision.
_SHARE_ROUNDING = 1e-15, 3e-7  # by which the shares of the doses at one age may add up to more than 1
_OVERDUE_RATE = 1e20, 1e10  # over the length of the stay: so high that the time spent is lost in rounding
_SHORTEST_SINGLE_STAY = 1e-6  # keeps that rate from overflowing in single precision


def amount_in(scope: Scope) -> Amount:
    """The `Amount` that evaluates formulas in this scope."""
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
        """`flows` are all rates and jumps out of the members, each with the means to evaluate it.

        `moves` are those of them that carry people on to a member at the same age. The others are losses.
        `weights` are those to be integrated, by member, and `scope` evaluates them. `discounts` are further constant
        losses, by member.

        A member's *slots* hold its weights, and then the counts at its jumps. Its *checks*, the flags for invalid
        values, are one for all its weights, and then one for each of its rates.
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
        self._scope = scope.hoist([*every_weight, *(jump.age for jump in self._jumps)])
        self._jump_ages = JumpAges(self._jumps, self._scope, self.states)
        self._destinations = {
            flow: [
                (amount, self.states.destinations(flow, flows[flow](spread, lambda scope: scope)))
                for amount, spread in flow.branches
            ]
            for flow in moves
        }

    def operator(self, most_switches: int) -> AgeOperator:
        """Breakpoints without a closed form are searched for, up to `most_switches` of them."""
        features = CurveFeatures(self._curves, self._scope, self.states, most_switches)
        links = (matrix != 0 for branches in self._destinations.values() for _, matrix in branches)
        return AgeOperator(
            breakpoints=features.breakpoints,
            jump_ages=self._jump_ages.ages,
            coefficients=partial(self._coefficients, Scaled if features.is_stepwise else scaled),
            jump=self._jump if self._jumps else None,
            unseen=None if features.is_stepwise else partial(self._unseen, features),
            is_stepwise=features.is_stepwise,
            discounts=self.states.joined(self._discounts, ()),
            # A discount that is traced may have either sign.
            may_grow=not all(isinstance(one, float) and one >= 0 for one in self._discounts.values()),
            membership=self.states.membership,
            tiers=self.states.tiers,
            links=reduce(operator.or_, links, np.zeros((len(self.states),) * 2, bool)),
        )

    def slot(self, member: str, weight: Weight) -> int:
        return self._slots[member].index(weight)

    def has_slot(self, member: str, weight: Weight) -> bool:
        return weight in self._slots[member]

    def share(self, jump: AgeJump, amount: Expr) -> Array:
        """The share of those who reach a jump that one of its `amounts` takes."""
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
            from_same_source = _out_of(str(dose.source), shares)
            taken = sum(
                jnp.where(self._jump_ages.coincide(dose, other), shares[other], 0)
                for other in from_same_source
            )
            found.append((dose, (share >= 0) & (taken <= 1 + by_precision(*_SHARE_ROUNDING))))
        return found

    def _coefficients(
        self, split: Callable[[Expr], Scaled], ages: Array, side: Array, is_past: Array
    ) -> Coefficients:
        """`AgeOperator.coefficients`, with invalid values replaced and flagged.

        `split` takes a weight apart into its factor and its exponent. `side` is an age in the same panel, which decides
        comparisons, and `is_past` has a flag for each jump that lies behind.
        """
        at_ages, shape = cache(lambda scope: scope.at(AGE, ages, side)), ages.shape
        ends_of_stays = filter(self._can_be_overdue, self._jumps)
        overdue: dict[Flow, Array] = {jump: self._overdue_rate(jump, is_past) for jump in ends_of_stays}

        def rate(flow: Flow, amount: Expr) -> Array:
            if flow in overdue:
                return overdue[flow]
            value_of = self._amounts[flow]
            return jnp.where(value_of(flow.amount, at_ages) >= 0, _finite(value_of(amount, at_ages)), 0)

        def is_invalid(flow: Flow) -> Array:
            value = self._amounts[flow](flow.amount, at_ages)
            return ~((value >= 0) & (value < jnp.inf))

        losses: dict[str, Any] = dict.fromkeys(self.states.members, 0.0)
        for flow in (flow for flow in (*self._rates, *overdue) if flow not in self._moves):
            losses[str(flow.source)] += rate(flow, flow.amount)
        weights, exponents, faults = {}, {}, {}
        for member, wanted in self._weights.items():
            factors, exponents[member], has_no_value = _evaluated(
                list(map(split, wanted)), at_ages(self._scope)
            )
            weights[member] = [*factors, *(overdue.get(jump, 0.0) for jump in _out_of(member, self._jumps))]
            faults[member] = [has_no_value, *map(is_invalid, _out_of(member, self._rates))]
        return Coefficients(
            self._move_matrix([*self._rates, *overdue], rate, shape),
            self.states.joined(losses, shape),
            self._by_slot(weights, shape),
            self._by_slot(exponents, shape),
            self.states.joined_lists(faults, shape, max(map(len, faults.values())), False),
        )

    def _can_be_overdue(self, jump: AgeJump) -> bool:
        """Whether people can arrive in a compartment when they are older than the end of its stay."""
        return jump.is_final and any(move.target == jump.source for move in self._moves)

    def _overdue_rate(self, jump: AgeJump, is_past: Array) -> Array:
        """The rate at which people who arrive past the end of a stay leave, all but at once. Before it, 0."""
        shortest = by_precision(age_range()[0], _SHORTEST_SINGLE_STAY)
        age = lax.stop_gradient(jnp.maximum(self._scope(jump.age), shortest))
        return jnp.where(self._jump_ages.flag(jump, is_past), by_precision(*_OVERDUE_RATE) / age, 0)

    def _jump(self, is_now: Array) -> tuple[Array, Array]:
        """`AgeOperator.jump`: the matrix J of the jumps at one age, and the slots that count those who reach them."""
        is_due: dict[Weight, Array] = {jump: self._jump_ages.is_due(jump, is_now) for jump in self._jumps}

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
        return self._move_matrix(self._jumps, share, ()) + stayed, self._by_slot(counts, ())

    def _unseen(self, features: CurveFeatures, low: Array, high: Array) -> Unseen:
        """`AgeOperator.unseen`: bounds on the narrow features of rates and weights between two ages."""
        bounds = features.bounds(low, high)

        def height(formula: Expr, is_bounded: bool = True) -> Array | float:
            found = features.unseen_height(formula, bounds, is_bounded)
            return found if isinstance(found, float) else jnp.fmin(found, _largest())

        # A move that is slight for its source may be all that its target gets, so a feature of it counts as infinitely
        # high. So does one of a rate that reads signals, since the bounds are taken at the signals of the weights.
        of_rates = sum(
            height(one.amount, one not in self._moves and not one.amount.has_state) for one in self._rates
        )
        heights = {member: list(map(height, wanted)) for member, wanted in self._weights.items()}
        return Unseen(
            over(jnp.max, of_rates, self.states.strata_in(*self._curves)), self._by_slot(heights, ())
        )

    def _move_matrix(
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
        return self.states.joined_lists(values, shape, max(1, *map(len, self._slots.values())), 0.0)


def _evaluated(weights: Sequence[Scaled], scope: Scope) -> tuple[list[Array], list[Any], Any]:
    """Their factors and their exponents, made finite, and whether any had to be. An exponent may be minus infinity."""
    factors = [scope(weight.factor) for weight in weights]
    exponents = [None if weight.exponent is ZERO else scope(weight.exponent) for weight in weights]
    faults = [~(jnp.abs(factor) < _largest()) for factor in factors]
    faults += [~(exponent < jnp.inf) for exponent in exponents if exponent is not None]
    finite = [0.0 if exponent is None else _finite(exponent) for exponent in exponents]
    return list(map(_finite, factors)), finite, reduce(operator.or_, faults, False)


def _out_of(member: str, flows: Collection[Any]) -> list[Any]:
    return [flow for flow in flows if flow.source == member]


def _largest() -> float:
    """Of coefficients. Its product with the oldest age is still a number."""
    return by_precision(1e100, 1e25)


def _finite(values: Array) -> Array:
    """Clipped to plus or minus `_largest()`, and with 0 for NaN."""
    replaced = jnp.where(jnp.isnan(values), 0, jnp.sign(lax.stop_gradient(values)) * _largest())
    return jnp.where(jnp.abs(values) < _largest(), values, replaced)
