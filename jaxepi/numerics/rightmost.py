"""The rightmost zero and the rightmost complex pair of an analytic function, with a count that shows none was missed.

Newton's method finds zeros, and the argument principle counts those that remain right of a line just past the best
pair. If there are any, the count's samples give new guesses. Where those lead to nothing, the line is moved by
bisection towards the rightmost unknown zero, so that it passes ever closer and its guesses get better.

It is a pure function of one point, and can be differentiated in forward mode at a simple zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.argument_principle import GUESSES, Asymptote, count_zeros
from jaxepi.numerics.complexes import Complex
from jaxepi.numerics.deflation import NEGLIGIBLE, ROUNDING, Analytic, is_pair, newton, rightmost

_MOST_ROUNDS = 40
_MOST_IDLE_ROUNDS = 10  # in a row that find nothing
# A line is drawn right of a zero by more than its error: by shares of its real part and of its modulus, and by so many
# times the rounding at the origin.
_MARGIN_OF_REAL_PART, _MARGIN_OF_MODULUS, _MARGIN_IN_ROUNDINGS = 1e-7, 1e-9, 10
# While no line is known to have all zeros on its left, the next lies just right of the imaginary axis, and from there
# each lies a factor and a step further right. The first and the step are shares of the function's scale.
_FIRST_LINE, _LINE_FACTOR, _LINE_STEP = 1e-6, 10, 1e-3


class RightmostZeros(NamedTuple):
    """NaN stands for a zero that there is not, or that was not found. Of a pair, it is the upper one."""

    zero: Complex
    pair: Complex
    unknown_below: Array  # any zero that was not found has at most this real part


class _Round(NamedTuple):
    number: Array
    idle: Array  # rounds since a zero was found right of `low`
    known: Complex  # the zeros found so far, padded with NaN to the capacity
    guesses: Complex  # for Newton's method in the next round
    # Lines are vertical, and given by their real part.
    low: Array  # a line right of which some zeros were still unknown
    high: Array  # one right of which none was
    target: Array  # the line just past the best pair


def rightmost_zeros(
    function: Analytic, asymptote: Asymptote, guesses: Complex, capacity: int, skips_origin: Array | bool
) -> RightmostZeros:
    """Among those right of the function's abscissa, and without any at the origin if it `skips_origin`.

    `capacity` is a power of 2. If more zeros than that lie as far right as the pair, the pair is not confirmed.
    """

    def rightmost_zero_and_pair(known: Complex) -> tuple[Complex, Complex]:
        is_eligible = ~(skips_origin & (abs(known) <= NEGLIGIBLE * function.scale))
        return rightmost(known, is_eligible), rightmost(known, is_eligible & is_pair(known, function.scale))

    def line_past(zero: Complex) -> Array:
        """Far enough from the zero for its error not to matter. With no zero, it is the abscissa."""
        margin = _MARGIN_OF_REAL_PART * jnp.abs(zero.real) + _MARGIN_OF_MODULUS * abs(zero)
        margin += _MARGIN_IN_ROUNDINGS * ROUNDING * function.scale
        return jnp.fmax(zero.real + margin, function.abscissa)

    def search(last: _Round) -> _Round:
        known = newton(function, last.known, last.guesses)
        has_gained = ((known.real != last.known.real) & (known.real > last.low)).any()
        low = jnp.where(has_gained, -jnp.inf, last.low)
        past_zero, past_pair = map(line_past, rightmost_zero_and_pair(known))
        line = _next_line(low, last.high, past_zero, past_pair, function.scale)
        count, guesses = count_zeros(function, asymptote, known, lax.stop_gradient(line))
        return _Round(
            number=last.number + 1,
            idle=jnp.where(has_gained, 0, last.idle + 1),
            known=known,
            guesses=Complex.concatenated(guesses, Complex.missing(len(last.guesses) - len(guesses))),
            low=jnp.where(count == 0, low, line),
            high=jnp.where(count == 0, jnp.minimum(line, last.high), last.high),
            target=past_pair,
        )

    def goes_on(last: _Round) -> Array:
        return (last.high > last.target) & (last.number < _MOST_ROUNDS) & (last.idle < _MOST_IDLE_ROUNDS)

    no_rounds, infinity = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    guesses = Complex.concatenated(guesses, Complex.missing(max(GUESSES - len(guesses), 0)))
    first = _Round(no_rounds, no_rounds, Complex.missing(capacity), guesses, -infinity, infinity, -infinity)
    found = lax.while_loop(goes_on, search, first)

    (zero, pair), unknown_below = rightmost_zero_and_pair(found.known), found.high
    for one in (pair, zero):  # within the margin, a line stands for the zero that it was drawn past
        # The compiler may have rounded that line differently inside the loop.
        its_line = line_past(one + 0.1 * ROUNDING * function.scale)
        is_its_line = (one.real < unknown_below) & (unknown_below <= its_line)
        unknown_below = jnp.where(is_its_line, one.real, unknown_below)
    zero = Complex(zero.real, zero.imag * is_pair(zero, function.scale))
    return RightmostZeros(zero, pair, unknown_below)


def _next_line(low: Array, high: Array, past_zero: Array, past_pair: Array, scale: Array) -> Array:
    """The line that would confirm the pair. If that has failed, the one for the rightmost zero. Then bisection."""
    further_right = jnp.where(low < 0, _FIRST_LINE * scale, _LINE_FACTOR * low + _LINE_STEP * scale)
    between = jnp.where(high < jnp.inf, (low + high) / 2, further_right)
    is_zero_open = (low < past_zero) & (past_zero < high)
    return jnp.where(low < past_pair, past_pair, jnp.where(is_zero_open, past_zero, between))
