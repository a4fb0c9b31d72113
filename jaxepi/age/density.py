"""A density over age that is given by a formula, such as the people at the start of a run.

It is integrated on Gauss panels up to an age that nobody is older than. A density whose tail is so heavy that there is
no such age below about 4e13 is not valid.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.panels import OFF_ROUND, Panels, fitted
from jaxepi.age.resolution import AgeResolution
from jaxepi.model.expression import AGE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import by_precision

# The candidates for the last age, which rise by factors of 4.
_HORIZONS = OFF_ROUND * 1e7 * 4.0 ** np.arange(12)
# The share of the people that may lie between two horizons, if the first is to be the last age.
_NEGLIGIBLE_SHARE = 1e-13
_RESOLUTION = AgeResolution(geometric=29, splits=44, depth=0)  # the panels reach down to 2e-11 of the horizon
# As shares of all the people, in double and in single precision: the error that their number may have, and those who
# may be older than `oldest`.
_MOST_ERROR, _MOST_BEYOND = (1e-7, 1e-4), (1e-11, 1e-6)


def _horizon(scope: Scope, formula: Expr) -> Array:
    """An age that nobody is older than, in any unit of time. Interval bounds show that no bump lies beyond it."""
    horizons = jnp.asarray(_HORIZONS.tolist())
    most = Bounds(scope, AGE, horizons[:-1], horizons[1:])(formula).high * horizons[1:]
    # A rough count of the people, on geometric panels up to the second candidate.
    younger = Panels(jnp.asarray(_HORIZONS[0] * 4.0 ** np.arange(-20, 2)))
    people = younger.integrals(younger.scope(scope)(formula)).sum()
    return lax.stop_gradient(jnp.where(most > _NEGLIGIBLE_SHARE * people, horizons[1:], horizons[0]).max())


class Density:
    """`people` is its integral, and `oldest` an age past which they are too few to count.

    It `is_valid` if it is nowhere negative, and that integral is finite and accurate.
    """

    def __init__(self, scope: Scope, formula: Expr) -> None:
        self.scope, self.formula = scope, formula
        horizon = _horizon(scope, formula)
        self.panels = fitted(scope, [formula], ZERO, horizon, _RESOLUTION)
        values = self.on(self.panels)
        parts = self.panels.integrals(values)
        self.people = parts.sum()
        # The density at the last node, times the horizon, stands for the tail that is cut off.
        error = self.panels.errors(values).sum() + values[-1, -1] * horizon
        error += self.panels.unseen(scope, formula, jnp.ones(())).sum()
        is_accurate = error <= by_precision(*_MOST_ERROR) * self.people
        self.is_valid = jnp.all(values >= 0) & jnp.isfinite(self.people) & is_accurate
        has_people_beyond = sums_before(parts[::-1])[::-1] + parts > by_precision(*_MOST_BEYOND) * self.people
        self.oldest = lax.stop_gradient(jnp.where(has_people_beyond, self.panels.edges[1:], 0).max())

    def on(self, panels: Panels) -> Array:
        """By panel and node."""
        return panels.spread(panels.scope(self.scope)(self.formula))

    def between(self, edges: Array) -> Array:
        """The people between each edge and the next, and last those beyond them all."""
        panels = self.panels.cut_at(edges)
        piece = jnp.searchsorted(edges[1:], panels.middles, method="compare_all")
        return jnp.zeros(len(edges)).at[piece].add(panels.integrals(self.on(panels)))
