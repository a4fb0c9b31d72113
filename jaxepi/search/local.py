"""What the optimisers know of a problem at one place."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

TINY = 1e-300  # keeps a quotient finite. The search's own arithmetic is always float64


class Local(NamedTuple):
    """The first function is the objective. The others are constraints, met where they are 0 or less.

    Each field's comment gives its axes.
    """

    values: Any  # function
    slopes: Any  # function, parameter: the first derivatives
    sizes: Any  # function: the magnitude of its terms
    noise: Any  # function: a change this small may be the solver's own error
    curvature: Any = None  # of the objective, where a fit's Gauss-Newton matrix gives it

    @property
    def is_finite(self) -> Array:
        is_finite = jnp.isfinite(self.values).all() & jnp.isfinite(self.slopes).all()
        return is_finite if self.curvature is None else is_finite & jnp.isfinite(self.curvature).all()


def violation(values: Array) -> Array:
    """By how much the worst constraint is broken, or 0."""
    return jnp.max(values[1:], initial=0.0)
