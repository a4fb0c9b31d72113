"""The numbers that a run knows before it starts, and its resolution in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.model.across import over
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.resolution import Limits, Resolution

_LEAD = 8  # in event tolerances: enough for the stepper to take a step between two events
_GOLDEN = 0.618  # ranks are spaced by an odd share, so that sums of leads along a chain of delays rarely tie
_END_MARGIN = 4  # in event tolerances
# As shares of the horizon, in double and in single precision.
_EVENT_TOLERANCE, _SHORTEST_DELAY = (1e-14, 3e-7), (1e-11, 2e-6)


class Setting(NamedTuple):
    """One point of a sweep, at one resolution."""

    inputs: dict[Expr, Array]  # the parameters, and the steady state from which the run may start
    scope: Scope  # evaluates formulas of the inputs
    horizon: Array  # the last saved time
    resolution: Resolution
    limits: Limits
    strata: tuple[Stratum, ...]

    def of_all(self, reduction: Callable[..., Array], value: Any) -> Array:
        """A reduction such as `jnp.max` over all groups, which take their steps together."""
        return over(reduction, value, self.strata)

    @property
    def event_tolerance(self) -> Array:
        """Times closer than this are one time. It is some tens of roundings of the horizon, or a few in float32."""
        return self.horizon * by_precision(*_EVENT_TOLERANCE)

    @property
    def end(self) -> Array:
        """Just past the horizon, so that the last saved time lies inside a step."""
        return self.horizon + self.early(0) + _END_MARGIN * self.event_tolerance

    def early(self, rank: int) -> Array:
        """How far an event of this rank is brought forward.

        Events that fall together then come one by one, the highest rank first, and each keeps the derivative of its
        own time. Float32 has no digits to spare for that.
        """
        return self.event_tolerance * by_precision(_LEAD * (1 + _GOLDEN * rank), 0)

    def delay(self, exact: Array, rank: int) -> Array:
        """A delay as the stepper takes it: `early`, and never quite zero, so that zero needs no case of its own."""
        shortest = self.horizon * by_precision(*_SHORTEST_DELAY)
        return exact + lax.stop_gradient(jnp.maximum(shortest - exact, -self.early(rank)))
