"""The roots of the blocks of a characteristic matrix, for a batch of points.

Without paths, a block's roots are the eigenvalues of a Jacobian. With paths there are infinitely many, and the kernel
in `block` finds the rightmost as zeros of the determinant. Compiling that kernel takes seconds, so all such blocks of a
batch are padded to one shape, from among a few.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Points, joined, rows
from jaxepi.engine.kernel import Kernel
from jaxepi.numerics.complexes import Complex
from jaxepi.stability.block import FEW_PANELS, PackedBlock, PackedPaths, rightmost_roots
from jaxepi.stability.characteristic import CharacteristicMatrix
from jaxepi.stability.path import TransportPath
from jaxepi.stability.roots import Roots, among, distances, eigenvalues, perturbed
from jaxepi.stability.series import TERMS

# Blocks in a whole sweep, from which it pays to compile native code, or XLA's `vmap`.
WORTH_NATIVE, _WORTH_MAPPING = 400, 2048
_MANY_PANELS = 32  # the least room for more than a few. The kernel skips what is padding
_WELL_CONDITIONED = 6  # rows, up to which a Jacobian's eigenvalues are taken as accurate
_SEARCH = Kernel(rightmost_roots, 64, Agreement(compared=lambda found: found.zero.real))


def jacobian_roots(block: CharacteristicMatrix) -> Roots:
    """Of a block without paths."""
    matrices, conserves = block.without_paths(), block.is_conserved.any(1)
    roots = eigenvalues(matrices, conserves)
    if matrices.shape[1] <= _WELL_CONDITIONED:
        return among(roots)
    return among(roots, distances(roots, eigenvalues(perturbed(matrices), conserves)))


def determinant_roots(blocks: Sequence[CharacteristicMatrix], batch: Points) -> list[Roots]:
    """Of blocks with paths, each at some of the points in the `batch`."""
    if not blocks:
        return []
    shape, ends = _shape(blocks), np.cumsum([len(block.constant) for block in blocks])
    expected = int(ends[-1] / batch.count * batch.expected)
    device = batch.device if expected >= WORTH_NATIVE else replace(batch.device, card=None, is_native=False)
    packed = joined([_packed(block, shape) for block in blocks])
    found = _SEARCH(Points(packed, int(ends[-1]), device, expected if expected >= _WORTH_MAPPING else 1))
    root, pair = (one.real + 1j * one.imag for one in (found.zero, found.pair))
    return [rows(Roots(root, pair, found.unknown_below), own) for own in np.split(range(ends[-1]), ends[:-1])]


class _Shape(NamedTuple):
    variables: int
    paths: int
    panels: int
    terms: int
    rows: int
    columns: int


def _shape(blocks: Sequence[CharacteristicMatrix]) -> _Shape:
    paths = [path for block in blocks for path in block.paths]
    variables = max(4, *(block.size for block in blocks))
    panels = 1 << (max(path.widths.shape[1] for path in paths) - 1).bit_length()
    is_constant = not any(path.weights[..., 1:].any() or len(path.columns) for path in paths)
    return _Shape(
        variables=variables + -variables % (2 if variables <= 8 else 4),
        paths=max(len(block.paths) for block in blocks),
        panels=panels if panels <= FEW_PANELS else max(panels, _MANY_PANELS),
        terms=1 if is_constant else TERMS,
        rows=max(len(path.rows) for path in paths),
        columns=max(len(path.columns) for path in paths),
    )


def _packed(block: CharacteristicMatrix, shape: _Shape) -> PackedBlock:
    """The variables that are added have the equation y = 0, and the paths that are added have no length."""
    # The roots without the paths are first guesses. They are lifted, since Newton's method never leaves the real axis.
    guesses = np.linalg.eigvals(block.without_paths()).astype(complex)
    guesses = np.where(guesses.imag >= 0, guesses + 1e-3j * np.abs(guesses), np.nan)
    guesses = np.pad(guesses, ((0, 0), (0, shape.variables - guesses.shape[1])), constant_values=np.nan)
    paths = [_packed_path(path, shape) for path in block.paths]
    paths += [PackedPaths(*map(np.zeros_like, paths[0]))] * (shape.paths - len(paths))
    return PackedBlock(
        constant=_padded(block.constant, shape.variables, shape.variables),
        is_dynamic=_padded(block.is_dynamic, shape.variables),
        paths=PackedPaths(*(np.stack(parts, 1) for parts in zip(*paths, strict=True))),
        abscissa=np.max([path.abscissa() for path in block.paths], 0),
        guesses=Complex(guesses.real, guesses.imag),
        conserves=block.is_conserved.any(1),
    )


def _packed_path(path: TransportPath, shape: _Shape) -> PackedPaths:
    count, identity = len(path.widths), np.eye(shape.variables)
    weights, sources, within = (series[..., : shape.terms] for series in path.series())
    within = _padded(within, shape.panels, shape.rows, shape.columns, shape.terms)
    series = (
        _padded(weights, shape.panels, shape.rows, shape.terms),
        _padded(sources, shape.panels, shape.columns, shape.terms),
        within.reshape(count, shape.panels, -1, shape.terms),
    )
    return PackedPaths(
        widths=_padded(path.widths, shape.panels),
        hazards=_padded(path.hazards, shape.panels),
        series=np.concatenate(series, 2).swapaxes(2, 3),
        entry=_padded(path.entry, shape.variables),
        exit=_padded(path.exit, shape.variables),
        rows=_padded(np.tile(identity[path.rows], (count, 1, 1)), shape.rows, shape.variables),
        columns=_padded(np.tile(identity[path.columns], (count, 1, 1)), shape.columns, shape.variables),
    )


def _padded(values: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros, to this shape for each point."""
    padded = np.zeros((len(values), *shape), values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
