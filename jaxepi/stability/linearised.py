"""A model linearised at its equilibrium, as arrays for a batch of points.

The *variables* y are the sizes, integrals and lags, and the inflow of each compartment with ages, in all groups.
The size of a compartment without ages is *dynamic*: y' = G y + T. Any other variable is given by the rest: y = G y + T.
Here y is a small disturbance, G is the Jacobian of the flows that act at once, and T is what comes out of the
transport through age or through a lag.

`LinearModel` and `FamilyModel` are made once from the equations, and hold the kernels. `Linearised` and `Family` hold
their numbers at some points. Coefficients at all ages would take too much memory, so a `Family` computes them on
demand. Where a flow has no derivative at the equilibrium, `Linearised.is_finite` is false.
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
# With more variables, points are linearised one by one and by XLA, since finding their roots takes far longer anyway.
_FEW_VARIABLES = 64
_LANES = 64  # points that a kernel runs side by side


def flushed(coefficients: np.ndarray) -> np.ndarray:
    """With 0 for those that are in proportion to an empty compartment, so that they link no variables."""
    return np.where(np.abs(coefficients) < _NEGLIGIBLE, 0, coefficients)


class AtRest(NamedTuple):
    """The equilibrium, by variable."""

    values: Any
    # Whether it is the size or the inflow of a compartment in a fixed total. Such a total gives a root of 0, which
    # says nothing about stability.
    is_conserved: Any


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
        without_age = (flow for flow in equations.flows if flow.source not in self._inflows)
        self._linearisation = Linearisation(equations, variables, without_age)
        if len(variables) <= _FEW_VARIABLES:
            self._coefficients = Kernel(self._coefficients_at, _LANES)
        else:
            self._coefficients = Kernel(self._coefficients_at, 1, agreement=None)

    @property
    def transported(self) -> int:
        """How many states there are that have an age, the lags among them."""
        return int(self.is_lag.sum()) + sum(len(family.transport.states) for family in self.families)

    def at_rest(self, parameters: Mapping[str, Array], state: SteadyState) -> AtRest:
        """The variables' values in a steady state, where a lag equals its formula. It must run inside `across`."""
        equations, scope = self._equations, Scope.of(parameters)
        values = {one: jnp.maximum(state.signals[without_lags(one)], EMPTY) for one in equations.signals}
        for lag in equations.lags:
            values[lag] = jnp.asarray(scope.given(values)(lag.args[0]))
        values |= {inflow: state.inflows[name] for name, inflow in self._inflows.items()}

        is_conserved = dict.fromkeys(values, jnp.asarray(False))
        for name in (name for name in equations.names if name in self._conserved):
            # Not an infected compartment that is empty: a root of 0 there is a true one, and says that R0 = 1.
            is_counted = (values[size(name)] > EMPTY) | (name not in equations.infected)
            is_conserved |= dict.fromkeys((size(name), receiver(equations, name)), is_counted)
        return AtRest(self.variables.stacked(values), self.variables.stacked(is_conserved))

    def _coefficients_at(
        self, point: tuple[Mapping[str, Array], Array]
    ) -> tuple[Array, Array, list[Discontinuities]]:
        """G, the delays by variable, and each family's discontinuities. A lag's row has its formula's derivative."""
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
        """At the equilibria `rest`. The lags' rows are moved out of G, since they act only after their delays."""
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
        # For each size and integral of the family, the slice of the variables that holds its groups.
        self.integrals = [
            variables.places[node] for node in transport.outputs.strata if node in transport.signals
        ]
        self.derivatives = Kernel(self._derivatives, _LANES)
        self.panels = PanelFinder(transport)

    def conditions(self, parameters: Mapping[str, Any], values: Any) -> Conditions:
        """The parameters and the variables' `values` that the transport reads, of one point or of a batch."""
        read = {name: value for name, value in parameters.items() if name in self.transport.parameters}
        return Conditions(read, values[..., self.inputs])

    def _derivatives(self, point: tuple[Conditions, Array, Array], at_jump: bool, by_density: bool) -> Array:
        """What `Family.matrices` and `Family.gains` give, for one row of ages."""
        conditions, ages, density = point
        function = self.transport.jump if at_jump else self.transport.rates

        def at_age(age: Array) -> Array:
            if by_density:
                return jax.jacfwd(lambda density: function(conditions, age, density))(density)  # type: ignore[no-any-return]

            def gains_and_copy(inputs: Array) -> tuple[Array, Array]:
                gains = function(conditions._replace(inputs=inputs), age, density)
                return gains, gains

            if not len(self.inputs):
                return function(conditions, age, density)[:, None]
            by_input, gains = jax.jacfwd(gains_and_copy, has_aux=True)(conditions.inputs)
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
        """One point for each set of coefficients, and for each original point the index of its set."""
        columns = [
            values.reshape(len(values), values[0].size) for values in jax.tree.leaves(self.points.values)
        ]
        _, firsts, places = np.unique(np.hstack(columns), axis=0, return_index=True, return_inverse=True)
        return self.take(firsts), places.ravel()

    def matrices(self, point_indices: np.ndarray, ages: np.ndarray, at_jump: bool = False) -> np.ndarray:
        """The linear map from the densities to their derivatives in age and to the outputs: A transposed, above W.

        `ages` has a row for each of the `point_indices`. The result is by that row, age, state or output, and state.
        If `at_jump`, it is the map of the jumps at those ages.
        """
        densities = np.zeros((len(point_indices), len(self.model.sizes)))
        return self._derivatives(point_indices, ages, densities, at_jump=at_jump, by_density=True)

    def gains(
        self, point_indices: np.ndarray, ages: np.ndarray, densities: np.ndarray, at_jump: bool = False
    ) -> np.ndarray:
        """`matrices` times the `densities`, of which each of the `point_indices` has a row.

        On the last axis comes first that product, and then its derivative by each input.
        """
        return self._derivatives(point_indices, ages, densities, at_jump=at_jump, by_density=False)

    def _derivatives(
        self, point_indices: np.ndarray, ages: np.ndarray, densities: np.ndarray, **static: bool
    ) -> np.ndarray:
        values = rows(self.points.values, point_indices), ages, densities
        return self.model.derivatives(replace(self.points, values=values, count=len(point_indices)), **static)  # type: ignore[no-any-return]


class Lags(NamedTuple):
    variables: np.ndarray  # their indices
    delays: np.ndarray  # by point and lag
    entries: np.ndarray  # by point, lag and variable: the derivative of the formula that is lagged


@dataclass(frozen=True)
class Linearised:
    """The linear equations at a batch of points."""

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
