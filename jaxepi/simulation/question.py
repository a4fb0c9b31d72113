"""The columns, trajectories and age densities of [simulate], for a batch of points."""

from collections.abc import Container
from typing import Any

import numpy as np

from jaxepi.engine.device import Points
from jaxepi.errors import located
from jaxepi.model import Model
from jaxepi.model.strata import with_groups
from jaxepi.question.column import each
from jaxepi.question.question import Answers, Question, names_of
from jaxepi.simulation.columns import CUMULATIVE, ERROR, FINAL, PEAK, PEAK_TIME, TOTAL
from jaxepi.simulation.past.densities import Densities
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.refine import Refiner
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.structure import Structure


def summaries(structure: Structure, run: Any, wanted: Container[str] | None = None) -> dict[str, Any]:
    """The columns of a point, from the saved values and peaks of one run, or of many with the points first."""
    equations, saved = structure.equations, structure.saved.places
    found: dict[str, tuple[Any, tuple]] = {}  # a table and an index, so that only what is wanted is looked up
    for name in with_groups(equations.compartments, equations.strata_of):
        found[FINAL.of(name).name] = run.saved, (..., -1, saved[name])
    for name in with_groups(equations.flow_names, equations.strata_of):
        found[TOTAL.of(name).name] = run.saved, (..., -1, saved[CUMULATIVE.of(name).name])
    for name, place in structure.peaks.places.items():
        found |= {
            PEAK.of(name).name: (run.peaks, (..., place)),
            PEAK_TIME.of(name).name: (run.peak_times, (..., place)),
        }
    return {name: table[place] for name, (table, place) in found.items() if wanted is None or name in wanted}


class SimulateQuestion(Question):
    """The final sizes, totals and peaks of each point, and its trajectories."""

    worth_native = 33  # runs are slow, so native code repays its compilation after few points

    def __init__(self, model: Model, inputs: tuple[str, ...], simulate: Simulate, times: np.ndarray) -> None:
        with located("[simulate]"):
            self.simulation = Simulation(model, inputs, simulate, has_columns=True)
        self._refiner = Refiner(self.simulation, times, simulate.tolerance, keeps_paths=simulate.trajectories)
        self._keeps_trajectories, structure = simulate.trajectories, self.simulation.structure
        peaks = (kind.of(name) for name in structure.peaks.names for kind in (PEAK, PEAK_TIME))
        self.columns = [*each((FINAL, TOTAL), names_of(model)), *peaks, ERROR]
        self.trajectory_columns, self.used_names = structure.columns, frozenset(self.simulation.resolver.used)
        # A rough cost, which grows with the compartments that have cells, the saved times and the groups.
        self.seconds_per_point = (
            3e-5 * (1 + 4 * len(structure.meshed)) * (1 + len(times) / 300) * structure.groups
        )

    def __call__(self, points: Points) -> Answers:
        refined = self._refiner(points)
        columns = summaries(self.simulation.structure, refined)
        stored = self.trajectory_columns if self._keeps_trajectories else ()
        trajectories = {name: refined.saved[:, :, index] for index, name in enumerate(stored)}
        return Answers(
            refined.status, columns | {ERROR.name: refined.error}, trajectories, cause=refined.cause
        )


class DensityQuestion(Question):
    """Age densities. They need a run of their own, which keeps its whole past."""

    def __init__(
        self, model: Model, inputs: tuple[str, ...], simulate: Simulate, times: np.ndarray, ages: np.ndarray
    ) -> None:
        with located("[simulate]"):
            self._densities = densities = Densities(model, inputs, simulate, times, ages)
        self._refiner = Refiner(
            densities.simulation, times, simulate.tolerance, densities.amend, reads_past=True
        )
        self.density_columns = densities.stored.names
        self.used_names = frozenset(densities.simulation.resolver.used)
        self.seconds_per_point = 3e-3 + 1e-6 * len(times) * len(ages) * len(self.density_columns)

    def __call__(self, points: Points) -> Answers:
        refined = self._refiner(points)
        return Answers(refined.status, densities=self._densities.tables(refined.saved), cause=refined.cause)
