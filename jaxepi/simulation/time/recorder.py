"""Writing each accepted step into the history, and telling when that has run out of rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.simulation.history import History
from jaxepi.simulation.methods.runge_kutta import State, integrated
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.time.trial import Trial


def first_history(run: Run) -> History | None:
    """None if nothing looks back."""
    if not run.row_format.channels:
        return None
    resolution = run.setting.resolution
    length = resolution.recorded_rows if run.structure.recorded else resolution.history_rows
    return History.empty(run.row_format.width, length, run.delays)


def with_step(history: History, trial: Trial, order: Array, end: Array, has_moved: Array) -> History:
    """With a row for a step from a discontinuity of this `order` to the time `end`, if it `has_moved` the run there."""
    run, start, step = trial.run, trial.start, trial.step
    polynomials = {}
    for name, channel in run.row_format.channels.items():
        if channel.is_state:
            polynomials[name] = integrated(
                start.state[name], step.length, step.cubic(step.stages.rates[name])
            )
        else:
            polynomials[name] = step.cubic(step.stages.channels[name])
    row = run.row_format.row(start.time, end, order, start.state[SCALE], polynomials)
    cursors = {
        name: window.cursor_at(end + run.setting.event_tolerance) for name, window in start.windows.items()
    }
    return history.appended(row, has_moved, cursors)


def largest_values(largest: State, trial: Trial) -> State:
    """`largest`, with the channels' values at the start of this step."""
    channels = trial.step.stages.channels
    return largest | {
        name: jnp.maximum(largest[name], lax.stop_gradient(jnp.abs(values[0])))
        for name, values in channels.items()
    }


def overflows(history: History, trial: Trial, is_running: Array) -> Array:
    """Whether a row that is still needed has been written over, so that the point needs a higher capacity."""
    setting, found = trial.run.setting, jnp.asarray(False)
    for window in trial.start.windows.values():
        # A delay that is longer than the run never reads a row.
        found |= is_running & setting.of_all(jnp.any, window.is_overrun & (window.delay < setting.horizon))
    if trial.run.structure.recorded:
        found |= history.written >= len(history.rows)
    return found
