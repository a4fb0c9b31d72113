"""A small block of the characteristic matrix at one point, for a kernel. It mirrors `Characteristic` and `Line`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.lanes import when
from jaxepi.stability.characteristic import Characteristic
from jaxepi.stability.complexes import Complex, chosen, determinant
from jaxepi.stability.line import Line
from jaxepi.stability.polynomials import TERMS

_FEW_PANELS, _MANY_PANELS = 4, 32
_BACKWARD_TERMS = 10  # the fewest from which the backward recurrence gives every digit


class Panels(NamedTuple):
    widths: Any
    hazards: Any
    series: Any  # by panel, term and entry
    entry: Any
    exit: Any
    rows: Any  # by weight and variable
    columns: Any  # by source and variable


class Block(NamedTuple):
    constant: Any
    is_dynamic: Any
    floor: Any
    lines: tuple[Panels, ...]

    @property
    def own_rates(self) -> Array:
        return (self.constant * np.eye(len(self.constant))).sum(1) * self.is_dynamic

    def matrix(self, exponent: Complex, terms: Any = TERMS) -> Complex:
        """With the first so many terms of each series."""
        found = (exponent * self.is_dynamic + ~self.is_dynamic)[:, None] * np.eye(len(self.constant))
        for line in self.lines:
            found -= _carried(line, exponent, lambda rate, series: _transforms(rate, series, terms))
        return found - self.constant

    def determinant(self, exponent: Complex, terms: Any = TERMS) -> Complex:
        return determinant(self.matrix(exponent, terms))

    def ceiling(self, real: Array) -> Array:
        """A frequency above which, to the right of `real`, every loop's gain is below 1. Infinite if there is none."""
        unit = np.eye(len(self.constant))
        coupling = jnp.abs(self.constant - self.own_rates[:, None] * unit)

        def narrowed(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            high, half = state
            corner = Complex(real, jnp.exp((high - half) * np.log(10)))
            gains = sum(_carried(jax.tree.map(jnp.abs, line), corner, _bounds) for line in self.lines)
            rest = 0.95 * jnp.where(self.is_dynamic, corner.imag, 1) * unit - coupling - gains
            is_weak = rest[0, 0] > 0
            # The spectral radius of the gains is below 0.95 just if all these pivots are positive.
            while len(rest) > 1:
                rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
                is_weak &= rest[0, 0] > 0
            return (jnp.where(is_weak, high - half, high), half / 2), None

        (high, _), _ = lax.scan(narrowed, (jnp.asarray(16.0), jnp.asarray(16.0)), length=9)
        return jnp.where(high < 16, jnp.exp(high * np.log(10)), jnp.inf)

    def phase_from_afar(self, corner: Complex) -> Array:
        """The determinant's phase on the ceiling. No pivot there is a quarter turn from its diagonal entry."""
        rest, diagonal = self.matrix(corner), (corner - self.own_rates) * self.is_dynamic + ~self.is_dynamic
        rest, pivots = rest * diagonal.inverse()[:, None], []
        for _ in range(len(self.constant)):
            pivots.append(rest[0, 0])
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] * rest[0, 0].inverse())
        return (diagonal.angle() + jax.tree.map(lambda *parts: jnp.stack(parts), *pivots).angle()).sum()


def _transforms(rate: Complex, series: Array, terms: Any) -> tuple[Complex, Complex]:
    """∫ series(x) exp(-rate*x) dx over [0, 1], and exp(-rate).

    The transforms m of the Legendre polynomials obey m[n+1] = m[n-1] + (4n + 2) m[n]/rate. For a small rate that
    is run backwards, as in Miller's algorithm, on m[n]/(-rate)^n.
    """
    at_end, inverse, square = (-rate).exp(), rate.inverse(), rate * rate
    zero, degrees = Complex(*jnp.zeros((2, series.shape[1]))), np.arange(len(series), dtype=float)

    def forward(state: Any, term: Any) -> tuple[Any, None]:
        (found, before, now), (degree, factors) = state, term
        found += now * jnp.where(degree < terms, factors, 0)
        return (found, now, before + inverse * now * (4 * degree + 2)), None

    def backward(state: Any, term: Any) -> tuple[Any, None]:
        (found, after, now), (degree, factors) = state, term
        found = now * jnp.where(degree < terms, factors, 0) - rate * found
        return (found, now, now * (4 * degree + 2) + square * after), None

    first = (zero, -(at_end + 1) * inverse, -(at_end - 1) * inverse)
    (large, _, _), _ = lax.scan(forward, first, (degrees, series))
    after, now = Complex(0.0, 0.0), Complex(1.0, 0.0)
    for degree in range(_BACKWARD_TERMS - 1, len(series) - 1, -1):
        after, now = now, now * (4 * degree + 2) + square * after
    (small, last, beyond), _ = lax.scan(backward, (zero, after, now), (degrees, series), reverse=True)
    small = small * ((beyond + rate * last) * 0.5).inverse()
    return chosen(rate.squared_size() < 9, small, large), at_end


def _bounds(rate: Complex, series: Array) -> tuple[Array, Array]:
    at_end, variations = jnp.exp(-rate.real), 2.0 + 2 * np.arange(len(series))[:, None]
    return jnp.maximum(at_end, 1) * (series * variations / jnp.maximum(rate.imag, variations)).sum(0), at_end


def _carried(line: Panels, exponent: Complex, moments: Callable[[Complex, Array], Any]) -> Any:
    """What each variable (row) gets from each other one: complex, or real if the moments are."""
    rows, columns = len(line.rows), len(line.columns)

    def through(state: Any, panel: tuple[Array, Array, Array]) -> Any:
        (entered, read, stirred, read_stirred), (width, hazard, series) = state, panel
        parts, at_end = moments((exponent + hazard) * width, series)
        read += parts[:rows] * entered
        if columns:
            within = jax.tree.map(lambda part: part[rows + columns :].reshape(rows, columns), parts)
            read_stirred += parts[:rows, None] * stirred[None] + within
            stirred = stirred * at_end + parts[rows : rows + columns]
        # Subnormal numbers are slow.
        entered = jax.tree.map(lambda part: jnp.where(jnp.abs(part) < 1e-150, 0, part), entered * at_end)
        return entered, read, stirred, read_stirred

    def unless_padding(state: Any, panel: tuple[Array, Array, Array]) -> tuple[Any, None]:
        if len(line.widths) <= _FEW_PANELS:
            return through(state, panel), None
        return when(panel[0] > 0, lambda: through(state, panel), state), None

    state: Any = jnp.ones(()), jnp.zeros(rows), jnp.zeros(columns), jnp.zeros((rows, columns))
    if moments is not _bounds:
        state = tuple(Complex(part, jnp.zeros_like(part)) for part in state)
    state, _ = lax.scan(unless_padding, state, (line.widths, line.hazards, line.series))

    def spread(entered: Array, read: Array, stirred: Array, read_stirred: Array) -> Array:
        matrix = (line.exit * entered + (read @ line.rows if rows else 0))[:, None] * line.entry
        if columns:
            matrix += (
                line.exit[:, None] * stirred + (line.rows.T @ read_stirred if rows else 0)
            ) @ line.columns
        return matrix

    return jax.tree.map(spread, *state)


def packed(block: Characteristic) -> Block:
    """By point, and padded so that few shapes are compiled. The variables that are added have the equation y = 0."""
    more = -block.constant.shape[1] % 2
    constant = np.pad(block.constant, ((0, 0), (0, more), (0, more)))
    lines = tuple(_packed(line, constant.shape[1]) for line in block.lines)
    return Block(constant, np.pad(block.is_dynamic, ((0, 0), (0, more))), block.floor, lines)


def _packed(line: Line, size: int) -> Panels:
    (series, terms), (count, panels) = line.series, line.widths.shape
    padded = max(1 << (panels - 1).bit_length(), _MANY_PANELS * (panels > _FEW_PANELS))
    more = (0, 0), (0, padded - panels)
    series = series[..., : 1 if max(terms) == 1 else TERMS].transpose(1, 0, 3, 2)
    return Panels(
        np.pad(line.widths, more),
        np.pad(line.hazards, more),
        np.pad(series, (*more, (0, 0), (0, 0))),
        *(np.pad(part, ((0, 0), (0, size - part.shape[1]))) for part in (line.entry, line.exit)),
        *(np.tile(np.eye(size)[part], (count, 1, 1)) for part in (line.rows, line.columns)),
    )
