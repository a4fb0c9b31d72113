"""The search of `roots`, as a function of one point for a kernel. It takes one seed, or one frequency, at a time.

It knows only simple roots, and stops early. What it leaves unproven goes to the search in NumPy.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.stability.block import Block
from jaxepi.stability.complexes import Complex, at, chosen
from jaxepi.stability.known import REAL, ZERO
from jaxepi.stability.polynomials import TERMS
from jaxepi.stability.winding import AROUND, LADDER

_MOST_KNOWN, _DIPS, _ROUNDS, _MOST_SAMPLES = 8, 4, 12, 3000


class Task(NamedTuple):
    block: Block
    plain: Complex  # the roots without the lines
    conserves: Any


class _Sample(NamedTuple):
    exponent: Complex
    value: Complex  # of the determinant, with the known roots divided out
    slope: Complex  # of its logarithm


def _rightmost(roots: Complex, is_wanted: Any = True) -> Complex:
    reals = jnp.where(is_wanted & (roots.real > -jnp.inf), roots.real, -jnp.inf)
    return chosen(reals.max() > -jnp.inf, at(roots, reals.argmax()), Complex(jnp.nan, jnp.nan))


def _with(roots: Complex, new: Complex, is_wanted: Array) -> Complex:
    """The new one takes the place of the leftmost, if it lies further right."""
    reals = jnp.where(roots.real > -jnp.inf, roots.real, -jnp.inf)
    is_place = jnp.arange(len(reals)) == reals.argmin()
    return chosen(is_place & is_wanted & (new.real > reals.min()), new, roots)


def _none(count: int) -> Complex:
    return Complex(jnp.full(count, jnp.nan, float), jnp.full(count, jnp.nan, float))


class _Search:
    """Known roots are kept in the upper half plane, and NaN stands for none."""

    def __init__(self, task: Task) -> None:
        self.block, self.conserves = task.block, task.conserves
        self.lengths = jnp.stack([line.widths.sum() for line in task.block.lines])
        self.ceiling = jax.jit(task.block.ceiling)
        self.determinant = jax.jit(task.block.determinant)
        ceiling = self.ceiling(jnp.maximum(task.block.floor, 0))
        feedback = jnp.where(ceiling < jnp.inf, ceiling / 20, 1 / self.lengths.max())
        self.pace = jnp.maximum(feedback, jnp.abs(task.block.own_rates).max())
        self.least = 1e-3 * ZERO * self.pace

    def best(self, known: Complex) -> tuple[Complex, Complex]:
        """The rightmost root and pair, without the zeros that conservation of people gives."""
        counts = ~(self.conserves & (abs(known) <= ZERO * self.pace))
        return _rightmost(known, counts), _rightmost(known, counts & (known.imag > 0))

    def beside(self, root: Complex) -> Array:
        margin = 1e-7 * jnp.abs(root.real) + 1e-9 * abs(root) + 10 * self.least
        return jnp.fmax(root.real + margin, self.block.floor)

    def sampled(self, known: Complex, exponent: Complex, nudge: Array) -> _Sample:
        def rest(shift: Array) -> Complex:
            place = exponent + shift
            lower = chosen(known.imag > 0, place - Complex(known.real, -known.imag), Complex(1.0, 0.0))
            factors = chosen(known.imag >= 0, (place - known) * lower, Complex(1.0, 0.0))
            while (half := len(factors.real) // 2) > 0:
                factors = factors[:half] * factors[half:]
            return self.determinant(place) * factors[0].inverse()

        nudge += self.least
        # A loop, so that the determinant is compiled once.
        _, _, here, beside = lax.while_loop(
            lambda state: state[0] < 2,
            lambda state: (state[0] + 1, nudge, state[3], rest(state[1])),
            (0, jnp.zeros(()), exponent, exponent),
        )
        return _Sample(exponent, here, (beside * here.inverse() - 1) * (1 / nudge))

    def newton(self, known: Complex, seeds: Complex) -> Complex:
        """With the roots that Newton's method finds from the seeds, the first of them first."""
        floor, places = self.block.floor, jnp.arange(len(seeds.real))
        is_seed = (seeds.real > floor) & (abs(seeds) < jnp.inf)

        def following(slot: Array | int) -> Array:
            return jnp.where(is_seed & (places > slot), places, len(places)).min()

        def stepped(state: Any) -> Any:
            known, slot, attempt, place, last = state
            place, size = (place := chosen(attempt == 0, at(seeds, slot), place)), abs(place)
            sample = self.sampled(known, place, jnp.clip(1e-2 * last, 1e-11 * size, 1e-7 * size))
            is_zero = (sample.value.rough_size() == 0) & (last < 1e-3 * (size + self.pace))
            step = chosen(is_zero, Complex(0.0, 0.0), -sample.slope.inverse())
            moved, length = place + step, abs(step)
            is_done = (length <= 1e-10 * size + self.least) & (moved.real >= floor)
            is_real = jnp.abs(moved.imag) <= REAL * size + ZERO * self.pace
            root = Complex(
                jnp.where(jnp.abs(moved.real) <= self.least, 0, moved.real),
                jnp.where(is_real, 0, jnp.abs(moved.imag)),
            )
            is_known = (abs(known - root) < 10 * (REAL * size + ZERO * self.pace)).any()
            # What is settling to the left of a known pair cannot matter.
            bar = jnp.fmax(self.best(known)[1].real, floor)
            goes_on = ~is_done & (attempt < 40) & (moved.real + jnp.maximum(12 - attempt, 2) * length > bar)
            moved = Complex(jnp.where(moved.real < floor, (floor + place.real) / 2, moved.real), moved.imag)
            goes_on &= (length < 1e6 * self.pace) & (
                (attempt < 12) | (length < 2 * last) | (moved.real > bar)
            )
            onward = chosen(goes_on, (slot, attempt + 1, length), (following(slot), 0, jnp.inf))
            return _with(known, root, is_done & ~is_known), onward[0], onward[1], moved, onward[2]

        first = known, following(-1), jnp.zeros((), int), seeds[0], jnp.full((), jnp.inf, float)
        return lax.while_loop(lambda state: state[1] < len(places), stepped, first)[0]

    def scan(self, known: Complex, line: Array) -> tuple[Array, Complex]:
        """Whether no unknown root is right of the line, and seeds. The steps are tested as in `winding.scan`."""
        ceiling = self.ceiling(line)
        lowest = jnp.clip(jnp.abs(line) / 2, 1e-8 * ceiling, ceiling / 100)
        ladder = lowest * jnp.exp(jnp.log(ceiling / lowest) * np.linspace(0, 1, LADDER)[:-1])
        stops = jnp.concatenate([ladder, _rightmost(known, known.imag > 0).imag * AROUND])

        def stepped(state: Any) -> Any:
            spent, stride, low, turned, was_falling, seeds = state
            stop = jnp.minimum(jnp.where(stops > low.exponent.imag, stops, jnp.inf).min(), ceiling)
            exponent = Complex(line, jnp.where(spent == 0, 0, jnp.minimum(low.exponent.imag + stride, stop)))
            high = self.sampled(known, exponent, 1e-8 * abs(exponent))
            step = exponent.imag - low.exponent.imag
            expected = (low.slope + high.slope) * Complex(0.0, step / 2)
            ratio = high.value * low.value.inverse() * (-expected).exp()
            surprise = Complex(jnp.log(abs(ratio)), ratio.angle())
            is_smooth = step * jnp.maximum(abs(low.slope), abs(high.slope)) < 2.5
            is_smooth &= (step * abs(high.slope - low.slope) < 1) & (abs(surprise) < 0.2)
            is_falling = jnp.stack(
                [abs(high.value) < abs(low.value), abs(high.slope * exponent) > abs(low.slope * low.exponent)]
            )
            guess = low.exponent - low.slope.inverse()
            guess += Complex(0.0, 1e-4 * abs(guess))
            dips = _with(seeds[1:], guess, (was_falling & ~is_falling).any())
            dips = jax.tree.map(lambda old, new: jnp.concatenate([old[:1], new]), seeds, dips)
            seeds = chosen(is_smooth, chosen(low.exponent.imag == 0, _first(seeds, guess), dips), seeds)
            is_taken = is_smooth | (spent == 0)
            longer = jnp.minimum(jnp.maximum(stride, 2 * step), 2 / abs(high.slope))
            is_stuck = ~is_taken & ~(step > 1e-11 * abs(exponent) + 0.1 * self.least)
            return (
                jnp.where(is_stuck | ~(abs(high.slope) < jnp.inf), _MOST_SAMPLES, spent + 1),
                jnp.where(is_taken, longer, step / 2),
                chosen(is_taken, high, low),
                turned + jnp.where(is_smooth, expected.imag + surprise.imag, 0),
                jnp.where(is_smooth, is_falling, was_falling),
                seeds,
            )

        def goes_on(state: Any) -> Array:
            return (state[0] < _MOST_SAMPLES) & (state[2].exponent.imag < ceiling) & (ceiling < jnp.inf)

        start = _Sample(Complex(line, jnp.zeros(())), _none(1)[0], _none(1)[0])
        first = jnp.zeros((), int), ceiling, start, jnp.zeros(()), jnp.zeros(2, bool), _none(1 + _DIPS)
        _, _, top, turned, _, seeds = lax.while_loop(goes_on, stepped, first)
        corner = Complex(line, ceiling)
        upper, lower = (corner - known).angle(), (corner - Complex(known.real, -known.imag)).angle()
        factors = jnp.where(known.imag >= 0, upper + jnp.where(known.imag > 0, lower, 0), 0).sum()
        count = (self.block.phase_from_afar(corner) - factors - turned) / np.pi
        return (top.exponent.imag == ceiling) & (jnp.abs(count) < 0.01), seeds

    def is_accurate(self, root: Complex) -> Array:
        """Whether the root would move by no more than a millionth on cruder polynomials."""
        beside = root + (1e-6 * jnp.abs(root.real) + 1e-8 * abs(root) + 10 * self.least)
        both = lax.map(lambda terms: self.block.determinant(beside, terms), np.array([TERMS - 2.0, TERMS]))
        return jnp.isnan(root.real) | (abs(both[0] * both[1].inverse() - 1) < 0.9)


def _first(seeds: Complex, new: Complex) -> Complex:
    return chosen(jnp.arange(len(seeds.real)) == 0, new, seeds)


def _joined(*parts: Complex) -> Complex:
    return jax.tree.map(lambda *arrays: jnp.concatenate(list(map(jnp.ravel, arrays))), *parts)


def searched(task: Task) -> tuple[Complex, Complex, Array]:
    """The rightmost root and pair, and the real part beyond which no root is unknown. That is NaN if unproven."""
    search = _Search(task)
    pace, floor = search.pace, task.block.floor
    # A delay gives a chain of roots, the first of them about three quarters of a turn up.
    chains = Complex(-np.array([0.0, 4, 10, 25]), np.full(4, 4.7)) * (1 / search.lengths[:, None])
    axis = Complex(np.zeros(4), np.array([1e-9, 5.0**-3, 5.0**-1, 5.0])) * pace
    seeds = _joined(task.plain, axis, chains)

    def once_more(state: Any) -> Any:
        rounds, known, seeds, clear, crowded, _ = state
        found = search.newton(known, seeds)
        is_new = (found.real != known.real) & (found.real > crowded)
        crowded = jnp.where(is_new.any(), -jnp.inf, crowded)
        needed, wanted = map(search.beside, search.best(found))
        further = jnp.where(crowded < 0, 1e-6 * pace, 10 * crowded + 1e-3 * pace)
        between = jnp.where(clear < jnp.inf, (clear + crowded) / 2, further)
        line = jnp.where(
            crowded < wanted, wanted, jnp.where((crowded < needed) & (needed < clear), needed, between)
        )
        is_clear, dips = search.scan(found, line)
        clear, crowded = (
            jnp.where(is_clear, jnp.minimum(line, clear), clear),
            jnp.where(is_clear, crowded, line),
        )
        return (
            rounds + 1,
            found,
            _joined(dips, _none(len(seeds.real) - len(dips.real))),
            clear,
            crowded,
            wanted,
        )

    far = jnp.full((), jnp.inf, float)
    _, known, _, clear, _, wanted = lax.while_loop(
        lambda state: (state[0] < _ROUNDS) & (state[3] > state[5]),
        once_more,
        (jnp.zeros((), int), _none(_MOST_KNOWN), seeds, far, -far, floor),
    )
    root, pair = search.best(known)
    is_proven = clear <= wanted
    clear = jnp.where(clear == wanted, jnp.fmin(pair.real, clear), clear)
    if any(line.series.shape[1] > 1 for line in task.block.lines):
        both = _joined(root, pair)
        doubts = both.real + 1e-3 * abs(both) + ZERO * pace
        clear = jnp.maximum(clear, jnp.where(lax.map(search.is_accurate, both), -jnp.inf, doubts).max())
    return root, pair, jnp.where(is_proven, clear, jnp.nan)
