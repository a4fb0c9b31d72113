"""The disease-free and endemic states."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, Expr
from jaxepi.numerics.fixed_point import fixed_point
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.roots import Scan, excess, last_true, newton_in_bracket, sharpened
from jaxepi.numerics.verdict import Verdict
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, Point, balance
from jaxepi.steady.network import Network, disease_free

Start = Mapping[str, Array] | None

# The shares of the population, infected, at which to look for endemic states.
_PREVALENCES = 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1
_EXCESSES = 3, 30, 1e4  # a population can grow, and a reservoir has units of its own


class SteadyState(NamedTuple):
    signals: dict[Expr, Array]  # every size and integral
    values: dict[str, Array]  # the compartments and the named flows
    inflows: dict[str, Array]  # people entering each compartment in a unit of time
    verdict: Verdict

    @property
    def status(self) -> Array:
        return self.verdict.status


def _state(point: Point, found: Balance, verdict: Verdict) -> SteadyState:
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


def disease_free_balance(point: Point, start: Start) -> tuple[Balance, Verdict]:
    """The balance with nobody infected, and the verdict on it."""
    network = disease_free(point.system)
    nobody = {signal: jnp.zeros(()) for signal in point.system.signals if signal.data not in network.members}

    def balanced(trial: Array) -> Balance:
        return balance(network, point, nobody | dict(zip(network.unknowns, trial, strict=True)), start)

    def update(trial: Array) -> Array:
        signals = balanced(trial).signals
        return jnp.stack([signals[unknown] for unknown in network.unknowns])

    trial, is_found = jnp.ones(len(network.unknowns)), jnp.asarray(True)
    if network.unknowns:
        trial, is_found = fixed_point(update, trial)
    found = balanced(trial)
    verdict = found.verdict().unless(sum(found.sizes.values()) > 0, Status.no_steady_state, Cause.DIES_OUT)
    lost = Verdict.ok().unless(False, Status.no_steady_state, Cause.NO_BALANCE)
    return found, point.verdict.worst(verdict.where(is_found, lost))


def disease_free_state(point: Point, start: Start) -> SteadyState:
    return _state(point, *disease_free_balance(point, start))


class _Branch:
    """The states that would be at rest if the infection that rates respond to were held at a given level.

    At each level, `ratio` is the infection that results over the infection that is held. It is 1 at an endemic state.
    """

    def __init__(self, point: Point, start: Start, free: SteadyState) -> None:
        system = point.system
        self.point, self.start = point, start
        self.network = Network(system, system.compartments)
        read = algebra.signals_in(*(flow.amount for flow in system.infections))
        self.unknowns = tuple(
            dict.fromkeys((*self.network.unknowns, *(s for s in read if s.data in system.infected)))
        )
        self.is_held = np.array([signal.data in system.infected for signal in self.unknowns])
        population = sum((start or {name: free.values[name] for name in system.compartments}).values())
        self.units = lax.stop_gradient(
            jnp.stack([population * self._typical(signal, free) for signal in self.unknowns])
        )
        self.guess = lax.stop_gradient(jnp.stack([free.signals[signal] for signal in self.unknowns]))

    def _typical(self, signal: Expr, free: SteadyState) -> Array:
        """What one person adds to a signal."""
        if signal.op == "size":
            return jnp.ones(())
        signals = free.signals | {
            s: jnp.asarray(1e-30) for s in free.signals if s.data in self.point.system.infected
        }
        rates = tuple(flow.amount for flow in self.point.system.ageing[signal.data].rates)
        stay, scope = self.point.stay(signal.data, rates, signals), self.point.scope.given(signals)
        weight = stay.total(signal.args[0], scope, signals, []) / stay.total(ONE, scope, signals, [])
        return jnp.where(weight > 0, weight, 1)

    def _respond(self, trial: Array) -> tuple[Balance, Array, Array]:
        found = balance(self.network, self.point, dict(zip(self.unknowns, trial, strict=True)), self.start)
        signals = jnp.stack([found.signals[signal] for signal in self.unknowns])
        return found, signals, jnp.where(self.is_held, signals / self.units, 0).sum()

    def at(self, log_level: Array) -> tuple[Balance, Array, Array]:
        """The balance, its ratio, and whether it was found."""
        level = jnp.exp(log_level)
        even = level * self.units / self.is_held.sum()

        def update(trial: Array) -> Array:
            _, signals, resulting = self._respond(trial)
            # The trace of every strain keeps it able to invade.
            held = jnp.maximum(signals * (level / (resulting + tiny())), by_precision(1e-14, 1e-7) * even)
            return jnp.where(self.is_held, even if self.is_held.sum() == 1 else held, signals)

        trial, is_found = even, jnp.asarray(True)
        if len(self.unknowns) > 1:
            trial, is_found = fixed_point(update, jnp.where(self.is_held, even, self.guess))
        found, _, resulting = self._respond(trial)
        return found, resulting / level, is_found | (jnp.abs(resulting) <= tiny())

    def surplus(self, log_level: Array) -> Array:
        found, ratio, is_found = self.at(log_level)
        return jnp.where(is_found & found.is_valid, excess(ratio), jnp.nan)


def endemic_state(point: Point, start: Start, free: SteadyState) -> tuple[SteadyState, Array]:
    """The endemic state with most infection, or else the disease-free one, and the number of endemic states."""
    system = point.system
    if not any(
        signal.data in system.infected
        for signal in algebra.signals_in(*(f.amount for f in system.infections))
    ):
        return free, jnp.zeros((), jnp.int32)
    branch = _Branch(point, start, free)
    levels = jnp.asarray(np.log([by_precision(1e-20, 1e-12), *_PREVALENCES, *_EXCESSES]))
    surplus = jax.jit(branch.surplus)  # so that it is traced once
    scan = sharpened(surplus, Scan(levels, lax.map(surplus, levels)))
    count = scan.crossings.sum(dtype=jnp.int32)
    last = last_true(scan.crossings)
    found, ratio, is_found = branch.at(newton_in_bracket(surplus, scan.bracket(last), count > 0))

    is_found &= jnp.abs(ratio - 1) < by_precision(1e-9, 1e-3)
    verdict = found.verdict().unless(is_found, Status.no_steady_state, Cause.UNSETTLED)
    # With no other way out, a compartment that a total empties has a size that its history decides.
    for member in dict.fromkeys(flow.source for flow in system.flows if flow.kind == "total" and flow.source):
        has_exit = sum(found.flows[flow] for flow in system.ageing[member].rates) > 0
        verdict = verdict.unless(has_exit, Status.no_steady_state, Cause.UNDECIDED, member)
    endemic = _state(point, found, verdict)
    state = jax.tree.map(lambda one, other: jnp.where(count > 0, one, other), endemic, free)

    has_value = ~jnp.isnan(scan.values)
    has_gap = ~has_value[0] | jnp.any(~has_value[:-1] & has_value[1:])
    keeps_growing = scan.values[last_true(has_value)] > 0
    verdict = free.verdict.worst(state.verdict).unless(~has_gap, Status.inaccurate, Cause.UNSETTLED)
    verdict = verdict.unless(~keeps_growing, Status.no_steady_state, Cause.ENDLESS_INFECTION)
    return state._replace(verdict=verdict), count
