"""Looking ahead of the steps, so that none hides a switch or a bump of a formula in time.

A step sees a formula at its stages only. Bounds by interval arithmetic hold at every time between them, so they find
a feature however narrow it is. What is found is kept until the run has passed it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.model.expression import TIME
from jaxepi.model.scope import Scope
from jaxepi.numerics.intervals import Bounds, Interval
from jaxepi.numerics.lanes import any_lane, when
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.features import BIRTHS, Features, View
from jaxepi.simulation.time.slots import EventState

_PIECES = 8  # into which a stretch is cut, to see whether a curve's change is spread over it
_MOST_TRIALS = 2**15  # in a whole run, that are spent on bounds which prove nothing
_OPAQUE_TRIALS = 8192  # in a whole run, where bounds are only samples
_HUGE = (
    1e30  # a part of a formula that is beyond this, or below its inverse, is judged by the formula around it
)


class Outlook(NamedTuple):
    switch: Array  # the time of the next, or infinity
    searched: Array  # the time up to which switches were looked for
    effort: Array  # for each switch, the recent trials that its bounds could not decide
    smooth: Array  # the time up to which one step can follow every curve
    stretch: Array  # the length of time that ends there
    largest: Array  # each curve's size so far


class EventDetector:
    def __init__(self, run: Run, features: Features, spacing: Array) -> None:
        """`spacing` is that of the saved times."""
        self.run, self.setting, self.views = run, run.setting, features.views
        self.spacing = spacing if features.is_opaque else None
        self._switches = sum(len(view.switches) for view in self.views)
        self._curves = sum(len(view.curves) for view in self.views)

    def first(self) -> Outlook | None:
        zero = jnp.zeros(())
        effort, largest = jnp.zeros(self._switches), jnp.full(self._curves, 1 / _HUGE)
        return Outlook(zero, zero, effort, zero, self.setting.horizon, largest) if self.views else None

    def ahead(
        self,
        outlook: Outlook | None,
        population: EventState,
        time: Array,
        next_break: Array,
        is_running: Array,
    ) -> tuple[Outlook | None, Array, list[Array]]:
        """The new outlook, the next break of any kind, and times that a step must not pass even without one."""
        start, limit = lax.stop_gradient(
            (time + self.setting.event_tolerance, jnp.minimum(next_break, self.setting.end))
        )
        stops = [] if self.spacing is None else [start + self.spacing]
        if (old := outlook) and self._switches:
            outlook = when(
                is_running & (old.searched <= start),
                lambda: self._to_switch(old, population, start, limit, is_running & (old.searched <= start)),
                old,
            )
            next_break = jnp.where(outlook.switch < next_break, outlook.switch, next_break)
            limit = jnp.minimum(limit, lax.stop_gradient(next_break))
        if outlook and self._curves:
            outlook = self._to_bend(outlook, population, start, limit, is_running)
            stops.append(jnp.where(outlook.smooth < limit, outlook.smooth, jnp.inf))
        return outlook, next_break, stops

    def _scopes(self, population: EventState, is_still: bool) -> Iterator[tuple[View, Scope, Array]]:
        """Each view, its scope, and which of its cohorts count. One that `is_still` has no derivatives."""
        for view in self.views:
            known, is_held = self.setting.scope.known, jnp.ones(1, bool)
            if view.cohorts:
                key = self.run.cohorts[view.cohorts].key
                known, is_held = known | {BIRTHS: population.births[key]}, population.state[key] != 0
            yield view, Scope(lax.stop_gradient(known) if is_still else known), is_held

    def _to_switch(
        self, outlook: Outlook, population: EventState, start: Array, limit: Array, is_wanted: Array
    ) -> Outlook:
        """March on over stretches that provably hold no switch, and halve one that may.

        Bounds cannot prove that a level which only touches 0, or stays there, does not cross. So the longer one holds
        the march up, the wider are the stretches that it passes on the evidence of their two ends.
        """
        event_tolerance, horizon, views = (
            self.setting.event_tolerance,
            self.setting.horizon,
            list(self._scopes(population, True)),
        )
        widest = horizon if self.spacing is None else jnp.minimum(self.spacing, horizon / _OPAQUE_TRIALS)

        def march(held: tuple) -> tuple:
            place, width, growth, effort, goes_on = held
            width = jnp.minimum(jnp.minimum(width, widest), limit - place)
            by_switch = []
            for view, scope, is_held in views:
                bounds = Bounds(scope, TIME, place, place + width)
                ends = [scope.given({TIME: end}) for end in (place, place + width)]
                for level, piece, _ in view.switches:
                    pairs = bounds(level), [end(level) for end in ends]
                    by_switch.append([jnp.any(is_held & _differ(*map(piece, pair))) for pair in pairs])
            may_switch, switches = map(jnp.stack, zip(*by_switch, strict=True))
            is_doubtful = may_switch & ~switches
            is_clear = ~jnp.any(switches | (is_doubtful & (width > event_tolerance * jnp.exp(effort / 64))))
            is_found = switches.any() & (width <= event_tolerance)
            effort = jnp.maximum(effort + is_doubtful - is_clear * width * (_MOST_TRIALS / horizon), 0)
            moved = (
                jnp.where(is_clear, place + width, place),
                width * jnp.where(is_clear, growth, jnp.where(is_found, 1, 0.5)),
                jnp.where(is_clear, 2, jnp.ones_like(growth)),
                jnp.where(switches & is_found, 0, effort),
                ~is_found & ~(is_clear & (place + width + event_tolerance >= limit)),
            )
            return tuple(jnp.where(goes_on, new, old) for new, old in zip(moved, held, strict=True))

        first = (
            start,
            limit - start,
            jnp.ones(()),
            outlook.effort,
            is_wanted & (start + event_tolerance < limit),
        )
        place, width, _, effort, _ = lax.while_loop(lambda held: any_lane(held[-1]), march, first)
        is_found = place + event_tolerance < limit
        switch = place + width + self._shift(population, place, place + width)
        return outlook._replace(
            switch=jnp.where(is_found, switch, jnp.inf),
            searched=jnp.where(is_found, place + width, limit),
            effort=effort,
        )

    def _shift(self, population: EventState, before: Array, after: Array) -> Array:
        """Zero, with the derivative of the time of the innermost switch between these times."""
        shift = jnp.zeros(())
        for view, scope, is_held in self._scopes(population, False):
            for level, piece, _ in reversed(view.switches):

                def value(time: Array) -> Array:
                    return scope.given({TIME: time})(level)  # noqa: B023

                first, slope = jax.jvp(value, (before,), (jnp.ones_like(before),))
                turns = is_held & _differ(piece(first), piece(value(after)))
                own = jnp.where(turns, root_shift(first, slope), 0).sum() / jnp.maximum(turns.sum(), 1)
                shift = jnp.where(turns.any(), own, shift)
        return shift

    def _to_bend(
        self, outlook: Outlook, population: EventState, start: Array, limit: Array, is_running: Array
    ) -> Outlook:
        """Halve a stretch until each curve's change is spread over it, or is too small to matter."""
        event_tolerance, views = self.setting.event_tolerance, list(self._scopes(population, True))
        negligible = jnp.maximum(1e-2 * self.setting.limits.step_tolerance, by_precision(1e-12, 1e-6))
        edges = np.linspace(1e-6, 1 - 1e-6, _PIECES + 1, dtype=start.dtype)[:, None]
        shares = (
            np.vstack([edges[:-1], edges[:1]]),
            np.vstack([edges[1:], edges[-1:]]),
        )  # the pieces, and the whole

        def halve(held: tuple[Outlook, Array]) -> tuple[Outlook, Array]:
            outlook, goes_on = held
            stretch = outlook.stretch * jnp.where(outlook.smooth <= start, 4, 0.5)
            stretch = jnp.minimum(jnp.maximum(stretch, 30 * event_tolerance), limit - start)
            is_rough, largest = jnp.asarray(False), list[Array]()
            for view, scope, is_held in views:
                bounds = Bounds(
                    scope, TIME, *(start + share * (stretch - event_tolerance) for share in shares)
                )
                for curve in view.curves:
                    found, size = bounds(curve), outlook.largest[len(largest)]
                    least = jnp.maximum(found.low, -found.high)
                    size = jnp.maximum(size, jnp.where(is_held & (least < _HUGE), least, 0).max())
                    is_rough |= jnp.any(is_held & _is_rough(found, negligible * size) & ~(least[-1] > _HUGE))
                    largest.append(size)
            smooth = jnp.where(stretch < limit - start, start + stretch, limit)
            is_cut = ~is_rough & (smooth == limit)  # a break cut it short, which says nothing about the next
            tried = outlook._replace(
                smooth=smooth,
                stretch=jnp.where(is_cut, jnp.maximum(stretch, outlook.stretch), stretch),
                largest=jnp.stack(largest),
            )
            outlook = jax.tree.map(lambda new, old: jnp.where(goes_on, new, old), tried, outlook)
            return outlook, goes_on & is_rough & (stretch > 31 * event_tolerance)

        is_due = is_running & (outlook.smooth <= start) & (start + event_tolerance < limit)
        found = lax.while_loop(lambda held: any_lane(held[1]), halve, (lax.stop_gradient(outlook), is_due))[0]
        return found._replace(switch=outlook.switch)


def _differ(one: Array, other: Array) -> Array:
    return (one < other) | (one > other) if one.dtype != bool else one != other


def _is_rough(bounds: Interval, negligible: Array) -> Array:
    """A curve that a step can follow has bounds that shrink about in proportion, from the whole to its pieces.

    If one piece holds most of the change, that is a narrow feature. If all shrink far more, the bounds are too loose
    to tell.
    """
    widths = bounds.high - bounds.low
    piece, whole = widths[:-1].max(0), widths[-1]
    return (whole > negligible) & ((2 * piece >= whole) | (2 * _PIECES**2 * piece < whole))


def root_shift(level: Array, slope: Array) -> Array:
    """Zero, with the derivative of the time at which a level crosses: a Newton step of no length."""
    is_regular = jnp.isfinite(slope) & (slope != 0) & jnp.isfinite(level)
    shift = (lax.stop_gradient(level) - level) / lax.stop_gradient(jnp.where(is_regular, slope, 1))
    return jnp.where(is_regular, shift, 0)
