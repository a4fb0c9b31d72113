"""Survival in one compartment, exp(-∫ hazard), in closed form where the hazard is constant between breakpoints."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of, inserted
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import tiny

_SMALL_EXPOSURE = 1e-7  # below which two terms of a series are exact, and have a derivative at a rate of 0


class Estimate(NamedTuple):
    value: Array
    error: Array  # relative


class Survival(NamedTuple):
    """Of one entrant, under a hazard that is given at the ages of a grid."""

    integrate: Callable[[Expr, Scope], Estimate]  # a weight times the survival. The scope is at those ages
    at_end: Array  # the chance of staying until `after`
    is_valid: Callable[[Array], Array]  # whether a rate is finite and not negative wherever there are people


def time_spent(rate: Array, length: Array) -> Array:
    """∫ exp(-rate*a) da from 0 to `length`, which may be infinite."""
    is_finite = jnp.isfinite(length)
    span = jnp.where(is_finite, length, 1)
    is_slow = jnp.abs(rate * span) < _SMALL_EXPOSURE
    bounded = jnp.where(
        is_slow, span * (1 - rate * span / 2), -jnp.expm1(-rate * span) / jnp.where(is_slow, 1, rate)
    )
    return jnp.where(is_finite, bounded, jnp.where(rate > 0, 1 / jnp.where(rate > 0, rate, 1), jnp.inf))


def weighted(time: Array, values: Array) -> Array:
    """A product in which an endless stay counts for nothing where it weighs nothing."""
    is_endless = jnp.isinf(time)
    return jnp.where(is_endless & (values != 0), jnp.inf, jnp.where(is_endless, 0, time) * values)


def exposure(rate: Array, length: Array) -> Array:
    """The cumulative hazard of a constant rate. Nobody reaches the end of an endless stretch, whatever the rate."""
    is_finite = jnp.isfinite(length)
    return jnp.where(is_finite, rate * jnp.where(is_finite, length, 0), jnp.inf)


class Steps:
    """A grid of one age in each stretch between breakpoints, for rates and weights that are constant there.

    Its integrals are exact. `scope` evaluates formulas at those ages.
    """

    def __init__(self, compartment: Compartment, scope: Scope) -> None:
        end = scope(compartment.after.age) if compartment.after else jnp.inf
        self.edges = inserted(jnp.stack([0.0, end]), ages_of(scope, *compartment.breakpoints))
        is_reached = jnp.isfinite(self.edges[:-1])
        starts = jnp.where(is_reached, self.edges[:-1], 0)
        self.lengths = jnp.where(is_reached, self.edges[1:] - starts, 0)
        self.ages = lax.stop_gradient(starts + jnp.minimum(self.lengths / 2, 1 + starts))
        self.scope = scope.at(AGE, self.ages, self.ages - tiny()).hoist(compartment.formulas)

    def survival(self, hazard: Array, discount: Array) -> Survival:
        """The `discount` is a further constant hazard, of either sign."""
        hazard = hazard + discount
        exposures = exposure(hazard, self.lengths)
        times = jnp.exp(-sums_before(exposures)) * time_spent(hazard, self.lengths)

        def integrate(weight: Expr, on_grid: Scope) -> Estimate:
            return Estimate(weighted(times, on_grid(weight)).sum(), jnp.zeros(()))

        def is_valid(rates: Array) -> Array:
            return jnp.all((self.lengths == 0) | ((rates >= 0) & (rates < jnp.inf)))

        return Survival(integrate, jnp.exp(-exposures.sum()), is_valid)
