"""One step of an embedded Runge-Kutta pair, and the state anywhere inside that step.

    Y_i = y + h*sum_j A_ij*k_j,   k_i = f(t + c_i*h, Y_i)

The first stage is the start of the step and the last is its end, so the last row of A holds the weights b. A place
inside the step is given as a *share* of its length, from 0 to 1.

Any quantity q that is known at the stages has a cubic over the step. It is the one with q's values at both ends, and
with the first two integrals that the pair itself would give q: sum_i b_i*q_i and sum_ij b_i*A_ij*q_j. The dense output
is the integral of the rates' cubic. It has the order of the embedded method, and ends exactly where the step does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics.polynomials import polynomial

State = dict[str, Array]

# What fixes a quantity's cubic over a step: its values at both ends, and its first two integrals.
# Each row has one of those for 1, x, x^2 and x^3.
_CONDITIONS = np.array([[1, 0, 0, 0], [1, 1, 1, 1], [1, 1 / 2, 1 / 3, 1 / 4], [1 / 2, 1 / 6, 1 / 12, 1 / 20]])


class Derivatives(NamedTuple):
    """What the vector field gives at one stage."""

    rates: State  # the derivative of the state. A key that is missing here stays constant over the step
    channels: State  # what the history records
    growth: State  # of each infected compartment, in its units, as if the common factor stood still
    sides: Any = None  # the left and the right one, of each comparison that reads the population


@dataclass(frozen=True, eq=False)
class Tableau:
    """Butcher's tableau of a pair."""

    matrix: np.ndarray  # A
    error: np.ndarray  # the weights, less those of the embedded method
    order: int  # of the method whose result is kept

    @classmethod
    def of(cls, lower: Sequence[Sequence[float]], error: Sequence[float], order: int) -> Tableau:
        """`lower` are the rows of A from the second on, without their trailing zeros."""
        return cls(
            np.array([np.pad(row, (0, len(error) - len(row))) for row in ([0.0], *lower)]),
            np.array(error),
            order,
        )

    @property
    def diagonal(self) -> float:
        """0 for an explicit pair."""
        return self.matrix[-1, -1]

    @property
    def nodes(self) -> np.ndarray:
        """The c_i. Rounding makes the last exactly 1."""
        return self.matrix.sum(1).round(15)

    @cached_property
    def cubic(self) -> np.ndarray:
        """From a quantity at the stages to its cubic in the share of the step, the constant first."""
        ends, weights = np.eye(len(self.matrix))[[0, -1]], self.matrix[-1]
        cubic = np.linalg.solve(_CONDITIONS, [*ends, weights, weights @ self.matrix])
        if not self.diagonal:
            return cubic
        # In a stiff system, the error of the start puts into the stages' rates a large multiple of the null vector of
        # A. That moves no stage, but would spoil the cubic. So the stage values are split into that vector and the
        # patterns that a smooth quantity gives, and the first part is left out.
        null = np.linalg.svd(self.matrix)[2][-1]
        smooth = [*(self.nodes**power for power in range(4)), self.matrix @ self.nodes**2]
        return cubic - np.outer(cubic @ null, np.linalg.pinv([*smooth, null])[:, -1])


def integrated(start: Array, length: Array, rates: Sequence[Array]) -> tuple[Array, ...]:
    """The polynomial over a step that begins at `start` and has the polynomial `rates` as its derivative."""
    return start, *(length * (1 / (power + 1)) * rate for power, rate in enumerate(rates))


def put_row(table: Array, index: Array, row: Array) -> Array:
    """`table.at[index].set(row)` for an index that is known to lie inside, which compiles to less."""
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


def _combined(weights: Any, values: Array) -> Array:
    """The weighted sum over the first axis of `values`."""
    weights = jnp.asarray(weights, values.dtype)
    return lax.dot_general(weights, values, (((weights.ndim - 1,), (0,)), ((), ())), precision="highest")


class Step(NamedTuple):
    """A step whose stages are known."""

    tableau: Tableau
    start: State
    length: Array
    stages: Derivatives  # with a first axis of stages
    newton_error: State | None = None  # by how much the stages of an implicit pair may miss their equations

    def moved(self, weights: Any) -> State:
        """y + h*sum_j weights_j*k_j"""
        rates = self.stages.rates
        return self.start | {
            key: self.start[key] + self.length * _combined(weights, rates[key]) for key in rates
        }

    def end(self) -> State:
        return self.moved(self.tableau.matrix[-1])

    def dense_output(self, share: Array) -> State:
        """The state at this share of the step."""
        rows = (self.tableau.cubic / np.arange(1, 5)[:, None]).astype(self.length.dtype)
        return self.moved(share * polynomial(rows, share))

    def cubic(self, values: Array) -> tuple[Array, ...]:
        """The coefficients of the cubic of a quantity that is given at the stages, the constant first."""
        if self.tableau.diagonal:
            return tuple(_combined(self.tableau.cubic, values))
        return values[0], *_combined(self.tableau.cubic[1:], values)

    def error(self, values: Array) -> Array:
        """The embedded estimate of the error in the mean over the step of a quantity that is given at the stages."""
        return _combined(self.tableau.error, values)

    def last_differences(self, key: str) -> Array:
        """Between the last two stages: the difference of a state's rate, and that of the state over the length.

        Where both stages are at the end of the step, their ratio estimates h times the dominant eigenvalue.
        """
        tables = np.eye(len(self.tableau.matrix)), self.tableau.matrix
        return _combined(np.array([table[-1] - table[-2] for table in tables]), self.stages.rates[key])


def step(tableau: Tableau, field: Callable[[State, Array], Derivatives], start: State, length: Array) -> Step:
    """One step of an explicit pair. `field` takes a state and a share of the step.

    The stages are a loop, so that a kernel holds the field once.
    """
    field, count = jax.jit(field), len(tableau.matrix)  # so that it is traced once, for its shapes too
    matrix, nodes = (jnp.asarray(table, length.dtype) for table in (tableau.matrix, tableau.nodes))

    def add_stage(stages: Derivatives, row: tuple) -> tuple[Derivatives, None]:
        index, weights, share = row
        earlier = stages._replace(rates={key: rates[:-1] for key, rates in stages.rates.items()})
        stage = field(Step(tableau, start, length, earlier).moved(weights), share)
        return jax.tree.map(lambda every, one: put_row(every, index, one), stages, stage), None

    shapes = jax.eval_shape(field, start, jax.ShapeDtypeStruct((), length.dtype))
    blank = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), shapes)
    stages, _ = lax.scan(add_stage, blank, (np.arange(count), matrix[:, :-1], nodes))
    return Step(tableau, start, length, stages)
