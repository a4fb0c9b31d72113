"""From the questions at one point to the values of columns."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.form import Equations
from jaxepi.equations.groups import group_count
from jaxepi.model.strata import array_input, elements
from jaxepi.numerics.status import SolverStatus
from jaxepi.question.column import Column
from jaxepi.status import Status
from jaxepi.steady import columns as kinds
from jaxepi.steady.critical import Threshold
from jaxepi.steady.reproduction import Result
from jaxepi.steady.states import SteadyState

Cells = Iterator[tuple[Column, Result]]


class Measurement(NamedTuple):
    """Of one point. The groups of a compartment or a flow come as one array, which `by_column` takes apart."""

    values: dict[str, Array]  # by column, and NaN where its status is worse than `inaccurate`
    status: SolverStatus  # the worst of all columns'
    is_unsettled: Array  # a finer resolution could improve on some column


def measure(point: Any, columns: Sequence[Column], equations: Equations) -> Measurement:
    """Ask a steady or a periodic point only what these columns need."""
    columns = list(dict.fromkeys(map(_holder, columns)))

    def subjects(*wanted: Column) -> list[str]:
        return list(dict.fromkeys(column.subject for column in columns if column.kind in wanted))

    r0 = point.r0()
    found, is_unsettled = {kinds.R0: r0}, []
    if subjects(*kinds.OF_EQUILIBRIUM, kinds.INTEGRAL):
        free = point.disease_free()
        found.update(_of_state(kinds.DFE, free, equations))
    if subjects(kinds.EQ, kinds.ENDEMIC_STATES, kinds.INTEGRAL):
        endemic, count = point.endemic(free)
        found.update(_of_state(kinds.EQ, endemic, equations))
        found[kinds.ENDEMIC_STATES] = Result(count, endemic.status)
        for name, value in point.integrals(endemic).items():
            found[kinds.INTEGRAL.of(name)] = Result(value, endemic.status)
    if subjects(kinds.GROWTH_RATE):
        growth = point.growth_rate()
        found[kinds.GROWTH_RATE] = Result(growth.value, r0.status.worst(growth.status))
    for name in subjects(*kinds.OF_CRITICAL):
        threshold = point.critical(name)
        found.update(_of_threshold(name, threshold, r0))
        is_unsettled.append(~threshold.is_settled)
    if names := subjects(kinds.ELASTICITY):
        elasticities, status = point.elasticities(names)
        status = r0.status.worst(status)
        for name, elasticity in zip(names, elasticities, strict=True):
            found[kinds.ELASTICITY.of(name)] = Result(elasticity, status)

    # Many columns share a status, which the kernel should look at once.
    statuses = {id(found[column].status): found[column].status for column in columns}.values()
    is_unsettled += [status.code == Status.inaccurate for status in statuses]
    worst = reduce(SolverStatus.worst, statuses)
    return Measurement(
        {column.name: _unless_failed(found[column]) for column in columns},
        worst,
        jnp.stack(is_unsettled).any() & (worst.code != Status.invalid),
    )


def _unless_failed(result: Result) -> Array:
    return jnp.where(result.status.code <= Status.inaccurate, jnp.asarray(result.value, float), jnp.nan)


def _of_state(kind: Column, state: SteadyState, equations: Equations) -> Cells:
    """The total of each compartment and named flow, and the array of its groups."""
    for name, values in state.by_group(equations).items():
        yield kind.of(name), Result(values.sum(), state.status)
        yield kind.of(array_input(name)), Result(values, state.status)


def _of_threshold(parameter: str, threshold: Threshold, r0: Result) -> Cells:
    """A point at which R0 merely has no value may still have a threshold, but an invalid one has none."""
    status = r0.status.where(r0.status.code == Status.invalid, threshold.status)
    side = jnp.where(threshold.outcome == Status.ok, threshold.is_safe_above, jnp.nan)
    values = threshold.value, threshold.outcome, side, threshold.at_lowest, threshold.at_highest
    for kind, value in zip(kinds.OF_CRITICAL, values, strict=True):
        yield kind.of(parameter), Result(value, status)


def _holder(column: Column) -> Column:
    """For one group's column, that of the array in which it comes."""
    is_element = column.kind in (kinds.DFE, kinds.EQ) and column.subject.endswith("]")
    return column.of(array_input(column.subject.partition("[")[0])) if is_element else column


def by_column(values: Mapping[str, Any], columns: Sequence[Column], equations: Equations) -> dict[str, Any]:
    """These columns, from a measurement's values. Those may have a first axis of points."""
    found = dict(values)
    for holder in dict.fromkeys(_holder(column) for column in columns if column.name not in values):
        word = holder.subject.partition("[")[0]
        strata, groups = equations.strata_of[word], values[holder.name]
        flat = groups.reshape(*groups.shape[: -len(strata)], group_count(strata))
        found |= {holder.of(name).name: flat[..., place] for place, name in enumerate(elements(word, strata))}
    return {column.name: found[column.name] for column in columns}
