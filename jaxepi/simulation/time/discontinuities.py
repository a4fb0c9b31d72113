"""Tracking discontinuities, so that no step passes over one (Bellen and Zennaro 2003).

A Runge-Kutta pair has its order only where the solution is smooth. A pulse, a switch or a cohort that moves on is a
discontinuity of order 0, and so is the start. A delay d propagates a discontinuity of order k at time t to one of order
k + 1 at t + d, which is as a rule smoother by one derivative. The history keeps the order at the start of each step,
so the propagated ones are read from the rows that each delay is about to reach.

From `smooth_order` on they are left to the control of the error.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.across import whole
from jaxepi.simulation.history import Window
from jaxepi.simulation.run import Run


class Stop(NamedTuple):
    """A time at which a step ends."""

    time: Array
    order: Array  # of the discontinuity there, or `smooth_order` if there is none


def smooth_order(run: Run) -> float:
    """The least order that is not tracked.

    A delay line that feeds another smooths nothing, so a jump may pass through every delay and still be a jump.
    """
    return 1.0 + len(run.delays)


def next_stop(
    run: Run, here: Stop, next_jump: Array, smooth_stops: Sequence[Array], windows: Iterable[Window]
) -> Stop:
    """The first time after `here` that a step must not pass, in any group.

    That is the `next_jump`, a propagated discontinuity, one of the `smooth_stops`, the end of the rows that a delay
    can read in one step, or the end of the run.
    """
    setting, smooth = run.setting, jnp.asarray(smooth_order(run))

    def if_ahead(time: Array) -> Array:
        """A time that the run has reached must not hold it there."""
        return jnp.where(time > here.time + setting.event_tolerance, time, jnp.inf)

    def propagated(time: Array, order: Array) -> Stop:
        return Stop(if_ahead(jnp.where(order < smooth, time, jnp.inf)), order + 1)

    def lowest_order(times: Array, orders: Array) -> tuple[Array, Array]:
        """The lowest order among the earliest stops, which may fall together, and flags for those that have it.

        The step ends at the time of such a stop, so that its end has the derivative of the worst discontinuity.
        """
        is_first = times <= lax.stop_gradient(times).min() + setting.event_tolerance
        orders = jnp.where(is_first, orders, smooth + 1)
        lowest = orders.min()
        return lowest, orders == lowest

    stops = [Stop(next_jump, jnp.zeros(())), Stop(setting.end, smooth)]
    stops += [Stop(if_ahead(time), smooth) for time in smooth_stops]
    for window in windows:
        stops += map(Stop, *propagated(*window.delayed_starts()))
        # The discontinuity at the start of this step has no row yet.
        stops.append(propagated(here.time + window.delay, here.order))
        stops.append(Stop(lax.stop_gradient(window.runs_out()), smooth))

    times, orders = (jnp.stack(column) for column in zip(*stops, strict=True))
    order, is_chosen = lowest_order(times, orders)
    # The first of the chosen stops in this group, and then the same choice among the groups.
    time = next_jump
    for stop, is_this in zip(reversed(stops), is_chosen[::-1], strict=True):
        time = jnp.where(is_this, stop.time, time)
    for stratum in setting.strata:
        times = whole(time, [stratum])
        order, is_chosen = lowest_order(times, whole(order, [stratum]))
        time = times[jnp.argmax(is_chosen)]
    return Stop(jnp.where(time < here.time, here.time, time), order)
