"""A call's arguments, parted into what decides the kernel and the numbers that it is given."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, located, suggestion
from jaxepi.fork import require_working_jax
from jaxepi.model import Model, load_model
from jaxepi.model.parameters import Key, by_labels
from jaxepi.model.strata import array_input, split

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
            if split(name)[0] not in used:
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
    values: dict[str, Array] = {}

    def array_named(word: str, key: Key, place: str, value: Any) -> str:
        """Makes the array an input. Gives the formula that reads it with the key's indices."""
        values[array_input(word)] = _array(place, key, value)
        strata = ", ".join(index.stratum.name for index in key.indices)
        if model._strata_of.get(word) != tuple(index.stratum for index in key.indices):
            formulas[f"{word}[{strata}]"] = 0
        return f"{word}[{', '.join(index.variable for index in key.indices)}]"

    for index, (name, value) in enumerate(parameters.items()):
        if name in formulas:
            continue
        if (key := _key_of_array(model, name, value)) is None:
            values[name] = _scalar(name, value)
        elif key.is_whole:
            array_named(key.word, key, name, value)
        else:
            formulas[name] = array_named(f"parameters_entry_{index}", key, name, value)

    def entries(section: str, table: Any) -> Entries:
        """Numbers become inputs, so that they can be traced too."""
        found = {}
        for index, (written, value) in enumerate(_table(section, table).items()):
            word, place = f"{section}_entry_{index}", f"{section}.{written}"
            if isinstance(value, Mapping):
                raise InputError(f"{place}: give a table of ages as a parameter, and name that here")
            if _is_formula(value):
                found[written] = _hashable(value)
            elif (key := _key_of_array(model, written, value)) is None:
                found[written], values[word] = word, _scalar(place, value)
            else:
                formula = array_named(word, key, place, value)
                found[written if "[" in written else formula.replace(word, written, 1)] = formula
        return tuple(found.items())

    first, past = entries("initial", initial), entries("history", history)
    changed = model.with_parameters(formulas) if formulas else model
    return Binding(changed, tuple(sorted(values)), tuple(parameters), first, past), values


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
    if isinstance(value, list | tuple):
        return any(map(_is_formula, value))
    return isinstance(value, str | Mapping) or callable(value)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def _key_of_array(model: Model, written: str, value: Any) -> Key | None:
    """The key, if it has groups and the value is one for each."""
    if not model.strata or not (isinstance(value, list | tuple) or np.ndim(value)):
        return None
    with located(written):
        key = model._key(written)
    return key if key.indices else None


def _array(place: str, key: Key, value: Any) -> Array:
    shape = tuple(len(index.stratum) for index in key.indices)
    wanted = " by ".join(f"{len(index.stratum)} ({index.stratum.name})" for index in key.indices)
    with located(place):
        value = by_labels(value, key)
    try:
        array = jnp.asarray(value, jnp.result_type(float))
    except (TypeError, ValueError):
        raise InputError(f"{place}: expected {wanted} numbers, got {value!r:.40}") from None
    if array.shape != shape:
        raise InputError(
            f"{place}: expected one number or {wanted}, got {' by '.join(map(str, array.shape))}"
        )
    return array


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
