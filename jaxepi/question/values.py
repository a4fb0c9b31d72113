"""Readers for the values of a sweep file. Each returns a plain Python value, or says what it needed."""

import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from jaxepi import model
from jaxepi.errors import InputError, located, refuse_unknown_keys, suggestion

T = TypeVar("T")
Reader = Callable[[Any], T]


def needs(what: str, value: object) -> InputError:
    shown = str(value).lower() if isinstance(value, bool) else reprlib.repr(value)
    return InputError(f"needs {what}, not {shown}")


def number(value: Any) -> float:
    """A number or a constant formula. JSON has no infinity or NaN, so they may come as text."""
    if isinstance(value, str):
        return float(value) if value in ("inf", "-inf", "nan") else model.number(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise needs("a number", value)
    try:
        return float(value)
    except OverflowError:
        raise InputError("the number is too large") from None


def finite(value: Any) -> float:
    if not math.isfinite(result := number(value)):
        raise needs("a finite number", value)
    return result


def positive(value: Any) -> float:
    if (result := finite(value)) <= 0:
        raise needs("a number above 0", value)
    return result


def whole(least: int, most: float = math.inf) -> Reader[int]:
    def read(value: Any) -> int:
        exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        result = value if exact else finite(value)
        if not least <= result <= most or result != int(result):
            span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
            raise needs(f"a whole number {span}", value)
        return int(result)

    return read


def flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise needs("true or false, without quotes", value)
    return bool(value)


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise needs("text in quotes", value)
    return value.strip()


def path(value: Any) -> str:
    result = text(os.fspath(value) if isinstance(value, os.PathLike) else value)
    if "\0" in result:
        raise needs("the name of a file", value)
    return result


def formula(value: Any) -> float | str:
    return text(value) if isinstance(value, str) else finite(value)


def one_of(*options: str) -> Reader[str]:
    def read(value: Any) -> str:
        word = text(value).lower()
        if word not in options:
            raise InputError(f"{reprlib.repr(value)} is not a choice. {suggestion(word, options)}")
        return word

    return read


def listed(read: Reader[T]) -> Reader[tuple[T, ...]]:
    """A list of values. One value alone stands for a list of one."""

    def read_all(value: Any) -> tuple[T, ...]:
        value = value.tolist() if hasattr(value, "tolist") else value
        return tuple(map(read, value if isinstance(value, list | tuple | range) else [value]))

    return read_all


def names(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(listed(text)(value)))


def mapping(value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise needs("a table of name = value", value)
    return value


def by_name(read: Reader[T]) -> Reader[dict[str, T]]:
    """A table whose keys the user chooses."""

    def read_all(value: Any) -> dict[str, T]:
        result = {}
        for key, entry in mapping(value).items():
            if not isinstance(key, str) or not key.strip():
                raise needs("a name", key)
            with located(key):
                if key.strip() in result:
                    raise InputError("is given twice")
                result[key.strip()] = read(entry)
        return result

    return read_all


def fields(value: Any, readers: Mapping[str, Reader[Any]], required: Iterable[str] = ()) -> dict[str, Any]:
    """A table with known keys, each read by its own reader."""
    refuse_unknown_keys(mapping(value), readers)
    for key in required:
        if key not in value:
            raise InputError(f"'{key}' is missing")
    result = {}
    for key, entry in value.items():
        with located(key):
            result[key] = readers[key](entry)
    return result


def storable(numbers: np.ndarray) -> list[float | str]:
    """The numbers as JSON can hold them and `number` reads them."""
    return [value if math.isfinite(value) else str(value) for value in numbers.tolist()]
