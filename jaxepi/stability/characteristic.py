"""The characteristic matrix, and its split into blocks that have no feedback between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxepi.stability.line import Line
from jaxepi.stability.linear import Aged, Resting, ScalarJacobians, ScalarLinearisation
from jaxepi.stability.profile import Profile

_ENTRIES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Characteristic:
    """With G = constant + the lines' transfers, a variable y has exponent*y = Gy if it is dynamic, else y = Gy."""

    constant: np.ndarray  # by point, row and column
    is_dynamic: np.ndarray  # by point and variable
    lines: tuple[Line, ...]

    def blocks(self, flags: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Characteristic]]:
        """Points, variables and their block. The roots of a point are those of all its blocks.

        The points of a block have the same `flags`.
        """
        size = self.constant.shape[1]
        links = np.stack([self.constant != 0, *(line.links for line in self.lines)], 1)
        shapes = np.concatenate([links.reshape(len(links), -1), self.is_dynamic, flags], 1)
        alike: dict[bytes, list[int]] = {}
        for point, shape in enumerate(np.packbits(shapes, 1)):
            alike.setdefault(shape.tobytes(), []).append(point)
        for points in map(np.array, alike.values()):
            reaches = links[points[0]].any(0) | np.eye(size, dtype=bool)
            for _ in range(size.bit_length()):
                reaches = reaches @ reaches
            for variables in map(np.flatnonzero, np.unique(reaches & reaches.T, axis=0)):
                is_inside = links[points[0], 1:][:, variables][:, :, variables].any((1, 2))
                lines = tuple(
                    self.lines[index].part(points, variables) for index in np.flatnonzero(is_inside)
                )
                is_dynamic = self.is_dynamic[np.ix_(points, variables)]
                if lines or is_dynamic.any():
                    constant = self.constant[np.ix_(points, variables, variables)]
                    yield points, variables, Characteristic(constant, is_dynamic, lines)

    def part(self, points: np.ndarray) -> Characteristic:
        variables = np.arange(self.constant.shape[1])
        lines = tuple(line.part(points, variables) for line in self.lines)
        return Characteristic(self.constant[points], self.is_dynamic[points], lines)

    def coarsened(self) -> Characteristic:
        return replace(self, lines=tuple(line.coarsened() for line in self.lines))

    def eigenvalues(self) -> np.ndarray:
        """The roots of a block, were its lines left out."""
        moving, tied = self.is_dynamic[0], ~self.is_dynamic[0]
        rates, ties = self.constant[:, moving], self.constant[:, tied]
        follows = np.linalg.pinv(np.eye(tied.sum()) - ties[:, :, tied], 0) @ ties[:, :, moving]
        return np.linalg.eigvals(rates[:, :, moving] + rates[:, :, tied] @ follows).astype(complex)

    @cached_property
    def floor(self) -> np.ndarray:
        return np.max([line.floor for line in self.lines], 0)

    @cached_property
    def own_rates(self) -> np.ndarray:
        return np.einsum("pii->pi", self.constant) * self.is_dynamic

    @cached_property
    def _coupling(self) -> np.ndarray:
        return self.constant - self.own_rates[:, :, None] * np.eye(self.constant.shape[1])

    def _parts(self, owner: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix is a diagonal, less the feedback."""
        diagonal = np.where(self.is_dynamic[owner], exponent[:, None] - self.own_rates[owner], 1)
        return diagonal, sum((line.transfer(owner, exponent) for line in self.lines), self._coupling[owner])

    def log_determinant(self, owner: np.ndarray, exponent: np.ndarray) -> np.ndarray:
        size = self.constant.shape[1]
        found, step = np.empty(len(owner), complex), max(_ENTRIES_AT_ONCE // size**2, 1)
        for part in (slice(start, start + step) for start in range(0, len(owner), step)):
            diagonal, feedback = self._parts(owner[part], exponent[part])
            np.einsum("sii->si", feedback)[:] -= diagonal
            sign, magnitude = np.linalg.slogdet(-feedback)
            found[part] = magnitude + 1j * np.angle(sign)
        return found

    def ceiling(self, owner: np.ndarray, real: np.ndarray) -> np.ndarray:
        """A frequency above which, to the right of `real`, every loop's gain is below 1. Infinite if there is none."""
        low, high = np.full(len(owner), -16.0), np.full(len(owner), 16.0)
        for _ in range(6):
            middle = (low + high) / 2
            gains = np.abs(self._coupling[owner])
            gains += sum(line.bound(owner, real + 1j * 10**middle) for line in self.lines)
            gains /= np.where(self.is_dynamic[owner], 10 ** middle[:, None], 1)[:, :, None]
            is_weak = np.abs(_eigenvalues(gains)).max(1) < 0.95
            low, high = np.where(is_weak, low, middle), np.where(is_weak, middle, high)
        return np.where(high < 16, 10**high, np.inf)

    def phase_from_afar(self, owner: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """The determinant's phase on the ceiling, followed from far to the right. No factor of it can wind there."""
        diagonal, feedback = self._parts(owner, corner)
        return (np.angle(diagonal) + np.angle(1 - _eigenvalues(feedback / diagonal[:, :, None]))).sum(1)


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(matrices).all((1, 2))
    found = np.linalg.eigvals(np.where(is_finite[:, None, None], matrices, 0))
    return np.where(is_finite[:, None], found, np.nan)


def _flushed(values: np.ndarray) -> np.ndarray:
    """Without what the trace of people in an empty compartment adds."""
    return np.where(np.abs(values) < 1e-70, 0, values)


def assembled(
    linear: ScalarLinearisation, slopes: ScalarJacobians, profiles: Mapping[str, Profile]
) -> Characteristic:
    count, size = len(slopes.levels), len(linear.variables)
    widening = ((0, 0), (0, 0), (0, size - len(linear.read)))
    constant, lagged = (_flushed(np.pad(part, widening)) for part in (slopes.constant, slopes.lagged))
    is_dynamic = np.tile(linear.is_plain_size, (count, 1))
    lines = []
    for index, lag in enumerate(linear.equations.lags):
        exit = np.tile(np.eye(size)[linear.variables.index(lag)], (count, 1))
        lines.append(Line.lag(np.asarray(slopes.delays[:, index]), lagged[:, index], exit))
    for compartment, aged in linear.aged.items():
        found = profiles[compartment]
        is_dynamic[:, aged.pool] = found.is_settled | found.is_cut
        constant += _at_once(aged, slopes.aged[compartment], found, size)
        lines.append(_line(aged, slopes.aged[compartment], found, size))
    for line in lines:
        constant += (line.lengths == 0)[:, None, None] * line.exit[:, :, None] * line.entry[:, None]
    return Characteristic(constant, is_dynamic, tuple(lines))


def _at_once(aged: Aged, resting: Resting, found: Profile, size: int) -> np.ndarray:
    """The pool's equation, and what a change of rates does to the people who are there at rest."""
    inflow, hazard = np.asarray(resting.inflow), found.last[:, 0, 0]
    # With no way out, as in a closed population, the inflow does not say how many have gathered.
    pooled = np.where(hazard > 1e-20, inflow * found.survival / hazard, resting.size - inflow * found.stay)
    slopes = inflow[:, None, None] * found.slopes + pooled[:, None, None] * found.last[:, :, 1:]
    rows, columns = np.array(aged.rows), np.array(aged.columns, int)
    constant = np.zeros((len(inflow), size, size))
    constant[:, rows[:, None], columns] = slopes[:, 1:]
    constant[:, rows, aged.pool] = found.last[:, 1:, 0]
    constant[:, aged.pool, columns] = -pooled[:, None] * found.last[:, 0, 1:]
    constant[:, aged.pool, aged.pool] = -hazard * (found.is_settled | found.is_cut)
    return _flushed(constant)


def _line(aged: Aged, resting: Resting, found: Profile, size: int) -> Line:
    entry, exit = np.zeros((2, len(found.widths), size))
    entry[:, aged.inflow], exit[:, aged.pool] = 1, found.is_settled
    if aged.after_row is not None:
        exit[:, aged.after_row] = ~found.is_settled & ~found.is_cut
    is_real = found.masses[:, 1:] > 1e-70
    return Line(
        found.widths,
        found.hazards,
        entry,
        exit,
        np.array(aged.rows),
        found.weights[:, :, 1:] * is_real[:, None, :, None],
        found.masses[:, 1:],
        found.tail_error[:, 1:] * is_real,
        np.array(aged.columns, int),
        _flushed(-np.asarray(resting.inflow)[:, None, None, None] * found.sources),
    )
