"""The highest endemic state, where the infection is spread over several groups.

Some groups may hold the infection and others not, and one branch does not pass through every such state. So the search
comes down from a vast epidemic in all groups, with the prevalence free, and keeps the infection wherever it can last.
A rough scan of the branch counts the states, and lends other starts where that search fails.

The count can miss states in which only some of the groups that could hold the infection do.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.fixed_point import without_derivatives
from jaxepi.numerics.roots import Scan, last_true
from jaxepi.steady.balance import Balance
from jaxepi.steady.branch import EndemicBranch, is_endemic

_USUAL_PREVALENCE = 1e-3  # to which shares are relative where the scan shows no state
# The scan stops once its residual has fallen below the first of these and goes on falling by more than the second.
_COLLAPSED, _STILL_FALLING = -0.8, 0.005
_NEAR_THE_START = 0.9  # a peak above this share of the first residual may have two states beside it


class Highest(NamedTuple):
    """What a search for endemic states has found."""

    found: Balance  # at the state with most infection
    is_found: Array
    states: Array  # how many are endemic
    keeps_growing: Array  # the infection does, at every prevalence
    scan: Scan  # of the residual along the branch


class _Survey(NamedTuple):
    """The scan so far, and the best endemic state that the searches after it have found."""

    passes: Array  # one for each prevalence of the scan, and then one for each start
    scan: Scan
    shares: Array  # at each of its prevalences
    best: Array
    infection: Array  # of the best, as a multiple of the plan's prevalence


class _Plan(NamedTuple):
    """What a scan shows, and how to search for the highest state."""

    states: Array
    keeps_growing: Array
    log_prevalence: Array  # to which the shares of the starts are relative
    starts: Array  # the vast epidemic, and then the branch around its highest root
    least: Array  # further starts are tried while the infection is no more than this


def from_above(branch: EndemicBranch) -> Highest:
    survey = without_derivatives(lambda: _surveyed(branch))
    plan = _planned(branch, survey)
    shares = branch.with_derivatives(survey.best, plan.log_prevalence)
    found, ratio = branch.state_at(shares, plan.log_prevalence)
    is_found = (survey.infection > jnp.maximum(plan.least, 0)) & is_endemic(ratio)
    # A state that the scan missed has another below it, the threshold of its epidemic.
    is_missed = is_found & ((plan.states == 0) | ((survey.infection > 2) & ~plan.keeps_growing))
    keeps_growing = plan.keeps_growing & ~is_found & (not branch.is_density_dependent)
    return Highest(found, is_found, plan.states + 2 * is_missed.astype(jnp.int32), keeps_growing, survey.scan)


def _planned(branch: EndemicBranch, survey: _Survey) -> _Plan:
    places, values = survey.scan
    top = last_true(~jnp.isnan(values))
    keeps_growing = values[top] > 0
    count = survey.scan.crossings.sum(dtype=jnp.int32) + keeps_growing
    # The place just below the highest root. Without a crossing, two roots could hide beside the scan's peak.
    peak = jnp.where(jnp.isnan(values), -1, values).max()
    below = last_true(jnp.where(count > 0, survey.scan.crossings, values[:-1] == peak))
    below = jnp.where(keeps_growing, top, below)
    nearby = jnp.clip(below + jnp.asarray([1, 0, -1]), 0, top)

    place = jnp.where(count > 0, places[nearby[0]], np.log(_USUAL_PREVALENCE))
    vast = jnp.where(branch.is_infected, jnp.exp(-place), branch.disease_free)
    others = survey.shares[nearby] * jnp.where(branch.is_infected, jnp.exp(places[nearby, None] - place), 1)
    # At -1 the first start is the only one.
    without_root = jnp.where(peak > _NEAR_THE_START * values[0], 0, -1)
    least = jnp.where(count > 0, jnp.exp(places[below] - place) / 2, without_root)
    return _Plan(count, keeps_growing, place, jnp.concatenate([vast[None], others]), least)


def _surveyed(branch: EndemicBranch) -> _Survey:
    """The scan and then the free searches, in one loop, so that the balance and its derivatives are compiled once."""
    places = branch.log_prevalences
    count = len(places)

    def one_more(survey: _Survey) -> _Survey:
        passes, values, plan = survey.passes, survey.scan.values, _planned(branch, survey)
        is_free, previous = passes >= count, jnp.clip(passes - 1, 0, count - 1)
        warm = jnp.where(jnp.isnan(values[previous]), branch.even_shares, survey.shares[previous])
        place = jnp.where(is_free, plan.log_prevalence, places[jnp.minimum(passes, count - 1)])
        first = jnp.where(is_free, plan.starts[jnp.maximum(passes - count, 0)], warm)
        last = branch.searched(place, first, is_free)

        infection = jnp.where(is_free, branch.infection_at(last), 0)
        # Once the ratio collapses, any state that lies higher is left to the search from above.
        has_collapsed = (values[previous] < _COLLAPSED) & ~(last.answer > values[previous] - _STILL_FALLING)
        is_here = np.arange(count) == passes
        return _Survey(
            passes=jnp.where(has_collapsed & ~is_free, count, passes + 1),
            scan=Scan(places, jnp.where(is_here, last.answer, values)),
            shares=jnp.where(is_here[:, None], last.place, survey.shares),
            best=jnp.where((infection > survey.infection) | (passes == count), last.place, survey.best),
            infection=jnp.maximum(infection, survey.infection),
        )

    def goes_on(survey: _Survey) -> Array:
        plan = _planned(branch, survey)
        has_starts = survey.passes < count + len(plan.starts)
        return (survey.passes <= count) | (has_starts & (survey.infection <= plan.least))

    unknown, even = Scan(places, jnp.full(count, jnp.nan)), branch.even_shares
    first = _Survey(jnp.asarray(0), unknown, jnp.zeros((count, len(even))), even, jnp.zeros(()))
    return lax.while_loop(goes_on, one_more, first)
