"""The growth rate of a small outbreak: the root r of the Euler-Lotka equation, R0 discounted by exp(-r*delay) = 1.

The root may lie below minus the removal rate, if infectivity fades with age. There is none if nobody infects, or if
infectivity has so heavy a tail that every faster decline makes the discounted R0 infinite.
"""

import copy

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.graded import Graded
from jaxepi.age.panels import reach
from jaxepi.age.stay import Curved
from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.model import algebra
from jaxepi.model.across import over
from jaxepi.model.expression import ONE, ZERO, Expr, total
from jaxepi.numerics.precision import accuracy, age_range, by_precision
from jaxepi.numerics.roots import log_ratio, newton_in_bracket
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, largest
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import Result, next_generation


def growth_rate(growing: Equations, point: Point, free: Balance) -> Result:
    """NaN where there is no root."""
    network, drivers = _chain_of_infection(growing)
    grids = {member: point.grids[member] for member in network.members if member in point.grids}
    unit = lax.stop_gradient(_pace(network, point, free))

    @jax.jit  # so that it is traced once
    def discounted(place: Array) -> tuple[Array, Array]:
        rate, fitted = unit * jnp.sinh(place), copy.copy(point)
        fitted.grids = point.grids | {
            member: grid.discounted(rate) for member, grid in grids.items() if isinstance(grid, Graded)
        }
        return next_generation(network, drivers, fitted, free, rate)[:2]

    def surplus(place: Array) -> Array:
        return log_ratio(discounted(place)[0])

    # The discounted R0 only falls as the rate rises, so there is one root at most.
    far = by_precision(100.0, 40.0)
    place = newton_in_bracket(surplus, tuple(jnp.asarray([-far, far, 1, -1])), jnp.asarray(True))
    rate = unit * jnp.sinh(place)
    # Without a root, the search ends where the integrals begin to diverge. If they get there by growing without
    # bound, there is a root, and it is closer to that place than rounding can tell.
    aside = jnp.asarray([0, by_precision(4e-9, 1e-4), by_precision(1e-5, 1e-2)])
    ratios, errors = lax.map(discounted, lax.stop_gradient(place) + aside)
    is_at_pole = (place < -0.5) & (ratios[1] < 1) & (ratios[1] > 2 * ratios[2])
    is_root = is_at_pole | (jnp.abs(ratios[0] - 1) < by_precision(1e-4, 1e-2))
    is_exact = jnp.where(is_at_pole, errors[2], errors[0]) <= accuracy()
    if any(isinstance(grid, Curved) for grid in grids.values()):
        is_sure = is_root & is_exact  # fixed panels cannot tell that an integral diverges
    else:
        is_root &= is_exact | (jnp.abs(rate) * age_range()[1] > by_precision(1e6, 1e3))
        is_sure = (~is_root | is_exact) & (place < far - 1)
    if any(point.equations.compartments[member].is_aged for member in set(network.members) - set(grids)):
        # A family is followed only until its densities overflow, and the search may have ended at that.
        is_sure &= is_root | (ratios[2] == 0) | (jnp.abs(rate) * age_range()[1] <= by_precision(1e6, 1e3))
    status = SolverStatus.ok().unless(is_sure, Status.inaccurate, Cause.QUADRATURE)
    return Result(jnp.where(is_root, rate, jnp.nan), status)


def _chain_of_infection(equations: Equations) -> tuple[Network, tuple[Expr, ...]]:
    """The compartments that lead on to new cases, and the sizes and integrals that cause them.

    Any other infected compartment may empty more slowly than new cases decline, and must not hold the root back.
    """
    whole = Network(equations, equations.infected)
    amounts = [flow.amount for flow in whole.flows if flow in equations.infections or flow.kind == "total"]
    drivers = [
        signal
        for signal in whole.unknowns
        if any(algebra.without(amount, equations.infected, but=signal) is not ZERO for amount in amounts)
    ]
    needed = {signal.data for signal in drivers}
    for _ in equations.infected:
        needed |= {flow.source for flow in whole.flows if flow.target in needed}
    network = Network(equations, tuple(member for member in equations.infected if member in needed))
    return network, tuple(signal for signal in drivers if signal in network.unknowns)


def _pace(network: Network, point: Point, free: Balance) -> Array:
    """One over the longest time spent in a compartment. Faster rates are searched on a logarithmic scale."""
    equations = point.equations
    signals = {signal: free.signals.get(signal, jnp.asarray(1e-30)) for signal in equations.signals}
    scope = point.scope.given(signals)
    times = []
    for compartment in network.members:
        rates = tuple(flow.amount for flow in equations.compartments[compartment].rates)
        if compartment in point.grids:
            times.append(point.stay(compartment, rates, signals).total(ONE, scope, signals, []))
        elif (ageing := equations.compartments[compartment]).is_aged:
            stay = reach(scope, total(rates), 1.0)
            times.append(jnp.minimum(stay, scope(ageing.after.age)) if ageing.after else stay)
        else:
            times.append(1 / sum(map(scope, rates), jnp.zeros(())))
    longest, endless = over(jnp.max, largest(times), equations.strata), by_precision(1e13, 1e9)
    return 1 / jnp.where((longest > 0) & (longest < endless), longest, endless)
