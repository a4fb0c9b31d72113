"""All that a sweep asks, for any batch of its points."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxepi.arrow import floats, is_numeric, statuses
from jaxepi.batch.derived import DerivedColumns
from jaxepi.batch.request import Answers, Outputs, Request, Simulate
from jaxepi.batch.section import Found, Section
from jaxepi.batch.simulated import SimulatedColumns
from jaxepi.batch.steady import NoReproductionNumber, SteadyColumns
from jaxepi.batch.times import saved_times, stored_ages
from jaxepi.engine.device import Device, Points
from jaxepi.errors import InputError, located
from jaxepi.status import Status
from jaxepi.steady.network import NoSteadyState


class Evaluator:
    """Making one checks the request and compiles nothing. Calling it is thread-safe."""

    def __init__(self, request: Request) -> None:
        self._request = request
        simulate = request.simulate or Simulate()
        self.times = _times(request)
        self.ages = stored_ages(simulate.ages, self.times) if simulate.densities else np.zeros(0)
        self._decision = _decision(request, self.times)
        varied = (request.optimize or request.fit).vary if self._decision else ()
        inputs = tuple(dict.fromkeys((*request.swept, *varied)))
        self._sections = _sections(request, inputs, self.times, self.ages)
        if self._decision:
            self._decision.share(self._sections)

        sections = [self._decision, *self._sections] if self._decision else list(self._sections)
        self._derived = None
        if request.outputs.columns:
            numeric = [name for one in sections for name, kind in one.columns.items() if is_numeric(kind)]
            self._derived = DerivedColumns(request, inputs, numeric)
            sections.append(self._derived)
        _refuse_twins("point", "status", *(name for section in sections for name in section.columns))
        self.columns = {"status": pa.string()} | {
            name: kind for one in sections for name, kind in one.columns.items()
        }
        self.trajectory_columns = tuple(
            name for one in (*self._sections, self._decision) if one for name in one.trajectory_columns
        )
        _refuse_twins("point", "t", *self.trajectory_columns)
        _refuse_twins("point", "t", "age", *simulate.densities)
        self.used_names = frozenset().union(*(section.used_names for section in sections))
        self.is_worth_native = request.points >= min(section.worth_native for section in sections)
        self.chunk_hint = max(int(1 / sum(section.seconds_per_point for section in sections)), 1)

    def __call__(self, values: Mapping[str, np.ndarray], count: int, device: Device) -> Answers:
        points = Points(values, count, device, self._request.points)
        with jax.enable_x64(self._request.precision == "float64"):
            parts = [self._decision(points)] if self._decision else []
            is_unsolved = np.zeros(count, bool)
            for solution in (part.solution for part in parts):
                points = points.given(solution)
                is_unsolved |= np.isnan(list(solution.values())).any(0)
            parts += [_blanked(section(points), is_unsolved) for section in self._sections]
            status = np.max([part.status for part in parts], axis=0)
            columns = {name: column for part in parts for name, column in part.columns.items()}
            if self._derived:
                columns |= self._derived(
                    points.given({name: floats(columns[name]) for name in sorted(self._derived.reads)})
                ).columns
        return Answers(
            {"status": statuses(status), **columns},
            {name: paths for part in parts for name, paths in part.trajectories.items()},
            {name: paths for part in parts for name, paths in part.densities.items()},
        )


_recent: deque[tuple[Request, Evaluator]] = deque(maxlen=4)


def evaluator_for(request: Request) -> Evaluator:
    """A sweep that is run again in the same process, with other values too, keeps its compiled kernels."""
    found = next((evaluator for known, evaluator in list(_recent) if known == request), None)
    if found is None:
        _recent.append((request, found := Evaluator(request)))
    return found


def _blanked(found: Found, is_unsolved: np.ndarray) -> Found:
    """A problem that has no solution has no columns at it, and that is no fault of the model's."""
    if not is_unsolved.any():
        return found

    def blank(column: Any) -> Any:
        if isinstance(column, pa.Array):
            return column.take(pa.array(np.arange(len(column)), mask=is_unsolved))
        return np.where(is_unsolved, np.nan, column.T).T

    tables = (
        {name: blank(column) for name, column in table.items()}
        for table in (found.columns, found.trajectories, found.densities)
    )
    return Found(np.where(is_unsolved, Status.ok, found.status), *tables)


def _times(request: Request) -> np.ndarray:
    simulate = request.simulate or Simulate()
    with located("[simulate]"):
        if request.fit and None in (simulate.until, simulate.every):
            return request.fit.default_times(simulate)
        return saved_times(simulate)


# The sections that few sweeps need are imported by those that do, which keeps a cold start short.
def _decision(request: Request, times: np.ndarray) -> Section | None:
    if request.optimize and request.fit:
        raise InputError(
            "a sweep has [optimize] or [fit], not both: fit first, and optimise at the fitted values"
        )
    if request.optimize:
        from jaxepi.batch.optimize import OptimizeColumns

        return OptimizeColumns(request, times)
    if request.fit:
        from jaxepi.batch.fit import FitColumns

        return FitColumns(request, times)
    return None


def _sections(
    request: Request, inputs: tuple[str, ...], times: np.ndarray, ages: np.ndarray
) -> list[Section]:
    only_simulates = len(times) > 0 and request.outputs == Outputs(columns=request.outputs.columns)
    sections: list[Section] = []
    try:
        sections.append(SteadyColumns(request, inputs, is_optional=only_simulates))
    except NoSteadyState:
        if not only_simulates:
            raise
        sections.append(NoReproductionNumber())
    if request.outputs.stability:
        from jaxepi.batch.stability import StabilityColumns

        sections.append(StabilityColumns(request, inputs))
    if len(times):
        sections.append(SimulatedColumns(request, inputs, times))
    if request.simulate and request.simulate.lyapunov:
        from jaxepi.batch.lyapunov import LyapunovColumns

        sections.append(LyapunovColumns(request, inputs, times))
    if len(ages):
        from jaxepi.batch.densities import DensityColumns

        sections.append(DensityColumns(request, inputs, times, ages))
    return sections


def _refuse_twins(*names: str) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(
                f"two columns of the results would be called '{name}'. Rename a column, flow or compartment"
            )
        seen.add(name)
