"""Whether a model repeats after its period: tested at every point, and before a run where that is possible.

The period must be a whole number of each pulse's spacing. A series must cover it, and any later rows must repeat. Any
other formula in time is compared with itself some periods later, at sample times and beside each of its breakpoints and
peaks that has a closed form. So a formula that fails to repeat only in a narrow window somewhere else can pass.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import PROFILES, ROUNDINGS, TIME, ZERO, Expr, constant, rewrite, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics.features import state_free_parts
from jaxepi.periodic.defaults import GUESS, Evaluate, is_known
from jaxepi.periodic.mesh import ORIGIN, Mesh, event_tolerance, scattered

_SAMPLES, _SAMPLES_BEFORE_A_RUN = 12, 997
# A formula is compared after each of these. The second shows a slow drift, or a single event that comes late.
_PERIODS_LATER = np.array([[1.0], [37.0]])
_BESIDE = 1.37e-4  # the share of a period before and after a breakpoint at which a formula is sampled
_INSIDE = 0.4813  # the share of a panel, or of a series' row, at which it is sampled: well clear of its ends
_NARROW = 1e3  # event tolerances. A panel that is narrower only keeps two breakpoints apart
_LAST_ROW_LASTS = 1.2  # times the row before it, at most, as December does beside November
_JUST_AFTER = 1e-6  # of the shortest row: how far into its last row a series of steps is sampled
_LEAST_SIZE = 1e-30  # of a formula, so that it can be a divisor
MOST_MISFIT = 1e-7  # in double precision


class Misfit(NamedTuple):
    """By how much something fails to repeat, as shares of its size."""

    place: str
    shares: Any
    reads: tuple[Expr, ...]  # the formulas that decide whether it repeats


def is_series(node: Expr) -> bool:
    """Whether it is a table of values by time."""
    return node.op in PROFILES and node.has_time


def offset_of(series: Expr) -> Expr:
    """The c of the time t + c at which a series is read."""
    return algebra.replaced(series.args[0], TIME, ZERO)


def require_repeating(equations: Equations, period: Expr, estimate: Evaluate) -> None:
    """Refuse a period that is wrong whatever the values of the inputs are."""
    if not is_known(period):
        return
    length = float(estimate(period, np.zeros(1))[0])
    if not 0 < length < np.inf:
        raise InputError(f"period: needs a finite time above 0, got {length:g}")
    with np.errstate(all="ignore"):
        misfits = list(
            _Comparison(length, estimate, np).of(equations, scattered(_SAMPLES_BEFORE_A_RUN) * length)
        )
    for misfit in misfits:
        if is_known(*misfit.reads) and (np.abs(misfit.shares) > MOST_MISFIT).any():
            raise InputError(
                f"period: {misfit.place} does not repeat after {length:g}. The period must be a whole number of "
                "every season and of every pulse's `every`, and a series must cover it and then repeat"
            )


def misfits_on(mesh: Mesh, equations: Equations, scope: Scope) -> list[Misfit]:
    """At one point, with a sample in each panel of its mesh."""

    def evaluate(formula: Expr, times: Array) -> Array:
        return jax.vmap(lambda time: jnp.asarray(scope.given({TIME: time})(formula)))(times)

    is_wide = mesh.widths > _NARROW * event_tolerance(mesh.period)
    phases = lax.stop_gradient(jnp.where(is_wide, mesh.starts + _INSIDE * mesh.widths, 0))
    times = jnp.append(jnp.asarray(scattered(_SAMPLES)) * mesh.period, phases + ORIGIN * mesh.period)
    return list(_Comparison(mesh.period, evaluate, jnp).of(equations, times))


class _Comparison(NamedTuple):
    """Of formulas with themselves some periods later."""

    period: Any
    evaluate: Evaluate
    xp: Any  # NumPy before a run, and JAX's in a kernel

    def of(self, equations: Equations, times: Any) -> Iterator[Misfit]:
        xp = self.xp
        for pulse in equations.pulses:
            _first, spacing = pulse.times
            count = self.period / self.evaluate(spacing, xp.zeros(1))
            yield Misfit(pulse.place, 1 - xp.maximum(xp.round(count), 1) / count, (spacing,))
        for flow in equations.flows:
            yield from self._of_flow(flow, times)

    def _of_flow(self, flow: Flow, times: Any) -> Iterator[Misfit]:
        for part in state_free_parts(flow.formulas, TIME, may_join_groups=True):
            for series in filter(is_series, walk(part)):
                yield Misfit(flow.place, self._of_series(series), series.args)
            # A series need not go on past the first period, so the rest of the formula is compared without it.
            rest = rewrite(part, lambda node: constant(GUESS) if is_series(node) else node)
            if rest.has_time:
                # Only a wave can make a formula repeat. If one has the wrong period, no other input mends that.
                waves = (node for node in walk(rest) if node.op in ("sin", "cos", "call", *ROUNDINGS))
                reads = tuple(node for node in waves if node.has_time) or (rest,)
                yield Misfit(flow.place, self._of_formula(rest, times), reads)

    def _of_formula(self, formula: Expr, times: Any) -> Any:
        """Its change in each period, as a share of its largest value."""
        period, evaluate, xp = self
        features = (*algebra.breakpoints([formula], TIME)[0], *algebra.landmarks([formula], TIME))
        beside = (evaluate(time, xp.zeros(2)) + xp.asarray([-_BESIDE, _BESIDE]) * period for time in features)
        times, periods = xp.concatenate([times, *beside]), xp.asarray(_PERIODS_LATER)
        now = evaluate(formula, times)
        later = evaluate(formula, (times + periods * period).ravel()).reshape(len(periods), -1)
        return (later - now) / periods / xp.maximum(xp.abs(now).max(), _LEAST_SIZE)

    def _of_series(self, series: Expr) -> Any:
        """1 if its rows do not cover the first period, and then how much each row differs from that period's."""
        period, evaluate, xp = self
        knots, values = map(np.array, series.data)
        gaps = np.diff(knots) if len(knots) > 1 else np.array([np.inf])
        offset = evaluate(offset_of(series), xp.zeros(1))
        is_short = (knots[0] - gaps[0] > offset) | (knots[-1] + _LAST_ROW_LASTS * gaps[-1] < period + offset)
        inside = knots[:-1] + _INSIDE * np.diff(knots)
        # The last row of steps has a value of its own.
        if series.op == "steps" and len(knots) > 1:
            inside = np.append(inside, knots[-1] + _JUST_AFTER * gaps.min())
        times = xp.asarray(inside) - offset
        change = evaluate(series, times) - evaluate(series, times - period * xp.floor(times / period))
        return xp.concatenate([1.0 * is_short, change / max(np.abs(values).max(), _LEAST_SIZE)])
