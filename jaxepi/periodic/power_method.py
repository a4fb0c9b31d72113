"""Whether a linear system with memory grows over a period, by the power method.

The period is cut into panels with Gauss nodes. The variables z have the inflow A(t) z, and at each panel's start a
*cohort* J z, which enters all at once. The first few variables are *plain*: sizes without age, whose inflow is their
derivative. Each other is a matrix applied to the inflows of a whole period (see `Memory`).

A *sweep* solves the panels' equations in turn, each with the newest inflows of all other panels, as in the Gauss-Seidel
method. Sweeps are repeated and normalised until they settle on the dominant eigenvalue.

Without memory a sweep is the monodromy matrix. With it, inflows from several periods ago are taken to equal the latest,
so the sweep's dominant eigenvalue is not the Floquet multiplier. But it is 1 just where a periodic solution exists, and
since the sweep keeps cases positive, the two always lie on the same side of 1 (Varga 1962, on regular splittings).

The iteration is slow where a second eigenvalue is nearly as large, and it fails if cases explode within one panel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.numerics import matrices
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.periodic.mesh import Mesh
from jaxepi.periodic.panel_algebra import solved_outputs

_FASTEST = 6.0  # the growth across one panel, as a logarithm, past which its polynomials mean nothing
_UNRESOLVED = 600.0  # stands for the logarithm of such a growth, of which only the sign is known
_LEAST_SWEEPS, _MOST_SWEEPS = 4, 3000  # the least let the derivatives converge where the values do at once
# Of the largest variable, added to each scale. One that dwindles never converges on its own.
_NEGLIGIBLE = 1e-9
_TOLERANCE = 1e-11, 1e-5  # of the relative change in one sweep, in double and in single precision


class Multiplier(NamedTuple):
    """The factor by which an outbreak grows over a period or, with memory, one that is on the same side of 1."""

    logarithm: Array
    is_converged: Array


class Memory(NamedTuple):
    """How the variables that are no plain sizes follow from the inflows.

    Where people keep their age, a signal counts those who entered any state of its family. Each such state is one of
    its *entrants*. A signal that has fewer than another has matrices of zeros for the rest.
    """

    # By such a variable and entrant. Rows and columns are by node and then, if there are jumps, by cohort.
    matrices: Array
    entrants: Array | np.ndarray  # by any variable and entrant: the variable whose inflow that entrant's is
    # By any variable. J reads the cohort of a density at an age, and of any other variable the left limit.
    is_density: np.ndarray

    def with_plain(self, plain: Array, others: Array) -> Array:
        """One array by variable and entrant, from a part for the plain sizes and a part for the other variables.

        The plain part has no axis of entrants. It is put in the first entrant's place, with zeros for the rest.
        """
        padding = [(0, 0), (0, others.shape[1] - 1)] + [(0, 0)] * (plain.ndim - 1)
        return jnp.concatenate([jnp.pad(plain[:, None], padding), others])

    def weighed(self, weights: Array, rates: Array) -> Array:
        """The matrix that gives z from z, if each variable is so many times each of its entrants' inflows."""
        return (weights[..., None] * rates[self.entrants]).sum(1)


class _Iterate(NamedTuple):
    """What one panel hands to the next."""

    at_end: Array  # the variables at its end
    inflows: Array  # of the variables that are no plain sizes, over the whole period


class _Panel(NamedTuple):
    """What a sweep needs of one panel. With a first axis of panels, it is scanned over."""

    number: Array | np.ndarray
    history: Array  # its nodes' rows of the memory, with zeros in its own columns
    inverse: Array  # from the terms that are known to z at its nodes, node after node
    rates: Array  # A, by node
    jump: Array | None  # J
    cohort_row: Array | None  # the row of the memory that gives those who reach an age together at its start


class _Iteration(NamedTuple):
    sweeps: int | Array
    iterate: _Iterate
    logarithm: Array  # of the growth in the last sweep
    change: Array  # relative, of the normalised iterate in that sweep


def swept_multiplier(mesh: Mesh, rates: Array, jumps: Array | None, memory: Memory) -> Multiplier:
    """`rates` is A by panel and node, and `jumps` is J by panel."""
    panels, own_memory = _panels(mesh, rates, jumps, memory)
    is_resolved = _is_resolved(mesh, *lax.stop_gradient((rates, own_memory)), memory)
    count, length = rates.shape[-1], memory.matrices.shape[-1]
    plain, tolerance = count - len(memory.matrices), by_precision(*_TOLERANCE)
    # The people in a unit of each entry of an inflow: of a rate at a node, or of a cohort.
    people = lax.stop_gradient(jnp.append(mesh.weights, jnp.ones(length - mesh.size)))

    def sweep(last: _Iteration) -> _Iteration:
        found, _ = lax.scan(
            lambda old, panel: (_across(old, panel, mesh, memory), None), last.iterate, panels
        )
        norm = jnp.abs(found.at_end[:plain]).sum() + (jnp.abs(found.inflows) * people).sum() + tiny()
        found = _Iterate(found.at_end / norm, found.inflows / norm)
        return _Iteration(last.sweeps + 1, found, jnp.log(norm), _change(found, last.iterate, plain))

    def goes_on(last: _Iteration) -> Array:
        is_moving = is_resolved & (last.sweeps < _MOST_SWEEPS) & (last.change > tolerance)
        return (last.sweeps < _LEAST_SWEEPS) | is_moving

    # An even start could be an eigenvector, and would settle before the derivatives do.
    uneven = 1.5 + np.sin(np.arange(count * length)).reshape(count, length)
    start = _Iterate(jnp.asarray(uneven[:, 0]), jnp.asarray(uneven[plain:]) / lax.stop_gradient(mesh.period))
    last = lax.while_loop(goes_on, sweep, _Iteration(0, start, jnp.zeros(()), jnp.ones(())))
    is_resolved &= ~jnp.isnan(last.logarithm)
    return Multiplier(
        jnp.where(is_resolved, last.logarithm, _UNRESOLVED), is_resolved & (last.change <= tolerance)
    )


def _panels(mesh: Mesh, rates: Array, jumps: Array | None, memory: Memory) -> tuple[_Panel, Array]:
    """All panels, and the part of the memory that joins each one's own nodes."""
    history, own_memory = _split_memory(mesh, memory)
    inverses = _inverses(mesh, rates, own_memory, memory)
    cohort_rows = None if jumps is None else jnp.moveaxis(memory.matrices[:, :, mesh.size :], 2, 0)
    return _Panel(np.arange(mesh.panels), history, inverses, rates, jumps, cohort_rows), own_memory


def _split_memory(mesh: Mesh, memory: Memory) -> tuple[Array, Array]:
    """The nodes' rows of the memory in two parts, each by panel, variable, entrant, node and column.

    The first has all columns, with zeros in those of the panel's own nodes. The second has those columns alone.
    """
    variables, entrants, length, _ = memory.matrices.shape
    at_nodes = memory.matrices[:, :, : mesh.size].reshape(variables, entrants, *mesh.shape, length)
    rows = jnp.moveaxis(at_nodes, 2, 0)
    is_own = (np.arange(length) // mesh.nodes == np.arange(mesh.panels)[:, None])[:, None, None, None]
    # The sum over the panels of the columns picks the one block that is not masked.
    own = jnp.where(is_own, rows, 0)[..., : mesh.size].reshape(*rows.shape[:-1], *mesh.shape).sum(4)
    return jnp.where(is_own, 0, rows), own


def _inverses(mesh: Mesh, rates: Array, own_memory: Array, memory: Memory) -> Array:
    """By panel, the inverse of I - K A. K integrates the inflow of a plain size, and is the own memory of any other."""
    count = rates.shape[-1]
    galerkin = jnp.asarray(np.tile(mesh.rule.galerkin, (count - len(memory.matrices), 1, 1)))
    integrating = mesh.widths[:, None, None, None] * galerkin
    identity = jnp.eye(mesh.nodes * count)

    def inverse(integrating: Array, own_memory: Array, rates: Array) -> Array:
        # By node, variable, entrant and node of the inflow.
        kernels = jnp.moveaxis(memory.with_plain(integrating, own_memory), 2, 0)
        coupling = (kernels[..., None] * jnp.moveaxis(rates, 0, 1)[memory.entrants]).sum(2)
        return solved_outputs(identity - coupling.reshape(identity.shape), identity, identity, count)

    return jax.vmap(inverse)(integrating, own_memory, rates)


def _across(old: _Iterate, panel: _Panel, mesh: Mesh, memory: Memory) -> _Iterate:
    """Make the jump at a panel's start, solve its equations, and write its new inflows over the old."""
    at_start, inflows = old
    plain = len(at_start) - len(inflows)
    entrants = memory.entrants[plain:] - plain  # as rows of `inflows`
    if panel.jump is not None and panel.cohort_row is not None:
        cohorts = jnp.pad((panel.cohort_row * inflows[entrants]).sum((1, 2)), (plain, 0))
        moved = matmul(panel.jump, jnp.where(memory.is_density, cohorts, at_start))
        at_start, inflows = at_start + moved, inflows.at[:, mesh.size + panel.number].set(moved[plain:])

    # The known terms, by variable and node: a plain size's value at the start, and what others owe to other panels.
    remembered = (panel.history * inflows[entrants][:, :, None]).sum((1, 3))
    known = jnp.concatenate([jnp.broadcast_to(at_start[:plain, None], (plain, mesh.nodes)), remembered])
    values = matmul(panel.inverse, known.T.ravel()).reshape(mesh.nodes, -1)
    new_inflows = (panel.rates[:, plain:] * values[:, None]).sum(2).T
    inflows = lax.dynamic_update_slice_in_dim(inflows, new_inflows, panel.number * mesh.nodes, 1)
    return _Iterate(matmul(values.T, mesh.rule.at_end), inflows)


def _is_resolved(mesh: Mesh, rates: Array, own_memory: Array, memory: Memory) -> Array:
    """Whether in every panel the outbreak would shrink, if it were discounted at the fastest rate allowed.

    With K the discounted matrix from z to z, that is so if (I - K)^-1 = I + K + K^2 + ... has a positive diagonal.
    """
    nodes, weights, count = mesh.rule.nodes, mesh.rule.weights, rates.shape[-1]
    discounts = weights[:, None] * np.exp(-_FASTEST * np.maximum(nodes[:, None] - nodes, 0))

    def has_positive_sum(width: Array, own_memory: Array, rates: Array) -> Array:
        # Each variable per unit of inflow is its discounted stay within the panel.
        of_plain = jnp.full(count - len(own_memory), width / _FASTEST)
        stays = memory.with_plain(of_plain, jnp.abs((own_memory * jnp.asarray(discounts)).sum((2, 3))))
        feedback = memory.weighed(stays, matmul(jnp.moveaxis(rates, 0, -1), weights))
        return jnp.all(jnp.diag(matrices.inverse(jnp.eye(count) - feedback)) > 0)

    return jax.vmap(has_positive_sum)(lax.stop_gradient(mesh.widths), own_memory, rates).all()


def _change(found: _Iterate, last: _Iterate, plain: int) -> Array:
    """The largest change in any plain size or inflow, as a share of it."""

    def largest(at_end: Array, inflows: Array) -> Array:
        return jnp.append(jnp.abs(at_end[:plain]), jnp.abs(inflows).max(1))

    sizes, changes = largest(*found), largest(found.at_end - last.at_end, found.inflows - last.inflows)
    return lax.stop_gradient(changes / (sizes + _NEGLIGIBLE * sizes.max() + tiny())).max()
