"""What is known of the rightmost roots, and how the eigenvalues of a matrix add to that.

Here roots are NumPy's complex numbers along a last axis. NaN stands for none, and of a pair the upper one is kept.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxepi.numerics.deflation import ROUNDING, is_pair

NONE = complex(np.nan, np.nan)


class Roots(NamedTuple):
    """By point."""

    root: Any  # the rightmost that was found
    pair: Any  # the rightmost of those that are not real
    unknown_below: Any  # any root that was not found, or not accurately, has at most this real part

    @staticmethod
    def none(count: int, unknown_below: float) -> Roots:
        return Roots(np.full(count, NONE), np.full(count, NONE), np.full(count, unknown_below))

    def joined(self, other: Roots) -> Roots:
        """Those of a system that is made of the two."""
        root, pair = (rightmost(np.stack(both, -1)) for both in zip(self[:2], other[:2], strict=True))
        return Roots(root, pair, np.maximum(self.unknown_below, other.unknown_below))

    def confirms(self, root: Any) -> Any:
        """Whether no unknown root can lie noticeably further right than this one."""
        return self.unknown_below <= root.real + 1e-5 * np.abs(root.real) + 1e-8 * np.abs(root)


def rightmost(roots: np.ndarray) -> Any:
    roots = np.concatenate([roots, np.full((*roots.shape[:-1], 1), NONE)], -1)
    places = np.nan_to_num(roots.real, nan=-np.inf).argmax(-1, keepdims=True)
    return np.take_along_axis(roots, places, -1)[..., 0][()]


def among(roots: np.ndarray, errors: np.ndarray | float = 0.0) -> Roots:
    """The rightmost of these. One counts as unknown unless its error is within a millionth of its real part."""
    is_accurate = np.isnan(roots) | (errors <= 1e-6 * np.abs(roots.real) + 1e-8 * np.abs(roots))
    reach = roots.real + np.fmin(errors, 1e-3 * np.abs(roots))
    accurate = np.where(is_accurate, roots, NONE)
    unknown_below = np.where(is_accurate, -np.inf, reach).max(-1, initial=-np.inf)
    return Roots(rightmost(accurate), rightmost(np.where(accurate.imag > 0, accurate, NONE)), unknown_below)


def distances(roots: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each root to the nearest of the others."""
    return np.asarray(np.fmin.reduce(np.abs(roots[..., None] - others[..., None, :]), -1, initial=np.inf))


def eigenvalues(matrices: np.ndarray, skips_zero: Any) -> np.ndarray:
    """They are real or 0 where they differ from that by rounding only. `skips_zero` leaves out those at 0."""
    roots = np.linalg.eigvals(matrices).astype(complex)
    scale = np.maximum(np.abs(roots), np.abs(np.diagonal(matrices, 0, -2, -1))).max(-1, keepdims=True)
    is_left_out = np.asarray(skips_zero)[..., None] & (np.abs(roots) <= 10 * ROUNDING * scale)
    real = np.where(np.abs(roots.real) <= ROUNDING * scale, 0, roots.real)
    upper = np.where(roots.imag < 0, roots.conj(), roots)
    return np.where(is_left_out, NONE, real + 1j * np.where(is_pair(upper, scale), upper.imag, 0))


def perturbed(matrices: np.ndarray) -> np.ndarray:
    """In their last digits, and all alike. How far the eigenvalues move shows what rounding can do to them."""
    return np.asarray(matrices * (1 + 1e-15 * np.random.default_rng(0).standard_normal(matrices.shape[-2:])))


def reachable(links: np.ndarray) -> np.ndarray:
    """The reflexive and transitive closure of a relation, by repeated squaring."""
    found = (links | np.eye(len(links), dtype=bool)).astype(np.float32)
    while not np.array_equal(further := np.sign(found @ found), found):
        found = further
    return np.asarray(found > 0)
