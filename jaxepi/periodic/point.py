"""The disease-free cycle, R0 and the growth rate of a periodic model at one point, with their statuses."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS
from jaxepi.causes import Cause
from jaxepi.model.across import over
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.discretisation import PeriodDiscretisation
from jaxepi.periodic.disease_free import DiseaseFree, DiseaseFreeCycle
from jaxepi.periodic.form import PeriodicForm
from jaxepi.periodic.mesh import Mesh
from jaxepi.periodic.meshing import Breakpoints, Mesher
from jaxepi.periodic.outbreak import Outbreak
from jaxepi.periodic.power_method import Multiplier
from jaxepi.periodic.resolution import MeshResolution, tolerance
from jaxepi.periodic.thresholds import Corrected, excess_growth, floquet_exponent, reproduction_number
from jaxepi.status import Status
from jaxepi.steady.reproduction import Result
from jaxepi.steady.states import SteadyState
from jaxepi.steady.stationary import Stationary, StationaryPoint

_NODES_FOR_MEANS = 12  # in each panel, for the averaged equations
# A mean need not be accurate on its own scale below these shares of its largest group, or of the whole population.
_NEGLIGIBLE_GROUP, _NEGLIGIBLE_MEAN = 1e-9, 1e-12


class PeriodicModel(NamedTuple):
    """All that the points of a problem share."""

    form: PeriodicForm
    mesher: Mesher
    averaged: Stationary
    closed_sets: list[tuple[str, ...]]  # compartments that together keep their people: see `periodic.closed`


class MeshSolution:
    """One point on one mesh. Everything is worked out when it is first asked for."""

    def __init__(
        self,
        model: PeriodicModel,
        breakpoints: Breakpoints,
        scope: Scope,
        resolution: MeshResolution,
        averaged: SteadyState,
    ) -> None:
        """`averaged` is the disease-free state of the averaged equations."""
        self._model, self._breakpoints, self._averaged = model, breakpoints, averaged
        self._discretisation = PeriodDiscretisation(model.form, model.mesher, breakpoints, scope, resolution)
        self.mesh = self._discretisation.mesh

    @cached_property
    def free(self) -> DiseaseFreeCycle:
        """The state without infection."""
        model, averaged = self._model, self._averaged
        if model.form.is_steady:
            signals = {one: averaged.signals[one] for one in model.form.signals if one in averaged.signals}
            return DiseaseFreeCycle(self._discretisation.cycle(signals), averaged.values, averaged.status)
        found = DiseaseFree(self._discretisation, model.averaged.rest, averaged, model.closed_sets).solved()
        # A guess need not be accurate, but it must exist.
        return found._replace(
            status=averaged.status.where(averaged.status.code > Status.inaccurate, found.status)
        )

    @cached_property
    def outbreak(self) -> Outbreak:
        return Outbreak(self._discretisation, self.free.cycle)

    def excess_growth(self) -> Multiplier:
        """See `thresholds.excess_growth`."""
        if not self._model.form.infected.unknowns:
            return Multiplier(-jnp.ones(()), jnp.asarray(True))
        return excess_growth(self.outbreak)

    def status(self, with_outbreak: bool = True) -> SolverStatus:
        """Of all groups. If there is no disease-free state, what goes wrong after that is not reported."""
        form, free = self._model.form, self.free
        status = self._breakpoints.status.worst(free.status)
        later = self._discretisation.status(free.cycle)
        if with_outbreak and form.infected.unknowns:
            later = later.worst(self.outbreak.status())
        has_failed = jnp.isnan(sum(free.means.values())) | (status.code > Status.inaccurate)
        status = status.where(has_failed & (status.code > Status.ok), status.worst(later))
        return status.over(form.equations.strata)


class MeshPair:
    """One point on a coarse mesh and on a fine one. Each answer is checked by their difference."""

    def __init__(
        self,
        model: PeriodicModel,
        scope: Scope,
        resolution: MeshResolution,
        like: MeshPair | None = None,
        changed: str = "",
    ) -> None:
        """`like` is a point that differs in the input `changed` alone, and lends what that leaves as it is."""
        form, mesher = model.form, model.mesher
        self._model, self.resolution = model, resolution
        self.scope = scope = scope.hoist(form.equations.formulas)
        if like and like._model is model and changed not in mesher.names:
            self._breakpoints: Breakpoints = like._breakpoints
        else:
            self._breakpoints = mesher.breakpoints(scope, resolution)

        # The equations with mean rates give a first guess, or the disease-free state itself if that is steady.
        cycle = Cycle(Mesh(mesher.edges(self._breakpoints, scope, resolution), _NODES_FOR_MEANS), scope, {})
        means = scope.given(
            {name: cycle.mesh.mean(cycle(part)) for part, name in form.averaged.means.items()}
        )
        if form.is_steady:
            lender = like._averaged if like else None
            self._averaged: StationaryPoint = StationaryPoint(
                model.averaged, means, resolution.steady, lender, changed
            )
        else:
            self._averaged = StationaryPoint(model.averaged, means, AGE_RESOLUTIONS[0])
        state = self._averaged.disease_free()
        self.coarse = MeshSolution(model, self._breakpoints, scope, resolution, state)
        self.fine = MeshSolution(model, self._breakpoints, scope, resolution.finer, state)

    def status(self, is_accurate: Array, with_outbreak: bool = True) -> SolverStatus:
        """Of an answer on which the two meshes agree, or do not."""
        status = self._model.mesher.status(self.scope, self.fine.mesh).worst(self.fine.status(with_outbreak))
        status = status.unless(is_accurate, Status.inaccurate, Cause.PERIOD_MESH)
        return status.over(self._model.form.equations.strata)

    @cached_property
    def corrected_r0(self) -> Corrected:
        """R0, with the estimate of its error."""
        if not self._model.form.infected.unknowns:
            return Corrected(jnp.zeros(()), jnp.zeros(()), jnp.asarray(True))
        return reproduction_number(self.coarse.outbreak, self.fine.outbreak)

    def r0(self) -> Result:
        return Result(self.corrected_r0.value, self.status(self.corrected_r0.is_accurate))

    def growth_rate(self) -> Result:
        """The Floquet exponent, or NaN where nobody infects. Its status adds to that of R0."""
        if not self._model.form.infected.unknowns:
            return Result(jnp.asarray(jnp.nan), SolverStatus.ok())
        spreads = self.corrected_r0.value != 0
        rate = floquet_exponent(self.coarse.outbreak, self.fine.outbreak, self._breakpoints.period, spreads)
        status = SolverStatus.ok().unless(rate.is_accurate | ~spreads, Status.inaccurate, Cause.PERIOD_MESH)
        return Result(jnp.where(spreads, rate.value, jnp.nan), status)

    def disease_free(self) -> SteadyState:
        """Its values are the means over a period. It has no signals or inflows."""
        coarse, fine, equations = self.coarse.free.means, self.fine.free.means, self._model.form.equations
        people = sum(jnp.abs(fine[name]) for name in equations.names)
        is_accurate = jnp.asarray(True)
        for name, mean in fine.items():
            largest = over(jnp.max, jnp.abs(mean), equations.strata_of[name])
            floor = _NEGLIGIBLE_GROUP * largest + _NEGLIGIBLE_MEAN * people
            is_accurate &= jnp.abs(mean - coarse[name]) <= tolerance() * (jnp.abs(mean) + floor)
        return SteadyState({}, fine, {}, self.status(is_accurate, with_outbreak=False))
