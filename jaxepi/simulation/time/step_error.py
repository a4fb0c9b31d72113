"""The local error of a step: the embedded pair's estimate for each quantity, over a scale of that quantity's own.

The step is judged by the largest of these ratios. There is no absolute tolerance, so no answer depends on a unit. The
scale of an infected compartment is its own size, however small, because the time at which an epidemic returns depends
on the depth of its trough.

Something that starts from zero cannot be held to a relative error at first. So each scale gains a share, the *slack*,
of those compartments that are joined to it by flows and so have its unit. The slack is renewed at each discontinuity,
and halves with each step. If those compartments are all empty too, the first steps are merely made so short that their
error cannot matter.

The floors and weights here are heuristic. A run is not called accurate on their word, but by comparison with a second
run at another step tolerance: see `simulation.comparison`.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import IS_PERTURBED, is_perturbation
from jaxepi.simulation.resolution import LEAST_SHARE
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.time.trial import Trial
from jaxepi.status import Status

# Floors of the scales.
# A compartment that is not infected has this share of its largest size, so that it can run empty without a stall.
_OF_LARGEST_SIZE = 1e-3
_OF_LARGEST_VALUE = 1e-2  # the same for a delayed value, which may pass through 0
# A group has this share of the mean group. It is below the floor of the whole run's error, since errors add up.
_OF_MEAN_GROUP = 0.1 * LEAST_SHARE
# Where ages are kept, the slack that never fades. Ahead of a front, cells let a few people reach a dose or a
# breakpoint early, and they are not worth following.
_LASTING_SLACK = 1e-4

# Weights of the errors.
# Where there is no scale, a step shorter than the horizon over this has its error reduced in proportion.
_SHORT_STEPS = 1e4
_SWITCH_WEIGHT = 0.1  # the sides of a comparison need only be followed well enough to show their crossings
# Errors that cancel in an integral count enough to stop an instability, and no more.
_OSCILLATION_WEIGHT = 0.003
# Most of what an extrapolated history misses is corrected by the channel's present value.
_EXTRAPOLATION_WEIGHT = 0.03


def _least_scale() -> float:
    """Keeps 0/0 away, just above underflow."""
    return by_precision(1e-290, 1e-36)


class StepError:
    """`ratio` is the largest relative error over the step's tolerance, in any group. Up to 1, the step is accurate."""

    def __init__(self, trial: Trial, largest: State, slack: Array) -> None:
        """`largest` holds the highest value so far of each size and each channel of the history."""
        run, step, equations = trial.run, trial.step, trial.run.equations
        self._run, self._trial, self._largest, self._slack = run, trial, largest, slack
        self._lasting_slack = _LASTING_SLACK * equations.has_kept_ages
        self._short_step_weight = jnp.minimum(1, step.length * (_SHORT_STEPS / run.setting.horizon))

        # The estimated errors by state: as arrays with their signs, and as the largest magnitude in each.
        self._signed = {key: step.length * step.error(rates) for key, rates in step.stages.rates.items()}
        self._absolute = {key: jnp.abs(error).max() for key, error in self._signed.items()}
        for key, error in (step.newton_error or {}).items():
            self._absolute[key] += error.max()

        # The sizes by compartment: at the step's start, the larger at either end, and the mean of that over groups.
        # A population is the total of a connected component, in people.
        self._first_sizes = {name: jnp.abs(run.size(trial.start.state, name)) for name in run.members}
        self._sizes = {
            name: jnp.maximum(size, jnp.abs(run.size(trial.end_state, name)))
            for name, size in self._first_sizes.items()
        }
        self._means = {
            name: over(jnp.mean, size, equations.strata_of[name]) for name, size in self._sizes.items()
        }
        self._populations = {
            component: sum(trial.start.convert(self._means[name], name, None) for name in component)
            for component in dict.fromkeys(equations.components.values())
        }

        # A compartment that holds only a perturbation carries a derivative, which no floor may hide.
        is_perturbed = run.setting.scope(IS_PERTURBED)
        self._is_perturbation = {
            name: is_perturbed & is_perturbation(size) for name, size in self._sizes.items()
        }
        self._slacks = {name: jnp.where(holds, 0, slack) for name, holds in self._is_perturbation.items()}
        self._case_floors = {name: self._case_floor(name) for name in equations.infected}

        self._subjects, errors = zip(*self._relative_errors(), strict=True)
        self._errors = lax.stop_gradient(jnp.hstack(errors))
        self.ratio = run.setting.of_all(jnp.max, self._errors.max()) / run.setting.limits.step_tolerance

    def status(self) -> SolverStatus:
        """Of a run whose shortest step still has these errors. Its cause names the quantity with the largest."""
        setting, worst = self._run.setting, self._errors.max()

        def codes(cause: Cause) -> np.ndarray:
            return np.array([cause.code(subject) for subject in self._subjects], np.int32)

        causes = jnp.where(jnp.isnan(worst), codes(Cause.NOT_A_NUMBER), codes(Cause.STEP_TOO_SHORT))
        fails_here = worst / setting.limits.step_tolerance > 1  # and not only in another group
        code = jnp.where(jnp.isnan(worst), np.int32(Status.invalid), fails_here * np.int32(Status.inaccurate))
        return SolverStatus(code, causes[jnp.argmax(self._errors)]).over(setting.strata)

    def _relative_errors(self) -> list[tuple[str, Array]]:
        """Each with the name that a message would give it."""
        run = self._run
        found = [(name, error) for name in run.members for error in self._of_compartment(name)]
        found += [(name, self._of_total(name)) for name in run.totals]
        if SCALE in self._absolute:  # the error of a logarithm is relative already
            found.append((run.equations.infected[0], self._absolute[SCALE]))
        found += [("a delayed value", self._of_channel(name)) for name in self._trial.step.stages.channels]
        if run.equations.thresholds:
            found.append(("a switch", self._of_switches()))
        return found

    def _case_floor(self, name: str) -> Array:
        """The slack of an infected compartment is a share of the other cases, and not of everyone."""
        equations = self._run.equations
        infected = (other for other in equations.components[name] if other in equations.infected)
        return self._slacks[name] * sum(self._means[other] for other in infected)

    def _starts_empty(self, component: tuple[str, ...]) -> Array | bool:
        """Whether nobody is in these connected compartments. If they are the whole model, that is not tested."""
        if len(component) == len(self._first_sizes):
            return False
        return sum(self._run.everywhere(self._first_sizes[name], name) for name in component) == 0

    def _of_compartment(self, name: str) -> list[Array]:
        """Of its integrals if it is infected, of its states that count people, and of its scheme's other states."""
        run, absolute = self._run, self._absolute
        member, errors = run.members[name], list[Array]()
        if name in run.equations.infected:
            errors += map(self._of_integral, run.equations.compartments[name].integrals)
        if in_people := [absolute[key] for key in run.counted(name) if key in absolute]:
            errors.append(reduce(jnp.maximum, in_people) / self._scale(name))
        has_no_scale = self._is_perturbation[name] & (self._first_sizes[name] == 0)
        has_no_scale |= self._starts_empty(run.equations.components[name])
        errors = [jnp.where(has_no_scale, self._short_step_weight * error, error) for error in errors]
        errors += [absolute[key] for key in member.unitless]
        return errors

    def _scale(self, name: str) -> Array:
        """Of a compartment: its size at either end of the step, and the floors."""
        run, equations, slack = self._run, self._run.equations, self._slacks[name]
        scale, population = self._sizes[name] + _least_scale(), self._populations[equations.components[name]]
        if equations.strata_of[name]:
            scale += _OF_MEAN_GROUP * jnp.where(self._is_perturbation[name], 0, self._means[name])
        if name not in equations.infected:
            return scale + (
                (slack + self._lasting_slack) * population + _OF_LARGEST_SIZE * self._largest[name]
            )
        floor = self._case_floors[name]
        if name not in run.structure.scaling.scaled:
            # Cases may arrive where there are none, and then only the population can give a scale.
            if self._lasting_slack and equations.spontaneous:
                slack = jnp.maximum(slack, self._lasting_slack)
            # The slack is squared, so that this floor stays far below that of the uninfected.
            floor += slack**2 * population
        scale += floor
        if equations.compartments[name].after:
            # The size is then a difference between counts, and no more accurate than they are.
            scale += sum(jnp.abs(self._trial.end_state[key]) for key in run.members[name].tallies)
        return scale

    def _of_integral(self, integral: Expr) -> Array:
        """Infectiousness can fall far below the number still counted as infected, so it is judged on its own."""
        start, end_state = self._trial.start, self._trial.end_state
        error, oscillation, scale = jnp.zeros(()), jnp.zeros(()), jnp.asarray(_least_scale())
        for age_class in self._run.classes[integral.data]:
            key, weight = age_class.key, age_class.values(integral.args[0], start)
            people = jnp.maximum(jnp.abs(start.state[key]), jnp.abs(end_state[key]))
            error += jnp.sum(weight * self._signed[key])
            # An unstable step oscillates over the cells, which the sum cancels. That would fill a trough.
            oscillation += jnp.sum(jnp.abs(weight * self._signed[key]))
            scale += jnp.sum(jnp.abs(weight) * (people + self._case_floors[integral.data]))
        return jnp.maximum(jnp.abs(error), _OSCILLATION_WEIGHT * oscillation) / scale

    def _of_total(self, name: str) -> Array:
        """Of the running count of a named flow."""
        equations, key = self._run.equations, self._run.totals[name]
        flow = next(flow for flow in equations.flows if flow.name == name)
        component = equations.components[str(flow.source or flow.target)]
        scale = jnp.abs(self._trial.end_state[key])
        if strata := equations.strata_of[name]:
            scale += _OF_MEAN_GROUP * over(jnp.mean, scale, strata)
        scale += (self._slack + self._lasting_slack) * self._populations[component]
        error = self._absolute[key] / (scale + _least_scale())
        return jnp.where(self._starts_empty(component), self._short_step_weight * error, error)

    def _of_channel(self, name: str) -> Array:
        """What the history will get wrong of a channel, and what a delay shorter than the step has read wrongly."""
        run, start, step = self._run, self._trial.start, self._trial.step
        values = step.stages.channels[name]
        error = jnp.abs(step.error(values))
        if start.windows:
            forecast = next(iter(start.windows.values())).forecast(
                name, start.time + step.length, start.state[SCALE]
            )
            shortest_delay = reduce(jnp.minimum, run.delays.values())
            is_extrapolated = step.length > shortest_delay + run.setting.event_tolerance
            miss = _EXTRAPOLATION_WEIGHT * jnp.abs(values[-1] - forecast)
            error = jnp.maximum(error, jnp.where(is_extrapolated, miss, 0))
        scale = jnp.maximum(jnp.abs(values[0]), jnp.abs(values[-1])) + self._channel_floor(name)
        return self._short_step_weight * (error / (scale + _least_scale()))

    def _channel_floor(self, name: str) -> Array | float:
        run = self._run
        if not run.row_format.channels[name].is_scaled:
            return _OF_LARGEST_VALUE * self._largest[name]
        # A flow of cases is negligible if it would take the whole run to fill its compartment's floor.
        for compartment, floor in self._case_floors.items():
            own_channels = (channel.name for channel in run.members[compartment].channels)
            if name in (f"into {compartment}", *own_channels):
                return floor / run.setting.horizon
        return 0.0

    def _of_switches(self) -> Array:
        """Of the comparisons that read the population. A step that did not follow them could miss two crossings."""
        step = self._trial.step
        sides = step.stages.sides
        scale = jnp.abs(sides).max((0, 2)) + _least_scale()
        errors = jnp.abs(step.error(sides[..., 1] - sides[..., 0])) / scale
        return _SWITCH_WEIGHT * self._short_step_weight * jnp.where(errors < jnp.inf, errors, 0).max()
