"""One trial step of the discretised system, by the run's Runge-Kutta pair.

The vector field is kept smooth over the step. A comparison of the time is decided strictly inside the step, so that the
stages at its two ends see the same branch as the others. A comparison of the population, such as `I > 100`, is frozen
as it was at the start: `crossings` then finds where it would have switched.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods import implicit, runge_kutta
from jaxepi.simulation.methods.runge_kutta import Derivatives, State
from jaxepi.simulation.vector_field import VectorField

# Comparisons of the time are decided at least this share of the step, and an event tolerance, from its ends.
_INSET = 1e-6


class Trial:
    def __init__(self, start: Instant, length: Array, is_unfrozen: Array | None) -> None:
        """`is_unfrozen` lets comparisons of the population follow the stages. It is None if the model has none."""
        run, resolution = start.run, start.setting.resolution
        self.run, self.start, self.length, self._is_unfrozen = run, start, length, is_unfrozen
        self._inset = jnp.minimum(_INSET * length + start.setting.event_tolerance, length / 2)
        if is_unfrozen is not None:
            self.modes = self._at(
                start.state, jnp.zeros(())
            ).modes()  # the truth of each of those comparisons
        method = partial(implicit.step, ravel=run.raveled) if resolution.is_implicit else runge_kutta.step
        self.step = method(resolution.tableau, self._derivatives, start.state, length)
        self.end_state = self.step.end()

    def dense_output(self, share: Array) -> Instant:
        """The system at this share of the step."""
        return self._at(self.step.dense_output(share), share)

    def at_end(self, state: State, time: Array) -> Instant:
        """The system as the last stage sees it, with another state and time."""
        return self._frozen(self._at(state, jnp.ones(()), time))

    def _derivatives(self, state: State, share: Array) -> Derivatives:
        return VectorField(self._frozen(self._at(state, share))).derivatives()

    def _at(self, state: State, share: Array, time: Array | None = None) -> Instant:
        start, length = self.start, self.length
        side = start.time + jnp.clip(share * length, self._inset, length - self._inset)
        time = start.time + share * length if time is None else time
        return Instant(self.run, state, time, side, start.births, start.windows, length)

    def _frozen(self, now: Instant) -> Instant:
        return now if self._is_unfrozen is None else now.with_modes(self.modes, self._is_unfrozen)
