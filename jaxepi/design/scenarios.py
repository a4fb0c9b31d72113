"""The [table] section: one point a row, with numbers for parameters and text for labels."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.design import limits
from jaxepi.errors import InputError, located
from jaxepi.files import headers, remarks
from jaxepi.files.cells import as_percent, as_text
from jaxepi.files.where import EVERY_ROW, Where
from jaxepi.question import values

_LIMIT = files.Limit(cells=limits.TABLE_CELLS)
_NO_NUMBER = "the cell has no number. Give every row a value"
_ARITHMETIC = re.compile(r"(?!\d{4}/\d\d(\d\d)?$).*[/*^×÷(].*")  # 1/65, but not the season 2019/20


@dataclass(frozen=True, eq=False)
class Scenarios:
    columns: Mapping[str, np.ndarray]  # floats, or objects for a label

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(name for name, column in self.columns.items() if column.dtype == object)

    def at(self, index: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[index] for name, column in self.columns.items()}

    def to_dict(self) -> dict[str, Any]:
        return {
            "columns": {
                name: column.tolist() if column.dtype == object else values.storable(column)
                for name, column in self.columns.items()
            }
        }


def read_scenarios(
    section: Any, folder: Path, parameters: Collection[str], words: Collection[str]
) -> Scenarios:
    """A header names one of `parameters`, or over numbers one of the formulas' `words`, or else a label."""
    readers: dict[str, values.Reader[Any]] = {
        "path": values.path,
        "sheet": str,
        "where": Where,
        "columns": values.by_name(values.listed(lambda cell: cell)),
    }
    given = values.fields(section, readers)
    if ("path" in given) == ("columns" in given) or ("columns" in given and len(given) > 1):
        raise InputError(
            "needs either 'path', the name of a file, or else only 'columns', a list for each name"
        )
    bare = {key: key.partition("[")[0].strip() for key in parameters}
    names = _Names(set(bare.values()), words, {word for key, word in bare.items() if word != key})
    if "columns" in given:
        return _from_lists(given["columns"], names)
    table = files.open_table(
        folder / given["path"], given.get("sheet"), _LIMIT, given.get("where", EVERY_ROW)
    )
    with located(given["path"]):
        return _from_file(table, names)


@dataclass(frozen=True)
class _Names:
    parameters: Collection[str]
    words: Collection[str]
    indexed: Collection[str]

    def of(self, header: str, is_numeric: bool) -> str | None:
        """The parameter that a column gives, or None for a label. A name that nothing uses is refused later."""
        for spelling in dict.fromkeys((header, headers.without_percent(header))):
            if found := self._element(spelling):
                return found
            if is_numeric and spelling in self.words:
                return spelling
            name = files.match_name(spelling, self.parameters)
            if name := name or (files.match_name(spelling, self.words) if is_numeric else None):
                return name
        if is_numeric and (name := files.match_name(headers.without_remark(header), self.parameters)):
            raise InputError(
                f"no unit is converted. Call it '{name}', and give its numbers in the model's units"
            )
        return header if is_numeric and not headers.says_label(header) else None

    def _element(self, header: str) -> str | None:
        word, bracket, rest = header.partition("[")
        name = (
            files.match_name(word, self.indexed)
            if rest.endswith("]") and not headers.says_percent(rest)
            else None
        )
        return name and name + bracket + rest

    def check_label(self, header: str, cells: list[str | None]) -> None:
        """Fractions are text, so a misspelt header above them would make a label, and change nothing."""
        filled = [cell for cell in cells[:200] if cell]
        if not filled or headers.says_label(header):
            return
        known = {name.casefold(): name for name in self.parameters}

        def near(cutoff: float) -> list[str]:
            return difflib.get_close_matches(header[:100].casefold(), known, n=1, cutoff=cutoff)

        fractions = [cell for cell in filled if _is_arithmetic(cell)]
        if not fractions or 2 * sum(_is_arithmetic(cell) or cell[-1].isdigit() for cell in filled) < len(
            filled
        ):
            if all(cell[0].isdigit() for cell in filled) and (names := near(0.85)):
                remarks.warn(
                    f"[table]: '{header}' is read as a label, and changes nothing. Did you mean '{known[names[0]]}'?"
                )
            return
        if names := near(0.7):
            raise InputError(
                f"'{fractions[0]:.40}' is a number, and there is no such parameter. Did you mean '{known[names[0]]}'? "
                "If it is a label, start each cell with a letter"
            )
        remarks.warn(
            f"[table]: '{header}' is not a parameter, so '{fractions[0]:.40}' is read as a label, and changes nothing"
        )


def _is_arithmetic(text: str) -> bool:
    try:
        return bool(_ARITHMETIC.fullmatch(text)) and np.isfinite(values.number(text))
    except InputError:
        return False


def _is_percent(header: str, name: str) -> bool:
    return headers.says_percent(header) and not headers.says_percent(name)


def _from_file(table: files.Table, names: _Names) -> Scenarios:
    columns: dict[str, np.ndarray] = {}
    for header in table.names:
        with located(f"column '{header}'"):
            name = names.of(header, _holds_numbers(table, header, names))
            if header in table.selection.columns and str(name).partition("[")[0] not in (
                *names.words,
                *names.parameters,
            ):
                name = None  # such as a year that rows were chosen by
            _refuse_second(name or header, columns)
        if name:
            numbers = table.numbers(header, percent=_is_percent(header, name), formula=values.number)
            if None in numbers:
                raise InputError(f"{table.place(numbers.index(None))}, column '{header}': {_NO_NUMBER}")
            columns[name] = np.array(numbers)
        else:
            labels = _labels(table, header)
            with located(f"column '{header}'"):
                names.check_label(header, labels)
            columns[header] = np.array(labels, dtype=object)
    roles = (_role(name, column) for name, column in list(columns.items())[:12])
    remarks.note(f"{table.source}: the columns are {', '.join(roles)}{', ...' * (len(columns) > 12)}")
    return Scenarios(columns)


def _holds_numbers(table: files.Table, header: str, names: _Names) -> bool:
    if table.kind(header) == "number":
        return not table.is_empty(header)
    # Fractions may supply a word of the formulas that has no default.
    return header in names.words and all(cell and _is_arithmetic(cell) for cell in table.labels(header)[:200])


def _labels(table: files.Table, header: str) -> list[str | None]:
    if table.kind(header) == "number" and table.is_empty(header):
        return [None] * table.rows
    dates = table.dates(header)
    return [None if date is None else as_text(date) for date in dates] if dates else table.labels(header)


def _role(name: str, column: np.ndarray) -> str:
    return f"{name} (a label)" if column.dtype == object else name


def _refuse_second(name: str, columns: Collection[str]) -> None:
    if name in columns:
        raise InputError(f"another column also gives '{name}'")


def _from_lists(cells: Mapping[str, Any], names: _Names) -> Scenarios:
    lengths = {len(column) for column in cells.values()}
    if len(lengths) > 1:
        raise InputError("the columns differ in length")
    if not any(lengths):
        raise InputError("the table has no rows")
    _LIMIT.check(max(lengths), len(cells))
    columns: dict[str, np.ndarray] = {}
    for header, column in cells.items():
        with located(f"column '{header}'"):
            name = names.of(header, any(isinstance(cell, int | float) for cell in column))
            _refuse_second(name or header, columns)
            if name:
                numbers = _each_row(_number, column)
                columns[name] = np.array(
                    list(map(as_percent, column, numbers)) if _is_percent(header, name) else numbers
                )
            else:
                labels = _each_row(_label, column)
                names.check_label(header, labels)
                columns[header] = np.array(labels, dtype=object)
    return Scenarios(columns)


def _each_row(read: Callable[[Any], Any], column: Any) -> list[Any]:
    result = []
    try:
        for cell in column:
            result.append(read(cell))
    except InputError as error:
        raise InputError(f"row {len(result) + 1} of the values: {error}") from None
    return result


def _number(cell: Any) -> float:
    if cell is None or (isinstance(cell, float) and cell != cell):
        raise InputError(_NO_NUMBER)
    return cell if isinstance(cell, float) else values.number(cell)


def _label(cell: Any) -> str | None:
    if cell is None or isinstance(cell, str):
        return cell
    return str(as_text(cell))
