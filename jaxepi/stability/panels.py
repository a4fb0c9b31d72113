"""Panels of age on which a family's coefficients are smooth: those that the propagator takes for its steady densities.

The propagator bounds each formula by interval arithmetic, so no narrow feature lies between its nodes. It weighs errors
by survival. But a root left of the imaginary axis gives old ages more weight than that, so here it follows people who
move and leave at a quarter of their true rates. Its panels then also reach four times as far into the tail.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.dense import DenseRequest
from jaxepi.age.propagator import densities
from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.linear_transport import Conditions, LinearTransport
from jaxepi.equations.operator import AgeOperator, Coefficients
from jaxepi.model.scope import Scope
from jaxepi.question.refinement import Attempt, refine

OLDEST = 1e12  # about the age at which the panels end, if people never leave
_SLOWDOWN = 4
_ROOM = 250  # panels, beside one for each discontinuity
# The tolerance, and the cumulative hazard to be reached at the slower rates. Series on the panels must give the
# integrands themselves. Gauss nodes give their integrals to twice the order, and each costs rows of a matrix.
_FOR_SERIES, _FOR_NODES = (1e-12, 45.0), (1e-6, 20.0)
# The propagator joins its first panels, up to an age in proportion to a timescale. A first panel so narrow says that a
# coefficient is singular at age 0, and series then need them all.
_TIMESCALES, _SINGULAR = (1.0, 1e-30), 1e-7


class SmoothPanels(NamedTuple):
    """By point and state. States that exchange people have the same."""

    edges: Any  # from 0. The last is repeated to fill the room
    is_complete: Any  # whether they reach the ages at which nobody is left


class PanelFinder:
    def __init__(self, transport: LinearTransport) -> None:
        self._transport = transport
        # Rounding may move the edges, and any will do.
        self._kernel = Kernel(self._panels, 1, Agreement(compared=lambda found: found.is_complete))

    def for_series(self, points: Points) -> SmoothPanels:
        """The values of `points` are `Conditions`."""

        def attempt(timescale: float, indices: np.ndarray) -> Attempt:
            found = self._found(points.take(indices), timescale, _FOR_SERIES)
            return Attempt(found, (found.edges[..., 1] < _SINGULAR).any(1))

        return refine(attempt, _TIMESCALES, points.count)  # type: ignore[no-any-return]

    def for_nodes(self, points: Points) -> SmoothPanels:
        return self._found(points, _TIMESCALES[0], _FOR_NODES)

    def _found(self, points: Points, timescale: float, accuracy: tuple[float, float]) -> SmoothPanels:
        values = points.values, np.full(points.count, timescale)
        return self._kernel(replace(points, values=values), accuracy=accuracy)  # type: ignore[no-any-return]

    def _panels(self, point: tuple[Conditions, Array], accuracy: tuple[float, float]) -> SmoothPanels:
        (conditions, timescale), (tolerance, depth), states = point, accuracy, self._transport.states

        def in_group(scope: Scope) -> SmoothPanels:
            operator = _slowed(self._transport.operator(scope), depth / OLDEST)
            request = DenseRequest(_ROOM, tolerance, depth, depth, timescale)
            found = densities(operator, jnp.ones((1, len(operator.membership))), request)
            by_state = (dict.fromkeys(states.strata, one) for one in (found.edges, found.is_complete))
            return SmoothPanels(*map(states.stacked, by_state))

        return self._transport.in_groups(conditions, in_group)


def _slowed(operator: AgeOperator, further_loss: float) -> AgeOperator:
    def coefficients(ages: Array, side: Array, passed: Array) -> Coefficients:
        found = operator.coefficients(ages, side, passed)
        return found._replace(moves=found.moves / _SLOWDOWN, losses=found.losses / _SLOWDOWN)

    return operator._replace(coefficients=coefficients, discounts=operator.discounts + further_loss)
