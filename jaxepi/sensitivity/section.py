"""The [sensitivity] section."""

from collections.abc import Iterable
from typing import Any

from jaxepi.design.design import Design
from jaxepi.errors import InputError, suggestion
from jaxepi.question import values
from jaxepi.question.column import Column


def read_sensitivity(section: Any) -> tuple[str, ...]:
    outputs = values.fields(section, {"of": values.names}).get("of", ("R0",))
    if not outputs:
        raise InputError('of: needs at least one column, such as ["R0"]')
    return outputs


def check_sensitivity(outputs: Iterable[str], design: Design, columns: Iterable[Column]) -> None:
    sample = design.sample
    if sample is None:
        raise InputError("needs a [sample], over which it is computed")
    if sample.base_count < len(sample.draw) + 4:
        raise InputError(f"needs a [sample] whose count is at least {len(sample.draw) + 4}")
    numeric = [column.name for column in columns if column.type != "string"]
    for output in outputs:
        if output not in numeric:
            raise InputError(f"of: no numeric column is called '{output}'. {suggestion(output, numeric)}")
    for name in set(design.names) - set(sample.draw):
        if name in ("output", "parameter"):
            raise InputError(f"its table has its own column '{name}'. Rename the one that is swept")
