"""Judging a step: its error, and whether the model still makes sense."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision
from jaxepi.simulate.age.scheme import State
from jaxepi.simulate.instant import Instant
from jaxepi.simulate.methods.runge_kutta import Step
from jaxepi.simulate.run import SCALE
from jaxepi.status import Status


def _least() -> float:
    return by_precision(1e-290, 1e-36)


def step_error(now: Instant, step: Step, after: State, highest: State, slack: Array) -> Array:
    """The largest relative error of the step, over its tolerance.

    Errors are relative because an epidemic's return depends on the depth of its trough. Something that starts from
    zero cannot be held to that at first, so a `slack` share of the population is allowed, which fades after a break.
    """
    run, system = now.run, now.run.system
    errors = {key: step.length * step.error(rates) for key, rates in step.stages.rates.items()}
    largest = {key: jnp.abs(error).max() for key, error in errors.items()}
    sizes = {
        name: jnp.maximum(*(jnp.abs(run.size(state, name)) for state in (now.state, after)))
        for name in run.classes
    }
    infected = sum(sizes[name] for name in system.infected)
    everyone = sum(now.convert(size, name, None) for name, size in sizes.items())
    ratios = [largest[SCALE]] if SCALE in largest else []
    for name, scheme in run.schemes.items():
        scale = sizes[name] + _least()
        if name in system.infected:
            scale += slack * infected + (0 if name in run.structure.scaled else slack**2 * everyone)
            if system.ageing[name].after:
                scale += sum(jnp.abs(after[key]) for key in scheme.counted)
            ratios += [
                _integral_error(now, one, after, errors, slack) for one in system.ageing[name].integrals
            ]
        else:
            scale += slack * everyone + 1e-3 * highest[name]
        if own := [largest[age_class.key] for age_class in run.classes[name] if age_class.key in largest]:
            ratios.append(reduce(jnp.maximum, own) / scale)
        ratios += [largest[key] for key in scheme.logarithms]
        ratios += [largest[key] / (jnp.abs(after[key]).max() + _least()) for key in scheme.shares]
    ratios += [
        largest[key] / (jnp.abs(after[key]) + slack * everyone + _least()) for key in run.totals.values()
    ]
    ratios += _history_errors(now, step, highest, slack * jnp.maximum(infected, 0))
    return jnp.stack(ratios).max() / run.setting.limits.step_tolerance


def _integral_error(now: Instant, integral: Expr, after: State, errors: State, slack: Array) -> Array:
    """Infectiousness can fall far below the number still counted as infected, so it is judged on its own."""
    error, scale = jnp.zeros(()), jnp.asarray(_least())
    for age_class in now.run.classes[integral.data]:
        weight = age_class.values(integral.args[0], now)
        people = jnp.maximum(jnp.abs(now.state[age_class.key]), jnp.abs(after[age_class.key]))
        error += jnp.sum(weight * errors[age_class.key])
        scale += jnp.sum(jnp.abs(weight) * (people + slack))
    return jnp.abs(error) / scale


def _history_errors(now: Instant, step: Step, highest: State, slack: Array) -> list[Array]:
    """What the history will get wrong of each channel, and what a forecast of it has missed."""
    run, ratios = now.run, []
    shortest = reduce(jnp.minimum, run.delays.values(), jnp.asarray(jnp.inf))
    # A channel that starts from zero has no scale yet, and steps so short that they cannot matter.
    weight = jnp.minimum(1, step.length * (1e4 / run.setting.horizon))
    for name, values in step.stages.channels.items():
        floor = (
            slack / run.setting.horizon if run.row_format.channels[name].is_scaled else 1e-2 * highest[name]
        )
        error = jnp.abs(step.error(values))
        if now.windows:
            forecast = next(iter(now.windows.values())).forecast(
                name, now.time + step.length, now.state[SCALE]
            )
            is_forecast = step.length > shortest + run.setting.tick
            error = jnp.maximum(error, jnp.where(is_forecast, 0.03 * jnp.abs(values[-1] - forecast), 0))
        ratios.append(
            weight * error / (jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1])) + floor + _least())
        )
    return ratios


def fault(now: Instant, sizes: State, highest: State) -> Array:
    """The status that this moment gives the run."""
    status = jnp.where(_is_drained(now, sizes, highest), Status.negative, Status.ok)
    return jnp.where(_is_valid(now), status, Status.invalid).astype(jnp.int32)


def _is_valid(now: Instant) -> Array:
    """Whether no rate or total is negative or infinite, beyond what rounding and the step's error can explain."""
    run, verdict = now.run, jnp.asarray(True)
    noise = 30 * run.setting.limits.step_tolerance / run.setting.horizon
    for flow in run.system.flows:
        if flow.kind not in ("rate", "total") or flow.amount.is_fixed:
            continue
        lowest = -noise * (1 if flow.kind == "rate" else _people(now, flow.source or str(flow.target)))
        for age_class in run.classes[str(flow.source)] if flow.amount.has_age else [None]:
            value = (age_class.scope(now) if age_class else now.scope)(flow.amount)
            is_sound = (value >= (lowest if flow.amount.has_state else 0)) & (value < jnp.inf)
            verdict &= (
                ~jnp.any(~is_sound & age_class.is_used & (now.state[age_class.key] != 0))
                if age_class
                else is_sound
            )
    return verdict


def _people(now: Instant, compartment: str) -> Array:
    return jnp.abs(now.convert(now.run.size(now.state, compartment), compartment, None))


def _is_drained(now: Instant, sizes: State, highest: State) -> Array:
    """Whether a total has taken more from a compartment than it held."""
    run, verdict = now.run, jnp.asarray(False)
    for name, ageing in run.system.ageing.items():
        drain = now.drain(name)
        if drain is not None and ageing.is_aged:
            verdict |= (
                (sizes[name] <= 1e-6 * highest[name])
                & (drain > 1.001 * now.inflow(name))
                & (now.convert(drain, name, None) * run.setting.horizon > highest[name] * 1e-2)
            )
        elif drain is not None:
            verdict |= sizes[name] < -run.setting.limits.tolerance * highest[name]
    return verdict
