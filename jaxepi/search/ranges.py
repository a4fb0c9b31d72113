"""The `vary` table: which parameters are solved for, and between which bounds."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from jaxepi.errors import InputError, located, suggestion
from jaxepi.model import Model, number
from jaxepi.model.names import Resolver
from jaxepi.model.parse import check_name
from jaxepi.model.strata import split
from jaxepi.question import values

Ranges = Mapping[str, tuple[float, float]]

MAX_VARIED = 100
read_starts = values.whole(1, 4096)


def read_ranges(given: Any) -> dict[str, tuple[float, float]]:
    """The table as it is written, checked."""
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MAX_VARIED:
        raise InputError(f"needs bounds for 1 to {MAX_VARIED} parameters, such as {{ beta = [0.1, 5] }}")
    ranges = {}
    for name, pair in given.items():
        check_name(split(name)[0])
        with located(name):
            if len(ends := values.listed(number)(pair)) != 2:
                raise InputError("needs [lowest, highest]")
            low, high = ends
            if not math.isfinite(high - low):
                raise InputError("needs finite bounds. They may be wide, such as [0, 1e6]")
            if not low < high:
                raise InputError("the lowest value must be below the highest. To fix it, use [parameters]")
            ranges[name] = low, high
    return ranges


def allowed_ranges(ranges: Ranges, model: Model, swept: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    """The part of each range that the model's own bounds allow."""
    allowed = {}
    for name, (low, high) in ranges.items():
        if name in swept:
            raise InputError(f"'{name}' is swept, so it cannot be varied too. Remove it from one of them")
        least, most = model._bounds_of(name, (low, high))
        if not max(low, least) < min(high, most):
            raise InputError(f"{name}: the model allows only values from {least:g} to {most:g}")
        allowed[name] = max(low, least), min(high, most)
    return allowed


def defaults_of(ranges: Ranges, model: Model) -> dict[str, float]:
    """The numbers that the model gives to the varied parameters, where a search makes its first start."""
    found = {name: value for name in ranges if type(value := model.parameters.get(name)) is float}
    resolver = Resolver(model, ())
    for name in (name for name in ranges if model._strata_of.get(split(name)[0])):
        with suppress(InputError):  # its formula reads a name that only the sweep supplies
            if (value := resolver.meaning(name)).op == "constant":
                found[name] = value.data
    return found


def require_effect(ranges: Ranges, read: Collection[str], known: Collection[str]) -> None:
    """Refuses a varied parameter that is not `read`. The `known` names are those that may be suggested."""
    for name in ranges:
        if name not in read:
            hint = suggestion(name, set(known) - set(ranges))
            raise InputError(
                f"nothing that is asked for depends on '{name}', so it cannot be solved for. {hint}"
            )
