"""The ladder of resolutions. Each level is finer than the last in time, and at every age."""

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


MESHES = (
    CellResolution(5, 1, AgeResolution(11, 0, 34.0), (14, 20)),
    CellResolution(7, 1, AgeResolution(11, 0, 34.0), (17, 28)),
    CellResolution(7, 2, AgeResolution(13, 24, 38.0), (20, 50)),
    CellResolution(7, 4, AgeResolution(15, 48, 42.0), (25, 100)),
    CellResolution(7, 8, AgeResolution(16, 64, 46.0), (32, 180)),
    CellResolution(7, 16, AgeResolution(18, 80, 50.0), (42, 300)),
    CellResolution(7, 32, AgeResolution(19, 96, 54.0), (56, 400)),
)
SPARE_CELLS = 3  # in the coarsest mesh, beyond one for each stretch between breakpoints, or beyond two
LEAST_SHARE = 1e-9  # a group with less of its total than this is held to the tolerance of that much
MAX_CAPACITY = 4
MOST_STEPS = 400_000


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
        """The first step up is a long one, since each costs a kernel of its own."""
        return min(2048 * 4**self.capacity, 2**17) if self.capacity else 512

    @property
    def recorded_rows(self) -> int:
        """For a whole run. What is made from them costs in proportion, used or not."""
        return min(8192 * 4**self.capacity, 2**17)

    @property
    def cohorts(self) -> int:
        return 16 * 4**self.capacity


class Limits(NamedTuple):
    """All else that a level sets. These are traced, so they cost no kernel of their own."""

    tolerance: Array  # the sweep's
    step_tolerance: Array  # the error allowed in one step
    # The fewest steps for each break, on average. Where breaks lie close, every level would otherwise take the same
    # steps, and agree whatever their error.
    steps_per_discontinuity: Array
    most_steps: Array


def limits(tolerance: float, level: int, budget: int = MOST_STEPS) -> np.ndarray:
    """The `Limits` of a level. A step is allowed less than the run, because epidemics amplify errors."""
    step_tolerance = max(tolerance * 0.2 * 0.1**level, 1e-14 * 0.7 ** (level - 1))
    return np.array([tolerance, step_tolerance, 1.78**level, min(budget, MOST_STEPS)])
