"""One point of the parameters, with those of its integrals over age that do not depend on the population.

They are most of the work of a steady state. So they are worked out once, before any search, and a point that differs
in one parameter borrows all that the parameter leaves as they are.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxepi.age.methods import AgeMethod, method_for
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.sojourn import Signals, Sojourn, Subfamily
from jaxepi.equations.form import Equations
from jaxepi.equations.validity import parameter_status
from jaxepi.model.expression import ONE, Expr, names_in
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import regularisation
from jaxepi.steady.families import subfamilies_of
from jaxepi.steady.network import Network, whole_network


class Point:
    """`status` says whether its parameters are valid. Its numbers are those of one group."""

    def __init__(
        self,
        equations: Equations,
        scope: Scope,
        age_resolution: AgeResolution,
        like: Point | None = None,
        changed: str = "",
    ) -> None:
        """`like` is a point that lends its integrals wherever it has the same formulas, free of the input `changed`."""
        self.equations, self.age_resolution = equations, age_resolution
        self.scope = scope.hoist(equations.formulas)
        self.methods: dict[str, AgeMethod] = {}  # for each compartment whose age matters
        self._sojourns: dict[Subfamily, Sojourn] = {}
        for family in equations.families:
            if like and self._is_alike(like, family, changed):
                method = like.methods[family[0]]
                self._sojourns |= {
                    key: one for key, one in like._sojourns.items() if key.members[0] in family
                }
            else:
                method = method_for(equations, family, self.scope, age_resolution)
            self.methods |= dict.fromkeys(family, method)
        self.prepare(whole_network(equations))
        self.status = parameter_status(equations, scope).over(equations.strata)

    def _is_alike(self, other: Point, family: tuple[str, ...], changed: str) -> bool:
        compartments = [self.equations.compartments[member] for member in family]
        formulas = [formula for one in compartments for flow in one.exits for formula in flow.formulas]
        formulas += [integral for one in compartments for integral in one.integrals]
        is_same = all(other.equations.compartments[one.name] == one for one in compartments)
        return is_same and changed not in names_in(*formulas)

    def prepare(self, network: Network) -> None:
        """Follow now the families whose rates do not read the population, so that a loop need not."""
        for subfamily in subfamilies_of(network, self.equations):
            if subfamily.entries and not subfamily.reads_state:
                self._sojourns[subfamily] = self.sojourn(subfamily, {})

    def sojourn(self, subfamily: Subfamily, signals: Signals, discount: Array | None = None) -> Sojourn:
        """Under the rates at these signals. Without a `discount`, the regularisation ends every stay."""
        if discount is None and subfamily in self._sojourns:
            return self._sojourns[subfamily]
        method = self.methods[subfamily.members[0]]
        return method.sojourn(subfamily, signals, regularisation() if discount is None else discount)

    def mean_of(self, member: str, weight: Expr, signals: Signals) -> Array:
        """Of a weight over the ages in a compartment, if all kinds of entrant are equally many. NaN if none comes."""
        subfamilies = subfamilies_of(whole_network(self.equations), self.equations)
        subfamily = next((one for one in subfamilies if member in one.visited), None)
        if subfamily is None:
            return jnp.asarray(jnp.nan)
        sojourn, scope = self.sojourn(subfamily, signals), self.scope.given(signals)
        weighed, time = (sojourn.integral(member, one, scope, signals).value for one in (weight, ONE))
        return weighed.sum() / time.sum()
