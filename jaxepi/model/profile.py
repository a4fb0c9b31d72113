"""Parameters given as a table: a profile, which follows the age `a`, or a series, which follows the time `t`."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, located, refuse_unknown_keys
from jaxepi.files import curves
from jaxepi.files.remarks import Remark, collected
from jaxepi.files.times import read_origin
from jaxepi.model.algebra import MOST_ROWS_AS_EDGES
from jaxepi.model.expression import AGE, PROFILES, TIME, Expr, constant, names_in, walk
from jaxepi.model.parse import number

MAX_ROWS = 100_000
MAX_KNOTS = 4000  # ages at which a profile jumps or bends. Each is the edge of a panel of quadrature
_FORMS = (
    'an age profile is { table = "file.csv" } or { ages = [...], values = [...] }, '
    'and a series is { series = "file.csv" } or { times = [...], values = [...] }'
)
# The first of these keys that is given decides the form, and so the other keys.
_KEYS = {
    "table": ("column", "ages", "sheet", "join"),
    "series": ("column", "time", "sheet", "join", "origin"),
    "times": ("values", "join", "origin"),
    "ages": ("values", "join", "table", "series", "times"),
}


class Profile(dict[str, Any]):
    """A checked profile or series that holds its own numbers, with what there was to say of its file."""

    remarks: tuple[Remark, ...] = ()


def remarks_on(parameters: Mapping[str, Any]) -> list[Remark]:
    return [one for value in parameters.values() for one in getattr(value, "remarks", ())]


def inline(
    given: Mapping[str, Any], folder: Path, name: str, time_unit: str | None, is_divided: bool
) -> Profile:
    """The parameter `name` with its numbers in it, read from the file if it names one."""
    if isinstance(given, Profile) and "origin" not in given:
        return given
    form = next((key for key in _KEYS if key in given), "ages")
    refuse_unknown_keys(given, (form, *_KEYS[form]))
    join = given.get("join", "lines")
    if join not in PROFILES:
        raise InputError(f'join is "steps" or "lines", not {join!r:.40}')
    with collected() as said:
        is_series = form in ("series", "times")
        knots = given.get("time" if is_series else "ages")
        wanted = curves.Wanted(name, knots, given.get("column"), number, is_divided)
        columns = (_series if is_series else _by_age)(given, folder, wanted, time_unit)
    checked = Profile(columns, join=join)
    checked.remarks = (*getattr(given, "remarks", ()), *said)
    return checked


def _lists(given: Mapping[str, Any], key: str) -> list[Any]:
    columns: list[Any] = [given.get(key), given.get("values")]
    if any(isinstance(column, str | Mapping) or not hasattr(column, "__len__") for column in columns):
        raise InputError(_FORMS)
    return columns


def _by_age(
    given: Mapping[str, Any], folder: Path, wanted: curves.Wanted, unit: str | None
) -> dict[str, Any]:
    if "table" in given:
        path = folder / str(given["table"])
        table = files.open_table(path, given.get("sheet"), files.Limit(rows=MAX_ROWS))
        with located(path):
            columns = curves.by_age(table, wanted, unit)
    else:
        columns = tuple(_lists(given, "ages"))
    ages, values = ([number(cell) for cell in column] for column in columns)
    if len(ages) != len(values) or not 1 <= len(ages) <= MAX_ROWS:
        raise InputError(f"an age profile needs as many ages as values, from 1 to {MAX_ROWS:,} of each")
    if not all(map(math.isfinite, ages + values)):
        raise InputError("an age profile holds finite numbers only")
    for earlier, later in pairwise([-math.ulp(0), *ages]):
        if later <= earlier:
            raise InputError(f"ages must rise from 0 or more, and {later:g} does not")
    return {"ages": ages, "values": values}


def _series(
    given: Mapping[str, Any], folder: Path, wanted: curves.Wanted, unit: str | None
) -> dict[str, Any]:
    with located("origin"):
        origin = read_origin(given["origin"]) if "origin" in given else None
    if "series" in given:
        path = folder / str(given["series"])
        table = files.open_table(path, given.get("sheet"), files.Limit(rows=MAX_ROWS))
        with located(path):
            times, values, origin = curves.by_time(table, wanted, origin, unit)
    else:
        times, values = _lists(given, "times")
        if len(times) != len(values) or not 1 <= len(times) <= MAX_ROWS:
            raise InputError(f"a series needs as many times as values, from 1 to {MAX_ROWS:,} of each")
        table = files.table_of({"times": times, "values": values})
        times, values, origin = curves.by_time(
            table, curves.Wanted("", "times", "values", number), origin, unit
        )
    # The times now count from the origin. Its date is kept to say what they mean.
    return {"times": times, "values": values} | (
        {"origin": origin.isoformat()} if isinstance(origin, datetime) else {}
    )


def divided_by_100(formulas: Iterable[Expr]) -> set[str]:
    """The names that these formulas treat as percentages, as in `rate*x/100`, `(100 - x)/100` and `0.01*x`."""
    found: set[str] = set()
    for node in walk(*formulas):
        if node.op == "divide" and node.args[1] is constant(100):
            found |= names_in(node.args[0])
        elif node.op == "multiply" and constant(0.01) in node.args:
            found |= {arg.data for arg in node.args if arg.op == "name"}
    return found


def tree(profile: Mapping[str, Any]) -> Expr:
    if "times" in profile:
        return Expr(profile["join"], (TIME,), _needed(profile["join"], profile["times"], profile["values"]))
    rows = tuple(profile["ages"]), tuple(profile["values"])
    if len(rows[0]) > MOST_ROWS_AS_EDGES:
        rows = _needed(profile["join"], profile["ages"], profile["values"])
    if len(rows[0]) > MAX_KNOTS:
        raise InputError(
            f"an age profile jumps or bends at {len(rows[0]):,} ages, and the limit is {MAX_KNOTS:,}. "
            "Give it fewer rows, or as a formula"
        )
    return Expr(profile["join"], (AGE,), rows)


def _needed(join: str, knots: list[float], levels: list[float]) -> tuple[tuple, tuple]:
    """Without the rows at which nothing jumps or bends, since the solvers stop at each."""
    if join == "steps":
        is_needed = np.diff(levels, prepend=np.nan) != 0
    else:
        is_needed = np.diff(np.diff(levels) / np.diff(knots), prepend=np.nan, append=np.nan) != 0
    return tuple(np.compress(is_needed, knots).tolist()), tuple(np.compress(is_needed, levels).tolist())


def in_words(profile: Mapping[str, Any]) -> str:
    variable, knots = ("time", profile["times"]) if "times" in profile else ("age", profile["ages"])
    rows = [f"{knot:g}: {level:g}" for knot, level in zip(knots, profile["values"], strict=True)]
    if len(rows) > 30:
        rows[3:-1] = [f"and {len(rows) - 4:,} more up to"]
    return f"{profile['join']} by {variable}, {', '.join(rows).replace('up to,', 'up to')}"
