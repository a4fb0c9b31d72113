"""The rightmost root and the rightmost complex pair, with a proof by counting that none was missed."""

from typing import NamedTuple

import numpy as np

from jaxepi.engine.check import Agreement
from jaxepi.engine.device import Device, Points, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.stability.block import packed
from jaxepi.stability.characteristic import Characteristic
from jaxepi.stability.complexes import Complex
from jaxepi.stability.known import ZERO, Known, cleaned, rightmost, rightmost_pair
from jaxepi.stability.search import Task, searched
from jaxepi.stability.winding import scan

_POINTS_AT_ONCE = 256  # in NumPy
_ROUNDS, _IDLE_ROUNDS = 40, 10
_MOST_COMPILED = 8, 3, 64  # variables, lines and panels of a block, whose determinant a kernel writes out
_WORTH_COMPILING = 400  # points in a sweep that are likely to have a block of the same shape
_SEARCH = Kernel(searched, 64, Agreement(compared=lambda found: found[0].real))


class Roots(NamedTuple):
    """By point. NaN stands for a root that there is not, or that could not be located."""

    root: np.ndarray
    pair: np.ndarray
    is_sure: np.ndarray  # of `root`
    bound: np.ndarray  # no root has a larger real part


class _Found(NamedTuple):
    root: np.ndarray
    pair: np.ndarray
    clear: np.ndarray  # no root to the right of this is unknown or doubtful


def rightmost_roots(matrix: Characteristic, conserved: np.ndarray, batch: Points) -> Roots:
    """Eigenvalues for a block without lags or ages. For the others, Newton's method and the argument principle.

    A root of 0 does not count in a block that holds one of a point's `conserved` variables. A root left of a
    block's `floor`, where the transforms over age cannot be trusted, is not found.
    """
    count = len(matrix.constant)
    root, pair = np.full((2, count), np.nan, complex)
    clear = np.full(count, -np.inf)
    for points, variables, block in matrix.blocks(conserved):
        conserves = bool(conserved[points[0], variables].any())
        is_common = len(points) / count * batch.expected >= _WORTH_COMPILING
        device = batch.device if is_common else Device()
        found = _compiled_first(block, conserves, device) if block.lines else _solved(block, conserves)
        root[points] = rightmost(np.stack([root[points], found.root], 1))
        pair[points] = rightmost(np.stack([pair[points], found.pair], 1))
        clear[points] = np.maximum(clear[points], found.clear)
    return judged(root, pair, clear)


def no_roots(count: int) -> Roots:
    root, pair = np.full((2, count), complex(np.nan, np.nan))
    return judged(root, pair, np.full(count, np.inf))


def judged(root: np.ndarray, pair: np.ndarray, clear: np.ndarray) -> Roots:
    """No root right of `clear` is unknown or doubtful."""

    def is_proven(roots: np.ndarray) -> np.ndarray:
        return clear <= roots.real + 1e-5 * np.abs(roots.real) + 1e-8 * np.abs(roots)

    bound = np.fmax(root.real, clear)
    return Roots(root, np.where(is_proven(pair), pair, np.nan), is_proven(root) | (clear == -np.inf), bound)


def _solved(block: Characteristic, conserves: bool) -> _Found:
    roots = block.eigenvalues()
    pace = np.maximum(np.abs(roots).max(1), np.abs(block.own_rates).max(1))[:, None]
    roots = np.where(conserves & (np.abs(roots) <= 0.01 * ZERO * pace), np.nan, cleaned(roots, pace))
    return _Found(rightmost(roots), rightmost_pair(roots), np.full(len(roots), -np.inf))


def _compiled_first(block: Characteristic, conserves: bool, device: Device) -> _Found:
    count, size = block.is_dynamic.shape
    shape = size, len(block.lines), max(line.widths.shape[1] for line in block.lines)
    root, pair = np.full((2, count), np.nan, complex)
    found = _Found(root, pair, np.full(count, np.nan))
    if device.is_native and np.less_equal(shape, _MOST_COMPILED).all():
        found = _compiled(block, conserves, device)
    for start in range(0, len(left := np.flatnonzero(np.isnan(found.clear))), _POINTS_AT_ONCE):
        some = left[start : start + _POINTS_AT_ONCE]
        set_rows(found, some, _searched(block.part(some), conserves))
    return found


def _compiled(block: Characteristic, conserves: bool, device: Device) -> _Found:
    count = len(block.constant)
    padded, plain = packed(block), _plain_seeds(block)
    plain = np.pad(plain, ((0, 0), (0, padded.is_dynamic.shape[1] - plain.shape[1])), constant_values=np.nan)
    task = Task(padded, Complex(plain.real, plain.imag), np.full(count, conserves))
    root, pair, clear = _SEARCH(Points(task, count, device, 2**20))
    return _Found(root.real + 1j * root.imag, pair.real + 1j * pair.imag, clear)


def _plain_seeds(block: Characteristic) -> np.ndarray:
    plain = block.eigenvalues()
    return np.where(plain.imag >= 0, plain + 1e-3j * np.abs(plain), np.nan)


def _first_seeds(known: Known) -> np.ndarray:
    block, pace, plain = known.block, known.pace[:, None], _plain_seeds(known.block)
    # A delay gives a chain of roots, the first of them about three quarters of a turn up.
    chains = [(4.7j - np.array([0, 4, 10, 25])) / line.lengths[:, None] for line in block.lines]
    seeds = np.concatenate([1e-9j * pace, 1j * pace * 5.0 ** np.arange(-4, 2), plain, *chains], 1)
    return np.where(seeds.real > block.floor[:, None], seeds, np.nan)


def _searched(block: Characteristic, conserves: bool) -> _Found:
    """Count the unknown roots right of the best pair so far. While there are any, look for them, and where that
    fails, close in on the rightmost of them between a line that is clear and one that is not."""
    known = Known(block, conserves)
    known.search(_first_seeds(known))
    count = len(known.pace)
    clear, crowded, idle = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count, int)

    def beside(roots: np.ndarray) -> np.ndarray:
        margin = 1e-7 * np.abs(roots.real) + 1e-9 * np.abs(roots) + 0.01 * ZERO * known.pace
        return np.fmax(roots.real + margin, block.floor)

    for _ in range(_ROUNDS):
        wanted, needed = beside(rightmost_pair(known.counted)), beside(rightmost(known.counted))
        points = np.flatnonzero((clear > wanted) & (idle < _IDLE_ROUNDS))
        if not len(points):
            break
        further = np.maximum(crowded, 0) + np.where(
            crowded < 0, 1e-6 * known.pace, 9 * crowded + 1e-3 * known.pace
        )
        between = np.where(np.isfinite(clear), (clear + crowded) / 2, further)
        lines = np.where(
            crowded < wanted, wanted, np.where((crowded < needed) & (needed < clear), needed, between)
        )
        missing, seeds = scan(known, points, lines)
        is_open = np.isin(np.arange(count), points)
        clear = np.where(is_open & (missing == 0), lines, clear)
        crowded = np.where(is_open & (missing != 0), lines, crowded)
        new = known.search(np.where((clear > wanted)[:, None], seeds, np.nan))
        has_gained = new.real > crowded
        crowded, idle = np.where(has_gained, -np.inf, crowded), np.where(has_gained, 0, idle + 1)

    root, pair = rightmost(known.counted), rightmost_pair(known.counted)
    for found in (pair, root):
        # Within the margin, a line stands for the root that it was drawn beside.
        clear = np.where(clear == beside(found), np.fmin(found.real, clear), clear)
    for found in (pair, root):
        doubt = found.real + 1e-3 * np.abs(found) + ZERO * known.pace
        clear = np.where(known.is_accurate(found), clear, np.maximum(clear, doubt))
    return _Found(root, pair, clear)
