"""Where each step ends: as far on as its error allows, but never past a break.

A break is a time at which something jumps. A delay brings it round again, smoothed once, so each break has a mark
that counts the delays through which it must still be followed.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.across import whole
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.history import RowFormat, Window
from jaxepi.simulation.setting import Setting

_SLIVER = 30  # ticks: a shorter step only separates events that fall together
_MOST_CREDIT = 128  # steps


class Target(NamedTuple):
    """The end of the step that is being tried."""

    time: Array
    mark: Array
    is_free: Array  # whether the error alone chose it


class Clock(NamedTuple):
    time: Array
    previous: Array  # the time a step ago
    step: Array  # the length that the error suggests
    last_error: Array  # its logarithm
    mark: Array  # of the break at this time
    slack: Array  # see `Errors`
    steps: Array
    credit: Array  # steps taken beyond those that `steps_per_break` asks for

    @classmethod
    def first(cls, horizon: Array, mark: float) -> "Clock":
        zero = jnp.zeros(())
        return cls(zero, zero, 1e-5 * horizon, zero, zero + mark, zero + 1e-3, jnp.zeros((), jnp.int32), zero)

    def target(
        self, setting: Setting, stop: Array, mark: Array, windows: Iterable[Window], pauses: Iterable[Array]
    ) -> Target:
        """`stop` is the next break that does not come through a delay, and `mark` its mark.

        A step does not pass the `pauses` either, though nothing jumps there.
        """
        event_tolerance, longest = setting.event_tolerance, self.step

        def if_ahead(time: Array) -> Array:
            """A time that the run has reached must not hold it there."""
            return jnp.where(time > self.time + event_tolerance, time, jnp.inf)

        stops = [(time, jnp.ones(())) for time in (setting.end, *map(if_ahead, pauses))]
        for window in windows:
            echoes = [
                *window.echoes(),
                (jnp.where(self.mark > 0, self.time + window.delay, jnp.inf), self.mark),
            ]
            stops += [(if_ahead(time), left) for time, left in echoes]
            stops.append((lax.stop_gradient(window.horizon()), jnp.ones(())))
            # A forecast reaches only a few times the length of the step that it comes from.
            last = window.history.last
            longest = jnp.minimum(
                longest, jnp.maximum(window.delay, 6 * (last[RowFormat.END] - last[RowFormat.START]))
            )
        times, marks = (
            jnp.stack([stop, *(time for time, _ in stops)]),
            jnp.stack([mark + 1, *(m for _, m in stops)]),
        )
        # Of stops that fall together, the sharpest break gives the mark, and the time with its derivative.
        marks = jnp.where(times <= lax.stop_gradient(times).min() + event_tolerance, marks, 0)
        mark = marks.max()
        for time, is_sharpest in zip(times[::-1], (marks == mark)[::-1], strict=True):
            stop = jnp.where(is_sharpest, time, stop)
        for stratum in setting.strata:
            times, marks = whole(stop, [stratum]), whole(mark, [stratum])
            marks = jnp.where(times <= lax.stop_gradient(times).min() + event_tolerance, marks, 0)
            stop, mark = times[jnp.argmax(marks)], marks.max()
        stop = jnp.where(stop < self.time, self.time, stop)
        distance, longest = lax.stop_gradient((stop - self.time, setting.of_all(jnp.min, longest)))
        owed = jnp.round(setting.limits.steps_per_break - self.credit)
        longest = jnp.minimum(
            longest, jnp.maximum(jnp.where(owed > 1, distance / owed, jnp.inf), _SLIVER * event_tolerance)
        )
        arrives = distance <= 1.02 * longest
        # Two equal steps are better than a full one and a sliver.
        length = jnp.where(distance < 2 * longest, distance / 2, longest)
        end = jnp.where(arrives, stop, self.time + length)
        return Target(end, jnp.where(arrives, mark - 1, 0), ~arrives & (length == self.step))

    def ticked(
        self, setting: Setting, target: Target, error: Array, is_kept: Array, is_running: Array
    ) -> "Clock":
        """A proportional-integral controller (Gustafsson 1991), which does not hunt where stability limits the step."""
        length, mark, order = (
            lax.stop_gradient(target.time - self.time),
            target.mark,
            setting.resolution.tableau.order,
        )
        log_error = jnp.log(jnp.where(error < 1e9, jnp.maximum(error, 1e-7), 1e9))
        change = jnp.where(
            is_kept, -0.85 / order * log_error + 0.2 / order * self.last_error, -1 / order * log_error
        )
        step = length * jnp.clip(0.9 * jnp.exp(change), 0.15, 8)
        # A step that was cut short says little about the next.
        step = jnp.where(is_kept & ~target.is_free & (error < 0.3), jnp.maximum(step, self.step), step)
        slack = jnp.where(
            mark > 0, 1e-3, jnp.where(self.slack > by_precision(1e-280, 1e-30), self.slack / 2, 0)
        )
        earned = jnp.where(
            length > _SLIVER * setting.event_tolerance, 1 - (mark > 0) * setting.limits.steps_per_break, 0
        )
        moved = Clock(
            target.time,
            self.time,
            step,
            jnp.maximum(log_error, -5),
            jnp.where(length > setting.event_tolerance, mark, jnp.maximum(mark, self.mark)),
            slack,
            self.steps,
            jnp.minimum(self.credit + earned, _MOST_CREDIT),
        )
        kept = Clock(*(jnp.where(is_kept, new, old) for new, old in zip(moved, self, strict=True)))
        return kept._replace(step=step, steps=self.steps + is_running)
