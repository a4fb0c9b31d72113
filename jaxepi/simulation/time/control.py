"""Judging a step: its error, and whether the model still makes sense."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.births import is_net_of_deaths
from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import State, Step
from jaxepi.simulation.perturbation import IS_PERTURBED, is_perturbation
from jaxepi.simulation.resolution import LEAST_SHARE
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.vector_field import VectorField
from jaxepi.status import Status


def _least() -> float:
    return by_precision(1e-290, 1e-36)


class Errors:
    """The relative errors of a step over its tolerance, by what they are the errors of.

    Errors are relative because an epidemic's return depends on the depth of its trough. Something that starts from
    zero cannot be held to that at first. So it is allowed a `slack` share, which fades after a break, of those
    compartments that have its unit. If they are all empty, its steps are made so short that they cannot matter.
    """

    def __init__(self, now: Instant, step: Step, after: State, highest: State, slack: Array) -> None:
        run = self.run = now.run
        self.now, self.step, self.after, self.highest, self.slack = now, step, after, highest, slack
        # Ahead of a front, cells let a trace through a gate or past a breakpoint, which is not worth following.
        self.least_slack = 1e-4 * now.run.equations.has_kept_ages
        self.signed = {key: step.length * step.error(rates) for key, rates in step.stages.rates.items()}
        self.largest = {key: jnp.abs(error).max() for key, error in self.signed.items()}
        for key, unsettled in (step.unsettled or {}).items():
            self.largest[key] += unsettled.max()
        self.first = {name: jnp.abs(run.size(now.state, name)) for name in run.classes}
        self.sizes = {
            name: jnp.maximum(size, jnp.abs(run.size(after, name))) for name, size in self.first.items()
        }
        self.means = {
            name: over(jnp.mean, size, run.equations.strata_of[name]) for name, size in self.sizes.items()
        }
        self.everyone = {
            component: sum(now.convert(self.means[name], name, None) for name in component)
            for component in dict.fromkeys(run.equations.components.values())
        }
        self.brevity = jnp.minimum(1, step.length * (1e4 / run.setting.horizon))
        self.floors: State = {}  # of the channels that count people
        found = [(name, self._of_compartment(name)) for name in run.members]
        found += [(name, [self._of_total(name)]) for name in run.totals]
        found += [(run.equations.infected[0], [self.largest[SCALE]])] if SCALE in self.largest else []
        found += [
            ("a delayed value", [self.brevity * x for x in _history_errors(now, step, highest, self.floors)])
        ]
        found += [("a switch", [self._of_switches()])] if run.equations.thresholds else []
        self.names = [name for name, ratios in found for _ in ratios]
        self.ratios = lax.stop_gradient(jnp.hstack([ratio for _, ratios in found for ratio in ratios]))
        self.worst = run.setting.of_all(jnp.max, self.ratios.max()) / run.setting.limits.step_tolerance

    def _of_compartment(self, name: str) -> list[Array]:
        run, largest, after, found = self.run, self.largest, self.after, []
        scheme, component, ageing = (
            run.members[name],
            run.equations.components[name],
            run.equations.compartments[name],
        )
        is_faint = run.setting.scope(IS_PERTURBED) & is_perturbation(self.sizes[name])
        scale, slack = self.sizes[name] + _least(), jnp.where(is_faint, 0, self.slack)
        if run.equations.strata_of[name]:
            scale += 0.1 * LEAST_SHARE * jnp.where(is_faint, 0, self.means[name])
        if name in run.equations.infected:
            imported = (
                jnp.maximum(slack, self.least_slack)
                if self.least_slack and run.equations.spontaneous
                else slack
            )
            spare = slack * sum(self.means[other] for other in component if other in run.equations.infected)
            scale += spare + (
                0 if name in run.structure.scaling.scaled else imported**2 * self.everyone[component]
            )
            if ageing.after:
                scale += sum(jnp.abs(after[key]) for key in scheme.tallies)
            found += [_integral_error(self.now, one, after, self.signed, spare) for one in ageing.integrals]
            self.floors |= dict.fromkeys(
                (f"into {name}", *(channel.name for channel in scheme.channels)), spare
            )
        else:
            scale += (slack + self.least_slack) * self.everyone[component] + 1e-3 * self.highest[name]
        if own := [largest[key] for key in run.counted(name) if key in largest]:
            found.append(reduce(jnp.maximum, own) / scale)
        is_new = (is_faint & (self.first[name] == 0)) | self._is_empty(component)
        return [
            *(jnp.where(is_new, self.brevity * ratio, ratio) for ratio in found),
            *(largest[key] for key in scheme.unitless),
            *(largest[key] / (jnp.abs(after[key]).max() + _least()) for key in scheme.shares),
        ]

    def _is_empty(self, component: tuple[str, ...]) -> Array | bool:
        return (
            len(component) < len(self.first)
            and sum(self.run.everywhere(self.first[name], name) for name in component) == 0
        )

    def _of_total(self, name: str) -> Array:
        key, flow = (
            self.run.totals[name],
            next(flow for flow in self.run.equations.flows if flow.name == name),
        )
        component = self.run.equations.components[str(flow.source or flow.target)]
        scale = jnp.abs(self.after[key])
        if strata := self.run.equations.strata_of[name]:
            scale += 0.1 * LEAST_SHARE * over(jnp.mean, scale, strata)
        ratio = self.largest[key] / (
            scale + (self.slack + self.least_slack) * self.everyone[component] + _least()
        )
        return jnp.where(self._is_empty(component), self.brevity * ratio, ratio)

    def _of_switches(self) -> Array:
        """The step must follow what is compared, or it could pass two crossings unseen."""
        sides = self.step.stages.sides
        error = jnp.abs(self.step.error(sides[..., 1] - sides[..., 0])) / (
            jnp.abs(sides).max((0, 2)) + _least()
        )
        return 0.1 * self.brevity * jnp.where(error < jnp.inf, error, 0).max()

    def status(self) -> SolverStatus:
        """On a run whose shortest step still has these errors."""
        is_nan, worst = jnp.isnan(self.ratios.max()), jnp.argmax(self.ratios)
        codes = (
            [cause.code(name) for name in self.names] for cause in (Cause.NOT_A_NUMBER, Cause.STEP_TOO_SHORT)
        )
        cause = jnp.where(is_nan, *(np.array(row, np.int32) for row in codes))[worst]
        is_own = self.ratios.max() / self.run.setting.limits.step_tolerance > 1
        status = jnp.where(is_nan, np.int32(Status.invalid), is_own * np.int32(Status.inaccurate))
        return SolverStatus(status, cause).over(self.run.setting.strata)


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
            is_forecast = step.length > shortest + run.setting.event_tolerance
            error = jnp.maximum(error, jnp.where(is_forecast, 0.03 * jnp.abs(values[-1] - forecast), 0))
        ratios.append(error / (jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1])) + floor + _least()))
    return ratios


def fault(now: Instant, sizes: State, highest: State) -> SolverStatus:
    """The verdict that this moment gives the run."""
    return _on_flows(now).worst(_on_drains(now, sizes, highest)).over(now.setting.strata)


def _on_flows(now: Instant) -> SolverStatus:
    """No rate or total may be negative or infinite, beyond what rounding and the step's error can explain."""
    run, status = now.run, SolverStatus.ok()
    noise = 30 * run.setting.limits.step_tolerance / run.setting.horizon
    now = now.without_undershoot()
    for flow in run.equations.flows:
        if flow.kind not in ("rate", "total") or flow.amount.is_fixed:
            continue
        lowest = -noise * (1 if flow.kind == "rate" else _people(now, flow.source or str(flow.target)))
        lowest = jnp.asarray(-jnp.inf) if is_net_of_deaths(run.equations, flow) else lowest
        for age_class in run.classes[str(flow.source)] if flow.amount.has_age else [None]:
            value = (age_class.scope(now) if age_class else now.scope)(flow.amount)
            is_sound = (value >= (lowest if flow.amount.has_state else 0)) & (value < jnp.inf)
            if age_class:
                is_sound = ~jnp.any(~is_sound & age_class.is_used & (now.state[age_class.key] != 0))
            status = status.unless(is_sound, Status.invalid, Cause.BAD_FLOW, flow.place)
    return status


def _people(now: Instant, compartment: str) -> Array:
    return jnp.abs(now.convert(now.run.size(now.state, compartment), compartment, None))


def _on_drains(now: Instant, sizes: State, highest: State) -> SolverStatus:
    """No total may take more from a compartment than it holds."""
    run, field, status = now.run, VectorField(now), SolverStatus.ok()
    for name, ageing in run.equations.compartments.items():
        if (drain := field.drain(name)) is None:
            continue
        if ageing.is_aged:
            is_drained = (
                (sizes[name] <= 1e-6 * highest[name])
                & (drain > 1.001 * field.gain(name))
                & (now.convert(drain, name, None) * run.setting.horizon > highest[name] * 1e-2)
            )
        else:
            is_drained = sizes[name] < -run.setting.limits.tolerance * highest[name]
        status = status.unless(~is_drained, Status.negative, Cause.DRAINED, name)
    return status
