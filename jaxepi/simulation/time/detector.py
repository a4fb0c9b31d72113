"""The event detector: it looks ahead of the steps, so that none passes over a switch or a bump of a formula in time.

A *switch* is an operation that jumps or bends, and a *curve* is a smooth part of a formula that may have a narrow peak.

A step sees a formula at its stages only. Bounds by interval arithmetic hold at every time between them, so they find
a feature however narrow it is. The detector gives the loop two things: the time of the next switch, where a step must
end, and the time up to which one step can follow every smooth curve. Each is kept until the run has reached it, so
most steps evaluate no bounds.

An opaque Python function, which cannot be read as a formula, has no bounds. Steps are then kept as short as the
spacing of the saved times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.expression import TIME
from jaxepi.model.scope import Scope
from jaxepi.numerics.features import is_concentrated, pieces_and_whole
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.lanes import any_lane, when
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.switches import (
    Bracket,
    Evidence,
    March,
    changes_branch,
    evidence_between,
    root_shift,
    value_and_slope,
)
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.features import BIRTHS, Features, Watchlist
from jaxepi.simulation.time.slots import EventState

_UNDECIDED_SAMPLES = 2**15  # in a whole run, of a switch that bounds cannot decide
_OPAQUE_SAMPLES = 8192  # in a whole run, of every switch, if a function without bounds follows time
_HUGE = 1e30  # a curve that is beyond this, or below its inverse, is judged by the formula around it
# A curve has no feature where its relative change is below this share of the step tolerance.
_NEGLIGIBLE = 1e-2
_GROWTH = 4  # from one smooth stretch to the first trial of the next
_SHORTEST_STRETCH = 30  # event tolerances. A feature that is narrower still acts as a jump
_ROUNDING = 1e-12, 1e-6  # in double and in single precision, no smaller relative change is a feature


class Lookahead(NamedTuple):
    """What the detector knows of the time ahead."""

    next_switch: Array  # its time, or infinity if there is none before `searched_until`
    searched_until: Array
    undecided: Array  # for each switch, the count of trials that bounds could not decide: see `March`
    smooth_until: Array  # the time up to which one step can follow every curve
    stretch: Array  # the length of time that ends there
    sizes: Array  # of each curve: the largest that it is known to have reached


class _Watched(NamedTuple):
    """A watchlist at one moment of the run."""

    formulas: Watchlist
    scope: Scope
    is_occupied: Array  # which of its cohorts hold anyone


class _Halving(NamedTuple):
    lookahead: Lookahead
    goes_on: Array


class EventDetector:
    def __init__(self, run: Run, features: Features, spacing: Array) -> None:
        """`spacing` is that of the saved times."""
        self._run, self._setting, self._watchlists = run, run.setting, features.watchlists
        self._longest_step = spacing if features.is_opaque else None
        self._switch_count = sum(len(one.switches) for one in self._watchlists)
        self._curve_count = sum(len(one.curves) for one in self._watchlists)

    def first(self) -> Lookahead | None:
        """None if there is nothing to look for."""
        if not self._watchlists:
            return None
        zero = jnp.zeros(())
        return Lookahead(
            next_switch=zero,
            searched_until=zero,
            undecided=jnp.zeros(self._switch_count),
            smooth_until=zero,
            stretch=self._setting.horizon,
            sizes=jnp.full(self._curve_count, 1 / _HUGE),
        )

    def ahead(
        self,
        lookahead: Lookahead | None,
        population: EventState,
        time: Array,
        next_jump: Array,
        is_running: Array,
    ) -> tuple[Lookahead | None, Array, list[Array]]:
        """Look on from `time`, as far as the `next_jump` that is known without a search.

        Returns what is then known, the next discontinuity of either kind, and further times that a step must not
        pass, though nothing jumps there.
        """
        start = lax.stop_gradient(time + self._setting.event_tolerance)
        limit = lax.stop_gradient(jnp.minimum(next_jump, self._setting.end))
        stops = [] if self._longest_step is None else [start + self._longest_step]
        if lookahead and self._switch_count:
            lookahead = self._with_next_switch(lookahead, population, start, limit, is_running)
            next_jump = jnp.where(lookahead.next_switch < next_jump, lookahead.next_switch, next_jump)
            limit = jnp.minimum(limit, lax.stop_gradient(next_jump))
        if lookahead and self._curve_count:
            lookahead = self._with_smooth_stretch(lookahead, population, start, limit, is_running)
            stops.append(jnp.where(lookahead.smooth_until < limit, lookahead.smooth_until, jnp.inf))
        return lookahead, next_jump, stops

    def _watched(self, population: EventState, has_derivatives: bool = False) -> list[_Watched]:
        found = []
        for watchlist in self._watchlists:
            known, is_occupied = self._setting.scope.known, jnp.ones(1, bool)
            if watchlist.compartment:
                key = self._run.cohorts[watchlist.compartment].key
                known, is_occupied = known | {BIRTHS: population.births[key]}, population.state[key] != 0
            scope = Scope(known if has_derivatives else lax.stop_gradient(known))
            found.append(_Watched(watchlist, scope, is_occupied))
        return found

    def _with_next_switch(
        self, old: Lookahead, population: EventState, start: Array, limit: Array, is_running: Array
    ) -> Lookahead:
        """Search on, if the run has come to the end of the last search."""
        is_due = is_running & (old.searched_until <= start)

        def searched() -> Lookahead:
            # Under `vmap` this runs for points that are not due too. They are given an empty interval.
            until = jnp.where(is_due, limit, start)
            bracket = self._march(population).to_next_switch(start, until, until - start, old.undecided)
            time = bracket.high + self._shift(population, bracket)
            return old._replace(
                next_switch=jnp.where(bracket.is_found, time, jnp.inf),
                searched_until=jnp.where(bracket.is_found, bracket.high, limit),
                undecided=bracket.undecided,
            )

        return when(is_due, searched, old)

    def _march(self, population: EventState) -> March:
        """The search for the next switch, over all watchlists at once."""
        horizon, tolerance = lax.stop_gradient((self._setting.horizon, self._setting.event_tolerance))
        watched = [one for one in self._watched(population) if one.formulas.switches]

        def evidence(low: Array, high: Array) -> Evidence:
            each = [
                evidence_between(scope, formulas.switches, TIME, low, high, is_occupied)
                for formulas, scope, is_occupied in watched
            ]
            return jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)

        march = March(evidence, lambda _: tolerance, horizon / _UNDECIDED_SAMPLES)
        if self._longest_step is None:
            return march
        return march._replace(widest=jnp.minimum(self._longest_step, horizon / _OPAQUE_SAMPLES))

    def _shift(self, population: EventState, bracket: Bracket) -> Array:
        """Zero, with the derivatives of the time of the innermost switch in the bracket. The others follow from it."""
        shift = jnp.zeros(())
        for formulas, scope, is_occupied in self._watched(population, has_derivatives=True):
            for switch in reversed(formulas.switches):
                before, slope = value_and_slope(scope, switch.argument, TIME, bracket.low)
                after = scope.given({TIME: bracket.high})(switch.argument)
                switches = is_occupied & changes_branch(switch, before, after)
                shifts = jnp.where(switches, root_shift(before, slope), 0)
                shift = jnp.where(switches.any(), shifts.sum() / jnp.maximum(switches.sum(), 1), shift)
        return shift

    def _with_smooth_stretch(
        self, old: Lookahead, population: EventState, start: Array, limit: Array, is_running: Array
    ) -> Lookahead:
        """At the end of the last smooth stretch, try a longer one, and halve it until no curve is narrow beside it."""
        tolerance, watched = self._setting.event_tolerance, self._watched(population)

        def halved(state: _Halving) -> _Halving:
            # The first pass lengthens the last stretch, which has ended. Later ones halve the trial that failed.
            last = state.lookahead
            stretch = last.stretch * jnp.where(last.smooth_until <= start, _GROWTH, 0.5)
            stretch = jnp.minimum(jnp.maximum(stretch, _SHORTEST_STRETCH * tolerance), limit - start)
            has_feature, sizes = self._has_feature(watched, start, stretch - tolerance, last.sizes)
            end = jnp.where(stretch < limit - start, start + stretch, limit)
            # A stretch that a discontinuity cuts short says nothing about the next.
            is_cut = ~has_feature & (end == limit)
            remembered = jnp.where(is_cut, jnp.maximum(stretch, last.stretch), stretch)
            tried = last._replace(smooth_until=end, stretch=remembered, sizes=sizes)
            return _Halving(
                jax.tree.map(lambda new, kept: jnp.where(state.goes_on, new, kept), tried, last),
                state.goes_on & has_feature & (stretch > (_SHORTEST_STRETCH + 1) * tolerance),
            )

        is_due = is_running & (old.smooth_until <= start) & (start + tolerance < limit)
        first = _Halving(lax.stop_gradient(old), is_due)
        found = lax.while_loop(lambda state: any_lane(state.goes_on), halved, first).lookahead
        return found._replace(next_switch=old.next_switch)  # which keeps its derivatives

    def _has_feature(
        self, watched: list[_Watched], start: Array, length: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """Whether any curve may be narrow beside this stretch, and the curves' sizes with what it shows of them."""
        rounding = by_precision(*_ROUNDING)
        negligible = jnp.maximum(_NEGLIGIBLE * self._setting.limits.step_tolerance, rounding)
        has_feature, new_sizes = jnp.asarray(False), list[Array]()
        for formulas, scope, is_occupied in watched:
            # On pieces of the stretch, and last on the whole of it.
            bounds = Bounds(scope, TIME, *pieces_and_whole(start, length))
            for curve in map(bounds, formulas.curves):
                least = jnp.maximum(curve.low, -curve.high)  # of its absolute value, in each range
                reached = jnp.where(is_occupied & (least < _HUGE), least, 0).max()
                size = jnp.maximum(sizes[len(new_sizes)], reached)
                is_huge = least[-1] > _HUGE
                has_feature |= jnp.any(is_occupied & is_concentrated(curve, negligible * size) & ~is_huge)
                new_sizes.append(size)
        return has_feature, jnp.stack(new_sizes)
