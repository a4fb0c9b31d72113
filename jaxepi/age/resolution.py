"""The ladder of resolutions for integrals over age."""

from typing import NamedTuple


class AgeResolution(NamedTuple):
    geometric: int  # panels, each a fixed factor wider than the last
    splits: int  # the most that are added where the error is largest
    depth: float  # the cumulative hazard at which the closed-form tail begins
    growth: float = 2.4  # that factor


AGE_RESOLUTIONS = (AgeResolution(7, 0, 22.0), AgeResolution(14, 30, 60.0), AgeResolution(50, 600, 400.0))
# Serves most curves that the first effort does not, in a fifth of the time of the second.
NARROW_PANELS = AgeResolution(16, 0, 32.0, 1.65)
