"""The linearised model at one point as a matrix: its infinitesimal generator, with densities on nodes of age.

This is the pseudospectral approach of Breda, Maset and Vermiglio (2005), here with the upwind discontinuous Galerkin
method on each panel. The matrix's rightmost eigenvalues converge to characteristic roots faster than any power of the
number of nodes, once the nodes follow their frequency. Others are artefacts, which move when the nodes change.

A *carrier* is a family or the lags: see `mesh`. Its densities are columns, u' = A u, and W u adds to the *variables*.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from jaxepi.numerics.polynomials import gauss, lagrange
from jaxepi.stability.mesh import CarrierMesh, Panel, Unresolved
from jaxepi.stability.roots import reachable

_SAME_END = 1e-13  # relative: panels that end this close to the last discontinuity end at it
# A pool has no way out if an eigenvalue of A is within this share of A's largest entry, plus this rate, of 0.
_CLOSED_SHARE, _CLOSED_RATE = 1e-13, 1e-20


class _Element(NamedTuple):
    """Upwind differentiation on the Gauss nodes of [0, 1]: u' is `derivative` @ u - `entering` * (u just before 0)."""

    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray  # from the values at the nodes to that at 1


@cache
def _element(count: int) -> _Element:
    nodes, weights = gauss(count)
    to_series = lagrange(nodes)
    at_start, at_end = legendre.legvander(np.array([-1.0, 1.0]), count - 1) @ to_series
    derivative = 2 * legendre.legval(2 * nodes - 1, legendre.legder(np.eye(count))).T @ to_series
    entering = at_start / weights
    return _Element(nodes, weights, derivative + np.outer(entering, at_start), entering, at_end)


class Segment(NamedTuple):
    """A panel, or the pool of all who are older than the last. Its matrices have rows of states and then variables."""

    jump: np.ndarray  # at its start: by density, and then by variable
    spans: np.ndarray  # the width that each node stands for
    is_open: np.ndarray  # by state: whether anyone can be in it
    rates: np.ndarray  # by node: A above W
    sources: np.ndarray  # by node: the derivatives of A u and W u by the variables, with u at rest
    gains: np.ndarray  # of the variables at rest, from its jump and its nodes


class Discretised(NamedTuple):
    """A carrier on nodes."""

    entry: np.ndarray
    panels: list[Segment]
    pool: Segment

    @property
    def segments(self) -> tuple[Segment, ...]:
        return *self.panels, self.pool


def discretised(mesh: CarrierMesh, values: np.ndarray, frequency: float, extra: int) -> Discretised:
    """With `extra` nodes on each panel beyond what the frequency needs. `values` are the variables at rest.

    The densities at rest, around which it is linearised, are solved for on the same nodes, panel by panel.
    """
    carrier, panels, end = mesh.carrier, [], 0.0
    density = carrier.entry @ values if len(carrier.sizes) else np.zeros(mesh.states)
    for panel, nodes in mesh.with_nodes(frequency):
        segment, density = _panel(mesh, panel, _element(nodes + extra), density)
        panels.append(segment)
        end = panel.start + panel.width
    last = mesh.discontinuities[-1]
    older = values[carrier.sizes] - sum(one.gains[carrier.sizes] for one in panels)
    pool = _pool(mesh, last if np.isclose(end, last, rtol=_SAME_END, atol=0) else end, density, older, extra)
    return Discretised(carrier.entry, panels, pool)


def _jump(mesh: CarrierMesh, age: float, density: np.ndarray) -> np.ndarray:
    """`Segment.jump` at an age, given the density at rest there. With no discontinuity, densities pass on."""
    if age in mesh.discontinuities:
        return np.hstack([mesh.carrier.jump(age), mesh.carrier.jump_sources(age, density)])
    return np.diag(np.arange(sum(mesh.carrier.entry.shape)) < mesh.states).astype(float)


def _panel(
    mesh: CarrierMesh, panel: Panel, element: _Element, density: np.ndarray
) -> tuple[Segment, np.ndarray]:
    """A panel's segment and the density at rest that leaves it, from the density at rest that reaches it."""
    states, ages = mesh.states, panel.start + panel.width * element.nodes
    jump = _jump(mesh, panel.start, density)
    rates, is_open = mesh.carrier.rates(ages), mesh.is_open(panel.start)
    jumped, densities = jump[:, :states] @ density, np.zeros((len(ages), states))
    if jumped[:states].any():
        operator = _transport_operator(rates[:, :states], panel.width).toarray()
        entering = np.kron(element.entering / panel.width, jumped[:states])
        densities = np.linalg.solve(-operator, entering).reshape(-1, states) * is_open
    spans = panel.width * element.weights
    gains = jumped[states:] + np.einsum("n,nvs,ns->v", spans, rates[:, states:], densities)
    segment = Segment(jump, spans, is_open, rates, mesh.carrier.sources(ages, densities), gains)
    return segment, element.leaving @ densities


def _pool(mesh: CarrierMesh, start: float, density: np.ndarray, older: np.ndarray, extra: int) -> Segment:
    """`older` are the people at rest whom the panels do not hold."""
    # Where the rates still drift, each resolution stops them at another age, so a root that depends on that moves.
    states, age = mesh.states, np.array([(2 + extra) * start or 1.0])
    jump, rates, is_open = _jump(mesh, start, density), mesh.carrier.rates(age), mesh.is_open(age[0])
    jumped, people = jump[:, :states] @ density, np.zeros(states)
    if is_open.any():
        moves = rates[0, :states][np.ix_(is_open, is_open)]
        # With no way out, as in a closed population, the inflow does not say how many have gathered.
        is_closed = np.linalg.eigvals(moves).real.max() >= -_CLOSED_SHARE * np.abs(moves).max() - _CLOSED_RATE
        people[is_open] = older[is_open] if is_closed else np.linalg.solve(-moves, jumped[:states][is_open])
    gains = jumped[states:] + rates[0, states:] @ people
    return Segment(jump, np.ones(1), is_open, rates, mesh.carrier.sources(age, people[None]), gains)


def _transport_operator(moves: np.ndarray, width: float) -> sparse.csr_array:
    """A - d/da on a panel that nobody enters, by node and state."""
    derivative = sparse.kron(_element(len(moves)).derivative / width, sparse.eye_array(moves.shape[1]))
    return sparse.csr_array(sparse.block_diag(list(map(sparse.csr_array, moves))) - derivative)


class GeneratorMatrix(NamedTuple):
    """Its unknowns are the dynamic variables, and then each carrier's densities."""

    matrix: sparse.csr_array
    transport: sparse.csr_array  # the part of `matrix` that does not pass through the variables
    is_number: np.ndarray  # by unknown: whether it is a number of people, and no density
    variables: sparse.csr_array  # from the unknowns to the values of all variables


class _StateSpace(NamedTuple):
    """A carrier as a linear system: its densities z obey z' = T z + B y, and the variables gain C z + D y."""

    transport: sparse.csr_array  # T
    sources: sparse.csr_array  # B
    weights: sparse.csr_array  # C
    direct: np.ndarray  # D
    is_pool: np.ndarray  # by unknown


def generator_matrix(
    constant: np.ndarray, is_dynamic: np.ndarray, carriers: Sequence[Discretised]
) -> GeneratorMatrix:
    """From the instant terms G (`constant`) and the carriers.

    A variable that is not dynamic obeys y = G y + what the carriers give it, and is eliminated by solving that.
    """
    systems = list(map(_state_space, carriers))
    dynamic, given = np.flatnonzero(is_dynamic), np.flatnonzero(~is_dynamic)
    constant = constant + sum(one.direct for one in systems)
    transport = sparse.block_diag(
        [sparse.csr_array((len(dynamic),) * 2), *(one.transport for one in systems)], "csr"
    )
    gains = sparse.hstack([sparse.csr_array(constant[:, dynamic]), *(one.weights for one in systems)], "csr")

    among_given, identity = constant[np.ix_(given, given)], sparse.eye_array(len(constant), format="csr")
    try:
        # Rounding must add no links.
        solution = np.linalg.inv(np.eye(len(given)) - among_given) * reachable(among_given != 0)
    except np.linalg.LinAlgError:
        raise Unresolved from None
    of_given = identity[:, given] @ (sparse.csr_array(solution) @ gains[given])
    variables = of_given + identity[:, dynamic] @ sparse.eye_array(len(dynamic), transport.shape[0])

    change = gains[dynamic] + sparse.csr_array(constant[dynamic]) @ of_given
    matrix = transport + sparse.vstack([change, *(one.sources @ variables for one in systems)], "csr")
    is_number = np.concatenate([np.ones(len(dynamic), bool), *(one.is_pool for one in systems)])
    return GeneratorMatrix(
        sparse.csr_array(matrix), sparse.csr_array(transport), is_number, sparse.csr_array(variables)
    )


def _state_space(carrier: Discretised) -> _StateSpace:
    """Chain the segments, each taking in what the last let out. Densities of states that are not open are dropped."""
    states, variables = carrier.entry.shape
    is_open = np.concatenate([np.tile(segment.is_open, len(segment.spans)) for segment in carrier.segments])
    unknowns = len(is_open)
    # Every matrix below is a map from the unknowns and then the variables.
    identity = sparse.eye_array(unknowns + variables, format="csr")
    of_variables = identity[unknowns:]
    arriving = sparse.csr_array(carrier.entry) @ of_variables  # the density that reaches the next segment
    gains = sparse.csr_array((variables, identity.shape[1]))
    changes, first = [], 0
    for segment in carrier.segments:
        nodes, width = len(segment.spans), segment.spans.sum()
        own = identity[first : first + nodes * states]
        jumped = sparse.csr_array(segment.jump) @ sparse.vstack([arriving, of_variables], "csr")
        weights = sparse.csr_array(np.hstack(segment.spans[:, None, None] * segment.rates[:, states:]))
        direct = sparse.csr_array(np.tensordot(segment.spans, segment.sources[:, states:], 1))
        gains = gains + jumped[states:] + weights @ own + direct @ of_variables
        sources = sparse.csr_array(segment.sources[:, :states].reshape(-1, variables)) @ of_variables
        if segment is carrier.pool:
            changes.append(sparse.csr_array(segment.rates[0, :states]) @ own + jumped[:states] + sources)
        else:
            element = _element(nodes)
            entering = sparse.kron(element.entering[:, None] / width, jumped[:states])
            changes.append(_transport_operator(segment.rates[:, :states], width) @ own + entering + sources)
            arriving = sparse.kron(element.leaving[None], sparse.diags_array(segment.is_open * 1.0)) @ own
        first += nodes * states

    kept = np.flatnonzero(is_open)
    change = sparse.vstack(changes, "csr")[kept]
    direct = gains[:, unknowns:].toarray()
    return _StateSpace(
        change[:, kept], change[:, unknowns:], gains[:, kept], direct, kept >= unknowns - states
    )
