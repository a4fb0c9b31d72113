"""The places of breakpoints, as traced values: they can be swept and differentiated with static shapes."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope

CROSSINGS_IN_AGE = 4  # looked for in each comparison that is not linear in age
_AGES_SEARCHED = np.geomspace(1e-6, 1e7, 600)


def crossings(scope: Scope, switch: Expr, variable: Expr, searched: Array, count: int) -> Array:
    """The first `count` places where a formula changes sign, and infinity for those that there are not."""

    def value(place: Array) -> Array:
        return scope.given({variable: place})(switch)

    positive = value(searched) > 0
    passed = jnp.cumsum(positive[1:] != positive[:-1])
    wanted = jnp.arange(1, count + 1)
    index = jnp.minimum(jnp.searchsorted(passed, wanted), len(passed) - 1)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_before = (value(middle) > 0) == positive[index]
        return jnp.where(is_before, middle, low), jnp.where(is_before, high, middle)

    place = lax.stop_gradient(lax.fori_loop(0, 52, halve, (searched[index], searched[index + 1]))[1])
    # The implicit function theorem, as a Newton step of length zero.
    level, slope = jax.jvp(value, (place,), (jnp.ones_like(place),))
    is_regular = jnp.isfinite(slope) & (slope != 0) & jnp.isfinite(level)
    shift = (level - lax.stop_gradient(level)) / lax.stop_gradient(jnp.where(is_regular, slope, 1))
    return jnp.where(wanted <= passed[-1], place - jnp.where(is_regular, shift, 0), jnp.inf)


def ages_of(scope: Scope, places: Iterable[Expr], switches: Iterable[Expr] = ()) -> list[Array]:
    """Breakpoints in age, unsorted. One that never comes is infinite."""
    ages = [scope(place) for place in places]
    for switch in switches:
        ages += list(crossings(scope, switch, AGE, jnp.asarray(_AGES_SEARCHED), CROSSINGS_IN_AGE))
    return [jnp.where(age >= 0, age, jnp.where(age < 0, 0, jnp.inf)) for age in ages]


def inserted(edges: Array, new: Iterable[Array]) -> Array:
    """Sorted edges with more put in, none beyond the last. Cheaper than a sort, and exact under autodiff."""
    new = list(new)
    if len(new) > 8:
        extra = jnp.stack(new)
        return jnp.sort(
            jnp.concatenate([edges[:-1], jnp.where(extra < edges[-1], extra, edges[-1]), edges[-1:]])
        )
    for edge in new:
        edge = jnp.where(edge < edges[-1], edge, edges[-1])
        before, after = edges[:-1], edges[1:]
        inner = jnp.where(edge <= after, jnp.where(edge >= before, edge, before), after)
        # An edge that ties with old ones must take one slot only.
        inner = jnp.where((edge == before) & (jnp.arange(len(before)) > 0), before, inner)
        edges = jnp.concatenate([edges[:1], inner, edges[-1:]])
    return edges
