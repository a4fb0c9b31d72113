"""All that a sweep asks, for any batch of its points."""

from collections import deque
from collections.abc import Mapping

import jax
import numpy as np

from jaxepi.engine.device import Device, Points
from jaxepi.equations.stationary import NoSteadyState
from jaxepi.errors import InputError, located
from jaxepi.model.integrals import integrals_in
from jaxepi.question.column import STATUS, refuse_twins
from jaxepi.question.derived import DerivedQuestion
from jaxepi.question.question import Answers, Question, worst
from jaxepi.simulation.question import DensityQuestion, SimulateQuestion
from jaxepi.simulation.section import Simulate, saved_times, stored_ages
from jaxepi.status import Status
from jaxepi.steady.question import NoReproductionNumber, SteadyQuestion
from jaxepi.steady.section import Outputs
from jaxepi.sweep.request import Request


class Evaluator:
    """Making one checks the request and compiles nothing. Calling it is thread-safe."""

    def __init__(self, request: Request) -> None:
        self._request = request
        simulate = request.simulate or Simulate()
        self.times = _times(request, simulate)
        self.ages = stored_ages(simulate.ages, self.times) if simulate.densities else np.zeros(0)
        self._decision = _decision(request, simulate, self.times)
        varied = asked.vary if (asked := request.optimize or request.fit) else ()
        inputs = tuple(dict.fromkeys((*request.swept, *varied)))
        self._questions = _questions(request, simulate, inputs, self.times, self.ages)
        if self._decision:
            self._decision.share(self._questions)

        questions = [self._decision, *self._questions] if self._decision else list(self._questions)
        self._derived = None
        if request.outputs.columns:
            numeric = [column.name for one in questions for column in one.columns if column.type != "string"]
            self._derived = DerivedQuestion(request.model, request.outputs.columns, inputs, numeric)
            questions.append(self._derived)
        columns = [STATUS, *(column for one in questions for column in one.columns if column.is_stored)]
        refuse_twins("point", *(column.name for column in columns))
        self.columns = {column.name: column for column in columns}
        self.trajectory_columns = tuple(
            name for one in (*self._questions, self._decision) if one for name in one.trajectory_columns
        )
        refuse_twins("point", "t", *self.trajectory_columns)
        self.density_columns = tuple(name for one in self._questions for name in one.density_columns)
        refuse_twins("point", "t", "age", *simulate.densities)
        self.used_names = frozenset().union(*(question.used_names for question in questions))
        self.is_worth_native = request.points >= min(question.worth_native for question in questions)
        self.chunk_hint = max(int(1 / sum(question.seconds_per_point for question in questions)), 1)
        if len(self.times):
            # A simulation can cost far more than its estimate, and a sweep of one part would keep to one core.
            self.chunk_hint = min(self.chunk_hint, max(request.points // 12, 64))

    def __call__(self, values: Mapping[str, np.ndarray], count: int, device: Device) -> Answers:
        points = Points(values, count, device, self._request.points)
        with jax.enable_x64(self._request.precision == "float64"):
            answers = [self._decision(points)] if self._decision else []
            is_unsolved = np.zeros(count, bool)
            for solution in (one.solution for one in answers):
                points = points.given(solution)
                is_unsolved |= np.isnan(list(solution.values())).any(0)
            answers += [_blanked(question(points), is_unsolved) for question in self._questions]
            status, cause = worst(answers)
            columns = {name: column for one in answers for name, column in one.columns.items()}
            if self._derived:
                columns |= self._derived(
                    points.given({name: columns[name].astype(float) for name in sorted(self._derived.reads)})
                ).columns
        return Answers(
            status,
            {STATUS.name: status} | {name: columns[name] for name in columns if name in self.columns},
            {name: paths for one in answers for name, paths in one.trajectories.items()},
            {name: paths for one in answers for name, paths in one.densities.items()},
            cause,
        )


_recent: deque[tuple[Request, Evaluator]] = deque(maxlen=4)


def evaluator_for(request: Request) -> Evaluator:
    """A sweep that is run again in the same process, with other values too, keeps its compiled kernels."""
    found = next((evaluator for known, evaluator in list(_recent) if known == request), None)
    if found is None:
        _recent.append((request, found := Evaluator(request)))
    return found


def _blanked(found: Answers, is_unsolved: np.ndarray) -> Answers:
    """A problem that has no solution has no columns at it, and that is no fault of the model's."""
    if not is_unsolved.any():
        return found

    def blank(column: np.ndarray) -> np.ndarray:
        return np.where(is_unsolved, "" if column.dtype.kind == "U" else np.nan, column.T).T

    columns, trajectories, densities = jax.tree.map(
        blank, (found.columns, found.trajectories, found.densities)
    )
    return Answers(
        np.where(is_unsolved, Status.ok, found.status), columns, trajectories, densities, found.cause
    )


def _times(request: Request, simulate: Simulate) -> np.ndarray:
    with located("[simulate]"):
        if request.fit and request.fit.time and None in (simulate.until, simulate.every):
            return request.fit.default_times(simulate)
        return saved_times(simulate)


# The questions that few sweeps need are imported by those that do, which keeps a cold start short.
def _decision(request: Request, simulate: Simulate, times: np.ndarray) -> Question | None:
    if request.optimize and request.fit:
        raise InputError(
            "a sweep has [optimize] or [fit], not both: fit first, and optimise at the fitted values"
        )
    if request.optimize:
        from jaxepi.optimize.question import OptimizeQuestion

        return OptimizeQuestion(
            request.model, request.swept, request.optimize, request.outputs, simulate, times
        )
    if request.fit:
        from jaxepi.fit.question import FitQuestion

        return FitQuestion(request.model, request.swept, request.fit, simulate, times)
    return None


def _thresholds(request: Request, simulate: Simulate, inputs: tuple[str, ...], is_optional: bool) -> Question:
    if request.outputs.period is None:
        return SteadyQuestion(
            request.model, inputs, request.outputs, simulate.initial, is_optional=is_optional
        )
    from jaxepi.periodic.question import PeriodicQuestion

    return PeriodicQuestion(request.model, inputs, request.outputs, simulate.initial)


def _questions(
    request: Request, simulate: Simulate, inputs: tuple[str, ...], times: np.ndarray, ages: np.ndarray
) -> list[Question]:
    only_simulates = len(times) > 0 and request.outputs == Outputs(columns=request.outputs.columns)
    only_simulates &= not integrals_in(request.outputs.columns)
    questions: list[Question] = []
    try:
        questions.append(_thresholds(request, simulate, inputs, only_simulates))
    except NoSteadyState:
        if not only_simulates:
            raise
        questions.append(NoReproductionNumber())
    if request.outputs.stability:
        from jaxepi.stability.question import StabilityQuestion

        questions.append(StabilityQuestion(request.model, inputs, simulate.initial))
    if len(times):
        questions.append(SimulateQuestion(request.model, inputs, simulate, times))
    if simulate.lyapunov:
        from jaxepi.lyapunov.question import LyapunovQuestion

        questions.append(LyapunovQuestion(request.model, inputs, simulate, times))
    if len(ages):
        questions.append(DensityQuestion(request.model, inputs, simulate, times, ages))
    return questions
