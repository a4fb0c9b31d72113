"""The thresholds of a periodic model, as functions of its inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.resolution import AGE_RESOLUTIONS
from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.equations.lowering import lower
from jaxepi.errors import InputError
from jaxepi.model import Model, algebra
from jaxepi.model.across import over, whole
from jaxepi.model.expression import name, names_in
from jaxepi.model.names import scale_of
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.roots import newton_in_bracket
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.disease_free import DiseaseFree, FreeCycle, conserved
from jaxepi.periodic.levels import LEVELS, Level, tolerance
from jaxepi.periodic.mesh import Course, Mesh
from jaxepi.periodic.outbreak import Gain, Outbreak
from jaxepi.periodic.repeats import at_defaults, require_repeating
from jaxepi.periodic.schedule import Schedule
from jaxepi.periodic.timetable import Breaks, Timetable, with_head_starts
from jaxepi.status import Status
from jaxepi.steady.binding import Inputs, ThresholdProblem
from jaxepi.steady.critical import Threshold, limit_of, threshold
from jaxepi.steady.reproduction import Result
from jaxepi.steady.scan import ParameterScan, scan_for, strata_in
from jaxepi.steady.states import SteadyState
from jaxepi.steady.stationary import Stationary, StationaryPoint

_MOST_TEETH = 40
_LAST_FOR_LIMITS = 2  # the highest level that is climbed to only for R0 at a parameter's bound


class Periodic(ThresholdProblem["PeriodicPoint"]):
    """A model whose rates and pulses repeat."""

    needs_panels = True

    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        period: float | str,
        initial: Mapping[str, Any] | None = None,
        scaled: Collection[str] = (),
    ) -> None:
        self.period = period
        super().__init__(model, inputs, initial, scaled)
        self.equations = self._bound()
        self.averaged = Stationary(self.equations, self.resolver, initial)
        conserved(self.cycle, self.averaged.closed)
        self.has_matrices = self.cycle.has_memory or any(one.is_aged for one in self.cycle.free)
        self.age_resolutions = LEVELS[:-1] if self.has_matrices else LEVELS

    def _bound(self) -> Equations:
        equations, period = lower(self.resolver), self.resolver.formula(self.period, "period")
        if not period.is_fixed:
            raise InputError("period: this may depend on parameters only")
        scales = (word for word in names_in(period, *equations.formulas) if word.startswith(scale_of("")))
        times = (
            word
            for flow in equations.flows
            for word in names_in(*flow.timing)
            if word.startswith(scale_of(""))
        )
        usual = at_defaults({**self.model.parameters, **dict.fromkeys((*scales, *times), 1.0)})
        equations = with_head_starts(equations, period)
        self.cycle = Cycle(equations)
        require_repeating(equations.flows, period, usual)
        self.timetable = Timetable(equations, period, self.cycle.delays, usual)
        return self.cycle.averaged

    def rebound(self, inputs: Collection[str], scaled: Collection[str] = ()) -> Periodic:
        return Periodic(self.model, inputs, self.period, self.initial, scaled)

    def at(self, values: Inputs, age_resolution: Any) -> PeriodicPoint:
        """Searches know only the resolutions of steady states, which stand for the first levels."""
        level = (
            age_resolution
            if isinstance(age_resolution, Level)
            else LEVELS[AGE_RESOLUTIONS.index(age_resolution)]
        )
        return PeriodicPoint(self, Scope.of(values), level)


class _Solved:
    """One point on one mesh. Everything is worked out when first asked for."""

    def __init__(self, point: PeriodicPoint, level: Level) -> None:
        self.point, self.problem = point, point.problem
        self.schedule = Schedule(self.problem.cycle, self.problem.timetable, point.breaks, point.scope, level)

    @cached_property
    def free(self) -> FreeCycle:
        problem, rest = self.problem, self.point.rest
        if problem.cycle.is_at_rest:
            signals = {
                signal: rest.signals[signal] for signal in problem.cycle.signals if signal in rest.signals
            }
            return FreeCycle(self.schedule.course(signals), rest.values, rest.status)
        found = DiseaseFree(self.schedule, problem.averaged.rest, problem.averaged.closed, rest).cycle_found()
        return found._replace(status=rest.status.where(rest.status.code > Status.inaccurate, found.status))

    @cached_property
    def outbreak(self) -> Outbreak:
        return Outbreak(self.schedule, self.free.course)

    def status(self, with_outbreak: bool = True) -> SolverStatus:
        """Of one cause and its consequences, this names the cause."""
        status = self.point.breaks.status.worst(self.free.status)
        later = self.schedule.status(self.free.course)
        if with_outbreak and self.problem.cycle.carriers:
            later = later.worst(self.outbreak.status())
        is_lost = jnp.isnan(sum(self.free.means.values())) | (status.code > Status.inaccurate)
        status = status.where(is_lost & (status.code > Status.ok), status.worst(later))
        return status.over(self.problem.equations.strata)

    def surplus(self) -> Gain:
        """Has the sign of R0 - 1, and near 0 roughly its size. It needs no search."""
        if not self.problem.cycle.carriers:
            return Gain(-jnp.ones(()), jnp.asarray(True))
        gain, turnover, least = (
            self.outbreak.gain(jnp.ones(())),
            self.outbreak.turnover(),
            by_precision(1e-7, 1e-3),
        )
        is_seen = turnover + jnp.abs(gain.logarithm) > least
        return gain._replace(
            logarithm=jnp.where(is_seen, jnp.arcsinh(gain.logarithm / (turnover + least)), jnp.nan)
        )


def _correction(gain: Callable[[Array], Gain], root: Array, step: Array | float) -> tuple[Array, Array]:
    """What must be added to a coarse root to make it one of `gain`, and whether that can be trusted."""
    step = lax.stop_gradient(jnp.asarray(step))
    found = lax.map(gain, jnp.stack([root, root + step]))
    slope = lax.stop_gradient(jnp.diff(found.logarithm)[0] / step)
    return -found.logarithm[0] / slope, found.is_settled.all()


def _root(gain: Callable[[Array], Gain], low: Array, high: Array, is_wanted: Array) -> Array:
    """Of a gain that falls."""
    logarithm = jax.jit(lambda place: gain(place).logarithm)  # so that it is traced once
    return newton_in_bracket(logarithm, (low, high, jnp.ones(()), -jnp.ones(())), is_wanted)


def _nudge() -> float:
    return by_precision(1e-5, 1e-2)


class PeriodicPoint:
    """Each answer is found on a level and corrected on its finer twin. The correction is the estimate of its error."""

    def __init__(
        self,
        problem: Periodic,
        scope: Scope,
        level: Level,
        like: PeriodicPoint | None = None,
        changed: str = "",
    ) -> None:
        """`like` is a point that differs in the input `changed` alone, and lends what that leaves as it is."""
        self.problem, self.level, cycle = problem, level, problem.cycle
        self.scope = scope = scope.hoist(cycle.equations.formulas)
        is_alike = like and like.problem is problem and changed not in problem.timetable.names
        self.breaks: Breaks = like.breaks if like and is_alike else problem.timetable.breaks(scope, level)
        course = Course(Mesh(problem.timetable.edges(self.breaks, scope, level), 12), scope, {})
        means = {word: course.mesh.mean(course(part)) for part, word in cycle.means.items()}
        lender = like._averaged if like and cycle.is_at_rest else None
        age_resolution = level.steady if cycle.is_at_rest else AGE_RESOLUTIONS[0]
        self._averaged: StationaryPoint = StationaryPoint(
            problem.averaged, scope.given(means), age_resolution, lender, changed
        )
        self.rest = self._averaged.disease_free()
        self.coarse, self.fine = _Solved(self, level), _Solved(self, level.finer)

    def _judged(self, is_exact: Array, with_outbreak: bool = True) -> SolverStatus:
        status = self.problem.timetable.status(self.scope, self.fine.schedule.mesh)
        status = status.worst(self.fine.status(with_outbreak))
        return status.unless(is_exact, Status.inaccurate, Cause.PERIOD_MESH).over(
            self.problem.equations.strata
        )

    @cached_property
    def _r0(self) -> tuple[Array, Array, Array]:
        """R0, the correction that was made to its logarithm, and whether it is exact."""
        if not self.problem.cycle.carriers:
            return jnp.zeros(()), jnp.zeros(()), jnp.asarray(True)
        coarse, fine = self.coarse.outbreak, self.fine.outbreak
        mean, most = lax.stop_gradient(coarse.mean_r0()), by_precision(1e27, 1e17)
        is_plain = (mean > 0) & (mean < most)
        guess = jnp.log(jnp.where(is_plain, mean, 1))
        root = _root(lambda place: coarse.gain(jnp.exp(place)), guess - 16, guess + 16, is_plain)
        correction, is_settled = _correction(lambda place: fine.gain(jnp.exp(place)), root, _nudge())
        is_exact = (
            is_settled & (jnp.abs(correction) <= tolerance()) & (fine.turnover() > by_precision(1e-8, 1e-3))
        )
        value = jnp.exp(root + jnp.where(jnp.abs(correction) < 0.5, correction, 0))
        extreme = jnp.where(mean == 0, 0, jnp.where(mean >= most, jnp.inf, jnp.nan))
        is_extreme = (fine.cases.max() == 0) | (lax.stop_gradient(fine.mean_r0()) == 0) | (mean >= most)
        return jnp.where(is_plain, value, extreme), correction, jnp.where(is_plain, is_exact, is_extreme)

    def r0(self) -> Result:
        value, _, is_exact = self._r0
        return Result(value, self._judged(is_exact))

    def growth_rate(self) -> Result:
        """The Floquet exponent, or NaN where nobody infects."""
        if not self.problem.cycle.carriers:
            return Result(jnp.asarray(jnp.nan), SolverStatus.ok())
        coarse, fine, period, one = self.coarse.outbreak, self.fine.outbreak, self.breaks.period, jnp.ones(())
        spreads = self._r0[0] != 0
        if self.problem.cycle.has_memory:
            unit = lax.stop_gradient(1 / period)
            place = _root(
                lambda place: coarse.gain(one, unit * jnp.sinh(place)), -14 * one, 14 * one, spreads
            )
            rough = unit * jnp.sinh(place)
            step = _nudge() * (jnp.abs(rough) + unit / 100)
            correction, is_settled = _correction(lambda rate: fine.gain(one, rate), rough, step)
        else:
            rough, is_settled = coarse.gain(one).logarithm / period, jnp.asarray(True)
            correction = fine.gain(one).logarithm / period - rough
        least = jnp.minimum(fine.turnover(), 1) / (30 * period)
        is_exact = ~spreads | (is_settled & (jnp.abs(correction) <= tolerance() * (jnp.abs(rough) + least)))
        status = SolverStatus.ok().unless(is_exact, Status.inaccurate, Cause.PERIOD_MESH)
        return Result(jnp.where(spreads, rough + correction, jnp.nan), status)

    def disease_free(self) -> SteadyState:
        """With the means over a period."""
        coarse, fine, equations = self.coarse.free.means, self.fine.free.means, self.problem.equations
        is_exact = jnp.asarray(True)
        for word, mean in fine.items():
            least = 1e-9 * over(jnp.max, jnp.abs(mean), equations.strata_of[word])
            least += (
                1e-12 * sum(jnp.abs(fine[one]) for one in equations.compartments) * (mean != coarse[word])
            )
            is_exact &= jnp.abs(mean - coarse[word]) <= tolerance() * (jnp.abs(mean) + least)
        return SteadyState({}, fine, {}, self._judged(is_exact, with_outbreak=False))

    def critical(self, parameter: str) -> Threshold:
        """The scan and the search follow the growth over a period, on the coarse mesh."""
        problem, parameter, bounds, present = self.problem.solving_for(parameter, self.scope)

        def at(value: Array) -> PeriodicPoint:
            return PeriodicPoint(
                problem, self.scope.given({name(parameter): value}), self.level, self, parameter
            )

        def rough(value: Array) -> Result:
            solved = at(value).coarse
            return Result(jnp.exp(solved.surplus().logarithm), solved.status())

        def exact(value: Array) -> Gain:
            point = at(value)
            gain = point.fine.surplus()
            return gain._replace(is_settled=point._judged(gain.is_settled).code == Status.ok)

        times = (time for flow in problem.cycle.equations.flows for time in flow.timing)
        formulas = (*problem.cycle.equations.formulas, *times, *problem.averaged.first_state.values())
        search = scan_for(formulas, name(parameter), self.scope, bounds, present)
        search = search.including(self._teeth(problem, parameter))
        found = threshold(rough, search)
        crosses = found.outcome == Status.ok
        root = jnp.where(crosses, found.value, present)
        size = jnp.abs(root) + by_precision(1e-9, 1e-4) * jnp.abs(present)
        inward = jnp.where(root + _nudge() * size < bounds[1], 1, -1)
        correction, is_settled = _correction(exact, root, inward * _nudge() * size)
        is_exact = is_settled & (jnp.abs(correction) <= tolerance() * size)
        value = jnp.where(crosses, root + jnp.where(jnp.abs(correction) < size / 2, correction, 0), jnp.nan)
        is_period = parameter in names_in(problem.timetable.period)
        return self._with_limits(
            found._replace(value=value), is_exact, lambda value: at(value).r0(), search, is_period
        )

    def _teeth(self, problem: Periodic, parameter: str) -> list[Array]:
        """Where a fixed stay ends just after a pulse. Those who miss it then wait longest, so R0 peaks and jumps."""
        stays = {gate.age: None for one in problem.cycle.free for gate in one.gates.values()}
        spacings = {flow.times[1]: None for flow in problem.timetable.pulses.values()}
        laps, counts = (
            name("pulses in a stay"),
            np.arange(1, _MOST_TEETH + 1) * (1 + by_precision(1e-8, 1e-3)),
        )
        roots = (
            algebra.root_of(laps * spacing - stay, name(parameter)) for stay in stays for spacing in spacings
        )
        scope = self.scope.given({laps: jnp.asarray(counts)})
        return [whole(scope(root), strata_in(root)).ravel() for root in roots if root is not None]

    def _with_limits(
        self,
        found: Threshold,
        is_exact: Array,
        r0_at: Callable[[Array], Result],
        search: ParameterScan,
        is_period: bool,
    ) -> Threshold:
        """With R0 at the bounds. If it crosses 1 nowhere, those two must bear the scan out."""
        places = search.places[:2][::-1], search.places[-2:]
        sides = [
            jnp.asarray([end], float) if math.isfinite(end) else search.axis.value_at(far)
            for end, far in zip(search.axis.bounds, places, strict=True)
        ]
        values, (code, cause) = lax.map(r0_at, jnp.concatenate(sides))
        known = jnp.split(jnp.where(code == Status.ok, values, jnp.nan), [len(sides[0])])
        lowest, highest = (side[0] if len(side) == 1 else limit_of(*side) for side in known)
        is_belied = jnp.any((code == Status.ok) & ((values > 1) != (found.outcome == Status.unreachable)))
        is_borne_out = ~is_belied & (self.r0().status.code == Status.ok)
        status = found.status.unless(
            jnp.where(found.outcome == Status.ok, is_exact, is_borne_out),
            Status.inaccurate,
            Cause.PERIOD_MESH,
        )
        for place in dict.fromkeys(flow.place for flow in self.problem.cycle.equations.flows):
            repeats = ~jnp.any(cause == Cause.NOT_PERIODIC.code(place)) | (is_period & is_exact)
            status = status.unless(repeats, Status.invalid, Cause.NOT_PERIODIC, place)
        is_near = jnp.concatenate([jnp.full(len(side), len(side) == 1 or not is_period) for side in sides])
        may_improve = jnp.any(is_near & (code == Status.inaccurate)) & (self.level.rank < _LAST_FOR_LIMITS)
        return found._replace(at_lowest=lowest, at_highest=highest, status=status, is_settled=~may_improve)

    def elasticities(self, parameters: Collection[str]) -> Result:
        """NaN for a parameter that cannot change alone, because the model would then not repeat."""
        scaled = self.problem.rebound(self.problem.inputs, parameters)

        def logarithms(scales: Array) -> tuple[Array, Array, list[Array]]:
            factors = {name(scale_of(word)): scale for word, scale in zip(parameters, scales, strict=True)}
            point = PeriodicPoint(scaled, self.scope.given(factors), self.level)
            misfits = scaled.timetable.misfits(point.scope, point.fine.schedule.mesh)
            return jnp.log(point._r0[0]), point._r0[1], [shares.ravel() for _, shares in misfits]

        slopes, corrections, misfits = jax.jacfwd(logarithms)(jnp.ones(len(parameters)))
        drift = jnp.abs(jnp.concatenate([jnp.zeros((1, len(parameters))), *misfits])).max(0)
        slopes = jnp.where(
            over(jnp.max, drift, scaled.equations.strata) > by_precision(1e-6, 1e-2), jnp.nan, slopes
        )
        is_exact = ~jnp.any(jnp.abs(corrections) > 3 * tolerance() * jnp.maximum(jnp.abs(slopes), 1))
        return Result(slopes, SolverStatus.ok().unless(is_exact, Status.inaccurate, Cause.PERIOD_MESH))
