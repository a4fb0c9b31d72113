"""The accurate search: sequential quadratic programming in a trust region, as an optax transformation.

It minimises f(x) subject to g_i(x) <= 0 and to bounds, through the exact penalty function (Fletcher 1987)

    merit(x) = f(x) + penalty_weight*max(0, g_1(x), g_2(x), ...).

Each step accepts or rejects the last trial, minimises a model of the merit (`subproblem`) for the next, and tests for
convergence. That test is on the *gap*: a bound, by duality, on the share of f that could still be gained nearby.

It works in the parameters' own units, so a linear cost or budget stays linear. It finds a local minimum, and stalls
where a function jumps or is noisier than its `noise` says.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxepi.search.bundle import Bundle
from jaxepi.search.local import TINY, Local, violation
from jaxepi.search.subproblem import convex, model_minimum, possible_gain

# Radii of the trust region, in units of each parameter's scale. Below the stalled one, moves are lost in rounding.
_FIRST_RADIUS, _LARGEST_RADIUS, _STALLED_RADIUS, _LEAST_RADIUS = 0.25, 4, 1e-12, 1e-14
# Of a step's actual gain to its predicted one: above these, it is accepted, the radius is kept, and the radius grows.
_ACCEPTED_RATIO, _FAIR_RATIO, _GOOD_RATIO = 0.01, 0.25, 0.6
# Of a scale, kept from each bound. A derivative may be infinite or one-sided on the bound itself.
_INSET = 1e-11
# Of the penalty to the objective's size: the weight grows no further than the first, and beyond the second the
# constraints are taken to be infeasible.
_LARGEST_PENALTY, _INFEASIBLE_PENALTY = 1e7, 1e5
_INFEASIBLE_GAP = 1e-3  # the share of the violation that may be left to gain, where that alone is minimised
_WEIGHT_MARGIN = 1.2  # the penalty is exact once its weight exceeds the sum of the multipliers


class Criteria(NamedTuple):
    """One lane's bounds, and when it may stop."""

    low: Any
    high: Any
    tight: Any  # the gap at which it has converged
    loose: Any  # the gap that will do once it has stalled, and stalled again after a restart
    typical: Any  # a size for an objective whose least value is 0


class _Progress(NamedTuple):
    """What shows that a search has stalled."""

    values: Array  # of the functions, at the last gain that was more than noise
    least_gap: Array  # since then
    idle_steps: Array  # since that gain, or since the gap last halved
    restarts: Array  # since that gain
    steps: Array


class Descent(NamedTuple):
    place: Array  # the best so far
    local: Local  # there
    bundle: Bundle
    is_free: Array  # of its bounds, for each parameter
    scale: Array  # of each parameter
    radius: Array  # of the trust region, a box in units of `scale`
    penalty_weight: Array  # of a violation, in the objective's units
    predicted_gain: Array  # of the step under trial
    progress: _Progress
    is_broken: Array  # for each constraint
    is_done: Array
    is_converged: Array  # at a minimum of the objective, or else of the violation


def _chosen(test: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(test, first, second), one, other)


def _merit(values: Array, penalty_weight: Array) -> Array:
    return values[0] + penalty_weight * violation(values)


def _sizes(state: Descent) -> Array:
    """Of each function: that of its terms, and its change if each parameter changed by its own size."""
    return state.local.sizes + (jnp.abs(state.local.slopes) * jnp.abs(state.place)).sum(1)


def _after_trial(state: Descent, trial: Array, local: Local) -> Descent:
    """Move to the trial if it gained, remember it either way, and resize the trust region."""
    is_first, is_finite = jnp.isinf(state.local.values[0]), local.is_finite
    # With the noise on both sides, a step whose gain is too small to measure has a ratio near 1.
    noise = state.bundle.multipliers.sum(0) @ state.local.noise + TINY
    gain = _merit(state.local.values, state.penalty_weight) - _merit(local.values, state.penalty_weight)
    ratio = (gain + noise) / (jnp.maximum(state.predicted_gain, 0) + noise)
    is_accepted = is_finite & (is_first | (ratio > _ACCEPTED_RATIO))
    length = jnp.abs((trial - state.place) / state.scale).max()
    bundle = state.bundle.joined(trial, local, state.scale, is_accepted)
    cases, radii = zip(
        (is_first, state.radius),
        (~is_finite, length / 4),
        (~is_accepted, length / 2),
        (ratio < _FAIR_RATIO, 0.7 * state.radius),
        (ratio > _GOOD_RATIO, jnp.clip(2.5 * length, state.radius, _LARGEST_RADIUS)),
        strict=True,
    )
    return state._replace(
        place=jnp.where(is_accepted, trial, state.place),
        local=_chosen(is_accepted, local, state.local),
        bundle=_chosen(is_finite, bundle, state.bundle),
        radius=jnp.maximum(jnp.select(cases, radii, state.radius), _LEAST_RADIUS),
        is_done=is_first & ~is_finite,
    )


def _scale(state: Descent, criteria: Criteria) -> Array:
    """Each parameter's size or, near 0, 0.3 of the distance over which it changes a function by that one's size."""
    local, sizes = state.local, _sizes(state)[:, None]
    curvatures = state.bundle.curvatures[state.bundle.centre] if local.curvature is None else local.curvature
    diagonal = jnp.abs(jnp.diagonal(curvatures, axis1=-2, axis2=-1))
    per_distance = jnp.where(
        sizes > 0, jnp.maximum(jnp.abs(local.slopes) / sizes, jnp.sqrt(diagonal / sizes)), 0
    )
    span = criteria.high - criteria.low
    return jnp.clip(jnp.maximum(jnp.abs(state.place), 0.3 / per_distance.max(0)), 1e-30 * span, span)


def _objective_unit(state: Descent, scale: Array, criteria: Criteria) -> Array:
    """A positive amount of the objective, against which a penalty is judged."""
    unit = jnp.maximum(_sizes(state)[0], jnp.abs(state.local.slopes[0]) @ scale)
    return jnp.where(unit > 0, unit, jnp.where(criteria.typical > 0, criteria.typical, 1))


def _next_weight(weight: Array, tried: Array, multipliers: Array) -> Array:
    """Just above the sum of the constraints' multipliers, if any is active, and within ten times the last weight."""
    needed = multipliers[:, 1:].sum()
    return jnp.where(needed > 1e-6 * tried, jnp.clip(_WEIGHT_MARGIN * needed, weight / 10, tried), weight)


def _next_move(state: Descent, criteria: Criteria) -> tuple[Array, Descent, Array]:
    """The move from the best place, the state that expects it, and the gap."""
    local, place, scale = state.local, state.place, _scale(state, criteria)
    unit, violated = _objective_unit(state, scale, criteria), violation(local.values)
    is_learnt = local.curvature is None
    curvature = convex(state.bundle.curvature, scale, state.is_free) if is_learnt else local.curvature
    tangents = state.bundle.tangents(scale)
    below = jnp.maximum(place - criteria.low - _INSET * scale, 0)
    above = jnp.maximum(criteria.high - place - _INSET * scale, 0)
    down, up = (jnp.minimum(room, state.radius * scale) for room in (below, above))

    # The subproblem is solved with a weight that is ten times too large, and its multipliers show what is needed.
    weight = jnp.where(state.penalty_weight > 0, state.penalty_weight, unit)
    tried = jnp.clip(_LARGEST_PENALTY * unit / jnp.abs(violated), weight, 10 * weight)
    move, multipliers = model_minimum(tangents, curvature, tried, down, up)
    weight = _next_weight(weight, tried, multipliers)
    penalty, slope_change = weight * violated, curvature @ move

    # The gap is over one scale each way. A learnt curvature is not trusted to say that the end is near.
    trusted = jnp.zeros_like(slope_change) if is_learnt else slope_change
    rooms = jnp.minimum(below, scale), jnp.minimum(above, scale)
    gap = penalty + possible_gain(tangents, multipliers, trusted, *rooms) + move @ trusted / 2
    # Noise excuses a part of it, but under a huge multiplier that of a constraint would excuse anything.
    constraints_noise = multipliers.sum(0)[1:] @ local.noise[1:]
    gap -= local.noise[0] + jnp.minimum(constraints_noise, 100 * criteria.tight * unit)
    is_infeasible = penalty > _INFEASIBLE_PENALTY * unit
    gap /= jnp.where(is_infeasible, _INFEASIBLE_GAP / criteria.tight * penalty, _sizes(state)[0] + TINY)

    # A constraint that would be met on a bound is not broken by the inset from that bound.
    insets = jnp.where(jnp.minimum(below, above) < _INSET * scale, 2 * _INSET * scale, 0)
    state = state._replace(
        bundle=state.bundle.weighted(multipliers, weight),
        is_free=jnp.minimum(below + move, above - move) > 1e-6 * (down + up),
        scale=scale,
        penalty_weight=weight,
        is_broken=(local.values > local.noise + jnp.abs(local.slopes) @ insets)[1:],
        predicted_gain=penalty - _merit(tangents.at(move), weight) - move @ slope_change / 2,
    )
    return move, state, jnp.where(is_infeasible | ~state.is_broken.any(), gap, jnp.inf)


def _tested(state: Descent, gap: Array, criteria: Criteria) -> Descent:
    """Stop when the gap is small. A search that stalls restarts without its bundle, and ends if it stalls again."""
    last, parameters = state.progress, len(state.place)
    # Curvature is learnt one direction at a time, so patience grows with the parameters.
    most_idle_steps, most_steps = 10 + parameters, 200 + 25 * parameters
    size = _sizes(state)[0] + state.penalty_weight * violation(state.local.values)
    gain = _merit(last.values, state.penalty_weight) - _merit(state.local.values, state.penalty_weight)
    has_gained = gain > criteria.loose**2 * size + 2 * state.local.noise[0]
    is_closer = has_gained | (gap < last.least_gap / 2)
    idle_steps = jnp.where(is_closer, 0, last.idle_steps + 1)
    is_stalled = (idle_steps > most_idle_steps) | (state.radius < _STALLED_RADIUS)
    progress = _Progress(
        jnp.where(has_gained, state.local.values, last.values),
        jnp.where(is_closer, gap, last.least_gap),
        jnp.where(is_stalled, 0, idle_steps),
        jnp.where(has_gained, 0, last.restarts) + is_stalled,
        last.steps + 1,
    )
    gives_up = (progress.restarts > 1) | (last.steps >= most_steps)
    least_size = 1e-2 * criteria.typical * (state.local.curvature is None)  # for an objective that falls to 0
    is_near = progress.least_gap * size <= criteria.loose * jnp.maximum(size, least_size)
    is_converged = ~state.is_done & ((gap <= criteria.tight) | (gives_up & is_near))
    return state._replace(
        bundle=_chosen(is_stalled, state.bundle.forgotten(), state.bundle),
        radius=jnp.where(is_stalled, _FIRST_RADIUS / 8, state.radius),
        progress=progress,
        is_done=state.is_done | is_converged | gives_up,
        is_converged=is_converged,
    )


def trust_region(criteria: Criteria, like: Local) -> optax.GradientTransformationExtraArgs:
    """Optax's parameters are the place under trial, and its state holds the best. `like` gives only shapes."""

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
            predicted_gain=zero,
            progress=_Progress(nothing.values, zero + jnp.inf, zero, zero, zero),
            is_broken=nothing.values[1:] != 0,
            is_done=zero != 0,
            is_converged=zero != 0,
        )

    def update(slopes: Any, state: Any, params: Any = None, **known: Any) -> tuple[Array, Descent]:
        move, state, gap = _next_move(_after_trial(state, params, Local(slopes=slopes, **known)), criteria)
        return state.place + move - params, _tested(state, gap, criteria)

    return optax.GradientTransformationExtraArgs(init, update)


class Descender(NamedTuple):
    """All that one lane carries between two evaluations of the model."""

    criteria: Criteria
    state: Descent
    trial: Array  # the place to evaluate next


def first_descender(criteria: Criteria, place: Array, like: Local) -> Descender:
    return Descender(criteria, trust_region(criteria, like).init(place), place)


def descended(descender: Descender, local: Local) -> Descender:
    """After one step. `local` is what was found at its trial."""
    criteria, state, trial = descender
    known = local._asdict()
    update, state = trust_region(criteria, local).update(known.pop("slopes"), state, trial, **known)
    trial = optax.projections.projection_box(optax.apply_updates(trial, update), criteria.low, criteria.high)
    return Descender(criteria, state, trial)
