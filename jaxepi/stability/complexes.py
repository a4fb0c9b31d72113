"""Complex numbers as pairs of real arrays, because native kernels have no complex type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    """In a sum or a product, a real operand goes on the right."""

    real: Any
    imag: Any

    def map(self, function: Callable[[Array], Array]) -> Complex:
        return Complex(function(self.real), function(self.imag))

    def __getitem__(self, index: Any) -> Complex:
        return self.map(lambda part: part[index])

    def __add__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        real = self.real + other
        return Complex(real, jnp.broadcast_to(self.imag, real.shape))

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.real - other.real, self.imag - other.imag)
        return self + -other

    def __mul__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Complex(self.real * other, self.imag * other)

    def __abs__(self) -> Array:
        return jnp.sqrt(self.squared_size())

    def squared_size(self) -> Array:
        return self.real**2 + self.imag**2

    def rough_size(self) -> Array:
        return jnp.abs(self.real) + jnp.abs(self.imag)

    def inverse(self) -> Complex:
        """Scaled first, because a square that overflowed would give a false 0."""
        scale = 1 / self.rough_size()
        scaled = Complex(self.real, -self.imag) * scale
        return scaled * (scale / scaled.squared_size())

    def exp(self) -> Complex:
        return Complex(jnp.cos(self.imag), jnp.sin(self.imag)) * jnp.exp(self.real)

    def angle(self) -> Array:
        """To 1e-6, from the tangent of an eighth of it."""
        tangent = self.imag / (abs(self) + jnp.abs(self.real))
        for _ in range(2):
            tangent /= 1 + jnp.sqrt(1 + tangent**2)
        square = tangent**2
        acute = 8 * tangent * (1 - square * (1 / 3 - square * (1 / 5 - square / 7)))
        return jnp.where(self.real >= 0, acute, jnp.where(self.imag < 0, -jnp.pi, jnp.pi) - acute)


def chosen(flag: Array, one: Any, other: Any) -> Any:
    """`jnp.where` for trees."""
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), one, other)


def at(values: Complex, index: Array) -> Complex:
    """An entry along the first axis. Masks cost a vector of points less than a look-up does."""
    is_it = (jnp.arange(len(values.real)) == index).reshape(-1, *[1] * (values.real.ndim - 1))
    return values.map(lambda part: jnp.where(is_it, part, 0).sum(0))


def determinant(matrix: Complex) -> Complex:
    """Gaussian elimination with partial pivoting, written out for a small matrix."""
    found = Complex(1.0, 0.0)
    while (size := len(matrix.real)) > 1:
        best = jnp.argmax(matrix[:, 0].rough_size())
        pivot = at(matrix, best)
        rest = chosen((jnp.arange(1, size) == best)[:, None], matrix[:1], matrix[1:])
        found = found * pivot[0] * jnp.where(best == 0, 1.0, -1.0)
        matrix = rest[:, 1:] - rest[:, :1] * (pivot[None, 1:] * pivot[0].inverse())
    return found * matrix[0, 0]
