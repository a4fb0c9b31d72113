"""The columns, trajectories and age densities of [simulate], for a batch of points."""

from typing import Any

import numpy as np

from jaxepi.engine.device import Points
from jaxepi.errors import located
from jaxepi.model import Model
from jaxepi.question.column import Column, each
from jaxepi.question.question import Answers, Question, names_of
from jaxepi.simulate.columns import ERROR, FINAL, PEAK, PEAK_TIME, TOTAL
from jaxepi.simulate.past.densities import Densities
from jaxepi.simulate.problem import Simulation
from jaxepi.simulate.refine import Refiner
from jaxepi.simulate.section import Simulate


def summaries(model: Model, run: Any) -> dict[Column, Any]:
    """From the saved values and peaks of one run, or of many with the points first."""
    ends = enumerate(each((FINAL, TOTAL), names_of(model)))
    found = {column: run.saved[..., -1, index] for index, column in ends}
    for index, name in enumerate(model.infected):
        found |= {PEAK.of(name): run.peaks[..., index], PEAK_TIME.of(name): run.peak_times[..., index]}
    return found


class SimulateQuestion(Question):
    worth_native = 33

    def __init__(self, model: Model, inputs: tuple[str, ...], simulate: Simulate, times: np.ndarray) -> None:
        with located("[simulate]"):
            self.simulation = Simulation(model, inputs, simulate)
        self._refiner = Refiner(self.simulation, times, simulate.tolerance, keeps_paths=simulate.trajectories)
        self._model, self._keeps_trajectories, structure = (
            model,
            simulate.trajectories,
            self.simulation.structure,
        )
        peaks = (kind.of(name) for name in model.infected for kind in (PEAK, PEAK_TIME))
        self.columns = [*each((FINAL, TOTAL), names_of(model)), *peaks, ERROR]
        self.trajectory_columns, self.used_names = structure.columns, frozenset(self.simulation.resolver.used)
        self.seconds_per_point = 3e-5 * (1 + 4 * len(structure.meshed)) * (1 + len(times) / 300)

    def __call__(self, points: Points) -> Answers:
        refined = self._refiner(points)
        columns = {column.name: values for column, values in summaries(self._model, refined).items()}
        stored = self.trajectory_columns if self._keeps_trajectories else ()
        trajectories = {name: refined.saved[:, :, index] for index, name in enumerate(stored)}
        return Answers(
            refined.status, columns | {ERROR.name: refined.error}, trajectories, cause=refined.cause
        )


class DensityQuestion(Question):
    def __init__(
        self, model: Model, inputs: tuple[str, ...], simulate: Simulate, times: np.ndarray, ages: np.ndarray
    ) -> None:
        with located("[simulate]"):
            self._densities = densities = Densities(model, inputs, simulate, times, ages)
        self._refiner = Refiner(
            densities.simulation, times, simulate.tolerance, densities.amend, is_wide=True
        )
        self.used_names = frozenset(densities.simulation.resolver.used)
        self.seconds_per_point = 3e-3 + 1e-6 * len(times) * len(ages) * len(densities.compartments)

    def __call__(self, points: Points) -> Answers:
        refined = self._refiner(points)
        return Answers(refined.status, densities=self._densities.tables(refined.saved), cause=refined.cause)
