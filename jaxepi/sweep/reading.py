"""A result folder as users open it: its tables and its pictures."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxepi.results.folder import Folder


class Results(Folder):
    """The tables in a result folder. Each is loaded when it is first used, and is None if the sweep has none.

    `folder` is the folder, and `record` the content of its sweep.json.
    """

    def plot(
        self, *, x: str | None = None, y: str | None = None, column: str | None = None, format: str = "png"
    ) -> list[Path]:
        """Draw the pictures that suit the sweep into the folder's plots/, and return their paths.

        Without `x`, `y` and `column`, plots/report.html is written too.

        Args:
            x: The swept name or the column along the horizontal axis.
            y: The same along the vertical axis of a map.
            column: What to draw.
            format: "png", "pdf" or "svg".
        """
        from jaxepi.plots.write import plot  # Matplotlib is slow to import

        return plot(self.folder, x=x, y=y, column=column, format=format)


def read(
    folder: str | os.PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    points: int | slice | Iterable[int] | None = None,
) -> Results:
    """Open a result folder, with a warning if its run is unfinished.

    Only the given `columns` and `points` are loaded. `point`, `t` and `age` are always kept.
    """
    results = Results(folder, columns=columns, points=points)
    if not results.finished:
        warnings.warn(f"{results.folder}: the run is {results._progress()}", stacklevel=2)
    return results
