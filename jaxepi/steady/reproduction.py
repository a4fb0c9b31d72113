"""R0, from the flows linearised at the disease-free state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model import algebra
from jaxepi.model.expression import Expr, size
from jaxepi.numerics.precision import accuracy, by_precision, tiny
from jaxepi.numerics.verdict import Verdict
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, Point, balance, largest
from jaxepi.steady.network import GROWTH, Network
from jaxepi.steady.states import Start, disease_free_balance


class Result(NamedTuple):
    value: Array
    verdict: Verdict

    @property
    def status(self) -> Array:
        return self.verdict.status


def spectral_radius(matrix: Array) -> Array:
    """By Gelfand's formula, which needs no `eig` and holds for periodic and reducible matrices too."""
    if len(matrix) == 1:
        return matrix[0, 0]

    def square(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, log_radius = state
        norm = jnp.abs(lax.stop_gradient(power)).max() + tiny()
        # The norm is smooth in the entries; dividing by the largest first keeps its squares in range.
        norm *= jnp.sqrt(((power / norm) ** 2).sum() + tiny())
        unit = power / norm
        return ((unit[:, :, None] * unit[None]).sum(1), log_radius + weight * jnp.log(norm)), None

    weights = jnp.asarray(0.5 ** np.arange(by_precision(50, 26)))
    (power, log_radius), _ = lax.scan(square, (matrix, jnp.zeros((), matrix.dtype)), weights)
    is_endless = jnp.any(jnp.isinf(matrix))
    return jnp.where(is_endless, jnp.inf, jnp.where(jnp.all(power == 0), 0, jnp.exp(log_radius)))


def next_generation(
    network: Network, drivers: tuple[Expr, ...], point: Point, free: Balance, growth: Array | None
) -> tuple[Array, Array, Verdict]:
    """The spectral radius of the next-generation matrix, its error, and the verdict on it.

    The matrix acts on `drivers`, the infected sizes and integrals that flows read: it gives those of the cases that
    they cause. With `growth`, cases count for less the later they come.
    """
    system = network.system
    if not drivers:
        return jnp.zeros(()), jnp.zeros(()), Verdict.ok()
    fixed = free.signals | ({} if growth is None else {GROWTH: growth})
    nobody = {signal: jnp.zeros(()) for signal in system.signals if signal.data in system.infected}

    def caused(trial: Array, few: np.ndarray) -> tuple[Array, tuple[Array, Verdict, Array]]:
        errors: list[Array] = []
        signals = fixed | nobody | dict(zip(drivers, trial, strict=True))
        scope = point.scope.given(signals)

        def susceptible(compartment: str, weight: Expr) -> Array:
            if compartment not in free.stays:
                return scope(weight * size(compartment))
            return free.entering[compartment] * free.stays[compartment].total(weight, scope, signals, errors)

        for signal in system.signals:
            if signal.data in free.stays and signal.args and signal.args[0].has_state:
                signals[signal] = susceptible(signal.data, signal.args[0])
                scope = point.scope.given(signals)
        arrivals: dict[str, Array] = {}
        by_flow = []
        for flow in system.infections:
            cases = scope(flow.amount) if flow.kind == "total" else susceptible(str(flow.source), flow.amount)
            arrivals[str(flow.target)] = arrivals.get(str(flow.target), 0) + cases
            by_flow.append(cases)
        # Per-head rates among the infected are taken in the limit of few cases, where they may be 0/0.
        limit = (
            fixed
            | dict.fromkeys(nobody, jnp.asarray(1e-30))
            | dict(zip(drivers, jnp.asarray(1e-30 * few), strict=True))
        )
        found = balance(network, point, limit, arrivals=arrivals, discount=growth, driving=signals)
        stacked = jnp.stack([*(found.signals[driver] for driver in drivers), *by_flow])
        return stacked, (largest([found.error, *errors]), found.validity(), found.is_regular)

    def radius(few: np.ndarray) -> tuple[Array, Array, Verdict]:
        slopes, (error, verdict, is_regular) = jax.jacfwd(caused, has_aux=True)(jnp.zeros(len(drivers)), few)
        value = spectral_radius(slopes[: len(drivers)])
        if growth is None:
            for flow, cases in zip(system.infections, slopes[len(drivers) :], strict=True):
                verdict = verdict.unless(jnp.all(cases >= 0), Status.invalid, Cause.BAD_FLOW, flow.place)
            # Someone who never stops infecting has no bound but the trickle's.
            return jnp.where(value > by_precision(1e27, 1e17), jnp.inf, value), error, verdict
        return jnp.where(is_regular & ~jnp.isnan(value), value, jnp.inf), error, verdict

    value, error, verdict = radius(np.ones(len(drivers)))
    rates = (flow.amount for flow in network.flows if flow.source in system.infected and flow.kind == "rate")
    if any(sum(signal in drivers for signal in algebra.signals_in(rate)) > 1 for rate in rates):
        # Such a rate could depend on the mix of cases, and then there is no matrix.
        spread = jnp.abs(radius(1.0 + np.arange(len(drivers)))[0] / value - 1)
        spread = jnp.where((value == 0) | jnp.isinf(value), 0, spread)
        verdict = verdict.unless(spread <= accuracy(), Status.inaccurate, Cause.MIXED_CASES)
        error = jnp.maximum(error, spread)
    return value, error, verdict


def reproduction_number(point: Point, start: Start) -> Result:
    free, verdict = disease_free_balance(point, start)
    network = Network(point.system, point.system.infected, breeds=False)
    value, error, own = next_generation(network, network.unknowns, point, free, None)
    own = own.unless(~jnp.isnan(value), Status.invalid, Cause.BAD_FLOW, "a rate of infection")
    own = own.unless(error <= accuracy(), Status.inaccurate, Cause.QUADRATURE)
    return Result(value, verdict.where(verdict.status > Status.inaccurate, verdict.worst(own)))
