"""The convex functions that Lyapunov functionals are made of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxepi.numerics.piecewise import Piecewise

_FAR = 40  # in the logarithm of an amount over its level. Further out, a penalty is a straight line


def _volterra(excess: Array) -> Array:
    return jnp.expm1(excess) - excess


@dataclass(frozen=True)
class Penalty:
    """For an amount x: x - level - level*ln(x/level), which is x itself at a level of 0."""

    level: Array
    shape: Callable[[Array], Array] = _volterra  # per unit of the level, of ln(x/level)
    slope: Array | float = 1.0  # at very large amounts

    @classmethod
    def of_force(cls, level: Array, force: Callable[[Array], Array]) -> Penalty:
        """∫ 1 - force(level)/force(u) du from the level to x. A linear force gives the plain penalty."""

        def slope(excess: Array) -> Array:
            return 1 - force(level) / force(level * jnp.exp(excess))

        edges = jnp.arange(_FAR + 1.0)
        above = Piecewise.antiderivative(edges, lambda rise: slope(rise) * jnp.exp(rise))
        below = Piecewise.antiderivative(edges, lambda fall: -slope(-fall) * jnp.exp(-fall))

        def shape(excess: Array) -> Array:
            beyond = jnp.minimum(excess + _FAR, 0) * slope(-edges[-1]) * jnp.exp(-edges[-1])
            return jnp.where(excess > 0, above(excess), below(-excess) + beyond)

        return cls(level, shape, jnp.where(level > 0, slope(edges[-1]), 1))

    def scaled(self, factor: Array) -> Penalty:
        """The same, for an amount that is this factor times the one that it was made for."""
        return replace(self, level=factor * self.level)

    def __call__(self, log_amount: Array, log_survival: Array | float = 0.0) -> Array:
        """With the level thinned by a survival. Infinite where the amount is 0 and the level is not."""
        excess = log_amount - log_survival - jnp.log(self.level)
        curved = jnp.where(
            log_amount == -jnp.inf, jnp.inf, self.level * jnp.exp(log_survival) * self.shape(excess)
        )
        return jnp.where((self.level == 0) | (excess > _FAR), self.slope * jnp.exp(log_amount), curved)
