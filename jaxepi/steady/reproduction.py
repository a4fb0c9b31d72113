"""R0, from the flows linearised at the disease-free state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving
from jaxepi.equations.stationary import GROWTH
from jaxepi.equations.vector import Layout
from jaxepi.model import algebra
from jaxepi.model.across import over
from jaxepi.model.expression import Expr, size, walk
from jaxepi.numerics.precision import accuracy, by_precision
from jaxepi.numerics.spectrum import spectral_radius
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, balance, largest
from jaxepi.steady.kept_cases import Around, kept_cases
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point, Signals


class Result(NamedTuple):
    value: Array
    status: SolverStatus


def _new_cases(
    equations: Equations, point: Point, free: Balance, given: Signals, errors: list[Array]
) -> tuple[Signals, dict[Flow, Array]]:
    """Among the disease-free: the signals, and the cases that each infection brings to this group."""
    signals = dict(given)

    def susceptible(compartment: str, weight: Expr) -> Array:
        if not free.entrants.yields.is_aged(compartment):
            return scope(weight * size(compartment))
        weighed = free.entrants.yields.weighing_at(signals, errors).integral(compartment, weight)
        return free.entrants.total(weighed, compartment)

    def cases(flow: Flow) -> Array:
        return arriving(
            flow, scope if flow.kind == "total" else partial(susceptible, str(flow.source)), scope
        )

    for signal in equations.signals:
        if free.entrants.yields.is_aged(signal.data) and signal.args and signal.args[0].has_state:
            signals[signal] = susceptible(signal.data, signal.args[0])
    scope = point.scope.given(signals)
    return signals, {flow: cases(flow) for flow in equations.infections}


def next_generation(
    network: Network, drivers: tuple[Expr, ...], point: Point, free: Balance, growth: Array | None
) -> tuple[Array, Array, SolverStatus]:
    """The spectral radius of the next-generation matrix, its error, and the verdict on it.

    The matrix acts on `drivers`, the infected sizes and integrals that flows read, in all groups: it gives
    those of the cases that they cause. With `growth`, cases count for less the later they come.
    """
    equations = network.equations
    if not drivers:
        return jnp.zeros(()), jnp.zeros(()), SolverStatus.ok()
    fixed = free.signals | ({} if growth is None else {GROWTH: growth})
    nobody = {signal: jnp.zeros(()) for signal in equations.signals if signal.data in equations.infected}

    unknowns = Layout.of_signals(drivers, equations)

    def caused(trial: Array, few: np.ndarray) -> tuple[tuple, tuple[Array, SolverStatus, Array]]:
        errors: list[Array] = []
        signals, cases = _new_cases(
            equations, point, free, fixed | nobody | unknowns.own(trial, point.scope), errors
        )
        # Per-head rates among the infected are taken in the limit of few cases, where they may be 0/0.
        limit = (
            fixed
            | dict.fromkeys(nobody, jnp.asarray(1e-30))
            | unknowns.own(jnp.asarray(1e-30 * few), point.scope)
        )
        kept = kept_cases(network, point, free, Around(fixed | nobody, signals, limit), growth)
        arrivals: dict[str, Array] = {}
        for flow, people in (*cases.items(), *kept.arrivals.items()):
            if not point.equations.carries_age(flow):
                arrivals[str(flow.target)] = arrivals.get(str(flow.target), 0) + people
        found = balance(network, point, limit, arrivals=arrivals, discount=growth, driving=signals)
        found = kept.added_to(found)
        error = jnp.maximum(found.error, over(jnp.max, largest(errors), equations.strata))
        return (unknowns.stacked(found.signals), list(cases.values())), (
            error,
            found.validity(),
            found.is_regular,
        )

    def radius(few: np.ndarray) -> tuple[Array, Array, SolverStatus]:
        (matrix, slopes), (error, status, is_regular) = jax.jacfwd(caused, has_aux=True)(
            jnp.zeros(len(few)), few
        )
        value = spectral_radius(matrix)
        if growth is None:
            for flow, cases in zip(equations.infections, slopes, strict=True):
                status = status.unless(jnp.all(cases >= 0), Status.invalid, Cause.BAD_FLOW, flow.place)
            # Someone who never stops infecting has no bound but the trickle's.
            return (
                jnp.where(value > by_precision(1e27, 1e17), jnp.inf, value),
                error,
                status.over(equations.strata),
            )
        return jnp.where(is_regular & ~jnp.isnan(value), value, jnp.inf), error, status

    value, error, status = radius(np.ones(len(unknowns)))
    rates = (
        flow.amount for flow in network.flows if flow.source in equations.infected and flow.kind == "rate"
    )
    if any(_reads_several(rate, drivers) for rate in rates):
        # Such a rate could depend on the mix of cases, and then there is no matrix.
        spread = jnp.abs(radius(1.0 + np.arange(len(unknowns)))[0] / value - 1)
        spread = jnp.where((value == 0) | jnp.isinf(value), 0, spread)
        status = status.unless(spread <= accuracy(), Status.inaccurate, Cause.MIXED_CASES)
        error = jnp.maximum(error, spread)
    return value, error, status


def _reads_several(rate: Expr, drivers: tuple[Expr, ...]) -> bool:
    read = [signal for signal in algebra.signals_in(rate) if signal in drivers]
    return len(read) > 1 or any(
        node.op == "whole" and not node.leaves.isdisjoint(read) for node in walk(rate)
    )


def reproduction_number(point: Point, free: Balance, status: SolverStatus) -> Result:
    """The `status` is that on the disease-free state."""
    network = Network(point.equations, point.equations.infected, has_births=False)
    point.prepare(network)
    value, error, own = next_generation(network, network.unknowns, point, free, None)
    own = own.unless(~jnp.isnan(value), Status.invalid, Cause.BAD_FLOW, "a rate of infection")
    own = own.unless(error <= accuracy(), Status.inaccurate, Cause.QUADRATURE)
    return Result(value, status.where(status.code > Status.inaccurate, status.worst(own)))
