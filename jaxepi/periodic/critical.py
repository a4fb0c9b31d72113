"""The lowest value of a parameter at which the R0 of a periodic model is 1.

R0 is 1 just where the dominant Floquet multiplier is, and that needs no search of its own. So the scan and the root
search of `steady.critical` follow the multiplier, on the coarse mesh, and one Newton step on the fine mesh corrects
their root. R0 itself is found only at the parameter's bounds.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model import algebra
from jaxepi.model.across import whole
from jaxepi.model.expression import Expr, name, names_in
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.periodic.form import PeriodicForm
from jaxepi.periodic.point import MeshPair, PeriodicModel
from jaxepi.periodic.power_method import Multiplier
from jaxepi.periodic.resolution import tolerance
from jaxepi.periodic.thresholds import difference_step, newton_correction
from jaxepi.status import Status
from jaxepi.steady.binding import Unknown
from jaxepi.steady.critical import Threshold, limit_of, threshold
from jaxepi.steady.reproduction import Result
from jaxepi.steady.scan import ParameterScan, scan_for, strata_in

_MOST_PULSES_IN_A_STAY = 40  # up to here, the scan takes in each discontinuity of R0 that a fixed stay makes
_LAST_RANK_FOR_LIMITS = 2  # no finer resolution is tried merely for R0 at a bound


def critical_value(point: MeshPair, model: PeriodicModel, unknown: Unknown) -> Threshold:
    """`model` is that of the unknown's problem, in which one input sets the parameter."""
    parameter, equations = name(unknown.input), model.form.equations

    def at(value: Array) -> MeshPair:
        return MeshPair(model, point.scope.given({parameter: value}), point.resolution, point, unknown.input)

    def like_r0(value: Array) -> Result:
        coarse = at(value).coarse
        return Result(jnp.exp(coarse.excess_growth().logarithm), coarse.status())

    formulas = (*equations.formulas, *model.averaged.first_state.values())
    scan = scan_for(formulas, parameter, point.scope, unknown.bounds, unknown.present)
    scan = scan.including(_discontinuities(model.form, parameter, point.scope))
    found, is_accurate = _corrected(threshold(like_r0, scan), at, unknown)

    # Where the scan finds no crossing, R0 at the point and at the bounds must bear it out.
    ends = _ends(scan)
    values, (codes, causes) = lax.map(lambda value: at(value).r0(), jnp.concatenate(ends))
    is_belied = jnp.any((codes == Status.ok) & ((values > 1) != (found.outcome == Status.unreachable)))
    is_borne_out = ~is_belied & (point.r0().status.code == Status.ok)
    is_sound = jnp.where(found.outcome == Status.ok, is_accurate, is_borne_out)
    status = found.status.unless(is_sound, Status.inaccurate, Cause.PERIOD_MESH)

    # The model must repeat over the whole range. But a period that is itself the unknown may be too extreme to tell.
    is_period = unknown.input in names_in(model.mesher.period)
    for place in dict.fromkeys(flow.place for flow in equations.flows):
        repeats = ~jnp.any(causes == Cause.NOT_PERIODIC.code(place)) | (is_period & is_accurate)
        status = status.unless(repeats, Status.invalid, Cause.NOT_PERIODIC, place)

    by_end = jnp.split(jnp.where(codes == Status.ok, values, jnp.nan), [len(ends[0])])
    lowest, highest = (end[0] if len(end) == 1 else limit_of(*end) for end in by_end)
    is_resolvable = np.concatenate([np.full(len(end), len(end) == 1 or not is_period) for end in ends])
    may_improve = jnp.any(is_resolvable & (codes == Status.inaccurate))
    is_settled = ~may_improve | (point.resolution.rank >= _LAST_RANK_FOR_LIMITS)
    return found._replace(at_lowest=lowest, at_highest=highest, status=status, is_settled=is_settled)


def _corrected(
    found: Threshold, at: Callable[[Array], MeshPair], unknown: Unknown
) -> tuple[Threshold, Array]:
    """With the fine mesh's correction to its value, and whether that is within the tolerance."""

    def on_fine_mesh(value: Array) -> Multiplier:
        point = at(value)
        logarithm, is_converged = point.fine.excess_growth()
        return Multiplier(logarithm, point.status(is_converged).code == Status.ok)

    crosses = found.outcome == Status.ok
    root = jnp.where(crosses, found.value, unknown.present)
    scale = jnp.abs(root) + by_precision(1e-9, 1e-4) * jnp.abs(unknown.present)  # for a root at 0
    step = difference_step() * scale
    step = jnp.where(root + step < unknown.bounds[1], step, -step)
    correction, is_converged = newton_correction(on_fine_mesh, root, step)
    value = root + jnp.where(jnp.abs(correction) < scale / 2, correction, 0)
    is_accurate = is_converged & (jnp.abs(correction) <= tolerance() * scale)
    return found._replace(value=jnp.where(crosses, value, jnp.nan)), is_accurate


def _ends(scan: ParameterScan) -> list[Array]:
    """For the lower bound and the upper: the bound itself if it is finite, and else two values on the way to it."""
    outward = scan.places[:2][::-1], scan.places[-2:]
    return [
        jnp.asarray([bound], float) if math.isfinite(bound) else scan.axis.value_at(places)
        for bound, places in zip(scan.axis.bounds, outward, strict=True)
    ]


def _discontinuities(form: PeriodicForm, parameter: Expr, scope: Scope) -> list[Array]:
    """The parameter's values at which a fixed stay is just over a whole number of a pulse's spacings.

    Those whose stay ends then just miss a pulse, and wait longest for the next. So R0 has a peak and a jump there.
    """
    stays = dict.fromkeys(jump.age for jump in form.uninfected.equations.jumps)
    spacings = dict.fromkeys(pulse.times[1] for pulse in form.equations.pulses)
    count = name("pulses in a stay")
    roots = (algebra.root_of(count * spacing - stay, parameter) for stay in stays for spacing in spacings)
    counts = np.arange(1, _MOST_PULSES_IN_A_STAY + 1) * (1 + by_precision(1e-8, 1e-3))
    scope = scope.given({count: jnp.asarray(counts)})
    return [whole(scope(root), strata_in(root)).ravel() for root in roots if root is not None]
