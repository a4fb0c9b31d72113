"""The thresholds of a periodic model, as functions of its inputs."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.causes import Cause
from jaxepi.equations.lowering import lower
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.across import over
from jaxepi.model.expression import name, names_in
from jaxepi.model.names import scale_of
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.closed import closed_sets
from jaxepi.periodic.critical import critical_value
from jaxepi.periodic.defaults import at_defaults
from jaxepi.periodic.form import PeriodicForm
from jaxepi.periodic.meshing import Mesher, with_series_read_ahead
from jaxepi.periodic.periodicity import misfits_on, require_repeating
from jaxepi.periodic.point import MeshPair, PeriodicModel
from jaxepi.periodic.resolution import MESH_RESOLUTIONS, MeshResolution, tolerance
from jaxepi.status import Status
from jaxepi.steady.binding import Inputs, ThresholdProblem
from jaxepi.steady.critical import Threshold
from jaxepi.steady.reproduction import Result
from jaxepi.steady.stationary import Stationary

_DERIVATIVE_ALLOWANCE = 3  # times the tolerance, since a derivative converges more slowly than a value


class Periodic(ThresholdProblem["PeriodicPoint"]):
    """A model whose rates and pulses repeat after a `period`, which is a number or a formula of parameters."""

    needs_panels = True

    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        period: float | str,
        initial: Mapping[str, Any] | None = None,
        scaled: Collection[str] = (),
    ) -> None:
        super().__init__(model, inputs, initial, scaled)
        self._written_period = period
        lowered, length = lower(self.resolver), self.resolver.formula(period, "period")
        if not length.is_fixed:
            raise InputError("period: this may depend on parameters only")
        scales = (word for word in names_in(length, *lowered.formulas) if word.startswith(scale_of("")))
        estimate = at_defaults({**model.parameters, **dict.fromkeys(scales, 1.0)})

        self.equations = with_series_read_ahead(lowered, length)
        self.form = form = PeriodicForm(self.equations)
        require_repeating(self.equations, length, estimate)
        mesher = Mesher(self.equations, length, form.delays, estimate)
        averaged = Stationary(form.averaged.equations, self.resolver, initial)
        self.shared = PeriodicModel(form, mesher, averaged, closed_sets(form.uninfected, averaged.closed))
        # An age or a lag needs a matrix with an entry for each pair of nodes, of which the finest mesh has too many.
        # Characteristics need far more work for each entry.
        self.has_matrices = form.has_memory or bool(form.families)
        left_out = 2 if not form.is_separable else 1 if self.has_matrices else 0
        self.age_resolutions = MESH_RESOLUTIONS[: len(MESH_RESOLUTIONS) - left_out]

    def rebound(self, inputs: Collection[str], scaled: Collection[str] = ()) -> Periodic:
        return Periodic(self.model, inputs, self._written_period, self.initial, scaled)

    def at(self, values: Inputs, age_resolution: MeshResolution | AgeResolution) -> PeriodicPoint:
        """An optimisation knows only the resolutions of steady states, which stand for the first meshes."""
        if not isinstance(age_resolution, MeshResolution):
            age_resolution = MESH_RESOLUTIONS[AGE_RESOLUTIONS.index(age_resolution)]
        return PeriodicPoint(self, Scope.of(values), age_resolution)


class PeriodicPoint(MeshPair):
    """The questions at one point, with those that vary a parameter."""

    def __init__(self, problem: Periodic, scope: Scope, resolution: MeshResolution) -> None:
        super().__init__(problem.shared, scope, resolution)
        self._problem = problem

    def critical(self, parameter: str) -> Threshold:
        """The lowest value of the parameter at which R0 is 1."""
        unknown = self._problem.solving_for(parameter, self.scope)
        return critical_value(self, unknown.problem.shared, unknown)

    def elasticities(self, parameters: Collection[str]) -> Result:
        """d ln R0 / d ln P. It is NaN for a P that cannot change alone, because the model would then not repeat."""
        scaled = self._problem.rebound(self._problem.inputs, parameters)

        def log_r0(scales: Array) -> tuple[Array, Array, Array]:
            """With its correction, and the shares by which the model fails to repeat."""
            factors = {name(scale_of(word)): scale for word, scale in zip(parameters, scales, strict=True)}
            point = MeshPair(scaled.shared, self.scope.given(factors), self.resolution)
            misfits = misfits_on(point.fine.mesh, scaled.equations, point.scope)
            shares = jnp.concatenate([jnp.zeros(1), *(misfit.shares.ravel() for misfit in misfits)])
            return jnp.log(point.corrected_r0.value), point.corrected_r0.correction, shares

        elasticities, corrections, drifts = jax.jacfwd(log_r0)(jnp.ones(len(parameters)))
        drift = over(jnp.max, jnp.abs(drifts).max(0), scaled.equations.strata)
        elasticities = jnp.where(drift > by_precision(1e-6, 1e-2), jnp.nan, elasticities)
        allowed = _DERIVATIVE_ALLOWANCE * tolerance() * jnp.maximum(jnp.abs(elasticities), 1)
        is_accurate = ~jnp.any(jnp.abs(corrections) > allowed)
        return Result(
            elasticities, SolverStatus.ok().unless(is_accurate, Status.inaccurate, Cause.PERIOD_MESH)
        )
