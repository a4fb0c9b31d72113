"""What a run recorded, as functions of time."""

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

# From powers of a step's share to powers of a place from -1 to 1.
_CENTRED = np.array([np.pad((Polynomial([0.5, 0.5]) ** power).coef, (0, 4 - power)) for power in range(5)])


class Past:
    """At one point."""

    def __init__(self, run: Run, rows: Array, count: Array) -> None:
        self.structure, self.equations, self.scope = run.structure, run.equations, Scope(run.setting.inputs)
        self._format, self._watched, self._rows = run.row_format, run.watched, rows
        self.horizon, self.steps = run.setting.horizon, count
        self.moment = self.horizon * by_precision(1e-12, 1e-6)  # times closer than this are one time
        end = rows[jnp.maximum(count - 1, 0), RowFormat.END]
        self.edges = jnp.append(jnp.where(jnp.arange(len(rows)) < count, rows[:, RowFormat.START], end), end)

    def _pieces(self, name: str) -> Piecewise:
        columns = self._format.columns[name]
        terms = len(columns)
        return Piecewise(
            self.edges, matmul(self._rows[:, columns.start : columns.stop], _CENTRED[:terms, :terms])
        )

    def _channel(self, name: str, time: Array, side: Array) -> tuple[Array, Array]:
        """A value, and the logarithm of its units."""
        pieces = self._pieces(name)
        step = pieces.panel(side)
        if not self._format.channels[name].is_scaled:
            scale = jnp.zeros(())
        elif SCALE in self._format.channels:
            scale = self._pieces(SCALE).on_panel(step, time)
        else:
            scale = self._rows[step, RowFormat.SCALE]
        return pieces.on_panel(step, time), scale

    def inflow(self, compartment: str, time: Array, side: Array) -> Array:
        value, scale = self._channel(f"into {compartment}", time, side)
        return jnp.where(value < 0, 0, value) * jnp.exp(scale)

    def log_inflow(self, compartment: str, time: Array, side: Array) -> Array:
        """Infections can fall below the smallest float, and their logarithm cannot."""
        value, scale = self._channel(f"into {compartment}", time, side)
        return jnp.log(jnp.abs(value)) + scale

    def _history(self, signal: Expr, time: Array) -> Array | None:
        has_history = signal.op == "size" and signal.data in self.structure.history
        return self.scope.given({TIME: time})(self.structure.history[signal.data]) if has_history else None

    def log_signal(self, signal: Expr, time: Array, side: Array) -> Array:
        value, scale = self._channel(self._watched[signal], time, side)
        found, earlier = jnp.log(jnp.abs(value)) + scale, self._history(signal, time)
        return found if earlier is None else jnp.where(side < 0, jnp.log(earlier), found)

    def at(self, time: Array, side: Array) -> Scope:
        """Formulas at any time. Before time 0 the state stands still, unless a history is given."""

        def signal(node: Expr) -> Array:
            if node.op == "lag":
                delay = self.scope(node.args[1])
                return self.at(time - delay, side - delay)(node.args[0])
            value, scale = self._channel(self._watched[node], time, side)
            found, earlier = value * jnp.exp(scale), self._history(node, time)
            return found if earlier is None else jnp.where(side < 0, earlier, found)

        return self.scope.given({TIME: time}).reading(signal)


def past_of(
    simulation: Simulation,
    values: Mapping[str, Array],
    trace: Solution,
    resolution: Resolution,
    horizon: float,
) -> Past:
    """The simulation must have `recorded` some compartment."""
    assert trace.past is not None
    return Past(simulation.prepare(values, jnp.asarray(horizon), resolution, jnp.ones(4))[0], *trace.past)
