"""Parameters given as a table: a profile, which follows the age `a`, or a series, which follows the time `t`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, refuse_unknown_keys
from jaxepi.files import curves
from jaxepi.files.options import OF_ROWS, OF_TIMES, FileOptions
from jaxepi.files.remarks import Remark, collected
from jaxepi.files.size import KEPT_ROWS, READ_ROWS
from jaxepi.model.algebra import MOST_ROWS_AS_EDGES
from jaxepi.model.expression import AGE, PROFILES, TIME, Expr, constant, names_in, walk
from jaxepi.model.parse import number
from jaxepi.model.series import read_series
from jaxepi.model.strata import Stratum

MAX_ROWS = KEPT_ROWS.rows
MAX_KNOTS = 4000  # ages at which a profile jumps or bends. Each is the edge of a panel of quadrature
_FORMS = (
    'an age profile is { table = "file.csv" } or { ages = [...], values = [...] }, '
    'and a series is { series = "file.csv" } or { times = [...], values = [...] }'
)
# The first of these keys that is given decides the form, and so the other keys.
_KEYS = {
    "table": ("column", "ages", "join", *OF_ROWS),
    "series": ("column", "by", "join", *OF_ROWS, *OF_TIMES),
    "times": ("values", "join", "origin", "repeated", "missing", "cumulative"),
    "ages": ("values", "join", "table", "series", "times"),
}


class Profile(dict[str, Any]):
    """A checked profile or series that holds its own numbers, with what there was to say of its file."""

    remarks: tuple[Remark, ...] = ()


def remarks_on(parameters: Mapping[str, Any]) -> list[Remark]:
    return [one for value in parameters.values() for one in getattr(value, "remarks", ())]


def inline(
    given: Mapping[str, Any],
    folder: Path,
    name: str,
    time_unit: str | None,
    is_divided: bool,
    strata: Sequence[Stratum],
) -> Profile:
    """The parameter `name` with its numbers in it, read from the file if it names one.

    A series may have values for each group of the `strata`.
    """
    if isinstance(given, Profile) and "origin" not in given:
        return given
    form = next((key for key in _KEYS if key in given), "ages")
    refuse_unknown_keys(given, (form, *_KEYS[form]))
    options = FileOptions.of(given, number)
    join = given.get("join", "steps" if options.cumulative else "lines")
    if join not in PROFILES:
        raise InputError(f'join is "steps" or "lines", not {join!r:.40}')
    if options.cumulative and join != "steps":
        raise InputError(
            "the rate of a running total holds from row to row, so that it adds up. Remove `join`"
        )
    with collected() as said:
        is_series = form in ("series", "times")
        knots = given.get("time" if is_series else "ages")
        wanted = curves.Wanted(name, knots, given.get("column"), number, is_divided)
        if is_series:
            columns = _series(given, folder, wanted, options, time_unit, join, strata)
        else:
            columns = _by_age(given, folder, wanted, options, time_unit)
    checked = Profile(columns, join=join)
    checked.remarks = (*getattr(given, "remarks", ()), *said)
    return checked


def _lists(given: Mapping[str, Any], key: str) -> list[Any]:
    columns: list[Any] = [given.get(key), given.get("values")]
    if any(isinstance(column, str | Mapping) or not hasattr(column, "__len__") for column in columns):
        raise InputError(_FORMS)
    return columns


def _by_age(
    given: Mapping[str, Any], folder: Path, wanted: curves.Wanted, options: FileOptions, unit: str | None
) -> dict[str, Any]:
    if "table" in given:
        data = files.in_folder(given["table"], folder)
        table = files.open_table(data, options.sheet, READ_ROWS, options.where)
        with files.naming(data):
            columns = curves.by_age(table, wanted, options, unit)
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
    given: Mapping[str, Any],
    folder: Path,
    wanted: curves.Wanted,
    options: FileOptions,
    unit: str | None,
    join: str,
    strata: Sequence[Stratum],
) -> dict[str, Any]:
    if "series" in given:
        data = files.in_folder(given["series"], folder)
        table = files.open_table(data, options.sheet, READ_ROWS, options.where)
        with files.naming(data):
            times, values, origin = read_series(table, wanted, options, unit, join, strata, given.get("by"))
    else:
        written, levels = _lists(given, "times")
        levels = np.array(levels, object)
        if levels.shape not in ((len(written),), (*map(len, strata), len(written))) or not len(written):
            raise InputError(
                "a series needs as many times as values"
                + ", or a list of so many for each group" * bool(strata)
            )
        listed = curves.Wanted("", "times", "values", number)
        # Lists are typed as they are meant, or are those of a sweep.json, so they are not held to be running totals.
        options = options._replace(cumulative=bool(options.cumulative))
        found = [
            read_series(
                files.table_of({"times": written, "values": own}, READ_ROWS), listed, options, unit, join
            )
            for own in levels.reshape(-1, len(written)).tolist()
        ]
        times, _, origin = found[0]
        if any(own != times for own, _, _ in found):
            raise InputError("each group needs values at the same times")
        values = np.reshape([own for _, own, _ in found], (*levels.shape[:-1], -1)).tolist()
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


def trees(profile: Mapping[str, Any]) -> dict[tuple[int, ...], Expr]:
    """The formula of each group, by its positions. One that holds for all has the key ()."""
    if "times" not in profile:
        return {(): _tree_by_age(profile)}
    join, levels = profile["join"], np.array(profile["values"])
    return {
        group: Expr(join, (TIME,), _needed(join, profile["times"], levels[group]))
        for group in np.ndindex(levels.shape[:-1])
    }


def _tree_by_age(profile: Mapping[str, Any]) -> Expr:
    rows = tuple(profile["ages"]), tuple(profile["values"])
    if len(rows[0]) > MOST_ROWS_AS_EDGES:
        rows = _needed(profile["join"], profile["ages"], profile["values"])
    if len(rows[0]) > MAX_KNOTS:
        raise InputError(
            f"an age profile jumps or bends at {len(rows[0]):,} ages, and the limit is {MAX_KNOTS:,}. "
            "Give it fewer rows, or as a formula"
        )
    return Expr(profile["join"], (AGE,), rows)


def _needed(join: str, knots: list[float], levels: Any) -> tuple[tuple, tuple]:
    """Without the rows at which nothing jumps or bends, since the solvers stop at each."""
    if join == "steps":
        is_needed = np.diff(levels, prepend=np.nan) != 0
    else:
        is_needed = np.diff(np.diff(levels) / np.diff(knots), prepend=np.nan, append=np.nan) != 0
    return tuple(np.compress(is_needed, knots).tolist()), tuple(np.compress(is_needed, levels).tolist())


def in_words(profile: Mapping[str, Any]) -> str:
    variable, knots = ("time", profile["times"]) if "times" in profile else ("age", profile["ages"])
    if np.ndim(profile["values"]) > 1:
        return f"{profile['join']} by time for each group, at {len(knots):,} times from {knots[0]:g} to {knots[-1]:g}"
    rows = [f"{knot:g}: {level:g}" for knot, level in zip(knots, profile["values"], strict=True)]
    if len(rows) > 30:
        rows[3:-1] = [f"and {len(rows) - 4:,} more up to"]
    return f"{profile['join']} by {variable}, {', '.join(rows).replace('up to,', 'up to')}"
