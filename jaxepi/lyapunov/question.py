"""The Lyapunov functionals of [simulate]."""

from collections.abc import Mapping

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

# A start at the steady state has a functional of 0, so errors count against this share of the population too.
_LEAST_SCALE = 1e-7
_OFFSET = (
    "least scale"  # the input that holds that many people. It is added to what is refined, and then taken off
)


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
        self._times, self._at_rest = times, Kernel(self._reference, 64)
        self._refiner = Refiner(self._simulation, times, simulate.tolerance, self._amend, reads_past=True)
        self.columns, self.trajectory_columns = KINDS, functional.columns
        self.used_names = frozenset(self._simulation.resolver.used)
        self.seconds_per_point = 5e-4 * len(times)

    def _reference(
        self, values: Mapping[str, Array], age_resolution: AgeResolution
    ) -> tuple[tuple, SolverStatus]:
        """The inputs that describe the steady state, whether it is endemic, and what assumption fails."""
        free, state, count = self._steady.at(values, age_resolution).states()
        population = sum(free.values[compartment] for compartment in free.inflows)
        violation = self._functional.violation(Scope.of(values), jnp.asarray(population))
        return (
            steady_inputs(state) | {_OFFSET: _LEAST_SCALE * population},
            count > 0,
            violation,
        ), state.status

    def _amend(self, values: Mapping[str, Array], solution: Solution, resolution: Resolution) -> Solution:
        """Saves each functional, and then for each whether it is infinite."""
        past = past_of(self._simulation, values, solution, resolution, self._times[-1])
        found = jnp.stack(self._functional(PathTerms(past, jnp.asarray(self._times))), -1)
        is_infinite = found == jnp.inf
        finite = jnp.where(is_infinite, 0, found) + past.scope(name(_OFFSET))
        return solution._replace(saved=jnp.concatenate([finite, is_infinite], -1))

    def __call__(self, points: Points) -> Answers:
        names = self.trajectory_columns
        found = np.full((points.count, len(self._times), len(names)), np.nan)
        # Near a steady state a functional is a small difference, which single precision would lose.
        with jax.enable_x64(True):
            (steady, is_endemic, violation), (status, cause) = refined_in_age(
                self._at_rest, points, self._steady, lambda found: found[1].code == Status.inaccurate, 1
            )
            rows = np.flatnonzero((status <= Status.inaccurate) & (violation == Violation.none))
            if len(rows):
                refined = self._refiner(points.given(steady).take(rows))
                values, is_infinite = np.split(refined.saved, 2, -1)
                values = np.maximum(values - steady[_OFFSET][rows, None, None], 0)
                found[rows] = np.where(is_infinite == 0, values, np.nan)
                violation[rows] = np.where((is_infinite == 1).any((1, 2)), Violation.zero, Violation.none)
                cause[rows] = np.where(refined.status > status[rows], refined.cause, cause[rows])
                status[rows] = np.maximum(status[rows], refined.status)
        found[~is_endemic, :, 1:] = np.nan
        note = np.where(
            (violation != Violation.none) & (status <= Status.inaccurate), np.array(NOTES)[violation], ""
        )
        paths = dict(zip(names, np.moveaxis(found, -1, 0), strict=True))
        return Answers(status, {NOTE.name: note}, paths, cause=cause)
