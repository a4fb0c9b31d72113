"""The past of a run, for its delays: one row for each accepted step, in a ring.

A *channel* is a quantity that something looks back at, such as a lagged formula or the inflow of a compartment with a
fixed stay. A row holds each channel's polynomial over its step, from the step's dense output. So a delayed value has
an error of order 4 in the length of that step, and jumps exactly where the channel did.

Each delay keeps a cursor in the rows, and reads only a window of a few rows from there. Reading thus costs the same
however long the delay is. A delay that is shorter than the step extrapolates the newest row. One that spans more steps
than the ring has rows is overrun, and the point must be run again with a longer ring.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.numerics.polynomials import polynomial
from jaxepi.simulation.methods.runge_kutta import put_row

# The rows that a delay may read in one step. So a step spans few past steps, and cannot skip what they resolved.
_WINDOW_ROWS = 4
_CUBIC_TERMS = 4
_MOST_LOG_RATIO = 600  # between the scales of the infected then and now, short of overflow


class Channel(NamedTuple):
    name: str
    is_scaled: bool = False  # held, as the infected are, in units of exp(scale): see `simulation.scaling`
    is_state: bool = False  # it is the state of the same name. Its rate has a cubic, so it has a quartic


class RowFormat:
    """Where each thing is in a row.

    First come the times of the step's start and end, the order of the discontinuity at its start, and the logarithm of
    the infected's scale there. Then come the channels' coefficients in the share of the step, the constant first.
    """

    START, END, ORDER, SCALE = range(4)

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        self.channels = {channel.name: channel for channel in channels}
        self.columns, self.width = {}, self.SCALE + 1
        for channel in channels:
            terms = _CUBIC_TERMS + channel.is_state
            self.columns[channel.name] = range(self.width, self.width + terms)
            self.width += terms

    def row(
        self,
        start: Array,
        end: Array,
        order: Array,
        scale: Array,
        polynomials: Mapping[str, tuple[Array, ...]],
    ) -> Array:
        coefficients = (term for name in self.channels for term in polynomials[name])
        return jnp.stack([start, end, order, scale, *coefficients])

    def piece(self, columns: Array, name: str, scale: Array) -> Array:
        """A step's start, one over its length, and a channel's coefficients in the units of the present `scale`.

        `columns` is one row, or several side by side.
        """
        coefficients = columns[self.columns[name].start : self.columns[name].stop]
        if self.channels[name].is_scaled:
            coefficients *= jnp.exp(jnp.minimum(columns[self.SCALE] - scale, _MOST_LOG_RATIO))
        start = columns[self.START : self.START + 1]
        return jnp.concatenate([start, 1 / (columns[self.END] - start), coefficients])


def _value(piece: Array, time: Array) -> Array:
    """The polynomial of a `RowFormat.piece` at a time."""
    start, inverse_length, *coefficients = piece
    return polynomial(coefficients, (time - start) * inverse_length)


class History(NamedTuple):
    rows: Array  # a ring, whose length is a power of two
    written: Array  # the number of rows since the start
    last: Array  # the newest row
    cursors: dict[str, Array]  # for each delay, the number of the row that it has reached

    @classmethod
    def empty(cls, width: int, length: int, delays: Mapping[str, Array]) -> "History":
        """Until a row is written, all channels are 0 on a step from -1 to 0."""
        count, last = jnp.zeros((), jnp.int32), jnp.asarray(np.append(-1.0, np.zeros(width - 1)))
        rows = jnp.zeros((length, width), last.dtype)
        return cls(rows.at[-1].set(last), count, last, dict.fromkeys(delays, count))

    @property
    def last_length(self) -> Array:
        return self.last[RowFormat.END] - self.last[RowFormat.START]

    def appended(self, row: Array, is_accepted: Array, cursors: dict[str, Array]) -> "History":
        """With one more row if the step `is_accepted`. If not, the row only fills the free slot."""
        rows = put_row(self.rows, self.written & (len(self.rows) - 1), row)
        cursors = {
            name: jnp.where(is_accepted, cursor, self.cursors[name]) for name, cursor in cursors.items()
        }
        return History(rows, self.written + is_accepted, jnp.where(is_accepted, row, self.last), cursors)


class Window:
    """The rows that one delay looks back at during a step. The newest row stands in for those still to come."""

    def __init__(self, history: History, row_format: RowFormat, name: str, delay: Array) -> None:
        self.delay, self.history = delay, history
        self._cursor, self._format = history.cursors[name], row_format
        self.is_overrun = history.written - self._cursor >= len(history.rows)
        numbers = self._cursor + np.arange(_WINDOW_ROWS, dtype=np.int32)
        slots = jnp.minimum(numbers, history.written - 1) & (len(history.rows) - 1)
        self._exists = numbers < history.written
        self._columns = history.rows.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False).T
        self._starts, self._ends = (
            self._columns[RowFormat.START] + delay,
            self._columns[RowFormat.END] + delay,
        )

    def delayed_starts(self) -> tuple[Array, Array]:
        """The time at which the delay reaches each row, or infinity, and the order of the discontinuity there."""
        return jnp.where(self._exists, self._starts, jnp.inf), self._columns[RowFormat.ORDER]

    def runs_out(self) -> Array:
        """The time from which the delay needs a row beyond these, or infinity if there is none yet."""
        return jnp.where(self._cursor + _WINDOW_ROWS < self.history.written, self._ends[-1], jnp.inf)

    def cursor_at(self, time: Array) -> Array:
        """The number of the row that the delay reads at `time`, which is no later than `runs_out`."""
        return self._cursor + (self._exists & (self._ends <= time)).sum(dtype=jnp.int32)

    def read(self, name: str, time: Array, side: Array, scale: Array) -> Array:
        """A channel's value one delay before `time`.

        The row is chosen by `side`, a time just inside the present step, so that a jump at either end of the step is
        read from the correct side.
        """
        chosen, *later = self._format.piece(self._columns, name, scale).T
        for piece, has_begun in zip(later, self._starts[1:] <= side, strict=True):
            chosen = jnp.where(has_begun, piece, chosen)
        return _value(chosen, time - self.delay)

    def forecast(self, name: str, time: Array, scale: Array) -> Array:
        """A channel's value at `time` itself, extrapolated from the newest row."""
        return _value(self._format.piece(self.history.last, name, scale), time)
