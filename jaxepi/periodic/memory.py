"""How the ports of a compartment with an age follow from an inflow b that repeats after the period T.

    y(t) = integral over a of  weight(a) * survival(a) * exp(-(M(t) - M(t - a))) * b(t - a)

M adds up the hazard that follows the time, and the pulses. With its mean taken into the survival, the ages that are a
whole number of periods apart can be summed, and one period of ages is left. So a lifetime of a thousand periods costs
no more than a stay of one.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre
from numpy.polynomial import polynomial as series

from jaxepi.age.panels import NODES, Panels
from jaxepi.equations.flows import Flow
from jaxepi.model.expression import Expr
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange, polynomial
from jaxepi.numerics.precision import by_precision
from jaxepi.periodic.ages import Ages
from jaxepi.periodic.mesh import Mesh, event_tolerance, located, powers_of, wrapped

_NODES = NODES[1:-1]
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
    return matmul(matmul(values, to_legendre), to_powers)  # as one matrix they would lose digits


def _exp(exponent: Array) -> Array:
    return jnp.exp(jnp.minimum(exponent, by_precision(300, 35)))


def _mapped(function: Callable[[Any], Array], arguments: Any, count: int) -> Array:
    if count <= 4 * _ROWS_AT_ONCE:
        return jax.vmap(function)(arguments)
    return lax.map(function, arguments, batch_size=_ROWS_AT_ONCE)  # type: ignore[no-any-return]


class Folded(NamedTuple):
    """Functions of age, summed over ages that are whole periods apart. They are polynomials between the edges."""

    edges: Array
    coefficients: Array  # by power, function and stretch

    @classmethod
    def of(cls, edges: Array, values: Array, period: Array) -> "Folded":
        """`values` are by function, panel and node. Euler and Maclaurin's sum is exact for their polynomials."""
        edges -= lax.stop_gradient(
            event_tolerance(period) / 2 * edges / (edges + period)
        )  # no two fold onto one place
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


class Stay:
    """For each port of a compartment, and each entrant of its `ages`, the matrix that gives the port from the inflow.

    Both have a value at each node, and then for each panel a cohort: people who all pass at its start.
    """

    def __init__(
        self,
        ages: Ages,
        member: str,
        mesh: Mesh,
        varying: Array,
        kept: Array | None,
        gates: Mapping[Expr, tuple[Flow, Array]],
        has_cohorts: bool,
    ) -> None:
        """`varying` is the hazard at the nodes, and `kept` the share that pulses leave at each panel's start.

        `gates` gives the flow and the age of each port that is one.
        """
        self.ages, self.mesh, mean = ages, mesh, mesh.mean(varying)
        self.thinning = None if kept is None else jnp.cumsum(thinning(kept))
        # Beyond what the ages have allowed for.
        self.hazard = mean - ages.hazard + (0 if self.thinning is None else self.thinning[-1] / mesh.period)
        exposure = jnp.concatenate(mesh.running(varying - mean))
        found = self._integrals(member, has_cohorts)
        found |= {port: found.get(port, 0) + self._gate(*gate) for port, gate in gates.items()}
        self.matrices = {port: _exp(exposure - exposure[:, None]) * matrix for port, matrix in found.items()}

    def _thinned(self, panel: Array | np.ndarray, place: Array) -> Array:
        """What pulses have added to the cumulative hazard, beyond their mean."""
        if self.thinning is None:
            return jnp.zeros(())
        return self.thinning[panel] - self.thinning[-1] * place / self.mesh.period

    def _integrals(self, member: str, has_cohorts: bool) -> dict[Expr, Array]:
        ages, mesh = self.ages, self.mesh
        if not ages.curves[member]:
            return {}
        values = ages.densities(member, _NODES) * _exp(-self.hazard * Panels(ages.edges).ages[:, 1:-1])
        folded = Folded.of(ages.edges, values.reshape(-1, *values.shape[2:]), mesh.period)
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
            return matmul(moments, mesh.rule.powers).reshape(len(kernel), -1)

        def cohort(start: Array) -> Array:
            """The nearest polynomial in each panel, which loses nobody even where a curve is infinite at age 0."""
            cuts = jnp.sort(jnp.concatenate([folded.edges, wrapped(mesh.starts - start, mesh.period)]))
            widths = jnp.diff(cuts)[:, None]
            middles, within = cuts[:-1] + widths[:, 0] / 2, cuts[:-1, None] + widths * nodes
            entered = start - jnp.where(start + middles < mesh.period, 0, mesh.period)
            panel, share = located(mesh.edges, entered + middles)
            kernel = folded(middles, within) * widths * weights
            moments = (kernel[..., None] * powers_of(share(entered[:, None] + within), mesh.shape[1])).sum(-2)
            moments = jnp.zeros((len(kernel), *mesh.shape), kernel.dtype).at[:, panel].add(moments)
            since = wrapped(mesh.places - start, mesh.period)
            is_wide = jnp.repeat(mesh.widths > 250 * event_tolerance(mesh.period), mesh.shape[1])
            nearest = matmul(moments, mesh.rule.powers).reshape(len(kernel), -1) / jnp.where(
                is_wide, mesh.weights, 1
            )
            return jnp.where(is_wide, nearest, folded(since, since[:, None])[..., 0])

        every = mesh.places, jnp.asarray(np.repeat(panels, mesh.shape[1]))
        rows = jnp.moveaxis(_mapped(row, every, mesh.size), 0, 1)
        cohorts = jnp.zeros((*rows.shape[:2], len(panels)))
        if has_cohorts:
            thinned = self._thinned(panels, mesh.starts) - jnp.reshape(self._thinned(*every[::-1]), (-1, 1))
            cohorts = jnp.moveaxis(_mapped(cohort, mesh.starts, len(panels)), 0, -1) * _exp(thinned)
        rows = jnp.pad(jnp.concatenate([rows, cohorts], 2), ((0, 0), (0, len(panels)), (0, 0)))
        return dict(zip(ages.curves[member], rows.reshape(*values.shape[:2], *rows.shape[1:]), strict=True))

    def _gate(self, flow: Flow, age: Array) -> Array:
        mesh, panels = self.mesh, np.arange(self.mesh.shape[0])
        age = jnp.where(age < jnp.inf, age, 0)
        entered = wrapped(mesh.places - age, mesh.period)
        thinned = self._thinned(located(mesh.edges, entered)[0], entered)
        thinned -= self._thinned(np.repeat(panels, mesh.shape[1]), mesh.places)
        flowing = mesh.reading(entered) * jnp.reshape(_exp(thinned), (-1, 1))
        at_starts = self._thinned(panels, mesh.starts) + jnp.zeros(len(panels))
        is_due = panels[:, None] == mesh.nearest(mesh.starts + age)
        cohorts = jnp.where(is_due, _exp(at_starts - at_starts[:, None]), 0)
        blank = jnp.zeros((mesh.size, len(panels)))
        reaching = self.ages.reaching(flow) * _exp(-self.hazard * age)
        return reaching[:, None, None] * jnp.block([[flowing, blank], [blank.T, cohorts]])


def thinning(kept: Array) -> Array:
    """Pulses as a cumulative hazard. One that takes everyone leaves a speck, which keeps its derivative."""
    least = by_precision(1e-9, 1e-5)
    return -jnp.log(kept + lax.stop_gradient(jnp.maximum(least - kept, 0)))
