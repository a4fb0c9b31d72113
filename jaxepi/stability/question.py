"""Whether the equilibrium is stable, and how it is approached, for a batch of points."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.causes import Cause
from jaxepi.engine.device import Points, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.cohorts import cohort_exits
from jaxepi.model import Model
from jaxepi.model.across import across
from jaxepi.numerics.status import SolverStatus
from jaxepi.question.question import Answers, Question
from jaxepi.stability.columns import KINDS
from jaxepi.stability.determinant import ByDeterminant
from jaxepi.stability.roots import no_roots
from jaxepi.status import Status
from jaxepi.steady.problem import Steady
from jaxepi.steady.question import refined_in_age


class StabilityQuestion(Question):
    """Linearises the flows at the equilibrium, and finds the rightmost root of the characteristic equation.

    The verdict is local: it says nothing of large disturbances. A point is `inaccurate` where a rate has no finite
    slope at the equilibrium, or where roots further right could not be ruled out.
    """

    def __init__(self, model: Model, inputs: tuple[str, ...], initial: Mapping[str, Any]) -> None:
        self._steady = Steady(model, inputs, initial)
        equations = self._steady.equations
        # A cohort that is written with lag() has a root of 0 too, where nobody dies in it.
        conserved = {flow.source for flow in cohort_exits(equations)}
        conserved |= set(self._steady.stationary.closed)
        method: Any = ByDeterminant
        if equations.strata or any(
            ageing.family or ageing.doses for ageing in equations.compartments.values()
        ):
            from jaxepi.stability.eigenvalues import ByEigenvalues as method  # SciPy is slow to import

        self._method = method(equations, conserved)
        self.columns = KINDS
        self.used_names = frozenset(self._steady.resolver.used)
        self.seconds_per_point, self.worth_native = self._method.seconds_per_point, self._method.worth_native
        self._at_rest = Kernel(self._linearised, 8 if equations.strata else 64)

    def _linearised(
        self, values: Mapping[str, Array], age_resolution: AgeResolution
    ) -> tuple[Any, SolverStatus]:
        def in_group(values: Mapping[str, Array]) -> tuple[Any, SolverStatus]:
            point = self._steady.at(values, age_resolution)
            state = point.states()[1]
            # Only R0 sees that a rate of infection is negative where nobody is infected.
            of_r0 = point.r0().status
            return self._method.at_rest(values, state), of_r0.where(
                of_r0.code == Status.invalid, state.status
            )

        return across(self._steady.equations.strata, in_group, values)  # type: ignore[no-any-return]

    def __call__(self, points: Points) -> Answers:
        # Roots are differences of rates, which single precision would lose.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            linearised, (status, cause) = refined_in_age(
                self._at_rest, points, self._steady, lambda found: found[1].code == Status.inaccurate, 1
            )
            wanted, roots = np.flatnonzero(status <= Status.inaccurate), no_roots(points.count)
            for start in range(0, len(wanted), self._method.at_once):
                some = wanted[start : start + self._method.at_once]
                set_rows(roots, some, self._method(points.take(some), rows(linearised, some)))
            root, pair, is_sure, bound = roots
            stable = np.where((bound < 0) | (root.real >= 0), bound < 0, np.nan)
            imaginary, period = np.where(np.isnan([root, pair]), np.nan, [root.imag, 2 * np.pi / pair.imag])
        found = stable, root.real, imaginary, period, -pair.real
        columns = {column.name: values for column, values in zip(KINDS, found, strict=True)}
        is_unsure = (status == Status.ok) & ~is_sure
        cause = np.where(is_unsure, Cause.ROOTS.code(), cause)
        return Answers(np.where(is_unsure, Status.inaccurate, status), columns, cause=cause)
