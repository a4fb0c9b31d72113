"""Counting the zeros of an analytic function to the right of a vertical line, by the argument principle.

Let f be real on the real axis, and have no zero right of the line above some frequency (imaginary part). Go from the
real axis up the line to that frequency, and from there far to the right, where f is positive. By symmetry,

    the number of zeros right of the line = -(the change in the phase of f along this path) / pi

The horizontal leg needs no samples, because there the phase of f is within pi of that of a known dominant term. On the
line the phase is followed in steps. Each is short enough that the trapezoidal rule for f'/f predicts the change in
log f, so no whole turn can pass unseen unless a zero and a pole cancel between two samples.

Known zeros are divided out first, so the count is of the unknown ones. It fails if a zero lies on the line, or if the
phase turns thousands of times.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.complexes import Complex, select
from jaxepi.numerics.deflation import ROUNDING, Analytic, Deflated, deflated, is_pair, rightmost, with_zero

_MOST_SAMPLES = 30_000
_TRIAL_SAMPLES = 500  # after which the steps so far show whether the rest of the line is within reach
GUESSES = 5  # that a count gives
# Every line is sampled at frequencies in a geometric series. And it is sampled closely on both sides of the rightmost
# known pair, because other zeros gather there, and with the pair divided out they would not show from afar.
_GEOMETRIC = np.arange(15) / 15
_AROUND_PAIR = 1 + np.outer([-1, 1], 6.0 ** -np.arange(1, 5)).ravel()
# Over one step: the most that log f may change, that its derivative may, and that the prediction may be off.
_MOST_CHANGE, _MOST_BEND, _MOST_ERROR = 2.5, 1.0, 0.2
# The geometric series starts between these: a share of the highest frequency, and that frequency over a divisor.
_LOWEST_SHARE, _LOWEST_DIVISOR = 1e-8, 100
# It gives up at a rejected step below this share of the modulus plus this share of the rounding at the origin.
_LEAST_STEP, _LEAST_ROUNDINGS = 1e-11, 0.1
_OUT_OF_REACH = 10  # or if all its samples, at so many times the longest step so far, would not reach the top
_COUNT_ERROR = 0.01  # how far a count may be from a whole number
_OFF_AXIS = 1e-4  # a guess is raised by this share of its modulus


class Asymptote(NamedTuple):
    """How a function behaves at high frequencies: as a dominant term that has no zeros there."""

    # Of a real part: a frequency above which, right of that real part, the function has no zero and its phase is
    # within pi of the dominant term's. Infinite if none is known.
    frequency: Callable[[Array], Array]
    # Of that term: continuous in the upper half plane, and 0 far to the right.
    phase: Callable[[Complex], Array]


class _Path(NamedTuple):
    samples: Array  # taken so far, or `_MOST_SAMPLES` once it has given up
    last: Deflated  # the last that was accepted
    step: Array  # the next to be tried
    longest_step: Array
    phase_change: Array
    was_approaching: Array  # a zero, by each of the two signs in `_is_approaching`
    from_axis: Complex  # a guess at a zero, from the sample on the real axis
    from_minima: Complex  # the rightmost of those from the places where the line passed a zero


def count_zeros(
    function: Analytic, asymptote: Asymptote, known: Complex, line: Array
) -> tuple[Array, Complex]:
    """How many zeros besides the `known` have a real part above `line`, or NaN if unsure; and guesses at them.

    The guesses are Newton's steps from the real axis, and from the places where the line passes close to a zero.
    """
    top = asymptote.frequency(line)
    lowest = jnp.clip(jnp.abs(line) / 2, _LOWEST_SHARE * top, top / _LOWEST_DIVISOR)
    pair = rightmost(known, is_pair(known, function.scale))
    stops = jnp.concatenate([lowest * jnp.exp(jnp.log(top / lowest) * _GEOMETRIC), pair.imag * _AROUND_PAIR])

    def advance(path: _Path) -> _Path:
        is_first, reached = path.samples == 0, path.last.place.imag
        stop = jnp.where((stops > reached) & (stops < top), stops, top).min()
        frequency = jnp.where(is_first, 0, jnp.minimum(reached + path.step, stop))
        sample, step = deflated(function, known, Complex(line, frequency)), frequency - reached
        phase_change, is_resolved = _phase_change(path.last, sample)

        is_approaching = _is_approaching(path.last, sample)
        guess = _newton_step(path.last)
        has_passed = (path.was_approaching & ~is_approaching).any()
        accepted = _Path(
            samples=path.samples,
            last=sample,
            step=jnp.minimum(jnp.maximum(path.step, 2 * step), 2 / abs(sample.log_derivative)),
            longest_step=jnp.maximum(path.longest_step, step),
            phase_change=path.phase_change + jnp.where(is_first, 0, phase_change),
            was_approaching=is_approaching,
            from_axis=select(reached == 0, guess, path.from_axis),
            from_minima=select(has_passed, with_zero(path.from_minima, guess), path.from_minima),
        )
        is_accepted = is_first | is_resolved
        path = select(is_accepted, accepted, path._replace(step=step / 2))

        shortest = _LEAST_STEP * abs(sample.place) + _LEAST_ROUNDINGS * ROUNDING * function.scale
        is_stuck = ~is_accepted & ~(step > shortest)
        is_too_far = (path.samples > _TRIAL_SAMPLES) & (
            top > _OUT_OF_REACH * _MOST_SAMPLES * path.longest_step
        )
        gives_up = is_stuck | is_too_far | ~(abs(sample.log_derivative) < jnp.inf)
        return path._replace(samples=jnp.where(gives_up, _MOST_SAMPLES, path.samples + 1))

    def goes_on(path: _Path) -> Array:
        return (path.samples < _MOST_SAMPLES) & (path.last.place.imag < top) & (top < jnp.inf)

    zero, missing = jnp.zeros(()), Complex.missing()
    on_axis = Deflated(Complex(line, zero), missing, missing)
    first = _Path(
        samples=jnp.zeros((), int),
        last=on_axis,
        step=top,
        longest_step=zero,
        phase_change=zero,
        was_approaching=jnp.zeros(2, bool),
        from_axis=missing,
        from_minima=Complex.missing(GUESSES - 1),
    )
    path = lax.while_loop(goes_on, advance, first)

    count = (_phase_at_corner(asymptote, known, path.last) - path.phase_change) / np.pi
    is_sure = (path.last.place.imag == top) & (jnp.abs(count - jnp.round(count)) < _COUNT_ERROR)
    guesses = Complex.concatenated(path.from_axis, path.from_minima)
    return jnp.where(is_sure, jnp.round(count), jnp.nan), guesses


def _phase_change(low: Deflated, high: Deflated) -> tuple[Array, Array]:
    """Between two samples, and whether they are close enough for that to be sure."""
    step = high.place.imag - low.place.imag
    predicted = (low.log_derivative + high.log_derivative) * Complex(0.0, step / 2)
    ratio = high.value / low.value * (-predicted).exp()
    error = Complex(jnp.log(abs(ratio)), ratio.phase())
    is_resolved = (
        (step * jnp.maximum(abs(low.log_derivative), abs(high.log_derivative)) < _MOST_CHANGE)
        & (step * abs(high.log_derivative - low.log_derivative) < _MOST_BEND)
        & (abs(error) < _MOST_ERROR)
    )
    return predicted.imag + error.imag, is_resolved


def _is_approaching(low: Deflated, high: Deflated) -> Array:
    """Two signs that a zero is coming closer: |f| falls, and Newton's step shrinks as a share of the modulus."""
    before, after = (abs(one.log_derivative * one.place) for one in (low, high))
    return jnp.stack([(high.value / low.value).squared_modulus() < 1, after > before])


def _newton_step(sample: Deflated) -> Complex:
    """Where it leads, but a little higher: an iteration that started on the real axis would never leave it."""
    place = sample.place - sample.log_derivative.inverse()
    return place + Complex(0.0, _OFF_AXIS * abs(place))


def _phase_at_corner(asymptote: Asymptote, known: Complex, corner: Deflated) -> Array:
    """That of the deflated function at the top of the line, followed from far to the right.

    A known zero that lies higher is left of the line, so the principal phase of its factor has no jump on the way.
    """
    zeros = Complex.concatenated(known, select(known.imag > 0, known.conjugate(), Complex.missing()))
    factors = jnp.where(jnp.isnan(zeros.real), 0, (corner.place - zeros).phase())
    dominant = asymptote.phase(corner.place) - factors.sum()
    direction = corner.value * (1 / corner.value.one_norm())
    return dominant + (direction * Complex(0.0, -dominant).exp()).phase()
