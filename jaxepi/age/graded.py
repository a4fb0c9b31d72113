"""Integrals against a survival curve, on Gauss panels in the logarithm of age that are split where they err.

In that variable a rate that is infinite at age 0 and a heavy tail are both smooth, and the unit of time is a mere
shift. Before the first panel and after the last, an integrand goes on as the power of age that it follows there.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.panels import NODES, Panels, reach
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.scaled import scaled
from jaxepi.age.stay import (
    Curved,
    Estimate,
    Steps,
    Survival,
    curves_of,
    least_hazard,
    time_spent,
    weighted,
)
from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of, switching_ages
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import accuracy, age_range, by_precision, tiny

_OUTER = np.array(
    [1.5, 4, 9, 18, 36.0]
)  # edges on either side of the evenly spaced ones, in log age from them
_MIDDLE = len(NODES) // 2
_ROUNDS = 60  # of splitting


class Integral(NamedTuple):
    value: Array
    errors: Array  # by panel, as shares of the value
    end_error: Array  # of what lies before and after the panels
    onward: Array  # by panel, the share of the value that lies in it or later


def _beyond(values: Array) -> tuple[Array, Array]:
    """The integral past an outermost panel of width 1, and its error. It is NaN unless the values fall that way."""
    inner, middle, outer = values[0], values[_MIDDLE], values[-1]
    falls = (outer * inner > 0) & (outer * middle > 0) & (jnp.abs(outer) < 0.999 * jnp.abs(inner))
    inner, middle, safe = (jnp.where(falls, *pair) for pair in ((inner, 3), (middle, 2), (outer, 1)))
    slope = jnp.log(inner / safe) / float(NODES[-1] - NODES[0])
    late_slope = jnp.log(middle / safe) / float(NODES[-1] - NODES[_MIDDLE])
    rest = safe / slope * (1 - slope * float(NODES[0]))
    is_nothing = jnp.abs(outer) < tiny()
    return jnp.where(is_nothing, 0, jnp.where(falls, rest, jnp.nan)), jnp.where(
        falls & ~is_nothing, 10 * jnp.abs(rest * (late_slope / slope - 1)), 0
    )


class _Cohort:
    """Survival on panels in log age, under a hazard at their nodes and a constant discount of either sign."""

    def __init__(self, edges: Array, hazard: Array, discount: Array, may_decline: bool) -> None:
        self.panels, self.discount, self.may_decline = Panels(edges), discount, may_decline
        self.ages, limits = jnp.exp(self.panels.ages), jnp.exp(edges)
        # Formulas may overflow or turn negative at ages that nobody reaches.
        rates = self.panels.spread(hazard)
        self.rates = jnp.where(rates < 1 / tiny(), jnp.where(rates < 0, 0, rates), 1 / tiny())
        # Each panel's least rate is integrated exactly, so that even a very wide panel lets nobody through.
        least = lax.stop_gradient(self.rates.min(-1))
        surplus = (self.rates - least[:, None]) * self.ages
        flat = least * jnp.diff(limits)
        head, head_error = _beyond((self.rates * self.ages)[0, ::-1])
        head = jnp.where(jnp.isnan(head), 1 / tiny(), head)  # such as 1/a, which nobody survives
        varying, whole = self.panels.cumulative(surplus)
        self.entering = head + sums_before(flat) + sums_before(self.panels.integrals(surplus))
        self.exposure = (
            head + varying + sums_before(flat)[:, None] + least[:, None] * (self.ages - limits[:-1, None])
        )
        self.log_survival = -self.exposure - discount * self.ages
        self.at_end = _exp(-(head + whole + flat.sum()) - discount * limits[-1])
        self.hazard_errors = self.panels.errors(surplus).at[0].add(head_error)

    def integral(self, on_grid: Scope, weight: Expr) -> Integral:
        panels = self.panels
        factor, exponent = (panels.spread(on_grid(part)) for part in scaled(weight))
        is_unreached = (self.log_survival < -by_precision(100, 40)) & ~jnp.isfinite(factor + exponent)
        factor, exponent = jnp.where(is_unreached, 0, factor), jnp.where(is_unreached, 0, exponent)
        size = lax.stop_gradient(jnp.where(jnp.abs(factor) > tiny() ** 2, jnp.abs(factor), 1))
        log_weights = exponent + jnp.log(size) + panels.ages  # for each unit of log age
        values = factor / size * _exp(log_weights + self.log_survival)
        if self.may_decline:
            values = jnp.where(
                self.ages > self._last_to_count(jnp.where(factor == 0, -jnp.inf, log_weights)), 0, values
            )
        parts = panels.integrals(values)
        head, head_error = _beyond(values[0, ::-1])
        head = jnp.where(jnp.isnan(head), jnp.inf, head)
        tail, tail_error = self._tail(values[-1], (factor / size * _exp(log_weights - panels.ages))[-1])
        value = head + parts.sum() + tail

        sizes = jnp.abs(parts).at[-1].add(jnp.abs(tail))
        whole = sizes.sum() + jnp.abs(head) + tiny()
        onward = jnp.minimum(jnp.cumsum(sizes[::-1])[::-1] / whole, 1)
        errors = panels.errors(values) / whole + self.hazard_errors * onward
        found = errors, (head_error + tail_error) / whole, onward
        return Integral(value, *(lax.stop_gradient(jnp.where(jnp.isinf(value), 0, one)) for one in found))

    def _last_to_count(self, log_weights: Array) -> Array:
        """The age by which both a weight and its integrand have died away, if there is one.

        Under a negative discount, any lognormal kernel diverges in the end. If it is narrow, that happens at ages
        whose weight no outbreak lasts long enough to feel, and the decline that is seen is the one without them.
        """
        last_heavy = jnp.where(log_weights >= log_weights.max() - 60, self.ages, 0).max()
        is_later, logs = self.ages > last_heavy, log_weights + self.log_survival
        is_gone = is_later & (logs < jnp.where(is_later, -jnp.inf, logs).max() - 30)
        return jnp.where(is_gone, self.ages, jnp.inf).min()

    def _tail(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """A falling power of age, or else a constant weight under a constant hazard."""
        power, power_error = _beyond(values)
        rates = self.rates[-1] + self.discount
        constant = weighted(time_spent(rates[-1], jnp.asarray(jnp.inf)), values[-1] / self.ages[-1, -1])
        drift = jnp.abs(weights[0] / weights[-1] - 1) + jnp.abs(rates[0] / rates[-1] - 1)
        is_power, is_open = ~jnp.isnan(power), self.panels.widths[-1] > 0
        return (
            jnp.where(is_open, jnp.where(is_power, power, constant), 0),
            jnp.where(is_open, jnp.where(is_power, power_error, jnp.abs(constant) * drift), 0),
        )


def _exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, by_precision(300, 60)))


class Graded:
    """Ages for a compartment with any rates and weights. The first and last panels are never split."""

    def __init__(self, ageing: Compartment, scope: Scope, age_resolution: AgeResolution) -> None:
        self._outer, self._is_discounted = scope, False
        # A wave needs panels in every period.
        has_waves = any(node.op in ("sin", "cos") for node in algebra.nodes_reading(ageing.formulas, AGE))
        self._splits = age_resolution.splits * (6 if has_waves else 1)
        self._ageing, self._curves, self._hazard = ageing, curves_of(ageing.formulas), least_hazard(ageing)
        places, switches = ageing.breakpoints
        switching = switching_ages(scope, switches, self._splits)
        self._sure_until = switching.sure_until
        marks = [mark for mark in algebra.landmarks(ageing.formulas, AGE) if mark not in places]
        # Edges that stand still step aside, so that a jump which moves has a panel on either hand.
        still = [*marks, *(place for place in places if place.op == "constant")]
        moving = [place for place in places if place.op != "constant"]
        known = jnp.append(
            lax.stop_gradient(ages_of(scope, still)) * (1 + by_precision(1e-12, 2e-6)), ages_of(scope, moving)
        )
        even = math.log(age_resolution.growth) * np.arange(1 - age_resolution.geometric, 1)
        usual = jnp.log(reach(scope, self._hazard, min(age_resolution.depth, 60))) + jnp.asarray(
            np.concatenate([even[0] - _OUTER, even, _OUTER])
        )
        first, last = (
            _log_age(jnp.zeros(())),
            _log_age(scope(ageing.after.age) if ageing.after else jnp.inf),
        )
        inner = _merged(jnp.append(usual, _log_age(known)), _log_age(switching.places))
        inner = jnp.where(inner < last, jnp.where(inner > first, inner, first), last)
        is_open = last >= _log_age(jnp.inf)
        self._start = jnp.concatenate(
            [jnp.stack([first - 1, first]), inner, jnp.stack([last, last + is_open])]
        )
        self.edges, self._slots = self._start, jnp.arange(len(self._start) - 1, dtype=jnp.int32)
        self._fit(jnp.zeros(()), self._splits)

    def discounted(self, rate: Array) -> Graded:
        """With panels that suit a survival curve times exp(-rate*a)."""
        other = copy.copy(self)
        other._is_discounted = True
        other._fit(rate, self._splits // 3)
        return other

    def _fit(self, discount: Array, spare: int) -> None:
        """Halve all panels that err much, round after round. The spare panels wait, empty, before the last."""
        start = lax.stop_gradient(self.edges)
        scope, discount = Scope(lax.stop_gradient(self._outer.known)), lax.stop_gradient(discount)

        def split(state: tuple) -> tuple:
            rounds, edges, slots, _, _ = state
            errors, unseen = self._errors(scope, edges, discount)
            is_wanted = (errors > jnp.maximum(accuracy() / 50, errors.max() * 1e-3)).at[0].set(False)
            added = jnp.cumsum(is_wanted[:-1], dtype=jnp.int32)
            added = jnp.minimum(added, len(edges) - 2 - slots[-1])
            moved = jnp.arange(len(edges) - 1, dtype=jnp.int32) + jnp.append(jnp.int32(0), added)
            halved = jnp.full(len(edges) + 1, edges[-2])
            halved = halved.at[jnp.minimum(moved + 1, len(edges))].set(Panels(edges).middles)
            halved = halved.at[jnp.minimum(moved, len(edges))].set(edges[:-1])
            return rounds + 1, jnp.append(halved[:-2], edges[-1]), moved[slots], unseen, added[-1] > 0

        padded = jnp.concatenate([start[:-1], jnp.full(spare, start[-2]), start[-1:]])
        state = 0, padded, self._slots, jnp.zeros((), start.dtype), True
        _, edges, slots, self._unseen, _ = lax.while_loop(lambda s: s[-1] & (s[0] < _ROUNDS), split, state)
        # Breakpoints and `after` carry their derivatives.
        moves, self._slots = self._start - lax.stop_gradient(self._start), slots
        at_end = jnp.where(jnp.arange(len(edges)) > slots[-1], moves[-2], 0)
        self.edges = edges + at_end.at[slots].set(moves[:-1])
        ages = jnp.exp(Panels(self.edges).ages)
        self.scope = self._outer.given({AGE: ages}).hoist(self._ageing.formulas)

    def _errors(self, scope: Scope, edges: Array, discount: Array) -> tuple[Array, Array]:
        """Each panel's share of error, and the sum of the part that only bounds can show."""
        on_grid, limits = scope.given({AGE: jnp.exp(Panels(edges).ages)}), jnp.exp(edges)
        cohort = _Cohort(edges, on_grid(self._hazard), discount, self._is_discounted)
        bounds, is_live = Bounds(scope, AGE, limits[:-1], limits[1:]), jnp.diff(edges) > 0

        def at_stake(formula: Expr, share: Array) -> Array:
            hides = may_hide([formula], bounds)
            for switch in algebra.breakpoints([formula], AGE)[1]:
                hides |= bounds(switch).has_zero & (limits[1:] > self._sure_until)
            area = (bounds(formula).high - bounds(formula).low) * jnp.diff(limits)
            counts = hides & is_live & (share > 0) & (area != 0)
            return jnp.where(counts, jnp.fmin(area * share, 1), 0)

        errors = unseen = onward = jnp.zeros(len(edges) - 1)
        most = _exp(cohort.log_survival.max(-1))
        for curve in self._curves:
            found = cohort.integral(on_grid, curve)
            errors, onward = errors + jnp.nan_to_num(found.errors), jnp.fmax(onward, found.onward)
            unseen += at_stake(curve, most / (jnp.abs(found.value) + tiny()))
        if self._ageing.after:
            onward = jnp.where((cohort.at_end > tiny()) & (edges[-1] == edges[-2]), 1, onward)
            errors += cohort.hazard_errors * onward
        unseen += at_stake(self._hazard, onward)
        return errors + unseen, unseen.sum()

    def survival(self, hazard: Array, discount: Array) -> Survival:
        cohort = _Cohort(self.edges, hazard, discount, self._is_discounted)

        def integrate(weight: Expr, on_grid: Scope) -> Estimate:
            found = cohort.integral(on_grid, weight)
            return Estimate(found.value, found.errors.sum() + found.end_error + self._unseen)

        def is_sound(rates: Array) -> Array:
            is_negative = (rates < 0) & (cohort.exposure < 27)
            is_endless = ~(rates < jnp.inf) & (cohort.entering < 27)[:, None]
            return ~jnp.any((is_negative | is_endless) & (cohort.panels.widths > 0)[:, None])

        is_open = cohort.panels.widths[-1] > 0
        return Survival(integrate, jnp.where(is_open, 0, cohort.at_end), is_sound)


def _merged(few: Array, rising: Array) -> Array:
    """Both, in order. Placing by rank keeps derivatives, which the native engine cannot take through a sort."""
    index = np.arange(len(few))
    precedes = (few < few[:, None]) | ((few == few[:, None]) & (index < index[:, None]))
    ranks = precedes.sum(1, dtype=jnp.int32)
    merged = jnp.zeros(len(few) + len(rising))
    if len(rising):
        is_earlier = rising < few[:, None]
        ranks += is_earlier.sum(1, dtype=jnp.int32)
        merged = merged.at[np.arange(len(rising)) + (~is_earlier).sum(0, dtype=jnp.int32)].set(rising)
    return merged.at[ranks].set(few)


def _log_age(age: Array | float) -> Array:
    youngest, oldest = age_range()
    return jnp.log(jnp.where(age < oldest, jnp.where(age > youngest, age, youngest), oldest))


Grid = Steps | Curved | Graded


def grid_for(ageing: Compartment, scope: Scope, age_resolution: AgeResolution) -> Grid:
    if ageing.is_stepwise:
        return Steps(ageing, scope)
    return (
        Graded(ageing, scope, age_resolution)
        if age_resolution.splits
        else Curved(ageing, scope, age_resolution)
    )
