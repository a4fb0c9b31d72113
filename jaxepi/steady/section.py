"""The [outputs] section."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxepi.question import values


@dataclass(frozen=True)
class Outputs:
    equilibrium: bool = False
    growth_rate: bool = False
    stability: bool = False
    critical: tuple[str, ...] = ()
    elasticities: tuple[str, ...] | bool = ()  # True stands for every parameter
    columns: Mapping[str, str] = field(default_factory=dict)
    period: float | str | None = None  # after which the rates and pulses repeat

    @classmethod
    def from_dict(cls, section: Any) -> "Outputs":
        readers: dict[str, values.Reader[Any]] = {
            **dict.fromkeys(("equilibrium", "growth_rate", "stability"), values.flag),
            "period": values.formula,
            "critical": _parameter_names,
            "elasticities": lambda value: (
                (value or ()) if isinstance(value, bool) else _parameter_names(value)
            ),
            "columns": values.by_name(lambda value: str(values.formula(value))),
        }
        return cls(**values.fields(section, readers))


def _parameter_names(value: Any) -> tuple[str, ...]:
    if isinstance(value, bool | Mapping):
        raise values.needs('a list of parameters, such as ["vaccination"]', value)
    return values.names(value)
