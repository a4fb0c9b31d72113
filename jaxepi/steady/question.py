"""R0, equilibria, the growth rate, critical values and elasticities, for a batch of points."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, NARROW_PANELS, AgeResolution
from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.groups import group_count
from jaxepi.errors import located
from jaxepi.model import Model
from jaxepi.model.integrals import integrals_in
from jaxepi.model.strata import spelt, split
from jaxepi.question.column import Column, each
from jaxepi.question.question import Answers, Question, names_of
from jaxepi.question.refinement import Attempt, refine
from jaxepi.status import Status
from jaxepi.steady import columns as kinds
from jaxepi.steady.binding import ThresholdProblem
from jaxepi.steady.measure import Measurement, by_column, measure
from jaxepi.steady.problem import Steady
from jaxepi.steady.section import Outputs

# Points in a sweep. From here on, a kernel with more fixed panels repays its compiling.
_WORTH_ANOTHER_KERNEL = 20_000
# A rough cost in seconds of one column, with closed forms. Panels take so many times as long.
_SECONDS_PER_COLUMN, _PANEL_FACTOR = 1e-7, 3
# XLA runs up to so many points side by side, and fewer if their matrices between groups would hold more entries.
_MOST_LANES, _MOST_ENTRIES = 256, 2**16


def refined_in_age(
    kernel: Kernel,
    points: Points,
    problem: ThresholdProblem,
    is_unsettled: Callable[[Any], np.ndarray],
    first: int = 0,
) -> Any:
    """A kernel's results at the `first` of the problem's resolutions, and at finer ones where they are unsettled."""
    resolutions = list(
        problem.age_resolutions[first:] if problem.needs_panels else problem.age_resolutions[:1]
    )
    # The adaptive propagator takes seconds to compile, and more fixed panels often make it needless.
    is_large = points.device.is_native or points.expected >= _WORTH_ANOTHER_KERNEL
    if len(resolutions) > 1 and resolutions[0] is AGE_RESOLUTIONS[0] and is_large:
        resolutions.insert(1, NARROW_PANELS)

    def attempt(resolution: Any, indices: np.ndarray) -> Attempt:
        found = kernel(
            points if len(indices) == points.count else points.take(indices), age_resolution=resolution
        )
        return Attempt(found, is_unsettled(found))

    return refine(attempt, resolutions, points.count)


class SteadyQuestion(Question):
    """The columns of [outputs] that come from R0 and from steady states."""

    of_equilibrium: tuple[Column, ...] = kinds.OF_EQUILIBRIUM

    def __init__(
        self,
        model: Model,
        inputs: tuple[str, ...],
        outputs: Outputs,
        initial: Mapping[str, Any],
        more: Sequence[Column] = (),
        is_optional: bool = False,
    ) -> None:
        """`more` are further columns. If R0 `is_optional`, a point where it fails gets NaN and the status `ok`."""
        self.steady = steady = self._problem(model, inputs, outputs, initial)
        self._is_optional, self.used_names = is_optional, frozenset(steady.resolver.used)
        parameter_names = dict.fromkeys(split(key)[0] for key in (*model.parameters, *inputs))
        used_parameters = [name for name in parameter_names if name in self.used_names]
        elastic = used_parameters if outputs.elasticities is True else map(spelt, outputs.elasticities or ())
        asked = [
            kinds.R0,
            *each(self.of_equilibrium * outputs.equilibrium, names_of(model)),
            *[kinds.GROWTH_RATE] * outputs.growth_rate,
            *(kind.of(spelt(name)) for name in outputs.critical for kind in kinds.OF_CRITICAL),
            *map(kinds.ELASTICITY.of, elastic),
            *map(kinds.INTEGRAL.of, steady.integrals),
        ]
        self.columns = list(dict.fromkeys((*asked, *more)))
        for column in (column for column in self.columns if column.about == ("parameters",)):
            with located(f"[outputs]: {'elasticities' if column.kind == kinds.ELASTICITY else 'critical'}"):
                steady.require_parameter(column.subject)
        groups = group_count(steady.equations.strata)
        self.seconds_per_point = (
            _SECONDS_PER_COLUMN
            * len(self.columns)
            * (_PANEL_FACTOR if steady.needs_panels else 1)
            * groups**2
        )
        self._kernel = Kernel(self._answer, min(max(_MOST_ENTRIES // groups**2, 1), _MOST_LANES))

    def _problem(
        self, model: Model, inputs: tuple[str, ...], outputs: Outputs, initial: Mapping[str, Any]
    ) -> ThresholdProblem:
        return Steady(model, inputs, initial, integrals=integrals_in(outputs.columns))

    def _answer(self, values: Mapping[str, Array], age_resolution: AgeResolution) -> Measurement:
        question = partial(measure, columns=self.columns, equations=self.steady.equations)
        return self.steady.answer(question, values, age_resolution)

    def __call__(self, points: Points) -> Answers:
        found = refined_in_age(self._kernel, points, self.steady, lambda found: found.is_unsettled)
        table, (status, cause) = by_column(found.values, self.columns, self.steady.equations), found.status
        if not self._is_optional:
            return Answers(status, table, cause=cause)
        table = {name: np.where(status == Status.ok, table[name], np.nan) for name in table}
        return Answers(np.zeros_like(status), table)


class NoReproductionNumber(Question):
    """For a sweep that only simulates a model that has no R0."""

    columns = (kinds.R0,)

    def __call__(self, points: Points) -> Answers:
        return Answers(np.zeros(points.count, np.int32), {kinds.R0.name: np.full(points.count, np.nan)})
