"""Roots for a batch of points of a model without groups, as zeros of its characteristic determinant."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.device import Points, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.form import Equations
from jaxepi.model.expression import size
from jaxepi.stability.characteristic import assembled
from jaxepi.stability.linear import Resting, ScalarJacobians, ScalarLinearisation, is_conserving
from jaxepi.stability.polynomials import NODES
from jaxepi.stability.profile import Profile, profile
from jaxepi.stability.roots import Roots, no_roots, rightmost_roots
from jaxepi.steady.states import SteadyState

_START, _WIDTH = "panel start", "panel width"


class ByDeterminant:
    """Lags and ages are Laplace transforms in the characteristic matrix, so every frequency is exact."""

    def __init__(self, equations: Equations, conserved: Collection[str | None]) -> None:
        self._linear = linear = ScalarLinearisation(equations)
        owners = [None if node.op == "lag" else node.data for node in linear.variables]
        self._is_conserved = np.array([bool(owner) and owner in conserved for owner in owners])
        self._is_infected = np.array([owner in equations.infected for owner in owners])
        self._sizes = [linear.read.index(size(owner)) if owner else 0 for owner in owners]
        self.seconds_per_point = 3e-4 if linear.aged or equations.lags else 3e-5
        self.at_once, self.worth_native = 4096, 2048
        if not all(aged.is_stepwise for aged in linear.aged.values()):
            self.seconds_per_point, self.at_once, self.worth_native = 5e-4, 2048, 512
            if any(aged.columns for aged in linear.aged.values()):  # then no two points share a profile
                self.seconds_per_point, self.at_once = 3e-3, 256
        if len(linear.variables) > 16:
            self.seconds_per_point, self.at_once = 10 * self.seconds_per_point, 256
        self._on_panel = Kernel(self._curves, 512)

    def at_rest(self, values: Mapping[str, Array], state: SteadyState) -> ScalarJacobians:
        return self._linear.at(values, state)

    def _curves(self, values: Mapping[str, Array], compartment: str) -> Array:
        return self._linear.curves(compartment, values, values[_START] + values[_WIDTH] * jnp.asarray(NODES))

    def __call__(self, points: Points, slopes: ScalarJacobians) -> Roots:
        linear, found = self._linear, no_roots(points.count)
        smooth = np.flatnonzero(
            np.isfinite(slopes.constant).all((1, 2)) & np.isfinite(slopes.lagged).all((1, 2))
        )
        if len(smooth):
            points, slopes = points.take(smooth), rows(slopes, smooth)
            points = points.given(dict(zip(linear.level_names, np.asarray(slopes.levels).T, strict=True)))
            profiles = {name: self._profile(name, points, slopes.aged[name]) for name in linear.aged}
            conserved = is_conserving(self._is_conserved, self._is_infected, slopes.levels[:, self._sizes])
            set_rows(found, smooth, rightmost_roots(assembled(linear, slopes, profiles), conserved, points))
        return found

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
