"""One parameter point, and its integrals over age."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.age.graded import Grid, grid_for
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.stay import curves_of
from jaxepi.equations.form import Equations
from jaxepi.equations.validity import parameter_status
from jaxepi.model import algebra
from jaxepi.model.expression import Expr, names_in
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import regularisation
from jaxepi.steady.journeys import Journeys, Part, parts_of
from jaxepi.steady.network import Network

Signals = Mapping[Expr, Array]


class Stay:
    """Per entrant to an aged compartment: the time spent there, and any integral over it."""

    def __init__(
        self,
        grid: Grid,
        rates: tuple[Expr, ...],
        curves: tuple[Expr, ...],
        signals: Signals,
        extra: Any,
    ) -> None:
        self.grid = grid
        on_grid = grid.scope.given(signals)
        values = [on_grid(rate) for rate in rates]
        self.survival = grid.survival(sum(values, jnp.zeros(())), extra)
        self.sums = {curve: self.survival.integrate(curve, on_grid) for curve in curves}
        self.is_sound = {rate: self._is_sound(value) for rate, value in zip(rates, values, strict=True)}

    def _is_sound(self, rate: Array) -> Array:
        return self.survival.is_sound(rate) if jnp.ndim(rate) else (rate >= 0) & (rate < jnp.inf)

    def total(self, weight: Expr, scope: Scope, signals: Signals, errors: list[Array]) -> Array:
        terms = algebra.separate(weight)
        if terms is None or not all(curve in self.sums for curve in terms):
            value, error = self.survival.integrate(weight, self.grid.scope.given(signals))
            errors.append(error)
            return value
        errors += [self.sums[curve].error for curve in terms]
        return sum((scope(factor) * self.sums[curve].value for curve, factor in terms.items()), jnp.zeros(()))


class Point:
    """One parameter point, with all integrals over age that do not depend on the population."""

    def __init__(
        self,
        equations: Equations,
        scope: Scope,
        age_resolution: AgeResolution,
        like: Point | None = None,
        changed: str = "",
    ) -> None:
        """`like` is a point that lends its integrals wherever it has the same formulas, free of the input `changed`."""
        self.equations, self.scope, self.age_resolution = (
            equations,
            scope.hoist(equations.formulas),
            age_resolution,
        )
        self.grids: dict[str, Grid] = {}
        self._stays: dict[tuple, Stay] = {}
        self._journeys: dict[Part, Journeys] = {}
        for compartment, ageing in equations.compartments.items():
            if not ageing.is_aged or ageing.family or ageing.doses:
                continue
            is_alike = like and like.equations.compartments[compartment] == ageing
            if (
                like
                and is_alike
                and changed
                not in names_in(*(one for flow in ageing.exits for one in flow.formulas), *ageing.integrals)
            ):
                self.grids[compartment] = like.grids[compartment]
                self._stays |= {key: stay for key, stay in like._stays.items() if key[0] == compartment}
                continue
            self.grids[compartment] = grid_for(ageing, scope, age_resolution)
            rates = tuple(flow.amount for flow in ageing.rates)
            if not any(rate.has_state for rate in rates):
                self._stays[compartment, rates] = self.stay(compartment, rates, {})
        self.status = parameter_status(equations, scope).over(equations.strata)

    def prepare(self, network: Network) -> None:
        """Follow now the families whose rates do not read the population, so that a loop need not."""
        for part in parts_of(network, self.equations):
            if part.entries and not part.reads_state:
                self._journeys[part] = self.journeys(part, {})

    def journeys(self, part: Part, signals: Signals, discount: Array | None = None) -> Journeys:
        if discount is None and part in self._journeys:
            return self._journeys[part]
        extra = regularisation() if discount is None else discount
        return Journeys(self.equations, self.scope.given(signals), self.age_resolution, part, extra)

    def stay(
        self, compartment: str, rates: tuple[Expr, ...], signals: Signals, discount: Array | None = None
    ) -> Stay:
        if discount is None and (compartment, rates) in self._stays:
            return self._stays[compartment, rates]
        curves = curves_of(self.equations.compartments[compartment].formulas)
        return Stay(
            self.grids[compartment],
            rates,
            curves,
            signals,
            regularisation() if discount is None else discount,
        )
