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
from jaxepi.stability.linearised import AtRest, LinearModel
from jaxepi.stability.method import RootFinder
from jaxepi.stability.roots import NONE, Roots
from jaxepi.status import Status
from jaxepi.steady.problem import Steady
from jaxepi.steady.question import refined_in_age


class StabilityQuestion(Question):
    """Linearises the flows at the equilibrium, and finds the rightmost root of the characteristic equation.

    The answer is local: it says nothing of large disturbances. A point is `inaccurate` where a rate has no finite
    derivative at the equilibrium, or where roots further right could not be ruled out.
    """

    def __init__(self, model: Model, inputs: tuple[str, ...], initial: Mapping[str, Any]) -> None:
        self._steady = Steady(model, inputs, initial)
        equations = self._steady.equations
        # A cohort that is written with lag() has a root of 0 too, where nobody dies in it.
        conserved = {*self._steady.stationary.closed, *(flow.source for flow in cohort_exits(equations))}
        self._model = LinearModel(equations, conserved)
        self._finder = RootFinder(self._model)
        self.columns = KINDS
        self.used_names = frozenset(self._steady.resolver.used)
        self.seconds_per_point, self._points_at_once, self.worth_native = self._finder.workload
        self._equilibrium = Kernel(self._at_rest, 8 if equations.strata else 64)

    def _at_rest(
        self, values: Mapping[str, Array], age_resolution: AgeResolution
    ) -> tuple[AtRest, SolverStatus]:
        def in_group(values: Mapping[str, Array]) -> tuple[AtRest, SolverStatus]:
            point = self._steady.at(values, age_resolution)
            state = point.states()[1]
            # Only R0 sees that a rate of infection is negative where nobody is infected.
            of_r0 = point.r0().status
            return self._model.at_rest(values, state), of_r0.where(of_r0.code == Status.invalid, state.status)

        return across(self._steady.equations.strata, in_group, values)  # type: ignore[no-any-return]

    def __call__(self, points: Points) -> Answers:
        # Roots are differences of rates, which single precision would lose.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            rest, (status, cause) = refined_in_age(
                self._equilibrium, points, self._steady, lambda found: found[1].code == Status.inaccurate, 1
            )
            wanted, roots = np.flatnonzero(status <= Status.inaccurate), Roots.none(points.count, np.inf)
            for start in range(0, len(wanted), self._points_at_once):
                some = wanted[start : start + self._points_at_once]
                set_rows(roots, some, self._finder(points.take(some), rows(rest, some)))
            columns = _columns(roots)
        is_confirmed = roots.confirms(roots.root) | (roots.unknown_below == -np.inf)
        is_unsure = (status == Status.ok) & ~is_confirmed
        cause = np.where(is_unsure, Cause.ROOTS.code(), cause)
        return Answers(np.where(is_unsure, Status.inaccurate, status), columns, cause=cause)


def _columns(roots: Roots) -> dict[str, np.ndarray]:
    """`stable` can be known where the rightmost root is not: from any root right of the axis, or if none can be."""
    root, pair = roots.root, np.where(roots.confirms(roots.pair), roots.pair, NONE)
    is_stable = np.fmax(root.real, roots.unknown_below) < 0
    stable = np.where(is_stable | (root.real >= 0), is_stable, np.nan)
    found = stable, root.real, np.where(np.isnan(root), np.nan, root.imag), 2 * np.pi / pair.imag, -pair.real
    return {column.name: values for column, values in zip(KINDS, found, strict=True)}
