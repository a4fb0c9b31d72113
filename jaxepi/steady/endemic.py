"""The endemic states: how many there are, and the one with most infection.

An `EndemicBranch` holds the infection at a prevalence p, and lets all else come to rest. R(p) is the infection that
then results, over p, so the endemic states are the roots of R(p) = 1. A scan over p counts them, and the highest is
then solved for. A scan can miss two roots that lie close together with no dip in the scanned values around them.

Where the infection is spread over groups, one branch need not pass through every state, and `from_above` searches.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.equations.populations import has_rival_strains
from jaxepi.model import algebra
from jaxepi.numerics.roots import Scan, expose_roots, last_true, newton_in_bracket
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status
from jaxepi.steady.balance import Balance, every
from jaxepi.steady.branch import EndemicBranch, is_endemic
from jaxepi.steady.from_above import Highest, from_above
from jaxepi.steady.point import Point
from jaxepi.steady.states import Start, SteadyState, state_of


def endemic_state(point: Point, start: Start, free: SteadyState) -> tuple[SteadyState, Array]:
    """The endemic state with most infection, or else the disease-free one, and the number of endemic states."""
    equations = point.equations
    read = algebra.signals_in(*(flow.amount for flow in equations.infections))
    if not any(signal.data in equations.infected for signal in read):  # then no case causes another
        return free, jnp.zeros((), jnp.int32)
    branch = EndemicBranch(point, start, free)
    highest = from_above(branch) if max(branch.unknowns.counts) > 1 else _along_branch(branch)

    cause = Cause.COLLAPSE if branch.is_density_dependent else Cause.UNSETTLED
    not_found = SolverStatus.ok().unless(False, Status.no_steady_state, cause)
    status = _status_of(equations, highest.found).where(highest.is_found, not_found)
    endemic = state_of(point, highest.found, status)
    state = jax.tree.map(lambda one, other: jnp.where(highest.states > 0, one, other), endemic, free)
    return state._replace(status=_overall_status(branch, highest, free.status, state.status)), highest.states


def _overall_status(
    branch: EndemicBranch, highest: Highest, of_disease_free: SolverStatus, of_state: SolverStatus
) -> SolverStatus:
    """The worst of the two states' statuses, and of what the search shows."""
    status = of_disease_free
    # Where births bring back people who left a closed population, an endemic state depends on the history.
    for flow in branch.network.reentries:
        has_none = (highest.states == 0) & ~highest.keeps_growing
        status = status.unless(has_none, Status.no_steady_state, Cause.IN_TRANSIT, flow.place)
    # The branch may end, but a gap in it could hide a root.
    has_value = ~jnp.isnan(highest.scan.values)
    has_gap = ~has_value[0] | jnp.any(~has_value[:-1] & has_value[1:])
    status = status.worst(of_state).unless(~has_gap, Status.inaccurate, Cause.UNSETTLED)
    return status.unless(~highest.keeps_growing, Status.no_steady_state, Cause.ENDLESS_INFECTION)


def _along_branch(branch: EndemicBranch) -> Highest:
    """Where each signal is one number, the branch passes through every state, and its last root is the highest."""
    residual, places = jax.jit(branch.residual), branch.log_prevalences  # `jit`, so that it is traced once
    scan = expose_roots(residual, Scan(places, lax.map(residual, places)))
    count, last_valid = scan.crossings.sum(dtype=jnp.int32), last_true(~jnp.isnan(scan.values))
    keeps_growing = scan.values[last_valid] > 0
    root = newton_in_bracket(residual, scan.bracket(last_true(scan.crossings)), count > 0)
    if branch.is_density_dependent or has_rival_strains(branch.point.equations) or not branch.has_scale:
        # The branch may fold back in p. If it ends with R(p) above 1, one more state lies beyond the fold, and is
        # found by iterating with p as an unknown too.
        root = lax.stop_gradient(jnp.where(keeps_growing, scan.places[last_valid], root))
        count, keeps_growing = count + keeps_growing, jnp.asarray(False)
        shares, is_found = branch.set_free(root, count > 0)
    else:
        shares, is_found = branch.shares_at(root)
    found, ratio = branch.state_at(shares, root)
    return Highest(found, is_found & is_endemic(ratio), count, keeps_growing, scan)


def _status_of(equations: Equations, found: Balance) -> SolverStatus:
    """The balance's status, or a worse one if only fluxes empty a compartment, which could then have any size."""
    status = found.status()
    for compartment in (one for one in equations.compartments.values() if one.drains):
        has_rate = sum(found.flows[flow] for flow in compartment.rates) > 0
        if equations.strata:  # a flux may act on some groups only
            has_rate |= every(found.flows[flow] == 0 for flow in compartment.exits)
        status = status.unless(has_rate, Status.no_steady_state, Cause.UNDECIDED, compartment.name)
    return status.over(equations.strata)
