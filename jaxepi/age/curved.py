"""Survival in one compartment with smooth rates, on a few fixed Gauss panels and a closed-form tail.

The panels grow geometrically up to the age by which nearly everyone has left. Past it, the hazard and each weight are
taken to keep their values, so no age is cut off. There is no loop, which makes this the quickest method for curves.

It serves most points, and its error says where it does not: at a pole, a narrow feature or a heavy tail. Those are
left to the adaptive `propagator`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.curves import curves_of, least_hazard
from jaxepi.age.panels import NODES, Panels, fitted, reach
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.stay import Estimate, Survival, exposure, time_spent, weighted
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of, switching_ages
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.precision import by_precision, tiny

_TAIL_SPAN = 3  # the tail is sampled over so many times the age at which it starts
_FEATURE_SPAN = 1e6  # and searched for features over so many
_FADED = 1e-6  # a weight that falls by this factor over the sampled tail dies away
_PRESENT = 1e-12  # a rate must be valid where the survival is above this
_MOST_SINGLE_DEPTH = 60  # in single precision, survival underflows soon after this cumulative hazard


class Curved:
    """A grid of ages by panel and node. A last row samples the tail, to see how far it is from constant.

    `scope` evaluates formulas at those ages. The tail runs from the last panel to the `after`, or else for ever.
    """

    def __init__(self, compartment: Compartment, scope: Scope, age_resolution: AgeResolution) -> None:
        hazard = least_hazard(compartment)
        end = reach(scope, hazard, min(age_resolution.depth, by_precision(np.inf, _MOST_SINGLE_DEPTH)))
        self.tail_length = jnp.asarray(jnp.inf)
        if compartment.after:
            after = scope(compartment.after.age)
            end = jnp.where(after < end, after, end)
            self.tail_length = after - end
        curves = curves_of(compartment.formulas)
        self.panels = fitted(scope, curves, hazard, end, age_resolution)
        self._hazard_curves = curves_of([flow.amount for flow in compartment.rates if flow.amount.has_age])
        self._unseen_error, self._tail_features = _unseen(
            compartment, curves, scope, self.panels, self.tail_length
        )
        tail = lax.stop_gradient(
            end + tiny() + jnp.minimum(_TAIL_SPAN * end, self.tail_length) * NODES.astype(end.dtype)
        )
        self.ages = jnp.concatenate([self.panels.ages, tail[None]])
        self.scope = scope.at(AGE, self.ages, self.ages - 2 * tiny()).hoist(compartment.formulas)

    def survival(self, hazard: Array, discount: Array) -> Survival:
        """The survival s(a) under a hazard, given at the `ages`, and a `discount`: a constant one of either sign.

        The integral of a weight W is the sum of W s over the panels, plus the time spent in the tail times W at its
        start. The error adds that of the panels, that of the cumulative hazard, and the drift of both in the tail.
        """
        panels: Panels = self.panels
        hazard = jnp.broadcast_to(hazard + discount, self.ages.shape)
        cumulative, total_exposure = panels.cumulative(hazard[:-1])
        survival, at_tail = jnp.exp(-cumulative), jnp.exp(-total_exposure)
        tail_rate = hazard[-1, 0]
        tail_time = jnp.where(at_tail > 0, at_tail * time_spent(tail_rate, self.tail_length), 0)
        rate_drift = self._drift_in_tail(tail_rate, hazard[-1, -1])
        hazard_error = (
            panels.errors(hazard[:-1]) * jnp.minimum(survival[:, 0], 1)
        ).sum() + self._unseen_error
        # Under a negative rate the survival grows. This is one over its growth across the sampled tail.
        inverse_growth = jnp.exp(_TAIL_SPAN * jnp.minimum(tail_rate, 0) * panels.edges[-1])

        def integrate(weight: Expr, on_grid: Scope) -> Estimate:
            values = jnp.broadcast_to(on_grid(weight), self.ages.shape)
            integrand, at_start, at_end_of_sample = (
                values[:-1] * survival,
                values[-1, 0],
                jnp.nan_to_num(values[-1, -1]),
            )
            # A weight that dies away converges even where the survival, discounted at a negative rate, does not.
            dies_away = jnp.isinf(tail_time) & (
                jnp.abs(at_end_of_sample) <= _FADED * jnp.abs(at_start) * inverse_growth
            )
            time = jnp.where(dies_away, lax.stop_gradient(at_tail * panels.edges[-1]), tail_time)
            parts, tail = panels.integrals(integrand), weighted(time, at_start)
            tail_error = time * (
                jnp.abs(at_end_of_sample - at_start)
                + rate_drift * jnp.abs(at_start)
                + self._tail_features.get(weight, 0)
            )
            error = (panels.errors(integrand).sum() + tail_error) / (
                jnp.abs(parts).sum() + jnp.abs(tail) + tiny()
            )
            # A weight that overflows here, as a high power of age may, has a NaN error, so a finer method takes over.
            # Its value is then a stand-in.
            value = parts.sum() + tail
            return Estimate(jnp.where(jnp.isnan(value), 1, value), lax.stop_gradient(error + hazard_error))

        def is_valid(rates: Array) -> Array:
            """Whether the rates are finite, and not negative where people are left."""
            # Arithmetic is several times quicker here than comparisons. An infinite rate makes it NaN.
            below_zero = jnp.abs(rates[:-1]) - rates[:-1]
            return panels.integrals(below_zero * jnp.maximum(survival - _PRESENT, 0)).sum() == 0

        return Survival(integrate, at_tail * jnp.exp(-exposure(tail_rate, self.tail_length)), is_valid)

    def _drift_in_tail(self, first: Array, last: Array) -> Array:
        """The relative change of the hazard across the sampled tail, up to 1. It is 1 if there is a feature there."""
        drift = jnp.minimum(jnp.nan_to_num(jnp.abs(last / first - 1)), 1)
        for curve in self._hazard_curves:
            drift = jnp.where(self._tail_features[curve] == 0, drift, 1)
        return drift


def _unseen(
    compartment: Compartment, curves: tuple[Expr, ...], scope: Scope, panels: Panels, tail_length: Array
) -> tuple[Array, dict[Expr, Array]]:
    """What the nodes may miss, by interval bounds. A *feature* is a breakpoint or a narrow peak.

    The first result is a relative error: 1 if the panels may hide a feature, and else 0. The second has each curve's
    range over the tail if it has a feature there, and else 0.
    """
    end, (places, switches) = panels.edges[-1], compartment.breakpoints
    found = switching_ages(scope, switches)
    hides = jnp.any(may_hide(curves, panels.bounds(scope))) | (found.sure_until < end)
    beyond = Bounds(scope, AGE, end, end + jnp.minimum(_FEATURE_SPAN * end, tail_length))
    heights = {}
    for curve in curves:
        has_features = may_hide([curve], beyond)
        if any(algebra.breakpoints([curve], AGE)):
            ages = jnp.concatenate([ages_of(scope, places), found.places, found.sure_until[None]])
            has_features |= jnp.any((ages > end) & (ages < jnp.inf))
        heights[curve] = jnp.where(has_features, beyond(curve).high - beyond(curve).low, 0)
    return lax.stop_gradient((jnp.where(hides, 1.0, 0.0), heights))
