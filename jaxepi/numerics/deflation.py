"""Zeros of an analytic function by Newton's method with deflation.

The function f is real on the real axis, so its zeros are real or come in conjugate pairs. Newton's method is applied
to f(s) / ((s - z1) (s - z2) ...), where the z are the zeros found so far, and so does not find one of them again.

At a zero of multiplicity m the steps shrink only by the ratio 1 - 1/m. That ratio gives m, and m times the last step
leads to the zero (Schröder 1870). Zeros within about 1e-7 of their modulus of each other are taken for one multiple
zero. Nothing here shows that all zeros were found: `argument_principle` does. The tolerances are for double precision.

A set of zeros is a `Complex` of a fixed length. It holds the upper one of each pair, a multiple zero as often as it
counts, and NaN in the places that are free.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.complexes import Complex, select

# Two shares of a function's `scale`.
ROUNDING = 1e-13  # the error that rounding leaves in a zero near the origin
NEGLIGIBLE = 1e-10  # a zero that is smaller cannot be told from 0
REAL = 1e-6  # a pair whose imaginary part is a smaller share of its modulus is as good as a real double zero

# The last step, as a share of the modulus. Rounding alone can move a double zero by 1e-8.
_SIMPLE_TOLERANCE, _STALLED_TOLERANCE, _MULTIPLE_TOLERANCE = 1e-10, 1e-8, 6e-7
_FREE_STEPS = 12  # before which the steps need not shrink
_WANDERING_STEPS = 40  # after which they must
_MOST_STEPS = 500  # enough for a multiplicity of 30
# As shares of the function's scale: the step after which a value of 0 is believed, and the step that has run away.
_SHORT_STEP, _RUNAWAY_STEP = 1e-3, 1e6
_SAME_ZERO = 10  # a new zero within so many tolerances of a known one is that one
_MULTIPLICITY_ERROR = 0.1  # how far the estimate of a multiplicity may be from a whole number
_MULTIPLE_ROUNDING = 100  # a multiple zero near the origin is allowed so many times the usual rounding


class Analytic(NamedTuple):
    """A function that is real on the real axis, and analytic to the right of `abscissa`."""

    value: Callable[[Complex], Complex]
    abscissa: Array
    scale: Array  # about the modulus of the largest zeros that matter


class Deflated(NamedTuple):
    """A function with its known zeros divided out, at one place."""

    place: Complex
    value: Complex
    log_derivative: Complex


def deflated(function: Analytic, known: Complex, place: Complex) -> Deflated:
    """f/p and its logarithmic derivative, where p has the `known` zeros. Their length must be a power of 2."""

    def along_real_axis(real: Array) -> tuple[Complex, Complex]:
        there = Complex(real, place.imag)
        return function.value(there), _polynomial(known, there)

    values, derivatives = jax.jvp(along_real_axis, (place.real,), (jnp.ones_like(place.real),))
    (value, divisor), (derivative, divisor_derivative) = values, derivatives
    reciprocal = divisor.inverse()
    return Deflated(place, value * reciprocal, derivative / value - divisor_derivative * reciprocal)


def _polynomial(zeros: Complex, place: Complex) -> Complex:
    """The monic real polynomial that has these zeros."""
    linear = Complex(place.real - zeros.real, jnp.broadcast_to(place.imag, len(zeros)))
    factors = select(zeros.imag > 0, linear * linear + zeros.imag**2, linear)
    factors = select(zeros.imag >= 0, factors, Complex(1.0, 0.0))
    while (half := len(factors) // 2) > 0:
        factors = factors[:half] * factors[half:]
    return factors[0]


def is_pair(zeros: Any, scale: Any) -> Any:
    """Whether each is clearly off the real axis. They may be NumPy's complex numbers too."""
    return zeros.imag > REAL * abs(zeros.real) + NEGLIGIBLE * scale


def rightmost(zeros: Complex, is_wanted: Array) -> Complex:
    """Of those that are wanted, or NaN if there is none."""
    reals = jnp.where(is_wanted & (zeros.real > -jnp.inf), zeros.real, -jnp.inf)
    return select(reals.max() > -jnp.inf, zeros.at(reals.argmax()), Complex.missing())


def with_zero(zeros: Complex, new: Complex) -> Complex:
    """The new one takes a free place, or else that of the leftmost if it lies further right."""
    reals = jnp.where(zeros.real > -jnp.inf, zeros.real, -jnp.inf)
    is_place = jnp.arange(len(zeros)) == reals.argmin()
    return select(is_place & (new.real > reals.min()), new, zeros)


class _Iteration(NamedTuple):
    known: Complex
    guess: Array  # the index of the one that is being followed
    steps: Array  # taken from it
    place: Complex
    last_step: Complex  # NaN before the first


def newton(function: Analytic, known: Complex, guesses: Complex) -> Complex:
    """The `known` zeros, and those that Newton's method finds from each of the guesses in turn. NaN is no guess.

    It is after the rightmost zeros, so it gives up an iteration that is settling to the left of a known pair. One
    loop runs over the guesses and their steps, so that points that are computed side by side never wait for each other.
    """
    indices = jnp.arange(len(guesses))
    is_guess = (guesses.real > function.abscissa) & (guesses.one_norm() < jnp.inf)

    def start(known: Complex, after: Array | int) -> _Iteration:
        guess = jnp.where(is_guess & (indices > after), indices, len(indices)).min()
        return _Iteration(known, guess, jnp.zeros((), int), guesses.at(guess), Complex.missing())

    def iterate(now: _Iteration) -> _Iteration:
        sample = deflated(function, now.known, now.place)
        # A value of 0 may also have underflowed, but not at the end of a short step.
        is_exact = (sample.value.one_norm() == 0) & (abs(now.last_step) < _SHORT_STEP * function.scale)
        step = select(is_exact, Complex(0.0, 0.0), -sample.log_derivative.inverse())
        zero, count = _limit(function, now, step)
        known = lax.fori_loop(
            0, count, lambda _, known: _with_new(function, now.known, known, zero), now.known
        )

        place = now.place + step
        # A step that would leave the domain goes halfway to its boundary.
        halfway = (function.abscissa + now.place.real) / 2
        place = Complex(jnp.where(place.real < function.abscissa, halfway, place.real), place.imag)
        onward = _Iteration(known, now.guess, now.steps + 1, place, step)
        return select((count == 0) & _is_promising(function, now, step), onward, start(known, now.guess))

    return lax.while_loop(lambda now: now.guess < len(indices), iterate, start(known, -1)).known


def _with_new(function: Analytic, before: Complex, known: Complex, zero: Complex) -> Complex:
    """`known` with the zero added, unless it was known `before` this iteration.

    A zero that is divided out with an error leaves a zero and a pole side by side, which could be found again.
    """
    radius = _SAME_ZERO * (_SIMPLE_TOLERANCE * zero.one_norm() + ROUNDING * function.scale)
    return select(((before - zero).one_norm() < radius).any(), known, with_zero(known, zero))


def _limit(function: Analytic, now: _Iteration, step: Complex) -> tuple[Complex, Array]:
    """The zero to which the iteration has converged, and how often it counts. If it has not converged, that is 0."""
    length, modulus, rounding = abs(step), abs(now.place), ROUNDING * function.scale
    # If the steps shrink by the ratio 1 - 1/m, this is m.
    estimate = now.last_step / (now.last_step - step)
    multiplicity = jnp.round(estimate.real)
    is_multiple = (multiplicity >= 2) & ((estimate - multiplicity).one_norm() < _MULTIPLICITY_ERROR)
    has_stalled = length > abs(now.last_step)
    tolerance = jnp.where(has_stalled, _STALLED_TOLERANCE, _SIMPLE_TOLERANCE) * modulus + rounding
    tolerance = jnp.where(
        is_multiple, _MULTIPLE_TOLERANCE * modulus + _MULTIPLE_ROUNDING * rounding, tolerance
    )
    multiplicity = jnp.where(is_multiple, multiplicity, 1)

    zero = now.place + step * multiplicity
    has_converged = (multiplicity * length <= tolerance) & (zero.real >= function.abscissa)
    zero = Complex(
        jnp.where(jnp.abs(zero.real) <= rounding, 0, zero.real),
        jnp.where(jnp.abs(zero.imag) <= tolerance, 0, jnp.abs(zero.imag)),
    )
    return zero, jnp.where(has_converged, multiplicity, 0).astype(int)


def _is_promising(function: Analytic, now: _Iteration, step: Complex) -> Array:
    """Whether the iteration may yet end at a zero to the right of all known pairs."""
    pairs = jnp.where(is_pair(now.known, function.scale), now.known.real, function.abscissa)
    to_beat, real = pairs.max(), now.place.real + step.real
    length, last_length = abs(step), abs(now.last_step)
    # In reach: the free steps that are left, or two more, could pass the best pair at the present length.
    is_in_reach = real + jnp.maximum(_FREE_STEPS - now.steps, 2) * length > to_beat
    is_settling = (now.steps < _FREE_STEPS) | (length < 2 * last_length) | (real > to_beat)
    is_in_time = now.steps < jnp.where(length < last_length, _MOST_STEPS, _WANDERING_STEPS)
    is_bounded = length < _RUNAWAY_STEP * (function.scale + now.place.one_norm())
    return is_in_reach & is_settling & is_in_time & is_bounded
