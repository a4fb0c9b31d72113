"""The values of a parameter at which R0 is computed, to find where it first crosses 1.

A parameter that enters simply gets a short scan around its present value. Any other may open a narrow window
anywhere, so its scan is finer, ignores the present value, and takes in every place where its formulas turn.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.model import shape
from jaxepi.model.across import whole
from jaxepi.model.expression import Expr, walk
from jaxepi.model.scope import Scope
from jaxepi.model.strata import Stratum
from jaxepi.numerics.edges import sign_changes
from jaxepi.numerics.precision import by_precision

# Places on an axis, so natural logarithms of the distance from a bound. Both are densest in the middle.
_SHORT_SCAN = np.array([-13, -8, -5.5, -4, -3, -2, -1.3, -0.6, 0, 0.6, 1.3, 2, 3, 4, 5.5, 8, 13])
_FINE_SCAN = 4 * np.sinh(np.linspace(-2.5, 2.5, 31))
_TURNS_EACH = 8  # looked for in each formula that is not linear in the parameter


class ParameterAxis(NamedTuple):
    """A rising map from *places* on the whole line onto the parameter's values. It is logarithmic near a bound."""

    bounds: tuple[float, float]
    unit: Array | float  # the distance of place 0 from the bound, if there is just one

    def value_at(self, place: Array) -> Array:
        low, high = self.bounds
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * jax.nn.sigmoid(place)
        if math.isfinite(low):
            return low + self.unit * jnp.exp(place)
        return high - self.unit * jnp.exp(-place) if math.isfinite(high) else self.unit * jnp.sinh(place)

    def place_of(self, value: Array) -> Array:
        """The inverse. NaN outside the bounds."""
        low, high = self.bounds
        if math.isfinite(low):
            return jnp.log((value - low) / (high - value if math.isfinite(high) else self.unit))
        if math.isfinite(high):
            return -jnp.log((high - value) / self.unit)
        size = jnp.abs(value / self.unit)  # arcsinh, in operations that the native engine has
        return jnp.sign(value) * jnp.log1p(size + size**2 / (1 + jnp.sqrt(1 + size**2)))


class ParameterScan(NamedTuple):
    axis: ParameterAxis
    places: Array  # rising. The outer two on either side are far enough out to show R0's limits
    known_until: Array | float  # the place beyond which the formulas turn more often than was followed

    def including(self, values: Sequence[Array]) -> ParameterScan:
        """With places at these values of the parameter too."""
        if not values:
            return self
        inner = self.places[2:-2]
        more = lax.stop_gradient(self.axis.place_of(jnp.concatenate(values)))
        more = jnp.where((inner[0] < more) & (more < inner[-1]), more, inner[0])
        return self._replace(places=jnp.sort(jnp.append(self.places, more)))


def strata_in(*formulas: Expr) -> list[Stratum]:
    """Those by whose groups the formulas may differ."""
    return sorted({index.stratum for node in walk(*formulas) for index in node.indices}, key=str)


def scan_for(
    formulas: Collection[Expr], parameter: Expr, scope: Scope, bounds: tuple[float, float], present: Array
) -> ParameterScan:
    """For a parameter that the `formulas` read, and whose value at this point is `present`."""
    far = by_precision(46, 23) * np.array([0.6, 1])  # e^46 is 1e20
    parts = shape.parts_in(formulas, parameter)
    if shape.is_simple(parts, parameter):
        distance = jnp.abs(present - next((end for end in bounds if math.isfinite(end)), 0))
        unit = lax.stop_gradient(jnp.where((distance > 0) & jnp.isfinite(distance), distance, 1))
        places = jnp.asarray([*-far[::-1], *_SHORT_SCAN, *far])
        return ParameterScan(ParameterAxis(bounds, unit), places, math.inf)

    axis = ParameterAxis(bounds, 1.0)
    turns, known_until = _turns(parts, parameter, Scope(lax.stop_gradient(scope.known)), axis, far[0])
    # R0 may jump at a turn, so each is met from either side. Then every interval is halved.
    turns, aside = jnp.where(jnp.isfinite(turns), turns, far[0]), by_precision(1e-12, 1e-5)
    inner = jnp.concatenate([turns - aside, turns + aside, _FINE_SCAN.astype(turns.dtype)])
    inner = jnp.sort(jnp.clip(inner, -far[0], far[0]))
    halved = jnp.stack([inner[:-1], (inner[:-1] + inner[1:]) / 2], 1).ravel()
    return ParameterScan(axis, jnp.concatenate([-far[::-1], halved, inner[-1:], far]), known_until)


def _turns(
    parts: Collection[Expr], parameter: Expr, scope: Scope, axis: ParameterAxis, far: float
) -> tuple[Array, Array]:
    """The places at which the parts may jump, bend or peak in any group, and the first that was not followed."""
    values, switches = shape.turns(parts, parameter)
    each = [whole(scope(value), strata_in(value)).ravel() for value in values]
    turns = axis.place_of(jnp.concatenate([jnp.zeros(0), *each]))
    if not switches:
        return turns, jnp.asarray(jnp.inf)
    count = _TURNS_EACH * len(switches) + 1
    found = sign_changes(scope, switches, parameter, axis.value_at, (-far, far), count).places
    found = whole(found, strata_in(*switches))
    return jnp.append(turns, found[..., :-1]), found[..., -1].min()
