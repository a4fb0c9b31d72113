"""The term u A of the equations, on the states of any scheme.

The diagonal of A is minus each compartment's hazard. The rest of it are the moves in which people keep their age. All
members of a family have the same age classes, so a move takes people from each entry of a state to the same entry of
the target's state. Whoever arrives older than the target's `after` leaves by it at once.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving
from jaxepi.model.expression import Expr, total
from jaxepi.model.scope import Scope
from jaxepi.simulation.age.classes import AgeClass, Moment
from jaxepi.simulation.age.scheme import Member
from jaxepi.simulation.methods.runge_kutta import State

# Of each entry of a class, that a flow takes if its amount is the formula.
Share = Callable[[Expr, AgeClass], Array]


def hazard(member: Member, age_class: AgeClass, now: Moment) -> Array:
    """The rate at which a class empties. A flux out of a density takes from all ages in proportion."""
    compartment = member.compartment
    rate = age_class.hazard(compartment.hazard, now)
    if not (compartment.drains and compartment.is_aged):
        return rate
    return rate + now.per_head(member.name, total(flux.amount for flux in compartment.drains))


def carried(flow: Flow, members: Mapping[str, Member], state: State, share: Share, scope: Scope) -> State:
    """What a flow that keeps the age brings to its target's states, from those of its source that are in `state`."""

    def taken(key: str, age_class: AgeClass, amount: Expr) -> Array:
        return share(amount, age_class) * state[key]

    source, target = members[str(flow.source)].carried, members[str(flow.target)].carried
    return {
        there: arriving(flow, partial(taken, key, age_class), scope)
        for (key, age_class), there in zip(source.items(), target, strict=True)
        if key in state
    }


def passed_on(after: AgeJump, people: Array, scope: Scope) -> Array:
    """What an `after` brings to this group of its target, if so many leave this group of its source."""
    return arriving(after, lambda _: people, scope)


def added(state: State, changes: State) -> State:
    """The sum of two states, either of which may lack some keys."""
    return state | {key: state[key] + change if key in state else change for key, change in changes.items()}


class Arrivals(NamedTuple):
    by_state: State
    # By compartment with an `after`: the people who arrive too old, and leave by it.
    overdue: dict[str, Array]


def without_overdue(
    arrivals: State,
    equations: Equations,
    members: Mapping[str, Member],
    is_overdue: Callable[[AgeClass], Array | bool],
    scope: Scope,
) -> Arrivals:
    """Send on those who arrive older than an `after`. If it keeps their age, they join its target's arrivals."""
    overdue = {}
    for name, member in members.items():
        if not (after := member.compartment.after):
            continue
        late = {
            key: jnp.where(is_overdue(age_class), arrivals[key], 0)
            for key, age_class in member.carried.items()
            if key in arrivals
        }
        arrivals = arrivals | {key: arrivals[key] - gone for key, gone in late.items()}
        people = (jnp.sum(one.people(late[one.key])) for one in member.classes if one.key in late)
        overdue[name] = sum(people, jnp.zeros(()))
        if equations.carries_age(after):
            pairs = zip(member.carried, members[str(after.target)].carried, strict=True)
            arrivals = added(
                arrivals, {there: passed_on(after, late[key], scope) for key, there in pairs if key in late}
            )
    return Arrivals(arrivals, overdue)


def moved(equations: Equations, members: Mapping[str, Member], state: State, now: Moment) -> Arrivals:
    """The part of u A off the diagonal, for one family: what rates and fluxes that keep the age bring."""

    def by_rate(amount: Expr, age_class: AgeClass) -> Array:
        return age_class.values(amount, now)

    def by_flux(source: str, amount: Expr, _: AgeClass) -> Array:
        return now.per_head(source, amount)

    arrivals: State = {}
    for name, member in members.items():
        for rate in filter(equations.carries_age, member.compartment.rates):
            arrivals = added(arrivals, carried(rate, members, state, by_rate, now.scope))
        for flux in filter(equations.carries_age, member.compartment.drains):
            arrivals = added(arrivals, carried(flux, members, state, partial(by_flux, name), now.scope))
    return without_overdue(
        arrivals, equations, members, lambda age_class: age_class.is_overdue(now), now.scope
    )
