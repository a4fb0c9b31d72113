"""The step size controller: each step is as long as its error allows, but ends at the next stop.

With e the error of a step over its tolerance and p the order of the pair, an accepted step of length h is followed by

    h * safety * e^(-0.85/p) * e_previous^(0.2/p)

That is a proportional-integral controller (Gustafsson 1991), with the gains that Hairer and Wanner give their DOPRI5.
Unlike the plain rule h * safety * e^(-1/p), which serves after a rejection, it does not oscillate where stability
limits the step. Lengths have no derivatives, but a step that ends at a discontinuity moves with it.

Between close discontinuities every level would take the same steps, and so agree whatever its error. So a run must
take `Limits.steps_per_discontinuity` on average. Each step earns a *credit* of 1, and a discontinuity costs so many.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.history import Window
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.discontinuities import Stop, smooth_order

_FIRST_STEP = 1e-5  # of the horizon. A few steps are enough to correct it either way
_GAIN, _PREVIOUS_GAIN, _SAFETY = 0.85, 0.2, 0.9
# Bounds on the ratio of one length to the last, since the estimate of the error is only asymptotic.
_LEAST_FACTOR, _MOST_FACTOR = 0.15, 8
_LEAST_ERROR, _MOST_ERROR = 1e-7, 1e9  # stand for 0, and for infinity or NaN
_LEAST_LOG_ERROR = -5  # that is remembered: a step that was nearly exact must not hold the next but one back
_SMALL_ERROR = 0.3  # a step that a stop cuts short, and that has less, is no reason to shorten the next
_STRETCH = 1.02  # a step may be this much longer than proposed, to reach a stop
# For a short delay, the last step's polynomials may be extended over so many times its length.
_MOST_EXTRAPOLATION = 6
_SLIVER = 30  # event tolerances: a shorter step only separates events that fall together
_MOST_CREDIT = 128  # steps, so that a long smooth spell cannot excuse a later run of close discontinuities
_FIRST_SLACK = 1e-3  # after a discontinuity. It halves with each step: see `StepError`
_LEAST_SLACK = 1e-280, 1e-30  # in double and in single precision: from here it drops to 0, short of underflow


class ControllerState(NamedTuple):
    """How far a run has come, and what the controller remembers."""

    time: Array
    order: Array  # of the discontinuity at this time
    previous_time: Array
    proposed_length: Array  # of the next step, by the error alone
    log_error: Array  # of the last accepted step
    slack: Array  # the share of the population that is added to each scale of error: see `StepError`
    steps: Array  # accepted and rejected
    credit: Array  # steps taken beyond those that `Limits.steps_per_discontinuity` asks for


class Target(NamedTuple):
    """The end of the step that is to be tried."""

    time: Array
    order: Array  # of the discontinuity there
    is_as_proposed: Array  # the error alone chose it


class Controller:
    def __init__(self, run: Run) -> None:
        self._setting, self._smooth = run.setting, smooth_order(run)

    def first(self) -> ControllerState:
        zero = jnp.zeros(())
        return ControllerState(
            time=zero,
            order=zero,
            previous_time=zero,
            proposed_length=_FIRST_STEP * self._setting.horizon,
            log_error=zero,
            slack=zero + _FIRST_SLACK,
            steps=jnp.zeros((), jnp.int32),
            credit=zero,
        )

    def is_discontinuous(self, target: Target) -> Array:
        return target.order < self._smooth

    def target(self, progress: ControllerState, stop: Stop, windows: Iterable[Window]) -> Target:
        """The next stop if one step can reach it, and else a time short of it."""
        distance = lax.stop_gradient(stop.time - progress.time)
        longest = self._longest(progress, distance, windows)
        arrives = distance <= _STRETCH * longest
        # Two equal steps are better than a full one and a sliver.
        length = jnp.where(distance < 2 * longest, distance / 2, longest)
        return Target(
            time=jnp.where(arrives, stop.time, progress.time + length),
            order=jnp.where(arrives, stop.order, self._smooth),
            is_as_proposed=~arrives & (length == progress.proposed_length),
        )

    def _longest(self, progress: ControllerState, distance: Array, windows: Iterable[Window]) -> Array:
        """The proposed length, or less if a short delay or the `distance` to the next stop calls for that."""
        setting, longest = self._setting, progress.proposed_length
        for window in windows:
            readable = jnp.maximum(window.delay, _MOST_EXTRAPOLATION * window.history.last_length)
            longest = jnp.minimum(longest, readable)
        longest = lax.stop_gradient(setting.of_all(jnp.min, longest))
        # The steps that the credit does not cover are spread evenly over the distance.
        owed = jnp.round(setting.limits.steps_per_discontinuity - progress.credit)
        evenly = jnp.where(owed > 1, distance / owed, jnp.inf)
        return jnp.minimum(longest, jnp.maximum(evenly, _SLIVER * setting.event_tolerance))

    def updated(
        self, old: ControllerState, target: Target, error: Array, is_accepted: Array, is_running: Array
    ) -> ControllerState:
        """After a step to `target` whose error was `error` times its tolerance."""
        setting, length = self._setting, lax.stop_gradient(target.time - old.time)
        log_error = jnp.log(jnp.where(error < _MOST_ERROR, jnp.maximum(error, _LEAST_ERROR), _MOST_ERROR))
        proposed = length * self._factor(log_error, old.log_error, is_accepted)
        says_little = is_accepted & ~target.is_as_proposed & (error < _SMALL_ERROR)
        proposed = jnp.where(says_little, jnp.maximum(proposed, old.proposed_length), proposed)

        is_discontinuous = self.is_discontinuous(target)
        faded = jnp.where(old.slack > by_precision(*_LEAST_SLACK), old.slack / 2, 0)
        earned = 1 - is_discontinuous * setting.limits.steps_per_discontinuity
        earned = jnp.where(length > _SLIVER * setting.event_tolerance, earned, 0)
        # A step of no length leaves the run at the discontinuity where it was.
        has_moved = length > setting.event_tolerance
        accepted = old._replace(
            time=target.time,
            order=jnp.where(has_moved, target.order, jnp.minimum(target.order, old.order)),
            previous_time=old.time,
            log_error=jnp.maximum(log_error, _LEAST_LOG_ERROR),
            slack=jnp.where(is_discontinuous, _FIRST_SLACK, faded),
            credit=jnp.minimum(old.credit + earned, _MOST_CREDIT),
        )
        new = jax.tree.map(lambda after, before: jnp.where(is_accepted, after, before), accepted, old)
        return new._replace(proposed_length=proposed, steps=old.steps + is_running)

    def _factor(self, log_error: Array, previous: Array, is_accepted: Array) -> Array:
        """From the length of this step to that of the next."""
        power = self._setting.resolution.tableau.order
        if_accepted = -_GAIN / power * log_error + _PREVIOUS_GAIN / power * previous
        logarithm = jnp.where(is_accepted, if_accepted, -1 / power * log_error)
        return jnp.clip(_SAFETY * jnp.exp(logarithm), _LEAST_FACTOR, _MOST_FACTOR)
