"""The linearised model at one point as a matrix, with densities on nodes of age (Breda et al. 2005, 2012)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxepi.stability.transport import DiscreteTransport, Unresolved, rule


class Piece(NamedTuple):
    """A panel, or the pool of all who are older than the last."""

    jump: np.ndarray  # at its start
    ages: np.ndarray
    spans: np.ndarray  # the width that each node stands for
    alive: np.ndarray
    rates: np.ndarray  # by node: A above W
    slopes: np.ndarray  # by node: those of A x above W x by the variables, with x at rest
    gains: np.ndarray  # of the variables at rest, from its jump and its nodes


class Course(NamedTuple):
    """A transport on nodes."""

    entry: np.ndarray
    panels: list[Piece]
    pool: Piece


def course(
    transport: DiscreteTransport, levels: np.ndarray, sizes: np.ndarray, frequency: float, more: int
) -> Course:
    """With `more` nodes on each panel than the frequency needs. `sizes` are the variables that count its states."""
    count, panels, end = transport.states, [], 0.0
    density = transport.entry @ levels if len(sizes) else np.zeros(count)
    for panel, nodes in transport.resolved(frequency):
        gauss, jump = rule(nodes + more), _jump(transport, panel.start, density)
        ages, alive = panel.start + panel.width * gauss.nodes, transport.alive(panel.start)
        rates, jumped = transport.rates(panel.start, ages), jump[:, :count] @ density
        densities = np.zeros((len(ages), count))
        if jumped[:count].any():
            within = _within(rates[:, :count], panel.width).toarray()
            entering = np.kron(gauss.entering / panel.width, jumped[:count])
            densities = np.linalg.solve(-within, entering).reshape(-1, count) * alive
        spans, slopes = panel.width * gauss.weights, transport.rates(panel.start, ages, densities)
        gains = jumped[count:] + np.einsum("n,nvs,ns->v", spans, rates[:, count:], densities)
        panels.append(Piece(jump, ages, spans, alive, rates, slopes, gains))
        density, end = gauss.leaving @ densities, panel.start + panel.width
    end = transport.edges[-1] if np.isclose(end, transport.edges[-1], 1e-13, 0) else end
    missing = levels[sizes] - sum(one.gains[sizes] for one in panels)
    return Course(transport.entry, panels, _pool(transport, end, density, missing, more))


def _jump(transport: DiscreteTransport, age: float, density: np.ndarray) -> np.ndarray:
    if age in transport.edges:
        return transport.jump(age, density)
    return np.diag(np.arange(sum(transport.entry.shape)) < transport.states).astype(float)


def _pool(
    transport: DiscreteTransport, start: float, density: np.ndarray, missing: np.ndarray, more: int
) -> Piece:
    # Where the rates still drift, each resolution stops them at another age. A root that depends on that is doubted.
    count, age, alive = transport.states, np.array([(2 + more) * start or 1.0]), transport.alive(start)
    jump, rates = _jump(transport, start, density), transport.rates(start, age)
    jumped, moves, people = jump[:, :count] @ density, rates[0, :count][np.ix_(alive, alive)], np.zeros(count)
    if alive.any():
        # With no way out, as in a closed population, the inflow does not say how many have gathered.
        is_closed = np.linalg.eigvals(moves).real.max() >= -1e-13 * np.abs(moves).max() - 1e-20
        people[alive] = missing[alive] if is_closed else np.linalg.solve(-moves, jumped[:count][alive])
    gains = jumped[count:] + rates[0, count:] @ people
    return Piece(jump, age, np.ones(1), alive, rates, transport.rates(start, age, people[None]), gains)


def _within(moves: np.ndarray, width: float) -> sparse.csr_array:
    """A - d/da on a panel, by node and state."""
    derivative = sparse.kron(rule(len(moves)).derivative / width, sparse.eye_array(moves.shape[1]))
    return sparse.csr_array(sparse.block_diag(list(map(sparse.csr_array, moves))) - derivative)


class Generator(NamedTuple):
    matrix: sparse.csr_array  # the dynamic variables come first
    is_plain: np.ndarray  # whether each unknown is a number of people, and no density
    transport: sparse.csr_array  # the part of `matrix` that does not pass through the variables
    counts: sparse.csr_array  # by variable and unknown


def generator(constant: np.ndarray, is_dynamic: np.ndarray, courses: Sequence[Course]) -> Generator:
    """For densities z and variables y, z' = T z + B y. A variable's change, or else its value, is C z + G y."""
    parts = [_matrices(one) for one in courses]
    moving, tied = np.flatnonzero(is_dynamic), np.flatnonzero(~is_dynamic)
    constant, unit = constant + sum(part[3] for part in parts), sparse.eye_array(len(constant), format="csr")
    transport = sparse.block_diag([sparse.csr_array((len(moving),) * 2), *(part[0] for part in parts)], "csr")
    read = sparse.hstack([sparse.csr_array(constant[:, moving]), *(part[2] for part in parts)], "csr")
    ties = constant[np.ix_(tied, tied)]
    try:
        follows = np.linalg.inv(np.eye(len(tied)) - ties) * _reaches(ties != 0)
    except np.linalg.LinAlgError:
        raise Unresolved from None
    values = unit[:, tied] @ (sparse.csr_array(follows) @ read[tied])
    change = read[moving] + sparse.csr_array(constant[moving]) @ values
    values = values + unit[:, moving] @ sparse.eye_array(len(moving), transport.shape[0])
    matrix = transport + sparse.vstack([change, *(part[1] @ values for part in parts)], "csr")
    is_plain = np.concatenate([np.ones(len(moving), bool), *(part[4] for part in parts)])
    return Generator(
        sparse.csr_array(matrix), is_plain, sparse.csr_array(transport), sparse.csr_array(values)
    )


def _reaches(links: np.ndarray) -> np.ndarray:
    """Rounding must not link what is not linked."""
    found = (links | np.eye(len(links), dtype=bool)).astype(np.float32)
    while not np.array_equal(further := np.sign(found @ found), found):
        found = further
    return found


def _matrices(one: Course) -> tuple:
    """T, B, C and a part of G, and which unknowns are in the pool."""
    (count, variables), pieces = one.entry.shape, (*one.panels, one.pool)
    is_alive = np.concatenate([np.tile(piece.alive, len(piece.ages)) for piece in pieces])
    total, first, rows = len(is_alive), 0, []
    # All are maps from the unknowns and then the variables.
    unit = sparse.eye_array(total + variables, format="csr")
    levels = unit[total:]
    arriving, gains = sparse.csr_array(one.entry) @ levels, sparse.csr_array((variables, total + variables))
    for piece in pieces:
        nodes, width, own = len(piece.ages), piece.spans.sum(), unit[first : first + len(piece.ages) * count]
        jumped = sparse.csr_array(piece.jump) @ sparse.vstack([arriving, levels], "csr")
        weights = np.hstack(piece.spans[:, None, None] * piece.rates[:, count:])
        at_once = np.tensordot(piece.spans, piece.slopes[:, count:], 1)
        gains = gains + jumped[count:] + sparse.csr_array(weights) @ own + sparse.csr_array(at_once) @ levels
        sources = sparse.csr_array(piece.slopes[:, :count].reshape(-1, variables)) @ levels
        if piece is one.pool:
            rows.append(sparse.csr_array(piece.rates[0, :count]) @ own + jumped[:count] + sources)
        else:
            entering = sparse.kron(rule(nodes).entering[:, None] / width, jumped[:count])
            rows.append(_within(piece.rates[:, :count], width) @ own + entering + sources)
            arriving = sparse.kron(rule(nodes).leaving[None], sparse.diags_array(piece.alive * 1.0)) @ own
        first += nodes * count
    kept = np.flatnonzero(is_alive)
    changes = sparse.vstack(rows, "csr")[kept]
    return (
        changes[:, kept],
        changes[:, total:],
        gains[:, kept],
        gains[:, total:].toarray(),
        kept >= total - count,
    )
