"""What becomes of those who enter a compartment, while the population is at rest.

Their density is their survival, exp(-∫ hazard). Where rates are constant, that integrates in closed form. Elsewhere
it takes Gauss panels, and a closed-form tail after them, so that no age is cut off. The few fixed panels here serve
most points. Where they do not, `graded` takes over.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.panels import NODES, Panels, fitted, reach
from jaxepi.age.resolution import AgeResolution
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, Expr, total
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of, inserted, switching_ages
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import by_precision, tiny


class Estimate(NamedTuple):
    value: Array
    error: Array  # relative


class Survival(NamedTuple):
    integrate: Callable[[Expr, Scope], Estimate]  # a weight on the grid, against the survival
    at_end: Array  # the chance of staying until `after`
    is_sound: Callable[
        [Array], Array
    ]  # whether a rate is finite and not negative at the ages that anyone reaches


def curves_of(formulas: Sequence[Expr]) -> tuple[Expr, ...]:
    """The fixed curves in age that formulas are made of."""
    found = [ONE]
    for formula in formulas:
        terms = algebra.separate(formula)
        found += list(terms) if terms is not None else _fixed_parts(formula)
    return tuple(dict.fromkeys(found))


def _fixed_parts(formula: Expr) -> list[Expr]:
    if not (formula.has_age and formula.is_dynamic):
        return [formula] if formula.has_age else []
    return [part for arg in formula.args for part in _fixed_parts(arg)]


def least_hazard(ageing: Compartment) -> Expr:
    """The part of the hazard that acts whatever the time and the population."""

    def fixed_terms(rate: Expr) -> list[Expr]:
        if not rate.is_dynamic:
            return [rate]
        return [term for arg in rate.args for term in fixed_terms(arg)] if rate.op == "add" else []

    return total(term for flow in ageing.rates for term in fixed_terms(flow.amount))


def time_spent(rate: Array, length: Array) -> Array:
    """∫ exp(-rate*a) da from 0 to `length`, which may be infinite."""
    is_finite = jnp.isfinite(length)
    span = jnp.where(is_finite, length, 1)
    is_slow = jnp.abs(rate * span) < 1e-7
    bounded = jnp.where(
        is_slow, span * (1 - rate * span / 2), -jnp.expm1(-rate * span) / jnp.where(is_slow, 1, rate)
    )
    return jnp.where(is_finite, bounded, jnp.where(rate > 0, 1 / jnp.where(rate > 0, rate, 1), jnp.inf))


def weighted(time: Array, values: Array) -> Array:
    """A product in which an endless stay counts for nothing where it weighs nothing."""
    is_endless = jnp.isinf(time)
    return jnp.where(is_endless & (values != 0), jnp.inf, jnp.where(is_endless, 0, time) * values)


def exposure(rate: Array, length: Array) -> Array:
    is_finite = jnp.isfinite(length)
    return jnp.where(is_finite, rate * jnp.where(is_finite, length, 0), jnp.inf)


class Steps:
    """Ages for a compartment whose rates are constant between breakpoints. Its integrals are exact."""

    def __init__(self, ageing: Compartment, scope: Scope) -> None:
        end = scope(ageing.after.age) if ageing.after else jnp.inf
        self.edges = inserted(jnp.stack([0.0, end]), ages_of(scope, *ageing.breakpoints))
        is_reached = jnp.isfinite(self.edges[:-1])
        starts = jnp.where(is_reached, self.edges[:-1], 0)
        self.lengths = jnp.where(is_reached, self.edges[1:] - starts, 0)
        self.ages = lax.stop_gradient(starts + jnp.minimum(self.lengths / 2, 1 + starts))
        self.scope = scope.at(AGE, self.ages, self.ages - tiny()).hoist(ageing.formulas)

    def survival(self, hazard: Array, discount: Array) -> Survival:
        hazard = hazard + discount
        exposures = exposure(hazard, self.lengths)
        times = jnp.exp(-sums_before(exposures)) * time_spent(hazard, self.lengths)

        def integrate(weight: Expr, on_grid: Scope) -> Estimate:
            return Estimate(weighted(times, on_grid(weight)).sum(), jnp.zeros(()))

        def is_sound(rates: Array) -> Array:
            return jnp.all((self.lengths == 0) | ((rates >= 0) & (rates < jnp.inf)))

        return Survival(integrate, jnp.exp(-exposures.sum()), is_sound)


class Curved:
    """Ages for a compartment with smooth rates: panels, and then a last row of ages, whose ends watch the tail."""

    def __init__(self, ageing: Compartment, scope: Scope, age_resolution: AgeResolution) -> None:
        hazard = least_hazard(ageing)
        end = reach(scope, hazard, min(age_resolution.depth, by_precision(np.inf, 60)))
        self.tail_length = jnp.asarray(jnp.inf)
        if ageing.after:
            after = scope(ageing.after.age)
            end = jnp.where(after < end, after, end)
            self.tail_length = after - end
        curves = curves_of(ageing.formulas)
        self.panels = fitted(scope, curves, hazard, end, age_resolution)
        self._hazard_curves = curves_of([flow.amount for flow in ageing.rates if flow.amount.has_age])
        self._hides, self._old_heights = _unseen(ageing, curves, scope, self.panels, self.tail_length)
        tail = lax.stop_gradient(
            end + tiny() + jnp.minimum(3 * end, self.tail_length) * NODES.astype(end.dtype)
        )
        self.ages = jnp.concatenate([self.panels.ages, tail[None]])
        self.scope = scope.at(AGE, self.ages, self.ages - 2 * tiny()).hoist(ageing.formulas)

    def survival(self, hazard: Array, discount: Array) -> Survival:
        panels: Panels = self.panels
        hazard = jnp.broadcast_to(hazard + discount, self.ages.shape)
        cumulative, whole = panels.cumulative(hazard[:-1])
        survival, entering = jnp.exp(-cumulative), jnp.exp(-whole)
        rate = hazard[-1, 0]
        tail_time = jnp.where(entering > 0, entering * time_spent(rate, self.tail_length), 0)
        rate_drift = jnp.minimum(jnp.nan_to_num(jnp.abs(hazard[-1, -1] / rate - 1)), 1)
        for curve in self._hazard_curves:
            rate_drift = jnp.where(self._old_heights[curve] == 0, rate_drift, 1)
        hazard_error = (panels.errors(hazard[:-1]) * jnp.minimum(survival[:, 0], 1)).sum() + self._hides
        decay = jnp.exp(3 * jnp.minimum(rate, 0) * panels.edges[-1])

        def integrate(weight: Expr, on_grid: Scope) -> Estimate:
            values = jnp.broadcast_to(on_grid(weight), self.ages.shape)
            integrand, near, far = values[:-1] * survival, values[-1, 0], jnp.nan_to_num(values[-1, -1])
            # A weight that dies away converges even where the survival, discounted at a negative rate, does not.
            fades = jnp.isinf(tail_time) & (jnp.abs(far) <= 1e-6 * jnp.abs(near) * decay)
            time = jnp.where(fades, lax.stop_gradient(entering * panels.edges[-1]), tail_time)
            parts, tail = panels.integrals(integrand), weighted(time, near)
            doubt = time * (
                jnp.abs(far - near) + rate_drift * jnp.abs(near) + self._old_heights.get(weight, 0)
            )
            error = (panels.errors(integrand).sum() + doubt) / (jnp.abs(parts).sum() + jnp.abs(tail) + tiny())
            # A weight that overflows here, as a high power of age may, has a NaN error and is tried again.
            value = parts.sum() + tail
            return Estimate(jnp.where(jnp.isnan(value), 1, value), lax.stop_gradient(error + hazard_error))

        def is_sound(rates: Array) -> Array:
            # Arithmetic is several times quicker here than comparisons. An infinite rate makes it NaN.
            below_zero = jnp.abs(rates[:-1]) - rates[:-1]
            return panels.integrals(below_zero * jnp.maximum(survival - 1e-12, 0)).sum() == 0

        return Survival(integrate, entering * jnp.exp(-exposure(rate, self.tail_length)), is_sound)


def _unseen(
    ageing: Compartment, curves: tuple[Expr, ...], scope: Scope, panels: Panels, tail_length: Array
) -> tuple[Array, dict[Expr, Array]]:
    """1 if the panels may hide a feature, and else 0. Also each curve's height, if it has features beyond them."""
    end, (places, switches) = panels.edges[-1], ageing.breakpoints
    found = switching_ages(scope, switches)
    hides = jnp.any(may_hide(curves, panels.bounds(scope))) | (found.sure_until < end)
    beyond = Bounds(scope, AGE, end, end + jnp.minimum(1e6 * end, tail_length))
    heights = {}
    for curve in curves:
        has_features = may_hide([curve], beyond)
        if any(algebra.breakpoints([curve], AGE)):
            ages = jnp.concatenate([ages_of(scope, places), found.places, found.sure_until[None]])
            has_features |= jnp.any((ages > end) & (ages < jnp.inf))
        heights[curve] = jnp.where(has_features, beyond(curve).high - beyond(curve).low, 0)
    return lax.stop_gradient((jnp.where(hides, 1.0, 0.0), heights))
