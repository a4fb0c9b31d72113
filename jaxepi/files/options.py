"""The keys that say how to read a file. Each is checked here, once, for every reader that takes it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError, located, suggestion
from jaxepi.files.where import EVERY_ROW, Where

OF_ROWS = ("sheet", "where", "repeated", "missing")
OF_TIMES = ("time", "weeks", "origin", "cumulative")


class FileOptions(NamedTuple):
    sheet: Any = None
    where: Where = EVERY_ROW
    repeated: str | None = None  # what becomes of rows that share a time or a group
    missing: float | None = None  # the value of an empty cell
    time: Any = None  # the name of a column, or several
    weeks: str | None = None  # how they are numbered
    origin: Any = None  # as written: a week is a date only once its numbering is known
    cumulative: bool | None = None  # None if the user has not said

    @classmethod
    def of(
        cls, given: Mapping[str, Any], number: Callable[[Any], float], may_keep: bool = False
    ) -> "FileOptions":
        """From those of the keys that are given. `may_keep` says that repeated rows can stay as they are."""

        def finite(value: Any) -> float:
            if not math.isfinite(found := number(value)):
                raise InputError("needs a finite number")
            return found

        readers: dict[str, Callable[[Any], Any]] = {
            "where": Where,
            "repeated": lambda value: _one_of(value, ("sum", "mean", *["keep"] * may_keep)),
            "missing": finite,
            "weeks": lambda value: _one_of(value, ("iso", "mmwr")),
            "cumulative": _flag,
        }
        found = {key: given[key] for key in cls._fields if given.get(key) is not None}
        for key in (key for key in readers if key in found):
            with located(key):
                found[key] = readers[key](found[key])
        return cls(**found)


def _one_of(value: Any, choices: tuple[str, ...]) -> str:
    if (word := str(value).strip().lower()) not in choices:
        raise InputError(f"{value!r:.40} is not a choice. {suggestion(word, choices)}")
    return word


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError("needs true or false, without quotes")
    return bool(value)
