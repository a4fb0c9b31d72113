"""The critical value of a parameter: the lowest at which R0 is 1.

ln R0 is computed at the places of a `ParameterScan`, and each of its dips and peaks is searched for a pair of roots.
Newton's method then closes in on the first change of sign. The root's derivatives are those of the implicit function
theorem. A window in which R0 crosses 1 twice between two places, with no dip to show it, is missed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.roots import Scan, expose_roots, log_ratio, newton_in_bracket
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.reproduction import Result
from jaxepi.steady.scan import ParameterScan

_DIVERGING = 1e2  # R0 tends to 0 or to infinity if it changes by this factor between the outer two places
# The places within which R0 must be accurate for a scan to show that there is no crossing: e^5.5 times the unit.
_MIDDLE = 5.5


class Threshold(NamedTuple):
    value: Array  # NaN unless R0 crosses 1
    outcome: Array  # ok, not_needed or unreachable
    is_safe_above: Array  # R0 falls through 1 there
    at_lowest: Array  # R0 at the bounds, or its limits
    at_highest: Array
    status: SolverStatus  # of the search itself
    is_settled: Array  # false where finer integrals could still give R0 at a bound


def limit_of(near: Array, nearer: Array) -> Array:
    """R0's limit from two values on the way to it, which are many orders of magnitude of the parameter apart.

    NaN if they neither agree nor clearly tend to 0 or to infinity.
    """
    has_settled = jnp.abs(nearer - near) <= by_precision(1e-5, 1e-2) * near
    vanishes, diverges = nearer < (1 / _DIVERGING) * near, nearer > _DIVERGING * near
    return jnp.where(has_settled, nearer, jnp.where(vanishes, 0, jnp.where(diverges, jnp.inf, jnp.nan)))


def threshold(r0_at: Callable[[Array], Result], plan: ParameterScan) -> Threshold:
    """`r0_at` takes a value of the parameter. Where it has no R0, the scan has a gap."""
    r0_at = jax.jit(r0_at)  # so that it is traced once
    bounds, value_at, places = plan.axis.bounds, plan.axis.value_at, plan.places

    def residual(place: Array) -> Array:
        return _residual(r0_at(value_at(place)))

    # The bounds are tried in the same loop, after the places.
    ends = [
        end if math.isfinite(end) else value_at(places[side])
        for end, side in zip(bounds, (0, -1), strict=True)
    ]
    scanned = lax.map(r0_at, jnp.concatenate([value_at(places), jnp.stack(ends)]))
    scan = expose_roots(residual, Scan(places, _residual(scanned)[:-2]))
    first, crosses = scan.first_crossing, jnp.any(scan.crossings)
    value = value_at(newton_in_bracket(residual, scan.bracket(first), crosses))

    is_inexact = scanned.status.code == Status.inaccurate
    is_doubtful = jnp.any(is_inexact[:-2] & (jnp.abs(places) <= _MIDDLE))
    of_scan = SolverStatus.ok().unless(~is_doubtful, Status.inaccurate, Cause.QUADRATURE)
    status = r0_at(value).status.where(crosses, of_scan)
    is_covered = jnp.where(crosses, places[first], jnp.inf) <= plan.known_until
    status = status.unless(is_covered, Status.inaccurate, Cause.MANY_TURNS)
    # If no value has an R0, the cause at the middle one stands for all.
    middle = SolverStatus(*(part[len(places) // 2] for part in scanned.status))
    status = middle.where(jnp.all(jnp.isnan(scan.values)), status)

    without_root = jnp.where(jnp.any(scan.values > 0), Status.unreachable, Status.not_needed)
    at_lowest, at_highest = _at_bounds(scanned, bounds)
    return Threshold(
        value=jnp.where(crosses, value, jnp.nan),
        outcome=jnp.where(crosses, Status.ok, without_root),
        is_safe_above=scan.values[first] > 0,
        at_lowest=at_lowest,
        at_highest=at_highest,
        status=status,
        is_settled=~jnp.any(is_inexact),
    )


def _residual(r0: Result) -> Array:
    return jnp.where(r0.status.code <= Status.inaccurate, log_ratio(r0.value), jnp.nan)


def _at_bounds(scanned: Result, bounds: tuple[float, float]) -> list[Array]:
    """R0 at each bound, or its limit where the bound is infinite or has no R0. `scanned` ends with the two bounds."""
    exact = jnp.where(scanned.status.code == Status.ok, scanned.value, jnp.nan)
    limits = limit_of(exact[1], exact[0]), limit_of(exact[-4], exact[-3])
    return [
        jnp.where(jnp.isnan(exact[place]), limit, exact[place]) if math.isfinite(end) else limit
        for end, limit, place in zip(bounds, limits, (-2, -1), strict=True)
    ]
