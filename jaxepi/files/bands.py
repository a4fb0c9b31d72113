"""Labels as bands of age, which files write in many ways: 0-4, 00_05, [0,5), <5, or just the lower limit 0.

One label alone does not say whether its upper limit belongs to it. The others beside it do.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxepi.files.labels import loosely

_LIMITS = re.compile(r"(?P<low>[0-9.]+)(?:-(?P<high>[0-9.]+)|(?P<open>\+))?|<(?P<below>[0-9.]+)")


class Band(NamedTuple):
    """The ages from `low` up to, but without, `end`."""

    low: float
    end: float
    is_number: bool = False  # only `low` was written. It ends where the next begins, or else after one year


def bands_of(labels: Iterable[str]) -> dict[str, Band]:
    """Of those labels that are bands or numbers.

    >>> [band[:2] for band in bands_of(["00_05", "05_15", "15+", "all"]).values()]
    [(0.0, 5.0), (5.0, 15.0), (15.0, inf)]
    >>> [band[:2] for band in bands_of(["<1", "1-4", "5", "10"]).values()]
    [(0.0, 1.0), (1.0, 5.0), (5.0, 10.0), (10.0, 11.0)]
    """
    found = {label: _limits(label) for label in labels}
    written = {label: limits for label, limits in found.items() if limits}
    starts = {limits.get("low", 0.0) for limits in written.values()}
    highs = [limits["high"] for limits in written.values() if "high" in limits]
    # In 0-5, 5-15 an upper limit is the next lower one. In 0-4, 5-14 it is the last whole year of its band.
    is_exclusive = sum(high in starts for high in highs) > sum(high + 1 in starts for high in highs)
    lows, bands = sorted(starts), {}
    for label, limits in written.items():
        low = limits.get("low", 0.0)
        if "high" in limits:
            is_whole = low.is_integer() and limits["high"].is_integer()
            bands[label] = Band(low, limits["high"] + (is_whole and not is_exclusive))
        elif "open" in limits or "below" in limits:
            bands[label] = Band(low, limits.get("below", math.inf))
        else:
            following = bisect_right(lows, low)
            bands[label] = Band(low, lows[following] if following < len(lows) else low + 1, True)
    return {label: band for label, band in bands.items() if band.low < band.end}


def _limits(label: str) -> dict[str, float] | None:
    if not (found := _LIMITS.fullmatch(loosely(label))):
        return None
    try:
        return {
            key: math.inf if key == "open" else float(text) for key, text in found.groupdict().items() if text
        }
    except ValueError:
        return None


def matched(file: Mapping[str, Band], groups: list[Band], may_nest: bool) -> dict[str, int]:
    """The group of each of the file's bands that has one: that with its limits or, if they `may_nest`, around it.

    The file's oldest band is also the oldest group if it starts there and does not go beyond it, as 75-79 is 75+.
    """
    oldest = max(range(len(groups)), key=groups.__getitem__)
    if groups[oldest].is_number:
        groups = [band._replace(end=math.inf) if at == oldest else band for at, band in enumerate(groups)]
    last = max((band.low for band in file.values()), default=0)
    by_limits = {band[:2]: at for at, band in enumerate(groups)}
    found = {}
    for label, band in file.items():
        if band[:2] in by_limits:
            found[label] = by_limits[band[:2]]
        elif band.low == last == groups[oldest].low and band.end <= groups[oldest].end:
            found[label] = oldest
        elif may_nest:
            around = [
                at for at, group in enumerate(groups) if group.low <= band.low and band.end <= group.end
            ]
            found |= {label: around[0]} if len(around) == 1 else {}
    return found
