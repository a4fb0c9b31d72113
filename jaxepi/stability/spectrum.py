"""The rightmost roots at one point, as eigenvalues on which two resolutions of the generator agree."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxepi.stability.echo import ceiling
from jaxepi.stability.generator import Course, Generator, course, generator
from jaxepi.stability.known import ZERO, cleaned, rightmost, rightmost_pair
from jaxepi.stability.transport import Transport, Unresolved

MOST_UNKNOWNS = 3000
_MOST_FOR_A_PAIR = 1500
_MORE_NODES, _ROUNDS = 2, 6


class Linear(NamedTuple):
    """A model's linearisation at one point. All but `transports` and `sizes` are by variable."""

    constant: np.ndarray
    levels: np.ndarray
    is_dynamic: np.ndarray
    is_conserved: np.ndarray
    allowed: np.ndarray  # the error in a size or an integral over age, and infinity for any other
    transports: Sequence[Transport]
    sizes: Sequence[np.ndarray]  # for each transport, the variables that count its states


class _Spectrum(NamedTuple):
    roots: np.ndarray
    errors: np.ndarray
    courses: list[Course]

    @property
    def is_sure(self) -> np.ndarray:
        return np.asarray(self.errors <= 1e-6 * np.abs(self.roots.real) + 1e-8 * np.abs(self.roots))

    @property
    def found(self) -> tuple[complex, complex, float]:
        sure = np.append(self.roots[self.is_sure], np.nan)[None]
        doubts = self.roots.real + np.minimum(self.errors, 1e-3 * np.abs(self.roots))
        return rightmost(sure)[0], rightmost_pair(sure)[0], doubts[~self.is_sure].max(initial=-np.inf)


def eigenvalue_roots(linear: Linear) -> tuple[complex, complex, float]:
    """The rightmost root and pair, and the real part beyond which no root is unknown or doubtful.

    The nodes are made to follow every frequency that can matter right of the root, and then right of the pair.
    """
    best, frequency, more = (complex(np.nan), complex(np.nan), np.inf), 0.0, 0
    known: dict[tuple, _Spectrum] = {}
    with suppress(Unresolved, np.linalg.LinAlgError):
        for _ in range(_ROUNDS):
            mesh = more, *(tuple(one.resolved(frequency)) for one in linear.transports)
            if mesh not in known:
                known[mesh] = _spectrum(
                    linear, frequency, more, MOST_UNKNOWNS if best[2] == np.inf else _MOST_FOR_A_PAIR
                )
            spectrum = known[mesh]
            root, pair, clear = spectrum.found
            every = np.append(spectrum.roots, np.nan)[None]
            for sure, first in ((root, rightmost(every)[0]), (pair, rightmost_pair(every)[0])):
                needed = 1.1 * abs(first) if abs(first) > frequency and linear.transports else frequency
                is_sure = clear <= sure.real + 1e-5 * abs(sure.real) + 1e-8 * abs(sure)
                if is_sure and best[2] > sure.real:
                    needed = ceiling(
                        linear.constant,
                        linear.is_dynamic,
                        spectrum.courses,
                        sure.real,
                        spectrum.roots,
                        needed,
                    )
                if needed > frequency or not is_sure:
                    break
                best = root, pair, min(best[2], sure.real)
            else:
                break
            if needed == frequency:
                if more or not linear.transports or np.isnan(first) or best[2] < np.inf:
                    break
                more = 2 * _MORE_NODES
            frequency = needed
    return best


def _spectrum(linear: Linear, frequency: float, more: int, most: int) -> _Spectrum:
    unknowns = linear.is_dynamic.sum() + sum(
        one.alive(panel.start).sum() * (nodes + more + _MORE_NODES)
        for one in linear.transports
        for panel, nodes in one.resolved(frequency)
    )
    if unknowns > most:
        raise Unresolved
    found = []
    for extra in (more, more + _MORE_NODES):
        pairs = zip(linear.transports, linear.sizes, strict=True)
        courses = [course(one, linear.levels, sizes, frequency, extra) for one, sizes in pairs]
        found.append(
            _eigenvalues(generator(linear.constant, linear.is_dynamic, courses), linear, extra == more)
        )
    coarse, fine = found
    errors = np.array([np.abs(coarse - root).min(initial=np.inf) for root in fine])
    # The densities must add up to the equilibrium, which was found in another way. If not, a curve has been missed.
    gains = sum(piece.gains for one in courses for piece in (*one.panels, one.pool))
    if not (np.abs(gains - linear.levels) <= linear.allowed).all():
        errors[:] = np.inf
    return _Spectrum(fine, errors, courses)


def _eigenvalues(system: Generator, linear: Linear, is_shaken: bool) -> np.ndarray:
    """Of each block that has no feedback from the others. Shaking the last digits shows what rounding can do."""
    matrix = system.matrix.copy()
    matrix.data[np.abs(matrix.data) < 1e-70] = 0  # what the trace of people in an empty compartment adds
    matrix.eliminate_zeros()
    _, labels = connected_components(matrix, connection="strong")
    conserves = np.abs(system.counts[np.flatnonzero(linear.is_conserved)]).sum(0) > 0
    feedback = sparse.coo_array(matrix - system.transport)
    is_fed = (labels[feedback.row] == labels[feedback.col]) & (np.abs(feedback.data) >= 1e-70)
    found, random = [np.zeros(0, complex)], np.random.default_rng(0)
    # Transport alone has no root: whatever enters has left a finite time later.
    for label in np.union1d(labels[system.is_plain], labels[feedback.row[is_fed]]):
        inside = np.flatnonzero(labels == label)
        block = matrix[inside][:, inside].toarray()
        if is_shaken and len(inside) > 1:
            block *= 1 + 1e-15 * random.standard_normal(block.shape)
        roots = np.linalg.eigvals(block).astype(complex)
        pace = max(np.abs(roots).max(), np.abs(np.diag(block)).max())
        is_kept = ~(conserves[inside].any() & (np.abs(roots) <= 0.01 * ZERO * pace))
        found.append(cleaned(roots[is_kept & (roots.imag >= 0)], 0.1 * pace))
    return np.concatenate(found)
