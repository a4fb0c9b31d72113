"""Separation of variables in the transport of a family through age.

If the generator is a part in age plus a multiple of the identity that follows the time,

    A(a, t) = B(a) - m(t) I,

and each pulse takes the same share of everyone, then the two parts commute. The propagator from entry at t - a is then
the propagator of B over the ages from 0 to a, times the number exp(-(M(t) - M(t - a))), where M adds up m and the
pulses. Formulas are compared as they are written, so two that are equal by some identity count as different.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxepi.equations.flows import Flow, Pulse
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, name, total

# An input that a solver gives: about the least value of m. Splitting a hazard such as (2 + cos t) - exp(-a) leaves a
# negative part in age. So wherever a rate has been split, this much is added to the hazard in B, which is then positive
# again, and the solver must take it off m.
LEAST_HAZARD = name("least hazard in time")


class Separation(NamedTuple):
    """The two parts of a family's transport."""

    in_age: tuple[Compartment, ...]  # the members, with only the exits that make up B
    hazard: Expr  # m, which may read the population too
    pulses: tuple[Pulse, ...]  # of any one member

    @property
    def in_time(self) -> tuple[Expr, ...]:
        """All formulas that M depends on."""
        return self.hazard, *(formula for pulse in self.pulses for formula in (pulse.amount, *pulse.times))


def separated(family: Sequence[Compartment]) -> Separation | None:
    """None unless the transport separates. `keeps_age` must mark the moves within the family, and no others."""
    parts = [part for part in map(_separated_member, family) if part is not None]
    if len(parts) < len(family):
        return None
    first = parts[0]
    # Where people move and keep their age, m must be the same in all members and groups, or it would not commute.
    if len(family) > 1 or any(flow.keeps_age for flow in family[0].exits):
        differs_by_member = any(part.in_time != first.in_time for part in parts)
        may_differ_by_group = any(formula.has_state or formula.indices for formula in first.in_time)
        if differs_by_member or may_differ_by_group:
            return None
    return first._replace(in_age=tuple(part.in_age[0] for part in parts))


def _separated_member(member: Compartment) -> Separation | None:
    """Split each rate that changes into a term without age, for m, and fixed curves in age, for B.

    None if a term mixes the two, if a jump or a move that keeps the age changes in time, or if a pulse reads or keeps
    the age.
    """
    if any(pulse.keeps_age or pulse.amount.has_age for pulse in member.pulses):
        return None
    if any(jump.amount.is_dynamic for jump in member.jumps):
        return None
    rates = (*member.rates, *(drain.per_head() for drain in member.drains))
    moves = (flow for flow in (*rates, *member.jumps) if flow.keeps_age)
    if any(formula.is_dynamic for move in moves for formula in move.formulas):
        return None

    exits: list[Flow] = [*member.jumps, *(rate for rate in rates if not rate.amount.is_dynamic)]
    in_time: list[Expr] = []
    in_age: dict[Flow, Expr] = {}
    for rate in (rate for rate in rates if rate.amount.is_dynamic):
        terms = algebra.separate(rate.amount)
        if terms is None or any(curve is not ONE and factor.is_dynamic for curve, factor in terms.items()):
            return None
        in_time.append(terms.get(ONE, ZERO))
        if curves := [curve * factor for curve, factor in terms.items() if curve is not ONE]:
            in_age[rate] = total(curves)
    # These parts matter only as a hazard, so one exit stands for them all, whatever its target.
    if in_age:
        exits.append(replace(next(iter(in_age)), amount=total((*in_age.values(), LEAST_HAZARD)), route=None))
    return Separation((replace(member, exits=tuple(exits)),), total(in_time), member.pulses)
