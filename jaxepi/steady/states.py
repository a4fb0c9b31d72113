"""States of rest, and the disease-free one."""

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

Start = Mapping[str, Array] | None


class SteadyState(NamedTuple):
    """The numbers are this group's. The verdict is on all groups."""

    signals: dict[Expr, Array]  # every size and integral
    values: dict[str, Array]  # the compartments and the named flows
    inflows: dict[str, Array]  # people entering each compartment at age 0, in a unit of time
    status: SolverStatus

    def by_group(self, equations: Equations) -> dict[str, Array]:
        """Each compartment and named flow, with an axis for each of its strata."""
        return {
            word: by_group(value, equations.strata_of[word], equations) for word, value in self.values.items()
        }


def state_of(point: Point, found: Balance, status: SolverStatus) -> SteadyState:
    equations, zero = point.equations, jnp.zeros(())
    signals = {signal: found.signals.get(signal, zero) for signal in equations.signals}
    values = {compartment: found.sizes.get(compartment, zero) for compartment in equations.compartments}

    def counted(flow: Flow) -> Array:
        """Over the strata that some parts of its name lack."""
        strata = equations.strata_of[flow.source or str(flow.target)]
        return over(
            jnp.sum,
            found.flows[flow],
            [one for one in strata if one not in equations.strata_of[str(flow.name)]],
        )

    for name in equations.flow_names:
        values[name] = sum((counted(flow) for flow in found.flows if flow.name == name), zero)
    renewing = [flow for flow in found.flows if not flow.keeps_age]
    inflows = {
        compartment: sum((found.arrivals(flow) for flow in renewing if flow.target == compartment), zero)
        for compartment in equations.compartments
    }
    return SteadyState(signals, values, inflows, status)


def _faint() -> float:
    """A population below this size is gone."""
    return by_precision(1e-25, 1e-14)


def moderated(network: Network, unknowns: Layout[Expr], scope: Scope, trial: Array, image: Array) -> Array:
    """The signals that a balance gives for trial ones, made fit to be the next trial.

    A population so crowded that its balance means nothing is thinned instead. One that is faint and falling is gone.
    """
    for population in (one for one in network.populations if one.is_density_dependent):
        is_own = unknowns.where(lambda signal, own=population.uninfected: signal.data in own)  # type: ignore[misc]
        before, after = (
            _crowd(network, unknowns, scope, population.uninfected, one) for one in (trial, image)
        )
        thinned = jnp.where((after > 1e3 * tiny()) & (after < jnp.inf), image, trial / 3)
        image = jnp.where(is_own, jnp.where((before < _faint()) & ~(after > before), 0, thinned), image)
    return jnp.maximum(image, 0)


def _crowd(
    network: Network, unknowns: Layout[Expr], scope: Scope, members: tuple[str, ...], vector: Array
) -> Array:
    """For each entry, the sum of these members' signals in the groups that it exchanges people with."""
    values, strata_of = unknowns.own(vector, scope), network.equations.strata_of
    apart = [one for one in strata_of[members[0]] if all(one in strata_of[member] for member in members)]
    apart = [one for one in apart if one not in network.moving]
    crowd = sum(
        over(jnp.sum, values[signal], [one for one in strata if one not in apart])
        for signal, strata in unknowns.strata.items()
        if signal.data in members
    )
    return unknowns.stacked(dict.fromkeys(values, crowd)) if apart else jnp.asarray(crowd)


def disease_free_balance(point: Point, start: Start) -> tuple[Balance, SolverStatus]:
    """The balance with nobody infected, and the verdict on it.

    The search comes down from a vast population. So no unit matters, and it stops at the carrying capacity, before
    an Allee threshold and before the state with nobody in it.
    """
    network = disease_free_network(point.equations)
    point.prepare(network)
    nobody = {
        signal: jnp.zeros(()) for signal in point.equations.signals if signal.data not in network.members
    }
    unknowns = Layout.of_signals(network.unknowns, point.equations)
    is_density_dependent = unknowns.where(
        lambda signal: network.population_of(signal.data).is_density_dependent
    )

    def balanced(trial: Array) -> Balance:
        return balance(network, point, nobody | unknowns.own(trial, point.scope), start)

    def update(trial: Array) -> Array:
        return moderated(network, unknowns, point.scope, trial, unknowns.stacked(balanced(trial).signals))

    vast = by_precision(1e20, 3e11)
    trial, is_found = jnp.full(len(unknowns), vast), jnp.asarray(True)
    if network.unknowns:
        trial, is_found = fixed_point(update, trial)
    found, status = balanced(trial), point.status
    if is_density_dependent.any():
        has_stalled = jnp.any(
            is_density_dependent & (trial > 0.99 * vast) & (~is_found | (trial < 1.01 * vast))
        )
        status = status.unless(~has_stalled, Status.no_steady_state, Cause.OUTGROWS)
    own = found.status()
    if network.members:
        least = _faint() if is_density_dependent.any() else 0
        people = over(jnp.max, sum(found.sizes.values()), point.equations.strata)
        own = own.unless(people > least, Status.no_steady_state, Cause.DIES_OUT)
    lost = SolverStatus.ok().unless(False, Status.no_steady_state, Cause.NO_BALANCE)
    return found, status.worst(own.where(is_found, lost))
