"""R0, equilibria, the growth rate, critical values and elasticities, for a batch of points."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, NARROW_PANELS, AgeResolution
from jaxepi.engine.device import Points, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.groups import group_count
from jaxepi.errors import located
from jaxepi.model import Model
from jaxepi.model.integrals import integrals_in
from jaxepi.model.strata import array_input, elements, spelt, split
from jaxepi.numerics.status import SolverStatus
from jaxepi.question.column import Column, each
from jaxepi.question.question import Answers, Question, names_of
from jaxepi.status import Status
from jaxepi.steady import columns as kinds
from jaxepi.steady.problem import Steady, SteadyPoint
from jaxepi.steady.section import Outputs
from jaxepi.steady.states import SteadyState

_WORTH_ANOTHER_KERNEL = 20_000  # points


def measured(
    point: SteadyPoint, columns: Sequence[Column]
) -> tuple[dict[str, Array], dict[str, SolverStatus], Array]:
    """At one point: each column's value and verdict, and whether more effort could improve on any.

    The groups of a compartment or flow come as one array, which `by_column` takes apart.
    """
    columns = list(dict.fromkeys(map(_holder, columns)))
    found: dict[Column, tuple[Any, SolverStatus]] = {}
    doubts, r0 = [], point.r0()

    def subjects(*wanted: Column) -> list[str]:
        return list(dict.fromkeys(column.subject for column in columns if column.kind in wanted))

    def add_state(kind: Column, state: SteadyState) -> None:
        for name, values in point.by_group(state).items():
            found[kind.of(name)] = values.sum(), state.status
            found[kind.of(array_input(name))] = values, state.status

    found[kinds.R0] = r0
    if subjects(*kinds.OF_EQUILIBRIUM, kinds.INTEGRAL):
        free = point.disease_free()
        add_state(kinds.DFE, free)
    if subjects(kinds.EQ, kinds.ENDEMIC_STATES, kinds.INTEGRAL):
        endemic, count = point.endemic(free)
        add_state(kinds.EQ, endemic)
        found[kinds.ENDEMIC_STATES] = count, endemic.status
        for name, value in point.integrals(endemic).items():
            found[kinds.INTEGRAL.of(name)] = value, endemic.status
    if subjects(kinds.GROWTH_RATE):
        growth = point.growth_rate()
        found[kinds.GROWTH_RATE] = growth.value, r0.status.worst(growth.status)
    for name in subjects(*kinds.OF_CRITICAL):
        threshold = point.critical(name)
        side = jnp.where(threshold.outcome == Status.ok, threshold.is_safe_above, jnp.nan)
        values = threshold.value, threshold.outcome, side, threshold.at_lowest, threshold.at_highest
        status = r0.status.where(r0.status.code == Status.invalid, threshold.status)
        found |= {
            kind.of(name): (value, status) for kind, value in zip(kinds.OF_CRITICAL, values, strict=True)
        }
        doubts.append(~threshold.is_settled)
    if names := subjects(kinds.ELASTICITY):
        slopes, status = point.elasticities(names)
        status = r0.status.worst(status)
        found |= {
            kinds.ELASTICITY.of(name): (slope, status) for name, slope in zip(names, slopes, strict=True)
        }
    statuses = {column.name: found[column][1] for column in columns}
    doubts += [status.code == Status.inaccurate for status in _distinct(statuses)]
    return (
        {column.name: jnp.asarray(found[column][0], float) for column in columns},
        statuses,
        jnp.stack(doubts).any(),
    )


def _holder(column: Column) -> Column:
    """For one group's column, that of the array in which it comes."""
    is_element = column.kind in (kinds.DFE, kinds.EQ) and column.subject.endswith("]")
    return column.of(array_input(column.subject.partition("[")[0])) if is_element else column


def by_column(table: Mapping[str, Any], columns: Sequence[Column], steady: Steady) -> dict[str, Any]:
    """These columns, from what `measured` gives. Its arrays may have a first axis of points."""
    found = dict(table)
    for holder in dict.fromkeys(_holder(column) for column in columns if column.name not in table):
        word = holder.subject.partition("[")[0]
        strata, values = steady.equations.strata_of[word], table[holder.name]
        flat = values.reshape(*values.shape[: -len(strata)], group_count(strata))
        found |= {holder.of(name).name: flat[..., place] for place, name in enumerate(elements(word, strata))}
    return {column.name: found[column.name] for column in columns}


def _distinct(statuses: Mapping[str, SolverStatus]) -> list[SolverStatus]:
    return list({id(status): status for status in statuses.values()}.values())


def with_enough_effort(
    kernel: Kernel, points: Points, steady: Steady, is_doubtful: Callable[[Any], np.ndarray], first: int = 0
) -> Any:
    """A kernel's results at the `first` of the efforts, and at further ones for the points that are then doubtful."""
    age_resolutions = steady.age_resolutions[first:] if steady.needs_panels else steady.age_resolutions[:1]
    found, further = kernel(points, age_resolution=age_resolutions[0]), age_resolutions[1:]
    # Panels that split themselves take many seconds to compile natively, and these often make them needless.
    is_large = points.device.is_native or points.expected >= _WORTH_ANOTHER_KERNEL
    if further and age_resolutions[0] is AGE_RESOLUTIONS[0] and is_large:
        further = (NARROW_PANELS, *further)
    for age_resolution in further:
        if len(again := np.flatnonzero(is_doubtful(found))):
            set_rows(found, again, kernel(points.take(again), age_resolution=age_resolution))
    return found


class SteadyQuestion(Question):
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
        """`more` are further columns. Where R0 `is_optional`, a point that has none keeps its status."""
        self.steady = steady = self._problem(model, inputs, outputs, initial)
        self._is_optional, self.used_names = is_optional, frozenset(steady.resolver.used)
        words = dict.fromkeys(split(key)[0] for key in (*model.parameters, *inputs))
        everything = [word for word in words if word in self.used_names]
        elastic = everything if outputs.elasticities is True else map(spelt, outputs.elasticities or ())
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
        self.seconds_per_point = 1e-7 * len(self.columns) * (3 if steady.needs_panels else 1) * groups**2
        self._kernel = Kernel(self._answer, min(max(2**16 // groups**2, 1), 256))

    def _problem(
        self, model: Model, inputs: tuple[str, ...], outputs: Outputs, initial: Mapping[str, Any]
    ) -> Steady:
        return Steady(model, inputs, initial, integrals=integrals_in(outputs.columns))

    def _answer(
        self, values: Mapping[str, Array], age_resolution: AgeResolution
    ) -> tuple[dict[str, Array], SolverStatus, Array]:
        return self.steady.answer(self._at_point, values, age_resolution)

    def _at_point(self, point: SteadyPoint) -> tuple[dict[str, Array], SolverStatus, Array]:
        table, statuses, is_doubtful = measured(point, self.columns)
        status = reduce(SolverStatus.worst, _distinct(statuses))
        table = {
            name: jnp.where(statuses[name].code <= Status.inaccurate, table[name], jnp.nan) for name in table
        }
        return table, status, is_doubtful & (status.code != Status.invalid)

    def __call__(self, points: Points) -> Answers:
        table, (status, cause), _ = with_enough_effort(
            self._kernel, points, self.steady, lambda found: found[2]
        )
        table = by_column(table, self.columns, self.steady)
        if not self._is_optional:
            return Answers(status, table, cause=cause)
        return Answers(
            0 * status, {name: np.where(status == Status.ok, table[name], np.nan) for name in table}
        )


class NoReproductionNumber(Question):
    """For a sweep that only simulates a model that has no R0."""

    columns = (kinds.R0,)

    def __call__(self, points: Points) -> Answers:
        return Answers(np.zeros(points.count, np.int32), {kinds.R0.name: np.full(points.count, np.nan)})
