"""A density over age that is given by a formula."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.panels import Panels, fitted
from jaxepi.age.resolution import AgeResolution
from jaxepi.model.expression import AGE, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.polynomials import sums_before
from jaxepi.numerics.precision import by_precision

_HORIZONS = 1.0137e7 * 4.0 ** np.arange(12)  # the odd factor keeps panel edges off round ages


def _horizon(scope: Scope, formula: Expr) -> Array:
    """An age that nobody is older than, in any unit of time."""
    horizons = jnp.asarray(_HORIZONS.tolist())
    most = Bounds(scope, AGE, horizons[:-1], horizons[1:])(formula).high * horizons[1:]
    younger = Panels(jnp.asarray(_HORIZONS[0] * 4.0 ** np.arange(-20, 2)))
    people = younger.integrals(younger.scope(scope)(formula)).sum()
    return lax.stop_gradient(jnp.where(most > 1e-13 * people, horizons[1:], horizons[0]).max())


class Density:
    def __init__(self, scope: Scope, formula: Expr) -> None:
        self.scope, self.formula = scope, formula
        horizon = _horizon(scope, formula)
        self.panels = fitted(scope, [formula], ZERO, horizon, AgeResolution(29, 44, 0))
        values = self.on(self.panels)
        parts = self.panels.integrals(values)
        self.people = parts.sum()
        error = self.panels.errors(values).sum() + values[-1, -1] * horizon
        error += self.panels.unseen(scope, formula, jnp.ones(())).sum()
        is_sound = error <= by_precision(1e-7, 1e-4) * self.people
        self.is_valid = jnp.all(values >= 0) & jnp.isfinite(self.people) & is_sound
        has_people_beyond = sums_before(parts[::-1])[::-1] + parts > by_precision(1e-11, 1e-6) * self.people
        self.oldest = lax.stop_gradient(jnp.where(has_people_beyond, self.panels.edges[1:], 0).max())

    def on(self, panels: Panels) -> Array:
        return panels.spread(panels.scope(self.scope)(self.formula))

    def between(self, edges: Array) -> Array:
        """The people between each edge and the next, and last those beyond them all."""
        panels = self.panels.cut_at(edges)
        piece = jnp.searchsorted(edges[1:], panels.middles, method="compare_all")
        return jnp.zeros(len(edges)).at[piece].add(panels.integrals(self.on(panels)))
