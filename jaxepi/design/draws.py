"""The distributions of [sample], each as its quantile function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.errors import InputError, located, refuse_unknown_keys
from jaxepi.question import values

_IN_ORDER = {"uniform": ("low", "high"), "loguniform": ("low", "high"), "triangular": ("low", "mode", "high")}
_BY_NAME = {
    "normal": {"mean": values.finite, "sd": values.positive},
    "lognormal": {"median": values.positive, "sd_log": values.positive},
    "gamma": {"shape": values.positive, "scale": values.positive},
    "beta": {"a": values.positive, "b": values.positive},
}


@dataclass(frozen=True)
class Draw:
    kind: str
    numbers: tuple[float, ...]

    def quantile(self, share: np.ndarray) -> np.ndarray:
        first, last = self.numbers[0], self.numbers[-1]
        if self.kind == "uniform":
            return first + (last - first) * share
        from scipy import stats  # it takes a second to import

        if self.kind == "loguniform":
            return np.clip(stats.loguniform.ppf(share, first, last), first, last)
        if self.kind == "triangular":
            return stats.triang.ppf(share, (self.numbers[1] - first) / (last - first), first, last - first)
        if self.kind == "lognormal":
            return stats.lognorm.ppf(share, last, scale=first)
        if self.kind == "gamma":
            return stats.gamma.ppf(share, first, scale=last)
        return (stats.norm if self.kind == "normal" else stats.beta).ppf(share, first, last)

    def to_dict(self) -> dict[str, Any]:
        if self.kind in _IN_ORDER:
            return {self.kind: list(self.numbers)}
        return {self.kind: dict(zip(_BY_NAME[self.kind], self.numbers, strict=True))}


def read_draw(value: Any) -> Draw:
    if not isinstance(value, Mapping) or len(value) != 1:
        raise values.needs("one distribution, such as { uniform = [0, 1] }", value)
    refuse_unknown_keys(value, [*_IN_ORDER, *_BY_NAME])
    [(kind, given)] = value.items()
    with located(kind):
        return Draw(kind, _by_name(kind, given) if kind in _BY_NAME else _in_order(kind, given))


def _by_name(kind: str, given: Any) -> tuple[float, ...]:
    readers = _BY_NAME[kind]
    if not isinstance(given, Mapping):
        raise values.needs("{ " + ", ".join(f"{key} = ..." for key in readers) + " }", given)
    numbers = values.fields(given, readers, required=readers)
    return tuple(numbers[key] for key in readers)


def _in_order(kind: str, given: Any) -> tuple[float, ...]:
    if isinstance(given, Mapping):
        raise values.needs(f"[{', '.join(_IN_ORDER[kind])}]", given)
    numbers = values.listed(values.positive if kind == "loguniform" else values.finite)(given)
    if len(numbers) != len(_IN_ORDER[kind]) or list(numbers) != sorted(numbers) or numbers[0] == numbers[-1]:
        raise values.needs(f"[{', '.join(_IN_ORDER[kind])}] in rising order", given)
    if not np.isfinite(numbers[-1] - numbers[0]):
        raise InputError("the range is too wide")
    return numbers
