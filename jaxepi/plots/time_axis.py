"""The axis of time: in the model's unit, or in dates where the sweep has an origin."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from jaxepi.files import parse_date
from jaxepi.files.times import DAYS_IN
from jaxepi.plots import style

# For ticks that are years, months, days, hours, minutes or seconds apart; and for the first of a larger period.
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_FIRST_TICKS = ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]


class TimeAxis:
    def __init__(self, sweep: Mapping[str, Any], times: np.ndarray) -> None:
        unit, fit = sweep["model"].get("time_unit"), sweep.get("fit", {})
        self.unit: str = sweep.get("units", {}).get("t", f"{unit}s" if unit else "")
        self._words = sweep.get("labels", {}).get("t")
        if isinstance(fit.get("origin"), float):
            self._words = self._words or f"{fit['time']} since {fit['origin']:g}"
        origin, self._days = _origin(sweep), DAYS_IN[unit or "day"]
        self._origin = origin if origin and origin.year + times.max() * self._days / 365 < 9000 else None
        self._span = self.places(np.array([0, times.max()]))

    def places(self, times: np.ndarray) -> np.ndarray:
        """Where to draw these times."""
        return dates.date2num(self._origin) + self._days * times if self._origin else times

    def mark(self, axes: Axes, named: bool = True) -> None:
        """Give the horizontal axis its ticks, and its name."""
        name = style.with_unit(style.text(self._words or "time"), self.unit)
        if self._origin:
            is_narrow = axes.get_position().width < 0.3
            locator = dates.AutoDateLocator(minticks=3 - is_narrow, maxticks=5 if is_narrow else 7)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(locator, None, _TICKS, None, _FIRST_TICKS, show_offset=False)
            )
            years = " to ".join(dict.fromkeys(str(dates.num2date(end).year) for end in self._span))
            name = style.text(self._words or f"date ({years})")
        if named:
            axes.set_xlabel(name)


def _origin(sweep: Mapping[str, Any]) -> datetime | None:
    """The date of t = 0, if the fit and the series that name one agree."""
    sections = (sweep.get("fit"), *sweep["model"]["parameters"].values())
    given = (section.get("origin") for section in sections if isinstance(section, Mapping))
    origins = {parse_date(origin) for origin in given if isinstance(origin, str)}
    return origins.pop() if len(origins) == 1 else None
