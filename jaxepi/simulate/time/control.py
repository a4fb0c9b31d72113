"""Judging a step: its error, and whether the model still makes sense."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxepi.causes import Cause
from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.verdict import Verdict
from jaxepi.simulate.age.scheme import State
from jaxepi.simulate.instant import Instant
from jaxepi.simulate.methods.runge_kutta import Step
from jaxepi.simulate.resolution import LEAST_SHARE
from jaxepi.simulate.run import SCALE
from jaxepi.status import Status
from jaxepi.steady.populations import is_net_of_deaths


def _least() -> float:
    return by_precision(1e-290, 1e-36)


def step_errors(
    now: Instant, step: Step, after: State, highest: State, slack: Array
) -> list[tuple[str, Array]]:
    """The relative errors of the step over its tolerance, each with the name of what it is the error of.

    Errors are relative because an epidemic's return depends on the depth of its trough. Something that starts from
    zero cannot be held to that at first. So it is allowed a `slack` share, which fades after a break, of those
    compartments that have its unit. If they are all empty, its steps are made so short that they cannot matter.
    """
    run, system = now.run, now.run.system
    errors = {key: step.length * step.error(rates) for key, rates in step.stages.rates.items()}
    largest = {key: jnp.abs(error).max() for key, error in errors.items()}
    if step.unsettled:
        largest = {key: error + step.unsettled[key].max() for key, error in largest.items()}
    sizes = {
        name: jnp.maximum(*(jnp.abs(run.size(state, name)) for state in (now.state, after)))
        for name in run.classes
    }
    kin, brevity = run.structure.kin, jnp.minimum(1, step.length * (1e4 / run.setting.horizon))
    means = {name: over(jnp.mean, size, system.strata_of[name]) for name, size in sizes.items()}
    everyone = {unit: sum(now.convert(means[name], name, None) for name in unit) for unit in kin.values()}
    infected = {unit: sum(means[name] for name in unit if name in system.infected) for unit in kin.values()}
    ratios = [(system.infected[0], largest[SCALE])] if SCALE in largest else []
    floors = {}  # of the channels that count people
    for name, scheme in run.schemes.items():
        scale, unit, found = sizes[name] + _least(), kin[name], []
        if system.strata_of[name]:
            scale += 0.1 * LEAST_SHARE * means[name]
        if name in system.infected:
            spare = slack * infected[unit]
            scale += spare + (0 if name in run.structure.scaled else slack**2 * everyone[unit])
            if system.ageing[name].after:
                scale += sum(jnp.abs(after[key]) for key in scheme.counted)
            found += [
                _integral_error(now, one, after, errors, spare) for one in system.ageing[name].integrals
            ]
            floors |= dict.fromkeys((f"into {name}", *(channel.name for channel in scheme.channels)), spare)
        else:
            scale += slack * everyone[unit] + 1e-3 * highest[name]
        if own := [largest[age_class.key] for age_class in run.classes[name] if age_class.key in largest]:
            found.append(reduce(jnp.maximum, own) / scale)
        if len(unit) < len(run.classes):
            is_empty = sum(run.everywhere(jnp.abs(run.size(now.state, other)), other) for other in unit) == 0
            found = [jnp.where(is_empty, brevity * ratio, ratio) for ratio in found]
        found += [largest[key] for key in scheme.logarithms]
        found += [largest[key] / (jnp.abs(after[key]).max() + _least()) for key in scheme.shares]
        ratios += [(name, ratio) for ratio in found]
    for name, key in run.totals.items():
        unit = next(kin[str(flow.source or flow.target)] for flow in system.flows if flow.name == name)
        least = (
            0.1 * LEAST_SHARE * over(jnp.mean, jnp.abs(after[key]), strata)
            if (strata := system.strata_of[name])
            else 0
        )
        ratio = largest[key] / (jnp.abs(after[key]) + least + slack * everyone[unit] + _least())
        ratios.append(
            (
                name,
                jnp.where(now.state[key] == 0, brevity * ratio, ratio)
                if len(unit) < len(run.classes)
                else ratio,
            )
        )
    ratios += [("a delayed value", brevity * ratio) for ratio in _history_errors(now, step, highest, floors)]
    return [(name, ratio / run.setting.limits.step_tolerance) for name, ratio in ratios]


def blamed(errors: list[tuple[str, Array]]) -> Verdict:
    """The verdict on a run whose shortest step still has these errors."""
    verdict, worst = Verdict.ok(), jnp.stack([error for _, error in errors]).max()
    for name, error in errors:
        verdict = verdict.unless(~jnp.isnan(error), Status.invalid, Cause.NOT_A_NUMBER, name)
        verdict = verdict.unless(error < worst, Status.inaccurate, Cause.STEP_TOO_SHORT, name)
    return verdict


def _integral_error(now: Instant, integral: Expr, after: State, errors: State, spare: Array) -> Array:
    """Infectiousness can fall far below the number still counted as infected, so it is judged on its own."""
    error, ripple, scale = jnp.zeros(()), jnp.zeros(()), jnp.asarray(_least())
    for age_class in now.run.classes[integral.data]:
        weight = age_class.values(integral.args[0], now)
        people = jnp.maximum(jnp.abs(now.state[age_class.key]), jnp.abs(after[age_class.key]))
        error += jnp.sum(weight * errors[age_class.key])
        # An unstable step shows as a ripple over the cells, which the sum cancels. It would fill a trough.
        ripple += jnp.sum(jnp.abs(weight * errors[age_class.key]))
        scale += jnp.sum(jnp.abs(weight) * (people + spare))
    return jnp.maximum(jnp.abs(error), 0.003 * ripple) / scale


def _history_errors(now: Instant, step: Step, highest: State, floors: State) -> list[Array]:
    """What the history will get wrong of each channel, and what a forecast of it has missed."""
    run, ratios = now.run, []
    shortest = reduce(jnp.minimum, run.delays.values(), jnp.asarray(jnp.inf))
    for name, values in step.stages.channels.items():
        is_scaled = run.row_format.channels[name].is_scaled
        floor = floors.get(name, 0) / run.setting.horizon if is_scaled else 1e-2 * highest[name]
        error = jnp.abs(step.error(values))
        if now.windows:
            forecast = next(iter(now.windows.values())).forecast(
                name, now.time + step.length, now.state[SCALE]
            )
            is_forecast = step.length > shortest + run.setting.tick
            error = jnp.maximum(error, jnp.where(is_forecast, 0.03 * jnp.abs(values[-1] - forecast), 0))
        ratios.append(error / (jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1])) + floor + _least()))
    return ratios


def fault(now: Instant, sizes: State, highest: State) -> Verdict:
    """The verdict that this moment gives the run."""
    return _on_flows(now).worst(_on_drains(now, sizes, highest)).over(now.setting.strata)


def _on_flows(now: Instant) -> Verdict:
    """No rate or total may be negative or infinite, beyond what rounding and the step's error can explain."""
    run, verdict = now.run, Verdict.ok()
    noise = 30 * run.setting.limits.step_tolerance / run.setting.horizon
    now = now.without_ripples()
    for flow in run.system.flows:
        if flow.kind not in ("rate", "total") or flow.amount.is_fixed:
            continue
        lowest = -noise * (1 if flow.kind == "rate" else _people(now, flow.source or str(flow.target)))
        lowest = jnp.asarray(-jnp.inf) if is_net_of_deaths(run.system, flow) else lowest
        for age_class in run.classes[str(flow.source)] if flow.amount.has_age else [None]:
            value = (age_class.scope(now) if age_class else now.scope)(flow.amount)
            is_sound = (value >= (lowest if flow.amount.has_state else 0)) & (value < jnp.inf)
            if age_class:
                is_sound = ~jnp.any(~is_sound & age_class.is_used & (now.state[age_class.key] != 0))
            verdict = verdict.unless(is_sound, Status.invalid, Cause.BAD_FLOW, flow.place)
    return verdict


def _people(now: Instant, compartment: str) -> Array:
    return jnp.abs(now.convert(now.run.size(now.state, compartment), compartment, None))


def _on_drains(now: Instant, sizes: State, highest: State) -> Verdict:
    """No total may take more from a compartment than it holds."""
    run, verdict = now.run, Verdict.ok()
    for name, ageing in run.system.ageing.items():
        if (drain := now.drain(name)) is None:
            continue
        if ageing.is_aged:
            is_drained = (
                (sizes[name] <= 1e-6 * highest[name])
                & (drain > 1.001 * now.inflow(name))
                & (now.convert(drain, name, None) * run.setting.horizon > highest[name] * 1e-2)
            )
        else:
            is_drained = sizes[name] < -run.setting.limits.tolerance * highest[name]
        verdict = verdict.unless(~is_drained, Status.negative, Cause.DRAINED, name)
    return verdict
