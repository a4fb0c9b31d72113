"""The age densities of [simulate]."""

import numpy as np

from jaxepi.analysis.densities import Densities
from jaxepi.batch.refine import Refiner
from jaxepi.batch.request import Request, Simulate
from jaxepi.batch.section import Found, Section
from jaxepi.engine.device import Points
from jaxepi.errors import located


class DensityColumns(Section):
    def __init__(
        self, request: Request, inputs: tuple[str, ...], times: np.ndarray, ages: np.ndarray
    ) -> None:
        simulate = request.simulate or Simulate()
        with located("[simulate]"):
            self._densities = densities = Densities(
                request.model,
                inputs,
                simulate.densities,
                times,
                ages,
                simulate.initial,
                simulate.start,
                simulate.history,
            )
        self._refiner = Refiner(
            densities.simulation, times, simulate.tolerance, densities.amend, is_wide=True
        )
        self.used_names = frozenset(densities.simulation.resolver.used)
        values = len(times) * len(ages) * len(densities.compartments)
        self.seconds_per_point = 3e-3 + 1e-6 * values

    def __call__(self, points: Points) -> Found:
        refined = self._refiner(points)
        return Found(refined.status, densities=self._densities.tables(refined.saved))
