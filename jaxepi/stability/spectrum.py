"""The rightmost roots at one point, as eigenvalues on which two discretisations of the generator agree.

The nodes are refined until they follow every frequency that can matter right of the rightmost root, and then, if that
is real, right of the rightmost pair. A root that needs too large a matrix is not found.
"""

from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxepi.question.refinement import Attempt, refine
from jaxepi.stability.frequency import highest_frequency
from jaxepi.stability.generator import Discretised, GeneratorMatrix, discretised, generator_matrix
from jaxepi.stability.linearised import Linearised, flushed
from jaxepi.stability.mesh import Carrier, CarrierMesh, FamilyCarrier, LagCarrier, Unresolved
from jaxepi.stability.roots import NONE, Roots, among, distances, eigenvalues, perturbed, rightmost

# The size of matrix that a pair may take, or twice what the root took if that is more.
_ROWS_FOR_A_PAIR = 1000
_FINER = 2  # nodes that the second discretisation adds to each panel
_MOST_ROUNDS = 5  # of refinement
_FREQUENCY_MARGIN = 1.2  # the nodes follow so many times the modulus of a candidate root
# By how much an integral of the densities at rest may miss the equilibrium's: shares of it, and of its largest group.
_MISFIT, _MISFIT_OF_LARGEST = 1e-5, 1e-7


class _Nodes(NamedTuple):
    """A resolution."""

    frequency: float  # the highest that they follow
    extra: int  # on each panel, beyond what that needs


class _Spectrum(NamedTuple):
    eigenvalues: np.ndarray  # of the finer discretisation
    agreed: Roots  # the rightmost of those that the coarser one has too
    carriers: list[Discretised]


def generator_roots(point: Linearised, most_rows: int) -> Roots:
    """The rightmost root and pair, as far as they can be confirmed. `point` is a batch of one."""
    found = Roots(NONE, NONE, np.inf)
    with suppress(Unresolved, np.linalg.LinAlgError):
        spectra = _Spectra(point)
        root = spectra.confirmed(attrgetter("root"), most_rows)
        found = Roots(root, NONE, root.real)
        for_pair = min(max(2 * spectra.rows, _ROWS_FOR_A_PAIR), most_rows)
        pair = root if root.imag else spectra.confirmed(attrgetter("pair"), for_pair)
        found = Roots(rightmost(np.array([root, pair])), pair, pair.real)
    return found


class _Spectra:
    """Those of one point, at ever finer resolutions."""

    def __init__(self, point: Linearised) -> None:
        self._constant, self._is_dynamic = point.constant[0], point.is_dynamic
        self._values = point.rest.values[0]
        carriers: list[Carrier] = [FamilyCarrier(family, len(self._values)) for family in point.families]
        carriers += [LagCarrier(point.lags)] if len(point.lags.variables) else []
        self._meshes = list(map(CarrierMesh, carriers))

        is_inflow = np.zeros(len(self._values), bool)
        for family in point.families:
            is_inflow[family.model.inflows] = True
        self._conserved_sizes = np.flatnonzero(point.rest.is_conserved[0] & ~is_inflow)
        self._integrals = [groups for family in point.families for groups in family.model.integrals]
        self._nodes, self._known = _Nodes(0.0, 0), dict[tuple, _Spectrum]()
        self.rows = 0  # of the last matrix

    def confirmed(self, pick: Callable[[Roots], complex], most_rows: int) -> complex:
        """The root that `pick` chooses, once none that is doubtful or unseen can lie to its right."""

        def attempt(nodes: _Nodes, _: np.ndarray) -> Attempt:
            spectrum = self._spectrum(nodes, most_rows)
            self._nodes = self._needed(nodes, spectrum, pick)
            is_settled = self._nodes == nodes
            return Attempt(pick(spectrum.agreed) if is_settled else None, not is_settled)

        root = refine(attempt, (self._nodes for _ in range(_MOST_ROUNDS)))
        if root is None:
            raise Unresolved
        return complex(root)

    def _needed(self, nodes: _Nodes, spectrum: _Spectrum, pick: Callable[[Roots], complex]) -> _Nodes:
        """The resolution to try next. It is the same if the root is confirmed."""
        root, candidate = pick(spectrum.agreed), pick(among(spectrum.eigenvalues))
        frequency = (
            _FREQUENCY_MARGIN * abs(candidate) if abs(candidate) > nodes.frequency else nodes.frequency
        )
        is_agreed = spectrum.agreed.confirms(root)
        if is_agreed:
            frequency = highest_frequency(
                self._constant,
                self._is_dynamic,
                spectrum.carriers,
                root.real,
                spectrum.eigenvalues,
                frequency,
            )
        if self._panels(frequency) != self._panels(nodes.frequency):
            return nodes._replace(frequency=frequency)
        if is_agreed:
            return nodes
        # The frequency asks for no other panels, and yet the two disagree. More nodes are tried, once.
        if nodes.extra or np.isnan(candidate) or not self._meshes:
            raise Unresolved
        return _Nodes(frequency, 2 * _FINER)

    def _panels(self, frequency: float) -> tuple:
        return tuple(tuple(mesh.with_nodes(frequency)) for mesh in self._meshes)

    def _spectrum(self, nodes: _Nodes, most_rows: int) -> _Spectrum:
        panels = self._panels(nodes.frequency)
        if (panels, nodes.extra) not in self._known:
            self.rows = self._is_dynamic.sum() + sum(
                mesh.is_open(panel.start).sum() * (count + nodes.extra + _FINER)
                for mesh, own in zip(self._meshes, panels, strict=True)
                for panel, count in own
            )
            if self.rows > most_rows:
                raise Unresolved
            self._known[panels, nodes.extra] = self._compared(nodes)
        return self._known[panels, nodes.extra]

    def _compared(self, nodes: _Nodes) -> _Spectrum:
        """The coarser matrix is also perturbed in its last digits, so that the difference includes rounding."""
        coarse, fine = (
            [discretised(mesh, self._values, nodes.frequency, nodes.extra + more) for mesh in self._meshes]
            for more in (0, _FINER)
        )
        roots = self._eigenvalues(fine, np.asarray)
        errors = distances(roots, self._eigenvalues(coarse, perturbed))
        return _Spectrum(roots, among(roots, errors if self._adds_up(fine) else np.inf), fine)

    def _adds_up(self, carriers: list[Discretised]) -> bool:
        """Whether the densities at rest give the equilibrium, which was found in another way."""
        gains = sum((segment.gains for one in carriers for segment in one.segments), 0 * self._values)
        for groups in self._integrals:
            values = np.abs(self._values[groups])
            allowed = _MISFIT * values + _MISFIT_OF_LARGEST * values.max()
            if not (flushed(np.abs(gains[groups] - values)) <= allowed).all():
                return False
        return True

    def _eigenvalues(
        self, carriers: list[Discretised], change: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        generator = generator_matrix(self._constant, self._is_dynamic, carriers)
        is_conserved = np.abs(generator.variables[self._conserved_sizes]).sum(0) > 0
        found = [
            eigenvalues(change(generator.matrix[block][:, block].toarray()), is_conserved[block].any())
            for block in _blocks(generator)
        ]
        roots = np.concatenate([np.zeros(0, complex), *found])
        return np.unique(roots[~np.isnan(roots)])


def _blocks(generator: GeneratorMatrix) -> list[np.ndarray]:
    """The unknowns of each irreducible block that has roots.

    Transport alone has none, since whatever enters has left a finite time later. Its eigenvalues are all artefacts.
    """
    links, feedback = generator.matrix.copy(), sparse.coo_array(generator.matrix - generator.transport)
    links.data = flushed(links.data)
    links.eliminate_zeros()
    _, labels = connected_components(links, connection="strong")
    is_loop = (labels[feedback.row] == labels[feedback.col]) & (flushed(feedback.data) != 0)
    with_roots = np.union1d(labels[generator.is_number], labels[feedback.row[is_loop]])
    return [np.flatnonzero(labels == label) for label in with_roots]
