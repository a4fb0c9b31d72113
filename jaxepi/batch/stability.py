"""The columns of `stability`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxepi.ages.panels import EFFORTS, Effort
from jaxepi.analysis.stability.characteristic import assembled
from jaxepi.analysis.stability.linear import Linearisation, Slopes
from jaxepi.analysis.stability.polynomials import NODES
from jaxepi.analysis.stability.profile import profile
from jaxepi.analysis.stability.roots import Roots, rightmost_roots
from jaxepi.arrow import truths
from jaxepi.batch.request import Request
from jaxepi.batch.section import Found, Section
from jaxepi.engine.device import Points, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.status import Status
from jaxepi.steady.problem import Steady

_POINTS_AT_ONCE = 256
_START, _WIDTH = "panel start", "panel width"


def with_enough_effort(kernel: Kernel, points: Points, steady: Steady) -> tuple[Any, np.ndarray]:
    """A kernel's results and status, with more panels for the points that are `inaccurate`."""
    efforts = EFFORTS[1:] if steady.needs_panels else EFFORTS[:1]
    found = kernel(points, effort=efforts[0])
    for effort in efforts[1:]:
        if len(again := np.flatnonzero(found[1] == Status.inaccurate)):
            better = kernel(points.take(again), effort=effort)
            set_rows(found, again, better)
    return found


class StabilityColumns(Section):
    def __init__(self, request: Request, inputs: tuple[str, ...]) -> None:
        self._steady = Steady(request.model, inputs, request.simulate.initial if request.simulate else None)
        self._linear = linear = Linearisation(self._steady.system)
        numbers = ("root_real", "root_imag", "cycle_period", "cycle_decay")
        self.columns = {"stable": pa.bool_()} | dict.fromkeys(numbers, pa.float64())
        self.used_names = frozenset(self._steady.resolver.used)
        self.seconds_per_point = 3e-3 if linear.aged or linear.system.lags else 3e-5
        self._at_rest = Kernel(self._slopes, 64)
        self._on_panel = Kernel(self._curves, 512)

    def _slopes(self, values: Mapping[str, Array], effort: Effort) -> tuple[Slopes, Array]:
        point = self._steady.at(values, effort)
        state = point.states()[1]
        # Only R0 sees that a rate of infection is negative where nobody is infected.
        is_invalid = point.r0().status == Status.invalid
        return self._linear.at(values, state), jnp.where(is_invalid, Status.invalid, state.status)

    def _curves(self, values: Mapping[str, Array], compartment: str) -> Array:
        return self._linear.curves(compartment, values, values[_START] + values[_WIDTH] * jnp.asarray(NODES))

    def __call__(self, points: Points) -> Found:
        # Roots are differences of rates, which single precision would lose.
        with jax.enable_x64(True), np.errstate(all="ignore"):
            slopes, status = with_enough_effort(self._at_rest, points, self._steady)
            has_state = status <= Status.inaccurate
            is_smooth = np.isfinite(slopes.constant).all((1, 2)) & np.isfinite(slopes.lagged).all((1, 2))
            root, pair = np.full((2, points.count), complex(np.nan, np.nan))
            is_sure, bound = np.zeros(points.count, bool), np.full(points.count, np.nan)
            wanted = np.flatnonzero(has_state & is_smooth)
            for start in range(0, len(wanted), _POINTS_AT_ONCE):
                rows = wanted[start : start + _POINTS_AT_ONCE]
                some = jax.tree.map(lambda part, rows=rows: part[rows], slopes)
                root[rows], pair[rows], is_sure[rows], bound[rows] = self._roots(points.take(rows), some)
            columns = {
                "stable": truths(bound < 0, (bound < 0) | (root.real >= 0)),
                "root_real": root.real,
                "root_imag": np.where(np.isnan(root), np.nan, root.imag),
                "cycle_period": np.where(np.isnan(pair), np.nan, 2 * np.pi / pair.imag),
                "cycle_decay": -pair.real,
            }
        return Found(np.maximum(status, np.where(is_sure, Status.ok, Status.inaccurate)), columns)

    def _roots(self, points: Points, slopes: Slopes) -> Roots:
        linear = self._linear
        points = points.given(dict(zip(linear.level_names, np.asarray(slopes.levels).T, strict=True)))

        def curves(compartment: str, owner: np.ndarray, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
            panels = points.take(owner).given({_START: starts, _WIDTH: widths})
            return self._on_panel(
                Points(panels.values, panels.count, points.device, max(points.expected, 512)),
                compartment=compartment,
            )

        profiles = {
            name: profile(partial(curves, name), slopes.aged[name], aged.is_stepwise)
            for name, aged in linear.aged.items()
        }
        conserved = np.array(linear.is_uninfected) & self._steady.is_closed
        return rightmost_roots(assembled(linear, slopes, profiles), conserved)
