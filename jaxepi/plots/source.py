"""Reading chosen points of a result folder part by part, so that memory does not grow with the sweep."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxepi.errors import InputError
from jaxepi.model.strata import split
from jaxepi.plots import style
from jaxepi.plots.factors import Factor, Slices, read_factors, slices
from jaxepi.plots.units import Units
from jaxepi.question.column import CAUSE, Column
from jaxepi.results.arrow import floats
from jaxepi.results.catalogue import STATUS_COLUMNS, columns_of
from jaxepi.results.folder import Folder
from jaxepi.results.tally import is_ok
from jaxepi.simulation.columns import RT
from jaxepi.steady.columns import CRITICAL, R0

NOT_RUN = "not run"
_SYMBOLS = {R0.name: "$R_0$", RT.name: "$R_t$"}


class Source(Folder):
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__(folder)
        self.sweep: dict[str, Any] = self.record["sweep"]
        self.infected: list[str] = self.sweep["model"]["infected"]
        self.compartments: list[str] = [split(one)[0] for one in self.sweep["model"]["compartments"]]
        self.factors = read_factors(self.sweep)
        self._parts = self._layout.present(self.folder)
        self.count = self._layout.points
        # Causes are never drawn, and a compartment may share their column's name.
        stored = columns_of(self.record)
        self.cause = next((name for name, one in stored.items() if one.kind == CAUSE), None)
        self._drawn = {name: one for name, one in stored.items() if name != self.cause}
        self._units = Units(self.sweep)
        self._known = columns_of(self.record, "trajectories") | self._drawn
        if not self._parts:
            raise InputError(f"{self.folder}: no point is done yet, so there is nothing to draw")

    def columns(self, table: str = "points") -> list[str]:
        stored = self.record["tables"].get(table, {}).get("columns", [])
        return list(self._drawn) if table == "points" else stored

    def column(self, name: str) -> Column:
        return self._known.get(name) or Column(name)

    def words(self, name: str) -> str:
        """What a picture calls a column or a parameter. The label of `I` also serves in that of `peak_I`."""
        labels, column = self.sweep.get("labels", {}), self.column(name)

        def called(key: str) -> str:
            word, bracket, group = key.partition("[")
            return labels.get(key) or labels.get(word, word) + bracket + group

        if name in labels or not column.label:
            return _SYMBOLS.get(called(name)) or style.text(called(name), 60)
        return style.text(column.of(called(column.subject)).title, 60)

    def label(self, name: str) -> str:
        """For an axis: the words, and the unit if it is known."""
        return style.with_unit(self.words(name), self._units.of(self.column(name)))

    def groups_of(self, total: str, table: str = "points") -> list[str]:
        """The columns of single groups that stand beside a column, or that would: best_x[1] and best_x[2]."""
        return [name for name in self.columns(table) if name.startswith(f"{total}[") and name.endswith("]")]

    def strata_of(self, columns: Sequence[str]) -> str:
        """What the subscripts of these columns run over, in words."""
        strata = {
            name: {label.replace(" ", "") for label in labels}
            for name, labels in self.sweep["model"].get("strata", {}).items()
        }
        names = [
            [name for name, labels in strata.items() if set(used) == labels]
            for used in zip(*(split(column)[1] or () for column in columns), strict=False)
        ]
        return ", ".join(fitting[0] if len(fitting) == 1 else "group" for fitting in names)

    def of_kind(self, kind: Column) -> list[str]:
        return [name for name, column in self._known.items() if column.kind == kind]

    def rows_per_point(self, table: str) -> int:
        return self.record["tables"][table]["rows_per_point"]

    def holds_text(self, column: str) -> bool:
        kind = self._part("points", self._parts[0], [column])[column].type
        return not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind))

    def solved_for(self, column: str) -> str | None:
        """The parameter whose critical value this column is. The column does not depend on it."""
        return self.column(column).subject if self.column(column).kind == CRITICAL else None

    def beside(self, column: str, kind: Column) -> str:
        """The column of this kind that goes with a critical value, or for any other column an empty name."""
        return kind.of(parameter).name if (parameter := self.solved_for(column)) else ""

    def slices(self, column: str, free: Sequence[Factor | None], most: int) -> Slices:
        """Settings of all that a column depends on, apart from the `free` factors."""
        others = [factor for factor in self.factors if factor not in free]
        idle = [f for f in others if f.kind == "grid" and f.name == self.solved_for(column)]
        cuts = slices([factor for factor in others if factor not in idle], most)
        return cuts._replace(starts=cuts.starts + sum(factor.count // 2 * factor.stride for factor in idle))

    def some_points(self, most: int) -> np.ndarray:
        """All the finished points, or `most` of them at random: even steps would follow a grid's lines."""
        size = self._layout.points_per_part
        done = (len(self._parts) - 1) * size + len(self._layout.span(self._parts[-1]))
        chosen = np.sort(np.random.default_rng(0).choice(done, min(done, most), replace=False))
        return np.array(self._parts)[chosen // size] * size + chosen % size

    def take(self, points: np.ndarray, columns: Sequence[str], ok_only: bool = True) -> dict[str, np.ndarray]:
        """Those of `columns` that exist, shaped like `points`, with NaN for the numbers of a point that is
        not ok. `status` is always there, and also tells of a fit or an optimisation that failed."""
        statuses = [column.name for column in STATUS_COLUMNS if column in self._drawn.values()]
        names = [name for name in dict.fromkeys([*statuses, *columns]) if name in self._drawn]
        texts = {name for name in names if not self.column(name).is_of_one_group and self.holds_text(name)}
        taken = {name: np.full(points.size, None if name in texts else np.nan) for name in names}
        taken["status"][:] = NOT_RUN
        for part, places, rows in self._by_part(points.ravel()):
            table = self._part("points", part, names).take(rows)
            for name in names:
                taken[name][places] = table[name].to_pylist() if name in texts else _finite(table[name])
        for name in statuses[1:]:
            taken["status"] = np.where(taken["status"] == "ok", taken.pop(name), taken["status"])
        for name in set(names) - texts if ok_only else ():
            taken[name][taken["status"] != "ok"] = np.nan
        return {name: values.reshape(points.shape) for name, values in taken.items()}

    def series(self, table: str, points: np.ndarray, column: str, rows: np.ndarray) -> np.ndarray:
        """A column of `trajectories` or `densities`, as [point, row], at these of each point's rows."""
        taken = np.full((len(points), len(rows)), np.nan)
        for part, places, within in self._by_part(points):
            values = _finite(self._part(table, part, [column])[column])
            taken[places] = values.reshape(-1, self.rows_per_point(table))[np.ix_(within, rows)]
        return taken

    def paths(self, point: int, columns: list[str]) -> np.ndarray:
        """One point's trajectories, as [column, time]."""
        (part, place), rows = divmod(point, self._layout.points_per_part), self.rows_per_point("trajectories")
        table = self._part("trajectories", part, columns).slice(place * rows, rows)
        return np.array([_finite(table[name]) for name in columns])

    def keys(self, table: str, column: str) -> np.ndarray:
        """The times or ages of one point's rows. All points have the same."""
        return _finite(self._part(table, self._parts[0], [column])[column][: self.rows_per_point(table)])

    def lowest(self, column: str) -> int | None:
        """The ok point at which a column is lowest."""
        best: tuple[float, int | None] = (np.inf, None)
        for part in self._parts:
            table = self._part("points", part, ["status", column])
            values = np.where(
                is_ok(table["status"]), np.nan_to_num(_finite(table[column]), nan=np.inf), np.inf
            )
            if values.min() < best[0]:
                best = values.min(), self._layout.span(part)[int(values.argmin())]
        return best[1]

    def faults(self, inputs: Sequence[str], most: int) -> list[dict[str, Any]]:
        """The first rows that have a status other than ok."""
        statuses = [column.name for column in STATUS_COLUMNS if column in self._drawn.values()]
        rows: list[dict[str, Any]] = []
        for part in self._parts:
            table = self._part("points", part, ["point", *inputs, *statuses, *filter(None, [self.cause])])
            bad = np.flatnonzero(~np.all([is_ok(table[name]) for name in statuses], axis=0))
            rows += table.take(bad[: most - len(rows)]).to_pylist()
            if len(rows) == most:
                break
        return rows

    def _by_part(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each finished part that has some of the points, with their places in `points` and in the part."""
        order = np.argsort(points, kind="stable")
        parts, rows = np.divmod(points[order], self._layout.points_per_part)
        for part in np.intersect1d(parts, self._parts).tolist():
            span = slice(*np.searchsorted(parts, [part, part + 1]))
            yield part, order[span], rows[span]

    def _part(self, table: str, part: int, columns: list[str]) -> pa.Table:
        return self._read(self._layout.path(self.folder, table, part), columns)


def _finite(column: pa.ChunkedArray) -> np.ndarray:
    values = floats(column)
    return np.where(np.isfinite(values), values, np.nan)
