"""The [optimize] section: a formula to minimise, its constraints, and the parameters that may vary."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxepi.errors import InputError
from jaxepi.question import values
from jaxepi.search.ranges import Ranges, read_ranges, read_starts

_STARTS = 32
_MOST_CONSTRAINTS = 100


@dataclass(frozen=True)
class Optimize:
    minimize: str
    vary: Ranges
    subject_to: tuple[str, ...] = ()
    starts: int = _STARTS

    @classmethod
    def from_dict(cls, section: Mapping[str, Any]) -> "Optimize":
        if {"maximize", "maximise"} & set(section):
            raise InputError('to maximise a formula, minimise its negative: minimize = "-(...)"')
        readers: dict[str, values.Reader[Any]] = {
            "minimize": _formula,
            "subject_to": _constraints,
            "vary": read_ranges,
            "starts": read_starts,
        }
        return cls(**values.fields(section, readers, required=("minimize", "vary")))


def _constraints(given: Any) -> tuple[str, ...]:
    if len(constraints := values.listed(_formula)(given)) > _MOST_CONSTRAINTS:
        raise InputError(f"there can be at most {_MOST_CONSTRAINTS} constraints")
    return constraints


def _formula(given: Any) -> str:
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"needs a formula in quotes, not {given!r:.40}")
    return given.strip()
