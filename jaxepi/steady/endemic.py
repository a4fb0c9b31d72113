"""Endemic states, found along the branch of states that hold the infection at a given level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.populations import has_rival_strains
from jaxepi.model import algebra
from jaxepi.numerics.fixed_point import without_derivatives
from jaxepi.numerics.roots import Scan, expose_roots, last_true, newton_in_bracket
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance
from jaxepi.steady.branch import Branch
from jaxepi.steady.point import Point
from jaxepi.steady.states import Start, SteadyState, state_of


class _Outcome(NamedTuple):
    found: Balance
    is_found: Array
    states: Array  # how many are endemic
    keeps_growing: Array  # at every level
    scan: Scan


def _along_branch(branch: Branch) -> _Outcome:
    surplus = jax.jit(branch.surplus)  # so that it is traced once
    scan = expose_roots(surplus, Scan(branch.levels, lax.map(surplus, branch.levels)))
    count, top = scan.crossings.sum(dtype=jnp.int32), last_true(~jnp.isnan(scan.values))
    keeps_growing = scan.values[top] > 0
    level = newton_in_bracket(surplus, scan.bracket(last_true(scan.crossings)), count > 0)
    if branch.is_density_dependent or has_rival_strains(branch.point.equations) or not branch.has_scale:
        # Hosts can collapse at some level, or one strain give way to another, and the state may lie round that fold.
        level = lax.stop_gradient(jnp.where(keeps_growing, scan.places[top], level))
        count, keeps_growing = count + keeps_growing, jnp.asarray(False)
        shares, is_found = branch.released(level, count > 0)
    else:
        shares, is_found = branch.shares_at(level)
    found, ratio = branch.outcome(shares, level)
    return _Outcome(found, is_found & branch.is_balanced(ratio), count, keeps_growing, scan)


class _Survey(NamedTuple):
    """A rough scan of the branch, and the best endemic state that the searches after it have found."""

    passes: Array  # one for each level, and then one for each start
    scan: Scan
    shares: Array  # at each level
    best: Array
    infection: Array  # of the best, as a multiple of the plan's level


class _Plan(NamedTuple):
    """What a scan shows, and how to search for the highest state."""

    states: Array
    keeps_growing: Array
    level: Array
    starts: Array
    least: Array  # further starts are tried while the infection is no more than this


def _planned(branch: Branch, survey: _Survey) -> _Plan:
    levels, values = survey.scan
    top = last_true(~jnp.isnan(values))
    keeps_growing = values[top] > 0
    count = survey.scan.crossings.sum(dtype=jnp.int32) + keeps_growing
    # Without a crossing, two states could hide beside the scan's peak.
    peak = jnp.where(jnp.isnan(values), -1, values).max()
    below = last_true(jnp.where(count > 0, survey.scan.crossings, values[:-1] == peak))
    below = jnp.where(keeps_growing, top, below)
    nearby = jnp.clip(below + jnp.asarray([1, 0, -1]), 0, top)
    level = jnp.where(count > 0, levels[nearby[0]], np.log(1e-3))
    vast = jnp.where(branch.is_held, jnp.exp(-level), branch.guess)
    others = survey.shares[nearby] * jnp.where(branch.is_held, jnp.exp(levels[nearby, None] - level), 1)
    least = jnp.where(count > 0, jnp.exp(levels[below] - level) / 2, jnp.where(peak > 0.9 * values[0], 0, -1))
    return _Plan(count, keeps_growing, level, jnp.concatenate([vast[None], others]), least)


def _surveyed(branch: Branch) -> _Survey:
    """Both kinds of search share one loop, so that the balance and its slopes are compiled once."""
    levels = branch.levels
    count = len(levels)

    def one_more(survey: _Survey) -> _Survey:
        passes, (_, values), shares, best, infection = survey
        plan, is_free, last = _planned(branch, survey), passes >= count, jnp.clip(passes - 1, 0, count - 1)
        warm = jnp.where(jnp.isnan(values[last]), branch.even, shares[last])
        level = jnp.where(is_free, plan.level, levels[jnp.minimum(passes, count - 1)])
        stop = branch.searched(
            level, jnp.where(is_free, plan.starts[jnp.maximum(passes - count, 0)], warm), is_free
        )
        found = jnp.where(is_free, branch.infection_at(stop), 0)
        # Once the infection collapses, any state that lies higher is left to the search from above.
        has_collapsed = (values[last] < -0.8) & ~(stop.answer > values[last] - 0.005)
        is_here = np.arange(count) == passes
        return _Survey(
            jnp.where(has_collapsed & ~is_free, count, passes + 1),
            Scan(levels, jnp.where(is_here, stop.answer, values)),
            jnp.where(is_here[:, None], stop.place, shares),
            jnp.where((found > infection) | (passes == count), stop.place, best),
            jnp.maximum(found, infection),
        )

    def goes_on(survey: _Survey) -> Array:
        plan = _planned(branch, survey)
        has_starts = survey.passes < count + len(plan.starts)
        return (survey.passes <= count) | (has_starts & (survey.infection <= plan.least))

    unknown = Scan(levels, jnp.full(count, jnp.nan))
    first = _Survey(jnp.asarray(0), unknown, jnp.zeros((count, len(branch.even))), branch.even, jnp.zeros(()))
    return lax.while_loop(goes_on, one_more, first)


def _from_above(branch: Branch) -> _Outcome:
    """For groups. Some may hold the infection and others not, and one branch does not pass through every such state.

    So the search comes down from a vast epidemic in all of them. A rough scan of the branch counts the states, and
    lends other starts where that fails.
    """
    survey = without_derivatives(lambda: _surveyed(branch))
    count, keeps_growing, level, _, least = _planned(branch, survey)
    found, ratio = branch.outcome(branch.with_derivatives(survey.best, level), level)
    is_found = (survey.infection > jnp.maximum(least, 0)) & branch.is_balanced(ratio)
    # A state that the scan missed has another below it, the threshold of its epidemic.
    count += 2 * (is_found & ((count == 0) | ((survey.infection > 2) & ~keeps_growing))).astype(jnp.int32)
    return _Outcome(
        found, is_found, count, keeps_growing & ~is_found & (not branch.is_density_dependent), survey.scan
    )


def endemic_state(point: Point, start: Start, free: SteadyState) -> tuple[SteadyState, Array]:
    """The endemic state with most infection, or else the disease-free one, and the number of endemic states."""
    equations = point.equations
    if not any(
        signal.data in equations.infected
        for signal in algebra.signals_in(*(f.amount for f in equations.infections))
    ):
        return free, jnp.zeros((), jnp.int32)
    branch = Branch(point, start, free)
    found, is_found, count, keeps_growing, scan = (_from_above if equations.strata else _along_branch)(branch)
    lost = SolverStatus.ok().unless(
        False, Status.no_steady_state, Cause.COLLAPSE if branch.is_density_dependent else Cause.UNSETTLED
    )
    endemic = state_of(
        point, found, branch.unless_decided_by_history(found.status(), found).where(is_found, lost)
    )
    state = jax.tree.map(lambda one, other: jnp.where(count > 0, one, other), endemic, free)

    status = free.status
    for flow in branch.network.reentries:
        status = status.unless(
            (count == 0) & ~keeps_growing, Status.no_steady_state, Cause.IN_TRANSIT, flow.place
        )
    has_value = ~jnp.isnan(scan.values)
    has_gap = ~has_value[0] | jnp.any(~has_value[:-1] & has_value[1:])
    status = status.worst(state.status).unless(~has_gap, Status.inaccurate, Cause.UNSETTLED)
    status = status.unless(~keeps_growing, Status.no_steady_state, Cause.ENDLESS_INFECTION)
    return state._replace(status=status), count
