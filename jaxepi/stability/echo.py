"""The frequency above which waves in age are too faint to move a root, so that the nodes need not follow them.

Where the rates are constant, a disturbed density is (exponent - A)⁻¹ times its sources, plus waves. A wave starts
where that first part jumps, and is felt where W (exponent - A)⁻¹ does. If the loop that the waves close has a gain
below 1 at their worst phase, they add no root (Rouché's theorem). Rates are taken as constant about each node, so this
is an estimate, and is given a margin.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from jaxepi.stability.generator import Course

_MOST_GAIN, _RATIO = 0.5, 1.3
_ENTRIES_AT_ONCE = 2**20


def ceiling(
    constant: np.ndarray,
    is_dynamic: np.ndarray,
    courses: Sequence[Course],
    real: float,
    roots: np.ndarray,
    lowest: float,
) -> float:
    """On the line with this real part, and no less than `lowest`. The gain peaks beside the approximate `roots`."""
    lengths = [sum(piece.spans.sum() for piece in one.panels) for one in courses]
    if not any(lengths) or lowest == np.inf:
        return lowest
    low, pairs = max(lowest, 0.5 / max(lengths)), roots[roots.imag > 0]
    rates = [np.abs(piece.rates[:, : len(one.entry)]).max() for one in courses for piece in one.panels]
    high = 10 * max(
        low, np.abs(roots).max(initial=0), *rates, np.abs(np.diag(constant)[is_dynamic]).max(initial=0)
    )
    peaks = pairs[np.argsort((real - pairs.real) / pairs.imag)[:8]].imag
    ladder = low * _RATIO ** np.arange(np.log(high / low) / np.log(_RATIO))
    frequencies = np.sort(np.append(ladder, peaks[peaks > lowest]))[::-1]
    for some in np.array_split(
        frequencies, min(1 + len(frequencies) * constant.size // _ENTRIES_AT_ONCE, len(frequencies))
    ):
        if len(loud := some[~(_gains(constant, is_dynamic, courses, real + 1j * some) < _MOST_GAIN)]):
            return np.inf if loud[0] == frequencies[0] else float(_RATIO * loud[0])
    return lowest


def _gains(
    constant: np.ndarray, is_dynamic: np.ndarray, courses: Sequence[Course], exponents: np.ndarray
) -> np.ndarray:
    matrix = np.where(is_dynamic, exponents[:, None], 1)[:, None] * np.eye(len(constant)) - constant
    waves = np.zeros(matrix.shape)
    for one in courses:
        steady, echoes = _transfer(one, exponents)
        matrix, waves = matrix - steady, waves + echoes
    is_finite = np.isfinite(waves + matrix).all((1, 2))
    sent, found = np.flatnonzero(waves[is_finite].any((0, 1))), np.full(len(exponents), np.inf)
    gains = np.abs(np.linalg.inv(matrix[is_finite])[:, sent]) @ waves[is_finite][:, :, sent]
    found[is_finite] = np.abs(np.linalg.eigvals(np.minimum(gains, 1e100))).max(1, initial=0)
    return found


def _transfer(course: Course, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each variable gets from each other one: without the waves, and at most through them."""
    (count, variables), unit = course.entry.shape, np.eye(len(course.entry))
    steady = np.zeros((len(exponents), variables, variables), complex)
    density, wave, reading, echoes = (
        course.entry,
        0 * course.entry,
        0 * course.entry.T,
        np.zeros(steady.shape),
    )
    for piece in (*course.panels, course.pool):
        carried, direct = piece.jump[:count, :count], piece.jump[count:, :count]
        steady += direct @ density + piece.jump[count:, count:]
        density = carried @ density + piece.jump[:count, count:]
        for span, rates, slopes in zip(piece.spans, piece.rates, piece.slopes, strict=True):
            resolvent = np.linalg.inv(exponents[:, None, None] * unit - rates[:count])
            local, read = resolvent @ slopes[:count], rates[count:] @ resolvent
            echoes += np.abs(direct + read @ carried - reading) @ wave
            started = density if piece is course.pool else density - local
            steady += read @ started + span * (rates[count:] @ local + slopes[count:])
            fading = np.abs(expm((rates[:count] - exponents[0].real * unit) * span))
            wave = fading @ (np.abs(carried) @ wave + np.abs(started))
            density, reading, direct, carried = local, read, 0 * direct, unit
    return steady, echoes
