"""A sweep, with all that is needed to check it."""

import json
import zlib
from typing import Any, NamedTuple

import numpy as np

from benchmarks.reference.equations import Equations


class Case(NamedTuple):
    name: str
    traits: list[str]
    sweep: dict[str, Any]
    equations: Equations
    points: list[dict[str, float]]  # the parameters of the equations
    times: np.ndarray  # the saved times of the equations
    peaks: list[str]
    units: dict[
        str, np.ndarray
    ]  # by column and point, what 1 in the equations is in the sweep, if it is not 1
    period: float | None = None  # of the equations, if the sweep gives one

    def sweep_file(self) -> str:
        sections = {name: value for name, value in self.sweep.items() if isinstance(value, dict)}
        lines = [f"{name} = {_toml(value)}" for name, value in self.sweep.items() if name not in sections]
        for name, section in sections.items():
            lines += ["", f"[{name}]"]
            for key, value in section.items():
                if key == "columns":
                    lines += [f"columns.{_key(column)} = {_toml(values)}" for column, values in value.items()]
                elif key == "flows":
                    lines += ["flows = [", *(f"  {_toml(flow)}," for flow in value), "]"]
                else:
                    lines.append(f"{key} = {_toml(value)}")
        return "\n".join(lines).strip()


def _key(key: str) -> str:
    return key if key.isidentifier() else json.dumps(key)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    return json.dumps(value)


def stream(*keys: int | str) -> np.random.Generator:
    """Random numbers that depend on the keys alone, so that one choice never shifts another."""
    return np.random.default_rng([zlib.crc32(str(key).encode()) for key in keys])


def log_uniform(random: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    return low * (high / low) ** random.random(count)
