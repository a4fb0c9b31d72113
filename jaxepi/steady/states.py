"""Steady states as the solvers hand them on, and the search for the disease-free one."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import by_group
from jaxepi.equations.vector import Layout
from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.fixed_point import fixed_point
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, balance
from jaxepi.steady.network import Network, disease_free_network
from jaxepi.steady.point import Point

Start = Mapping[str, Array] | None  # the people in each compartment of a closed population at time 0
_THINNING = 3  # the factor by which a population that is too dense to have a balance is cut
_EMPTY = 1e3  # a balance with no more people than so many times `tiny()` is empty
_VAST = 1e20, 3e11  # the size from which the search comes down, in double and in single precision
_STALLED_BETWEEN = 0.99, 1.01  # as shares of that: a search that ends here has not moved


class SteadyState(NamedTuple):
    """The numbers are this group's. The status is that of all groups."""

    signals: dict[Expr, Array]  # every size and integral
    values: dict[str, Array]  # the compartments and the named flows
    inflows: dict[str, Array]  # people who enter each compartment at age 0, in a unit of time
    status: SolverStatus

    def by_group(self, equations: Equations) -> dict[str, Array]:
        """Each compartment and named flow, with an axis for each of its strata."""
        strata = equations.strata_of
        return {word: by_group(value, strata[word], equations) for word, value in self.values.items()}


def state_of(point: Point, found: Balance, status: SolverStatus) -> SteadyState:
    """From a balance, with nobody in the compartments that it leaves out."""
    equations, zero = point.equations, jnp.zeros(())
    signals = {signal: found.signals.get(signal, zero) for signal in equations.signals}
    values = {name: found.sizes.get(name, zero) for name in equations.names}

    def counted(flow: Flow) -> Array:
        """Summed over the strata that its name lacks, as it does if another flow of that name lacks them."""
        strata, named = (equations.strata_of[str(word)] for word in (flow.source or flow.target, flow.name))
        return over(jnp.sum, found.flows[flow], [one for one in strata if one not in named])

    for name in equations.flow_names:
        values[name] = sum((counted(flow) for flow in found.flows if flow.name == name), zero)
    at_age_zero = [flow for flow in found.flows if not flow.keeps_age]
    inflows = {
        name: sum((found.arrivals(flow) for flow in at_age_zero if flow.target == name), zero)
        for name in equations.names
    }
    return SteadyState(signals, values, inflows, status)


def least_population() -> float:
    """A population below this size has died out."""
    return by_precision(1e-25, 1e-14)


def next_trial(network: Network, unknowns: Layout[Expr], scope: Scope, trial: Array, image: Array) -> Array:
    """The signals that a balance gives for `trial` ones, its `image`, made fit to be tried next.

    Far above its carrying capacity, a density-dependent population may have a balance that is empty or infinite. It
    is then thinned instead. One that is below the `least_population`, and not rising, is set to 0.
    """
    for population in (one for one in network.populations if one.is_density_dependent):
        members = population.uninfected
        is_own = unknowns.where(lambda signal: signal.data in members)  # noqa: B023
        before, after = (_total(network, unknowns, scope, members, one) for one in (trial, image))
        has_balance = (after > _EMPTY * tiny()) & (after < jnp.inf)
        has_died = (before < least_population()) & ~(after > before)
        image = jnp.where(
            is_own, jnp.where(has_died, 0, jnp.where(has_balance, image, trial / _THINNING)), image
        )
    return jnp.maximum(image, 0)


def _total(
    network: Network, unknowns: Layout[Expr], scope: Scope, members: tuple[str, ...], vector: Array
) -> Array:
    """For each entry, the sum of these members' signals over the groups that it exchanges people with."""
    values, strata_of = unknowns.own(vector, scope), network.equations.strata_of
    common = [one for one in strata_of[members[0]] if all(one in strata_of[member] for member in members)]
    apart = [one for one in common if one not in network.moving]
    people = sum(
        over(jnp.sum, values[signal], [one for one in strata if one not in apart])
        for signal, strata in unknowns.strata.items()
        if signal.data in members
    )
    return unknowns.stacked(dict.fromkeys(values, people)) if apart else jnp.asarray(people)


def disease_free_balance(point: Point, start: Start) -> tuple[Balance, SolverStatus]:
    """The balance with nobody infected, and its status.

    If no rate reads the uninfected, that is one linear solve. Otherwise it is a fixed point of the balance, and the
    search comes down from a vast population. So no unit matters, and the search stops at the carrying capacity, before
    an Allee threshold and before the state with nobody in it.
    """
    network = disease_free_network(point.equations)
    point.prepare(network)
    nobody = {one: jnp.zeros(()) for one in point.equations.signals if one.data not in network.members}
    unknowns = Layout.of_signals(network.unknowns, point.equations)
    is_limited = unknowns.where(lambda signal: network.population_of(signal.data).is_density_dependent)

    def balanced(trial: Array) -> Balance:
        return balance(network, point, nobody | unknowns.own(trial, point.scope), start)

    def update(trial: Array) -> Array:
        return next_trial(network, unknowns, point.scope, trial, unknowns.stacked(balanced(trial).signals))

    vast = by_precision(*_VAST)
    trial, is_found = jnp.full(len(unknowns), vast), jnp.asarray(True)
    if network.unknowns:
        trial, is_found = fixed_point(update, trial)
    found, status = balanced(trial), point.status

    if is_limited.any():  # a population that does not come down from there has no carrying capacity
        low, high = (share * vast for share in _STALLED_BETWEEN)
        has_stalled = jnp.any(is_limited & (trial > low) & (~is_found | (trial < high)))
        status = status.unless(~has_stalled, Status.no_steady_state, Cause.OUTGROWS)
    own = found.status()
    if network.members:
        people = over(jnp.max, sum(found.sizes.values()), point.equations.strata)
        is_alive = people > (least_population() if is_limited.any() else 0)
        own = own.unless(is_alive, Status.no_steady_state, Cause.DIES_OUT)
    not_found = SolverStatus.ok().unless(False, Status.no_steady_state, Cause.NO_BALANCE)
    return found, status.worst(own.where(is_found, not_found))
