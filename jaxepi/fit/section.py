"""The [fit] section: data, what they observe, the loss, and the parameters that may vary."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import files
from jaxepi.errors import InputError, located
from jaxepi.files.options import OF_ROWS, OF_TIMES, FileOptions
from jaxepi.files.size import READ_ROWS
from jaxepi.fit.observed import LOSSES, Observed, read_loss, read_observe
from jaxepi.model import Model, number
from jaxepi.question import values
from jaxepi.search.ranges import Ranges, read_ranges, read_starts

_MOST_TIMES = 10**6
_STARTS = 64
_OF_TABLE = ("data", "between", "by", "ages", *OF_ROWS, *OF_TIMES)  # checked as the table is read


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A fit that needs no file: its rows are chosen, added up, and laid out with a column for each formula.

    So groups and ages are part of a column's name and of its formula. Its fields are keys of the section again.
    """

    # The time, the observed columns and those tested. Dates are the time since the origin.
    data: Mapping[str, tuple[float | None, ...]]
    time: str | None = None  # None at equilibrium
    observe: Mapping[str, str | Mapping[str, Any]]
    vary: Ranges
    loss: str = LOSSES[0]
    origin: str | float | None = None  # the date, or the number in the time column, that is t = 0
    starts: int = _STARTS
    equilibrium: bool | None = None

    @classmethod
    def from_dict(cls, section: Mapping[str, Any], model: Model, folder: str | Path = ".") -> "Fit":
        from jaxepi.fit.data import read_data  # few sweeps need it, and a cold start is shorter without

        readers: dict[str, values.Reader[Any]] = dict.fromkeys(_OF_TABLE, lambda value: value)
        readers |= {"observe": read_observe, "vary": read_ranges, "loss": read_loss}
        readers |= {"starts": read_starts, "equilibrium": values.flag}
        given = values.fields(section, readers, required=("data", "observe", "vary"))
        options, source = FileOptions.of(given, number, may_keep=True), given["data"]
        is_file = isinstance(source, str | os.PathLike)
        with located("data"):
            data = Path(folder, values.path(source)) if is_file else source
            table = files.open_table(data, options.sheet, READ_ROWS, options.where)
        with located(f"data: {source}" if is_file else "data"):
            laid_out = read_data(table, given, options, model)
        return cls(**laid_out, **{key: given[key] for key in ("vary", "loss", "starts") if key in given})

    @property
    def observed(self) -> dict[str, Observed]:
        return {name: Observed.of(entry, self.loss) for name, entry in self.observe.items()}

    @property
    def times(self) -> np.ndarray:
        """Each row's `t`."""
        return np.array(self.data[str(self.time)]) - (self.origin if isinstance(self.origin, float) else 0)

    @property
    def values(self) -> np.ndarray:
        """By row and observed column, with NaN where one is missing."""
        return np.array([self.data[name] for name in self.observe], float).T

    @property
    def trials(self) -> np.ndarray:
        """How many were tested for each of the `values`. It is 1 in a column that is not binomial."""
        ones = [1.0] * len(self.values)
        return np.array(
            [self.data[one.out_of] if one.out_of else ones for one in self.observed.values()], float
        ).T

    def default_times(self, simulate: Any) -> np.ndarray:
        """The saved times where `until` or `every` is missing: the data's own, and their last step beyond them."""
        own = np.union1d(0, self.times)
        until, every = simulate.until or own[-1], simulate.every or own[-1] - own[-2]
        own = own[:1] if simulate.every else own
        if (until - own[-1]) / every > _MOST_TIMES:
            raise InputError(f"every: that is more than {_MOST_TIMES:,} saved times")
        further = own[-1] + every * np.arange(1, (until - own[-1]) / every)
        times = np.append(own, [float(f"{time:.14g}") for time in further])
        return np.append(times[times < until * (1 - 1e-12)], until)
