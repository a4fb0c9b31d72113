"""Ageing, du/dt = -du/da, by the upwind discontinuous Galerkin method (Reed and Hill 1973; Lesaint and Raviart 1974).

In each cell the density is a polynomial. The state is its value at each Gauss node times that node's weight, which
is a number of people. People cross an edge at the density on its younger side, so none are lost. With n nodes, the
error of those fluxes and of smooth integrals falls with the cells' width to the power 2n - 1.

Beside a sharp front the polynomials oscillate, and can be negative. The narrowest cell limits an explicit time
step, roughly as its width over n^2.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss, lagrange


class _UnitCell(NamedTuple):
    """The method in a cell of width 1, by node."""

    within: np.ndarray  # the derivative of the state, if nobody enters, is this matrix times the state
    entry: np.ndarray  # where those go who enter
    exit: np.ndarray  # the density at the cell's end is this row times the state


@cache
def _unit_cell(count: int) -> _UnitCell:
    nodes, weights = gauss(count)
    basis = lagrange(nodes)
    at_start, at_end = legendre.legval(-1, basis), legendre.legval(1, basis)
    derivatives = 2 * legendre.legval(2 * nodes - 1, legendre.legder(basis))
    return _UnitCell(derivatives - np.outer(at_end, at_end / weights), at_start, at_end / weights)


class Upwind:
    """The method on one mesh. A state is by node and cell, after any batch axis, which `entering` then has too."""

    def __init__(self, speeds: Array, survival: Array | None = None) -> None:
        """`speeds` are one over each cell's width.

        If a steep hazard has been factored out of the polynomials (see `basis`), `survival` is that through each cell.
        """
        self.speeds = speeds
        self._exit_speeds = speeds if survival is None else speeds * survival

    def fluxes(self, state: Array, entering: Any) -> Array:
        """The people who reach each edge in a unit of time, if so many are `entering` at the first."""
        if state.ndim > 2:
            return jax.vmap(self.fluxes)(state, entering)
        return jnp.append(entering, self._exit_speeds * matmul(state.T, _unit_cell(len(state)).exit))

    def rates(self, state: Array, entering: Array) -> Array:
        """The derivative of the state, if so many are `entering` each cell in a unit of time."""
        if state.ndim > 2:
            return jax.vmap(self.rates)(state, entering)
        within, entry, _ = (matrix.astype(state.dtype) for matrix in _unit_cell(len(state)))
        return self.speeds * matmul(state.T, within.T).T + entry[:, None] * entering

    def blocks(self, count: int) -> Array:
        """By cell, the matrix by which `rates` depends on the state of that cell's `count` nodes."""
        return self.speeds[:, None, None] * _unit_cell(count).within.astype(self.speeds.dtype)
