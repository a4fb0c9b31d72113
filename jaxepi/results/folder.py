"""Reading a result folder."""

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from jaxepi.errors import InputError, located, suggestion
from jaxepi.question import values
from jaxepi.results import parquet, summary
from jaxepi.results.record import RECORD, Partition, read_record
from jaxepi.results.survey import survey
from jaxepi.results.tally import Tally

if TYPE_CHECKING:
    import pandas as pd

_KEYS = ("point", "t", "age")


class Folder:
    """Reads the tables that are there so far. `Results` documents it for users."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        columns: str | Iterable[str] | None = None,
        points: int | slice | Iterable[int] | None = None,
    ) -> None:
        self.folder = Path(folder).expanduser().absolute()  # tables load later, perhaps from elsewhere
        if not (self.folder / RECORD).is_file():
            raise InputError(f"{self.folder}: is not a result folder: it has no {RECORD}")
        self.record: dict[str, Any] = read_record(self.folder / RECORD)
        self._layout = Partition.of(self.record)
        with located(self.folder):
            self._columns = None if columns is None else self._known_columns(columns)
            self._points = None if points is None else self._known_points(points)

    def __repr__(self) -> str:
        return f"<Results in {self.folder}: {self._progress()}>"

    @cached_property
    def points(self) -> "pd.DataFrame":
        """One row a point."""
        return self._frame("points")

    @cached_property
    def trajectories(self) -> "pd.DataFrame | None":
        """One row a point and time."""
        return self._frame("trajectories") if "trajectories" in self._layout.tables else None

    @cached_property
    def densities(self) -> "pd.DataFrame | None":
        """One row a point, time and age."""
        return self._frame("densities") if "densities" in self._layout.tables else None

    @property
    def sensitivity(self) -> "pd.DataFrame | None":
        """One row an output and parameter, once every point is done."""
        paths = self.files("sensitivity")
        return self._read(paths[0]).to_pandas() if paths else None

    @property
    def finished(self) -> bool:
        """Whether the folder holds everything that the sweep asks for."""
        whole = len(self._layout.present(self.folder)) == len(self._layout.parts)
        return whole and ("sensitivity" not in self.record["sweep"] or bool(self.files("sensitivity")))

    def files(self, table: str = "points") -> list[Path]:
        """A table's finished Parquet parts in order of point, to go through one by one."""
        if table == "sensitivity":
            return [path for path in [self._layout.path(self.folder, table, 0)] if path.exists()]
        parts = self._layout.present(self.folder) if table in self._layout.tables else []
        return [self._layout.path(self.folder, table, part) for part in parts]

    def summary(self) -> str:
        """The progress of the run and what it found, as `jaxepi show` prints it."""
        tally, damaged = Tally(), 0
        for _, found in survey(self.folder, self.record, self._layout.present(self.folder)):
            tally.add(found or Tally())
            damaged += found is None
        devices = ", ".join(self.record.get("devices", ()))
        lines = [f"{self.folder}: {self._progress()}{f', on {devices}' if devices else ''}"]
        lines += summary.findings(tally, self.record) if tally.points else []
        lines += [line for path in self.files("sensitivity") for line in summary.rankings(self._read(path))]
        lines += summary.cautions(tally, self.record)
        lines += map(summary.fallback, self.record.get("fallbacks", [])[:1])
        if damaged:
            lines.append(f"Warning: {summary.counted(damaged, 'damaged part')}. Run the sweep again to mend.")
        return "\n".join(lines)

    def _progress(self) -> str:
        done = sum(len(self._layout.span(part)) for part in self._layout.present(self.folder))
        total = summary.counted(self._layout.points)
        return f"{total}, finished" if self.finished else f"unfinished, with {done:,} of {total} done"

    def _known_columns(self, columns: str | Iterable[str]) -> set[str]:
        known = {name for table in self.record["tables"].values() for name in table["columns"]}
        wanted = {columns} if isinstance(columns, str) else set(columns)
        for name in wanted - known:
            raise InputError(f"no table has a column '{name}'. {suggestion(str(name), known)}")
        return wanted | set(_KEYS)

    def _known_points(self, points: Any) -> np.ndarray:
        count = self._layout.points
        if isinstance(points, slice):
            return np.sort(np.arange(*points.indices(count)))
        wanted = np.unique(list(points) if isinstance(points, Iterable) else points)
        if len(wanted) and (wanted.dtype.kind not in "iu" or wanted[0] < 0 or wanted[-1] >= count):
            raise InputError(f"points: {values.needs(f'whole numbers from 0 to {count - 1}', points)}")
        return wanted.astype(np.int64)

    def _frame(self, name: str) -> "pd.DataFrame":
        stated, present = self.record["tables"][name], self._layout.present(self.folder)
        columns = [column for column in stated["columns"] if not self._columns or column in self._columns]
        if not present:
            if read_record(self.folder / RECORD)["tag"] != self._layout.tag:
                raise InputError(f"{self.folder}: another sweep has since replaced this one")
            return pa.table({column: [] for column in columns}).to_pandas()
        pieces = []
        for part in present:
            span, path = self._layout.span(part), self._layout.path(self.folder, name, part)
            if self._points is None:
                pieces.append(self._read(path, columns))
                continue
            wanted = self._points[slice(*np.searchsorted(self._points, [span.start, span.stop]))]
            if len(wanted) or not pieces:  # an empty piece still gives the columns their types
                each = stated["rows_per_point"]
                rows = (wanted - span.start)[:, None] * each + np.arange(each)
                pieces.append(self._read(path, columns).take(rows.ravel()))
        return pa.concat_tables(pieces).to_pandas()

    def _read(self, path: Path, columns: list[str] | None = None) -> pa.Table:
        try:
            return parquet.read_part(path, columns)
        except parquet.DAMAGE as error:
            raise InputError(f"{path}: is damaged ({error}). Run the sweep again to mend it") from None
