"""A simulation of a model from a given start, as a pure function of one point's inputs.

Making a `Simulation` reads the formulas and checks them, and traces nothing. `solve` then discretises age (`run`) and
steps through time (`time.stepper`) at one resolution. `simulation.refine` chooses that resolution.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.equations.lowering import lower
from jaxepi.equations.validity import parameter_status
from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.across import across
from jaxepi.model.expression import Expr, name
from jaxepi.model.names import Resolver
from jaxepi.model.parse import check_name
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.question.column import refuse_twins
from jaxepi.simulation.columns import CUMULATIVE, RT
from jaxepi.simulation.instant import RestingInstant
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import with_perturbed_zeros
from jaxepi.simulation.resolution import MESHES, Limits, Resolution
from jaxepi.simulation.rt import Rt
from jaxepi.simulation.run import Run
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.setting import Setting
from jaxepi.simulation.start import SteadyStart, origins_of, stated_in
from jaxepi.simulation.structure import Structure
from jaxepi.simulation.time.stepper import Solution, Stepper
from jaxepi.status import Status

# Changes what a run has saved, inside the kernel: from the inputs, the solution with its past, and the resolution.
Amend = Callable[[Mapping[str, Array], Solution, Resolution], Solution]


class Simulation:
    """A model's equations, its start, and the columns to save. It holds no number of any point."""

    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        simulate: Simulate,
        observed: Mapping[str, Any] | None = None,
        recorded: Sequence[str] = (),
        has_columns: bool = False,
    ) -> None:
        """`observed` are further formulas to save. Each key says where the user wrote it, for messages of error.

        The whole past of the `recorded` compartments is kept for an `Amend`. A simulation that `has_columns` also saves
        the section's `rt` and `columns`.
        """
        self.resolver = Resolver(model, inputs)
        observed, own_columns = observed or {}, simulate.columns if has_columns else {}
        formulas = [self._observable(formula, place) for place, formula in observed.items()]
        formulas += [
            self._observable(formula, f"columns.{column}") for column, formula in own_columns.items()
        ]
        names = (*(f"observed {index}" for index in range(len(observed))), *own_columns)
        stated = stated_in(simulate, self.resolver)
        self.equations = lower(self.resolver, tuple(formulas))

        with located("start"):
            self._steady = (
                None if simulate.start is None else SteadyStart(model, inputs, simulate, self.equations)
            )
        self.resting_signals = self._steady.signals if self._steady else {}  # see `SteadyStart.signals`
        origins = origins_of(self.equations, stated.initial, self._steady)

        rt = Rt(self.equations) if has_columns and simulate.rt else None
        self.structure = Structure(self.equations, origins, stated.history, tuple(recorded), names, rt)
        if rt or own_columns:
            _check_names(model, own_columns, has_rt=bool(rt))

    def _observable(self, value: Any, place: str) -> Expr:
        formula = self.resolver.formula(value, place)
        if formula.has_age:
            raise InputError(f"{place}: there is no age `a` here. Use integral(compartment, weight).")
        return formula

    def resolution(self, level: int, capacity: int = 0, is_implicit: bool = False) -> Resolution:
        """The shapes of a level. Without cells they are the same at all levels, which then share a kernel."""
        return Resolution(MESHES[level if self.structure.meshed else 0], capacity, is_implicit)

    def prepare(
        self, values: Mapping[str, Array], horizon: Array, resolution: Resolution, limits: Array
    ) -> tuple[Run, SolverStatus]:
        """The run, and its status before it starts. `limits` are the fields of `Limits`."""
        inputs, status = {name(key): value for key, value in values.items()}, SolverStatus.ok()
        if self._steady:
            resting, status = self._steady.inputs(values, resolution.steady)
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
        if self._steady:
            signals = {signal: inputs[held] for signal, held in self.resting_signals.items()}
            for scheme in run.schemes:
                scheme.start_at_rest(RestingInstant(run, signals))
        return run, status

    def state_count(self, values: Mapping[str, Array], resolution: Resolution) -> int:
        """How many numbers a run carries."""

        def first(values: Mapping[str, Array]) -> State:
            run, _ = self.prepare(values, jnp.ones(()), resolution, jnp.ones(len(Limits._fields)))
            return run.first_state()

        shapes = jax.eval_shape(partial(across, self.equations.strata, first), values)
        return self.structure.groups * sum(shape.size for shape in shapes.values())

    def solve(
        self,
        values: Mapping[str, Array],
        times: Array,
        resolution: Resolution,
        limits: Array,
        amend: Amend | None = None,
    ) -> Solution:
        """Run once. `times` rise from 0 or later. `amend` may change what is saved, from the run's whole past.

        A run that fails says so in its status. It keeps what it saved until then, but an amended one saves only NaN.
        """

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


def _check_names(model: Model, own_columns: Collection[str], has_rt: bool) -> None:
    taken = ["point", "t", *model.compartments, *(CUMULATIVE.of(flow).name for flow in model.flow_names)]
    with located("columns"):
        for column in own_columns:
            check_name(column)
        refuse_twins(*taken, *([RT.name] if has_rt else []), *own_columns)
