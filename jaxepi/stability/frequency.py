"""The frequency above which waves in age are too faint to move a root, so that the nodes need not follow them.

Where the rates are constant, a density that grows as exp(s*t) is (s - A)⁻¹ times its sources, plus waves. A wave starts
where that first part jumps, and is felt where W (s - A)⁻¹ does. If the loop that the waves close has a gain below 1 at
their worst phase, they add no root (Rouché's theorem). The rates are taken as constant about each node, and the gain is
only sampled, so this is an estimate, and is given a margin.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from jaxepi.stability.generator import Discretised

_MOST_GAIN = 0.5
_RATIO = 1.3  # between the frequencies that are sampled
_RESONANCES = 8  # the least damped roots, at whose frequencies the gain peaks
_ENTRIES_AT_ONCE = 2**20


def highest_frequency(
    constant: np.ndarray,
    is_dynamic: np.ndarray,
    carriers: Sequence[Discretised],
    real: float,
    roots: np.ndarray,
    least: float,
) -> float:
    """On the line with this real part, and no less than `least`. It is infinite if the gain never falls.

    `roots` are those that are known roughly.
    """
    lengths = [sum(panel.spans.sum() for panel in one.panels) for one in carriers]
    if not any(lengths) or least == np.inf:
        return least
    low = max(least, 0.5 / max(lengths))
    rates = [np.abs(panel.rates[:, : len(one.entry)]).max() for one in carriers for panel in one.panels]
    high = 10 * max(low, *np.abs(roots), *rates, *np.abs(np.diag(constant)[is_dynamic]))
    pairs = roots[roots.imag > 0]
    resonances = pairs[np.argsort((real - pairs.real) / pairs.imag)[:_RESONANCES]].imag
    series = low * _RATIO ** np.arange(np.log(high / low) / np.log(_RATIO))
    falling = np.sort(np.append(series, resonances[resonances > least]))[::-1]
    for some in np.array_split(
        falling, min(1 + len(falling) * constant.size // _ENTRIES_AT_ONCE, len(falling))
    ):
        strong = some[~(_loop_gains(constant, is_dynamic, carriers, real + 1j * some) < _MOST_GAIN)]
        if len(strong):
            return np.inf if strong[0] == falling[0] else float(_RATIO * strong[0])
    return least


def _loop_gains(
    constant: np.ndarray, is_dynamic: np.ndarray, carriers: Sequence[Discretised], exponents: np.ndarray
) -> np.ndarray:
    """The spectral radius of |M⁻¹| times the waves' bound, where M is the characteristic matrix without the waves."""
    matrix = np.where(is_dynamic, exponents[:, None], 1)[:, None] * np.eye(len(constant)) - constant
    waves = np.zeros(matrix.shape)
    for carrier in carriers:
        smooth, bound = _transfer(carrier, exponents)
        matrix, waves = matrix - smooth, waves + bound
    is_finite = np.isfinite(waves + matrix).all((1, 2))
    senders, found = np.flatnonzero(waves[is_finite].any((0, 1))), np.full(len(exponents), np.inf)
    gains = np.abs(np.linalg.inv(matrix[is_finite])[:, senders]) @ waves[is_finite][:, :, senders]
    found[is_finite] = np.abs(np.linalg.eigvals(np.minimum(gains, 1e100))).max(1, initial=0)
    return found


def _transfer(carrier: Discretised, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each variable gets from each other one: without the waves, and at most through them."""
    (states, variables), identity = carrier.entry.shape, np.eye(len(carrier.entry))
    smooth = np.zeros((len(exponents), variables, variables), complex)
    through_waves = np.zeros(smooth.shape)
    # At the last node: (s - A)⁻¹ times the sources, a bound on the waves, and W (s - A)⁻¹.
    density, wave, reading = carrier.entry, np.zeros((states, variables)), np.zeros((variables, states))
    for segment in carrier.segments:
        carried, counted = segment.jump[:states, :states], segment.jump[states:, :states]
        smooth += counted @ density + segment.jump[states:, states:]
        density = carried @ density + segment.jump[:states, states:]
        for span, rates, sources in zip(segment.spans, segment.rates, segment.sources, strict=True):
            resolvent = np.linalg.inv(exponents[:, None, None] * identity - rates[:states])
            next_density, next_reading = resolvent @ sources[:states], rates[states:] @ resolvent
            through_waves += np.abs(counted + next_reading @ carried - reading) @ wave
            started = density if segment is carrier.pool else density - next_density
            smooth += next_reading @ started + span * (rates[states:] @ next_density + sources[states:])
            fading = np.abs(expm((rates[:states] - exponents[0].real * identity) * span))
            wave = fading @ (np.abs(carried) @ wave + np.abs(started))
            density, reading = next_density, next_reading
            carried, counted = identity, 0 * counted  # only the first node has a jump before it
    return smooth, through_waves
