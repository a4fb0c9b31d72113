"""The time loop: let what is due happen, try a step, and save the times that the step has passed.

Saved values and peaks come from dense output, so the saved times have no effect on the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.numerics.lanes import any_lane, when
from jaxepi.numerics.polynomials import polynomial
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.history import History, Window, put_row
from jaxepi.simulation.instant import Instant, at_least_zero
from jaxepi.simulation.methods import implicit, runge_kutta
from jaxepi.simulation.methods.runge_kutta import State, Step, integrated
from jaxepi.simulation.perturbation import IS_PERTURBED, unperturbed
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.time import control, stiffness
from jaxepi.simulation.time.clock import Clock, Target
from jaxepi.simulation.time.crossings import Crossing, Crossings
from jaxepi.simulation.time.detector import EventDetector, Lookahead
from jaxepi.simulation.time.events import Events
from jaxepi.simulation.time.features import features_of
from jaxepi.simulation.time.slots import EventState
from jaxepi.simulation.vector_field import VectorField
from jaxepi.status import Status

Peak = tuple[Array, Array]  # a size and its time


class Solution(NamedTuple):
    """One run at one resolution."""

    saved: Array  # by time and column, and NaN from where the run ended
    peaks: Array  # see Structure
    peak_times: Array
    status: Array
    cause: Array
    steps: Array
    ending: Array  # two times between which it ended
    overflows: Array  # it needs more capacity
    quadrature_error: Array
    past: tuple[Array, Array] | None  # the history's rows and their number, if they were asked for


class _Loop(NamedTuple):
    clock: Clock
    population: EventState
    history: History | None
    outlook: Lookahead | None
    crossings: Crossings | None
    highest: State  # so far, of each size and channel
    peaks: dict[tuple[str, bool], Peak]  # by compartment, and whether it is this group's own or the total's
    saved: Array
    saves: Array
    status: SolverStatus
    is_running: Array


class Stepper:
    def __init__(self, run: Run, times: Array) -> None:
        features = features_of(run)
        self.run, self.setting, self.events = run, run.setting, Events(run, features)
        self.lookout = EventDetector(run, features, run.setting.horizon / max(len(times) - 1, 1))
        # Just after the times asked for, so that whatever happens at them comes first.
        self.stated_times = jnp.append(times, times[-1])
        self.times = jnp.append(jnp.where(times > 0, times + run.setting.early(0), times), jnp.inf)
        # Each delay smooths a break once, but a delay line that feeds another does not.
        self.depth = 1.0 + len(run.delays)

    def solve(self, status: SolverStatus) -> Solution:
        run = self.run
        loop = lax.while_loop(lambda loop: any_lane(loop.is_running), self._advance, self._first(status))
        status = loop.status.unless(~loop.population.overflows, Status.inaccurate, Cause.CAPACITY)
        status = status.unless(loop.saves == len(self.times) - 1, Status.inaccurate, Cause.STEP_LIMIT)
        totals, own = (
            [
                loop.peaks[name, is_own and bool(run.equations.strata_of[name])]
                for name in run.equations.infected
            ]
            for is_own in (False, True)
        )
        peaks, peak_times = (
            run.structure.peaks.packed(*([peak[part] for peak in one] for one in (own, totals)))
            for part in (0, 1)
        )
        saved_around = jnp.append(0, self.times)[loop.saves], self.times[loop.saves]
        saved = unperturbed(loop.saved[:-1], self.setting.of_all(jnp.any, self.setting.scope(IS_PERTURBED)))
        return Solution(
            jnp.where(jnp.arange(len(self.times) - 1)[:, None] < loop.saves, saved, jnp.nan),
            peaks,
            peak_times,
            *status,
            loop.clock.steps,
            jnp.clip(jnp.stack([loop.clock.previous, loop.clock.time]), *saved_around),
            loop.population.overflows,
            self.setting.of_all(jnp.max, run.quadrature_error),
            (loop.history.rows, loop.history.written) if loop.history and run.structure.recorded else None,
        )

    def _first(self, status: SolverStatus) -> _Loop:
        run, zero, population = self.run, jnp.zeros(()), self.events.first()
        history, channels, is_recorded = None, run.row_format.channels.values(), bool(run.structure.recorded)
        if channels:
            rows = (
                self.setting.resolution.recorded_rows if is_recorded else self.setting.resolution.history_rows
            )
            history = History.empty(run.row_format.width, rows, run.delays)
        status = status.worst(population.status).over(self.setting.strata)
        return _Loop(
            Clock.first(self.setting.horizon, self.depth),
            population,
            history,
            self.lookout.first(),
            Crossings.first() if run.equations.thresholds else None,
            dict.fromkeys(
                (*run.classes, *(channel.name for channel in channels if not channel.is_state)), zero
            ),
            {
                (name, is_own): (zero, zero)
                for name in run.equations.infected
                for is_own in (False, bool(run.equations.strata_of[name]))
            },
            jnp.zeros((len(self.times), len(run.structure.columns))),
            jnp.zeros((), jnp.int32),
            status,
            (status.code == Status.ok) & ~population.overflows,
        )

    def _advance(self, loop: _Loop) -> _Loop:
        run, clock = self.run, loop.clock
        windows = {
            name: Window(loop.history, run.row_format, name, delay)
            for name, delay in run.delays.items()
            if loop.history
        }

        def observe(population: EventState) -> Instant:
            side = clock.time + self.setting.event_tolerance
            return Instant(run, population.state, clock.time, side, population.births, windows)

        loop = loop._replace(population=self.events.happen(loop.population, observe, loop.is_running))
        now = observe(loop.population)
        loop = self._inspected(loop, now)
        next_break = self.events.next_break(loop.population, clock.time)
        outlook, next_break, pauses = self.lookout.ahead(
            loop.outlook, loop.population, clock.time, next_break, loop.is_running
        )
        pauses += [loop.crossings.aim] if loop.crossings else []
        target = clock.target(self.setting, next_break, jnp.asarray(self.depth), windows.values(), pauses)
        return self._stepped(loop._replace(outlook=outlook), now, target)

    def _stepped(self, loop: _Loop, now: Instant, target: Target) -> _Loop:
        """Try a step, and keep it if it is accurate and passes no switch."""
        setting, clock, event_tolerance, crossings = (
            self.setting,
            loop.clock,
            self.setting.event_tolerance,
            loop.crossings,
        )
        length = jnp.where(loop.is_running, target.time - clock.time, 0)
        inset = jnp.minimum(1e-6 * length + event_tolerance, length / 2)

        def inside(state: State, share: Array, time: Array | None = None) -> Instant:
            side = clock.time + jnp.clip(share * length, inset, length - inset)
            time = clock.time + share * length if time is None else time
            return Instant(self.run, state, time, side, now.births, now.windows, length)

        def held(moment: Instant) -> Instant:
            return moment.with_modes(modes, crossings.is_live) if crossings else moment

        modes: Any = inside(now.state, jnp.zeros(())).modes() if crossings else None
        method = (
            partial(implicit.step, ravel=self.run.raveled)
            if setting.resolution.is_implicit
            else runge_kutta.step
        )
        step = method(
            setting.resolution.tableau,
            lambda *at: VectorField(held(inside(*at))).derivatives(),
            now.state,
            length,
        )
        after = step.end()
        errors = control.Errors(now, step, after, loop.highest, clock.slack)
        is_kept = loop.is_running & (errors.worst <= 1)
        status = when(loop.is_running & ~is_kept & (length < 4 * event_tolerance), errors.status, loop.status)
        ends_at_break = target.mark > 0
        if crossings:
            crossing = Crossing(now, clock, step, modes, is_kept)
            is_kept &= ~crossing.is_overshot
            target = target._replace(mark=jnp.where(crossing.is_reached, self.depth, target.mark))
        loop = loop._replace(
            clock=clock.ticked(setting, target, errors.worst, is_kept, loop.is_running),
            peaks={
                key: _peak(peak, now, *key, step, is_kept, ends_at_break) for key, peak in loop.peaks.items()
            },
            status=status,
        )
        has_moved = is_kept & (length > event_tolerance)
        loop = self._saved(loop, clock.time, step, inside, has_moved)
        if loop.history:
            loop = self._remembered(loop, now, step, clock.mark, has_moved)
        if crossings:
            after, time = crossing.moved(
                after, loop.clock.time, lambda state, time: held(inside(state, jnp.ones(()), time))
            )
            noted, status = crossing.noted(crossings, time, errors.worst, is_kept)
            moved = loop.clock._replace(
                time=time, step=jnp.where(crossing.is_overshot, clock.step, loop.clock.step)
            )
            loop = loop._replace(clock=moved, crossings=noted, status=loop.status.worst(status))
        state = now.state | {key: jnp.where(is_kept, after[key], now.state[key]) for key in step.stages.rates}
        return self._limited(loop._replace(population=loop.population._replace(state=state)), clock, step)

    def _limited(self, loop: _Loop, clock: Clock, step: Step) -> _Loop:
        """Stop a run that has failed, has used up its steps, or would do better with the implicit pair."""
        status, most_steps = loop.status, self.setting.limits.most_steps
        if self.setting.resolution.is_implicit:
            most_steps = jnp.minimum(most_steps, stiffness.most_implicit_steps(self.run, step))
        else:
            is_stiff = stiffness.is_stiff(self.run, clock, step, loop.is_running)
            status = status.unless(~is_stiff, Status.inaccurate, Cause.STIFF)
        goes_on = (loop.clock.steps < most_steps) & (status.code == Status.ok) & ~loop.population.overflows
        return loop._replace(status=status, is_running=loop.is_running & goes_on)

    def _inspected(self, loop: _Loop, now: Instant) -> _Loop:
        """Note the largest sizes, and stop at a fault or at the end."""
        sizes = now.sizes()
        highest = loop.highest | {
            name: jnp.maximum(loop.highest[name], lax.stop_gradient(size)) for name, size in sizes.items()
        }
        peaks = {
            (name, is_own): _higher(
                peak,
                sizes[name] if is_own else self.run.everywhere(sizes[name], name),
                now.time,
                loop.is_running,
            )
            for (name, is_own), peak in loop.peaks.items()
        }
        status = loop.population.status.over(self.setting.strata).worst(control.fault(now, sizes, highest))
        status = status.where(loop.is_running, loop.status)
        goes_on = (status.code == Status.ok) & (loop.saves < len(self.times) - 1) & ~loop.population.overflows
        return loop._replace(
            highest=highest, peaks=peaks, status=status, is_running=loop.is_running & goes_on
        )

    def _saved(
        self,
        loop: _Loop,
        start: Array,
        step: Step,
        inside: Callable[[State, Array], Instant],
        has_moved: Array,
    ) -> _Loop:
        run, pace = self.run, 1 / jnp.where(has_moved, step.length, 1)

        def time_of(saves: Array, times: Array = self.times) -> Array:
            return lax.dynamic_index_in_dim(times, saves, keepdims=False, allow_negative_indices=False)

        def is_due(time: Array, status: SolverStatus) -> Array:
            return (
                has_moved
                & (time + self.setting.event_tolerance < loop.clock.time)
                & (status.code == Status.ok)
            )

        def save(held: tuple) -> tuple:
            saved, saves, time, status = held
            share = jnp.where(is_due(time, status), (time - start) * pace, 0)
            now = inside(step.inside(share), share)
            sizes = now.sizes()
            status = control.fault(now, sizes, loop.highest).where(is_due(time, status), status)
            for name, after in run.afters.items():
                # The stepper's shortest delay holds a trace of people, where a delay of 0 holds none.
                sizes[name] -= lax.stop_gradient(jnp.where(after == 0, sizes[name], 0))
            people = map(at_least_zero, (*sizes.values(), *(now.state[key] for key in run.totals.values())))
            row = run.structure.saved.packed([*people, *now.observed(time_of(saves, self.stated_times))])
            # A row whose time has not come is written over later.
            following = saves + is_due(time, status)
            return put_row(saved, saves, row), following, time_of(following), status

        first = loop.saved, loop.saves, time_of(loop.saves), loop.status
        saved, saves, _, status = lax.while_loop(lambda held: any_lane(is_due(*held[2:])), save, first)
        return loop._replace(saved=saved, saves=saves, status=status)

    def _remembered(self, loop: _Loop, now: Instant, step: Step, mark: Array, is_kept: Array) -> _Loop:
        run, end, highest, pieces = self.run, loop.clock.time, dict(loop.highest), {}
        for name, channel in run.row_format.channels.items():
            if channel.is_state:
                pieces[name] = integrated(now.state[name], step.length, step.cubic(step.stages.rates[name]))
            else:
                pieces[name] = step.cubic(step.stages.channels[name])
                highest[name] = jnp.maximum(highest[name], lax.stop_gradient(jnp.abs(pieces[name][0])))
        assert loop.history is not None
        history = loop.history.appended(
            run.row_format.row(now.time, end, mark, now.state[SCALE], pieces),
            is_kept,
            {name: window.moved(end + self.setting.event_tolerance) for name, window in now.windows.items()},
        )
        overflows = loop.population.overflows
        for window in now.windows.values():
            overflows |= loop.is_running & self.setting.of_all(
                jnp.any, window.is_overrun & (window.delay < self.setting.horizon)
            )
        if run.structure.recorded:
            overflows |= history.written >= len(history.rows)
        return loop._replace(
            history=history, highest=highest, population=loop.population._replace(overflows=overflows)
        )


def _higher(best: Peak, size: Array, time: Array, counts: Array | bool = True) -> Peak:
    is_higher = counts & (size > best[0])
    return jnp.where(is_higher, size, best[0]), jnp.where(is_higher, time, best[1])


def _peak(
    best: Peak, now: Instant, name: str, is_own: bool, step: Step, is_kept: Array, ends_at_break: Array
) -> Peak:
    """The higher of the peak so far and the step's own. That may be its end, just before a cohort leaves."""

    def counted(people: Array) -> Array:
        return people if is_own else now.run.everywhere(people, name)

    rates = counted(step.stages.growth[name])
    first, last = rates[0], rates[-1]
    turns = (first > 0) & (last <= 0)

    def searched() -> Peak:
        growth = step.cubic(rates)
        share = first / jnp.where(turns, first - last, 1)
        for _ in range(2):
            slope = polynomial([power * term for power, term in enumerate(growth)][1:], share)
            share = jnp.clip(share - polynomial(growth, share) / jnp.where(slope < 0, slope, -jnp.inf), 0, 1)
        share = jnp.where(turns, share, 1)
        state = step.inside(share)
        size = counted(now.run.size(state, name)) * (
            jnp.exp(state[SCALE]) if now.run.structure.scaling.scaled else 1
        )
        return _higher(best, size, now.time + share * step.length)

    return when(is_kept & (turns | ends_at_break), searched, best)
