"""`simulate`: one point's trajectory, refined to the tolerance in a plain call, and at one level in a traced one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.api.arguments import Binding, bound, checked_level, is_traced
from jaxepi.api.derivatives import differentiable, known
from jaxepi.api.records import Totals, Trajectory, as_status
from jaxepi.engine.device import Points
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.packing import Packing
from jaxepi.model.series import warn_of_series_outside
from jaxepi.simulation.comparison import Refined
from jaxepi.simulation.past.densities import Densities
from jaxepi.simulation.problem import Amend, Simulation
from jaxepi.simulation.refine import Refiner, at_one_level
from jaxepi.simulation.resolution import COMPARED_LEVELS
from jaxepi.simulation.section import Simulate, saved_times, stored_ages

Table = Mapping[str, Any] | None


def simulate(
    model: Model | str,
    parameters: Table = None,
    *,
    until: float,
    every: float | None = None,
    initial: Table = None,
    start: str | None = None,
    history: Table = None,
    tolerance: float = 1e-4,
    densities: Sequence[str] = (),
    ages: Any = None,
    rt: bool = False,
    columns: Mapping[str, str] | None = None,
    resolution: int = 1,
) -> Trajectory:
    """The course of the epidemic. The keywords are those of a sweep's [simulate].

    A plain call refines until it meets the tolerance. Under `jit`, `vmap` or a derivative the work is fixed by
    `resolution`, from 0 to 5, and a miss shows as the status `inaccurate`. Parameters and the numbers in `initial`
    and `history` may be traced; the times and the tolerance may not.

    >>> import jaxepi
    >>> path = jaxepi.simulate("vaccine_stages", until=100, every=1, initial={"S": 100, "I": 1})
    >>> print(f"{path['I'][-1]:.3f} {path.peak['I']:.2f} {path.status}")
    0.145 6.39 ok
    """
    if any(isinstance(setting, jax.core.Tracer) for setting in (until, every, tolerance)):
        raise InputError("`until`, `every` and `tolerance` must be plain numbers, not traced ones")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance: expected a share between 0 and 1, such as 1e-4, got {tolerance!r:.40}")
    level = checked_level(resolution, COMPARED_LEVELS)
    binding, values = bound(model, parameters, initial, history)
    span = Simulate(float(until), None if every is None else float(every))
    own = Simulate.from_dict({"until": 1, "rt": rt, "columns": columns or {}}, fitted=False)
    times, simulation = saved_times(span), _simulation(binding, start, own.rt, tuple(own.columns.items()))
    warn_of_series_outside(
        binding.model.parameters, simulation.resolver.used - set(binding.inputs), times[-1]
    )

    def solved(simulation: Simulation, amend: Amend | None = None) -> Refined:
        if is_traced(values):
            return _traceable(simulation, amend, level, float(tolerance))(values, times)
        points = Points({name: np.asarray(value)[None] for name, value in values.items()}, 1)
        refined = _refiner(simulation, amend, span.until, span.every, float(tolerance))(points)
        return jax.tree.map(lambda column: jnp.asarray(column[0]), refined)

    def named(packing: Packing, table: Array) -> Totals:
        return jax.tree.map(known, Totals.unpacked(packing, table))

    wanted = (densities,) if isinstance(densities, str) else tuple(densities)
    if ages is not None and not wanted:
        raise InputError("ages: needs `densities`, the compartments whose age density is wanted")
    ages = stored_ages(() if ages is None else np.ravel(ages), times) if wanted else np.zeros(0)
    reader = _densities(binding, start, wanted, tuple(times), tuple(ages)) if wanted else None
    found, by_age = solved(simulation), Totals()
    status, cause, error = found.status, found.cause, found.error
    if reader:
        second = solved(reader.simulation, reader.amend)
        by_age = named(reader.stored, second.saved.reshape(len(times), len(ages), -1))
        cause = jnp.where(second.status > status, second.cause, cause)
        status, error = jnp.maximum(status, second.status), jnp.maximum(error, second.error)
    return Trajectory(
        jnp.asarray(times),
        named(simulation.structure.saved, found.saved),
        named(simulation.structure.peaks, found.peaks),
        named(simulation.structure.peaks, found.peak_times),
        jnp.asarray(ages),
        by_age,
        as_status(status),
        error,
        cause,
    )


def _section(binding: Binding, start: Any, densities: tuple[str, ...] = ()) -> Simulate:
    return Simulate(None, None, dict(binding.initial), dict(binding.history), start, densities=densities)


@lru_cache(maxsize=128)
def _simulation(binding: Binding, start: str | None, rt: bool, columns: tuple) -> Simulation:
    section = replace(_section(binding, start), rt=rt, columns=dict(columns))
    simulation = Simulation(binding.model, binding.inputs, section, has_columns=True)
    binding.require_used(simulation.resolver.used)
    return simulation


@lru_cache(maxsize=16)
def _densities(
    binding: Binding, start: str | None, compartments: tuple[str, ...], times: tuple, ages: tuple
) -> Densities:
    section = _section(binding, start, compartments)
    return Densities(binding.model, binding.inputs, section, np.array(times), np.array(ages))


@lru_cache(maxsize=128)
def _refiner(
    simulation: Simulation, amend: Amend | None, until: float, every: float | None, tolerance: float
) -> Refiner:
    return Refiner(simulation, saved_times(Simulate(until, every)), tolerance, amend)


@lru_cache(maxsize=128)
def _traceable(
    simulation: Simulation, amend: Amend | None, level: int, tolerance: float
) -> Callable[..., Refined]:
    """Cached, so that JAX meets the same function again and need not trace it."""
    return differentiable(partial(at_one_level, simulation, amend, level, tolerance))
