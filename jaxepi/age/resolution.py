"""The resolutions of integrals over age. A point is tried at each in turn, until its estimated error is small."""

from typing import NamedTuple


class AgeResolution(NamedTuple):
    """Without `splits`, a compartment with curves gets fixed panels. With them it gets the adaptive propagator."""

    geometric: int  # fixed panels, each wider than the last by the factor `growth`
    # Panels that may be added where the error is. The propagator's budget of steps grows with them.
    splits: int
    depth: float  # the cumulative hazard at which the fixed panels end
    growth: float = 2.4
    tolerance: float = 1 / 80  # of one step of the propagator, as a share of `accuracy`
    # The propagator's densities are accurate down to this many millionths of their largest.
    floor: float = 1.0


AGE_RESOLUTIONS = (
    AgeResolution(7, 0, 22.0),
    AgeResolution(14, 30, 60.0, floor=1e-6),
    AgeResolution(50, 600, 400.0, tolerance=1 / 2000, floor=1e-49),
)
# Serves most curves that the first resolution does not, in a fifth of the time of the second.
NARROW_PANELS = AgeResolution(16, 0, 32.0, 1.65)
