"""States of rest, and the disease-free one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.model.expression import Expr
from jaxepi.numerics.fixed_point import fixed_point
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.verdict import Verdict
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, Point, balance
from jaxepi.steady.network import Network, disease_free

Start = Mapping[str, Array] | None


class SteadyState(NamedTuple):
    signals: dict[Expr, Array]  # every size and integral
    values: dict[str, Array]  # the compartments and the named flows
    inflows: dict[str, Array]  # people entering each compartment in a unit of time
    verdict: Verdict

    @property
    def status(self) -> Array:
        return self.verdict.status


def state_of(point: Point, found: Balance, verdict: Verdict) -> SteadyState:
    system, zero = point.system, jnp.zeros(())
    signals = {signal: found.signals.get(signal, zero) for signal in system.signals}
    values = {compartment: found.sizes.get(compartment, zero) for compartment in system.compartments}
    for name in system.flow_names:
        values[name] = sum((amount for flow, amount in found.flows.items() if flow.name == name), zero)
    inflows = {
        compartment: sum((amount for flow, amount in found.flows.items() if flow.target == compartment), zero)
        for compartment in system.compartments
    }
    return SteadyState(signals, values, inflows, verdict)


def _faint() -> float:
    """A population below this size is gone."""
    return by_precision(1e-25, 1e-14)


def moderated(network: Network, unknowns: Sequence[Expr], trial: Array, image: Array) -> Array:
    """The signals that a balance gives for trial ones, made fit to be the next trial.

    A population so crowded that its balance means nothing is thinned instead. One that is faint and falling is gone.
    """
    for population in (one for one in network.populations if one.is_crowded):
        is_own = np.array([signal.data in population.uninfected for signal in unknowns])
        before, after = jnp.where(is_own, trial, 0).sum(), jnp.where(is_own, image, 0).sum()
        thinned = jnp.where((after > 1e3 * tiny()) & (after < jnp.inf), image, trial / 3)
        image = jnp.where(is_own, jnp.where((before < _faint()) & ~(after > before), 0, thinned), image)
    return jnp.maximum(image, 0)


def disease_free_balance(point: Point, start: Start) -> tuple[Balance, Verdict]:
    """The balance with nobody infected, and the verdict on it.

    The search comes down from a vast population. So no unit matters, and it stops at the carrying capacity, before
    an Allee threshold and before the state with nobody in it.
    """
    network = disease_free(point.system)
    nobody = {signal: jnp.zeros(()) for signal in point.system.signals if signal.data not in network.members}
    is_crowded = np.array([network.population_of(signal.data).is_crowded for signal in network.unknowns])

    def balanced(trial: Array) -> Balance:
        return balance(network, point, nobody | dict(zip(network.unknowns, trial, strict=True)), start)

    def update(trial: Array) -> Array:
        signals = balanced(trial).signals
        return moderated(
            network, network.unknowns, trial, jnp.stack([signals[one] for one in network.unknowns])
        )

    vast = by_precision(1e20, 3e11)
    trial, is_found = jnp.full(len(network.unknowns), vast), jnp.asarray(True)
    if network.unknowns:
        trial, is_found = fixed_point(update, trial)
    found, verdict = balanced(trial), point.verdict
    if is_crowded.any():
        has_stalled = jnp.any(is_crowded & (trial > 0.99 * vast) & (~is_found | (trial < 1.01 * vast)))
        verdict = verdict.unless(~has_stalled, Status.no_steady_state, Cause.OUTGROWS)
    own = found.verdict()
    if network.members:
        least = _faint() if is_crowded.any() else 0
        own = own.unless(sum(found.sizes.values()) > least, Status.no_steady_state, Cause.DIES_OUT)
    lost = Verdict.ok().unless(False, Status.no_steady_state, Cause.NO_BALANCE)
    return found, verdict.worst(own.where(is_found, lost))


def disease_free_state(point: Point, start: Start) -> SteadyState:
    return state_of(point, *disease_free_balance(point, start))
