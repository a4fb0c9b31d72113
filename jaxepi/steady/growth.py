"""The growth rate of a small outbreak: the root r of the Euler-Lotka equation R(r) = 1.

R(r) is the spectral radius of the next-generation matrix, with each case discounted by exp(-r * its delay). It falls
as r rises, so there is one root at most. Newton's method finds it in x, where r = unit * sinh(x), so that one bracket
holds rates of any size and either sign.

The root may lie below minus the removal rate, if infectivity fades with age. There is none if nobody infects, or if
infectivity has so heavy a tail that every faster decline makes R infinite. The search then ends at the *pole*, the
rate below which the integrals in R diverge.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.methods import AgeMethod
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
_POLE_RATIO = 2  # R grows without bound at a pole if it falls by this factor between the two probes

# Each pair is for double and for single precision.
_WIDEST = 100.0, 40.0  # the bracket in x, on either side of 0
_NEAR_PROBE, _FAR_PROBE = (4e-9, 1e-4), (1e-5, 1e-2)  # how far above the end of the search R is read, in x
_MOST_RESIDUAL = 1e-4, 1e-2  # of R - 1 at a root
_ZERO_RATE = 1e6, 1e3  # a rate that is no more than this, over the oldest age that is looked at, stands for 0
_LONGEST_STAY = 1e13, 1e9  # stands for one that never ends


class _Ending(NamedTuple):
    """What the search has found, at the x where it ended."""

    is_root: Array
    is_accurate: Array  # the integrals are accurate enough to place it
    has_no_cases: Array  # R is 0 at the far probe


def growth_rate(growing: Equations, point: Point, free: Balance) -> Result:
    """NaN where there is no root, and `inaccurate` where the integrals over age leave a doubt.

    `growing` are the equations of an outbreak that grows at a constant rate, and `free` is the disease-free balance.
    """
    network, drivers = _chain_of_infection(growing)
    unit = lax.stop_gradient(_slowest_rate(network, point, free))

    @jax.jit  # so that it is traced once
    def discounted(x: Array) -> tuple[Array, Array]:
        """R and its relative error."""
        return next_generation(network, drivers, point, free, unit * jnp.sinh(x))[:2]

    def residual(x: Array) -> Array:
        return log_ratio(discounted(x)[0])

    widest = by_precision(*_WIDEST)
    # Its ends, and the signs that ln R is taken to have there.
    bracket = tuple(jnp.asarray([-widest, widest, 1, -1]))
    x = newton_in_bracket(residual, bracket, is_wanted=jnp.asarray(True))
    rate = unit * jnp.sinh(x)

    methods = [point.methods[member] for member in network.members if member in point.methods]
    is_root, is_sure = _judged(_ending(discounted, x), x, rate, methods)
    status = SolverStatus.ok().unless(is_sure, Status.inaccurate, Cause.QUADRATURE)
    return Result(jnp.where(is_root, rate, jnp.nan), status)


def _ending(discounted: Callable[[Array], tuple[Array, Array]], x: Array) -> _Ending:
    """Tell a root from a pole, by R at x and at two probes just above it.

    If R grows without bound towards the pole, there is a root after all, closer to it than rounding can tell.
    """
    offsets = jnp.asarray([0, by_precision(*_NEAR_PROBE), by_precision(*_FAR_PROBE)])
    (at_x, near, far), (error, _, far_error) = lax.map(discounted, lax.stop_gradient(x) + offsets)
    is_root_at_pole = (x < _DECLINE) & (near < 1) & (near > _POLE_RATIO * far)
    is_root = is_root_at_pole | (jnp.abs(at_x - 1) < by_precision(*_MOST_RESIDUAL))
    is_pole_accurate = (far_error <= accuracy()) & (x < _SHARP_DECLINE)
    return _Ending(is_root, jnp.where(is_root_at_pole, is_pole_accurate, error <= accuracy()), far == 0)


def _judged(ending: _Ending, x: Array, rate: Array, methods: Sequence[AgeMethod]) -> tuple[Array, Array]:
    """Whether there is a root, and whether that answer is sure, given the methods of the integrals over age."""
    is_root, is_accurate, has_no_cases = ending
    # So slow a rate acts only at the oldest ages that are looked at. A heavy tail ends the search there.
    is_zero = jnp.abs(rate) * age_range()[1] <= by_precision(*_ZERO_RATE)
    if any(method.has_fixed_ages for method in methods):
        # Fixed panels cannot show that an integral diverges, so they cannot show that there is no root.
        is_sure = is_root & is_accurate
    else:
        is_root &= is_accurate | ~is_zero
        is_sure = (~is_root | is_accurate) & (x < by_precision(*_WIDEST) - 1)
    if any(method.may_overflow for method in methods):
        # What looks like a pole may be an overflow, unless nobody infects or the pole is at 0.
        is_sure &= is_root | has_no_cases | is_zero
    return is_root, is_sure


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
    endless = by_precision(*_LONGEST_STAY)
    return 1 / jnp.where((longest > 0) & (longest < endless), longest, endless)
