"""The places of breakpoints, as traced values: they can be swept and differentiated with static shapes."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.precision import age_range

CROSSINGS_IN_AGE = 4  # looked for in each comparison that is not linear in age, unless more are asked for
_SAMPLING_STEP = 0.02


class SignChanges(NamedTuple):
    places: Array  # rising, and infinite for those that there are not
    sure_until: Array  # up to here, bounds prove that there are no others


def sign_changes(
    scope: Scope,
    switches: Sequence[Expr],
    variable: Expr,
    stretch: Callable[[Array], Array],
    span: tuple[Array | float, Array | float],
    count: int,
) -> SignChanges:
    """The first `count` places in `span` where any formula changes sign, the variable being `stretch(place)`.

    A step is taken when interval bounds show that it holds no change, and is shortened otherwise. Bounds that stay
    too wide, as for a/(1 + a) < 1, would stall this, so after many steps it goes on by sampling.
    """
    first, last = (lax.stop_gradient(jnp.asarray(end, float)) for end in span)
    fixed = Scope(lax.stop_gradient(scope.known))
    patience = 2000 + 300 * count

    def signs(place: Array) -> Array:
        there = fixed.given({variable: stretch(place)})
        return jnp.stack([there(switch) > 0 for switch in switches])

    def step(state: tuple) -> tuple:
        tries, place, width, found, places, sure_until = state
        ahead = jnp.minimum(place + width, last)
        bounds = Bounds(fixed, variable, stretch(place), stretch(ahead))
        may_change = jnp.stack([(bounds(one).low <= 0) & (bounds(one).high > 0) for one in switches]).any()
        changes = jnp.any(signs(place) != signs(ahead))
        is_shortest = width <= 4 * jnp.finfo(place.dtype).eps * (1 + jnp.abs(place))
        is_clear = is_shortest | ~(may_change | changes)
        advances = is_clear | (~changes & (tries > patience) & (width <= _SAMPLING_STEP))
        is_found = changes & is_shortest
        return (
            tries + 1,
            jnp.where(advances, ahead, place),
            jnp.where(advances, 2 * width, width / 4),
            found + is_found,
            places.at[found].set(jnp.where(is_found, ahead, jnp.inf)),
            jnp.where(is_clear & (sure_until == place), ahead, sure_until),
        )

    start = 0, first, jnp.ones_like(first), jnp.int32(0), jnp.full(count, jnp.inf, first.dtype), first
    *_, places, sure_until = lax.while_loop(lambda state: (state[1] < last) & (state[3] < count), step, start)
    return SignChanges(places, jnp.where(sure_until >= last, jnp.inf, sure_until))


def switching_ages(scope: Scope, switches: Sequence[Expr], each: int = CROSSINGS_IN_AGE) -> SignChanges:
    """The ages at which formulas change sign, with their derivatives by the parameters."""
    if not switches:
        return SignChanges(jnp.zeros(0), jnp.asarray(jnp.inf))
    youngest, oldest = map(math.log, age_range())
    found = sign_changes(
        scope, switches, AGE, jnp.exp, (youngest, oldest), max(each, CROSSINGS_IN_AGE * len(switches))
    )
    exists = jnp.isfinite(found.places)
    ages = jnp.exp(jnp.where(exists, found.places, 0))
    ages = moving_with(scope, switches, AGE, ages)
    return SignChanges(jnp.where(exists, ages, jnp.inf), jnp.exp(found.sure_until))


def moving_with(scope: Scope, switches: Sequence[Expr], variable: Expr, roots: Array) -> Array:
    """Roots that a search has found, each with the derivatives of the formula that is 0 there."""
    nearest, moves = jnp.full_like(roots, jnp.inf), jnp.zeros_like(roots)
    for switch in switches:
        distance, move = _newton_step(scope, switch, variable, roots)
        nearest, moves = jnp.minimum(distance, nearest), jnp.where(distance < nearest, move, moves)
    return roots + moves


def _newton_step(scope: Scope, switch: Expr, variable: Expr, place: Array) -> tuple[Array, Array]:
    """How far off a root is, and a move of length zero that has its derivative, by the implicit function theorem."""
    level, slope = jax.jvp(lambda at: scope.given({variable: at})(switch), (place,), (jnp.ones_like(place),))
    is_regular = jnp.isfinite(slope) & (slope != 0) & jnp.isfinite(level)
    step = jnp.where(is_regular, -level, 0) / lax.stop_gradient(jnp.where(is_regular, slope, 1))
    length = lax.stop_gradient(step)
    return jnp.where(is_regular, jnp.abs(length), jnp.inf), step - length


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
    return jnp.where(wanted <= passed[-1], place + _newton_step(scope, switch, variable, place)[1], jnp.inf)


def ages_of(scope: Scope, places: Sequence[Expr], switches: Iterable[Expr] = ()) -> Array:
    """Breakpoints in age, unsorted. One that never comes is infinite."""
    numbers = [place.data for place in places if place.op == "constant"]  # a table may have thousands
    others = [scope(place) for place in places if place.op != "constant"]
    ages = jnp.hstack([jnp.asarray(numbers, float), *others, switching_ages(scope, tuple(switches)).places])
    return jnp.where(ages >= 0, ages, jnp.where(ages < 0, 0, jnp.inf))


def inserted(edges: Array, new: Array) -> Array:
    """Sorted edges with more put in, none beyond the last. Cheaper than a sort, and exact under autodiff."""
    if len(new) > 8:
        return jnp.sort(jnp.concatenate([edges[:-1], jnp.where(new < edges[-1], new, edges[-1]), edges[-1:]]))
    for edge in new:
        edge = jnp.where(edge < edges[-1], edge, edges[-1])
        before, after = edges[:-1], edges[1:]
        inner = jnp.where(edge <= after, jnp.where(edge >= before, edge, before), after)
        # An edge that ties with old ones must take one slot only.
        inner = jnp.where((edge == before) & (jnp.arange(len(before)) > 0), before, inner)
        edges = jnp.concatenate([edges[:1], inner, edges[-1:]])
    return edges
