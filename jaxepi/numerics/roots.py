"""Real roots of a function of one variable, with static shapes and bounded work.

A caller samples the function (`Scan`), lets `expose_roots` look between the samples, and refines the change of sign
that it wants with `newton_in_bracket`. The variable and the value should be of order 1, such as logarithms, since
tolerances are absolute. Roots are missed where the samples show no sign of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.precision import by_precision, tiny

Scalar = Callable[[Array], Array]

_GOLDEN_SECTION = 0.382  # 2 less the golden ratio
# They shrink an interval by 4e-9, and near a minimum the value then changes by rounding only.
_MOST_SECTIONS = 40
_MOST_NEWTON_STEPS = 120  # enough to reach rounding if every other step is a bisection
# A Newton step that is longer than this share of the last one gives way to bisection.
_LEAST_CONTRACTION = 0.7
# A dip is searched only if a neighbour rises above it by more than rounding, in double and in single precision, and by
# more than its own distance from 0 over the divisor.
_LEAST_RISE, _SHALLOW_DIVISOR = (1e-9, 1e-4), 4
# Convergence is quadratic, so the Newton step after one this short would be lost in rounding. Likewise by precision.
_SHORTEST_STEP = 1e-9, 1e-4
# A step is also short where the slope is vast, as at a pole. So the value must be this small too.
_MOST_VALUE = 1e-6, 1e-3


def bounded_residual(ratio: Array) -> Array:
    """For the equation ratio = 1. It has the sign of ratio - 1, is about half its logarithm near 1, and is finite."""
    is_huge = jnp.isinf(ratio)
    finite = jnp.where(is_huge, 1, ratio)
    return jnp.where(is_huge, jnp.sign(ratio), (finite - 1) / (jnp.abs(finite) + 1))


def log_ratio(ratio: Array) -> Array:
    """A finite logarithm. On it a peak shows from afar, and Newton's method has a nearly straight line to follow."""
    return jnp.log(jnp.clip(ratio, tiny() ** 2, 1 / tiny()))


def last_true(flags: Array) -> Array:
    """The index of the last flag that is set, or 0. On a processor this is several times quicker than `argmax`."""
    return jnp.where(flags, np.arange(len(flags), dtype=np.float32), 0).max().astype(jnp.int32)


class Scan(NamedTuple):
    """A function's values at rising places."""

    places: Array
    values: Array  # NaN where the function has no value

    @property
    def crossings(self) -> Array:
        """For each interval, whether the sign changes in it."""
        before, after = self.values[:-1], self.values[1:]
        return ((before > 0) & (after <= 0)) | ((before <= 0) & (after > 0))

    @property
    def first_crossing(self) -> Array:
        """The first interval in which the sign changes, or else the last of all."""
        return len(self.places) - 2 - last_true(self.crossings[::-1])

    def bracket(self, interval: Array) -> tuple[Array, ...]:
        """The two ends of an interval, and then the values at them."""
        return (
            self.places[interval],
            self.places[interval + 1],
            self.values[interval],
            self.values[interval + 1],
        )


class _Pending(NamedTuple):
    scan: Scan
    is_unsearched: Array  # for each sample


class _Section(NamedTuple):
    """A search between two ends, with the best sample so far."""

    count: Any
    low: Array
    high: Array
    place: Array
    value: Array


def expose_roots(function: Scalar, scan: Scan) -> Scan:
    """The scan, with samples moved to where roots could hide between them. It has no derivatives.

    A pair of roots can hide around a *dip*, a sample that is nearer to 0 than both its neighbours. One root can hide
    between the last sample that has a value and the *edge* of the function's domain. The last sample can be a dip,
    and the first cannot.
    """
    places, values = lax.stop_gradient(scan)
    sign = jnp.where(values > 0, 1, -1)
    low, high = jnp.append(places[:1], places[:-1]), jnp.append(places[1:], places[-1])
    left, right = jnp.append(values[:1], values[:-1]), jnp.append(values[1:], values[-1])
    rises = sign * (left - values), sign * (right - values)
    least_rise = jnp.maximum(by_precision(*_LEAST_RISE), jnp.abs(values) / _SHALLOW_DIVISOR)
    is_dip = (jnp.minimum(*rises) >= 0) & (jnp.maximum(*rises) > least_rise)
    is_dip = is_dip.at[0].set(False)
    is_edge = jnp.isnan(values) & (jnp.isnan(left) != jnp.isnan(right))
    # At an edge, `low` is the nearest place with a value and `high` the nearest without.
    low, high = jnp.where(is_edge & jnp.isnan(left), high, low), jnp.where(is_edge, places, high)

    def search_one(pending: _Pending) -> _Pending:
        index = last_true(pending.is_unsearched)
        first = _Section(0, low[index], high[index], places[index], values[index])
        best = _searched(function, first, is_edge[index], sign[index])
        is_here = np.arange(len(places)) == index
        moved = Scan(
            jnp.where(is_here, best.place, pending.scan.places),
            jnp.where(is_here, best.value, pending.scan.values),
        )
        return _Pending(moved, pending.is_unsearched & ~is_here)

    pending = _Pending(Scan(places, values), is_dip | is_edge)
    return lax.while_loop(lambda pending: pending.is_unsearched.any(), search_one, pending).scan


def _searched(function: Scalar, first: _Section, is_edge: Array, sign: Array) -> _Section:
    """Bisection for an edge, or golden sections of a dip until the function loses its `sign`.

    The two share one loop, so that the function is compiled once.
    """

    def step(last: _Section) -> _Section:
        count, low, high, place, value = last
        far_end = jnp.where(high - place > place - low, high, low)
        trial = jnp.where(is_edge, (low + high) / 2, place + _GOLDEN_SECTION * (far_end - place))
        found = lax.stop_gradient(function(trial))
        is_better = jnp.where(is_edge, ~jnp.isnan(found), sign * found < sign * value)
        replaces_low = jnp.where(is_edge, is_better, is_better == (trial > place))
        new_end = jnp.where(is_better & ~is_edge, place, trial)
        return _Section(
            count + 1,
            jnp.where(replaces_low, new_end, low),
            jnp.where(replaces_low, high, new_end),
            jnp.where(is_better, trial, place),
            jnp.where(is_better, found, value),
        )

    def goes_on(last: _Section) -> Array:
        return (last.count < _MOST_SECTIONS) & (is_edge | (sign * last.value > 0))

    return lax.while_loop(goes_on, step, first)


class _Newton(NamedTuple):
    count: Any
    place: Array
    low: Array  # the root is between this and `high`
    high: Array
    length: Array  # of the last Newton step, or of the bracket after a bisection
    goes_on: Array


def newton_in_bracket(function: Scalar, bracket: tuple[Array, ...], is_wanted: Array) -> Array:
    """The root in a `Scan.bracket`, by Newton's method, with a bisection for any step that leaves it or gains little.

    The root x has the derivatives dx = -(∂f/∂p) dp/f'(x) by any parameters p that the function closes over. If the
    function jumps across 0, the place of that jump is returned. A root that is not wanted costs no step, and is any
    place in the bracket.
    """
    low, high, at_low, at_high = lax.stop_gradient(bracket)
    shortest, most_value = by_precision(*_SHORTEST_STEP), by_precision(*_MOST_VALUE)

    def solve(function: Scalar, guess: Array) -> Array:
        def step(last: _Newton) -> _Newton:
            place = last.place
            value, slope = jax.jvp(function, (place,), (jnp.ones_like(place),))
            is_before = (value > 0) == (at_low > 0)
            low, high = jnp.where(is_before, place, last.low), jnp.where(is_before, last.high, place)
            move = jnp.where(value == 0, 0, -value / slope)
            is_converged = (jnp.abs(move) < shortest) & (jnp.abs(value) < most_value) & jnp.isfinite(slope)
            is_inside = (low < place + move) & (place + move < high)
            is_taken = is_converged | (is_inside & (jnp.abs(move) < _LEAST_CONTRACTION * last.length))
            move = jnp.where(is_taken, move, (low + high) / 2 - place)
            has_room = high - low > 4 * jnp.finfo(place.dtype).eps * (1 + jnp.abs(place))
            length = jnp.where(is_taken, jnp.abs(move), high - low)
            return _Newton(last.count + 1, place + move, low, high, length, ~is_converged & has_room)

        first = _Newton(0, guess, low, high, high - low, is_wanted)
        return lax.while_loop(
            lambda last: last.goes_on & (last.count < _MOST_NEWTON_STEPS), step, first
        ).place

    def solve_linear(slope_times: Scalar, change: Array) -> Array:
        slope = jnp.where(is_wanted, slope_times(jnp.ones_like(change)), 1)
        return change * jnp.where(is_wanted, 1 / slope, 0)

    # The first guess is the secant's root, kept off the ends.
    share = jnp.clip(jnp.nan_to_num(at_low / (at_low - at_high), nan=0.5), 0.01, 0.99)
    return lax.custom_root(function, low + share * (high - low), solve, solve_linear)
