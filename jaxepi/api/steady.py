"""R0, critical values and equilibria."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.api.arguments import Binding, bound, checked_level, is_traced
from jaxepi.api.derivatives import differentiable, known
from jaxepi.api.records import Critical, Equilibrium, Totals, as_status
from jaxepi.equations.groups import group_count
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.problem import Periodic
from jaxepi.question.refinement import Attempt, refine
from jaxepi.status import Status
from jaxepi.steady.binding import ThresholdProblem
from jaxepi.steady.problem import Steady, SteadyPoint

Table = Mapping[str, Any] | None


def r0(
    model: Model | str,
    parameters: Table = None,
    *,
    initial: Table = None,
    period: float | str | None = None,
    resolution: int = 1,
) -> Array:
    """The reproduction number, or NaN where it is undefined or could not be had accurately.

    Args:
        model: A model, a built-in name, or the path of a model file.
        parameters: Numbers, formulas or functions in place of the model's defaults. One with groups may be an array.
        initial: Where a closed population starts. An open one needs none.
        period: The time after which the rates and pulses repeat, as a plain number or a formula of parameters.
        resolution: Of the integrals over age and over the period, from 0 to 2. A plain call raises it as needed.

    >>> import jax, jaxepi
    >>> print(f"{jaxepi.r0('vaccine_age', {'vaccination': 0.5}):.4f}")
    1.5208
    >>> slope = jax.grad(lambda v: jaxepi.r0("vaccine_age", {"vaccination": v}))(0.5)
    >>> print(f"{slope:.4f}")
    -2.8872
    """
    value, status = _ask(_r0, model, parameters, initial, resolution, period)
    return known(value, status == Status.ok)


def critical(
    model: Model | str,
    name: str,
    parameters: Table = None,
    *,
    initial: Table = None,
    period: float | str | None = None,
    resolution: int = 1,
) -> Critical:
    """The lowest value of the parameter `name`, within its bounds, at which R0 = 1. The rest is as for `r0`.

    >>> import jaxepi
    >>> found = jaxepi.critical("vaccine_age", "vaccination")
    >>> print(f"{found.value:.6f} {found.status}")
    0.774296 ok
    """
    found, status = _ask(_critical, model, parameters, initial, resolution, period, name)
    is_sound = status <= Status.inaccurate
    return Critical(
        known(found.value, status == Status.ok),
        as_status(jnp.where(status == Status.ok, found.outcome, status)),
        found.is_safe_above,
        known(found.at_lowest, is_sound),
        known(found.at_highest, is_sound),
        found.status.cause,
    )


def equilibrium(
    model: Model | str, parameters: Table = None, *, initial: Table = None, resolution: int = 1
) -> Equilibrium:
    """Where the disease settles, if it settles: a sweep's `stability` tells. The arguments are as for `r0`.

    >>> import jaxepi
    >>> state = jaxepi.equilibrium("vaccine_age", {"vaccination": 0.5})
    >>> print(f"{state['I']:.4f} {state.disease_free['S']:.2f} {state.endemic_states}")
    0.1605 49.48 1
    """
    (free, endemic, count), status = _ask(_states, model, parameters, initial, resolution, None)
    return Equilibrium(
        _known_state(*endemic), _known_state(*free), count, as_status(status), endemic[1].cause
    )


def _known_state(values: Totals, status: SolverStatus) -> Totals:
    return jax.tree.map(lambda value: known(value, status.code <= Status.inaccurate), values)  # type: ignore[no-any-return]


# Each question gives its answer, its status, and whether finer integrals could improve on them.
def _r0(steady: Steady, point: SteadyPoint) -> tuple[Any, Array, Array]:
    value, (status, _) = point.r0()
    return value, status, status == Status.inaccurate


def _critical(steady: Steady, point: SteadyPoint, name: str) -> tuple[Any, Array, Array]:
    steady.require_parameter(name)
    found = point.critical(name)
    return found, found.status.code, (found.status.code == Status.inaccurate) | ~found.is_settled


def _states(steady: Steady, point: SteadyPoint) -> tuple[Any, Array, Array]:
    free, endemic, count = point.states()
    states = (
        (Totals.of(one.by_group(steady.equations), steady.equations.strata_of), one.status)
        for one in (free, endemic)
    )
    return (*states, count), endemic.status.code, endemic.status.code == Status.inaccurate


def _ask(
    question: Callable[..., Any],
    model: Model | str,
    parameters: Table,
    initial: Table,
    resolution: int,
    period: Any,
    *details: str,
) -> tuple[Any, Array]:
    binding, values = bound(model, parameters, initial)
    level, steady = checked_level(resolution, len(AGE_RESOLUTIONS)), _steady(binding, _checked_period(period))

    def attempt(age_resolution: AgeResolution, _: Any) -> Attempt:
        answer, status, is_unsettled = _compiled(question, steady, age_resolution, details)(values)
        # A traced call cannot look at its own result, so it stays at the resolution that it was given.
        may_improve = steady.needs_panels and not is_traced(values, status) and bool(is_unsettled)
        return Attempt((answer, status), may_improve)

    return refine(attempt, steady.age_resolutions[level:])  # type: ignore[no-any-return]


def _checked_period(period: Any) -> float | str | None:
    if period is None or isinstance(period, str):
        return period
    try:
        return float(period)
    except (TypeError, ValueError):
        raise InputError(
            f"period: expected a plain number or a formula, got {period!r:.40}. To trace it, name a parameter"
        ) from None


@lru_cache(maxsize=128)
def _steady(binding: Binding, period: float | str | None) -> ThresholdProblem:
    model, inputs, initial = binding.model, binding.inputs, dict(binding.initial)
    steady = Steady(model, inputs, initial) if period is None else Periodic(model, inputs, period, initial)
    binding.require_used(steady.resolver.used)
    return steady


@lru_cache(maxsize=256)
def _compiled(
    question: Callable[..., Any],
    steady: ThresholdProblem,
    age_resolution: AgeResolution,
    details: tuple[str, ...],
) -> Callable[..., Any]:
    at_once = min(max(2**21 // group_count(steady.equations.strata) ** 2, 1), 128)
    return differentiable(
        lambda values: steady.answer(lambda point: question(steady, point, *details), values, age_resolution),
        at_once,
    )
