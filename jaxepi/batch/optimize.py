"""The columns of [optimize]."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxepi.ages.panels import Effort
from jaxepi.ages.precision import by_precision
from jaxepi.arrow import statuses
from jaxepi.batch.probe import LAST_LEVEL, Measured, Probe
from jaxepi.batch.request import Outputs, Request, Simulate
from jaxepi.batch.section import Found, Section
from jaxepi.batch.simulated import SimulatedColumns
from jaxepi.batch.steady import SteadyColumns
from jaxepi.decide.goals import Column, Goals, simulated_column, steady_columns
from jaxepi.decide.local import Local
from jaxepi.decide.ranges import allowed_ranges, require_effect
from jaxepi.decide.search import Ends
from jaxepi.engine.device import Points, joined, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.model.expression import names_in
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.stepper import Trace
from jaxepi.status import Status
from jaxepi.steady.problem import Steady

_ROUNDS = 7  # of checking an answer against the point's own columns, and solving again


class OptimizeColumns(Section):
    def __init__(self, request: Request, times: np.ndarray) -> None:
        self.optimize, self._model = request.optimize, request.model
        simulate, inputs = request.simulate or Simulate(), (*request.swept, *self.optimize.vary)
        with located("[optimize]: vary"):
            ranges = allowed_ranges(self.optimize.vary, request.model, request.swept)
        self.goals = goals = Goals(self.optimize, request.model, inputs, request.outputs.columns)
        self._simulated = {word: column for word, column in goals.columns.items() if column.is_simulated}
        self._resting = {word: column for word, column in goals.columns.items() if not column.is_simulated}
        self.reporters: list[Section] = []
        self._steady = simulation = None
        if self._resting:
            with located(f"[optimize]: {next(iter(self._resting))}"):
                self._steady = Steady(request.model, inputs, simulate.initial)
                outputs = _with_columns(request.outputs, self._resting)
                self.reporters.append(SteadyColumns(replace(request, outputs=outputs), inputs))
        if self._simulated:
            if not len(times):
                raise InputError(f"[optimize]: {next(iter(self._simulated))} needs [simulate], with `until`")
            self.reporters.append(SimulatedColumns(request, inputs, times))
            simulation = Simulation(request.model, inputs, simulate.initial, simulate.start, simulate.history)
        self.used_names = frozenset(goals.used_names).union(*(one.used_names for one in self.reporters))
        read = names_in(*(side for goal in goals.goals for side in goal[:2]))
        with located("[optimize]: vary"):
            require_effect(ranges, read.union(*(one.used_names for one in self.reporters)), self.used_names)

        needs_panels = bool(self._steady and self._steady.needs_panels)
        self.probe = Probe(request, ranges, self._measure, simulation, times[-1:], needs_panels)
        self.sides = Kernel(goals.sides, 256, None)
        self.tolerance = simulate.tolerance
        self.reads_simulation = np.array(
            [not names_in(*goal[:2]).isdisjoint(self._simulated) for goal in goals.goals]
        )
        self.columns = dict.fromkeys((*(f"best_{name}" for name in ranges), "best_cost"), pa.float64())
        if "cost" in ranges:
            raise InputError("[optimize]: vary: the results have their own column 'best_cost'. Rename 'cost'")
        self.columns = {**self.columns, "optimize_status": pa.string()}
        self.worth_native = 1 if simulation else 16
        self.seconds_per_point = (0.1 if simulation else 3e-3) * len(ranges)

    def share(self, sections: Sequence[Section]) -> None:
        """Check answers with the sweep's own sections where they give the same columns: that compiles less."""
        self.reporters = [
            next((other for other in sections if other.columns == own.columns), own) for own in self.reporters
        ]

    def _measure(
        self, values: Mapping[str, Array], trace: Trace | None, effort: Effort
    ) -> tuple[Array, Array]:
        known, status = dict(values), jnp.zeros((), jnp.int32)
        if steady := self._steady:
            found, status = steady_columns(steady, self._resting, values, effort)
            known |= found
        if trace is not None:
            known |= {
                word: simulated_column(self._model, trace, one) for word, one in self._simulated.items()
            }
        return self.goals.sides(known), status

    def __call__(self, points: Points) -> Found:
        groups = self.probe.groups(points, self.optimize.starts)
        places, cost, outcome, status = joined([_Solver(self, group).solve() for group in groups])
        solution = dict(zip(self.probe.ranges, np.ascontiguousarray(places.T), strict=True))
        columns = {f"best_{name}": values for name, values in solution.items()}
        return Found(
            status, columns | {"best_cost": cost, "optimize_status": statuses(outcome)}, solution=solution
        )


def _with_columns(outputs: Outputs, columns: Mapping[str, Column]) -> Outputs:
    def subjects(*kinds: str) -> tuple[str, ...]:
        return tuple(column.subject for column in columns.values() if column.kind in kinds)

    elastic = outputs.elasticities is True or (*(outputs.elasticities or ()), *subjects("elasticity"))
    return replace(
        outputs,
        equilibrium=outputs.equilibrium or bool(subjects("dfe", "eq")),
        growth_rate=outputs.growth_rate or bool(subjects("growth_rate")),
        critical=tuple(dict.fromkeys((*outputs.critical, *subjects("critical", "R0_without", "R0_limit")))),
        elasticities=elastic if elastic is True else tuple(dict.fromkeys(elastic)),
    )


class _Solver:
    """For one group of points."""

    def __init__(self, section: OptimizeColumns, points: Points) -> None:
        self.section, self.points, self.probe = section, points, section.probe
        goals = section.goals.goals
        is_simulated = section.reads_simulation.any()
        tight, loose = (1e-6, 1e-3) if is_simulated else (1e-8, 1e-4)
        self.search = self.probe.search(points, (by_precision(tight, 1e-3), by_precision(loose, 1e-2)))
        self.is_inequality = np.array([False, *(goal.relation != "equal" for goal in goals[1:])])
        self.levels = np.zeros(points.count, int)
        self.units = np.ones((points.count, len(goals)))
        self.shifts = np.zeros_like(self.units)  # what the reported columns add to each goal

    def _set_units(self, sides: np.ndarray) -> None:
        """Violations are compared as shares of their limits, or else of the sides' usual size."""
        sizes = np.abs(sides).reshape(self.points.count, -1, *sides.shape[1:])
        for index, goal in list(enumerate(self.section.goals.goals))[1:]:
            limits = [side for side in (1, 0) if names_in(goal[side]).isdisjoint(self.section.goals.varying)]  # type: ignore[arg-type]
            units = np.ones(self.points.count)
            for options in (sizes[:, :, index].sum(-1), *(sizes[:, :, index, side] for side in limits)):
                usual = np.ma.median(np.ma.masked_invalid(np.where(options > 0, options, np.nan)), axis=1)
                units = np.where(np.ma.getmaskarray(usual), units, usual.filled(1))
            self.units[:, index] = units

    def _noise(self, index: np.ndarray) -> np.ndarray:
        """Relative, by point and goal."""
        simulated = 3 * self.probe.step_tolerance(self.levels[index])[:, None]
        return np.where(self.section.reads_simulation, simulated, by_precision(2e-12, 1e-6))

    def _local(self, index: np.ndarray, places: np.ndarray, found: Measured) -> Local:
        slopes = found.slopes[:, :, 0] - found.slopes[:, :, 1]
        sizes = np.abs(found.values).sum(-1)
        noise = self._noise(index) * (
            sizes + np.nan_to_num(np.abs(slopes * places[:, None]), posinf=0).sum(-1)
        )
        # With this margin, a constraint that is met to within its noise is met.
        margin = 2 * noise * (self.is_inequality & (slopes != 0).any(-1))
        values = found.values[..., 0] - found.values[..., 1] + margin + self.shifts[index]
        units = self.units[index]
        return Local(values / units, slopes / units[..., None], sizes / units, noise / units)

    def _measured(self, index: np.ndarray, places: np.ndarray, is_rough: bool = False) -> Measured:
        return self.probe(self.probe.at(self.points.take(index), places), self.levels[index], is_rough)

    def _look(self, index: np.ndarray, places: np.ndarray, is_rough: bool) -> Local:
        return self._local(index, places, self._measured(index, places, is_rough))

    def _descended(self, index: np.ndarray, places: np.ndarray) -> Ends:
        return self.search.settled(self._look, index, self.search.descend(self._look, index, places))

    def _reported(self, index: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The goals' sides and the status, from the very columns that the sweep will store."""
        points = self.probe.at(self.points.take(index), places)
        parts = [reporter(points) for reporter in self.section.reporters]
        known = {**points.values, **{word: column for part in parts for word, column in part.columns.items()}}
        wanted = {word: np.asarray(known[word]) for word in (*points.values, *self.section.goals.columns)}
        status = np.max([np.zeros(len(index), int), *(part.status for part in parts)], axis=0)
        return np.asarray(self.section.sides(replace(points, values=wanted)), float), status

    @np.errstate(all="ignore")
    def solve(self) -> tuple[np.ndarray, ...]:
        """The best places and costs, each point's `optimize_status`, and the model's faults."""
        count, starts = self.points.count, self.section.optimize.starts
        walkers = self.search.starts(self.probe.defaults, starts)
        first, self.levels, faults = self.probe.survey(self.points, walkers.trial)
        self._set_units(first.values)
        local = self._local(np.repeat(np.arange(count), starts), walkers.trial, first)
        best = self._descended(np.arange(count), self.search.explored(self._look, walkers, local, 5))

        cost, outcome = np.full(count, np.nan), np.where(faults > Status.ok, faults, Status.invalid)
        index = np.flatnonzero(np.isfinite(best.values))
        for round_ in range(_ROUNDS):
            if not len(index):
                break
            if round_:
                set_rows(best, index, self._descended(index, best.places[index, None]))
            cost[index], outcome[index], is_open = self._checked(index, rows(best, index), round_)
            index = index[is_open]
        return np.where(np.isnan(cost)[:, None], np.nan, best.places), cost, outcome, faults

    def _checked(self, index: np.ndarray, best: Ends, round_: int) -> tuple[np.ndarray, ...]:
        """The cost, the outcome, and whether to solve again: finer, or with the constraints moved a little."""
        section = self.section
        own = self._measured(index, best.places)
        sides, status = self._reported(index, best.places)
        noise = self._local(index, best.places, own).noise * self.units[index]
        missed = np.diff(own.values - sides, axis=-1)[..., 0]
        is_met = section.goals.are_met(sides, 4 * noise + np.abs(missed - self.shifts[index]) * (round_ > 1))
        has_values = ~np.isnan(sides).any((1, 2))
        allowed = np.where(section.reads_simulation, 2 * section.tolerance, by_precision(1e-8, 1e-4))
        is_rough = np.any(np.abs(missed) > allowed * np.abs(sides).sum(-1) + noise, axis=1)
        is_rough |= ~best.is_converged & (self.levels[index] == 0) & section.reads_simulation.any()
        is_rough &= self.levels[index] < LAST_LEVEL
        is_feasible = best.violations == 0

        outcome = np.select(
            [
                ~has_values,
                is_met & is_feasible & best.is_converged,
                ~is_met & ~is_feasible & best.is_converged,
            ],
            [np.where(status > Status.ok, status, Status.unconverged), status, Status.infeasible],
            Status.unconverged,
        )
        self.levels[index] += is_rough
        margin = self.is_inequality * (3**round_ - 1) * (noise + 0.05 * np.abs(missed))
        self.shifts[index] = np.where(is_rough[:, None], 0, missed + margin)
        cost = np.where(has_values & is_met, sides[:, 0, 0], np.nan)
        return cost, outcome, has_values & (is_rough | (is_feasible & ~is_met))
