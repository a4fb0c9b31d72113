"""The question `lyapunov` of [simulate]: a paper's functional at the saved times of a run.

One kernel finds the steady state to which the functional refers, and checks the theorem's assumptions. Where they
hold, a second simulates the run and saves the functional in place of the sizes, so that the tolerance applies to it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.lyapunov.assumptions import NOTES, Violation
from jaxepi.lyapunov.columns import KINDS, NOTE
from jaxepi.lyapunov.papers import functional_for
from jaxepi.lyapunov.terms import PathTerms, steady_inputs
from jaxepi.model import Model
from jaxepi.model.expression import name
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.question.question import Answers, Question
from jaxepi.simulation.past.recording import past_of
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.refine import Refiner
from jaxepi.simulation.resolution import Resolution
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.time.stepper import Solution
from jaxepi.status import Status
from jaxepi.steady.problem import Steady
from jaxepi.steady.question import refined_in_age

# A start at the steady state has a functional of 0, against which no relative error can be judged. So this share of
# the population is added to the functional while it is refined, and taken off afterwards.
_OFFSET_SHARE = 1e-7
_OFFSET = "least scale"  # the name of the input that holds that offset, in people


class _Reference(NamedTuple):
    """The steady state from which a functional measures the distance."""

    inputs: dict[str, Any]  # that describe it to the simulation, and the offset
    is_endemic: Any
    violation: Any  # the `Violation` of the theorem's assumptions, if any
    status: SolverStatus


class LyapunovQuestion(Question):
    """Evaluates a paper's functional along the simulated path, refined like the path itself.

    That it falls along one path illustrates the theorem, and proves nothing. It has no value where the theorem's
    assumptions fail, or while a size is 0 whose steady value is not: the note then says which.
    """

    def __init__(self, model: Model, inputs: tuple[str, ...], simulate: Simulate, times: np.ndarray) -> None:
        with located("[simulate]: lyapunov"):
            if model.strata:
                raise InputError(
                    "the papers' functionals are for models without groups, and this has `strata`"
                )
            if not len(times) or not simulate.trajectories:
                raise InputError("a functional is stored in the trajectories, so it needs `until`, and those")
            self._functional = functional = functional_for(model, inputs)
            self._steady = Steady(model, inputs, simulate.initial)
        self._simulation = Simulation(model, inputs, simulate, recorded=functional.recorded)
        self._times, self._reference_kernel = times, Kernel(self._reference, lanes=64)
        self._refiner = Refiner(self._simulation, times, simulate.tolerance, self._amend, reads_past=True)
        self.columns, self.trajectory_columns = KINDS, functional.columns
        self.used_names = frozenset(self._simulation.resolver.used)
        self.seconds_per_point = 5e-4 * len(times)

    def _reference(self, values: Mapping[str, Array], age_resolution: AgeResolution) -> _Reference:
        disease_free, state, endemic_count = self._steady.at(values, age_resolution).states()
        population = sum(disease_free.values[compartment] for compartment in disease_free.inflows)
        violation = self._functional.violation(Scope.of(values), jnp.asarray(population))
        inputs = steady_inputs(state) | {_OFFSET: _OFFSET_SHARE * population}
        return _Reference(inputs, endemic_count > 0, violation, state.status)

    def _amend(self, values: Mapping[str, Array], solution: Solution, resolution: Resolution) -> Solution:
        """The run with other saved columns: each functional plus the offset, and then a flag for each.

        An infinite value would spoil the estimate of the error, so it is saved as 0, with a flag of 1.
        """
        past = past_of(self._simulation, values, solution, resolution, self._times[-1])
        found = jnp.stack(self._functional(PathTerms(past, jnp.asarray(self._times))), -1)
        is_infinite = found == jnp.inf
        finite = jnp.where(is_infinite, 0, found) + past.scope(name(_OFFSET))
        return solution._replace(saved=jnp.concatenate([finite, is_infinite], -1))

    def __call__(self, points: Points) -> Answers:
        names = self.trajectory_columns
        functionals = np.full((points.count, len(self._times), len(names)), np.nan)
        # Near a steady state a functional is a small difference, which single precision would lose.
        with jax.enable_x64(True):
            inputs, is_endemic, violation, (status, cause) = refined_in_age(
                self._reference_kernel,
                points,
                self._steady,
                is_unsettled=lambda reference: reference.status.code == Status.inaccurate,
                first=1,
            )
            rows = np.flatnonzero((status <= Status.inaccurate) & (violation == Violation.none))
            if len(rows):
                refined = self._refiner(points.given(inputs).take(rows))
                # After a run has failed, the flags are NaN like all that is saved.
                values, is_infinite = np.split(refined.saved, 2, -1)
                values = np.maximum(values - inputs[_OFFSET][rows, None, None], 0)
                functionals[rows] = np.where(is_infinite == 0, values, np.nan)
                violation[rows] = np.where((is_infinite == 1).any((1, 2)), Violation.zero, Violation.none)
                cause[rows] = np.where(refined.status > status[rows], refined.cause, cause[rows])
                status[rows] = np.maximum(status[rows], refined.status)
        # Any functionals after the first are defined for the endemic state only.
        functionals[~is_endemic, :, 1:] = np.nan
        note = np.where(
            (violation != Violation.none) & (status <= Status.inaccurate), np.array(NOTES)[violation], ""
        )
        paths = dict(zip(names, np.moveaxis(functionals, -1, 0), strict=True))
        return Answers(status, {NOTE.name: note}, paths, cause=cause)
