"""One step of an embedded Runge-Kutta pair, and the state anywhere inside that step.

    Y_i = y + h*sum_j A_ij*k_j,   k_i = f(t + c_i*h, Y_i)

The first stage is the start of the step and the last is its end, so the last row of A holds the weights.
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
_CONDITIONS = np.array([[1, 0, 0, 0], [1, 1, 1, 1], [1, 1 / 2, 1 / 3, 1 / 4], [1 / 2, 1 / 6, 1 / 12, 1 / 20]])


class Derivatives(NamedTuple):
    rates: State  # the derivative of the state
    channels: State  # what the history records
    growth: State  # of each infected compartment, in its units, as if the common factor stood still
    sides: Any = None  # of each comparison that reads the population


@dataclass(frozen=True, eq=False)
class Tableau:
    matrix: np.ndarray
    error: np.ndarray  # the weights, less those of the embedded method
    order: int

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
    def shares(self) -> np.ndarray:
        return self.matrix.sum(1).round(15)

    @cached_property
    def cubic(self) -> np.ndarray:
        """From a quantity at the stages to its cubic in the share of the step, the constant first."""
        ends, weights = np.eye(len(self.matrix))[[0, -1]], self.matrix[-1]
        cubic = np.linalg.solve(_CONDITIONS, [*ends, weights, weights @ self.matrix])
        if not self.diagonal:
            return cubic
        # A fast rate magnifies the error of the start into a pattern in the stages' rates that moves no stage, but
        # would spoil the cubic. It is told from what a smooth quantity gives, and taken out.
        pattern = np.linalg.svd(self.matrix)[2][-1]
        smooth = [*(self.shares**power for power in range(4)), self.matrix @ self.shares**2]
        return cubic - np.outer(cubic @ pattern, np.linalg.pinv([*smooth, pattern])[:, -1])


def integrated(start: Array, length: Array, rates: Sequence[Array]) -> tuple[Array, ...]:
    """The polynomial over a step that begins at `start` and has the polynomial `rates` as its derivative."""
    return start, *(length * (1 / (power + 1)) * rate for power, rate in enumerate(rates))


def _combined(weights: Any, values: Array) -> Array:
    """Over the first axis of `values`."""
    weights = jnp.asarray(weights, values.dtype)
    return lax.dot_general(weights, values, (((weights.ndim - 1,), (0,)), ((), ())), precision="highest")


class Step(NamedTuple):
    tableau: Tableau
    start: State
    length: Array
    stages: Derivatives  # with a first axis of stages
    unsettled: State | None = None  # by how much the stages of an implicit pair may miss their equations

    def moved(self, weights: Any) -> State:
        rates = self.stages.rates
        return self.start | {
            key: self.start[key] + self.length * _combined(weights, rates[key]) for key in rates
        }

    def end(self) -> State:
        return self.moved(self.tableau.matrix[-1])

    def inside(self, share: Array) -> State:
        """Dense output, of the embedded method's order: the integral of the rates' cubic."""
        rows = (self.tableau.cubic / np.arange(1, 5)[:, None]).astype(self.length.dtype)
        return self.moved(share * polynomial(rows, share))

    def cubic(self, values: Array) -> tuple[Array, ...]:
        """Of a quantity that is given at the stages."""
        if self.tableau.diagonal:
            return tuple(_combined(self.tableau.cubic, values))
        return values[0], *_combined(self.tableau.cubic[1:], values)

    def error(self, values: Array) -> Array:
        """In the mean over the step of a quantity that is given at the stages."""
        return _combined(self.tableau.error, values)

    def last_gaps(self, key: str) -> Array:
        """Between the last two stages: the gap in a state's rate, and that in the state over the step's length."""
        tables = np.eye(len(self.tableau.matrix)), self.tableau.matrix
        return _combined(np.array([table[-1] - table[-2] for table in tables]), self.stages.rates[key])


def step(
    tableau: Tableau, slopes_at: Callable[[State, Array], Derivatives], start: State, length: Array
) -> Step:
    """Of an explicit pair. `slopes_at` takes a state and a share of the step."""
    slopes_at, count = jax.jit(slopes_at), len(tableau.matrix)  # so that it is traced once
    matrix, shares = (jnp.asarray(table, length.dtype) for table in (tableau.matrix, tableau.shares))

    def add_stage(stages: Derivatives, row: tuple) -> tuple[Derivatives, None]:
        index, weights, share = row
        earlier = stages._replace(rates={key: rates[:-1] for key, rates in stages.rates.items()})
        slopes = slopes_at(Step(tableau, start, length, earlier).moved(weights), share)
        return jax.tree.map(
            lambda every, one: lax.dynamic_update_index_in_dim(
                every, one, index, 0, allow_negative_indices=False
            ),
            stages,
            slopes,
        ), None

    shapes = jax.eval_shape(slopes_at, start, jax.ShapeDtypeStruct((), length.dtype))
    blank = jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), shapes)
    return Step(
        tableau, start, length, lax.scan(add_stage, blank, (np.arange(count), matrix[:, :-1], shares))[0]
    )
