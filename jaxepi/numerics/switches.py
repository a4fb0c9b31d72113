"""Locating the switches of formulas in one variable, such as the age or the time, so that none is missed.

Sampling cannot see a comparison that turns on and off again between two samples. So the search marches from left to
right over stretches on which interval bounds prove that no operation changes its branch, and halves a stretch on which
one may. That is interval bisection (Moore 1966), which ends at the first switch however brief it is.

Bounds cannot decide an argument that touches its threshold, or stays there, as in a/(1 + a) < 1. The search then falls
back on sampling, for that switch alone, and says from where. An opaque Python function, which cannot be read as a
formula, has no bounds, and is only sampled.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.algebra import Switch
from jaxepi.model.expression import PROFILES, ROUNDINGS, Expr
from jaxepi.model.knots import passed
from jaxepi.model.scope import Scope
from jaxepi.numerics.intervals import Bounds

# Undecided trials in which the widest stretch that may pass without proof grows by a factor of e. Closing in on a
# simple root takes about 50, so that it never loosens the search by much.
_TRIALS_PER_E_FOLD = 64


def _branch(switch: Switch, argument: Array) -> Array:
    """A label of the smooth branch that the operation is on. It is monotone in the argument."""
    match switch.op:
        case "less" | "minimum" | "maximum":
            return argument < 0
        case "less_equal":
            return argument <= 0
        case "equal" | "not_equal":
            return jnp.sign(argument)
        case op if op in ROUNDINGS:
            return getattr(jnp, op)(argument)
        case op if op in PROFILES:
            return passed(switch.knots, argument)
    return argument > 0


def changes_branch(switch: Switch, one: Array, other: Array) -> Array:
    """Whether the operation is on different branches at these two values of its argument."""
    one, other = _branch(switch, one), _branch(switch, other)
    # A label that is NaN differs from itself, which must not count.
    return one != other if one.dtype == bool else (one < other) | (one > other)


class Evidence(NamedTuple):
    """What is known of each switch on one stretch."""

    is_possible: Array  # the bounds on its argument reach more than one branch
    is_certain: Array  # the two ends of the stretch are on different branches


def evidence_between(
    scope: Scope,
    switches: Sequence[Switch],
    variable: Expr,
    low: Array,
    high: Array,
    counts: Array | bool = True,
) -> Evidence:
    """Where `scope` holds arrays, a switch in any element that `counts` is a switch."""
    bounds = Bounds(scope, variable, low, high)
    at_low, at_high = scope.given({variable: low}), scope.given({variable: high})
    possible, certain = [], []
    for switch in switches:
        argument = switch.argument
        possible.append(jnp.any(counts & changes_branch(switch, *bounds(argument))))
        certain.append(jnp.any(counts & changes_branch(switch, at_low(argument), at_high(argument))))
    return Evidence(jnp.stack(possible), jnp.stack(certain))


class Bracket(NamedTuple):
    """Where a march has ended."""

    is_found: Array  # a switch lies between `low` and `high`. If not, there is none up to the limit
    low: Array
    high: Array
    undecided: Array  # see `March`
    sure_until: Array  # the start of the first stretch that passed without proof, or infinity


class _Trial(NamedTuple):
    """The stretch that is tried next."""

    place: Array
    width: Array
    growth: Array  # of the width if it passes: 1 just after a failure, and else 2
    undecided: Array
    sure_until: Array
    is_found: Array


class March(NamedTuple):
    """The search for the next switch.

    For each switch it counts the `undecided` trials: those on which a change of branch was possible, but not certain.
    As that count passes `patience`, ever wider stretches pass on the evidence of their two ends. Progress takes one
    off the count for each `sampling_step`, so the stretches settle at about that width, and shrink again once bounds
    can decide. A caller hands the counts on from one march to the next.
    """

    evidence: Callable[[Array, Array], Evidence]  # between two places
    tolerance: Callable[[Array], Array]  # the width to which a switch near a place is located
    sampling_step: Array | float
    patience: int = 0
    widest: Array | float = jnp.inf  # of all stretches, proved or not

    def to_next_switch(self, start: Array, limit: Array, width: Array, undecided: Array) -> Bracket:
        """The first switch after `start` and before `limit`. `width` is that of the first stretch to try."""

        def goes_on(trial: _Trial) -> Array:
            return ~trial.is_found & (trial.place + self.tolerance(trial.place) < limit)

        first = _Trial(start, width, jnp.ones_like(start), undecided, start + jnp.inf, jnp.asarray(False))
        last = lax.while_loop(goes_on, lambda trial: self._tried(trial, limit), first)
        return Bracket(last.is_found, last.place, last.place + last.width, last.undecided, last.sure_until)

    def _tried(self, trial: _Trial, limit: Array) -> _Trial:
        """Pass a stretch that holds no switch, and else halve it, until it is as short as the tolerance."""
        place, tolerance = trial.place, self.tolerance(trial.place)
        width = jnp.minimum(jnp.minimum(trial.width, self.widest), limit - place)
        is_possible, is_certain = self.evidence(place, place + width)
        is_undecided, is_shortest = is_possible & ~is_certain, width <= tolerance

        impatience = jnp.maximum(trial.undecided - self.patience, 0)
        needs_proof = width > tolerance * jnp.exp(impatience / _TRIALS_PER_E_FOLD)
        passes = ~jnp.any(is_certain | (is_undecided & needs_proof))
        is_unproved = passes & is_undecided.any() & ~is_shortest
        is_found = is_certain.any() & is_shortest

        undecided = jnp.maximum(trial.undecided + is_undecided - passes * width / self.sampling_step, 0)
        return _Trial(
            place=jnp.where(passes, place + width, place),
            width=width * jnp.where(passes, trial.growth, jnp.where(is_found, 1, 0.5)),
            growth=jnp.where(passes, 2, jnp.ones_like(width)),
            undecided=jnp.where(is_certain & is_found, 0, undecided),
            sure_until=jnp.where(is_unproved, jnp.minimum(place, trial.sure_until), trial.sure_until),
            is_found=is_found,
        )


def value_and_slope(scope: Scope, formula: Expr, variable: Expr, place: Array) -> tuple[Array, Array]:
    """A formula at `place`, and its derivative by the variable."""
    return jax.jvp(lambda at: scope.given({variable: at})(formula), (place,), (jnp.ones_like(place),))


def root_shift(value: Array, slope: Array) -> Array:
    """Zero, with the derivatives of a root x of g(x, p) = 0, given the `value` of g and its `slope` dg/dx there.

    By the implicit function theorem dx/dp = -(dg/dp)/(dg/dx), so this is a Newton step of no length. At a root that is
    not simple it has no derivatives either.
    """
    is_simple = jnp.isfinite(slope) & (slope != 0) & jnp.isfinite(value)
    shift = (lax.stop_gradient(value) - value) / lax.stop_gradient(jnp.where(is_simple, slope, 1))
    return jnp.where(is_simple, shift, 0)
