"""State events: switches on the population, such as `I > 100`.

A trial step keeps each such comparison as it was at the step's start, so the step is smooth. The difference between
the comparison's two sides is an event function, which the stages give as a cubic over the step. If that changes sign
well before the end, the step is tried again, up to just past the root. That time is then a discontinuity, and it has
the derivatives of the root.

A switch that drives its event function back to 0 from both sides would fire without end (a sliding mode). That is not
followed: the run stops, and says which switch chatters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model.across import whole
from jaxepi.numerics.intervals import Interval
from jaxepi.numerics.lanes import when
from jaxepi.numerics.polynomials import polynomial
from jaxepi.numerics.status import SolverStatus
from jaxepi.numerics.switches import root_shift
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.time.trial import Trial
from jaxepi.status import Status

_ROUNDINGS = 8  # of the larger side of a comparison: a smaller difference between its sides has no sign
# A step may end past a crossing by this share of the step tolerance, times its usual length. The wrong branch then
# adds less than the step's own error. It may in any case end so many event tolerances past it.
_OVERSHOOT, _LEAST_OVERSHOOT = 0.1, 8
_NO_CROSSING = 2  # as a share of the step
_BATCH = 64  # crossings whose frequency is judged together
_MOST_CROSSINGS = 20_000  # a frequency that would give more in a whole run is chatter


class CrossingState(NamedTuple):
    """What a run keeps from step to step."""

    retry_until: Array  # where the next trial must end, or infinity
    # The last trial gave NaN, as sqrt(100 - I) would if it were carried past its switch. So the next freezes nothing.
    is_unfrozen: Array
    crossed: Array  # the number of crossings in this batch
    since: Array  # the time at which this batch began

    @classmethod
    def first(cls) -> "CrossingState":
        zero = jnp.zeros(())
        return cls(retry_until=zero + jnp.inf, is_unfrozen=zero != 0, crossed=zero, since=zero)


class Crossing:
    """The first crossing in a trial step, in any group.

    The step `is_overshot` if it ends too far past it, and must be tried again. If it ends just past it, the crossing
    `is_reached`. Neither holds without a crossing, or for a step that is not accurate.
    """

    def __init__(self, trial: Trial, usual_length: Array, is_accurate: Array) -> None:
        """`usual_length` is that which the error alone would give the step."""
        self._trial, setting = trial, trial.run.setting
        sides = lax.stop_gradient(self._in_all_groups(trial.step.stages.sides, 1))
        modes = lax.stop_gradient(self._in_all_groups(trial.modes, 0))
        time, length, usual_length = lax.stop_gradient((trial.start.time, trial.length, usual_length))

        # By stage and switch. A margin is positive while its switch stays as it was, and also within rounding of that.
        rounding = _ROUNDINGS * jnp.finfo(length.dtype).eps * jnp.abs(sides).max((0, 2))
        margins = (sides[..., 1] - sides[..., 0]) * jnp.where(modes != 0, 1, -1) + rounding
        cubic = [margins[0], *trial.step.cubic(margins)[1:]]
        lowest, negative_at = _first_dip(cubic, margins[-1])
        crosses = is_accurate & (margins[0] >= 0) & (lowest < 0)
        shares = when(
            crosses.any(),
            lambda: jnp.where(crosses, _root(cubic, negative_at), _NO_CROSSING),
            jnp.full_like(lowest, _NO_CROSSING),
        )

        allowed = jnp.maximum(
            _OVERSHOOT * setting.limits.step_tolerance * usual_length,
            _LEAST_OVERSHOOT * setting.event_tolerance,
        )
        self.is_overshot = jnp.any(crosses & ((1 - shares) * length > allowed) & (lowest < -rounding))
        self.is_reached = crosses.any() & ~self.is_overshot
        self._is_first = jnp.arange(len(shares)) == jnp.argmin(shares)
        self._just_past = time + shares.min() * length + allowed / 2

    def _in_all_groups(self, values: Array, axis: int) -> Array:
        """With the switches of every group along their `axis`. Groups take their steps together."""
        every = whole(values, self._trial.run.setting.strata).reshape(-1, *values.shape)
        return jnp.moveaxis(every, 0, axis).reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])

    def with_derivatives(self, time: Array) -> tuple[State, Array]:
        """The step's last state and `time`, which move along the solution as the parameters move the crossing."""
        trial, state = self._trial, self._trial.end_state
        rates = {key: rates[-1] for key, rates in trial.step.stages.rates.items()}

        def event_functions(moving: State, time: Array) -> Array:
            sides = trial.at_end(state | moving, time).sides()
            return self._in_all_groups(sides[:, 1] - sides[:, 0], 0)

        def shift_of_first() -> Array:
            moving = {key: state[key] for key in rates}
            values, slopes = jax.jvp(event_functions, (moving, time), (rates, jnp.ones_like(time)))
            return jnp.where(self._is_first, root_shift(values, slopes), 0).sum()

        shift = when(self.is_reached, shift_of_first, jnp.zeros_like(time))
        return state | {key: state[key] + shift * rate for key, rate in rates.items()}, time + shift

    def updated(
        self, old: CrossingState, time: Array, error: Array, is_accepted: Array
    ) -> tuple[CrossingState, SolverStatus]:
        """After a step with this `error`, which has left the run at `time`. The status says if a switch chatters."""
        run, crossed = self._trial.run, old.crossed + self.is_reached
        is_full = crossed >= _BATCH
        chatters = is_full & ((time - old.since) * (_MOST_CROSSINGS / _BATCH) < run.setting.horizon)
        status, places = SolverStatus.ok(), run.equations.thresholds.values()
        for is_first, place in zip(self._is_first.reshape(-1, len(places)).any(0), places, strict=True):
            status = status.unless(~(chatters & is_first), Status.inaccurate, Cause.CHATTERING, place)
        new = CrossingState(
            retry_until=jnp.where(self.is_overshot, self._just_past, jnp.inf),
            is_unfrozen=~is_accepted & (old.is_unfrozen | jnp.isnan(error)),
            crossed=jnp.where(is_full, 0, crossed),
            since=lax.stop_gradient(jnp.where(is_full, time, old.since)),
        )
        return new, status


def _first_dip(cubic: list[Array], last: Array) -> tuple[Array, Array]:
    """A cubic's least value after the start of the step, and its first turning point that is negative, or else 1."""
    _, linear, square, cube = cubic
    # The roots of its derivative, by the form of the quadratic formula in which nothing cancels.
    large = -square - jnp.where(square < 0, -1, 1) * jnp.sqrt(square**2 - 3 * cube * linear)
    turns = jnp.stack([large / (3 * cube), linear / large])
    values = jnp.where((turns > 0) & (turns < 1), polynomial(cubic, turns), jnp.inf)
    return jnp.minimum(values.min(0), last), jnp.where(values < 0, turns, 1).min(0)


def _root(cubic: list[Array], negative_at: Array) -> Array:
    """By bisection, to the last bit, and on the negative side."""

    def halved(_: int, bracket: Interval) -> Interval:
        middle = (bracket.low + bracket.high) / 2
        is_past = polynomial(cubic, middle) < 0
        return Interval(jnp.where(is_past, bracket.low, middle), jnp.where(is_past, middle, bracket.high))

    bits = np.finfo(negative_at.dtype).nmant
    return lax.fori_loop(0, bits, halved, Interval(jnp.zeros_like(negative_at), negative_at)).high
