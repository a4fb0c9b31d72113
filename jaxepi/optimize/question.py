"""The cheapest values that meet the constraints, for a batch of points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.causes import Cause
from jaxepi.engine.device import Points, joined, rows, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.expression import names_in
from jaxepi.numerics.precision import by_precision
from jaxepi.optimize.columns import BEST, BEST_COST, OPTIMIZE_STATUS
from jaxepi.optimize.goals import Goals
from jaxepi.optimize.section import Optimize
from jaxepi.periodic.question import PeriodicQuestion
from jaxepi.question.question import Answers, Question
from jaxepi.question.refinement import Attempt, refine
from jaxepi.search.local import Local
from jaxepi.search.multistart import Ends
from jaxepi.search.probe import LAST_LEVEL, Measured, Probe, Solver
from jaxepi.search.ranges import allowed_ranges, require_effect
from jaxepi.simulation.columns import KINDS as SIMULATED
from jaxepi.simulation.question import SimulateQuestion, summaries
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status
from jaxepi.steady.measure import by_column, measure
from jaxepi.steady.question import SteadyQuestion
from jaxepi.steady.section import Outputs

_ROUNDS = 7  # of checking an answer against the point's own columns, and solving again
_STARTS_PER_DESCENT = 5


class OptimizeQuestion(Question):
    """Minimises f(x) subject to g(x) <= 0 within bounds, from many starts, with derivatives through the solvers.

    The answer is checked against the very columns that the sweep stores. The search is local from each start: it
    can miss a narrow minimum, and `infeasible` says only that no start led to a feasible place.
    """

    def __init__(
        self,
        model: Model,
        swept: tuple[str, ...],
        optimize: Optimize,
        outputs: Outputs,
        simulate: Simulate,
        times: np.ndarray,
    ) -> None:
        self.optimize, inputs = optimize, (*swept, *optimize.vary)
        with located("[optimize]: vary"):
            ranges = allowed_ranges(optimize.vary, model, swept)
        self.goals = goals = Goals(optimize, model, inputs, outputs.columns)
        self._simulated = {word: column for word, column in goals.columns.items() if column.kind in SIMULATED}
        self._resting = {
            word: column for word, column in goals.columns.items() if word not in self._simulated
        }
        self.reporters: list[Question] = []
        self._steady = simulation = None
        if self._resting:
            with located(f"[optimize]: {next(iter(self._resting))}"):
                kind = SteadyQuestion if outputs.period is None else PeriodicQuestion
                resting = kind(model, inputs, outputs, simulate.initial, [*self._resting.values()])
            self.reporters.append(resting)
            self._steady = resting.steady
        if self._simulated:
            if not len(times):
                raise InputError(f"[optimize]: {next(iter(self._simulated))} needs [simulate], with `until`")
            self.reporters.append(reporter := SimulateQuestion(model, inputs, simulate, times))
            simulation = reporter.simulation
            self._structure = simulation.structure
        self.used_names = frozenset(goals.used_names).union(*(one.used_names for one in self.reporters))
        read = names_in(*(side for goal in goals.goals for side in goal[:2]))
        with located("[optimize]: vary"):
            require_effect(ranges, read.union(*(one.used_names for one in self.reporters)), self.used_names)

        needs_panels = bool(self._steady and self._steady.needs_panels)
        self.probe = Probe(
            model,
            simulate.tolerance,
            optimize.starts,
            ranges,
            self._measure,
            simulation,
            times[-1:],
            needs_panels,
        )
        self.sides = Kernel(goals.sides, 256, None)
        self.tolerance = simulate.tolerance
        self.reads_simulation = np.array(
            [not names_in(*goal[:2]).isdisjoint(self._simulated) for goal in goals.goals]
        )
        self.columns = [*map(BEST.of, ranges), BEST_COST, OPTIMIZE_STATUS]
        self.worth_native = 1 if simulation else 16
        self.seconds_per_point = (0.1 if simulation else 3e-3) * len(ranges)

    def share(self, questions: Sequence[Question]) -> None:
        """Check answers with the sweep's own questions where they give the same columns: that compiles less."""
        super().share(questions)
        self.reporters = [
            next((other for other in questions if other.columns == own.columns), own)
            for own in self.reporters
        ]

    def _measure(
        self, values: Mapping[str, Array], solution: Solution | None, age_resolution: AgeResolution
    ) -> tuple[Array, Array]:
        """At one place: the two sides of each goal, and the status of its steady states."""
        known, status = dict(values), jnp.zeros((), jnp.int32)
        if self._steady:
            columns = [*self._resting.values()]
            equations = self._steady.equations
            found = self._steady.answer(
                lambda point: measure(point, columns, equations), values, age_resolution
            )
            known |= by_column(found.values, columns, equations)
            # The search may pass through inexact values: the answer is checked at full accuracy.
            status = jnp.where(found.status.code == Status.inaccurate, Status.ok, found.status.code)
        if solution is not None:
            known |= summaries(self._structure, solution, self._simulated)
        return self.goals.sides(known), status

    def __call__(self, points: Points) -> Answers:
        groups = self.probe.groups(points)
        places, cost, outcome, status = joined([_Optimiser(self, group).solve() for group in groups])
        solution = dict(zip(self.probe.ranges, np.ascontiguousarray(places.T), strict=True))
        cause = self.probe.causes(points, status, self.following, Cause.NO_START.code())
        columns = zip(self.columns, (*solution.values(), cost, outcome), strict=True)
        return Answers(
            status,
            {column.name: values for column, values in columns},
            cause=cause,
            solution=solution,
        )


class _Optimiser(Solver):
    """The search for one group of points. An `index` picks some of them.

    The search sees the model through the probe, whose resolution is fixed. The stored columns are refined, and so
    differ a little. Each answer is therefore checked against those, and solved again with the constraints shifted
    by that difference, or at a finer level if the difference is large.
    """

    def __init__(self, question: OptimizeQuestion, points: Points) -> None:
        self.question, goals = question, question.goals.goals
        is_simulated = question.reads_simulation.any()
        tight, loose = (1e-6, 1e-3) if is_simulated else (1e-8, 1e-4)  # gaps, as in `descent.Criteria`
        super().__init__(question.probe, points, (by_precision(tight, 1e-3), by_precision(loose, 1e-2)))
        self.is_inequality = np.array([False, *(goal.relation != "equal" for goal in goals[1:])])
        self.units = np.ones((points.count, len(goals)))  # by point and goal
        self.shifts = np.zeros_like(self.units)  # what the reported columns add to each goal

    def _set_units(self, sides: np.ndarray) -> None:
        """Violations are compared as shares of their limits, or else of the sides' usual size."""
        sizes = np.abs(sides).reshape(self.points.count, -1, *sides.shape[1:])
        for index, goal in list(enumerate(self.question.goals.goals))[1:]:
            limits = [side for side in (1, 0) if names_in(goal[side]).isdisjoint(self.question.goals.varying)]  # type: ignore[arg-type]
            units = np.ones(self.points.count)
            # Each option that has a positive median over the starts overrides those before it.
            for options in (sizes[:, :, index].sum(-1), *(sizes[:, :, index, side] for side in limits)):
                usual = np.ma.median(np.ma.masked_invalid(np.where(options > 0, options, np.nan)), axis=1)
                units = np.where(np.ma.getmaskarray(usual), units, usual.filled(1))
            self.units[:, index] = units

    def _noise(self, index: np.ndarray) -> np.ndarray:
        """The relative error of the probe's values, by point and goal."""
        simulated = 3 * self.probe.step_tolerance(self.levels[index])[:, None]
        return np.where(self.question.reads_simulation, simulated, by_precision(2e-12, 1e-6))

    def local(self, index: np.ndarray, places: np.ndarray, found: Measured) -> Local:
        """Each goal as the difference of its sides, in its unit."""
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

    def _descended(self, index: np.ndarray, places: np.ndarray) -> Ends:
        return self.search.settled(self.evaluate, index, self.search.descend(self.evaluate, index, places))

    def _reported(self, index: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The goals' sides and the status, from the very columns that the sweep will store."""
        points = self.at(index, places)
        answers = [reporter(points) for reporter in self.question.reporters]
        known = {**points.values, **{word: column for one in answers for word, column in one.columns.items()}}
        wanted = {word: np.asarray(known[word]) for word in (*points.values, *self.question.goals.columns)}
        status = np.max([np.zeros(len(index), int), *(one.status for one in answers)], axis=0)
        return np.asarray(self.question.sides(replace(points, values=wanted)), float), status

    @np.errstate(all="ignore")
    def solve(self) -> tuple[np.ndarray, ...]:
        """The best places and costs, each point's `optimize_status`, and the model's faults."""
        walkers, index, first, faults = self.survey()
        self._set_units(first.values)
        local = self.local(index, walkers.trial, first)
        best = self._descended(
            self.everyone, self.search.explored(self.evaluate, walkers, local, _STARTS_PER_DESCENT)
        )

        cost, outcome = np.full(len(faults), np.nan), np.where(faults > Status.ok, faults, Status.invalid)
        solved = np.flatnonzero(np.isfinite(best.values))

        def attempt(round_: int, unsettled: np.ndarray) -> Attempt:
            index = solved[unsettled]
            if round_:
                set_rows(best, index, self._descended(index, best.places[index, None]))
            *answer, is_open = self._checked(index, rows(best, index), round_)
            return Attempt(answer, is_open)

        if len(solved):
            cost[solved], outcome[solved] = refine(attempt, range(_ROUNDS), len(solved))
        return np.where(np.isnan(cost)[:, None], np.nan, best.places), cost, outcome, faults

    def _checked(self, index: np.ndarray, best: Ends, round_: int) -> tuple[np.ndarray, ...]:
        """The cost, the outcome, and whether to solve again: finer, or with the constraints moved a little."""
        question = self.question
        own = self.measured(index, best.places)
        sides, status = self._reported(index, best.places)
        noise = self.local(index, best.places, own).noise * self.units[index]
        missed = np.diff(own.values - sides, axis=-1)[..., 0]  # each reported goal, less the probe's
        # After two shifts, an equation is also excused what the difference still changes by between rounds.
        is_met = question.goals.are_met(sides, 4 * noise + np.abs(missed - self.shifts[index]) * (round_ > 1))
        has_values = ~np.isnan(sides).any((1, 2))
        allowed = np.where(question.reads_simulation, 2 * question.tolerance, by_precision(1e-8, 1e-4))
        is_rough = np.any(np.abs(missed) > allowed * np.abs(sides).sum(-1) + noise, axis=1)
        is_rough |= ~best.is_converged & (self.levels[index] == 0) & question.reads_simulation.any()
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
        # Each round aims further inside the inequalities, since the last one fell short.
        margin = self.is_inequality * (3**round_ - 1) * (noise + 0.05 * np.abs(missed))
        self.shifts[index] = np.where(is_rough[:, None], 0, missed + margin)
        cost = np.where(has_values & is_met, sides[:, 0, 0], np.nan)
        return cost, outcome, has_values & (is_rough | (is_feasible & ~is_met))
