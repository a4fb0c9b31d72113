"""Whether an explicit run should give way to an implicit one, and how far that one may go."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.numerics.lanes import when
from jaxepi.simulation.methods.runge_kutta import Step
from jaxepi.simulation.resolution import MOST_STEPS
from jaxepi.simulation.run import Run
from jaxepi.simulation.time.clock import Clock

_EVERY = 256  # steps between two tests
_MOST_STATES = 1500
_MOST_WORK = 2e11  # multiplications in the inverses of one implicit run


def _states(run: Run, step: Step) -> int:
    return run.structure.groups * sum(rates.size // len(rates) for rates in step.stages.rates.values())


def most_implicit_steps(run: Run, step: Step) -> float:
    return max(_MOST_WORK / _states(run, step) ** 3, 2000)


def is_stiff(run: Run, clock: Clock, step: Step, is_running: Array) -> Array:
    """Whether the fastest rate holds the step back, and so many steps remain that implicit ones would be cheaper.

    The last two stages are at one time, so the gap in their rates over that in their states is about the fastest rate
    (Hairer and Wanner 1996, IV.2). The explicit pair is stable while that rate times the step is below 3.5.
    """
    states = _states(run, step)
    worthwhile = min(20_000 * (1 + (states / 20) ** 2), 0.5 * MOST_STEPS)

    def tested() -> Array:
        scaled = []
        for name, classes in run.classes.items():
            size = jnp.abs(run.size(step.start, name))
            for key in (age_class.key for age_class in classes if age_class.key in step.stages.rates):
                scaled.append(step.last_gaps(key).reshape(2, -1) / jnp.where(size > 0, size, jnp.inf))
        gaps = run.setting.of_all(jnp.max, jnp.abs(jnp.concatenate(scaled or [np.zeros((2, 1))], 1)).max(1))
        left = run.setting.horizon - clock.time
        # A brief spell of short steps says little about the rest of the run.
        is_lasting = (clock.steps * left > worthwhile * clock.time) | (clock.steps > worthwhile / 4)
        is_held = gaps[0] > gaps[1] * jnp.where(clock.steps * left > MOST_STEPS * clock.time, 0.5, 1.5)
        return is_held & is_lasting & (left > worthwhile * clock.step)

    never = jnp.asarray(False)
    is_due = is_running & (clock.steps & (_EVERY - 1) == _EVERY - 1)
    return when(is_due, tested, never) if states <= _MOST_STATES else never
