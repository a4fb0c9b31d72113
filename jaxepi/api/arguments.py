"""A call's arguments, parted into what decides the kernel and the numbers that it is given."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, suggestion
from jaxepi.fork import require_working_jax
from jaxepi.model import Model, load_model

Entries = tuple[tuple[str, Any], ...]


class Binding(NamedTuple):
    """Calls with equal bindings share their compiled code."""

    model: Model
    inputs: tuple[str, ...]
    given: tuple[str, ...]  # the parameters that the caller set
    initial: Entries
    history: Entries

    def require_used(self, used: Collection[str]) -> None:
        for name in self.given:
            if name not in used:
                known = [word for word in used if word not in self.inputs or word in self.given]
                raise InputError(
                    f"nothing uses '{name}', so it would change nothing. {suggestion(name, known)}"
                )


def bound(
    model: Model | str | Path, parameters: Any, initial: Any = None, history: Any = None
) -> tuple[Binding, dict[str, Array]]:
    require_working_jax()
    if not isinstance(model, Model | str | Path):
        raise InputError(f"model: expected a Model, a built-in name or a path, got {model!r:.40}")
    model = model if isinstance(model, Model) else load_model(model)
    parameters = _table("parameters", parameters)
    formulas = {name: value for name, value in parameters.items() if _is_formula(value)}
    values = {name: _scalar(name, value) for name, value in parameters.items() if name not in formulas}

    def entries(key: str, table: Any) -> Entries:
        """Numbers become inputs, so that they can be traced too."""
        found = dict(_table(key, table))
        for index, (compartment, value) in enumerate(found.items()):
            if not _is_formula(value):
                found[compartment] = f"{key}_entry_{index}"
                values[found[compartment]] = _scalar(f"{key}.{compartment}", value)
            elif isinstance(value, Mapping):
                raise InputError(
                    f"{key}.{compartment}: give a table of ages as a parameter, and name that here"
                )
        return tuple(found.items())

    first, past = entries("initial", initial), entries("history", history)
    model = model.with_parameters(formulas) if formulas else model
    return Binding(model, tuple(sorted(values)), tuple(parameters), first, past), values


def is_traced(*values: Any) -> bool:
    """Whether a transformation is at work, in which case nothing may depend on a result."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((values, jnp.zeros(()))))


def checked_level(resolution: Any, count: int) -> int:
    if not isinstance(resolution, int | np.integer) or not 0 <= resolution < count:
        raise InputError(f"resolution: expected a whole number from 0 to {count - 1}, got {resolution!r:.40}")
    return int(resolution)


def _table(key: str, table: Any) -> Mapping[str, Any]:
    if table is not None and not (
        isinstance(table, Mapping) and all(isinstance(name, str) for name in table)
    ):
        raise InputError(f"{key}: expected a dict of names and values, got {table!r:.40}")
    return table or {}


def _is_formula(value: Any) -> bool:
    return isinstance(value, str | Mapping) or callable(value)


def _scalar(place: str, value: Any) -> Array:
    try:
        array = (
            value if isinstance(value, Array) else np.asarray(float(value) if np.ndim(value) == 0 else value)
        )
    except (TypeError, ValueError):
        raise InputError(f"{place}: expected a number or a formula, got {value!r:.40}") from None
    if array.ndim:
        raise InputError(f"{place}: expected one number. For many, use jax.vmap or jaxepi.run")
    return array.astype(jnp.result_type(float))  # type: ignore[return-value]
