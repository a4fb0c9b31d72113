"""The best fit to data, with its standard errors and its trajectory, for a batch of points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.causes import Cause
from jaxepi.engine.device import Points, joined
from jaxepi.errors import InputError, located
from jaxepi.fit import uncertainty
from jaxepi.fit.columns import ESTIMATE, FIT_STATUS, FITTED, FITTED_ERROR, LOSS, STANDARD_ERROR, WARNING
from jaxepi.fit.losses import local_log_loss, local_loss
from jaxepi.fit.observations import Observations, Windows, interval_starts
from jaxepi.fit.section import Fit
from jaxepi.model import Model
from jaxepi.model.expression import ONE, Expr, name
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.question.question import Answers, Question
from jaxepi.question.refinement import Attempt, refine
from jaxepi.search.local import Local
from jaxepi.search.multistart import Ends
from jaxepi.search.probe import LAST_LEVEL, Measured, Probe, Solver
from jaxepi.search.ranges import allowed_ranges, require_effect
from jaxepi.simulation.refine import Refiner
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status

_DISPERSIONS = 0.01, 1e6  # where the sweep gives no bounds of its own


class FitQuestion(Question):
    """Minimises a loss between data and a simulation, by Gauss-Newton steps from many starts.

    The best end is checked against a simulation that meets the tolerance, and solved again more finely if they
    differ. The search is local from each start, so it can miss a narrow minimum, as with chaotic paths.
    """

    worth_native = 1

    def __init__(
        self, model: Model, swept: tuple[str, ...], fit: Fit, simulate: Simulate, times: np.ndarray
    ) -> None:
        self.fit, inputs = fit, (*swept, *fit.vary)
        with located("[fit]: vary"):
            ranges = allowed_ranges(fit.vary, model, swept)
            resolver = Resolver(model, inputs)
        if not simulate.initial and not simulate.start:
            raise InputError("[fit]: needs [simulate] with `initial`, the state at t = 0")
        self._observations = seen = Observations(model, inputs, fit.observe, simulate)
        self._dispersion = _dispersion(fit.loss, resolver, ranges)
        self.used_names = seen.used_names | resolver.used
        with located("[fit]: vary"):
            require_effect(fit.vary, self.used_names, self.used_names)

        # Nothing has been counted yet at t = 0.
        is_used = ~np.isnan(fit.values) & ~(seen.is_counted & (fit.times == 0)[:, None])
        if not is_used.any():
            raise InputError(
                "[fit]: data: a count covers the time up to its row, so one must come after t = 0"
            )
        self._rows, self.series = np.nonzero(is_used)
        self.data, self.remarks = fit.values[is_used], _remarks(fit, seen.is_counted, is_used)
        self._windows = self._windows_to(fit.times)
        self._ends = np.union1d(fit.times, times)
        self._shown, self._saved = self._windows_to(self._ends), np.searchsorted(self._ends, times)
        self.tolerance = simulate.tolerance
        self.probe = Probe(
            model, simulate.tolerance, fit.starts, ranges, self._measure, seen.simulation, self._windows.times
        )
        self._refiner = Refiner(seen.simulation, self._shown.times, simulate.tolerance, self._amend)

        estimates = (kind.of(word) for word in ranges for kind in (ESTIMATE, STANDARD_ERROR))
        self.columns = [*estimates, LOSS, FIT_STATUS, WARNING]
        self.trajectory_columns = tuple(
            kind.of(one).name for kind in (FITTED, FITTED_ERROR) for one in fit.observe
        )
        self._keeps_trajectories = simulate.trajectories
        self.seconds_per_point = 0.05 * len(ranges) * (1 + len(self._windows.times) / 100)

    def _windows_to(self, ends: np.ndarray) -> Windows:
        is_counted = self._observations.is_counted.any()
        return Windows.between(
            np.maximum(interval_starts(self.fit.times, ends), 0) if is_counted else ends, ends
        )

    def _measure(
        self, values: Mapping[str, Array], trace: Any, _effort: AgeResolution
    ) -> tuple[Array, Array]:
        predicted = self._observations.predicted(values, trace.saved, self._windows)[self._rows, self.series]
        dispersion = Scope.of(values)(self._dispersion)
        status = jnp.where((dispersion > 0) & (dispersion < jnp.inf), Status.ok, Status.invalid)
        return jnp.append(predicted, dispersion), status

    def _amend(self, values: Mapping[str, Array], trace: Solution, _resolution: Any) -> Solution:
        """A prediction that has no value, such as a share of nobody, is flagged so that the rest can be judged."""
        predicted = self._observations.predicted(values, trace.saved, self._shown)
        is_known = jnp.isfinite(predicted)
        return trace._replace(saved=jnp.concatenate([jnp.where(is_known, predicted, 0), is_known], -1))

    def fitted(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Within the tolerance: the predictions of the data, those at the saved times, and the status."""
        refined = self._refiner(points)
        predicted, is_known = np.split(refined.saved, 2, axis=-1)
        is_early = interval_starts(self.fit.times, self._ends) < -1e-12 * self._ends[-1]
        predicted = np.where(
            (is_known == 1) & ~(is_early[:, None] & self._observations.is_counted), predicted, np.nan
        )
        of_data = predicted[:, np.searchsorted(self._ends, self.fit.times)[self._rows], self.series]
        return of_data, predicted[:, self._saved if self._keeps_trajectories else []], refined.status

    def at_saved_times(self, of_data: np.ndarray) -> np.ndarray:
        """By point, saved time and observed column, with NaN at a time that has no datum."""
        spaced = np.full((len(of_data), len(self._ends), len(self.fit.observe)), np.nan)
        spaced[:, np.searchsorted(self._ends, self.fit.times)[self._rows], self.series] = of_data
        return spaced[:, self._saved if self._keeps_trajectories else []]

    def __call__(self, points: Points) -> Answers:
        groups = self.probe.groups(points)
        places, errors, loss, outcome, said, paths, status = joined(
            [_Fitter(self, one).solve() for one in groups]
        )
        found = *np.stack([places.T, errors.T], 1).reshape(-1, points.count), loss, outcome, said
        columns = {column.name: values for column, values in zip(self.columns, found, strict=True)}
        stored = self.trajectory_columns if self._keeps_trajectories else ()
        trajectories = {column: paths[..., index] for index, column in enumerate(stored)}
        return Answers(
            status,
            columns,
            trajectories,
            cause=self._causes(points, status),
            solution={word: columns[ESTIMATE.of(word).name] for word in self.fit.vary},
        )

    def _causes(self, points: Points, status: np.ndarray) -> np.ndarray:
        causes = self.probe.causes(points, status, self.following, Cause.NO_START.code())
        # The dispersion is all that the fit itself can find invalid.
        is_own = (
            (status == Status.invalid) & (causes == Cause.NO_START.code()) & (self._dispersion is not ONE)
        )
        return np.where(is_own, Cause.OUT_OF_RANGE.code("dispersion"), causes)


def _dispersion(loss: str, resolver: Resolver, ranges: dict[str, tuple[float, float]]) -> Expr:
    """The sweep's parameter of that name, or else a new one, which is added to the ranges."""
    if loss != "negative_binomial":
        return ONE
    if "dispersion" not in resolver.known:
        ranges["dispersion"] = _DISPERSIONS
        return name("dispersion")
    if not (formula := resolver.meaning("dispersion")).is_fixed:
        raise InputError("[fit]: the negative binomial's `dispersion` may depend on parameters only")
    return formula


def _remarks(fit: Fit, is_counted: np.ndarray, is_used: np.ndarray) -> list[str]:
    """On counts that may not cover the time that their author had in mind."""
    edges = np.union1d(0, fit.times)
    if np.any(fit.values[fit.times == 0][:, is_counted] > 0):
        return ["the count at t = 0 was left out, as it covers no time: set `origin` one interval earlier"]
    is_first_used = is_used[fit.times == edges[1]][:, is_counted].any()
    if is_first_used and len(edges) > 2 and edges[1] > 1.5 * np.diff(edges[1:]).max():
        return [
            "the first count is taken to cover all the time since t = 0: "
            "if it does not, add an empty row where it starts"
        ]
    return []


class _Answer(NamedTuple):
    best: Ends
    found: Measured
    paths: np.ndarray
    outcome: np.ndarray


class _Fitter(Solver):
    def __init__(self, question: FitQuestion, points: Points) -> None:
        super().__init__(question.probe, points, (by_precision(1e-10, 1e-5), by_precision(1e-5, 1e-3)))
        self.question, self.loss = question, question.fit.loss

    def local(self, index: np.ndarray, places: np.ndarray, found: Measured) -> Local:
        noise = 3 * self.probe.step_tolerance(self.levels[index])
        return local_loss(self.loss, self.question.data, found.values, found.slopes, noise)

    def _explored(self) -> tuple[np.ndarray, np.ndarray]:
        """Places to descend from, half of them found on a logarithmic scale, and the model's faults."""
        question, search = self.question, self.search
        walkers, index, first, faults = self.survey()

        def in_logs(found: Measured) -> Local:
            return local_log_loss(question.data, question.series, found.values, found.slopes)

        own = search.explored(self.evaluate, walkers, self.local(index, walkers.trial, first), 8)
        logged = search.explored(lambda *where: in_logs(self.measured(*where)), walkers, in_logs(first), 8)
        return np.concatenate([own, logged], axis=1), faults

    def _checked(self, index: np.ndarray, ends: Ends) -> _Answer:
        """The best of the ends, held against a simulation that meets the tolerance."""
        question, best = self.question, self.search.settled(self.evaluate, index, ends)
        best.places[~np.isfinite(best.values)] = np.nan
        found = self.measured(index, best.places)
        exact, paths, status = question.fitted(self.at(index, best.places))
        missed, allowed = np.abs(found.values[:, :-1] - exact), 2 * question.tolerance * np.abs(exact)
        for is_in in question.series == np.unique(question.series)[:, None]:
            is_rough = missed[:, is_in].max(1) > allowed[:, is_in].max(1)
            status = np.maximum(status, is_rough * Status.inaccurate)
        return _Answer(best, found, paths, np.where(best.is_converged, status, Status.unconverged))

    def _refined(self, ends: Ends) -> _Answer:
        """The best of the ends. Where it fails its check, the descent goes on from there at the next level."""
        places = np.full((self.points.count, len(self.probe.ranges)), np.nan)
        outcomes = np.full(self.points.count, Status.ok)

        def attempt(round_: int, index: np.ndarray) -> Attempt:
            self.levels[index] += round_ > 0
            reached = self.search.descend(self.evaluate, index, places[index, None]) if round_ else ends
            answer = self._checked(index, reached)
            has_run = np.isfinite(answer.best.values)
            places[index[has_run]] = answer.best.places[has_run]
            outcomes[index[has_run]] = answer.outcome[has_run]
            outcome, level = outcomes[index], self.levels[index]
            is_open = (outcome == Status.inaccurate) | ((outcome == Status.unconverged) & (level == 0))
            return Attempt(answer, is_open & (level < LAST_LEVEL), has_run)

        return refine(attempt, range(LAST_LEVEL + 1), self.points.count)

    @np.errstate(all="ignore")
    def solve(self) -> tuple[np.ndarray, ...]:
        """Places, standard errors, losses, `fit_status`, warnings, trajectories, and the model's faults."""
        places, faults = self._explored()
        ends = self.search.descend(self.evaluate, self.everyone, places)
        best, found, paths, outcome = self._refined(ends)
        is_solved = np.isfinite(best.values)

        local = self.local(self.everyone, best.places, found)
        errors, of_data, said = self._assessed(ends, best, found, local)
        of_data[outcome == Status.unconverged] = np.nan
        paths = np.concatenate([paths, self.question.at_saved_times(of_data)], -1)
        errors[outcome == Status.unconverged], paths[~is_solved], said[~is_solved] = np.nan, np.nan, ""
        outcome = np.where(is_solved, outcome, np.where(faults > Status.ok, faults, Status.invalid))
        return best.places, errors, local.values[:, 0], outcome, said, paths, faults

    def _assessed(self, ends: Ends, best: Ends, found: Measured, local: Local) -> tuple[np.ndarray, ...]:
        question, bounds = self.question, np.array([self.search.low, self.search.high])
        resolution = by_precision(1e-10, 1e-6)
        spread = uncertainty.spread(
            self.loss, question.data, question.series, *found[:2], local.curvature, resolution
        )
        # Two units of log-likelihood are about what a 95% interval allows.
        allowed = 4 * spread.scatter if self.loss == "least_squares" else np.full(len(best.values), 2.0)
        is_as_good = ends.values <= (ends.values.min(1) + allowed + best.slack)[:, None]
        is_far = (
            np.abs(ends.places - best.places[:, None]) > (5 * spread.errors + 0.01 * best.scales)[:, None]
        )
        is_rivalled = (is_far & is_as_good[..., None]).any(1)
        said = uncertainty.warnings(self.loss, [*self.probe.ranges], best.places, bounds, spread, is_rivalled)
        errors = np.where((best.places[:, None] == bounds).any(1), np.nan, spread.errors)
        return (
            errors,
            spread.of_predictions,
            np.array(["; ".join([*texts, *question.remarks]) for texts in said]),
        )
