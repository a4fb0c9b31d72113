"""The growth rate of a small outbreak: the root r of the Euler-Lotka equation R(r) = 1.

R(r) is the spectral radius of the next-generation matrix, with each case discounted by exp(-r * its delay). It falls
as r rises, so there is one root at most. Newton's method finds it in x, where r = unit * sinh(x), so that one bracket
holds rates of any size and either sign.

The root may lie below minus the removal rate, if infectivity fades with age. There is none if nobody infects, or if
infectivity has so heavy a tail that every faster decline makes R infinite.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.panels import reach
from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.equations.graph import reached
from jaxepi.model import algebra
from jaxepi.model.across import over
from jaxepi.model.expression import ZERO, Expr
from jaxepi.numerics.precision import accuracy, age_range, by_precision
from jaxepi.numerics.roots import log_ratio, newton_in_bracket
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, largest
from jaxepi.steady.network import Network
from jaxepi.steady.point import Point
from jaxepi.steady.reproduction import FEW_CASES, Result, next_generation

# The search places a pole of R to about 1e-9 in x.
_DECLINE = -1e-4  # below this x, the pole is not the one at the rate 0 that a heavy tail makes
_SHARP_DECLINE = -0.1  # and below this, its rate has eight digits


def growth_rate(growing: Equations, point: Point, free: Balance) -> Result:
    """NaN where there is no root. `growing` are the equations of an outbreak that grows at a constant rate."""
    network, drivers = _chain_of_infection(growing)
    unit = lax.stop_gradient(_slowest_rate(network, point, free))

    @jax.jit  # so that it is traced once
    def discounted(place: Array) -> tuple[Array, Array]:
        """R and its relative error, at an x."""
        return next_generation(network, drivers, point, free, unit * jnp.sinh(place))[:2]

    def residual(place: Array) -> Array:
        return log_ratio(discounted(place)[0])

    widest = by_precision(100.0, 40.0)
    place = newton_in_bracket(residual, tuple(jnp.asarray([-widest, widest, 1, -1])), jnp.asarray(True))
    rate = unit * jnp.sinh(place)

    # Without a root, the search ends where the integrals begin to diverge. If they get there by growing without
    # bound, there is a root, and it is closer to that pole than rounding can tell. Two faster rates show which it is.
    offsets = jnp.asarray([0, by_precision(4e-9, 1e-4), by_precision(1e-5, 1e-2)])
    (here, beside, further), (error, _, further_error) = lax.map(
        discounted, lax.stop_gradient(place) + offsets
    )
    is_at_pole = (place < _DECLINE) & (beside < 1) & (beside > 2 * further)
    is_root = is_at_pole | (jnp.abs(here - 1) < by_precision(1e-4, 1e-2))
    is_placed = (further_error <= accuracy()) & (place < _SHARP_DECLINE)
    is_exact = jnp.where(is_at_pole, is_placed, error <= accuracy())

    methods = [point.methods[member] for member in network.members if member in point.methods]
    # So slow a rate acts only at the oldest ages that are looked at. A heavy tail ends the search there.
    is_zero = jnp.abs(rate) * age_range()[1] <= by_precision(1e6, 1e3)
    if any(method.has_fixed_ages for method in methods):
        is_sure = is_root & is_exact
    else:
        is_root &= is_exact | ~is_zero
        is_sure = (~is_root | is_exact) & (place < widest - 1)
    if any(method.may_overflow for method in methods):
        is_sure &= is_root | (further == 0) | is_zero
    status = SolverStatus.ok().unless(is_sure, Status.inaccurate, Cause.QUADRATURE)
    return Result(jnp.where(is_root, rate, jnp.nan), status)


def _chain_of_infection(equations: Equations) -> tuple[Network, tuple[Expr, ...]]:
    """The compartments that lead on to new cases, and the sizes and integrals that cause them.

    Any other infected compartment may empty more slowly than new cases decline, and must not hold the root back.
    """
    infected = Network(equations, equations.infected)
    amounts = [flow.amount for flow in (*equations.infections, *equations.fluxes) if flow in infected.flows]
    drivers = [
        signal
        for signal in infected.unknowns
        if any(algebra.without(amount, equations.infected, but=signal) is not ZERO for amount in amounts)
    ]
    backwards = [(flow.target, flow.source) for flow in infected.flows if flow.target]
    needed = reached((signal.data for signal in drivers), backwards)
    network = Network(equations, tuple(member for member in equations.infected if member in needed))
    return network, tuple(signal for signal in drivers if signal in network.unknowns)


def _slowest_rate(network: Network, point: Point, free: Balance) -> Array:
    """Roughly one over the longest stay in a compartment. Faster rates are searched on a logarithmic scale."""
    equations = point.equations
    few = jnp.asarray(FEW_CASES)
    scope = point.scope.given({signal: free.signals.get(signal, few) for signal in equations.signals})
    stays = []
    for compartment in (equations.compartments[member] for member in network.members):
        hazard = compartment.hazard
        stay = reach(scope, hazard, 1.0) if hazard.has_age else 1 / jnp.asarray(scope(hazard))
        stays.append(jnp.minimum(stay, scope(compartment.after.age)) if compartment.after else stay)
    longest = over(jnp.max, largest(stays), equations.strata)
    endless = by_precision(1e13, 1e9)
    return 1 / jnp.where((longest > 0) & (longest < endless), longest, endless)
