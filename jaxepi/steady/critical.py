"""The lowest value of a parameter at which R0 is 1."""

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


class Threshold(NamedTuple):
    value: Array
    outcome: Array  # ok, not_needed or unreachable
    is_safe_above: Array
    at_lowest: Array  # R0 at the bounds
    at_highest: Array
    status: SolverStatus  # on the search itself
    is_settled: Array  # false where finer integrals could still give R0 at a bound


def limit_of(near: Array, nearer: Array) -> Array:
    """R0's limit from two values on the way to it, which are many orders of magnitude of the parameter apart."""
    has_settled = jnp.abs(nearer - near) <= by_precision(1e-5, 1e-2) * near
    extreme = jnp.where(nearer < 1e-2 * near, 0, jnp.where(nearer > 1e2 * near, jnp.inf, jnp.nan))
    return jnp.where(has_settled, nearer, extreme)


def threshold(r0_at: Callable[[Array], Result], search: ParameterScan) -> Threshold:
    """Scan the range for the first crossing, then close in by Newton's method on R0's gradient."""
    r0_at = jax.jit(r0_at)  # so that it is traced once
    bounds, stretch, places = search.range.bounds, search.range.value_at, search.places

    def surplus_of(result: Result) -> Array:
        return jnp.where(result.status.code <= Status.inaccurate, log_ratio(result.value), jnp.nan)

    def surplus(place: Array) -> Array:
        return surplus_of(r0_at(stretch(place)))

    ends = [
        end if math.isfinite(end) else stretch(places[side])
        for end, side in zip(bounds, (0, -1), strict=True)
    ]
    scanned = lax.map(r0_at, jnp.concatenate([stretch(places), jnp.stack(ends)]))
    scan = expose_roots(surplus, Scan(places, surplus_of(scanned)[:-2]))
    first = scan.first_crossing
    crosses = jnp.any(scan.crossings)
    value = stretch(newton_in_bracket(surplus, scan.bracket(first), crosses))

    exact = jnp.where(scanned.status.code == Status.ok, scanned.value, jnp.nan)
    limits = [limit_of(exact[1], exact[0]), limit_of(exact[-4], exact[-3])]
    for side, end in enumerate(bounds):
        if math.isfinite(end):
            limits[side] = jnp.where(jnp.isnan(exact[side - 2]), limits[side], exact[side - 2])
    is_inexact = scanned.status.code == Status.inaccurate
    # With no crossing, the verdict rests on the scan, whose middle must then be sound.
    is_doubtful = jnp.any(is_inexact[:-2] & (jnp.abs(places) <= 5.5))
    status = r0_at(value).status.where(
        crosses, SolverStatus.ok().unless(~is_doubtful, Status.inaccurate, Cause.QUADRATURE)
    )
    is_covered = jnp.where(crosses, places[first], jnp.inf) <= search.known_until
    status = status.unless(is_covered, Status.inaccurate, Cause.MANY_TURNS)
    middle = SolverStatus(*(part[len(places) // 2] for part in scanned.status))
    status = middle.where(jnp.all(jnp.isnan(scan.values)), status)
    outcome = jnp.where(
        crosses, Status.ok, jnp.where(jnp.any(scan.values > 0), Status.unreachable, Status.not_needed)
    )
    return Threshold(
        jnp.where(crosses, value, jnp.nan),
        outcome,
        scan.values[first] > 0,
        limits[0],
        limits[1],
        status,
        ~jnp.any(is_inexact),
    )
