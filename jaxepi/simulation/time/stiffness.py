"""Whether an explicit run should give way to an implicit one, and how far that one may go.

The test is that of Hairer and Wanner (1996, IV.2). The last two stages of the explicit pair are at one time, so the
difference of their rates over that of their states is about the fastest rate of the system. The pair is stable while
that rate times the step is below about 3.5, and a step that stays near this bound is held there by stability.

An implicit step inverts a dense matrix. So a run changes over only if very many explicit steps remain, and a large
system never does.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.numerics.lanes import when
from jaxepi.simulation.resolution import MOST_STEPS
from jaxepi.simulation.time.controller import ControllerState
from jaxepi.simulation.time.trial import Trial

_TEST_EVERY = 256  # steps. A power of two
_MOST_STATES = 1500  # of an implicit run
_MOST_WORK = 2e11  # multiplications in the inverses of one implicit run
_ALWAYS_ALLOWED = 2000  # implicit steps, whatever their work
# An implicit run of a small system, with its compilation, is taken to cost as much as so many explicit steps. That
# grows with the square of the states, and has doubled at so many of them.
_BREAK_EVEN_STEPS, _DOUBLING_STATES = 20_000, 20
# The fastest rate times the step, above which the step counts as held back. Less will do if the run would otherwise
# use up its steps.
_NEAR_THE_BOUND, _NEAR_IF_HOPELESS = 1.5, 0.5


def _states(trial: Trial) -> int:
    return trial.run.structure.groups * sum(
        rates.size // len(rates) for rates in trial.step.stages.rates.values()
    )


def most_implicit_steps(trial: Trial) -> float:
    return max(_MOST_WORK / _states(trial) ** 3, _ALWAYS_ALLOWED)


def is_stiff(trial: Trial, progress: ControllerState, is_running: Array) -> Array:
    """Whether the fastest rate holds the step back, and so many steps remain that implicit ones would be cheaper."""
    states, never = _states(trial), jnp.asarray(False)
    if states > _MOST_STATES:
        return never
    break_even = min(_BREAK_EVEN_STEPS * (1 + (states / _DOUBLING_STATES) ** 2), MOST_STEPS / 2)

    def tested() -> Array:
        time_left = trial.run.setting.horizon - progress.time

        def would_need(steps: float) -> Array:
            """Whether more remain, at the mean length of those so far."""
            return progress.steps * time_left > steps * progress.time

        of_rates, of_states = _last_differences(trial)
        is_held = of_rates > of_states * jnp.where(would_need(MOST_STEPS), _NEAR_IF_HOPELESS, _NEAR_THE_BOUND)
        # A brief spell of short steps says little about the rest of the run.
        is_lasting = would_need(break_even) | (progress.steps > break_even / 4)
        return is_held & is_lasting & (time_left > break_even * progress.proposed_length)

    is_due = is_running & (progress.steps & (_TEST_EVERY - 1) == _TEST_EVERY - 1)
    return when(is_due, tested, never)


def _last_differences(trial: Trial) -> Array:
    """The largest of `Step.last_differences` in any group, each as a share of its compartment's size."""
    run, step, shares = trial.run, trial.step, []
    for name, classes in run.classes.items():
        size = jnp.abs(run.size(step.start, name))
        for key in (age_class.key for age_class in classes if age_class.key in step.stages.rates):
            shares.append(step.last_differences(key).reshape(2, -1) / jnp.where(size > 0, size, jnp.inf))
    return run.setting.of_all(jnp.max, jnp.abs(jnp.concatenate(shares or [np.zeros((2, 1))], 1)).max(1))
