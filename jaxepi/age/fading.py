"""Weights that have died away for good, under a negative discount.

A weight such as the lognormal falls more slowly than any exponential, so under a negative discount its integral always
diverges. If it is narrow, that happens at ages which no outbreak lasts long enough to feel, and the decline that is
seen is the one without them. So a weight counts as 0 from the age at which both it and its integrand have died away,
unless it rises again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.operator import Coefficients
from jaxepi.numerics.precision import tiny

# How far they must fall, in the logarithm. Both are taken for a unit of log age.
_WEIGHT_DEPTH = 60  # below its own peak
_INTEGRAND_DEPTH = 30  # below its integral so far


class Fading(NamedTuple):
    peaks: Array  # by slot and state: the largest log(a W(a)) so far
    has_faded: Array  # by slot, row and state

    @classmethod
    def at_outset(cls, integrals: Array) -> Fading:
        return cls(jnp.full_like(integrals[:, 0], -jnp.inf), jnp.zeros(integrals.shape, bool))

    def across(
        self, ages: Array, at_nodes: Coefficients, integrands: Array, sizes: Array, discounts: Array
    ) -> tuple[Fading, Array]:
        """The state after a panel with nodes at these ages, and which of its integrands have faded.

        `sizes` are those of the integrals before it.
        """
        ages, at_nodes, integrands = lax.stop_gradient((ages[:, None, None], at_nodes, integrands))
        logarithms = at_nodes.exponents + jnp.log(jnp.abs(at_nodes.weights) + tiny() ** 2) + jnp.log(ages)
        is_light = ((logarithms < self.peaks - _WEIGHT_DEPTH) & (discounts < 0))[:, :, None]
        ages = ages[..., None]
        is_gone = is_light & (jnp.abs(integrands) * ages < math.exp(-_INTEGRAND_DEPTH) * sizes)
        since = jnp.where(self.has_faded, 0, jnp.where(is_gone, ages, jnp.inf).min(0))
        is_faded = is_light & (ages >= since)
        return Fading(jnp.maximum(self.peaks, logarithms.max(0)), is_faded[-1]), is_faded
