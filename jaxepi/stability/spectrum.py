"""The rightmost roots at one point, as eigenvalues on which two resolutions of the generator agree."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxepi.stability.echo import ceiling
from jaxepi.stability.generator import Course, Generator, course, generator
from jaxepi.stability.known import ZERO, cleaned, rightmost, rightmost_pair
from jaxepi.stability.transport import DiscreteTransport, Unresolved

MOST_UNKNOWNS = 3000
_ENOUGH_FOR_A_PAIR = 1000  # or twice what the root took
_MORE_NODES, _ROUNDS = 2, 5


class Linear(NamedTuple):
    """A model's linearisation at one point. All but `transports` and `sizes` are by variable."""

    constant: np.ndarray
    levels: np.ndarray
    is_dynamic: np.ndarray
    is_conserved: np.ndarray
    allowed: np.ndarray  # the error in a size or an integral over age, and infinity for any other
    transports: Sequence[DiscreteTransport]
    sizes: Sequence[np.ndarray]  # for each transport, the variables that count its states


class _Spectrum(NamedTuple):
    roots: np.ndarray
    errors: np.ndarray
    courses: list[Course]

    @property
    def is_sure(self) -> np.ndarray:
        return np.asarray(self.errors <= 1e-6 * np.abs(self.roots.real) + 1e-8 * np.abs(self.roots))

    @property
    def clear(self) -> float:
        """No doubtful root lies further right."""
        doubts = self.roots.real + np.minimum(self.errors, 1e-3 * np.abs(self.roots))
        return float(doubts[~self.is_sure].max(initial=-np.inf))


def eigenvalue_roots(linear: Linear) -> tuple[complex, complex, float]:
    """The rightmost root and pair, and the real part beyond which no root is unknown or doubtful.

    The nodes are made to follow every frequency that can matter right of the root, and then right of the pair.
    """
    refinement, found = _Refinement(linear), (complex(np.nan), complex(np.nan), np.inf)
    with suppress(Unresolved, np.linalg.LinAlgError):
        root = refinement.settled(rightmost, MOST_UNKNOWNS)
        found = root, complex(np.nan), root.real
        most = min(max(2 * refinement.unknowns, _ENOUGH_FOR_A_PAIR), MOST_UNKNOWNS)
        pair = root if root.imag else refinement.settled(rightmost_pair, most)
        found = rightmost(np.array([[root, pair]]))[0], pair, pair.real
    return found


class _Refinement:
    def __init__(self, linear: Linear) -> None:
        self._linear, self._frequency, self._more = linear, 0.0, 0
        self._spectra: dict[tuple, _Spectrum] = {}
        self.unknowns = 0

    def settled(self, pick: Callable[[np.ndarray], np.ndarray], most: int) -> complex:
        """The root that `pick` chooses, once none that is doubtful or unseen can lie to its right."""
        linear = self._linear
        for _ in range(_ROUNDS):
            spectrum = self._spectrum(most)
            root = pick(np.append(spectrum.roots[spectrum.is_sure], np.nan)[None])[0]
            first = pick(np.append(spectrum.roots, np.nan)[None])[0]
            needed = 1.2 * abs(first) if abs(first) > self._frequency else self._frequency
            if spectrum.clear <= root.real + 1e-5 * abs(root.real) + 1e-8 * abs(root):
                needed = ceiling(
                    linear.constant, linear.is_dynamic, spectrum.courses, root.real, spectrum.roots, needed
                )
                if needed == self._frequency or self._mesh(needed) == self._mesh(self._frequency):
                    return complex(root)
            elif self._mesh(needed) == self._mesh(self._frequency):
                if self._more or np.isnan(first) or not linear.transports:
                    break
                self._more = 2 * _MORE_NODES
            self._frequency = needed
        raise Unresolved

    def _mesh(self, frequency: float) -> tuple:
        return tuple(tuple(one.resolved(frequency)) for one in self._linear.transports)

    def _spectrum(self, most: int) -> _Spectrum:
        key = mesh, more = self._mesh(self._frequency), self._more
        if key not in self._spectra:
            self.unknowns = self._linear.is_dynamic.sum() + sum(
                one.alive(panel.start).sum() * (nodes + more + _MORE_NODES)
                for one, panels in zip(self._linear.transports, mesh, strict=True)
                for panel, nodes in panels
            )
            if self.unknowns > most:
                raise Unresolved
            self._spectra[key] = _spectrum(self._linear, self._frequency, more)
        return self._spectra[key]


def _spectrum(linear: Linear, frequency: float, more: int) -> _Spectrum:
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


def _eigenvalues(equations: Generator, linear: Linear, is_shaken: bool) -> np.ndarray:
    """Of each block that has no feedback from the others. Shaking the last digits shows what rounding can do."""
    matrix = equations.matrix.copy()
    matrix.data[np.abs(matrix.data) < 1e-70] = 0  # what the trace of people in an empty compartment adds
    matrix.eliminate_zeros()
    _, labels = connected_components(matrix, connection="strong")
    conserves = np.abs(equations.counts[np.flatnonzero(linear.is_conserved)]).sum(0) > 0
    feedback = sparse.coo_array(matrix - equations.transport)
    is_fed = (labels[feedback.row] == labels[feedback.col]) & (np.abs(feedback.data) >= 1e-70)
    found, random = [np.zeros(0, complex)], np.random.default_rng(0)
    # Transport alone has no root: whatever enters has left a finite time later.
    for label in np.union1d(labels[equations.is_plain], labels[feedback.row[is_fed]]):
        inside = np.flatnonzero(labels == label)
        block = matrix[inside][:, inside].toarray()
        if is_shaken and len(inside) > 1:
            block *= 1 + 1e-15 * random.standard_normal(block.shape)
        roots = np.linalg.eigvals(block).astype(complex)
        pace = max(np.abs(roots).max(), np.abs(np.diag(block)).max())
        is_kept = ~(conserves[inside].any() & (np.abs(roots) <= 0.01 * ZERO * pace))
        found.append(cleaned(roots[is_kept & (roots.imag >= 0)], 0.1 * pace))
    return np.concatenate(found)
