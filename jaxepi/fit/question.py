"""The best fit to data, with its standard errors and its trajectory, for a batch of points."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.engine.device import Points, joined
from jaxepi.errors import InputError, located
from jaxepi.fit import uncertainty
from jaxepi.fit.columns import ESTIMATE, FIT_STATUS, FITTED, FITTED_ERROR, LOSS, STANDARD_ERROR, WARNING
from jaxepi.fit.equilibrium import EquilibriumPredictions
from jaxepi.fit.losses import FitData, local_log_loss, local_loss
from jaxepi.fit.predictions import Predictions
from jaxepi.fit.section import Fit
from jaxepi.fit.trajectory import TrajectoryPredictions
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
from jaxepi.simulation.section import Simulate
from jaxepi.status import Status

_DISPERSIONS = 0.01, 1e6  # where the sweep gives no bounds of its own
_NO_SHARE = "no start gave the loss a value: a binomial column's `expected` must be a share, from 0 to 1"


class FitQuestion(Question):
    """Minimises a loss between data and a simulation or a steady state, by Gauss-Newton steps from many starts.

    The best end is checked against a solution that meets the tolerance, and solved again more finely if they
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
        self.predictions = predictions = _predictions(model, inputs, fit, simulate, times)
        self.data = FitData.of(fit, predictions.is_used, predictions.series)
        self._dispersion = _dispersion(self.data, resolver, ranges)
        self.used_names = predictions.used_names | resolver.used
        with located("[fit]: vary"):
            require_effect(fit.vary, self.used_names, self.used_names)

        self.tolerance = simulate.tolerance
        self.probe = Probe(
            model,
            simulate.tolerance,
            fit.starts,
            ranges,
            self._measure,
            predictions.simulation,
            predictions.times,
            predictions.needs_panels,
        )
        estimates = (kind.of(word) for word in ranges for kind in (ESTIMATE, STANDARD_ERROR))
        fitted = [kind.of(one) for kind in (FITTED, FITTED_ERROR) for one in fit.observe]
        self.columns = [*estimates, LOSS, FIT_STATUS, WARNING, *(fitted if fit.equilibrium else ())]
        self.trajectory_columns = () if fit.equilibrium else tuple(column.name for column in fitted)
        self._keeps_trajectories = simulate.trajectories
        self.seconds_per_point = 0.05 * len(ranges) * (1 + len(predictions.times) / 100)

    def _measure(
        self, values: Mapping[str, Array], solution: Any, age_resolution: Any
    ) -> tuple[Array, Array]:
        predicted, status = self.predictions.measure(values, solution, age_resolution)
        dispersion = Scope.of(values)(self._dispersion)
        status = jnp.where((dispersion > 0) & (dispersion < jnp.inf), status, Status.invalid)
        return jnp.append(predicted, dispersion), status

    def __call__(self, points: Points) -> Answers:
        groups = self.probe.groups(points)
        places, errors, loss, outcome, said, paths, status = joined(
            [_Fitter(self, one).solve() for one in groups]
        )
        found = *np.stack([places.T, errors.T], 1).reshape(-1, points.count), loss, outcome, said
        found += tuple(paths[:, 0].T) if self.fit.equilibrium else ()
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


def _predictions(
    model: Model, inputs: tuple[str, ...], fit: Fit, simulate: Simulate, times: np.ndarray
) -> Predictions:
    if fit.equilibrium:
        return EquilibriumPredictions(model, inputs, fit, simulate.initial)
    return TrajectoryPredictions(model, inputs, fit, simulate, times)


def _dispersion(data: FitData, resolver: Resolver, ranges: dict[str, tuple[float, float]]) -> Expr:
    """The sweep's parameter of that name, or else a new one, which is added to the ranges."""
    if "negative_binomial" not in data.losses:
        return ONE
    if "dispersion" not in resolver.known:
        ranges["dispersion"] = _DISPERSIONS
        return name("dispersion")
    if not (formula := resolver.meaning("dispersion")).is_fixed:
        raise InputError("[fit]: the negative binomial's `dispersion` may depend on parameters only")
    return formula


class _Answer(NamedTuple):
    best: Ends
    found: Measured
    paths: np.ndarray
    outcome: np.ndarray


class _Fitter(Solver):
    def __init__(self, question: FitQuestion, points: Points) -> None:
        super().__init__(question.probe, points, (by_precision(1e-10, 1e-5), by_precision(1e-5, 1e-3)))
        self.question = question

    def local(self, index: np.ndarray, places: np.ndarray, found: Measured) -> Local:
        noise = 3 * self.probe.step_tolerance(self.levels[index])
        return local_loss(self.question.data, found.values, found.slopes, noise)

    def _explored(self) -> tuple[np.ndarray, np.ndarray]:
        """Places to descend from, half of them found on a logarithmic scale, and the model's faults."""
        question, search = self.question, self.search
        walkers, index, first, faults = self.survey()

        def in_logs(found: Measured) -> Local:
            return local_log_loss(question.data, found.values, found.slopes)

        own = search.explored(self.evaluate, walkers, self.local(index, walkers.trial, first), 8)
        logged = search.explored(lambda *where: in_logs(self.measured(*where)), walkers, in_logs(first), 8)
        return np.concatenate([own, logged], axis=1), faults

    def _checked(self, index: np.ndarray, ends: Ends) -> _Answer:
        """The best of the ends, held against a simulation that meets the tolerance."""
        question, best = self.question, self.search.settled(self.evaluate, index, ends)
        best.places[~np.isfinite(best.values)] = np.nan
        found = self.measured(index, best.places)
        exact, paths, status = question.predictions.fitted(self.at(index, best.places))
        missed, allowed = np.abs(found.values[:, :-1] - exact), 2 * question.tolerance * np.abs(exact)
        for is_in in question.data.series == np.unique(question.data.series)[:, None]:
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
        paths = np.concatenate([paths, self.question.predictions.at_saved_rows(of_data)], -1)
        errors[outcome == Status.unconverged], paths[~is_solved], said[~is_solved] = np.nan, np.nan, ""
        if "binomial" in self.question.data.losses:
            said = np.where(is_solved | (faults > Status.ok), said, _NO_SHARE)
        outcome = np.where(is_solved, outcome, np.where(faults > Status.ok, faults, Status.invalid))
        return best.places, errors, local.values[:, 0], outcome, said, paths, faults

    def _assessed(self, ends: Ends, best: Ends, found: Measured, local: Local) -> tuple[np.ndarray, ...]:
        question, bounds = self.question, np.array([self.search.low, self.search.high])
        resolution = by_precision(1e-10, 1e-6)
        spread = uncertainty.spread(question.data, *found[:2], local.curvature, resolution)
        # Two units of log-likelihood are about what a 95% interval allows.
        allowed = 4 * spread.scatter if question.data.is_least_squares else np.full(len(best.values), 2.0)
        is_as_good = ends.values <= (ends.values.min(1) + allowed + best.slack)[:, None]
        is_far = (
            np.abs(ends.places - best.places[:, None]) > (5 * spread.errors + 0.01 * best.scales)[:, None]
        )
        is_rivalled = (is_far & is_as_good[..., None]).any(1)
        said = uncertainty.warnings(
            question.data, [*self.probe.ranges], best.places, bounds, spread, is_rivalled
        )
        errors = np.where((best.places[:, None] == bounds).any(1), np.nan, spread.errors)
        return (
            errors,
            spread.of_predictions,
            np.array(["; ".join([*texts, *question.predictions.remarks]) for texts in said]),
        )
