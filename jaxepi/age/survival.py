"""The densities of a `AgeOperator` as polynomials on panels of age, which are as wide as their error allows.

Each panel is one step of Radau collocation. A first, rough passage finds how much there is of each integral, and by
what age it has all been seen. The second holds its errors to a share of that.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age.propagators import collocation, generator, product, radau
from jaxepi.age.resolution import AgeResolution
from jaxepi.equations.transport import AgeOperator
from jaxepi.numerics.polynomials import lagrange
from jaxepi.numerics.precision import age_range, by_precision, tiny

STAGES = 13  # an odd number damps a stiff state without changing its sign
_MOST_TRIES = 3000


class Survival(NamedTuple):
    """Of one entrant to each state, who has a row. Panels that were not needed have no width."""

    edges: Array
    series: (
        Array  # the Legendre series of each weight times the density: by panel, term, weight, row and state
    )
    counted: Array  # at the jumps: by weight, row and state
    alarms: Array  # by alarm and state
    is_complete: Array


class _Passage(NamedTuple):
    found: Survival
    densities: Array
    masses: Array  # by weight, row and kind
    oldest: Array  # the end of the last panel that counted for anything
    age: Array
    width: Array
    needed: Array  # panels
    panel: Array
    piece: Array
    tries: Array


@cache
def _to_series() -> np.ndarray:
    return lagrange(radau(STAGES)[0])


def values_of(series: Array, nodes: np.ndarray) -> Array:
    """At these nodes of each panel. The axes of panel and node come last."""
    basis = legendre.legvander(2 * nodes - 1, STAGES - 1).astype(series.dtype)
    return jnp.einsum("pt...,nt->...pn", series, basis, precision="highest")


def survival(
    chain: AgeOperator, wanted: np.ndarray, age_resolution: AgeResolution, period: Array, stretch: float
) -> Survival:
    """Until exp(-depth) is left of the integrals that are `wanted`, by weight and kind.

    They will be weighed with functions that have this `period`. Where there is room it goes `stretch` times as
    deep, for a use in which the old count for more. Each panel's error is then held to a share of its own mass.
    """
    depth, panels = (
        min(stretch * age_resolution.depth, by_precision(300, 35)),
        age_resolution.geometric + age_resolution.splits,
    )
    tolerance = max(np.exp(-0.62 * age_resolution.depth), by_precision(1e-13, 1e-4))
    edges, ranks, count = chain.edges, chain.ranks, len(chain.kinds)
    room = panels + round(3 * (stretch - 1)) + len(edges)
    shapes = jax.eval_shape(lambda: chain.rates(jnp.ones(1), jnp.ones(()), edges < 0))
    period = lax.stop_gradient(period)
    zero, nothing = jnp.zeros(()), jnp.zeros((len(wanted), count, count))
    nodes, weights = (np.asarray(one, zero.dtype) for one in (radau(STAGES)[0], radau(STAGES)[1][-1]))
    youngest, last_age = age_range()[0], age_range()[1] * by_precision(1e-6, 0.1)
    # Over so short a first panel, only the integrals count: the curves are replaced by their means.
    onset, power = 3 * max(tolerance, 1e-9) * period, by_precision(24, 6)
    early, pace = nodes**power, power * nodes ** (power - 1)

    def by_kind(values: Array) -> Array:
        return (jnp.abs(lax.stop_gradient(values))[..., None] * chain.kinds.astype(zero.dtype)).sum(-2)

    def attempt(old: _Passage, earlier: _Passage, allowed: Array) -> _Passage:
        is_next = (ranks == old.piece) & (edges < jnp.inf)
        edge = jnp.where(is_next, edges, 0).sum()
        is_last = is_next.any() & (old.age + 1.05 * old.width >= edge)
        end = jnp.where(is_last, edge, lax.stop_gradient(old.age + old.width))
        width = end - old.age
        side = lax.stop_gradient(
            jnp.where(width > 0, old.age + width / 2, end * by_precision(1 + 1e-15, 1 + 5e-7))
        )
        # With a = width*x^m, a power of a that is infinite at 0 becomes a high power of x.
        is_onset = (old.age == 0) & (width <= onset)
        shares, slopes = jnp.where(is_onset, early, nodes), jnp.where(is_onset, pace, 1)
        rates = chain.rates(
            old.age + width * shares + tiny(), side + tiny(), (ranks < old.piece) & (width > 0)
        )
        matrices = slopes[:, None, None] * generator(rates.moves, rates.losses)
        stages = collocation(old.densities, matrices, width, chain.levels)
        values = rates.weights[:, :, None] * stages[:, None]
        mean = ((weights * pace)[:, None, None, None] * values).sum(0)
        values = jnp.where(is_onset, mean, values)
        series = jnp.tensordot(_to_series().astype(zero.dtype), values, 1, precision="highest")

        start, width = lax.stop_gradient((old.age, width))
        mass = width * (weights[:, None, None, None] * by_kind(values)).sum(0)
        misfit, masses = width * by_kind(series[-2:]).sum(0), old.masses + mass
        # Of a panel far shorter than the period only the integral counts, and that is right to twice the order.
        decay = by_kind(series[-2:]).sum(0) / (by_kind(series[1:3]).sum(0) + tiny())
        misfit *= jnp.where(start > 0, jnp.minimum(10 * decay + 100 * width / period, 1), 1)
        share = jnp.where(old.masses < earlier.masses / 2, 1, mass / (earlier.masses + tiny()))
        scale = jnp.where(earlier.tries > 0, earlier.masses * (share if stretch > 1 else 1), masses) + tiny()
        of_people = misfit[0].sum(-1) / (masses[0].sum(-1) + tiny())
        error = jnp.maximum((wanted[:, None] * misfit / scale).max(), of_people.max()) / allowed
        error = jnp.where(
            is_onset, (jnp.abs(lax.stop_gradient(stages[-1] - old.densities)).max() / 0.1) ** 4, error
        )
        if chain.hides is not None:
            error = jnp.maximum(error, 1e4 * chain.hides(start + tiny(), start + width + tiny()))
        is_taken = (error <= 1) | (width <= jnp.maximum(youngest, by_precision(1e-13, 1e-6) * start))
        factor = jnp.clip(0.85 * (jnp.nan_to_num(error, nan=1e9) + tiny()) ** (-1 / STAGES), 0.2, 8)
        # Near a pole at age 0, panels can grow in proportion to the age. Elsewhere that costs a second try at most.
        growth = jnp.where(start > 0, jnp.minimum(1 + width / (start + tiny()), 16), 1)
        factor = jnp.where(is_taken, factor * growth, jnp.where(start > 0, factor, factor**4))

        densities, counted = stages[-1], old.found.counted
        if chain.jump is not None:
            onward, counts = chain.jump(is_next & is_last)
            densities, counted = product(densities, onward), counted + counts[:, None] * densities
        is_there = jnp.any(jnp.abs(stages) > 1e-12, 1) & (width > 0)
        gain = jnp.where(is_last, 1, (wanted[:, None] * mass / (masses + tiny())).max())
        is_spent = ~(jnp.abs(densities).max() > np.exp(-depth)) | (end > 1.001 * earlier.oldest)
        found = old.found._replace(
            edges=jnp.where(np.arange(room + 1) > old.panel, end, old.found.edges),
            counted=counted,
            alarms=old.found.alarms | jnp.any(rates.alarms & is_there[:, None], 0),
            is_complete=is_spent,
        )
        new = old._replace(
            found=found._replace(series=None),  # type: ignore[arg-type]
            densities=densities,
            masses=masses,
            oldest=jnp.where(gain > np.exp(-depth), start + width, old.oldest),
            needed=jnp.where(gain > np.exp(-age_resolution.depth), old.panel + 1, old.needed),
            age=end,
            panel=old.panel + 1,
            piece=old.piece + is_last,
        )
        kept = old._replace(found=old.found._replace(series=None))  # type: ignore[arg-type]
        new = jax.tree.map(lambda one, other: jnp.where(is_taken, one, other), new, kept)
        every = lax.dynamic_update_index_in_dim(old.found.series, series, jnp.minimum(old.panel, room), 0)
        least = jnp.where((new.age == 0) & ~is_onset, onset, youngest)
        return new._replace(
            found=new.found._replace(series=every),
            width=jnp.where(is_taken & is_last, old.width, jnp.maximum(width * factor, least)),
            tries=old.tries + 1,
        )

    blank = Survival(
        jnp.zeros(room + 1),
        jnp.zeros((room + 1, STAGES, *nothing.shape)),
        nothing,
        jnp.zeros(shapes.alarms.shape[1:], bool),
        jnp.asarray(False),
    )
    first = _Passage(blank, jnp.eye(count), by_kind(nothing), zero, zero, period, *[jnp.int32(0)] * 4)

    def passage(earlier: _Passage, allowed: Array) -> tuple[_Passage, None]:
        found = lax.while_loop(
            lambda now: ~now.found.is_complete & (now.tries < _MOST_TRIES),
            lambda now: attempt(now, earlier, allowed),
            first,
        )
        return found, None

    last = lax.scan(passage, first._replace(oldest=zero + last_age), jnp.asarray([1e-2, tolerance]))[0]
    # Past the oldest age that counts, the polynomials are loose, and a decline would magnify their errors.
    is_used = (last.found.edges[:-1] < last.oldest)[:, None, None, None, None]
    return last.found._replace(
        series=jnp.where(is_used, last.found.series[:-1], 0),
        is_complete=last.found.is_complete & (last.needed <= room) & (last.oldest < last_age),
    )
