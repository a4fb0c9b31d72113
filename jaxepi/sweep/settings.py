"""`--set NAME=VALUE`: changes to a sweep that are given beside its file."""

from collections.abc import Mapping
from typing import Any

from jaxepi.errors import InputError, located
from jaxepi.question import values


def apply_settings(document: Mapping[str, Any], settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """A plain name sets a parameter or replaces its axis. A dotted one sets any key of the file."""
    for name, value in settings.items():
        with located(f"--set {name}"):
            keys = [key.strip() for key in values.text(name).split(".")]
            if len(keys) == 1:
                grid = document.get("grid")
                keys.insert(0, "grid" if isinstance(grid, Mapping) and keys[0] in grid else "parameters")
            if len(keys) > 8 or not all(keys):
                raise InputError("needs a parameter's name, or a key such as simulate.until")
            document = _with_entry(document, keys, value)
    return document


def _with_entry(table: Any, keys: list[str], value: Any) -> dict[str, Any]:
    key, *deeper = keys
    if not isinstance(table, Mapping):
        raise InputError(f"what stands before '{key}' is not a table")
    return {**table, key: _with_entry(table.get(key, {}), deeper, value) if deeper else value}
