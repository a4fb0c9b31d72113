"""A simulation of a model from a given start, as a function of its inputs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.equations import stationary
from jaxepi.equations.cohorts import without_lags
from jaxepi.equations.lowering import lower
from jaxepi.equations.populations import is_wholly_closed
from jaxepi.equations.validity import parameter_status
from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.across import across
from jaxepi.model.expression import ZERO, Expr, name, rewrite, total
from jaxepi.model.initial import state_formulas
from jaxepi.model.names import Resolver
from jaxepi.model.parse import check_name
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.question.column import refuse_twins
from jaxepi.simulation.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulation.age.settle import settle
from jaxepi.simulation.columns import CUMULATIVE, RT
from jaxepi.simulation.instant import SteadyInstant
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import with_perturbed_zeros
from jaxepi.simulation.resolution import Limits, Resolution
from jaxepi.simulation.rt import Rt
from jaxepi.simulation.run import Run
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.setting import Setting
from jaxepi.simulation.structure import Structure
from jaxepi.simulation.time.stepper import Solution, Stepper
from jaxepi.status import Status
from jaxepi.steady.problem import Steady

Amend = Callable[[Mapping[str, Array], Solution, Resolution], Solution]

STARTS = ("disease_free", "equilibrium")


def _check_names(own: Collection[str], others: Collection[str]) -> None:
    with located("columns"):
        for word in own:
            check_name(word)
        refuse_twins("point", "t", *others, *own)


class Simulation:
    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        simulate: Simulate,
        observed: Mapping[str, Any] | None = None,
        recorded: Sequence[str] = (),
        has_columns: bool = False,
    ) -> None:
        """`observed` maps places, for messages, to formulas that are saved too. For `recorded`, see Structure.

        One that `has_columns` saves the section's `rt` and `columns`.
        """
        self.resolver, self.start = Resolver(model, inputs), simulate.start
        watched = tuple(self._observable(formula, place) for place, formula in (observed or {}).items())
        own = simulate.columns if has_columns else {}
        names = (*(f"observed {index}" for index in range(len(watched))), *own)
        watched += tuple(self._observable(formula, f"columns.{word}") for word, formula in own.items())
        given = state_formulas(self.resolver, simulate.initial, "initial", self._unnamed_groups)
        past = state_formulas(self.resolver, simulate.history, "history", partial(self._standing, given))
        self.equations = lower(self.resolver, watched)
        origins = dict.fromkeys(model.compartments, Origin())
        self.steady = None
        if self.start is not None:
            with located("start"):
                self.steady = self._steady(model, inputs, simulate.initial)
            origins = {
                compartment: Origin(resting_hazard=self._resting_hazard(compartment))
                for compartment in origins
            }
            # What `initial` gives a closed population is in the state of rest already, but for the first cases.
            seeds = model.infected if self.start == "disease_free" else ()
            given = {
                key: given[key] for key in given if key not in self.steady.stationary.closed or key in seeds
            }
        for compartment, formula in given.items():
            if (
                resting_size(compartment) in formula.leaves
                and self.equations.compartments[compartment].is_aged
            ):
                raise InputError(
                    f"initial: the ages of {compartment} matter, so beside `start` give all its groups or none"
                )
            origins[compartment] = Origin(density=formula) if formula.has_age else Origin(newcomers=formula)
        rt = Rt(self.equations) if has_columns and simulate.rt else None
        self.structure = Structure(self.equations, origins, past, tuple(recorded), names, rt)
        if rt or own:
            counted = (*model.compartments, *(CUMULATIVE.of(flow).name for flow in model.flow_names))
            _check_names(own, (*counted, *[RT.name] * bool(rt)))

    def _unnamed_groups(self, compartment: str) -> Expr:
        """The start of those groups of a compartment that `initial` leaves out."""
        is_empty = self.start is None or (
            self.start == "disease_free" and compartment in self.resolver.model.infected
        )
        return ZERO if is_empty else resting_size(compartment)

    def _standing(self, given: Mapping[str, Expr], compartment: str) -> Expr:
        """The past of those groups of a compartment that `history` leaves out."""
        if (first := given.get(compartment, self._unnamed_groups(compartment))).has_age:
            raise InputError(f"history: {compartment} starts from a density, so give all its groups or none")
        return first

    def _observable(self, value: Any, place: str) -> Expr:
        formula = self.resolver.formula(value, place)
        if formula.has_age:
            raise InputError(f"{place}: there is no age `a` here. Use integral(compartment, weight).")
        return formula

    def _steady(self, model: Model, inputs: Collection[str], initial: Mapping[str, Any]) -> Steady:
        if self.start not in STARTS:
            raise InputError(f'expected "disease_free" or "equilibrium", got {self.start!r:.40}')
        stationary.require_steady(self.equations)
        if is_wholly_closed(stationary.at_rest(self.equations)):
            raise InputError(
                "the population is closed, so only `initial` can say how large it is: give that alone"
            )
        return Steady(model, inputs, initial)

    def _resting_name(self, signal: Expr) -> Expr:
        assert self.steady is not None
        return name(f"resting signal {self.steady.stationary.rest.signals.index(signal)}")

    @property
    def resting_signals(self) -> dict[Expr, Expr]:
        """The input that holds each size and integral in the steady state that `start` names, if it names one."""
        return {
            signal: self._resting_name(without_lags(signal))
            for signal in self.equations.signals
            if self.steady and without_lags(signal) in self.steady.stationary.rest.signals
        }

    def _resting_hazard(self, compartment: str) -> Expr:
        assert self.steady is not None
        signals = self.steady.stationary.rest.signals
        hazard = total(flow.amount for flow in self.steady.stationary.rest.compartments[compartment].rates)
        return rewrite(hazard, lambda node: self._resting_name(node) if node in signals else node)

    def resting_inputs(
        self, values: Mapping[str, Array], age_resolution: AgeResolution
    ) -> tuple[dict[Expr, Array], SolverStatus]:
        """At one point: the steady state that `start` names, as further inputs, and the verdict on it."""
        assert self.steady is not None
        is_free = self.start == "disease_free"
        point = self.steady.at(values, age_resolution)
        state = point.disease_free() if is_free else point.states()[1]
        inputs = {self._resting_name(signal): value for signal, value in state.signals.items()}
        for compartment, inflow in state.inflows.items():
            inputs |= {
                resting_size(compartment): state.values[compartment],
                resting_inflow(compartment): inflow,
            }
        return inputs, state.status

    def prepare(
        self, values: Mapping[str, Array], horizon: Array, resolution: Resolution, limits: Array
    ) -> tuple[Run, SolverStatus]:
        """The run, and the verdict on it before it starts."""
        inputs, status = {name(key): value for key, value in values.items()}, SolverStatus.ok()
        if self.steady is not None:
            resting, status = self.resting_inputs(values, resolution.steady)
            inputs |= resting
        scope = Scope(inputs)
        status = parameter_status(self.equations, scope).worst(status)
        setting = Setting(
            inputs,
            with_perturbed_zeros(self.structure, scope),
            horizon,
            resolution,
            Limits(*limits),
            self.equations.strata,
        )
        run = Run(self.structure, setting)
        if self.steady is not None:
            signals = {signal: inputs[held] for signal, held in self.resting_signals.items()}
            for family in dict.fromkeys(run.families.values()):
                settle(family, SteadyInstant(run, signals))
        return run, status

    def states(self, values: Mapping[str, Array], resolution: Resolution) -> int:
        """How many numbers a run carries."""

        def first(values: Mapping[str, Array]) -> State:
            return self.prepare(values, jnp.ones(()), resolution, jnp.ones(4))[0].first_state()

        shapes = jax.eval_shape(partial(across, self.equations.strata, first), values)
        return self.structure.groups * sum(held.size for held in shapes.values())

    def solve(
        self,
        values: Mapping[str, Array],
        times: Array,
        resolution: Resolution,
        limits: Array,
        amend: Amend | None = None,
    ) -> Solution:
        """Run once. `times` rise from 0 or later. `amend` may change what is saved, from the run's whole past."""

        def in_group(values: Mapping[str, Array]) -> Solution:
            run, status = self.prepare(values, times[-1], resolution, limits)
            solution = Stepper(run, times).solve(status)
            if amend is None:
                return solution
            solution = amend(values, solution, resolution)
            return solution._replace(
                saved=jnp.where(solution.status == Status.ok, solution.saved, jnp.nan), past=None
            )

        return across(self.equations.strata, in_group, values)
