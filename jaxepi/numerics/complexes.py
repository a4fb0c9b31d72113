"""Complex numbers as pairs of real arrays, because native kernels have no complex type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    """In a sum or a product, a real operand goes on the right."""

    real: Any
    imag: Any

    @staticmethod
    def missing(*shape: int) -> Complex:
        """NaN, which stands for no number."""
        return Complex(jnp.full(shape, jnp.nan, float), jnp.full(shape, jnp.nan, float))

    @staticmethod
    def concatenated(*parts: Complex) -> Complex:
        """All their entries, along one axis."""
        return jax.tree.map(lambda *arrays: jnp.concatenate([jnp.ravel(one) for one in arrays]), *parts)

    def map(self, function: Callable[[Array], Array]) -> Complex:
        return Complex(function(self.real), function(self.imag))

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: Any) -> Complex:
        return self.map(lambda part: part[index])

    def at(self, index: Array) -> Complex:
        """The entry at a traced index of the first axis. Masks cost a vector of points less than a look-up does."""
        is_it = (jnp.arange(len(self)) == index).reshape(-1, *[1] * (self.real.ndim - 1))
        return self.map(lambda part: jnp.where(is_it, part, 0).sum(0))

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

    def __truediv__(self, other: Complex) -> Complex:
        return self * other.inverse()

    def __abs__(self) -> Array:
        return jnp.sqrt(self.squared_modulus())

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)

    def squared_modulus(self) -> Array:
        return self.real * self.real + self.imag * self.imag

    def one_norm(self) -> Array:
        """Within a factor of 1.5 of the modulus, with no square that could overflow."""
        return jnp.abs(self.real) + jnp.abs(self.imag)

    def inverse(self) -> Complex:
        """Scaled first, because a square that overflowed would give a false 0."""
        scale = 1 / lax.stop_gradient(self).one_norm()
        scaled = self.conjugate() * scale
        return scaled * (scale / scaled.squared_modulus())

    def exp(self) -> Complex:
        return Complex(jnp.cos(self.imag), jnp.sin(self.imag)) * jnp.exp(self.real)

    def phase(self) -> Array:
        """The principal argument, to 1e-6, from the series of arctan at the tangent of an eighth of it."""
        tangent = self.imag / (abs(self) + jnp.abs(self.real))
        for _ in range(2):
            tangent /= 1 + jnp.sqrt(1 + tangent**2)
        square = tangent**2
        acute = 8 * tangent * (1 - square * (1 / 3 - square * (1 / 5 - square / 7)))
        return jnp.where(self.real >= 0, acute, jnp.where(self.imag < 0, -jnp.pi, jnp.pi) - acute)


def select(flag: Any, one: Tree, other: Tree) -> Tree:
    """`jnp.where` for complex numbers, and for any other tree of arrays."""
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y), one, other)


def determinant(matrix: Complex) -> Complex:
    """By Gaussian elimination with partial pivoting. It overflows where the product of the pivots does.

    Each step moves the Schur complement to the top left corner and fills up with zeros, so all steps are one loop.
    """
    size = len(matrix)

    def eliminate(state: tuple[Complex, Complex], _: None) -> tuple[tuple[Complex, Complex], None]:
        product, matrix = state
        norms = lax.stop_gradient(matrix[:, 0]).one_norm()
        best = jnp.argmax(norms)
        row = matrix.at(best)
        others = select((jnp.arange(1, size) == best)[:, None], matrix[:1], matrix[1:])
        # A column of zeros makes the product 0, whatever it is divided by.
        divisor = select(norms.max() == 0, Complex(1.0, 0.0), row[0])
        complement = others[:, 1:] - others[:, :1] * (row[None, 1:] / divisor)
        product = product * row[0] * jnp.where(best == 0, 1.0, -1.0)
        return (product, complement.map(lambda part: jnp.pad(part, (0, 1)))), None

    if size == 1:
        return matrix[0, 0]
    (product, rest), _ = lax.scan(eliminate, (Complex(jnp.ones(()), jnp.zeros(())), matrix), length=size - 1)
    return product * rest[0, 0]
