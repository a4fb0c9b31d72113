"""The exact search: a trust-region Newton method under bounds and constraints, as an optax transformation.

It works in the parameters' own units, so a linear cost or budget stays linear.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxepi.search.bundle import Bundle
from jaxepi.search.local import Local, violation
from jaxepi.search.subproblem import convex, model_minimum, possible_gain

_FIRST_RADIUS = 0.25
_INSET = 1e-11  # a derivative may be infinite or one-sided on the bound itself


class Criteria(NamedTuple):
    low: Any
    high: Any
    tight: Any  # the share of the objective that its slopes may still promise
    loose: Any  # the same, once the search has stalled, and stalled again after a fresh start
    typical: Any  # a size for an objective whose least value is 0


class Progress(NamedTuple):
    mark: Array  # the values at the last real gain
    least_gap: Array  # since then, as a share of the objective
    idle: Array  # steps since the last gain, or since the gap last halved
    restarts: Array  # since the last gain
    steps: Array


class Descent(NamedTuple):
    place: Array
    local: Local
    bundle: Bundle
    is_free: Array  # of its bounds, for each parameter
    scale: Array
    radius: Array  # of the trust region, in units of `scale`
    penalty_weight: Array  # of a violation, in the objective's units
    promised: Array  # the gain that the model expects of the step under trial
    progress: Progress
    is_broken: Array  # for each constraint
    is_done: Array
    is_converged: Array  # at a minimum of the objective, or else of the violation


def _chosen(test: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(test, first, second), one, other)


def _merit(values: Array, penalty_weight: Array) -> Array:
    return values[0] + penalty_weight * violation(values)


def _sizes(state: Descent) -> Array:
    return state.local.sizes + (jnp.abs(state.local.slopes) * jnp.abs(state.place)).sum(1)


def _judged(state: Descent, trial: Array, local: Local) -> Descent:
    """Move to the trial if it gained, and remember it either way."""
    is_first, is_finite = jnp.isinf(state.local.values[0]), local.is_finite
    noise = state.bundle.multipliers.sum(0) @ state.local.noise + 1e-300
    gain = _merit(state.local.values, state.penalty_weight) - _merit(local.values, state.penalty_weight)
    ratio = (gain + noise) / (jnp.maximum(state.promised, 0) + noise)
    is_taken = is_finite & (is_first | (ratio > 0.01))
    length = jnp.abs((trial - state.place) / state.scale).max()
    bundle = state.bundle.joined(trial, local, state.scale, is_taken)
    radius = jnp.select(
        [is_first, ~is_finite, ~is_taken, ratio < 0.25, ratio > 0.6],
        [
            state.radius,
            length / 4,
            length / 2,
            0.7 * state.radius,
            jnp.clip(2.5 * length, state.radius, 4),
        ],
        state.radius,
    )
    return state._replace(
        place=jnp.where(is_taken, trial, state.place),
        local=_chosen(is_taken, local, state.local),
        bundle=_chosen(is_finite, bundle, state.bundle),
        radius=jnp.maximum(radius, 1e-14),
        is_done=is_first & ~is_finite,
    )


def _scale(state: Descent, criteria: Criteria) -> Array:
    """Each parameter's size or, near 0, a share of the distance over which it changes a function."""
    local, sizes = state.local, _sizes(state)[:, None]
    curvatures = state.bundle.curvatures[state.bundle.centre] if local.curvature is None else local.curvature
    bends = jnp.abs(jnp.diagonal(curvatures, axis1=-2, axis2=-1))
    paces = jnp.where(sizes > 0, jnp.maximum(jnp.abs(local.slopes) / sizes, jnp.sqrt(bends / sizes)), 0)
    span = criteria.high - criteria.low
    return jnp.clip(jnp.maximum(jnp.abs(state.place), 0.3 / paces.max(0)), 1e-30 * span, span)


def _planned(state: Descent, criteria: Criteria) -> tuple[Array, Descent, Array]:
    """The next move, and the gap: the share of the objective that could still be gained nearby."""
    local, place = state.local, state.place
    scale, size, broken = _scale(state, criteria), _sizes(state)[0], violation(local.values)
    worth = jnp.maximum(size, jnp.abs(local.slopes[0]) @ scale)
    worth = jnp.where(worth > 0, worth, jnp.where(criteria.typical > 0, criteria.typical, 1))
    penalty_weight = jnp.where(state.penalty_weight > 0, state.penalty_weight, worth)
    is_learnt = local.curvature is None
    curvature = convex(state.bundle.curvature, scale, state.is_free) if is_learnt else local.curvature
    tangents = state.bundle.tangents(scale)

    below, above = (
        jnp.maximum(room - _INSET * scale, 0) for room in (place - criteria.low, criteria.high - place)
    )
    down, up = (jnp.minimum(room, state.radius * scale) for room in (below, above))
    offer = jnp.clip(1e7 * worth / jnp.abs(broken), penalty_weight, 10 * penalty_weight)
    move, multipliers = model_minimum(tangents, curvature, offer, down, up)
    paid, bend = multipliers[:, 1:].sum(), curvature @ move
    penalty_weight = jnp.where(
        paid > 1e-6 * offer, jnp.clip(1.2 * paid, penalty_weight / 10, offer), penalty_weight
    )
    penalty = penalty_weight * broken

    # A learnt curvature is not trusted to say that the end is near.
    trusted = jnp.zeros_like(bend) if is_learnt else bend
    rooms = jnp.minimum(below, scale), jnp.minimum(above, scale)
    gap = penalty + possible_gain(tangents, multipliers, trusted, *rooms) + move @ trusted / 2
    gap -= local.noise[0] + jnp.minimum(
        multipliers.sum(0)[1:] @ local.noise[1:], 100 * criteria.tight * worth
    )
    # Where the violation outweighs all that the objective could offer, it alone is being minimised.
    is_hopeless = penalty > 1e5 * worth
    gap /= jnp.where(is_hopeless, 1e-3 / criteria.tight * penalty, size + 1e-300)
    insets = jnp.where(jnp.minimum(below, above) < _INSET * scale, 2 * _INSET * scale, 0)
    state = state._replace(
        bundle=state.bundle.weighted(multipliers, penalty_weight),
        is_free=jnp.minimum(below + move, above - move) > 1e-6 * (down + up),
        scale=scale,
        penalty_weight=penalty_weight,
        is_broken=(local.values > local.noise + jnp.abs(local.slopes) @ insets)[1:],
        promised=penalty - _merit(tangents.at(move), penalty_weight) - move @ bend / 2,
    )
    return move, state, jnp.where(is_hopeless | ~state.is_broken.any(), gap, jnp.inf)


def _reviewed(state: Descent, gap: Array, criteria: Criteria) -> Descent:
    """Stop when little is left to gain. When the search idles, forget all that it has learnt and go on."""
    mark, least_gap, idle, restarts, steps = state.progress
    size = _sizes(state)[0] + state.penalty_weight * violation(state.local.values)
    gain = _merit(mark, state.penalty_weight) - _merit(state.local.values, state.penalty_weight)
    has_gained = gain > criteria.loose**2 * size + 2 * state.local.noise[0]
    is_closer = has_gained | (gap < least_gap / 2)
    idle = jnp.where(is_closer, 0, idle + 1)
    is_stalled = (idle > 10 + len(state.place)) | (state.radius < 1e-12)
    progress = Progress(
        jnp.where(has_gained, state.local.values, mark),
        jnp.where(is_closer, gap, least_gap),
        jnp.where(is_stalled, 0, idle),
        jnp.where(has_gained, 0, restarts) + is_stalled,
        steps + 1,
    )
    is_spent = (progress.restarts > 1) | (steps >= 200 + 25 * len(state.place))
    typical = 1e-2 * criteria.typical * (state.local.curvature is None)
    is_near = progress.least_gap * size <= criteria.loose * jnp.maximum(size, typical)
    is_converged = ~state.is_done & ((gap <= criteria.tight) | (is_spent & is_near))
    return state._replace(
        bundle=_chosen(is_stalled, state.bundle.forgotten(), state.bundle),
        radius=jnp.where(is_stalled, _FIRST_RADIUS / 8, state.radius),
        progress=progress,
        is_done=state.is_done | is_converged | is_spent,
        is_converged=is_converged,
    )


def trust_region(criteria: Criteria, like: Local) -> optax.GradientTransformationExtraArgs:
    """Minimises f + penalty_weight*max(g, 0), the exact penalty of Fletcher (1987), within a trust region.

    It finds a local minimum, and stalls where a function jumps or is noisier than its `noise` says.
    The parameters are the place under trial, and the state holds the best. `like` gives only shapes.
    """

    def init(place: Any) -> Descent:
        zero, nothing = jnp.zeros(()), jax.tree.map(jnp.zeros_like, like)
        nothing = nothing._replace(values=nothing.values.at[0].set(jnp.inf))
        return Descent(
            place=place,
            local=nothing,
            bundle=Bundle.empty(*like.slopes.shape),
            is_free=jnp.ones(len(place), bool),
            scale=criteria.high - criteria.low,
            radius=zero + _FIRST_RADIUS,
            penalty_weight=zero,
            promised=zero,
            progress=Progress(nothing.values, zero + jnp.inf, zero, zero, zero),
            is_broken=nothing.values[1:] != 0,
            is_done=zero != 0,
            is_converged=zero != 0,
        )

    def update(slopes: Any, state: Any, params: Any = None, **known: Any) -> tuple[Array, Descent]:
        move, state, gap = _planned(_judged(state, params, Local(slopes=slopes, **known)), criteria)
        return state.place + move - params, _reviewed(state, gap, criteria)

    return optax.GradientTransformationExtraArgs(init, update)


class Descender(NamedTuple):
    criteria: Criteria
    state: Descent
    trial: Array


def first_descender(criteria: Criteria, place: Array, like: Local) -> Descender:
    return Descender(criteria, trust_region(criteria, like).init(place), place)


def descended(descender: Descender, local: Local) -> Descender:
    criteria, state, trial = descender
    known = local._asdict()
    update, state = trust_region(criteria, local).update(known.pop("slopes"), state, trial, **known)
    trial = optax.projections.projection_box(optax.apply_updates(trial, update), criteria.low, criteria.high)
    return Descender(criteria, state, trial)
