"""The levels of a simulation. Each is finer than the last in time and at every age, so that no two share an error.

A level has two parts. `MESHES[level]` fixes the shapes of a kernel, so each is compiled anew. Its `limits` are
numbers that a kernel takes as an argument. Beside its level, a point has a capacity and a Runge-Kutta pair, which
change what a run can hold and what it costs, and not how accurate it is.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.simulation.methods.kennedy_carpenter import KENNEDY_CARPENTER
from jaxepi.simulation.methods.runge_kutta import Tableau
from jaxepi.simulation.methods.tsitouras import TSITOURAS


class CellResolution(NamedTuple):
    nodes: int  # in each cell
    split: int  # cells into which each cell of the coarsest mesh is cut
    quadrature: AgeResolution
    # Cells of the infected end where what is left of their curves is exp(-depth): for most tails, and for heavy ones.
    depths: tuple[float, float]


# The second level raises the degree of the cells, and each later one halves their width.
MESHES = (
    CellResolution(5, 1, AgeResolution(11, 0, 34.0), (14, 20)),
    CellResolution(7, 1, AgeResolution(11, 0, 34.0), (17, 28)),
    CellResolution(7, 2, AgeResolution(13, 24, 38.0), (20, 50)),
    CellResolution(7, 4, AgeResolution(15, 48, 42.0), (25, 100)),
    CellResolution(7, 8, AgeResolution(16, 64, 46.0), (32, 180)),
    CellResolution(7, 16, AgeResolution(18, 80, 50.0), (42, 300)),
    CellResolution(7, 32, AgeResolution(19, 96, 54.0), (56, 400)),
)
COMPARED_LEVELS = len(MESHES) - 1  # those that have a finer one to be compared with
SPARE_CELLS = 3  # in the coarsest mesh, beyond one for each stretch between breakpoints, or beyond two
LEAST_SHARE = 1e-9  # a group with less of its total than this is held to the tolerance of that much
MAX_CAPACITY = 4
MOST_STEPS = 400_000

_MOST_ROWS = 2**17  # of a history
_FIRST_STEP_SHARE = 0.2  # of the tolerance, for one step at level 0: an epidemic amplifies errors
_TIGHTENING = 0.1  # of that, from level to level
# A step tolerance near rounding could not be met. From there it falls only slowly, so that the levels still differ.
_LEAST_STEP_TOLERANCE, _SLOW_TIGHTENING = 1e-14, 0.7
_MORE_STEPS = 1.78  # from level to level: 10^(1/4), which gives a tenth of the error at order 4


class Resolution(NamedTuple):
    """All that fixes the shapes of a kernel."""

    mesh: CellResolution
    capacity: int = 0  # each step up holds more history, and four times as many cohorts
    is_implicit: bool = False

    @property
    def tableau(self) -> Tableau:
        return KENNEDY_CARPENTER if self.is_implicit else TSITOURAS

    @property
    def steady(self) -> AgeResolution:
        """For a state of rest, and for Rt."""
        return AGE_RESOLUTIONS[1 if MESHES.index(self.mesh) < 2 else 2]

    @property
    def history_rows(self) -> int:
        """For the delays. The first step up in capacity is a long one, since each costs a kernel of its own."""
        return min(2048 * 4**self.capacity, _MOST_ROWS) if self.capacity else 512

    @property
    def recorded_rows(self) -> int:
        """For a whole run. What is made from them costs in proportion, used or not."""
        return min(8192 * 4**self.capacity, _MOST_ROWS)

    @property
    def cohorts(self) -> int:
        """In a compartment that pulses enter again and again."""
        return 16 * 4**self.capacity


class Limits(NamedTuple):
    """All else that a level sets. These are traced, so they cost no kernel of their own."""

    tolerance: Array  # the sweep's
    step_tolerance: Array  # the error allowed in one step
    # The fewest steps, on average. Where discontinuities lie close, every level would otherwise take the same steps,
    # and agree whatever their error.
    steps_per_discontinuity: Array
    most_steps: Array

    @staticmethod
    def packed(
        tolerance: float,
        step_tolerance: float,
        steps_per_discontinuity: float = 1,
        most_steps: int = MOST_STEPS,
    ) -> np.ndarray:
        """As the argument of a kernel."""
        return np.array([tolerance, step_tolerance, steps_per_discontinuity, most_steps])


def limits(tolerance: float, level: int) -> np.ndarray:
    """The packed `Limits` of a level."""
    wanted = tolerance * _FIRST_STEP_SHARE * _TIGHTENING**level
    least = _LEAST_STEP_TOLERANCE * _SLOW_TIGHTENING ** (level - 1)
    return Limits.packed(tolerance, max(wanted, least), _MORE_STEPS**level)


def paired_limits(tolerance: float, level: int) -> np.ndarray:
    """Those of a level and of the next, as two rows."""
    return np.array([limits(tolerance, level), limits(tolerance, level + 1)])
