"""The values of a parameter at which R0 is computed, to find where it first crosses 1.

A parameter that enters simply gets a short scan around its present value. Any other may open a narrow window
anywhere, so its scan is finer, ignores the present value, and takes in every place where its formulas turn.
"""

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

_SHORT_SCAN = np.array([-13, -8, -5.5, -4, -3, -2, -1.3, -0.6, 0, 0.6, 1.3, 2, 3, 4, 5.5, 8, 13])
_FINE_SCAN = 4 * np.sinh(np.linspace(-2.5, 2.5, 31))
_TURNS_EACH = 8  # looked for in each formula that is not linear in the parameter


class ParameterAxis(NamedTuple):
    """A rising map from places on the whole line onto the parameter's values. It is logarithmic near a bound."""

    bounds: tuple[float, float]
    unit: Array | float

    def value_at(self, place: Array) -> Array:
        low, high = self.bounds
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * jax.nn.sigmoid(place)
        if math.isfinite(low):
            return low + self.unit * jnp.exp(place)
        return high - self.unit * jnp.exp(-place) if math.isfinite(high) else self.unit * jnp.sinh(place)

    def place_of(self, value: Array) -> Array:
        """NaN outside the bounds."""
        low, high = self.bounds
        if math.isfinite(low):
            return jnp.log((value - low) / (high - value if math.isfinite(high) else self.unit))
        if math.isfinite(high):
            return -jnp.log((high - value) / self.unit)
        size = jnp.abs(value / self.unit)
        return jnp.sign(value) * jnp.log1p(size + size**2 / (1 + jnp.sqrt(1 + size**2)))


class ParameterScan(NamedTuple):
    range: ParameterAxis
    places: Array  # rising. The outer two on either side are far enough out to show R0's limits
    known_until: Array | float  # the place beyond which the formulas turn more often than was followed

    def including(self, values: Sequence[Array]) -> "ParameterScan":
        if not values:
            return self
        inner = self.places[2:-2]
        more = lax.stop_gradient(self.range.place_of(jnp.concatenate(values)))
        more = jnp.where((inner[0] < more) & (more < inner[-1]), more, inner[0])
        return self._replace(places=jnp.sort(jnp.append(self.places, more)))


def strata_in(*formulas: Expr) -> list[Stratum]:
    return sorted({index.stratum for node in walk(*formulas) for index in node.indices}, key=str)


def scan_for(
    formulas: Collection[Expr], parameter: Expr, scope: Scope, bounds: tuple[float, float], present: Array
) -> ParameterScan:
    far = by_precision(46, 23) * np.array([0.6, 1])
    parts = shape.parts_in(formulas, parameter)
    if shape.is_simple(parts, parameter):
        distance = jnp.abs(present - next((end for end in bounds if math.isfinite(end)), 0))
        unit = lax.stop_gradient(jnp.where((distance > 0) & jnp.isfinite(distance), distance, 1))
        return ParameterScan(
            ParameterAxis(bounds, unit), jnp.asarray([*-far[::-1], *_SHORT_SCAN, *far]), math.inf
        )

    span, scope = ParameterAxis(bounds, 1.0), Scope(lax.stop_gradient(scope.known))
    values, switches = shape.turns(parts, parameter)
    each = [whole(scope(value), strata_in(value)).ravel() for value in values]
    turns, known_until = span.place_of(jnp.concatenate([jnp.zeros(0), *each])), jnp.asarray(jnp.inf)
    if switches:
        count = _TURNS_EACH * len(switches) + 1
        found = sign_changes(scope, switches, parameter, span.value_at, (-far[0], far[0]), count).places
        found = whole(found, strata_in(*switches))
        turns, known_until = jnp.append(turns, found[..., :-1]), found[..., -1].min()
    # A jump is met from either side.
    turns, aside = jnp.where(jnp.isfinite(turns), turns, far[0]), by_precision(1e-12, 1e-5)
    inner = jnp.sort(
        jnp.clip(
            jnp.concatenate([turns - aside, turns + aside, _FINE_SCAN.astype(turns.dtype)]), -far[0], far[0]
        )
    )
    halved = jnp.stack([inner[:-1], (inner[:-1] + inner[1:]) / 2], 1).ravel()
    return ParameterScan(span, jnp.concatenate([-far[::-1], halved, inner[-1:], far]), known_until)
