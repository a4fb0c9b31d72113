"""Counting the unknown roots to the right of a vertical line, by the argument principle."""

import numpy as np

from jaxepi.stability.known import ZERO, Known, rightmost_pair

_MOST_SAMPLES = 30_000  # on one line
_SEEDS = 8
LADDER = 16  # frequencies at which every line is sampled
AROUND = 1 + np.outer([-1, 1], 6.0 ** -np.arange(1, 5)).ravel()


def _first_frequencies(known: Known, points: np.ndarray, real: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    lowest = np.clip(np.abs(real) / 2, 1e-8 * ceiling, ceiling / 100)
    ladder = np.geomspace(lowest, ceiling, LADDER, axis=1)
    # Other roots gather round a known pair, and dividing it out hides them from afar.
    pair = rightmost_pair(known.roots[points]).imag[:, None]
    around = np.where(pair > 0, pair * AROUND, np.nan)
    return np.sort(np.concatenate([0 * pair, ladder, np.where(around < ceiling[:, None], around, np.nan)], 1))


def scan(known: Known, points: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For these points, the number of unknown roots right of their lines (NaN if unsure), and seeds for them.

    The phase of the determinant is followed up the line, in steps that are halved until it turns smoothly. Each
    half turn that is missing at the top is a root. It is unsure if a root lies on the line, or samples run out.
    """
    total = len(lines)
    counts, ceiling = np.full(total, np.nan), np.full(total, np.inf)
    ceiling[points] = known.block.ceiling(points, lines[points])
    points = points[np.isfinite(ceiling[points])]
    first = _first_frequencies(known, points, lines[points], ceiling[points])
    owner, frequency = points[np.nonzero(np.isfinite(first))[0]], first[np.isfinite(first)]

    def sampled(owner: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        exponent = lines[owner] + 1j * frequency
        return np.stack([exponent, *known.sampled(owner, exponent, 1e-8 * np.abs(exponent))])

    samples = sampled(owner, frequency)
    seen = [(owner, samples)]
    is_interval = owner[1:] == owner[:-1]
    owner, low, high = owner[1:][is_interval], samples[:, :-1][:, is_interval], samples[:, 1:][:, is_interval]
    turned, spent, is_lost = np.zeros(total), np.zeros(total), np.zeros(total, bool)
    while len(owner):
        step = high[0] - low[0]
        expected = step * (low[2] + high[2]) / 2
        surprise = high[1] - low[1] - expected
        surprise -= 2j * np.pi * np.round(surprise.imag / (2 * np.pi))
        pace = np.abs(step) * np.maximum(np.abs(low[2]), np.abs(high[2]))
        is_smooth = (pace < 2.5) & (np.abs(step * (high[2] - low[2])) < 1) & (np.abs(surprise) < 0.2)
        turned += np.bincount(owner[is_smooth], (expected + surprise).imag[is_smooth], total)
        spent += np.bincount(owner, minlength=total)
        ahead = np.bincount(owner, np.abs(step) * np.minimum(np.abs(low[2]), np.abs(high[2])), total)
        is_stuck = ~is_smooth & ~(np.abs(step) > 1e-11 * np.abs(high[0]) + 1e-4 * ZERO * known.pace[owner])
        is_lost[owner[is_stuck | ~np.isfinite(surprise)]] = True
        is_lost |= (spent > _MOST_SAMPLES) | ((spent > 400) & (ahead > _MOST_SAMPLES))
        is_split = ~is_smooth & ~is_lost[owner]
        owner, low, high = owner[is_split], low[:, is_split], high[:, is_split]
        middle = sampled(owner, (low[0] + high[0]).imag / 2)
        seen.append((owner, middle))
        owner, low, high = np.tile(owner, 2), np.hstack([low, middle]), np.hstack([middle, high])

    corner = lines[points] + 1j * ceiling[points]
    # A known root above the ceiling lies left of the line, so its factor does not wind on the way either.
    phase = known.block.phase_from_afar(points, corner) - np.angle(known.factors(points, corner)).sum(1)
    counts[points] = (phase - turned[points]) / np.pi
    is_whole = np.abs(counts - np.round(counts)) < 0.01
    owners, found = zip(*seen, strict=True)
    return np.where(is_whole & ~is_lost, np.round(counts), np.nan), _seeds(
        np.hstack(owners), np.hstack(found), total
    )


def _seeds(owner: np.ndarray, samples: np.ndarray, total: int) -> np.ndarray:
    """Newton's step from each dip in the determinant along the line, for the dips that point furthest right."""
    order = np.lexsort((samples[0].imag, owner))
    owner, (exponent, value, slope) = owner[order], samples[:, order]
    is_first, is_last = np.diff(owner, prepend=-1) != 0, np.diff(owner, append=-1) != 0
    is_dip = is_first.copy()
    for depth in (-value.real, np.abs(slope * exponent)):
        is_dip |= ~is_last & (depth >= np.roll(depth, 1)) & (depth >= np.roll(depth, -1))
    guess = exponent - 1 / slope
    is_dip &= np.isfinite(guess)
    owner, guess, is_first = owner[is_dip], guess[is_dip], is_first[is_dip]
    order = np.lexsort((-guess.real, ~is_first, owner))
    owner, guess = owner[order], guess[order]
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    seeds = np.full((total, _SEEDS), np.nan, complex)
    seeds[owner[rank < _SEEDS], rank[rank < _SEEDS]] = (guess + 1e-4j * np.abs(guess))[rank < _SEEDS]
    return seeds
