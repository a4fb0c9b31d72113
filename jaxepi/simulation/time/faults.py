"""Whether the model still makes sense at one moment of a run: no flow is negative, and no compartment is overdrawn.

A flow that reads the population can dip below 0 by the error of the steps alone, so each test allows for that. What
passes for a fault here is blamed on the model only if two resolutions find it at one time: see `simulation.refine`.
"""

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.births import is_net_of_deaths
from jaxepi.equations.flows import Flow
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.vector_field import VectorField
from jaxepi.status import Status

_NOISE = 30  # step tolerances: the share of a compartment that a negative flow may move in a whole run

# A flux is taken from each age in proportion, so it cannot make a compartment with ages negative. Such a one is drained
# if it is nearly empty, loses more than it gains, and the flux has not faded with it.
_NEARLY_EMPTY = 1e-6  # of its largest size
_DRAIN_OVER_GAIN = 1.001  # clear of the error of the steps
_NOTABLE_DRAIN = 1e-2  # of its largest size, which the present flux would take in a whole run


def fault(now: Instant, sizes: State, largest: State) -> SolverStatus:
    """The worst status of any group. `largest` holds each compartment's largest size so far."""
    return _of_flows(now).worst(_of_drains(now, sizes, largest)).over(now.setting.strata)


def _of_flows(now: Instant) -> SolverStatus:
    """No rate or flux may be negative or infinite. A constant one was tested before the run."""
    run, equations, now = now.run, now.run.equations, now.without_undershoot()
    lowest_rate = -(_NOISE * run.setting.limits.step_tolerance / run.setting.horizon)

    def lowest_flux(flow: Flow) -> Array:
        if is_net_of_deaths(equations, flow):
            return jnp.asarray(-jnp.inf)
        name = str(flow.source or flow.target)
        return lowest_rate * jnp.abs(now.convert(run.size(now.state, name), name, None))

    tests: list[tuple[Flow, Array]] = [
        (flow, lowest_rate) for flow in equations.rates if not flow.amount.is_fixed
    ]
    tests += [(flow, lowest_flux(flow)) for flow in equations.fluxes if not flow.amount.is_fixed]
    status = SolverStatus.ok()
    for flow, lowest in sorted(tests, key=lambda test: test[0].position):
        is_valid = _is_in_range(now, flow, lowest if flow.amount.has_state else 0.0)
        status = status.unless(is_valid, Status.invalid, Cause.BAD_FLOW, flow.place)
    return status


def _is_in_range(now: Instant, flow: Flow, lowest: Array | float) -> Array:
    """Whether its amount is finite and at least `lowest`, at every age at which there is anyone."""

    def holds(amount: Array) -> Array:
        return (amount >= lowest) & (amount < jnp.inf)

    if not flow.amount.has_age:
        return holds(now.scope(flow.amount))
    fails = jnp.asarray(False)
    for age_class in now.run.classes[str(flow.source)]:
        is_occupied = age_class.is_used & (now.state[age_class.key] != 0)
        fails |= jnp.any(is_occupied & ~holds(age_class.scope(now)(flow.amount)))
    return ~fails


def _of_drains(now: Instant, sizes: State, largest: State) -> SolverStatus:
    """No flux may take more from a compartment than it holds."""
    setting, field, status = now.setting, VectorField(now), SolverStatus.ok()
    for name, compartment in now.run.equations.compartments.items():
        if (drain := field.drain(name)) is None:
            continue
        if compartment.is_aged:
            is_drained = (
                (sizes[name] <= _NEARLY_EMPTY * largest[name])
                & (drain > _DRAIN_OVER_GAIN * field.gain(name))
                & (now.convert(drain, name, None) * setting.horizon > _NOTABLE_DRAIN * largest[name])
            )
        else:
            is_drained = sizes[name] < -setting.limits.tolerance * largest[name]
        status = status.unless(~is_drained, Status.negative, Cause.DRAINED, name)
    return status
