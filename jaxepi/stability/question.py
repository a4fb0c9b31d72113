"""Whether the equilibrium is stable, and how it is approached, for a batch of points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.engine.device import Points, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.profile import require_short_profiles
from jaxepi.numerics.panels import Effort
from jaxepi.numerics.verdict import Verdict
from jaxepi.question.question import Answers, Question
from jaxepi.stability.characteristic import assembled
from jaxepi.stability.columns import KINDS
from jaxepi.stability.linear import Jacobians, Linearisation, Resting
from jaxepi.stability.polynomials import NODES
from jaxepi.stability.profile import Profile, profile
from jaxepi.stability.roots import Roots, rightmost_roots
from jaxepi.status import Status
from jaxepi.steady.cohorts import cohort_exits
from jaxepi.steady.problem import Steady
from jaxepi.steady.question import with_enough_effort

_START, _WIDTH = "panel start", "panel width"


class StabilityQuestion(Question):
    """Linearises the flows at the equilibrium, and finds the rightmost root of det(M(exponent)) = 0.

    M is the characteristic matrix, in which lags and ages are Laplace transforms. The verdict is local: it says
    nothing of large disturbances. A point is `inaccurate` where a rate has no finite slope at the equilibrium, or
    where roots further right could not be ruled out.
    """

    def __init__(self, model: Model, inputs: tuple[str, ...], initial: Mapping[str, Any]) -> None:
        self._steady = Steady(model, inputs, initial)
        if model.strata:
            raise InputError("stability is not available for a model with groups")
        require_short_profiles(self._steady.system.formulas, "stability")
        self._linear = linear = Linearisation(self._steady.system)
        # A cohort that is written with lag() has a root of 0 too, where nobody dies in it.
        kept = {flow.source for flow in cohort_exits(linear.system)}
        kept |= set(self._steady.closed) - set(model.infected)
        self._conserved = np.array([node.op != "lag" and node.data in kept for node in linear.variables])
        self.columns = KINDS
        self.used_names = frozenset(self._steady.resolver.used)
        self.seconds_per_point = 3e-4 if linear.aged or linear.system.lags else 3e-5
        self._at_once = 4096
        if self._steady.needs_panels or len(linear.variables) > 16:
            self.seconds_per_point, self.worth_native, self._at_once = 2e-3, 512, 256
        self._at_rest = Kernel(self._slopes, 64)
        self._on_panel = Kernel(self._curves, 512)

    def _slopes(self, values: Mapping[str, Array], effort: Effort) -> tuple[Jacobians, Verdict]:
        point = self._steady.at(values, effort)
        state = point.states()[1]
        # Only R0 sees that a rate of infection is negative where nobody is infected.
        of_r0 = point.r0().verdict
        return self._linear.at(values, state), of_r0.where(of_r0.status == Status.invalid, state.verdict)

    def _curves(self, values: Mapping[str, Array], compartment: str) -> Array:
        return self._linear.curves(compartment, values, values[_START] + values[_WIDTH] * jnp.asarray(NODES))

    def __call__(self, points: Points) -> Answers:
        # Roots are differences of rates, which single precision would lose.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            slopes, (status, cause) = with_enough_effort(
                self._at_rest, points, self._steady, lambda found: found[1].status == Status.inaccurate, 1
            )
            has_state = status <= Status.inaccurate
            is_smooth = np.isfinite(slopes.constant).all((1, 2)) & np.isfinite(slopes.lagged).all((1, 2))
            root, pair = np.full((2, points.count), complex(np.nan, np.nan))
            is_sure, bound = np.zeros(points.count, bool), np.full(points.count, np.nan)
            wanted = np.flatnonzero(has_state & is_smooth)
            for start in range(0, len(wanted), self._at_once):
                some = wanted[start : start + self._at_once]
                root[some], pair[some], is_sure[some], bound[some] = self._roots(
                    points.take(some), rows(slopes, some)
                )
            stable = np.where((bound < 0) | (root.real >= 0), bound < 0, np.nan)
            imaginary, period = np.where(np.isnan([root, pair]), np.nan, [root.imag, 2 * np.pi / pair.imag])
        found = stable, root.real, imaginary, period, -pair.real
        columns = {column.name: values for column, values in zip(KINDS, found, strict=True)}
        is_unsure = (status == Status.ok) & ~is_sure
        cause = np.where(is_unsure, Cause.ROOTS.code(), cause)
        return Answers(np.where(is_unsure, Status.inaccurate, status), columns, cause=cause)

    def _roots(self, points: Points, slopes: Jacobians) -> Roots:
        linear = self._linear
        points = points.given(dict(zip(linear.level_names, np.asarray(slopes.levels).T, strict=True)))
        profiles = {name: self._profile(name, points, slopes.aged[name]) for name in linear.aged}
        return rightmost_roots(assembled(linear, slopes, profiles), self._conserved, points.device)

    def _profile(self, compartment: str, points: Points, resting: Resting) -> Profile:
        """Points that agree in all that the curves read share one profile."""
        aged = self._linear.aged[compartment]
        read = {leaf.data for curve in aged.curves for leaf in curve.leaves if leaf.op == "name"}
        read |= {self._linear.level_names[column] for column in aged.columns}
        keys = np.column_stack([resting.after, *(points.values[word] for word in read & set(points.values))])
        _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)

        def curves(owner: np.ndarray, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
            panels = points.take(firsts[owner]).given({_START: starts, _WIDTH: widths})
            return self._on_panel(
                replace(panels, expected=max(points.expected, 512)), compartment=compartment
            )

        return rows(profile(curves, rows(resting, firsts), aged.is_stepwise), places.ravel())
