"""The past, as one row for each step taken: a cubic in time for each channel that something looks back at.

A delay keeps a cursor in the rows, so reading costs the same however long the delay is.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.polynomials import polynomial

WINDOW = 4  # rows that one step may read: a step cannot skip detail that was there the first time


class Channel(NamedTuple):
    name: str
    is_scaled: bool = False  # held in the units of the infected compartments
    is_state: bool = False  # it is the state of the same name, whose derivative the step gives


class RowFormat:
    """Where each thing is in a row."""

    START, END, MARK, SCALE = range(4)

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        self.channels = {channel.name: channel for channel in channels}
        self.columns, self.width = {}, 4
        for channel in channels:
            self.columns[channel.name] = range(self.width, self.width + 4 + channel.is_state)
            self.width += 4 + channel.is_state

    def row(
        self, start: Array, end: Array, mark: Array, scale: Array, pieces: Mapping[str, tuple[Array, ...]]
    ) -> Array:
        return jnp.stack(
            [start, end, mark, scale, *(term for name in self.channels for term in pieces[name])]
        )

    def piece(self, columns: Array, name: str, scale: Array) -> Array:
        """A channel's start, pace and coefficients in the units of `scale`. `columns` is one row, or several."""
        coefficients = columns[self.columns[name].start : self.columns[name].stop]
        if self.channels[name].is_scaled:
            coefficients *= jnp.exp(jnp.minimum(columns[self.SCALE] - scale, 600))
        start = columns[self.START : self.START + 1]
        return jnp.concatenate([start, 1 / (columns[self.END] - start), coefficients])


def _value(piece: Array, time: Array) -> Array:
    start, pace, *coefficients = piece
    return polynomial(coefficients, (time - start) * pace)


class History(NamedTuple):
    rows: Array  # a ring, whose length is a power of two
    written: Array  # rows, since the start
    last: Array  # the newest row
    cursors: dict[str, Array]  # for each delay, the row that it has reached

    @classmethod
    def empty(cls, width: int, length: int, delays: Mapping[str, Array]) -> "History":
        count, last = jnp.zeros((), jnp.int32), jnp.asarray(np.append(-1.0, np.zeros(width - 1)))
        rows = jnp.zeros((length, width), last.dtype)
        return cls(rows.at[-1].set(last), count, last, dict.fromkeys(delays, count))

    def appended(self, row: Array, is_kept: Array, cursors: dict[str, Array]) -> "History":
        """A row that is not kept is written too, where the next one will go over it."""
        rows = put_row(self.rows, self.written & (len(self.rows) - 1), row)
        cursors = {name: jnp.where(is_kept, cursor, self.cursors[name]) for name, cursor in cursors.items()}
        return History(rows, self.written + is_kept, jnp.where(is_kept, row, self.last), cursors)


def put_row(table: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


class Window:
    """The rows that one delay looks back at during a step. The newest row stands in for those still to come."""

    def __init__(self, history: History, row_format: RowFormat, name: str, delay: Array) -> None:
        self.delay, self.history, self.cursor = delay, history, history.cursors[name]
        index = self.cursor + np.arange(WINDOW, dtype=np.int32)
        slots = jnp.minimum(index, history.written - 1) & (len(history.rows) - 1)
        self._columns = history.rows.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False).T
        self._exists, self._format = index < history.written, row_format
        self.is_overrun = history.written - self.cursor >= len(history.rows)
        self._starts, self._ends = (self._columns[end] + delay for end in (RowFormat.START, RowFormat.END))

    def echoes(self) -> list[tuple[Array, Array]]:
        """When the marked breaks in these rows come round again, each with its mark."""
        marks = jnp.where(self._exists, self._columns[RowFormat.MARK], 0)
        return list(zip(jnp.where(marks > 0, self._starts, jnp.inf), marks, strict=True))

    def horizon(self) -> Array:
        """The time at which these rows run out."""
        return jnp.where(self.cursor + WINDOW < self.history.written, self._ends[-1], jnp.inf)

    def moved(self, time: Array) -> Array:
        return self.cursor + (self._exists & (self._ends <= time)).sum(dtype=jnp.int32)

    def read(self, name: str, time: Array, side: Array, scale: Array) -> Array:
        """A channel's value one delay before `time`. Past the newest row, that row is extrapolated."""
        chosen, *later = self._format.piece(self._columns, name, scale).T
        for piece, has_begun in zip(later, self._starts[1:] <= side, strict=True):
            chosen = jnp.where(has_begun, piece, chosen)
        return _value(chosen, time - self.delay)

    def forecast(self, name: str, time: Array, scale: Array) -> Array:
        return _value(self._format.piece(self.history.last, name, scale), time)
