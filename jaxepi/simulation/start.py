"""Where a simulation starts: what `initial` and `history` state, on top of the steady state that `start` may name.

The steady state differs from point to point. So the formulas here read it through names of their own, and
`SteadyStart.inputs` gives those names their values inside the kernel.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jax import Array

from jaxepi.age.resolution import AgeResolution
from jaxepi.equations import stationary
from jaxepi.equations.cohorts import without_lags
from jaxepi.equations.form import Equations
from jaxepi.equations.populations import is_wholly_closed
from jaxepi.errors import InputError
from jaxepi.model import Model
from jaxepi.model.expression import ZERO, Expr, name, rewrite
from jaxepi.model.initial import state_formulas
from jaxepi.model.names import Resolver
from jaxepi.numerics.status import SolverStatus
from jaxepi.simulation.age.origin import Origin, resting_inflow, resting_size
from jaxepi.simulation.section import STARTS, Simulate
from jaxepi.steady.problem import Steady


class Stated(NamedTuple):
    """A formula for each compartment that the section names."""

    initial: dict[str, Expr]
    history: dict[str, Expr]


def stated_in(simulate: Simulate, resolver: Resolver) -> Stated:
    """The section may name only some groups of a compartment. The others start as if it named none."""

    def unnamed_start(compartment: str) -> Expr:
        is_free_of_it = simulate.start == "disease_free" and compartment in resolver.model.infected
        return ZERO if simulate.start is None or is_free_of_it else resting_size(compartment)

    def unnamed_past(compartment: str) -> Expr:
        if (first := initial.get(compartment, unnamed_start(compartment))).has_age:
            raise InputError(f"history: {compartment} starts from a density, so give all its groups or none")
        return first

    initial = state_formulas(resolver, simulate.initial, "initial", unnamed_start)
    return Stated(initial, state_formulas(resolver, simulate.history, "history", unnamed_past))


class SteadyStart:
    """The steady state that the section's `start` names."""

    def __init__(
        self, model: Model, inputs: Collection[str], simulate: Simulate, equations: Equations
    ) -> None:
        if simulate.start not in STARTS:
            raise InputError(f'expected "disease_free" or "equilibrium", got {simulate.start!r:.40}')
        stationary.require_steady(equations)
        if is_wholly_closed(stationary.at_rest(equations)):
            raise InputError(
                "the population is closed, so only `initial` can say how large it is: give that alone"
            )
        self._is_disease_free, self._infected = simulate.start == "disease_free", model.infected
        self._steady = Steady(model, inputs, simulate.initial)
        self._at_rest = self._steady.stationary.rest
        self._names = {
            signal: name(f"resting signal {index}") for index, signal in enumerate(self._at_rest.signals)
        }
        # The input that holds each size and integral of the simulation's own equations.
        self.signals = {
            signal: self._names[without_lags(signal)]
            for signal in equations.signals
            if without_lags(signal) in self._names
        }

    def origin(self, compartment: str) -> Origin:
        hazard = self._at_rest.compartments[compartment].hazard
        return Origin(resting_hazard=rewrite(hazard, lambda node: self._names.get(node, node)))

    def includes_initial(self, compartment: str) -> bool:
        """What `initial` gives a closed population is in the steady state already, but for the first cases."""
        is_seeded = self._is_disease_free and compartment in self._infected
        return compartment in self._steady.stationary.closed and not is_seeded

    def inputs(
        self, values: Mapping[str, Array], age_resolution: AgeResolution
    ) -> tuple[dict[Expr, Array], SolverStatus]:
        """At one point: the steady state as further inputs, and its status."""
        point = self._steady.at(values, age_resolution)
        state = point.disease_free() if self._is_disease_free else point.states()[1]
        inputs = {self._names[signal]: value for signal, value in state.signals.items()}
        for compartment, inflow in state.inflows.items():
            inputs[resting_size(compartment)] = state.values[compartment]
            inputs[resting_inflow(compartment)] = inflow
        return inputs, state.status


def origins_of(
    equations: Equations, initial: Mapping[str, Expr], steady: SteadyStart | None
) -> dict[str, Origin]:
    """Who is in each compartment at time 0. What `initial` states takes the place of the steady state."""
    origins = {}
    for word, compartment in equations.compartments.items():
        if word not in initial or (steady and steady.includes_initial(word)):
            origins[word] = steady.origin(word) if steady else Origin()
            continue
        formula = initial[word]
        if resting_size(word) in formula.leaves and compartment.is_aged:
            raise InputError(
                f"initial: the ages of {word} matter, so beside `start` give all its groups or none"
            )
        origins[word] = Origin(density=formula) if formula.has_age else Origin(newcomers=formula)
    return origins
