"""The [table] section: one point a row, with numbers for parameters and text for labels."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.design import limits
from jaxepi.errors import InputError, located
from jaxepi.question import values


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
        "columns": values.by_name(values.listed(lambda cell: cell)),
    }
    given = values.fields(section, readers)
    if len(given) != 1:
        raise InputError("needs either 'path', the name of a file, or 'columns', a list for each name")
    if "columns" in given:
        return _from_cells(given["columns"], parameters, words)
    table = files.read_table(folder / given["path"])
    with located(given["path"]):
        _check_size(table.num_rows, table.num_columns)
        return _from_cells(table.to_pydict(), parameters, words)


def _check_size(rows: int, columns: int) -> None:
    if not rows or not columns:
        raise InputError("the table has no rows")
    if rows * columns > limits.TABLE_CELLS:
        raise InputError(f"a table can have at most {limits.TABLE_CELLS:,} cells")


def _from_cells(cells: Mapping[str, Any], parameters: Collection[str], words: Collection[str]) -> Scenarios:
    lengths = {len(column) for column in cells.values()}
    if len(lengths) > 1:
        raise InputError("the columns differ in length")
    _check_size(max(lengths, default=0), len(cells))
    columns: dict[str, np.ndarray] = {}
    for header, column in cells.items():
        with located(f"column '{header}'"):
            numeric = any(isinstance(cell, int | float) for cell in column)
            exact = numeric and header in words
            name = header if exact else files.match_name(header, parameters)
            if numeric and name is None:
                name = files.match_name(header, words) or header
            if (name or header) in columns:
                raise InputError(f"another column also gives '{name or header}'")
            if name:
                columns[name] = np.array(_each_row(_number, column))
            else:
                columns[header] = np.array(_each_row(_label, column), dtype=object)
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
        raise InputError("the cell has no number. Give every row a value")
    return cell if isinstance(cell, float) else values.number(cell)


def _label(cell: Any) -> str | None:
    if cell is None or isinstance(cell, str):
        return cell
    return str(cell).removesuffix(" 00:00:00")  # a date without a time of day
