"""The steady-state questions about a model, as functions of its inputs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.equations.form import Equations
from jaxepi.equations.lowering import lower
from jaxepi.equations.stationary import at_rest, require_steady
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.expression import Expr, name, walk
from jaxepi.model.integrals import Integrals
from jaxepi.model.names import scale_of
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.steady.binding import Inputs, ThresholdProblem
from jaxepi.steady.critical import Threshold, threshold
from jaxepi.steady.reproduction import Result
from jaxepi.steady.scan import scan_for
from jaxepi.steady.states import SteadyState
from jaxepi.steady.stationary import Stationary, StationaryPoint


class Steady(ThresholdProblem["SteadyPoint"]):
    """A model whose rates do not read the time, and that has no pulses."""

    age_resolutions = AGE_RESOLUTIONS

    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        initial: Mapping[str, Any] | None = None,
        scaled: Collection[str] = (),
        integrals: Integrals | None = None,
    ) -> None:
        """`integrals` are those in the user's own columns, which are wanted at the equilibrium."""
        super().__init__(model, inputs, initial, scaled)
        self.equations, self.integrals = lower(self.resolver), integrals or {}
        require_steady(self.equations)
        for tree, place in self.integrals.values():
            self.equations = _observing(self.equations, self.resolver.tree(tree, place), place)
        self.stationary = Stationary(self.equations, self.resolver, initial)
        self.needs_panels = self.stationary.needs_panels

    def rebound(self, inputs: Collection[str], scaled: Collection[str] = ()) -> Steady:
        return Steady(self.model, inputs, self.initial, scaled)

    def at(self, values: Inputs, age_resolution: AgeResolution) -> SteadyPoint:
        return SteadyPoint(self, Scope.of(values), age_resolution)


def _observing(equations: Equations, formula: Expr, place: str) -> Equations:
    """With one more formula to keep track of. An integral in it makes the age of its compartment matter."""
    if formula.has_age or any(node.op == "time" for node in walk(formula)):
        raise InputError(f"{place}: at equilibrium there is no time `t`, and no age `a` outside integral()")
    observing = replace(equations, observed=(*equations.observed, formula))
    for flow in (flow for flow in at_rest(equations).flows if flow not in at_rest(observing).flows):
        raise InputError(
            f"{place}: {flow.place} is a `total`, which does not say at what age people leave. "
            "Make it a `rate` or an `after`"
        )
    return observing


class SteadyPoint(StationaryPoint):
    """Adds the questions that vary a parameter, for which the model is bound again."""

    def __init__(self, steady: Steady, scope: Scope, age_resolution: AgeResolution) -> None:
        super().__init__(steady.stationary, scope, age_resolution)
        self._steady = steady

    def integrals(self, state: SteadyState) -> dict[str, Array]:
        """The problem's `integrals`, in a steady state."""
        scope, observed = self.scope.given(state.signals), self._steady.stationary.rest.observed
        return dict(zip(self._steady.integrals, map(scope, observed), strict=True))

    def critical(self, parameter: str) -> Threshold:
        """The lowest value of a parameter at which R0 is 1."""
        unknown = self._steady.solving_for(parameter, self.scope)
        stationary, varied = unknown.problem.stationary, name(unknown.input)

        def r0_at(value: Array) -> Result:
            scope = self.scope.given({varied: value})
            return StationaryPoint(stationary, scope, self.age_resolution, self, unknown.input).r0()

        formulas = (*stationary.rest.formulas, *stationary.first_state.values())
        return threshold(r0_at, scan_for(formulas, varied, self.scope, unknown.bounds, unknown.present))

    def elasticities(self, parameters: Collection[str]) -> Result:
        """d ln R0 / d ln P. A parameter that is a curve in age or has groups is scaled as a whole."""
        scaled = self._steady.rebound(self._steady.inputs, parameters).stationary

        def log_r0(scales: Array) -> Array:
            factors = {name(scale_of(word)): scale for word, scale in zip(parameters, scales, strict=True)}
            point = StationaryPoint(scaled, self.scope.given(factors), self.age_resolution, self)
            return jnp.log(point.r0().value)

        return Result(jax.jacfwd(log_r0)(jnp.ones(len(parameters))), SolverStatus.ok())
