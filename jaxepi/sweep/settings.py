"""`--set NAME=VALUE`: changes to a sweep that are given beside its file."""

import re
from collections.abc import Mapping
from typing import Any

from jaxepi.errors import InputError, located
from jaxepi.model.strata import identity
from jaxepi.question import values


def apply_settings(document: Mapping[str, Any], settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """A plain name sets a parameter or replaces its axis. A dotted one sets any key of the file."""
    for name, value in settings.items():
        with located(f"--set {name}"):
            keys = [key.strip() for key in re.split(r"\.(?![^\[]*\])", values.text(name))]
            keys = [key[1:-1] if re.fullmatch(r'"[^"]+"', key) else key for key in keys]
            if len(keys) == 1:
                grid = document.get("grid")
                is_axis = isinstance(grid, Mapping) and _as_spelt_in(grid, keys[0]) in grid
                keys.insert(0, "grid" if is_axis else "parameters")
            if len(keys) > 8 or not all(keys):
                raise InputError("needs a parameter's name, or a key such as simulate.until")
            document = _with_entry(document, keys, value)
    return document


def _as_spelt_in(table: Mapping[str, Any], key: str) -> str:
    same = (other for other in table if "[" in key and identity(other) == identity(key))
    return next(same, key)


def _with_entry(table: Any, keys: list[str], value: Any) -> dict[str, Any]:
    key, *deeper = keys
    if not isinstance(table, Mapping):
        raise InputError(f"what stands before '{key}' is not a table")
    key = _as_spelt_in(table, key)
    return {**table, key: _with_entry(table.get(key, {}), deeper, value) if deeper else value}
