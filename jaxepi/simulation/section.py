"""The [simulate] section, and the times and ages at which it saves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from jaxepi.design import limits
from jaxepi.design.axes import read_axis
from jaxepi.errors import InputError
from jaxepi.question import values

MAX_TIMES = 10**6
STARTS = ("disease_free", "equilibrium")
_USUAL_INTERVALS = 100  # between saved times, and between stored ages
_ROUNDING = 1e-12  # a multiple of `every` that is this close to `until` is not saved beside it


@dataclass(frozen=True)
class Simulate:
    """The [simulate] section. `until` is None where it only gives a closed population's `initial`."""

    until: float | None = None
    every: float | None = None  # None saves a hundred intervals
    initial: Mapping[str, float | str] = field(default_factory=dict)
    history: Mapping[str, float | str] = field(default_factory=dict)
    start: Literal["disease_free", "equilibrium"] | None = None
    tolerance: float = 1e-4
    trajectories: bool = True
    lyapunov: bool = False
    densities: tuple[str, ...] = ()  # compartments whose age density is stored
    ages: tuple[float, ...] = ()  # where it is stored; by default from 0 to `until`
    rt: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)  # formulas that are saved with the compartments

    @classmethod
    def from_dict(cls, section: Any, *, fitted: bool) -> "Simulate":
        """`fitted` says that the sweep has a [fit], whose data supply the times."""
        readers: dict[str, values.Reader[Any]] = {
            "until": values.positive,
            "every": values.positive,
            "initial": values.by_name(_amount),
            "history": values.by_name(values.formula),
            "start": values.one_of(*STARTS),
            "tolerance": _tolerance,
            "trajectories": values.flag,
            "lyapunov": values.flag,
            "densities": values.names,
            "ages": _ages,
            "rt": values.flag,
            "columns": values.by_name(lambda value: str(values.formula(value))),
        }
        given = values.fields(section, readers)
        if "until" not in given and not fitted and set(given) != {"initial"}:
            raise InputError("'until' is missing: the time at which the simulation ends")
        if given.get("ages") and not given.get("densities"):
            raise InputError("ages: needs 'densities', the compartments whose age density is stored")
        for key in ("rt", "columns"):
            if given.get(key) and given.get("trajectories") is False:
                raise InputError(f"{key}: this adds to the trajectories, so it needs `trajectories = true`")
        return cls(**given)


def _amount(value: Any) -> Any:
    """A number or a formula, or a list of them by group."""
    if isinstance(value, list | tuple) or np.ndim(value):
        return values.listed(_amount)(value)
    amount = values.formula(value)
    if isinstance(amount, float) and amount < 0:
        raise values.needs("a number of people that is not negative", value)
    return amount


def _tolerance(value: Any) -> float:
    if (tolerance := values.positive(value)) >= 1:
        raise values.needs("a share below 1, such as 1e-4", value)
    return tolerance


def _ages(value: Any) -> tuple[float, ...]:
    axis = read_axis(value)
    if axis.count > limits.AGES:
        raise InputError(f"at most {limits.AGES:,} ages can be stored")
    ages = axis.at(np.arange(axis.count))
    if not (np.isfinite(ages).all() and ages[0] >= 0 and (np.diff(ages) > 0).all()):
        raise InputError("needs finite ages in rising order, none below 0")
    return tuple(ages.tolist())


def saved_times(simulate: Simulate) -> np.ndarray:
    """From 0 in steps of `every`, and then `until` itself."""
    until = simulate.until
    if until is None:
        return np.zeros(0)
    every = until / _USUAL_INTERVALS if simulate.every is None else simulate.every
    if not (0 < until < math.inf and every > 0):
        raise InputError("`until` and `every` must be finite numbers above 0")
    if until / every > MAX_TIMES:
        raise InputError(f"every: that is {until / every:.3g} saved times, and the limit is {MAX_TIMES:,}")
    steps = np.arange(max(math.ceil(until / every * (1 - _ROUNDING)), 1))
    # Dividing by 10 gives 0.3 where multiplying by 0.1 does not.
    per_unit = round(1 / every)
    return np.append(steps / per_unit if per_unit * every == 1 else steps * float(min(every, until)), until)


def stored_ages(given: Sequence[float] | np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.array(given, float) if len(given) else np.linspace(0, times[-1], _USUAL_INTERVALS + 1)
