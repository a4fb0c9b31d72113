"""The roots of a block that are known so far, and Newton's method for more."""

import numpy as np

from jaxepi.stability.characteristic import Characteristic

ZERO = 1e-10  # as a share of a block's pace: a smaller root cannot be told from 0
REAL = 1e-6  # as a share of its size: a root with a smaller imaginary part is real


def rightmost(roots: np.ndarray) -> np.ndarray:
    """Of each row, in which NaN stands for no root. Of a pair, it is the upper one."""
    found = roots[np.arange(len(roots)), np.nan_to_num(roots.real, nan=-np.inf).argmax(1)]
    return np.where(found.imag < 0, found.conj(), found)


def rightmost_pair(roots: np.ndarray) -> np.ndarray:
    return rightmost(np.where(roots.imag > 0, roots, np.nan))


def cleaned(roots: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """In the upper half plane, and real or zero where they differ from that by rounding only."""
    is_real = np.abs(roots.imag) <= REAL * np.abs(roots) + ZERO * pace
    is_marginal = np.abs(roots.real) <= 1e-3 * ZERO * pace
    return np.where(is_marginal, 0, roots.real) + 1j * np.where(is_real, 0, np.abs(roots.imag))


class Known:
    """A row of roots for each point, with conjugates and repeats, padded with NaN."""

    def __init__(self, block: Characteristic, conserves: bool) -> None:
        self.block, self.conserves = block, conserves
        points = np.arange(len(block.constant))
        self.roots = np.full((len(points), 1), np.nan, complex)
        ceiling = block.ceiling(points, np.maximum(block.floor, 0))
        longest = np.max([line.lengths for line in block.lines], 0)
        feedback = np.where(np.isfinite(ceiling), ceiling / 30, 1 / longest)
        self.pace = np.maximum(feedback, np.abs(block.own_rates).max(1))  # the size of its fastest rates

    @property
    def counted(self) -> np.ndarray:
        """Without the zeros that conservation of people gives."""
        return np.where(
            self.conserves & (np.abs(self.roots) <= ZERO * self.pace[:, None]), np.nan, self.roots
        )

    def factors(self, owner: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        differences = exponent[:, None] - self.roots[owner]
        return np.where(np.isnan(differences), 1, differences)

    def log_rest(self, owner: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        """The logarithm of the determinant, with the known roots divided out."""
        factors = self.factors(owner, exponent)
        sizes = np.abs(factors)
        known = np.log(sizes).sum(1) + 1j * np.angle((factors / sizes).prod(1))
        return self.block.log_determinant(owner, exponent) - known

    def sampled(
        self, owner: np.ndarray, exponent: np.ndarray, nudge: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`log_rest` and its derivative."""
        nudge = nudge + 1e-3 * ZERO * self.pace[owner]
        here, beside = self.log_rest(np.tile(owner, 2), np.append(exponent, exponent + nudge)).reshape(2, -1)
        return here, (np.exp(beside - here) - 1) / nudge

    def search(self, seeds: np.ndarray) -> np.ndarray:
        """Add the roots that Newton's method finds from a row of seeds for each point. Gives the rightmost new one."""
        owner, slot = np.nonzero(np.isfinite(seeds))
        place, last = seeds[owner, slot], np.full(len(owner), np.inf)
        found = np.full(seeds.shape, np.nan, complex)
        bar = np.fmax(rightmost_pair(self.counted).real, self.block.floor)
        for attempt in range(60):
            if not len(owner):
                break
            size, least = np.abs(place), 1e-3 * ZERO * self.pace[owner]
            value, slope = self.sampled(owner, place, np.clip(1e-2 * last, 1e-11 * size, 1e-7 * size))
            step = np.where(value.real == -np.inf, 0, -1 / slope)
            place, length = place + step, np.abs(step)
            has_stalled = (length > 0.7 * last) & (length < 1e-8 * size + 10 * least)
            is_done = ((length <= 1e-10 * size + least) | has_stalled) & (
                place.real >= self.block.floor[owner]
            )
            roots = cleaned(place[is_done], self.pace[owner[is_done]])
            found[owner[is_done], slot[is_done]] = roots
            np.maximum.at(bar, owner[is_done], np.where(roots.imag > 0, roots.real, -np.inf))
            # What is settling to the left of a known pair cannot matter.
            goes_on = (
                ~is_done & np.isfinite(place) & (place.real + max(12 - attempt, 2) * length > bar[owner])
            )
            floor = self.block.floor[owner]
            place = np.where(place.real < floor, (floor + (place - step).real) / 2 + 1j * place.imag, place)
            goes_on &= (attempt < 12) | (length < 2 * last) | (place.real > bar[owner])
            owner, slot, place, last = owner[goes_on], slot[goes_on], place[goes_on], length[goes_on]
        return self._add(found)

    def _add(self, found: np.ndarray) -> np.ndarray:
        radius = REAL * np.abs(found) + 0.1 * ZERO * self.pace[:, None]
        is_repeat = np.tril(np.abs(found[:, :, None] - found[:, None]) < radius[:, :, None], -1).any(2)
        owner, slot = np.nonzero(np.isfinite(found) & ~is_repeat)
        roots = found[owner, slot]
        # The order of the zero, which is 0 for one that was known already.
        near, far = (self.log_rest(owner, roots + share * radius[owner, slot]).real for share in (1, 2))
        orders = np.clip(np.nan_to_num(np.round((far - near) / np.log(2))), 0, 50).astype(int)
        new = np.full((*found.shape, max(orders.max(initial=0), 1)), np.nan, complex)
        new[owner, slot] = np.where(np.arange(new.shape[2]) < orders[:, None], roots[:, None], np.nan)
        added = new.reshape(len(found), -1)
        merged = np.sort(
            np.concatenate([self.roots, added, np.where(added.imag > 0, added.conj(), np.nan)], 1)
        )
        self.roots = merged[:, : max(np.isfinite(merged).sum(1).max(), 1)]
        return rightmost(added)

    def is_accurate(self, roots: np.ndarray) -> np.ndarray:
        """Whether each point's root would move by no more than a millionth on cruder polynomials."""
        owner = np.flatnonzero(np.isfinite(roots))
        allowed = 1e-6 * np.abs(roots.real) + 1e-8 * np.abs(roots) + 0.01 * ZERO * self.pace
        beside = (roots + allowed)[owner]
        change = self.block.coarsened().log_determinant(owner, beside) - self.block.log_determinant(
            owner, beside
        )
        status = np.ones(len(roots), bool)
        status[owner] = np.abs(np.exp(change) - 1) < 0.9
        return status
