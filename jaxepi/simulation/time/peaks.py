"""The highest size that each infected compartment reaches, and when, wherever that lies between the saved times.

A peak lies where the compartment's growth changes sign within a step, or on either side of a discontinuity. Inside a
step it is a root of the growth's cubic, and its height comes from the dense output. A step in which the growth changes
sign twice shows no peak, but such a step is seldom accurate enough to be accepted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.numerics.lanes import when
from jaxepi.numerics.polynomials import polynomial
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.time.trial import Trial

# Few are needed after the secant's root: the height is stationary, so it has twice the digits of the time.
_NEWTON_STEPS = 2


class Peak(NamedTuple):
    size: Array
    time: Array

    def or_higher(self, size: Array, time: Array, counts: Array | bool = True) -> "Peak":
        is_higher = counts & (size > self.size)
        return Peak(jnp.where(is_higher, size, self.size), jnp.where(is_higher, time, self.time))


class Peaks(NamedTuple):
    """The highest so far, by compartment."""

    total: dict[str, Peak]  # of the sum over all groups
    own: dict[str, Peak]  # of this group, for the compartments that have groups

    @classmethod
    def first(cls, run: Run) -> "Peaks":
        total = dict.fromkeys(run.equations.infected, Peak(jnp.zeros(()), jnp.zeros(())))
        return cls(total, {name: peak for name, peak in total.items() if run.equations.strata_of[name]})

    def with_moment(self, run: Run, sizes: State, time: Array, counts: Array) -> "Peaks":
        """With the sizes at the start of a step, which a pulse may just have raised."""
        return Peaks(
            {
                name: peak.or_higher(run.everywhere(sizes[name], name), time, counts)
                for name, peak in self.total.items()
            },
            {name: peak.or_higher(sizes[name], time, counts) for name, peak in self.own.items()},
        )

    def with_step(self, trial: Trial, is_accepted: Array, ends_at_discontinuity: Array) -> "Peaks":
        """With the inside of a step, and with its end if a cohort may be about to leave."""

        def highest(best: Peak, name: str, is_total: bool) -> Peak:
            def people(own: Array) -> Array:
                return trial.run.everywhere(own, name) if is_total else own

            growth = people(trial.step.stages.growth[name])
            turns = (growth[0] > 0) & (growth[-1] <= 0)

            def searched() -> Peak:
                share = _turning_point(trial, growth, turns)
                state = trial.step.dense_output(share)
                factor = jnp.exp(state[SCALE]) if trial.run.structure.scaling.scaled else 1
                size = people(trial.run.size(state, name)) * factor
                return best.or_higher(size, trial.start.time + share * trial.length)

            return when(is_accepted & (turns | ends_at_discontinuity), searched, best)

        return Peaks(
            {name: highest(peak, name, is_total=True) for name, peak in self.total.items()},
            {name: highest(peak, name, is_total=False) for name, peak in self.own.items()},
        )

    def packed(self, run: Run) -> Peak:
        """Vectors of sizes and of times, in the order of `Structure.peaks`."""
        total = [self.total[name] for name in run.equations.infected]
        own = [(self.total | self.own)[name] for name in run.equations.infected]
        packed = run.structure.peaks.packed
        return Peak(
            packed([peak.size for peak in own], [peak.size for peak in total]),
            packed([peak.time for peak in own], [peak.time for peak in total]),
        )


def _turning_point(trial: Trial, growth: Array, turns: Array) -> Array:
    """The share of the step at which the `growth`, given at the stages, falls through 0. It is 1 unless it `turns`."""
    cubic = trial.step.cubic(growth)
    derivative = [power * term for power, term in enumerate(cubic)][1:]
    share = growth[0] / jnp.where(turns, growth[0] - growth[-1], 1)
    for _ in range(_NEWTON_STEPS):
        slope = polynomial(derivative, share)
        share = jnp.clip(share - polynomial(cubic, share) / jnp.where(slope < 0, slope, -jnp.inf), 0, 1)
    return jnp.where(turns, share, 1)
