"""The choice of a method for the integrals over a family's ages.

    one compartment with no dose, and constant between breakpoints    closed forms           `stay`
    the same with curves, at a resolution without splits              fixed Gauss panels     `curved`
    any other that is constant between breakpoints                    matrix exponentials    `exponential`
    all else                                                          adaptive panels        `propagator`

The first two lay out a grid of ages once for a point, and evaluate the rates on it whenever the signals change. The
others follow the family's `AgeOperator` from age 0. Each gives a `Sojourn`: what one entrant yields, as the
expected time, integrals and exits over the whole stay. *Splits* are the adaptive subdivisions that a resolution allows.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.curved import Curved
from jaxepi.age.curves import curves_of
from jaxepi.age.family import FamilySojourn, weights_of
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.sojourn import Expectation, Signals, Sojourn, Subfamily
from jaxepi.age.stay import Estimate, Steps
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Compartment, Equations
from jaxepi.equations.transport import Transport, amount_in
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope


class AgeMethod(Protocol):
    """For one family at one point."""

    # Under a negative discount, an integral that comes out vast may in truth converge:
    has_fixed_ages: bool  # because no age past the last panel is looked at
    may_overflow: bool  # or because the densities overflow before a fading weight has made up for them

    def sojourn(self, subfamily: Subfamily, signals: Signals, discount: Any) -> Sojourn:
        """Under the rates at these signals, and a `discount` of either sign as a further constant hazard."""


def method_for(
    equations: Equations, family: Sequence[str], scope: Scope, age_resolution: AgeResolution
) -> AgeMethod:
    compartment = equations.compartments[family[0]]
    is_alone = not compartment.family and not compartment.doses
    if is_alone and compartment.is_stepwise:
        return _OnGrid(compartment, Steps(compartment, scope), has_fixed_ages=False)
    if is_alone and not age_resolution.splits:
        return _OnGrid(compartment, Curved(compartment, scope, age_resolution), has_fixed_ages=True)
    return _ByOperator(equations, scope, age_resolution, may_overflow=not is_alone)


class _OnGrid:
    """The first two methods, for a compartment that is a family by itself."""

    may_overflow = False

    def __init__(self, compartment: Compartment, grid: Steps | Curved, has_fixed_ages: bool) -> None:
        self._compartment, self._grid, self.has_fixed_ages = compartment, grid, has_fixed_ages

    def sojourn(self, subfamily: Subfamily, signals: Signals, discount: Any) -> Sojourn:
        rates = [flow for flow in subfamily.exits if not flow.timing]
        return _GridSojourn(self._grid, rates, curves_of(self._compartment.formulas), signals, discount)


class _GridSojourn(Sojourn):
    """The integrals on a grid at given signals. Those of the compartment's own `curves` are worked out at once."""

    moving = ()  # no stratum, as nobody changes their group

    def __init__(
        self,
        grid: Steps | Curved,
        rates: Sequence[Flow],
        curves: Sequence[Expr],
        signals: Signals,
        discount: Any,
    ) -> None:
        self._grid, on_grid = grid, grid.scope.given(signals)
        hazards = [on_grid(flow.amount) for flow in rates]
        self._survival = grid.survival(sum(hazards, jnp.zeros(())), discount)
        self._curves = {curve: self._survival.integrate(curve, on_grid) for curve in curves}
        self.checks = [(flow, self._is_valid(hazard)) for flow, hazard in zip(rates, hazards, strict=True)]

    def _is_valid(self, rate: Array) -> Array:
        return self._survival.is_valid(rate) if jnp.ndim(rate) else (rate >= 0) & (rate < jnp.inf)

    def leaving(self, flow: Flow, amount: Expr, scope: Scope, signals: Signals) -> Expectation:
        if flow.timing:  # the end of the stay, which is the only jump here
            return Expectation(self._survival.at_end, ())
        return self.integral(str(flow.source), amount, scope, signals)

    def _of_curve(self, member: str, curve: Expr) -> Estimate | None:
        return self._curves.get(curve)

    def _of_weight(self, member: str, weight: Expr, signals: Signals) -> Estimate:
        return self._survival.integrate(weight, self._grid.scope.given(signals))


class _ByOperator:
    """The last two methods, between which `FamilySojourn` chooses."""

    has_fixed_ages = False

    def __init__(
        self, equations: Equations, scope: Scope, age_resolution: AgeResolution, may_overflow: bool
    ) -> None:
        self._equations, self._scope, self._age_resolution = equations, scope, age_resolution
        self.may_overflow = may_overflow

    def sojourn(self, subfamily: Subfamily, signals: Signals, discount: Any) -> Sojourn:
        equations, members = self._equations, subfamily.visited
        scope = self._scope.given(signals).hoist(one for flow in subfamily.exits for one in flow.formulas)
        amounts = dict.fromkeys(subfamily.exits, amount_in(scope))

        def sojourn_with(weights: Mapping[str, Sequence[Expr]], weighing: Signals) -> FamilySojourn:
            """One entrant to each group of each entry, with each member's weights at the signals `weighing`."""
            discounts = dict.fromkeys(members, discount)
            transport = Transport(
                equations, scope.given(weighing), amounts, subfamily.moves, weights, discounts
            )
            places = np.concatenate([transport.states.places[entry] for entry in subfamily.entries])
            entering = jnp.asarray(np.eye(len(transport.states))[places])
            return FamilySojourn(transport, entering, self._age_resolution, weighing, with_weight)

        def with_weight(member: str, weight: Expr, weighing: Signals) -> FamilySojourn:
            return sojourn_with({one: [weight] if one == member else [] for one in members}, weighing)

        compartments = (equations.compartments[member] for member in members)
        wanted = {one.name: weights_of(one, subfamily.exits, subfamily.reads_state) for one in compartments}
        return sojourn_with(wanted, signals)
