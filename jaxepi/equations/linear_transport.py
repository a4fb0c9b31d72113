"""Transport through age, linearised around a steady state.

The densities u of a family obey (d/dt + d/da) u = u A(a, y), and jump at doses and at the ends of fixed stays. They
add the integrals of u W(a, y) to some *outputs*: the family's sizes and integrals, and the inflows of the compartments
that its people enter at age 0. The signals y that A and W read are its *inputs*. Around the steady density u*,

    (d/dt + d/da) du = du A + d(u* A)/dy dy        d(outputs) = the integral of (du W + d(u* W)/dy dy)

and likewise at each jump. Both lines are derivatives of one function of u and y, which is linear in u: `rates` between
the jumps, and `jump` at one. Its result holds the family's states, and then the outputs.

`linear.Linearisation` has the flows out of all other compartments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import AgeJump, Flow, Flux, Rate
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving, by_group
from jaxepi.equations.operator import AgeOperator, generator
from jaxepi.equations.transport import Transport, amount_in
from jaxepi.equations.vector import Layout
from jaxepi.model.across import across
from jaxepi.model.expression import ONE, Expr, size
from jaxepi.model.scope import Scope
from jaxepi.numerics.matrices import matmul

Result = TypeVar("Result")
SAME_AGE = 1e-12  # as a share: ages that are closer than this are one
_MOST_SWITCHES = 30  # breakpoints without a closed form that are searched for


def receiver(equations: Equations, compartment: str) -> Expr:
    """The variable whose equation a flow into the compartment enters: its inflow u(0), or without ages its size."""
    return (
        Expr("inflow", data=compartment) if equations.compartments[compartment].is_aged else size(compartment)
    )


class Conditions(NamedTuple):
    """All that a family's coefficients read, besides the age."""

    parameters: Mapping[str, Array]
    inputs: Array


class Discontinuities(NamedTuple):
    """Of a family, in all its groups. An age that never comes is infinite."""

    ages: Any  # at which anything jumps, bends or has a narrow peak, in any order
    ends: Any  # by state: that of its fixed stay


class LinearTransport:
    """Of one family. Its states are the groups of its members, and its methods work on all groups at once."""

    def __init__(self, equations: Equations, members: Sequence[str], variables: Layout[Expr]) -> None:
        """`variables` are all the signals, and the `receiver` of every compartment."""
        self._equations = equations
        self._members = own = [equations.compartments[member] for member in members]
        self._rates = [flow for one in own for flow in (*one.rates, *map(_per_head, one.drains))]
        self._doses = [dose for one in own for dose in one.doses]
        self._afters = [one.after for one in own if one.after]
        self._signals = {one.name: (size(one.name), *one.integrals) for one in own}

        flows = (*self._rates, *self._doses, *self._afters)
        self.signals = signals = [signal for some in self._signals.values() for signal in some]
        formulas = [*(formula for flow in flows for formula in flow.formulas), *map(_weight, signals)]
        leaves = {leaf for formula in formulas for leaf in formula.leaves}
        outputs = {*signals, *(receiver(equations, str(flow.target)) for flow in self._restarting(flows))}
        self.parameters = {leaf.data for leaf in leaves if leaf.op == "name"}
        self.states = Layout({member: equations.strata_of[member] for member in members}, equations)
        self.inputs, self.outputs = (
            Layout({node: strata for node, strata in variables.strata.items() if node in nodes}, equations)
            for nodes in (leaves, outputs)
        )
        self.is_stepwise = all(one.is_stepwise for one in own)
        self._has_moves = any(map(equations.carries_age, flows))
        # Whether each state is a scalar equation of its own, with no jump but at its end.
        self.is_uncoupled = not (self._has_moves or self._doses)

    def _restarting(self, flows: Iterable[Flow]) -> list[Flow]:
        """Those after which people start again at age 0, or their age does not matter."""
        return [flow for flow in flows if flow.target and not self._equations.carries_age(flow)]

    def discontinuities(self, conditions: Conditions) -> Discontinuities:
        def in_group(scope: Scope) -> Discontinuities:
            operator = self.operator(scope)
            ages = jnp.append(operator.breakpoints, operator.jump_ages)
            ages = by_group(ages, self._equations.strata, self._equations)
            return Discontinuities(ages.ravel(), self._ends(scope))

        return self.in_groups(conditions, in_group)

    def rates(self, conditions: Conditions, age: Array, density: Array) -> Array:
        """u A and u W, at an age between two jumps. Nobody is in a state whose fixed stay has ended."""

        def in_group(scope: Scope) -> Array:
            people = jnp.where(_is_past(age, self._ends(scope)), 0, density)
            gains = self._at_rates(scope, age, people)
            return self._with_ended_stays(scope, age, gains) if self._has_moves else gains

        return self.in_groups(conditions, in_group)

    def jump(self, conditions: Conditions, age: Array, density: Array) -> Array:
        """The density just after an age, and what the outputs gain there. Doses come before the end of a stay."""

        def in_group(scope: Scope) -> Array:
            gains = self._at_jumps(
                scope, self._doses, lambda due: jnp.abs(due - age) <= SAME_AGE * age, density
            )
            return self._with_ended_stays(scope, age, gains)

        return self.in_groups(conditions, in_group)

    def operator(self, scope: Scope) -> AgeOperator:
        """The whole transport as one group sees it. Its weights include the rates."""
        return self._transport(scope, (*self._rates, *self._doses, *self._afters)).operator(_MOST_SWITCHES)

    def in_groups(self, conditions: Conditions, function: Callable[[Scope], Result]) -> Result:
        """`function` of each group's scope. It must give all groups the same result."""

        def in_group(values: Mapping[str, Array]) -> Result:
            scope = Scope.of(values)
            return function(scope.given(self.inputs.own(conditions.inputs, scope)))

        return across(self._equations.strata, in_group, conditions.parameters)  # type: ignore[no-any-return]

    def _transport(self, scope: Scope, flows: Sequence[Flow]) -> Transport:
        """Under some of the flows alone."""
        weights = {member: list(map(_weight, signals)) for member, signals in self._signals.items()}
        for flow in (flow for flow in flows if flow in self._rates):
            weights[str(flow.source)] += flow.amounts
        moves = [flow for flow in flows if self._equations.carries_age(flow)]
        amounts = dict.fromkeys(flows, amount_in(scope))
        return Transport(self._equations, scope, amounts, moves, weights, dict.fromkeys(weights, 0.0))

    def _at_rates(self, scope: Scope, age: Array, density: Array) -> Array:
        """u A and u W, as if no stay ever ended."""
        transport = self._transport(scope, self._rates)
        operator, states = transport.operator(_MOST_SWITCHES), transport.states
        coefficients = operator.coefficients(age[None], age, jnp.zeros(0, bool))
        people = states.joined(self.states.own(density, scope), ())
        weights = coefficients.weights[0] * jnp.exp(coefficients.exponents[0])
        change = matmul(people, generator(coefficients.moves[0], coefficients.losses[0]))

        def weighted(member: str, weight: Expr) -> Array:
            return states.of_group(weights[transport.slot(member, weight)] * people, member)

        outputs = self._arrivals(scope, self._rates, lambda flow, amount: weighted(str(flow.source), amount))
        for member, signals in self._signals.items():
            outputs |= {signal: weighted(member, _weight(signal)) for signal in signals}
        return self._stacked(transport, change, outputs)

    def _at_jumps(
        self, scope: Scope, jumps: Sequence[AgeJump], is_due: Callable[[Array], Array], density: Array
    ) -> Array:
        """After those of these jumps whose age `is_due`, all at once."""
        if not jumps:
            return jnp.pad(density, (0, len(self.outputs)))
        transport = self._transport(scope, jumps)
        operator, states = transport.operator(_MOST_SWITCHES), transport.states
        assert operator.jump is not None
        onward, counts = operator.jump(is_due(operator.jump_ages))
        people = states.joined(self.states.own(density, scope), ())

        def leaving(jump: AgeJump, amount: Expr) -> Array:
            slot = transport.slot(str(jump.source), jump)
            return transport.share(jump, amount) * states.of_group(counts[slot] * people, str(jump.source))

        return self._stacked(transport, matmul(people, onward), self._arrivals(scope, jumps, leaving))

    def _with_ended_stays(self, scope: Scope, age: Array, gains: Array) -> Array:
        """Whoever is in a state whose fixed stay has ended leaves at once, and may so come to another such state."""
        count = len(self.states)

        def moved_on(gains: Array) -> Array:
            copy = Scope(scope.known)  # so that nothing that is traced in the loop outlives it
            after = self._at_jumps(copy, self._afters, lambda end: _is_past(age, end), gains[:count])
            return after + jnp.pad(gains[count:], (count, 0))

        if not any(map(self._equations.carries_age, self._afters)):
            return moved_on(gains)

        # The gains may be 0 where their derivatives are not, so a probe with people in every state says when to stop.
        has_ended = _is_past(age, self._ends(scope))

        def is_anyone_late(now: _Passage) -> Array:
            return jnp.any(has_ended & (now.probe[:count] != 0))

        last = lax.while_loop(
            lambda now: is_anyone_late(now) & (now.passes <= count),
            lambda now: _Passage(now.passes + 1, moved_on(now.gains), moved_on(now.probe)),
            _Passage(0, gains, jnp.ones_like(gains)),
        )
        return last.gains * jnp.where(is_anyone_late(last), jnp.nan, 1)  # they would go round for ever

    def _ends(self, scope: Scope) -> Array:
        """By state, the age at which its fixed stay ends, or infinity."""
        ends = {one.name: scope(one.after.age) if one.after else np.inf for one in self._members}
        return self.states.stacked({member: jnp.asarray(end, float) for member, end in ends.items()})

    def _arrivals(
        self, scope: Scope, flows: Sequence[Flow], leaving: Callable[..., Array]
    ) -> dict[Expr, Array]:
        """By output. `leaving(flow, amount)` gives those who leave this group."""
        outputs = dict.fromkeys(self.outputs.strata, jnp.zeros(()))
        for flow in self._restarting(flows):
            outputs[receiver(self._equations, str(flow.target))] += arriving(
                flow, partial(leaving, flow), scope
            )
        return outputs

    def _stacked(self, transport: Transport, by_state: Array, outputs: Mapping[Expr, Array]) -> Array:
        """One vector for all groups. `by_state` is in the transport's own order, and `outputs` are this group's."""
        states = {member: transport.states.of_group(by_state, member) for member in self.states.strata}
        return jnp.concatenate([self.states.stacked(states), self.outputs.stacked(outputs)])


class _Passage(NamedTuple):
    """Of people through states whose stays have ended. The arrays hold the states, and then the outputs."""

    passes: Array | int
    gains: Array
    probe: Array  # the same for a density of 1 in every state


def _is_past(age: Array, end: Array) -> Array:
    return age >= (1 - SAME_AGE) * end


def _weight(signal: Expr) -> Expr:
    return signal.args[0] if signal.args else ONE


def _per_head(drain: Flux) -> Rate:
    """With no floor under the size, since the limit at an empty compartment is what matters."""
    return drain.with_amounts(lambda amount: amount / size(str(drain.source))).recast(Rate)
