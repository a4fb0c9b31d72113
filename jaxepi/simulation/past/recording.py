"""What a run recorded, as functions of time.

A run that is asked to record keeps one row for each step. It holds a polynomial in time for every signal, and for the
inflow at age 0 of each recorded compartment. These *channels* may jump between steps, so each is read at a `time` and
on a `side`: another time, which lies within the step that is meant.
"""

from __future__ import annotations

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxepi.model.expression import TIME, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.piecewise import Piecewise
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.history import RowFormat
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import Resolution
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.time.stepper import Solution

# Takes a quartic's coefficients in s, which runs from 0 to 1 over a step, to those in 2s - 1, as `Piecewise` has them.
_CENTRED = np.array([np.pad((Polynomial([0.5, 0.5]) ** power).coef, (0, 4 - power)) for power in range(5)])


class Past:
    """The record of one point's run, of which the first `count` rows are filled."""

    def __init__(self, run: Run, rows: Array, count: Array) -> None:
        self.structure, self.equations, self.scope = run.structure, run.equations, Scope(run.setting.inputs)
        self._format, self._watched, self._rows = run.row_format, run.watched, rows
        self.horizon, self.steps = run.setting.horizon, count
        self.event_tolerance = self.horizon * by_precision(1e-12, 1e-6)  # times closer than this are one time
        end = rows[jnp.maximum(count - 1, 0), RowFormat.END]
        # The times between the steps. Unused rows are steps of no length at the end.
        self.edges = jnp.append(jnp.where(jnp.arange(len(rows)) < count, rows[:, RowFormat.START], end), end)

    def _polynomials(self, name: str) -> Piecewise:
        columns = self._format.columns[name]
        terms = len(columns)
        return Piecewise(
            self.edges, matmul(self._rows[:, columns.start : columns.stop], _CENTRED[:terms, :terms])
        )

    def _channel(self, name: str, time: Array, side: Array) -> tuple[Array, Array]:
        """A value, and the logarithm of its unit. Channels of the infected are in units of their overall size."""
        polynomials = self._polynomials(name)
        step = polynomials.panel(side)
        if not self._format.channels[name].is_scaled:
            log_unit = jnp.zeros(())
        elif SCALE in self._format.channels:
            log_unit = self._polynomials(SCALE).on_panel(step, time)
        else:
            log_unit = self._rows[step, RowFormat.SCALE]
        return polynomials.on_panel(step, time), log_unit

    def inflow(self, compartment: str, time: Array, side: Array) -> Array:
        """Those who enter a recorded compartment at age 0, in a unit of time."""
        value, log_unit = self._channel(f"into {compartment}", time, side)
        return jnp.where(value < 0, 0, value) * jnp.exp(log_unit)

    def log_inflow(self, compartment: str, time: Array, side: Array) -> Array:
        """Infections can fall below the smallest float, and their logarithm cannot."""
        value, log_unit = self._channel(f"into {compartment}", time, side)
        return jnp.log(jnp.abs(value)) + log_unit

    def _history(self, signal: Expr, time: Array) -> Array | None:
        """A size before time 0, if the sweep's `history` gives it."""
        has_history = signal.op == "size" and signal.data in self.structure.history
        return self.scope.given({TIME: time})(self.structure.history[signal.data]) if has_history else None

    def log_signal(self, signal: Expr, time: Array, side: Array) -> Array:
        """The logarithm of a size or of an integral over age."""
        value, log_unit = self._channel(self._watched[signal], time, side)
        found, earlier = jnp.log(jnp.abs(value)) + log_unit, self._history(signal, time)
        return found if earlier is None else jnp.where(side < 0, jnp.log(earlier), found)

    def at(self, time: Array, side: Array) -> Scope:
        """Formulas at any time. Before time 0 the state stands still, unless a history is given."""

        def signal(node: Expr) -> Array:
            if node.op == "lag":
                # One delay earlier, `side` may lie in another step than `time`. So only its direction is kept.
                beside = time + jnp.clip(side - time, -self.event_tolerance, self.event_tolerance)
                delay = self.scope(node.args[1])
                return self.at(time - delay, beside - delay)(node.args[0])
            value, log_unit = self._channel(self._watched[node], time, side)
            found, earlier = value * jnp.exp(log_unit), self._history(node, time)
            return found if earlier is None else jnp.where(side < 0, earlier, found)

        return self.scope.given({TIME: time}).reading(signal)


def past_of(
    simulation: Simulation,
    values: Mapping[str, Array],
    solution: Solution,
    resolution: Resolution,
    horizon: float,
) -> Past:
    """The past of a run whose simulation has `recorded` some compartment."""
    assert solution.past is not None
    any_limits = jnp.ones(4)  # the run is only built for its layout, and takes no step
    run, _ = simulation.prepare(values, jnp.asarray(horizon), resolution, any_limits)
    return Past(run, *solution.past)
