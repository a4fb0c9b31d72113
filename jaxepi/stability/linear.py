"""The derivatives of a model's flows at an equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.equations.cohorts import without_lags
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, name, size, total
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import ages_of
from jaxepi.steady.states import SteadyState

TRACE = 1e-100  # stands for an empty compartment, where a rate may be 0/0 or have a kink


def is_conserving(is_conserved: np.ndarray, is_infected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Where a root of 0 only says that a total is fixed. Among cases that are not there, it says that R0 = 1."""
    return is_conserved & (~is_infected | (sizes > TRACE))


class Resting(NamedTuple):
    """An aged compartment at the equilibrium."""

    breakpoints: Array
    landmarks: Array
    after: Array
    inflow: Array
    size: Array


class ScalarJacobians(NamedTuple):
    levels: Array  # of all that formulas read
    constant: Array  # by variable and level: what acts at once, and not through an age or a lag
    lagged: Array  # by lag and level
    delays: Array
    aged: dict[str, Resting]


@dataclass(frozen=True)
class Aged:
    """What an aged compartment gives to the variables, and which of them its rates read."""

    curves: tuple[Expr, ...]  # the hazard, and then a weight for each of `rows`
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    inflow: int
    pool: int  # those old enough for all their rates to be constant
    after_row: int | None
    is_stepwise: bool


class ScalarLinearisation:
    """The variables are the sizes, integrals and lags, and then each aged compartment's inflow and pool."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.read = (*equations.signals, *equations.lags)
        self._aged = [compartment for compartment, ageing in equations.compartments.items() if ageing.is_aged]
        extra = (Expr(kind, data=compartment) for compartment in self._aged for kind in ("inflow", "pool"))
        self.variables = (*self.read, *extra)
        self.is_plain_size = [node.op == "size" and node.data not in self._aged for node in self.variables]
        self.level_names = [f"level {index}" for index in range(len(self.read))]

    def _receiver(self, compartment: str) -> int:
        """The variable whose equation a flow into the compartment enters."""
        return self.variables.index(Expr("inflow" if compartment in self._aged else "size", data=compartment))

    @cached_property
    def aged(self) -> dict[str, Aged]:
        return {compartment: self._describe(compartment) for compartment in self._aged}

    def _describe(self, compartment: str) -> Aged:
        ageing = self.equations.compartments[compartment]
        rates = [(flow.target, _per_head(flow)) for flow in ageing.exits if flow.kind != "after"]
        weights = {self.variables.index(size(compartment)): ONE}
        weights |= {self.variables.index(integral): integral.args[0] for integral in ageing.integrals}
        for target, rate in rates:
            if target is not None:
                weights[self._receiver(target)] = weights.get(self._receiver(target), ZERO) + rate
        curves = (total(rate for _, rate in rates), *weights.values())
        target = ageing.after.target if ageing.after else None
        return Aged(
            curves,
            tuple(weights),
            tuple(i for i, node in enumerate(self.read) if any(node in curve.leaves for curve in curves)),
            self._receiver(compartment),
            self.variables.index(Expr("pool", data=compartment)),
            None if target is None else self._receiver(target),
            ageing.is_stepwise,
        )

    @cached_property
    def _immediate(self) -> list[Expr]:
        """For each variable, the flows that do not come out of an aged compartment."""
        gains = [ZERO] * len(self.variables)
        for flow in self.equations.flows:
            if flow.source not in self._aged:
                people = flow.amount * size(str(flow.source)) if flow.kind == "rate" else flow.amount
                for end, change in ((flow.source, -people), (flow.target, people)):
                    if end is not None:
                        gains[self._receiver(end)] += change
        return gains

    def at(self, values: Mapping[str, Array], state: SteadyState) -> ScalarJacobians:
        scope, lags = Scope.of(values), self.equations.lags
        known = {one: jnp.maximum(state.signals[without_lags(one)], TRACE) for one in self.equations.signals}
        for lag in lags:
            known[lag] = jnp.asarray(scope.given(known)(lag.args[0]))
        levels = jnp.stack([known[node] for node in self.read])

        def changes(levels: Array) -> Array:
            moved = scope.given(dict(zip(self.read, levels, strict=True)))
            return jnp.stack(
                [moved(formula) for formula in (*self._immediate, *(lag.args[0] for lag in lags))]
            )

        slopes = jax.jacfwd(changes)(levels)
        return ScalarJacobians(
            levels,
            slopes[: len(self.variables)],
            slopes[len(self.variables) :],
            jnp.asarray([scope(lag.args[1]) for lag in lags]),
            {compartment: self._resting(compartment, scope, state) for compartment in self._aged},
        )

    def _resting(self, compartment: str, scope: Scope, state: SteadyState) -> Resting:
        ageing = self.equations.compartments[compartment]
        return Resting(
            ages_of(scope, *ageing.breakpoints),
            ages_of(scope, algebra.landmarks(ageing.formulas, AGE)),
            jnp.asarray(scope(ageing.after.age) if ageing.after else jnp.inf),
            state.inflows[compartment],
            state.values[compartment],
        )

    def curves(self, compartment: str, values: Mapping[str, Array], ages: Array) -> Array:
        """By curve, then its value and its slope in each column, then age. `values` hold the levels too."""
        aged, scope = self.aged[compartment], Scope.of(values).given({AGE: ages})
        read = [self.read[column] for column in aged.columns]

        def evaluated(levels: Array) -> Array:
            moved = scope.given(dict(zip(read, levels, strict=True)))
            return jnp.stack([jnp.broadcast_to(moved(curve), ages.shape) for curve in aged.curves])

        levels = jnp.asarray([scope(name(self.level_names[column])) for column in aged.columns])
        slopes = [jax.jacfwd(evaluated)(levels).swapaxes(1, 2)] if read else []
        return jnp.concatenate([evaluated(levels)[:, None], *slopes], 1)


def _per_head(flow: Flow) -> Expr:
    return flow.amount if flow.kind == "rate" else flow.amount / size(str(flow.source))
