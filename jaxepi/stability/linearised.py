"""A model linearised at its equilibrium, as arrays for a batch of points.

The *variables* y are the sizes, integrals and lags, and the inflow of each compartment with ages, in all groups.
The size of a compartment without ages is *dynamic*: y' = G y + T. Any other variable is given by the rest: y = G y + T.
G acts at once, and T is what comes out of the transport through age or through a lag.

Coefficients at all ages would take too much memory, so a `Family` computes them on demand.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.device import Points, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.equations.cohorts import without_lags
from jaxepi.equations.form import Equations
from jaxepi.equations.linear import Linearisation
from jaxepi.equations.linear_transport import Conditions, Discontinuities, LinearTransport, receiver
from jaxepi.equations.vector import Layout
from jaxepi.model.across import across
from jaxepi.model.expression import Expr, size
from jaxepi.model.scope import Scope
from jaxepi.stability.panels import PanelFinder
from jaxepi.steady.states import SteadyState

EMPTY = 1e-100  # stands for the size of an empty compartment, where a rate may be 0/0 or have a kink
_NEGLIGIBLE = 1e-70  # a coefficient that is smaller has `EMPTY` as a factor
_FEW_VARIABLES = (
    64  # with more, points are linearised one by one and by XLA, since their roots take far longer
)


def flushed(coefficients: np.ndarray) -> np.ndarray:
    """With 0 for those that are in proportion to an empty compartment, so that they link no variables."""
    return np.where(np.abs(coefficients) < _NEGLIGIBLE, 0, coefficients)


class AtRest(NamedTuple):
    """By variable."""

    values: Any
    is_conserved: (
        Any  # for a size or an inflow: whether a root of 0 only says that a total with its people is fixed
    )


class LinearModel:
    """The variables of some equations, and the kernels that give their coefficients."""

    def __init__(self, equations: Equations, conserved: Collection[str | None]) -> None:
        """`conserved` are the compartments that are part of a fixed total."""
        self._equations, self._conserved = equations, conserved
        self._inflows = {name: receiver(equations, name) for family in equations.families for name in family}
        strata = Layout.of_signals((*equations.signals, *equations.lags), equations).strata
        strata = {**strata, **{inflow: equations.strata_of[name] for name, inflow in self._inflows.items()}}
        self.variables = variables = Layout(strata, equations)
        self.is_dynamic = variables.where(lambda node: node.op == "size" and node.data not in self._inflows)
        self.is_lag = variables.where(lambda node: node.op == "lag")
        self.families = [FamilyModel(equations, members, variables) for members in equations.families]
        at_once = (flow for flow in equations.flows if flow.source not in self._inflows)
        self._linearisation = Linearisation(equations, variables, at_once)
        if len(variables) <= _FEW_VARIABLES:
            self._coefficients = Kernel(self._coefficients_at, 64)
        else:
            self._coefficients = Kernel(self._coefficients_at, 1, agreement=None)

    @property
    def transported(self) -> int:
        """How many states there are that have an age, the lags among them."""
        return int(self.is_lag.sum()) + sum(len(family.transport.states) for family in self.families)

    def at_rest(self, parameters: Mapping[str, Array], state: SteadyState) -> AtRest:
        """For a kernel, inside `across`."""
        equations, scope = self._equations, Scope.of(parameters)
        values = {one: jnp.maximum(state.signals[without_lags(one)], EMPTY) for one in equations.signals}
        for lag in equations.lags:
            values[lag] = jnp.asarray(scope.given(values)(lag.args[0]))
        values |= {inflow: state.inflows[name] for name, inflow in self._inflows.items()}

        is_conserved = dict.fromkeys(values, jnp.asarray(False))
        for name in (name for name in equations.names if name in self._conserved):
            # Among cases that are not there, a root of 0 says that R0 = 1.
            is_there = (values[size(name)] > EMPTY) | (name not in equations.infected)
            is_conserved |= dict.fromkeys((size(name), receiver(equations, name)), is_there)
        return AtRest(self.variables.stacked(values), self.variables.stacked(is_conserved))

    def _coefficients_at(
        self, point: tuple[Mapping[str, Array], Array]
    ) -> tuple[Array, Array, list[Discontinuities]]:
        """G, with what enters each lag in the lag's row; the delays; and each family's discontinuities."""
        (parameters, values), equations, variables = point, self._equations, self.variables

        def in_group(parameters: Mapping[str, Array]) -> tuple[Array, Array]:
            scope = Scope.of(parameters)
            jacobian = self._linearisation.jacobian(scope, values)
            gains = dict.fromkeys(variables.strata, jnp.zeros(len(variables))) | jacobian.lags
            for name in equations.names:
                gains[receiver(equations, name)] = jacobian.transmissions[name] + jacobian.transitions[name]
            delays = dict.fromkeys(variables.strata, jnp.zeros(()))
            delays |= {lag: jnp.asarray(scope(lag.args[1])) for lag in equations.lags}
            return variables.stacked(gains), variables.stacked(delays)

        matrix, delays = across(equations.strata, in_group, parameters)
        ages = [one.transport.discontinuities(one.conditions(parameters, values)) for one in self.families]
        return matrix, delays, ages

    def linearised(self, points: Points, rest: AtRest) -> Linearised:
        matrix, delays, ages = self._coefficients(replace(points, values=(points.values, rest.values)))
        matrix = flushed(matrix)
        lags = Lags(np.flatnonzero(self.is_lag), delays[:, self.is_lag], matrix[:, self.is_lag])
        matrix[:, self.is_lag] = 0
        families = tuple(
            Family(
                model, replace(points, values=model.conditions(points.values, rest.values)), discontinuities
            )
            for model, discontinuities in zip(self.families, ages, strict=True)
        )
        return Linearised(rest, matrix, self.is_dynamic, lags, families)


class FamilyModel:
    """A family's transport, where it meets the variables, and its kernels."""

    def __init__(self, equations: Equations, members: tuple[str, ...], variables: Layout[Expr]) -> None:
        self.transport = transport = LinearTransport(equations, members, variables)

        def indices(nodes: Collection[Expr]) -> np.ndarray:
            every = np.arange(len(variables))
            return np.concatenate([every[:0], *(every[variables.places[node]] for node in nodes)])

        # Indices of variables: those that the transport reads and adds to, and each state's size and inflow.
        self.inputs, self.outputs = indices(transport.inputs.strata), indices(transport.outputs.strata)
        self.sizes = indices([size(member) for member in members])
        self.inflows = indices([receiver(equations, member) for member in members])
        # The groups of each of its sizes and integrals.
        self.integrals = [
            variables.places[node] for node in transport.outputs.strata if node in transport.signals
        ]
        self.derivatives = Kernel(self._derivatives, 64)
        self.panels = PanelFinder(transport)

    def conditions(self, parameters: Mapping[str, Any], values: Any) -> Conditions:
        """Of one point, or of a batch."""
        read = {name: value for name, value in parameters.items() if name in self.transport.parameters}
        return Conditions(read, values[..., self.inputs])

    def _derivatives(self, point: tuple[Conditions, Array, Array], at_jump: bool, by_density: bool) -> Array:
        """What `Family.matrices` and `Family.gains` give, for one row of ages."""
        conditions, ages, density = point
        function = self.transport.jump if at_jump else self.transport.rates

        def at_age(age: Array) -> Array:
            if by_density:
                return jax.jacfwd(lambda density: function(conditions, age, density))(density)  # type: ignore[no-any-return]

            def twice(inputs: Array) -> tuple[Array, Array]:
                gains = function(conditions._replace(inputs=inputs), age, density)
                return gains, gains

            if not len(self.inputs):
                return function(conditions, age, density)[:, None]
            by_input, gains = jax.jacfwd(twice, has_aux=True)(conditions.inputs)
            return jnp.column_stack([gains, by_input])

        return jax.vmap(at_age)(ages)


@dataclass(frozen=True)
class Family:
    """A family at a batch of points. Its coefficients have rows for its states, and then for its outputs."""

    model: FamilyModel
    points: Points  # with `Conditions` as their values
    discontinuities: Discontinuities

    def take(self, indices: np.ndarray) -> Family:
        return Family(self.model, self.points.take(indices), rows(self.discontinuities, indices))

    def distinct(self) -> tuple[Family, np.ndarray]:
        """The points whose coefficients differ, and which of them each point is like."""
        columns = [
            values.reshape(len(values), values[0].size) for values in jax.tree.leaves(self.points.values)
        ]
        _, firsts, places = np.unique(np.hstack(columns), axis=0, return_index=True, return_inverse=True)
        return self.take(firsts), places.ravel()

    def matrices(self, owners: np.ndarray, ages: np.ndarray, at_jump: bool = False) -> np.ndarray:
        """For a row of ages at each of these points: A above W, with a column for each state."""
        densities = np.zeros((len(owners), len(self.model.sizes)))
        return self._derivatives(owners, ages, densities, at_jump=at_jump, by_density=True)

    def gains(
        self, owners: np.ndarray, ages: np.ndarray, densities: np.ndarray, at_jump: bool = False
    ) -> np.ndarray:
        """The same times a density for each row, in a first column, and then its derivative by each input."""
        return self._derivatives(owners, ages, densities, at_jump=at_jump, by_density=False)

    def _derivatives(
        self, owners: np.ndarray, ages: np.ndarray, densities: np.ndarray, **static: bool
    ) -> np.ndarray:
        values = rows(self.points.values, owners), ages, densities
        return self.model.derivatives(replace(self.points, values=values, count=len(owners)), **static)  # type: ignore[no-any-return]


class Lags(NamedTuple):
    variables: np.ndarray  # their indices
    delays: np.ndarray  # by point and lag
    entries: np.ndarray  # by point, lag and variable: the derivative of the formula that is lagged


@dataclass(frozen=True)
class Linearised:
    """A batch of points."""

    rest: AtRest
    constant: np.ndarray  # G, by point
    is_dynamic: np.ndarray
    lags: Lags
    families: tuple[Family, ...]

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def is_finite(self) -> np.ndarray:
        """By point: whether every flow has a derivative there."""
        return np.asarray(np.isfinite(self.constant).all((1, 2)) & np.isfinite(self.lags.entries).all((1, 2)))

    def take(self, indices: np.ndarray) -> Linearised:
        lags = self.lags._replace(delays=self.lags.delays[indices], entries=self.lags.entries[indices])
        families = tuple(family.take(indices) for family in self.families)
        return Linearised(rows(self.rest, indices), self.constant[indices], self.is_dynamic, lags, families)
