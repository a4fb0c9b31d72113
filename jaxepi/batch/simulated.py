"""The columns and trajectories of [simulate]."""

import numpy as np
import pyarrow as pa

from jaxepi.batch.refine import Refiner
from jaxepi.batch.request import Request, Simulate
from jaxepi.batch.section import Found, Section
from jaxepi.engine.device import Points
from jaxepi.errors import located
from jaxepi.simulation.problem import Simulation


class SimulatedColumns(Section):
    worth_native = 33

    def __init__(self, request: Request, inputs: tuple[str, ...], times: np.ndarray) -> None:
        model, simulate = request.model, request.simulate or Simulate()
        with located("[simulate]"):
            simulation = Simulation(model, inputs, simulate.initial, simulate.start, simulate.history)
        self._refiner = Refiner(simulation, times, simulate.tolerance, keeps_paths=simulate.trajectories)
        self._keeps_trajectories = simulate.trajectories
        self._finals = [f"final_{name}" for name in model.compartments] + [
            f"total_{name}" for name in model.flow_names
        ]
        self._infected = model.infected
        peaks = (f"{kind}_{name}" for name in model.infected for kind in ("peak", "peak_time"))
        self.columns = dict.fromkeys((*self._finals, *peaks, "error"), pa.float64())
        self.trajectory_columns = simulation.plan.columns
        self.used_names = frozenset(simulation.resolver.used)
        self.seconds_per_point = 3e-5 * (1 + 4 * len(simulation.plan.meshed)) * (1 + len(times) / 300)

    def __call__(self, points: Points) -> Found:
        refined = self._refiner(points)
        columns = {name: refined.saved[:, -1, index].copy() for index, name in enumerate(self._finals)}
        for index, name in enumerate(self._infected):
            columns[f"peak_{name}"] = refined.peaks[:, index]
            columns[f"peak_time_{name}"] = refined.peak_times[:, index]
        stored = self.trajectory_columns if self._keeps_trajectories else ()
        trajectories = {name: refined.saved[:, :, index] for index, name in enumerate(stored)}
        return Found(refined.status, columns | {"error": refined.error}, trajectories)
