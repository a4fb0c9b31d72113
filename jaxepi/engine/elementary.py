"""exp, log and their kin as plain arithmetic, so that they run on vectors and on GPUs without a library.

Each reduces its argument to a short range (Cody and Waite 1980) and evaluates a polynomial there. Results are within
a few units in the last place, and infinities, NaN and subnormals are handled as NumPy handles them. The exception
is a sine or cosine beyond 1e12 (1e6 in float32), which stays between -1 and 1 but loses its digits.
"""

import math
from fractions import Fraction
from functools import cache, partial

import numpy as np

from jaxepi.engine.graph import Node

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")

# For each polynomial: its Taylor coefficient of each power, and the half-width of the range that it serves.
_SERIES = {
    "exp": (lambda k: Fraction(1, math.factorial(k + 2)), Fraction(35, 100)),  # (exp(r) - 1 - r)/r^2
    "log": (lambda k: Fraction(2, 2 * k + 3), Fraction(3, 100)),  # (2*atanh(s) - 2*s)/s^3, in s^2
    "sin": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 3)), Fraction(7, 10)),
    "cos": (lambda k: Fraction((-1) ** (k + 1), math.factorial(2 * k + 2)), Fraction(7, 10)),
}


@cache
def _coefficients(name: str, dtype: np.dtype) -> tuple[float, ...]:
    """Lanczos's economisation: the highest power is traded for a Chebyshev polynomial while that costs no digit."""
    term, reach = _SERIES[name]
    scaled = [term(power) * reach**power for power in range(16)]
    while abs(scaled[-1]) / 2 ** (len(scaled) - 2) < np.finfo(dtype).eps / (8 if name == "cos" else 2):
        chebyshev = [int(c) for c in np.polynomial.chebyshev.cheb2poly([0] * (len(scaled) - 1) + [1])]
        scaled = [c - scaled[-1] * t / chebyshev[-1] for c, t in zip(scaled, chebyshev, strict=True)][:-1]
    return tuple(float(c / reach**power) for power, c in enumerate(scaled))


def _polynomial(name: str, x: Node) -> Node:
    """By Estrin's scheme, whose chains of dependent operations are short."""
    terms = [x.like(c) for c in _coefficients(name, x.dtype)]
    while len(terms) > 1:
        pairs = [x.to("fma", high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _pieces(value: Fraction, dtype: np.dtype, count: int) -> list[float]:
    """Floats that add up to an exact number."""
    pieces: list[float] = []
    for _ in range(count):
        pieces.append(float(dtype.type(value - sum(map(Fraction, pieces)))))
    return pieces


def _bits(x: Node) -> Node:
    return x.cast(np.dtype(f"i{x.dtype.itemsize}"), "bitcast")


def is_nan(x: Node) -> Node:
    return x.to("ne", x)


def _extreme(x: Node, y: Node | float, is_largest: bool) -> Node:
    """NaN if either is."""
    x, y = (y, x) if x.op == "constant" and isinstance(y, Node) else (x, x.like(y))
    found = (x < y if is_largest else y < x).choose(y, x)
    return is_nan(y).choose(y, found) if x.dtype.kind == "f" else found


maximum, minimum = partial(_extreme, is_largest=True), partial(_extreme, is_largest=False)


def _exp_parts(x: Node, rest: Node | None = None) -> tuple[Node, Node, Node]:
    """exp(x + rest) is (1 + p)*first*second. Two factors reach the subnormals and infinity, as one cannot."""
    kind = np.finfo(x.dtype)
    x = minimum(maximum(x, (kind.minexp - kind.nmant - 2) * math.log(2)), (kind.maxexp + 2) * math.log(2))
    rounder = 1.5 * 2.0**kind.nmant  # adding it leaves the nearest whole number in the last bits
    shifted = x.to("fma", 1 / math.log(2), rounder)
    for piece in _pieces(_LN2, x.dtype, 2):
        x = (shifted - rounder).to("fma", -piece, x)
    x = x if rest is None else x + rest
    half, one = _bits(shifted).to("lshr", 1), _bits(x.like(1))
    first, second = (
        (power.to("shl", kind.nmant) + one).cast(x.dtype, "bitcast")
        for power in (half, _bits(shifted) - half)
    )
    return (x * x).to("fma", _polynomial("exp", x), x), first, second


def exp(x: Node, rest: Node | None = None) -> Node:
    p, first, second = _exp_parts(x, rest)
    return p.to("fma", first, first) * second


def expm1(x: Node) -> Node:
    p, first, second = _exp_parts(x)
    return (x > 50).choose(exp(x), p.to("fma", first * second, first * second - 1))


def _log_parts(x: Node) -> tuple[Node, Node, Node, Node]:
    """x is 2^e*(1 + f), and log(1 + f) is 2*s + s*tail, where s = f/(2 + f)."""
    kind = np.finfo(x.dtype)
    is_subnormal, lift = x < kind.tiny, kind.nmant + 1
    lowest, large = _bits(x.like(math.sqrt(0.5))), x.like(2.0**kind.nmant)
    bits = _bits(is_subnormal.choose(x * 2.0**lift, x)) + (_bits(x.like(1)) - lowest)
    biased = (bits.to("lshr", kind.nmant) | _bits(large)).cast(x.dtype, "bitcast") - large
    f = ((bits & (2**kind.nmant - 1)) + lowest).cast(x.dtype, "bitcast") - 1
    s = f / (f + 2)
    bias = is_subnormal.choose(x.like(kind.maxexp - 1 + lift), kind.maxexp - 1)
    return biased - bias, f, s, s * s * _polynomial("log", s * s)


def _log_or_special(x: Node, found: Node) -> Node:
    special = (x < 0).choose(np.nan, x.to("eq", 0).choose(-np.inf, x))
    return ((x > 0) & (x < np.inf)).choose(found, special)


def log(x: Node) -> Node:
    e, f, s, tail = _log_parts(x)
    high, low = _pieces(_LN2, x.dtype, 2)
    return _log_or_special(x, e.to("fma", high, f + e.to("fma", low, s * (tail - f))))


def log1p(x: Node) -> Node:
    whole = x + 1
    return log(whole) + ((whole > 0) & (whole < np.inf)).choose((x - (whole - 1)) / whole, 0)


def power(x: Node, y: Node) -> Node:
    """exp(y*log|x|), with the logarithm in twice the precision, because exp magnifies its error."""
    e, f, s, tail = _log_parts(abs(x))
    high, low = _pieces(_LN2, x.dtype, 2)
    whole, twice = e * high, s * 2
    small = (-s).to("fma", f, f - twice) * (1 - s) + s * tail + e.to("fma", low, e.to("fma", high, -whole))
    rough = whole + twice
    small = small + ((whole - rough) + twice)
    logarithm = rough + small
    product = y * _log_or_special(abs(x), logarithm)
    rest = y.to("fma", logarithm, -product) + y * ((rough - logarithm) + small)
    size = exp(product, (abs(product) < 1000).choose(rest, 0))
    is_whole = y.to("floor").to("eq", y)
    is_odd = is_whole & (y * 0.5).to("floor").to("ne", y * 0.5)
    value = ((x < 0) & (x > -np.inf) & ~is_whole).choose(np.nan, is_odd.choose(size.to("copysign", x), size))
    return (y.to("eq", 0) | x.to("eq", 1) | (x.to("eq", -1) & abs(y).to("eq", np.inf))).choose(1, value)


def sin(x: Node, quarter_turns: int = 0) -> Node:
    turns = (x * (2 / math.pi)).to("roundeven")
    for piece in _pieces(_HALF_PI, x.dtype, 3):
        x = turns.to("fma", -piece, x)
    x = minimum(maximum(x, -1), 1)
    square, turns = x * x, turns + quarter_turns
    sine = (x * square).to("fma", _polynomial("sin", square), x)
    cosine = square.to("fma", _polynomial("cos", square), 1)
    value = (turns * 0.5).to("floor").to("eq", turns * 0.5).choose(sine, cosine)
    return (turns * 0.25 - (turns * 0.25).to("floor") < 0.5).choose(value, -value)


def cos(x: Node) -> Node:
    return sin(x, 1)


def tanh(x: Node) -> Node:
    grown = expm1(minimum(abs(x), 20) * 2)
    return (grown / (grown + 2)).to("copysign", x)


def _half_exp(x: Node) -> Node:
    p, first, second = _exp_parts(abs(x))
    return p.to("fma", first, first) * (second * 0.5)


def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return (abs(x) > 20).choose(_half_exp(x), (grown + grown / (grown + 1)) * 0.5).to("copysign", x)


def cosh(x: Node) -> Node:
    return _half_exp(x) + 0.25 / _half_exp(x)


def remainder(x: Node, y: Node) -> Node:
    """With the sign of x. It is exact while the quotient has no more digits than a float."""
    size, unit = abs(x), abs(y)
    times = (size / unit).to("floor")
    left = (-times).to("fma", unit, size)
    left = (left < 0).choose((1 - times).to("fma", unit, size), left)
    return (size < unit).choose(x, left.to("copysign", x))
