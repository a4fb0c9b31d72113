"""Age profiles: a parameter given as a table of ages and values."""

import math
import re
import warnings
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from jaxepi import files
from jaxepi.errors import InputError, InputWarning, located, refuse_unknown_keys, suggestion
from jaxepi.model.expression import AGE, PROFILES, Expr
from jaxepi.model.parse import number

MAX_ROWS = 200
_AGE_HEADER = re.compile(r"[at]$|(age|time|year|month|week|day)s?(?![a-z])", re.IGNORECASE)
_CALENDAR = re.compile(r"(calendar|date|(t|time|year|month|week|day)(?![a-z]))", re.IGNORECASE)
_OF_AGE = re.compile(r"(since|after|post|of).?(vacc|dos|infect|onset|birth|entry|age)", re.IGNORECASE)


class Profile(dict[str, Any]):
    """A checked profile, with the warnings that reading it gave."""

    warnings: tuple[str, ...] = ()


def warnings_of(parameters: Mapping[str, Any]) -> list[str]:
    return [text for value in parameters.values() if isinstance(value, Profile) for text in value.warnings]


def inline(profile: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A checked profile that holds its own numbers, read from its `table` if it names one."""
    if isinstance(profile, Profile):
        return profile
    doubts: list[str] = []
    refuse_unknown_keys(
        profile, ("table", "column", "join") if "table" in profile else ("ages", "values", "join", "table")
    )
    join = profile.get("join", "lines")
    if join not in PROFILES:
        raise InputError(f'join is "steps" or "lines", not {join!r:.40}')
    if "table" in profile:
        path = folder / str(profile["table"])
        columns = _read(path, profile.get("column"), doubts)
    else:
        columns = [profile.get("ages"), profile.get("values")]
    if any(isinstance(column, str) or not hasattr(column, "__len__") for column in columns):
        raise InputError('an age profile is { table = "file.csv" } or { ages = [...], values = [...] }')
    ages, values = ([number(cell) for cell in column] for column in columns)
    if len(ages) != len(values) or not 1 <= len(ages) <= MAX_ROWS:
        raise InputError(f"an age profile needs as many ages as values, from 1 to {MAX_ROWS} of each")
    if not all(map(math.isfinite, ages + values)):
        raise InputError("an age profile holds finite numbers only")
    for earlier, later in pairwise([-math.ulp(0), *ages]):
        if later <= earlier:
            raise InputError(f"ages must rise from 0 or more, and {later:g} does not")
    checked = Profile(ages=ages, values=values, join=join)
    checked.warnings = tuple(doubts)
    for text in doubts:
        warnings.warn(text, InputWarning, stacklevel=2)
    return checked


def _read(path: Path, wanted: object, doubts: list[str]) -> list[Any]:
    table = files.read_table(path)
    with located(path):
        headers = table.column_names
        ages = next((header for header in headers if _AGE_HEADER.match(header.strip())), headers[0])
        if _CALENDAR.match(ages) and not _OF_AGE.search(ages):
            doubts.append(
                f"{path.name}: '{ages}' is read as the age `a`, the time since entering a compartment. "
                "For values that follow the calendar, write `series` in place of `table`"
            )
        others = [header for header in headers if header != ages]
        if not others:
            raise InputError("expected a column of ages and one of values, but found only one column")
        if len(others) > 1:
            others = [header for header in others if float in map(type, table[header].to_pylist())]
        if wanted is None and len(others) != 1:
            raise InputError(f"{len(others)} columns could hold the values: name one with `column`")
        header = others[0] if wanted is None else files.match_name(str(wanted), headers)
        if header is None:
            raise InputError(f"no column '{wanted}'. {suggestion(str(wanted), headers)}")
        columns = [table[ages].to_pylist(), table[header].to_pylist()]
        for title, column in zip((ages, header), columns, strict=True):
            for row, cell in enumerate(column, 1):
                if not isinstance(cell, float):
                    raise InputError(
                        f"data row {row} of '{title}' is {'empty' if cell is None else 'not a number'}"
                    )
        return columns


def tree(profile: Mapping[str, Any]) -> Expr:
    return Expr(profile["join"], (AGE,), (tuple(profile["ages"]), tuple(profile["values"])))
