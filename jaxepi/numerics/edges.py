"""The places of breakpoints, as traced values: they can be swept and differentiated with static shapes.

A breakpoint without a closed form is a root of an event function, which `numerics.switches` finds. A kernel has room
for a fixed number of roots, and a slot that is not used holds infinity.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.algebra import Switch
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import age_range
from jaxepi.numerics.switches import Evidence, March, evidence_between, root_shift, value_and_slope

CROSSINGS_IN_AGE = 4  # looked for in each comparison that is not linear in age, unless more are asked for
_SAMPLING_STEP = 0.02  # in the place, where bounds decide nothing. That is 2% of an age
# Undecided trials before a stretch is passed without proof: for any search, and for each root that it has room for.
# A root near a turning point takes hundreds, because bounds are wide compared with the function there.
_PATIENCE, _PATIENCE_PER_ROOT = 700, 100
_MOST_INSERTED = 8  # edges. For more, a sort is cheaper


class SignChanges(NamedTuple):
    places: Array  # rising, and infinite for those that there are not
    sure_until: Array  # up to here, bounds prove that there are no others


class _Search(NamedTuple):
    place: Array  # how far it has come
    width: Array  # of the next stretch to try
    undecided: Array  # see `March`
    found: Array  # the number of roots
    roots: Array
    sure_until: Array  # infinite while every stretch has been proved


def sign_changes(
    scope: Scope,
    switches: Sequence[Expr],
    variable: Expr,
    to_variable: Callable[[Array], Array],
    span: tuple[Array | float, Array | float],
    count: int,
) -> SignChanges:
    """The first `count` places in `span` where any formula changes sign, the variable being `to_variable(place)`.

    `to_variable` must rise, and be such that a place of 1 is a natural unit. Each place is right to rounding, and
    has no derivative: see `moving_with`.
    """
    first, last = (lax.stop_gradient(jnp.asarray(end, float)) for end in span)
    fixed, signs = Scope(lax.stop_gradient(scope.known)), [Switch(formula) for formula in switches]

    def rounding(place: Array) -> Array:
        return 4 * jnp.finfo(place.dtype).eps * (1 + jnp.abs(place))

    def evidence(low: Array, high: Array) -> Evidence:
        return evidence_between(fixed, signs, variable, to_variable(low), to_variable(high))

    march = March(evidence, rounding, _SAMPLING_STEP, _PATIENCE + _PATIENCE_PER_ROOT * count)

    def to_next_root(search: _Search) -> _Search:
        bracket = march.to_next_switch(search.place, last, search.width, search.undecided)
        return _Search(
            place=jnp.where(bracket.is_found, bracket.high, last),
            width=rounding(bracket.high),
            undecided=bracket.undecided,
            found=search.found + bracket.is_found,
            roots=search.roots.at[search.found].set(jnp.where(bracket.is_found, bracket.high, jnp.inf)),
            sure_until=jnp.minimum(search.sure_until, bracket.sure_until),
        )

    never = jnp.full_like(first, jnp.inf)
    start = _Search(
        first, jnp.ones_like(first), jnp.zeros(len(signs)), jnp.int32(0), never.repeat(count), never
    )
    search = lax.while_loop(
        lambda search: (search.place < last) & (search.found < count), to_next_root, start
    )
    unsearched = jnp.where(search.place >= last, jnp.inf, search.place)
    return SignChanges(search.roots, jnp.minimum(search.sure_until, unsearched))


def switching_ages(scope: Scope, switches: Sequence[Expr], room: int = CROSSINGS_IN_AGE) -> SignChanges:
    """The ages at which formulas change sign, with their derivatives by the parameters.

    There is room for `room` of them in all, or for `CROSSINGS_IN_AGE` of each formula if that is more.
    """
    if not switches:
        return SignChanges(jnp.zeros(0), jnp.asarray(jnp.inf))
    youngest, oldest = map(math.log, age_range())
    count = max(room, CROSSINGS_IN_AGE * len(switches))
    found = sign_changes(scope, switches, AGE, jnp.exp, (youngest, oldest), count)
    exists = jnp.isfinite(found.places)
    ages = jnp.exp(jnp.where(exists, found.places, 0))
    ages = moving_with(scope, switches, AGE, ages)
    return SignChanges(jnp.where(exists, ages, jnp.inf), jnp.exp(found.sure_until))


def moving_with(scope: Scope, switches: Sequence[Expr], variable: Expr, roots: Array) -> Array:
    """Roots that a search has found, each with the derivatives that it has as a root of one of the formulas.

    That is the formula whose Newton step from the root is shortest.
    """
    nearest, shifts = jnp.full_like(roots, jnp.inf), jnp.zeros_like(roots)
    for switch in switches:
        value, slope = value_and_slope(scope, switch, variable, roots)
        distance = lax.stop_gradient(jnp.where(jnp.isfinite(slope), jnp.abs(value / slope), jnp.inf))
        shifts = jnp.where(distance < nearest, root_shift(value, slope), shifts)
        nearest = jnp.fmin(distance, nearest)
    return roots + shifts


def ages_of(scope: Scope, places: Sequence[Expr], switches: Iterable[Expr] = ()) -> Array:
    """Breakpoints in age, unsorted. One that never comes is infinite."""
    numbers = [place.data for place in places if place.op == "constant"]  # a table may have thousands
    others = [scope(place) for place in places if place.op != "constant"]
    ages = jnp.hstack([jnp.asarray(numbers, float), *others, switching_ages(scope, tuple(switches)).places])
    return jnp.where(ages >= 0, ages, jnp.where(ages < 0, 0, jnp.inf))


def inserted(edges: Array, new: Array) -> Array:
    """Sorted edges with more put in, none beyond the last. Cheaper than a sort, and exact under autodiff."""
    if len(new) > _MOST_INSERTED:
        return jnp.sort(jnp.concatenate([edges[:-1], jnp.where(new < edges[-1], new, edges[-1]), edges[-1:]]))
    for edge in new:
        edge = jnp.where(edge < edges[-1], edge, edges[-1])
        before, after = edges[:-1], edges[1:]
        inner = jnp.where(edge <= after, jnp.where(edge >= before, edge, before), after)
        # An edge that ties with old ones must take one slot only.
        inner = jnp.where((edge == before) & (jnp.arange(len(before)) > 0), before, inner)
        edges = jnp.concatenate([edges[:1], inner, edges[-1:]])
    return edges
