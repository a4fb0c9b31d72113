"""How the ports of a compartment with an age follow from an inflow b that repeats after the period T.

    y(t) = integral over a of  weight(a) * survival(a) * exp(-(M(t) - M(t - a))) * b(t - a)

M adds up the hazard that follows the time, and the pulses. With its mean taken into the survival, the ages that are a
whole number of periods apart can be summed, and one period of ages is left. So a lifetime of a thousand periods costs
no more than a stay of one.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre
from numpy.polynomial import polynomial as series

from jaxepi.causes import Cause
from jaxepi.model.expression import AGE, ONE, Expr, name
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import inserted
from jaxepi.numerics.panels import NODES, Effort, Panels, fitted, gauss, lagrange, polynomial, reach, times
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.numerics.verdict import Verdict
from jaxepi.periodic.cycle import Holding
from jaxepi.periodic.mesh import Mesh, located, powers_of, tick, wrapped
from jaxepi.status import Status

_NODES = NODES[1:-1]
_MEAN = name("mean hazard")
_PROBES = 2.0 ** np.arange(-36, 41)
_ROWS_AT_ONCE = 128


@cache
def _matrices() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values to Legendre coefficients, from those to powers, and the terms of Euler and Maclaurin's formula."""
    count = len(_NODES)
    to_powers = np.array([np.pad(legendre.leg2poly(row), (0, count))[:count] for row in np.eye(count)])
    # The series of (x/2)/sinh(x/2), in powers of x^2.
    sinh, factors = [0.25**k / math.factorial(2 * k + 1) for k in range(count // 2 + 1)], [1.0]
    for k in range(1, len(sinh)):
        factors.append(-sum(sinh[j] * factors[k - j] for j in range(1, k + 1)))
    integral = series.polyint(np.eye(count))
    terms = [
        factor * np.pad(series.polyder(integral, 2 * k), ((0, 2 * k), (0, 0))).T
        for k, factor in enumerate(factors)
    ]
    return lagrange(_NODES).T, to_powers, np.array(terms)


def _coefficients(values: Array) -> Array:
    to_legendre, to_powers, _ = _matrices()
    return times(times(values, to_legendre), to_powers)  # as one matrix they would lose digits


def _exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, by_precision(300, 35)))


class Folded(NamedTuple):
    """Functions of age, summed over ages that are whole periods apart. They are polynomials between the edges."""

    edges: Array
    coefficients: Array  # by power, function and stretch

    @classmethod
    def of(cls, edges: Array, values: Array, period: Array) -> "Folded":
        """`values` are by function, panel and node. Euler and Maclaurin's sum is exact for their polynomials."""
        edges -= lax.stop_gradient(tick(period) / 2 * edges / (edges + period))  # no two fold onto one place
        cuts = jnp.append(jnp.sort(wrapped(edges, period)), period)
        ages = (cuts[:-1, None] + jnp.diff(cuts)[:, None] * jnp.asarray(_NODES)).reshape(-1, 1)
        laps = jnp.ceil((edges - ages) / period)
        first, beyond = (ages + one * period - edges[:-1] for one in (laps[:, :-1], laps[:, 1:]))
        widths, coefficients = jnp.diff(edges), _coefficients(values)

        def at(table: Array, places: Array) -> Array:
            return polynomial(jnp.moveaxis(table, -1, 0)[:, :, None], places)

        is_wide = widths > period
        holds_one = ~is_wide & (laps[:, 1:] > laps[:, :-1])
        single = at(coefficients, jnp.where(holds_one, 2 * first / jnp.where(widths > 0, widths, 1) - 1, 0))
        step = 2 * period / jnp.where(is_wide, widths, period)
        terms = jnp.asarray(_matrices()[2])
        summing = polynomial(jnp.einsum("fpi,kij->kfpj", coefficients, terms), step[:, None] ** 2)
        ends = (jnp.where(is_wide, step * (one / period - 0.5) - 1, 0) for one in (beyond, first))
        many = (at(summing, next(ends)) - at(summing, next(ends))) / step
        sums = (jnp.where(holds_one, single, 0) + jnp.where(is_wide, many, 0)).sum(-1)
        return cls(cuts, jnp.moveaxis(_coefficients(sums.reshape(len(values), -1, len(_NODES))), -1, 0))

    def __call__(self, middles: Array, ages: Array) -> Array:
        """By function, at `ages` that lie in the same stretches as the `middles`, and have one more axis."""
        stretch, share = located(self.edges, middles)
        return polynomial(self.coefficients[:, :, stretch, None], share(ages))


class Ages:
    """All of one compartment that depends on the age alone."""

    def __init__(
        self, holding: Holding, scope: Scope, gate_ages: list[Array], hazard: Array, effort: Effort
    ) -> None:
        """`hazard` is roughly the mean of what else takes people out."""
        self.holding, self.gate_ages = holding, gate_ages
        scope = scope.given({_MEAN: lax.stop_gradient(jnp.maximum(hazard, 0))})
        self.shares = [jnp.asarray(scope(gate.share)) for gate in holding.gates]
        weights = list(holding.weights.values())
        curves, leaving = [one for one in weights if one is not ONE], holding.curve + _MEAN
        panels = fitted(scope, [*curves, ONE], leaving, self._oldest(scope, leaving, effort.depth), effort)
        self.panels = panels = Panels(inserted(panels.edges, gate_ages))
        on_nodes = panels.scope(scope)
        self.rates = panels.spread(on_nodes(holding.curve))
        self.exposure = panels.cumulative(self.rates)[0]
        kept = jnp.ones_like(panels.widths)
        for age, share in zip(gate_ages, self.shares, strict=True):
            kept *= jnp.where(panels.edges[:-1] >= age, 1 - share, 1)
        self.weights = [kept[:, None] * on_nodes(weight) + jnp.zeros_like(self.rates) for weight in weights]
        self.survival = _exp(-self.exposure - scope(_MEAN) * panels.ages)
        self.error = (panels.errors(self.rates) * self.survival[:, 0]).sum()
        for weight, values in zip(weights, self.weights, strict=True):
            doubts = panels.errors(values * self.survival) + panels.unseen(scope, weight, self.survival)
            self.error += doubts.sum() / (panels.integrals(jnp.abs(values) * self.survival).sum() + tiny())

    def _oldest(self, scope: Scope, leaving: Expr, depth: float) -> Array:
        """An age past which nobody is left, or nobody counts."""
        probes, counting = jnp.asarray(_PROBES), [jnp.where(age < jnp.inf, age, 0) for age in self.gate_ages]
        for weight in self.holding.weights.values():
            mass = jnp.abs(scope.given({AGE: probes})(weight)) * probes
            counting.append(1e3 * jnp.where(mass < np.exp(-depth) * mass.max(), 0, probes).max())
        oldest = jnp.minimum(reach(scope, leaving, depth), 1.0137 * jnp.stack(counting).max())
        oldest = lax.stop_gradient(oldest)
        for age, share in zip(self.gate_ages, self.shares, strict=True):
            oldest = jnp.where((share == 1) & (age < oldest), age, oldest)
        return oldest

    def reaching(self, index: int, hazard: Array) -> Array:
        """The share of entrants who come to a gate, under a further constant hazard."""
        age, panels = self.gate_ages[index], self.panels
        is_reached = age <= panels.edges[-1]
        exposure = jnp.where(panels.edges[1:] <= age, panels.integrals(self.rates), 0).sum()
        share = jnp.where(is_reached, _exp(-exposure - hazard * jnp.where(is_reached, age, 0)), 0)
        for other, (earlier, taken) in enumerate(zip(self.gate_ages, self.shares, strict=True)):
            share *= jnp.where((earlier < age) | ((earlier == age) & (other < index)), 1 - taken, 1)
        return share

    def verdict(self, varying: Array) -> Verdict:
        is_held = (self.panels.widths > 0)[:, None] & ~(self.survival < 1e-12)
        lowest = jnp.where(is_held, self.rates, jnp.inf).min() + varying.min()
        is_sound = (lowest >= -1e-6 * jnp.abs(varying).max()) & ~jnp.isnan(self.error)
        for share in self.shares:
            is_sound &= (share >= 0) & (share <= 1)
        verdict = Verdict.ok().unless(is_sound, Status.invalid, Cause.BAD_AGES, self.holding.compartment)
        is_exact = self.error <= by_precision(1e-7, 1e-3)
        return verdict.unless(is_exact, Status.inaccurate, Cause.AGE_INTEGRAL, self.holding.compartment)


class Stay:
    """For each port, the matrix that gives it from the inflow.

    Both have a value at each node, and then for each panel a cohort: people who all pass at its start.
    """

    def __init__(self, ages: Ages, mesh: Mesh, varying: Array, kept: Array | None) -> None:
        """`varying` is the hazard at the nodes, and `kept` the share that pulses leave at each panel's start."""
        self.ages, self.mesh, mean = ages, mesh, mesh.mean(varying)
        self.thinning = None if kept is None else jnp.cumsum(thinning(kept))
        self.hazard = mean if self.thinning is None else mean + self.thinning[-1] / mesh.period
        exposure = jnp.concatenate(mesh.running(varying - mean))
        scale = _exp(exposure - exposure[:, None])
        gates = {gate.port: self._gate(index) for index, gate in enumerate(ages.holding.gates)}
        self.matrices = {port: scale * matrix for port, matrix in (self._integrals() | gates).items()}

    def _thinned(self, panel: Array | np.ndarray, place: Array) -> Array:
        """What pulses have added to the cumulative hazard, beyond their mean."""
        if self.thinning is None:
            return jnp.zeros(())
        return self.thinning[panel] - self.thinning[-1] * place / self.mesh.period

    def _integrals(self) -> dict[Expr, Array]:
        ages, mesh = self.ages, self.mesh
        if not ages.weights:
            return {}
        survival = _exp(-ages.exposure - self.hazard * ages.panels.ages)
        folded = Folded.of(ages.panels.edges, (jnp.stack(ages.weights) * survival)[..., 1:-1], mesh.period)
        nodes, weights = map(jnp.asarray, gauss(mesh.shape[1] + 3))
        panels = np.arange(mesh.shape[0])

        def row(node: tuple[Array, Array]) -> Array:
            place, own = node[0], self._thinned(node[1], node[0])
            since = wrapped(place - mesh.starts, mesh.period)
            cuts = jnp.sort(jnp.concatenate([folded.edges, since]))
            widths = jnp.diff(cuts)[:, None]
            middles, within = cuts[:-1] + widths[:, 0] / 2, cuts[:-1, None] + widths * nodes
            entered = place + jnp.where(middles > place, mesh.period, 0)
            panel, share = located(mesh.edges, entered - middles)
            entered = entered[:, None] - within
            kernel = folded(middles, within) * widths * weights
            kernel *= _exp(self._thinned(panel[:, None], entered) - own)
            moments = (kernel[..., None] * powers_of(share(entered), mesh.shape[1])).sum(-2)
            moments = jnp.zeros((len(kernel), *mesh.shape), kernel.dtype).at[:, panel].add(moments)
            cohorts = folded(since, since[:, None])[..., 0] * _exp(self._thinned(panels, mesh.starts) - own)
            return jnp.concatenate([times(moments, mesh.rule.powers).reshape(len(kernel), -1), cohorts], 1)

        every = mesh.places, jnp.asarray(np.repeat(panels, mesh.shape[1]))
        is_small = mesh.size <= 4 * _ROWS_AT_ONCE
        rows = jax.vmap(row)(every) if is_small else lax.map(row, every, batch_size=_ROWS_AT_ONCE)
        rows = jnp.pad(rows, ((0, len(panels)), (0, 0), (0, 0)))
        return {port: rows[:, index] for index, port in enumerate(ages.holding.weights)}

    def _gate(self, index: int) -> Array:
        mesh, age, panels = self.mesh, self.ages.gate_ages[index], np.arange(self.mesh.shape[0])
        age = jnp.where(age < jnp.inf, age, 0)
        entered = wrapped(mesh.places - age, mesh.period)
        thinned = self._thinned(located(mesh.edges, entered)[0], entered)
        thinned -= self._thinned(np.repeat(panels, mesh.shape[1]), mesh.places)
        flowing = mesh.reading(entered) * jnp.reshape(_exp(thinned), (-1, 1))
        at_starts = self._thinned(panels, mesh.starts) + jnp.zeros(len(panels))
        is_due = panels[:, None] == mesh.nearest(mesh.starts + age)
        cohorts = jnp.where(is_due, _exp(at_starts - at_starts[:, None]), 0)
        blank = jnp.zeros((mesh.size, len(panels)))
        return self.ages.reaching(index, self.hazard) * jnp.block([[flowing, blank], [blank.T, cohorts]])


def thinning(kept: Array) -> Array:
    """Pulses as a cumulative hazard. One that takes everyone leaves a speck, which keeps its derivative."""
    least = by_precision(1e-9, 1e-5)
    return -jnp.log(kept + lax.stop_gradient(jnp.maximum(least - kept, 0)))
