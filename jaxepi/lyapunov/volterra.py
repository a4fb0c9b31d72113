"""The convex functions that Lyapunov functionals are made of.

Volterra's function of an amount x, about its steady value x*, is x - x* - x* ln(x/x*). It is 0 at x* and positive
elsewhere. With a nonlinear force of infection f, its place is taken by the integral of 1 - f(x*)/f(u) from x* to x
(Korobeinikov and Maini 2005). Amounts come as logarithms, since infections can fall below the smallest float.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxepi.numerics.piecewise import Piecewise

_FAR = 40  # beyond this |ln(x/x*)|, the function is linear to rounding: in x above, and in ln x below


def _classical(log_ratio: Array) -> Array:
    return jnp.expm1(log_ratio) - log_ratio


@dataclass(frozen=True)
class Volterra:
    """x* times `shape(ln(x/x*))`. Where x* is 0, that is `slope` times x."""

    steady: Array  # x*
    shape: Callable[[Array], Array] = _classical
    slope: Array | float = 1.0  # the derivative at very large x

    @classmethod
    def for_force(cls, steady: Array, force: Callable[[Array], Array]) -> Volterra:
        """The integral of 1 - force(x*)/force(u) from x* to x. A linear force gives the classical function."""

        def integrand(log_ratio: Array) -> Array:
            return 1 - force(steady) / force(steady * jnp.exp(log_ratio))

        # The integrals are taken in ln(u/x*), upwards and downwards from 0.
        edges = jnp.arange(_FAR + 1.0)
        above = Piecewise.antiderivative(edges, lambda rise: integrand(rise) * jnp.exp(rise))
        below = Piecewise.antiderivative(edges, lambda fall: -integrand(-fall) * jnp.exp(-fall))

        def shape(log_ratio: Array) -> Array:
            # Past the last edge, go on along a straight line in ln x.
            far_below = jnp.minimum(log_ratio + _FAR, 0) * integrand(-edges[-1]) * jnp.exp(-edges[-1])
            return jnp.where(log_ratio > 0, above(log_ratio), below(-log_ratio) + far_below)

        return cls(steady, shape, jnp.where(steady > 0, integrand(edges[-1]), 1))

    def scaled(self, factor: Array) -> Volterra:
        """The same, for an amount that is this factor times the one that it was made for."""
        return replace(self, steady=factor * self.steady)

    def __call__(self, log_amount: Array, log_survival: Array | float = 0.0) -> Array:
        """The function of an amount x, about the steady value x* times a survival, as for a density at some age.

        It is infinite where x is 0 and x* is not.
        """
        log_ratio = log_amount - log_survival - jnp.log(self.steady)
        curved = jnp.where(
            log_amount == -jnp.inf, jnp.inf, self.steady * jnp.exp(log_survival) * self.shape(log_ratio)
        )
        return jnp.where((self.steady == 0) | (log_ratio > _FAR), self.slope * jnp.exp(log_amount), curved)
