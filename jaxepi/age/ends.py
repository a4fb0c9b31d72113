"""The ages before the first panel and after the last, where an integrand goes on as the power of age that it follows.

That serves a rate or a weight with an integrable pole at age 0, and a heavy tail. The panels span `age_range`, so only
a pole or a tail close to 1/a leaves much outside them. The error is judged by whether two fits find the same power.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.step import ScaledDensity, bounded_exp
from jaxepi.age.stretches import PanelAges
from jaxepi.equations.operator import AgeOperator, generator
from jaxepi.numerics.matrices import small_matmul
from jaxepi.numerics.precision import age_range, by_precision, tiny

_LEAST_DECAY = 1e-3  # an integrand that is closer than this power of age to 1/a counts as divergent
_SAFETY = 10  # the error, over the difference between the two fits
_HEAD_AGES = np.exp([0, -0.5, -1])  # at which the power is fitted, over the youngest age


def vast() -> float:
    """The value of an integral that diverges. Unlike infinity, it can be multiplied by 0."""
    return by_precision(1e100, 1e23)


class Remainder(NamedTuple):
    """Integrals over the ages that no panel covers."""

    values: Array
    errors: Array


class LastPanel(NamedTuple):
    """At three nodes of the last panel, up to its end."""

    ages: Array
    integrands: Array  # by age, slot, row and state
    losses: Array  # by state, at the end only, with the discount

    @classmethod
    def of(cls, panel: PanelAges, integrands: Array, losses: Array) -> "LastPanel":
        """The nodes span its last quarter. A geometric panel may start too far back for a pure power."""
        return cls(panel.nodes[-5::2], integrands[-5::2], losses)


def _as_power(ages: Array, integrands: Array, outwards: int, bounding: int) -> tuple[Remainder, Array]:
    """The integrals from an age outwards, and whether they converge. If not, they mean nothing.

    The three `ages` lead towards 0 or infinity, as `outwards` is -1 or 1, and `bounding` says which of them bounds
    the integral. For g = a * integrand = c * a^p, it is g / |p| there.
    """
    sizes = integrands * ages.reshape(3, *[1] * (integrands.ndim - 1))
    is_nothing = jnp.abs(sizes[2]) < tiny()
    ratios = sizes[:2] / jnp.where(is_nothing, 1, sizes[2])
    spans = outwards * jnp.log(ages[2] / ages[:2])
    falls = (ratios[0] > jnp.exp(_LEAST_DECAY * spans[0])) & (ratios[1] > 0) & ~is_nothing
    power, late_power = (jnp.log(jnp.where(falls, ratios[at], 2)) / spans[at] for at in (0, 1))
    values = jnp.where(falls, sizes[bounding] / power, 0)
    errors = lax.stop_gradient(_SAFETY * jnp.abs(values * (late_power / power - 1)))
    return Remainder(values, errors), falls | is_nothing


def head(operator: AgeOperator, entering: Array) -> tuple[ScaledDensity, Remainder, Array]:
    """The density at the youngest age of the panels, and the integrals until then, to first order in the rates.

    Last comes a blank record of faults, by check and state.
    """
    ages = jnp.asarray(age_range()[0] * _HEAD_AGES, entering.dtype)
    found = operator.coefficients(ages, ages[0], jnp.zeros(len(operator.jump_ages), bool))
    weights = found.weights * bounded_exp(found.exponents)
    curves = jnp.concatenate([weights, found.losses[:, None], found.moves], 1)
    (values, errors), converges = _as_power(ages, curves, -1, 0)
    values, slots = jnp.where(converges, values, vast()), weights.shape[1]

    def matrix(integrals: Array) -> Array:
        """The integral of A. A rate that takes many people so soon leaves a large error."""
        rates = jnp.minimum(integrals[slots:], 0.5)
        return generator(rates[1:], rates[0])

    change, people = matrix(values), jnp.abs(lax.stop_gradient(entering))
    size = jnp.abs(lax.stop_gradient(change))
    second_order = size.max() / 2
    density_errors = small_matmul(people, second_order * size + jnp.abs(matrix(errors)))
    integral_errors = errors[:slots] + second_order * jnp.abs(lax.stop_gradient(values[:slots]))
    return (
        ScaledDensity(
            jnp.zeros((), entering.dtype), entering + small_matmul(entering, change), density_errors
        ),
        Remainder(values[:slots, None] * entering, integral_errors[:, None] * people),
        jnp.zeros(found.faults.shape[1:], bool),
    )


def tail(last: LastPanel) -> Remainder:
    """The integrals after the last panel: of a falling power of age, or else of a constant weight and loss.

    The latter is for a state that nobody leaves, whose stay the regularisation ends.
    """
    power, is_power = _as_power(last.ages, last.integrands, 1, 2)
    first, _, final = last.integrands
    is_ending = last.losses > tiny() ** 2
    constant = jnp.where(is_ending, final / jnp.where(is_ending, last.losses, 1), vast())
    expected = first * jnp.exp(-jnp.maximum(last.losses, 0) * (last.ages[2] - last.ages[0]))
    drift = jnp.abs(expected / jnp.where(is_power, 1, final) - 1)
    error = lax.stop_gradient(jnp.abs(constant) * drift)
    return Remainder(jnp.where(is_power, power.values, constant), jnp.where(is_power, power.errors, error))
