"""People who move among states and keep their age: du/da = u A(a), with jumps at given ages, from 0 to infinity.

Where A is constant between those ages, matrix exponentials are exact. Otherwise Radau collocation takes steps of its
own choosing, because the rates may depend on the population and be as stiff as they like. A rule of lower order runs
beside it from age 0 on, and their difference at the end is the estimate of the error.

That error is relative, but for a state that holds less than a millionth of its kind, or that less than a millionth
are still in at a jump. It stays large if people go round a cycle of states for ever under rates that are not constant.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.propagators import capped, collocation, exponential, generator, product, radau, time_left
from jaxepi.age.resolution import AgeResolution
from jaxepi.equations.transport import AgeOperator
from jaxepi.numerics.precision import accuracy, age_range, by_precision, regularisation, tiny


class Lifetimes(NamedTuple):
    integrals: Array  # by weight, row and state
    errors: Array  # by state, relative
    alarms: Array  # by alarm and state


class _Run(NamedTuple):
    densities: Array  # by row and state
    integrals: Array


class _Progress(NamedTuple):
    run: _Run
    check: _Run  # by the rule of lower order
    alarms: Array
    slack: Array  # for each integral, the size below which its error need not be relative
    doubt: Array  # for each integral, an error that the two rules share
    paces: Array  # what each integral gained for each unit of log age, in the last two steps
    width: Array
    tries: Array
    is_cut: Array  # the densities outgrew all bounds before the last edge


def _negligible() -> float:
    return by_precision(1e-6, 1e-2)


def _least() -> float:
    return by_precision(1e-110, 1e-36)


def _trace() -> float:
    """Takes every link, so that steps suit a state that is empty but has derivatives, as at a coverage of 0."""
    return by_precision(1e-80, 0)


def _oldest() -> float:
    """Formulas keep the values that they have at this age."""
    return age_range()[1] * by_precision(1e-3, 0.1)


def _of_kind(values: Array, chain: AgeOperator) -> Array:
    """For each state, the sum over its kind."""
    kinds = chain.kinds.astype(values.dtype)
    return ((values[..., None] * kinds).sum(-2)[..., None, :] * kinds).sum(-1)


def _usual(run: _Run, age: Array, chain: AgeOperator) -> Array:
    """The mean density of each state's kind up to this age."""
    return _of_kind(jnp.abs(run.integrals[0]), chain) / (age + tiny())


def lifetimes(chain: AgeOperator, entering: Array, age_resolution: AgeResolution) -> Lifetimes:
    """Follow each row of `entering` from age 0."""
    edges, ranks, is_met = chain.edges, chain.ranks, chain.edges < jnp.inf
    last = is_met.sum(dtype=jnp.int32)

    def next_piece(state: tuple) -> tuple:
        piece, start, progress = state
        is_end = is_met & (ranks == piece)
        end = jnp.where(is_end, edges, 0).sum()
        if chain.hides is None:
            progress = _exactly(chain, progress, start, end - start, ranks < piece)
        else:
            length = jnp.where(piece < last, end - start, jnp.inf)
            progress = _in_steps(chain, progress, start, length, ranks < piece, age_resolution)
            progress = progress._replace(
                is_cut=progress.is_cut | (_has_exploded(progress.run) & (piece < last))
            )
        return piece + 1, end, _jumped(chain, progress, end, is_end)

    state = jnp.int32(0), jnp.zeros(()), _outset(chain, entering)
    _, start, progress = lax.while_loop(
        lambda state: state[0] < last + (chain.hides is not None), next_piece, state
    )
    if chain.hides is None:
        progress = _exactly(chain, progress, start, None, is_met)
        return Lifetimes(progress.run.integrals, jnp.zeros(entering.shape[1]), progress.alarms)
    return Lifetimes(*_judged(chain, progress, age_resolution), progress.alarms)


def _outset(chain: AgeOperator, entering: Array) -> _Progress:
    shapes = jax.eval_shape(lambda: chain.rates(jnp.ones(1), jnp.ones(()), chain.edges < 0))
    nothing = jnp.zeros((shapes.weights.shape[1], *entering.shape))
    run, alarms = _Run(entering, nothing), jnp.zeros(shapes.alarms.shape[1:], bool)
    return _Progress(
        run,
        run,
        alarms,
        nothing,
        nothing,
        jnp.stack([nothing] * 2),
        jnp.ones(()),
        jnp.zeros(()),
        jnp.asarray(False),
    )


def _jumped(chain: AgeOperator, progress: _Progress, age: Array, is_now: Array) -> _Progress:
    if chain.jump is None:
        return progress
    onward, counts = chain.jump(is_now)

    def moved(run: _Run) -> _Run:
        return _Run(product(run.densities, onward), run.integrals + counts[:, None] * run.densities)

    if chain.hides is None:
        return progress._replace(run=moved(progress.run))
    onward += jnp.where(chain.links, _trace(), 0)
    slack = progress.slack + counts[:, None] * _usual(progress.run, age, chain)
    check, slack = lax.stop_gradient((moved(progress.check), slack))
    return progress._replace(run=moved(progress.run), check=check, slack=slack)


def _exactly(
    chain: AgeOperator, progress: _Progress, start: Array, length: Array | None, passed: Array
) -> _Progress:
    """Across a piece with constant rates. The last has no length."""
    inside = start + (1 + start if length is None else length / 2)
    inside = lax.stop_gradient(_just_after(start, inside))
    is_real = True if length is None else length > 0
    moves, losses, weights, alarms = (one[0] for one in chain.rates(inside[None], inside, passed & is_real))
    densities, integrals = progress.run
    if length is None:
        time = time_left(densities, moves, losses)
    else:
        densities, time = (capped(product(densities, one)) for one in exponential(moves, losses, length))
    alarms = progress.alarms | (alarms & jnp.any(time > 1e-12 * integrals[0], 0))
    return progress._replace(run=_Run(densities, integrals + weights[:, None] * time), alarms=alarms)


def _just_after(start: Array, inside: Array) -> Array:
    """A piece of no length, between edges that tie, still needs rates for its derivative."""
    return jnp.where(inside > start, inside, start * (1 + by_precision(1e-15, 5e-7)) + tiny())


def _has_exploded(run: _Run) -> Array:
    """As it may under a negative discount."""
    return ~(jnp.abs(run.densities).max() < by_precision(1e60, 1e15))


def _in_steps(
    chain: AgeOperator,
    progress: _Progress,
    start: Array,
    length: Array,
    passed: Array,
    age_resolution: AgeResolution,
) -> _Progress:
    """Across a piece with any rates. The steps stretch with it, so that its ends carry their derivatives."""
    is_finite, is_real = length < jnp.inf, length > 0
    span = jnp.where(is_finite & is_real, length, 1)
    stretch, fixed = span / lax.stop_gradient(span), lax.stop_gradient(length)

    def attempt(state: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        old, done, _ = state
        is_last = done + 1.01 * old.width >= fixed
        age = start + done * stretch
        width = jnp.where(is_last, jnp.where(is_finite, length, 0) - done * stretch, old.width * stretch)
        new, error = _step(chain, old, age, width, passed & is_real, age_resolution)
        age, width = lax.stop_gradient((age, width))
        is_taken, factor = _control(error, age, width, old.tries - _patience(chain, age_resolution))
        new = jax.tree.map(lambda one, other: jnp.where(is_taken, one, other), new, old)
        new = new._replace(
            width=jnp.where(is_taken & is_last, old.width, width * factor), tries=old.tries + 1
        )
        is_over = is_taken & (is_last | (~is_finite & _is_spent(chain, new.run, age + width)))
        return new, done + is_taken * width, is_over | _has_exploded(new.run)

    first = progress, jnp.zeros(()), _has_exploded(progress.run)
    return lax.while_loop(lambda state: ~state[2], attempt, first)[0]


def _patience(chain: AgeOperator, age_resolution: AgeResolution) -> int:
    return 600 + 20 * age_resolution.splits + 4 * len(chain.edges)


def _control(error: Array, age: Array, width: Array, overtime: Array) -> tuple[Array, Array]:
    """Whether to take a step, and by what factor to change its width.

    No more is asked than the rounding of ages allows. A run in overtime grows lax, so that it ends.
    """
    allowed = accuracy() / by_precision(10, 8) + by_precision(2e-14, 1e-7) * age / (width + tiny())
    excess = jnp.where(error < 1e6, error, 1e6) / allowed * 2.0 ** (-jnp.maximum(overtime, 0) / 8)
    is_shortest = width <= jnp.maximum(age_range()[0], by_precision(1e-14, 1e-6) * age)
    # Factors are powers of the cube root of 2, so that a small change in the rates seldom changes the steps.
    rungs = jnp.floor(-3 / math.log(2) * jnp.log(4 * excess + tiny()) / (2 * _stages()[1] - 2))
    return (excess <= 1) | is_shortest, 2.0 ** (jnp.clip(rungs, jnp.where(is_shortest, 1, -9), 9) / 3)


def _is_spent(chain: AgeOperator, run: _Run, age: Array) -> Array:
    """Whether nobody is left to count, or not even the trickle will take them."""
    is_gone = jnp.abs(run.densities) <= by_precision(1e-40, 1e-15) * _usual(run, age, chain)
    return is_gone.all() | (age > 1e3 / regularisation())


def _stages() -> tuple[int, int]:
    """Of the rule, and of the one that checks it. An odd number damps a stiff state without changing its sign."""
    return int(by_precision(9, 5)), int(by_precision(7, 3))


def _step(
    chain: AgeOperator, old: _Progress, age: Array, width: Array, passed: Array, age_resolution: AgeResolution
) -> tuple[_Progress, Array]:
    """The progress after one step, and the largest relative error made in it."""
    assert chain.hides is not None
    (count, fewer), rows = _stages(), len(old.run.densities)
    nodes = np.concatenate([radau(count)[0], radau(fewer)[0]]).astype(width.dtype)
    side = lax.stop_gradient(jnp.minimum(_just_after(age, age + width / 2), _oldest()))
    rates = chain.rates(jnp.minimum(age + width * nodes + tiny(), _oldest()), side, passed)
    matrices = generator(rates.moves + jnp.where(chain.links, _trace(), 0), rates.losses)

    def advanced(densities: Array, width: Array, matrices: Array, weights: Array) -> tuple[Array, Array]:
        stages = collocation(densities, matrices, width, chain.levels)
        weights = weights * (width * radau(len(stages))[1][-1].astype(width.dtype))[:, None, None]
        return stages, (weights[:, :, None] * stages[:, None]).sum(0)

    stages, gained = advanced(old.run.densities, width, matrices[:count], rates.weights[:count])
    run = _Run(stages[-1], old.run.integrals + gained)

    age, width, matrices, weights, before, stages, gained, after = lax.stop_gradient(
        (age, width, matrices, rates.weights, old.run, stages, gained, run)
    )
    both = jnp.concatenate([before.densities, old.check.densities])
    rough, roughly_gained = advanced(both, width, matrices[count:], weights[count:])
    check = _Run(rough[-1, rows:], old.check.integrals + roughly_gained[:, rows:])

    end, floor = (
        age + width,
        max(_negligible() * np.exp(-max(age_resolution.depth - 32, 0) / 2), _least() ** 0.5),
    )
    usual, sizes = _usual(after, end, chain), jnp.abs(before.integrals) + jnp.abs(gained)
    error = jnp.maximum(
        (jnp.abs(rough[-1, :rows] - stages[-1]) / (jnp.abs(stages[-1]) + floor * usual + _least())).max(),
        (
            jnp.abs(roughly_gained[:, :rows] - gained)
            / (sizes + floor * (_of_kind(sizes, chain) + old.slack) + _least())
        ).max(),
    )
    # Both rules would damp a state that grows very fast.
    is_diagonal = np.eye(matrices.shape[-1], dtype=bool)
    growth = jnp.where(is_diagonal & jnp.any(stages[-1] != 0, 0), matrices, 0).max()
    is_blind = (growth * width > 8) | ((end < _oldest()) & chain.hides(age + tiny(), end + tiny()))

    is_there = jnp.any(jnp.abs(stages) > 1e-12 * usual, 1) & (width > 0)
    pace = jnp.abs(gained) / jnp.log1p(width / (age + tiny()) + tiny())
    new = old._replace(
        run=run,
        check=check,
        alarms=old.alarms | jnp.any(rates.alarms[:count] & is_there[:, None], 0),
        doubt=old.doubt + jnp.where((age < _oldest()) & (end >= _oldest()), 10 * pace, 0),
        paces=jnp.stack([old.paces[1], pace]),
    )
    return new, jnp.where(is_blind, jnp.maximum(error, 1e4 * accuracy()), error)


def _judged(chain: AgeOperator, progress: _Progress, age_resolution: AgeResolution) -> tuple[Array, Array]:
    """The integrals, which are vast where they were still growing at the end, and each state's largest error.

    They are NaN if the densities outgrew all bounds before anything could be seen of them.
    """
    found, (earlier, pace) = lax.stop_gradient(progress.run.integrals), progress.paces
    sizes = jnp.abs(found) + _negligible() * (_of_kind(jnp.abs(found), chain) + progress.slack) + _least()
    is_endless = (pace >= earlier) & (pace > accuracy() * sizes)
    errors = (jnp.abs(found - progress.check.integrals) + progress.doubt + pace) / sizes
    errors = jnp.where(is_endless, 0, jnp.nan_to_num(errors, nan=1)).max((0, 1))
    vast = jnp.where(is_endless, 1e-3 / tiny() / jnp.maximum(jnp.abs(found), 1), 1)
    is_unknown = progress.is_cut | (
        _has_exploded(progress.run) & (_of_kind(jnp.abs(found), chain).sum(1) == 0)
    )
    integrals = progress.run.integrals - jnp.where(jnp.abs(found) < 1e35 * _trace(), found, 0)
    is_rushed = progress.tries > _patience(chain, age_resolution)
    return integrals * jnp.where(is_unknown[:, None], jnp.nan, vast), jnp.where(is_rushed, 1, errors)
