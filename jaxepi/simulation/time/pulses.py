"""Pulses: u(t+) = u(t-) P, in which a share of each age class moves at once.

Those who start again from age 0 become a cohort of their target. Those who keep their age go to the same class there.
A point is `invalid` if a share is outside [0, 1], or if people arrive who are already past their target's `after`.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.flows import Pulse
from jaxepi.equations.groups import arriving
from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.classes import AgeClass
from jaxepi.simulation.age.hazards import carried
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.perturbation import perturbed
from jaxepi.simulation.time.slots import EventState, Slots
from jaxepi.status import Status

# Under differentiation, a pulse that takes everyone leaves this share, in double and in single precision. A delay line
# keeps the logarithm of survival, through which a derivative could not pass at 0.
_LEAST_STAYING = 1e-8, 1e-5


def pulsed(
    population: EventState, pulses: tuple[Pulse, ...], now: Instant, is_due: Array, slots: Slots
) -> EventState:
    """The population after one pulse as the model wrote it, or unchanged unless it `is_due`.

    `pulses` has a term for each of its sources, all with one target. All amounts are read from `now`, before the pulse.
    """

    def leaving(pulse: Pulse, amount: Expr) -> Array:
        return jnp.where(is_due, now.integral(str(pulse.source), amount), 0)

    for pulse in pulses:
        population = _thinned(population, pulse, now, is_due)
        population = slots.counted(
            population, pulse, now.convert(leaving(pulse, pulse.amount), pulse.source, None)
        )

    carries_age = now.run.equations.carries_age
    for pulse in filter(carries_age, pulses):
        population = _with_ages_kept(population, pulse, now, is_due)
    if all(map(carries_age, pulses)):
        return population
    arrivals, is_due_there = jnp.zeros(()), is_due
    for pulse in (pulse for pulse in pulses if not carries_age(pulse)):
        arrivals += now.convert(
            arriving(pulse, partial(leaving, pulse), now.scope), pulse.source, pulse.target
        )
        is_due_there |= slots.is_due_there(pulse, is_due)
    return slots.enter(population, pulses[0].target, arrivals, now.time, is_due_there)


def _thinned(population: EventState, pulse: Pulse, now: Instant, is_due: Array) -> EventState:
    """Without those who leave the pulse's source. Its cumulative hazards gain -ln of the share that stays."""
    member, state, status = now.run.members[str(pulse.source)], dict(population.state), population.status
    least = 0 if pulse.source in now.run.equations.infected else by_precision(*_LEAST_STAYING)
    staying = {}
    for age_class in member.classes:
        share = jnp.broadcast_to(age_class.scope(now)(pulse.amount), state[age_class.key].shape)
        is_valid = ~is_due | ~jnp.any(age_class.is_used & ~((share >= 0) & (share <= 1)))
        status = status.unless(
            is_valid, Status.invalid, Cause.OUT_OF_RANGE, f"the `fraction` of {pulse.place}"
        )
        remaining = 1 - jnp.where(is_due, age_class.values(pulse.amount, now), 0)
        staying[age_class.key] = perturbed(remaining, jnp.full_like(remaining, least))
    for key, age_class in member.carried.items():
        state[key] *= staying[age_class.key]
    for key, age_class in member.exposures.items():
        state[key] -= jnp.log(jnp.maximum(staying[age_class.key], tiny()))
    return population._replace(state=state, status=status)


def _with_ages_kept(population: EventState, pulse: Pulse, now: Instant, is_due: Array) -> EventState:
    """With the arrivals of a pulse that keeps their age.

    Whoever is older than the target's `after` should leave it at once. A cohort can, but a class of fixed ages cannot,
    so it is a fault if more than the tolerance's share of the target arrives in one.
    """

    def share(amount: Expr, age_class: AgeClass) -> Array:
        return jnp.where(is_due, age_class.values(amount, now), 0)

    run, target = now.run, str(pulse.target)
    arrivals = carried(pulse, run.members, now.state, share, now.scope)
    population = population.plus(arrivals)
    overdue = sum(jnp.sum(jnp.where(one.is_past_after, arrivals[one.key], 0)) for one in run.classes[target])
    is_valid = overdue <= run.setting.limits.tolerance * jnp.abs(run.size(population.state, target))
    return population._replace(
        status=population.status.unless(is_valid, Status.invalid, Cause.OVERDUE, pulse.place)
    )
