"""The time loop: adaptive Runge-Kutta steps from one discontinuity to the next.

Age has been discretised by the schemes, so this integrates a system of delay differential equations with jumps.
`Stepper._advance` is one pass of the loop, and each of its parts has a module of its own:

    events, faults                             what is due at the start of a step, and whether the model makes sense
    detector, discontinuities, controller      where the step ends
    trial, step_error, crossings               the step, and whether it is accepted
    peaks, saving, recorder                    what is read from its dense output
    stiffness                                  whether the implicit pair would do better

The loop runs until the last of the points that are computed side by side has ended. So every part takes a flag, and
changes nothing for a point that is not running or a step that is rejected. A run that cannot go on stops with a status
and keeps what it has saved. Only the error of each step is controlled here: `simulation.refine` estimates the run's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.numerics.lanes import any_lane, when
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.history import History, Window
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.run import Run
from jaxepi.simulation.time import recorder, stiffness
from jaxepi.simulation.time.controller import Controller, ControllerState, Target
from jaxepi.simulation.time.crossings import Crossing, CrossingState
from jaxepi.simulation.time.detector import EventDetector, Lookahead
from jaxepi.simulation.time.discontinuities import Stop, next_stop
from jaxepi.simulation.time.events import Events
from jaxepi.simulation.time.faults import fault
from jaxepi.simulation.time.features import features_of
from jaxepi.simulation.time.peaks import Peaks
from jaxepi.simulation.time.saving import SavedRows, Saver
from jaxepi.simulation.time.slots import EventState
from jaxepi.simulation.time.step_error import StepError
from jaxepi.simulation.time.trial import Trial
from jaxepi.status import Status

_SHORTEST_STEP = 4  # event tolerances. A shorter step that is rejected ends the run


class Solution(NamedTuple):
    """One run at one resolution."""

    saved: Array  # by time and column, and NaN from where the run ended
    peaks: Array  # in the order of `Structure.peaks`
    peak_times: Array
    status: Array
    cause: Array
    steps: Array
    ending: Array  # two times between which it ended
    overflows: Array  # it needs a higher `Resolution.capacity`
    quadrature_error: Array  # of the schemes' integrals over age, relative
    past: tuple[Array, Array] | None  # the history's rows and their number, if they were asked for

    @property
    def is_stiff(self) -> Array:
        """Whether it stopped because it needs the implicit pair."""
        return self.cause == Cause.STIFF.code()


class _Loop(NamedTuple):
    """What a model does not need is None, and costs nothing."""

    progress: ControllerState
    population: EventState
    history: History | None
    lookahead: Lookahead | None
    crossings: CrossingState | None  # of *state events*: switches whose time depends on the population
    largest: State  # so far, of each compartment's size and each channel of the history
    peaks: Peaks
    saved: SavedRows
    status: SolverStatus
    is_running: Array

    def ended_unless(self, goes_on: Array) -> "_Loop":
        """Stop running unless it `goes_on`, its status is ok, and nothing has overflowed its capacity."""
        goes_on &= (self.status.code == Status.ok) & ~self.population.overflows
        return self._replace(is_running=self.is_running & goes_on)


class _Decision(NamedTuple):
    """What became of a trial step."""

    is_accepted: Array
    error: Array  # over the tolerance
    crossing: Crossing | None


class Stepper:
    def __init__(self, run: Run, times: Array) -> None:
        """`times` are those to save. They rise from 0 or later."""
        features = features_of(run)
        self._run, self._setting = run, run.setting
        self._events = Events(run, features)
        self._detector = EventDetector(run, features, run.setting.horizon / max(len(times) - 1, 1))
        self._controller = Controller(run)
        self._saver = Saver(run, times)

    def solve(self, status: SolverStatus) -> Solution:
        """`status` is what is known before the run, which takes no step unless that is ok."""
        last = lax.while_loop(lambda loop: any_lane(loop.is_running), self._advance, self._first(status))
        return self._solution(last)

    def _advance(self, loop: _Loop) -> _Loop:
        """Carry out the events that are due, and try one step."""
        before = loop.progress
        loop, now = self._after_events(loop)
        loop = self._inspected(loop, now)
        loop, target = self._planned(loop, now)

        length = jnp.where(loop.is_running, target.time - now.time, 0)
        trial = Trial(now, length, loop.crossings.is_unfrozen if loop.crossings else None)
        loop, decision = self._decided(loop, trial, target)

        loop = self._with_output(loop, trial, before, target, decision.is_accepted)
        loop = self._with_end_state(loop, trial, before, decision)
        return self._within_limits(loop, trial, before)

    def _first(self, status: SolverStatus) -> _Loop:
        run, population = self._run, self._events.first()
        channels = (name for name, channel in run.row_format.channels.items() if not channel.is_state)
        status = status.worst(population.status).over(self._setting.strata)
        return _Loop(
            progress=self._controller.first(),
            population=population,
            history=recorder.first_history(run),
            lookahead=self._detector.first(),
            crossings=CrossingState.first() if run.equations.thresholds else None,
            largest=dict.fromkeys((*run.members, *channels), jnp.zeros(())),
            peaks=Peaks.first(run),
            saved=self._saver.first(),
            status=status,
            is_running=(status.code == Status.ok) & ~population.overflows,
        )

    def _after_events(self, loop: _Loop) -> tuple[_Loop, Instant]:
        """The loop after the events that are due, and the system as they leave it, where the step starts."""
        run, time, windows = self._run, loop.progress.time, {}
        if loop.history:
            windows = {
                name: Window(loop.history, run.row_format, name, delay) for name, delay in run.delays.items()
            }

        def observe(population: EventState) -> Instant:
            side = time + self._setting.event_tolerance
            return Instant(run, population.state, time, side, population.births, windows)

        population = self._events.happen(loop.population, observe, loop.is_running)
        return loop._replace(population=population), observe(population)

    def _inspected(self, loop: _Loop, now: Instant) -> _Loop:
        """Note the sizes at the start of a step. End the run at a fault, or when all is saved."""
        sizes, largest = now.sizes(), dict(loop.largest)
        for name, size in sizes.items():
            largest[name] = jnp.maximum(largest[name], lax.stop_gradient(size))
        status = loop.population.status.over(self._setting.strata).worst(fault(now, sizes, largest))
        loop = loop._replace(
            largest=largest,
            peaks=loop.peaks.with_moment(self._run, sizes, now.time, loop.is_running),
            status=status.where(loop.is_running, loop.status),
        )
        return loop.ended_unless(~self._saver.is_complete(loop.saved))

    def _planned(self, loop: _Loop, now: Instant) -> tuple[_Loop, Target]:
        """Where the step is to end."""
        next_jump = self._events.next_jump(loop.population, now.time)
        lookahead, next_jump, smooth_stops = self._detector.ahead(
            loop.lookahead, loop.population, now.time, next_jump, loop.is_running
        )
        if loop.crossings:
            smooth_stops.append(loop.crossings.retry_until)
        here, windows = Stop(now.time, loop.progress.order), now.windows.values()
        stop = next_stop(self._run, here, next_jump, smooth_stops, windows)
        return loop._replace(lookahead=lookahead), self._controller.target(loop.progress, stop, windows)

    def _decided(self, loop: _Loop, trial: Trial, target: Target) -> tuple[_Loop, _Decision]:
        """Accept a step that is accurate and overshoots no state event, and move the time on."""
        error = StepError(trial, loop.largest, loop.progress.slack)
        is_accepted = loop.is_running & (error.ratio <= 1)
        is_shortest = trial.length < _SHORTEST_STEP * self._setting.event_tolerance
        status = when(loop.is_running & ~is_accepted & is_shortest, error.status, loop.status)
        crossing = Crossing(trial, loop.progress.proposed_length, is_accepted) if loop.crossings else None
        if crossing:
            is_accepted &= ~crossing.is_overshot
            target = target._replace(order=jnp.where(crossing.is_reached, 0, target.order))
        progress = self._controller.updated(loop.progress, target, error.ratio, is_accepted, loop.is_running)
        return loop._replace(progress=progress, status=status), _Decision(is_accepted, error.ratio, crossing)

    def _with_output(
        self, loop: _Loop, trial: Trial, before: ControllerState, target: Target, is_accepted: Array
    ) -> _Loop:
        """Read the peaks, the saved values and a row of the history from an accepted step."""
        end, has_moved = loop.progress.time, is_accepted & (trial.length > self._setting.event_tolerance)
        peaks = loop.peaks.with_step(trial, is_accepted, self._controller.is_discontinuous(target))
        saved, status = self._saver.with_step(loop.saved, trial, end, has_moved, loop.largest, loop.status)
        loop = loop._replace(peaks=peaks, saved=saved, status=status)
        if not loop.history:
            return loop
        history = recorder.with_step(loop.history, trial, before.order, end, has_moved)
        overflows = loop.population.overflows | recorder.overflows(history, trial, loop.is_running)
        return loop._replace(
            history=history,
            largest=recorder.largest_values(loop.largest, trial),
            population=loop.population._replace(overflows=overflows),
        )

    def _with_end_state(
        self, loop: _Loop, trial: Trial, before: ControllerState, decision: _Decision
    ) -> _Loop:
        """Move the state to the end of an accepted step, which may be a state event."""
        start_state, end_state, crossing = trial.start.state, trial.end_state, decision.crossing
        if crossing and loop.crossings:
            end_state, time = crossing.with_derivatives(loop.progress.time)
            crossings, status = crossing.updated(loop.crossings, time, decision.error, decision.is_accepted)
            # A step that only overshot was not too long for its error.
            proposed = jnp.where(crossing.is_overshot, before.proposed_length, loop.progress.proposed_length)
            progress = loop.progress._replace(time=time, proposed_length=proposed)
            loop = loop._replace(progress=progress, crossings=crossings, status=loop.status.worst(status))
        moved = {
            key: jnp.where(decision.is_accepted, end_state[key], start_state[key])
            for key in trial.step.stages.rates
        }
        return loop._replace(population=loop.population._replace(state=start_state | moved))

    def _within_limits(self, loop: _Loop, trial: Trial, before: ControllerState) -> _Loop:
        """End a run that has failed, has used up its steps, or would do better with the implicit pair."""
        most_steps = self._setting.limits.most_steps
        if self._setting.resolution.is_implicit:
            most_steps = jnp.minimum(most_steps, stiffness.most_implicit_steps(trial))
        else:
            is_stiff = stiffness.is_stiff(trial, before, loop.is_running)
            loop = loop._replace(status=loop.status.unless(~is_stiff, Status.inaccurate, Cause.STIFF))
        return loop.ended_unless(loop.progress.steps < most_steps)

    def _solution(self, loop: _Loop) -> Solution:
        run, peaks = self._run, loop.peaks.packed(self._run)
        status = loop.status.unless(~loop.population.overflows, Status.inaccurate, Cause.CAPACITY)
        status = status.unless(self._saver.is_complete(loop.saved), Status.inaccurate, Cause.STEP_LIMIT)
        last_step = jnp.stack([loop.progress.previous_time, loop.progress.time])
        past = (loop.history.rows, loop.history.written) if loop.history and run.structure.recorded else None
        return Solution(
            saved=self._saver.table(loop.saved),
            peaks=peaks.size,
            peak_times=peaks.time,
            status=status.code,
            cause=status.cause,
            steps=loop.progress.steps,
            ending=jnp.clip(last_step, *self._saver.unfilled_interval(loop.saved)),
            overflows=loop.population.overflows,
            quadrature_error=self._setting.of_all(jnp.max, run.quadrature_error),
            past=past,
        )
