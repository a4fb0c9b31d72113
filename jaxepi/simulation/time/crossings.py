"""Switches on the population, such as `I > 100`.

A step keeps each switch as it was at its start, so the step is smooth. If the level crosses during the step, the step
is tried again, up to just past the crossing. That time is then a break, and it has a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model.across import whole
from jaxepi.numerics.lanes import when
from jaxepi.numerics.polynomials import polynomial
from jaxepi.numerics.status import SolverStatus
from jaxepi.numerics.switches import root_shift
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import State, Step
from jaxepi.simulation.time.clock import Clock
from jaxepi.status import Status

_BATCH = 64  # crossings whose pace is judged together
_MOST_CROSSINGS = 20_000  # a pace that would give more in a whole run is chatter


class Crossings(NamedTuple):
    """What a run keeps from step to step."""

    aim: Array  # where the next try must end, or infinity
    is_live: Array  # the last try gave no number, so the next one may not carry a formula past its switch
    crossed: Array  # times in this batch
    since: Array  # the time at which this batch began

    @classmethod
    def first(cls) -> "Crossings":
        zero = jnp.zeros(())
        return cls(zero + jnp.inf, zero != 0, zero, zero)


class Crossing:
    """The first crossing in a step that has been tried. `modes` are the switches at its start."""

    def __init__(self, now: Instant, clock: Clock, step: Step, modes: Array, is_accurate: Array) -> None:
        self.run, self.step, setting = now.run, step, now.setting
        sides, modes, length, usual, time = lax.stop_gradient(
            (self._of_all(step.stages.sides, 1), self._of_all(modes, 0), step.length, clock.step, clock.time)
        )
        # Each margin is positive while its switch stays as it was, and also within rounding of that.
        rounding = 8 * jnp.finfo(length.dtype).eps * jnp.abs(sides).max((0, 2))
        margins = (sides[..., 1] - sides[..., 0]) * jnp.where(modes != 0, 1, -1) + rounding
        cubic = [margins[0], *step.cubic(margins)[1:]]
        lowest, bracket = _first_dip(cubic, margins[-1])
        crosses = is_accurate & (margins[0] >= 0) & (lowest < 0)
        none = jnp.full_like(lowest, 2)
        shares = when(crosses.any(), lambda: jnp.where(crosses, _root(cubic, bracket), 2), none)
        self.first = jnp.arange(len(shares)) == jnp.argmin(shares)
        close = jnp.maximum(0.1 * setting.limits.step_tolerance * usual, 8 * setting.event_tolerance)
        self.is_overshot = jnp.any(crosses & ((1 - shares) * length > close) & (lowest < -rounding))
        self.is_reached = crosses.any() & ~self.is_overshot
        self._aim = time + shares.min() * length + close / 2

    def _of_all(self, values: Array, axis: int) -> Array:
        """With the switches of every group along their `axis`. Groups take their steps together."""
        every = whole(values, self.run.setting.strata).reshape(-1, *values.shape)
        return jnp.moveaxis(every, 0, axis).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])

    def moved(
        self, state: State, time: Array, at_end: Callable[[State, Array], Instant]
    ) -> tuple[State, Array]:
        """The step's last state and time, with the derivatives that they have at the crossing."""
        rates = {key: rates[-1] for key, rates in self.step.stages.rates.items()}

        def levels(moving: State, time: Array) -> Array:
            sides = at_end(state | moving, time).sides()
            return self._of_all(sides[:, 1] - sides[:, 0], 0)

        def shift() -> Array:
            found = jax.jvp(levels, ({key: state[key] for key in rates}, time), (rates, jnp.ones_like(time)))
            return jnp.where(self.first, root_shift(*found), 0).sum()

        later = when(self.is_reached, shift, jnp.zeros_like(time))
        return state | {key: state[key] + later * rate for key, rate in rates.items()}, time + later

    def noted(
        self, old: Crossings, time: Array, error: Array, is_kept: Array
    ) -> tuple[Crossings, SolverStatus]:
        """Also whether a switch chatters, as one does that pushes its level back from both sides."""
        count = old.crossed + self.is_reached
        is_full, status = count >= _BATCH, SolverStatus.ok()
        chatters = is_full & ((time - old.since) * (_MOST_CROSSINGS / _BATCH) < self.run.setting.horizon)
        places = self.run.equations.thresholds.values()
        for is_first, place in zip(self.first.reshape(-1, len(places)).any(0), places, strict=True):
            status = status.unless(~(chatters & is_first), Status.inaccurate, Cause.CHATTERING, place)
        return Crossings(
            jnp.where(self.is_overshot, self._aim, jnp.inf),
            ~is_kept & (old.is_live | jnp.isnan(error)),
            jnp.where(is_full, 0, count),
            lax.stop_gradient(jnp.where(is_full, time, old.since)),
        ), status


def _first_dip(cubic: list[Array], last: Array) -> tuple[Array, Array]:
    """The least value within the step, and the first of its turning points and its end at which it is negative."""
    _, linear, square, cube = cubic
    far = -square - jnp.where(square < 0, -1, 1) * jnp.sqrt(square**2 - 3 * cube * linear)
    turns = jnp.stack([far / (3 * cube), linear / far])
    dips = jnp.where((turns > 0) & (turns < 1), polynomial(cubic, turns), jnp.inf)
    return jnp.minimum(dips.min(0), last), jnp.where(dips < 0, turns, 1).min(0)


def _root(cubic: list[Array], high: Array) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_past = polynomial(cubic, middle) < 0
        return jnp.where(is_past, low, middle), jnp.where(is_past, middle, high)

    return lax.fori_loop(0, np.finfo(high.dtype).nmant, halve, (jnp.zeros_like(high), high))[1]
