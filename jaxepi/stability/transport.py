"""Transport through age or through a lag, for all the states of a family at one point, and its panels of age."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

from jaxepi.stability.grouped import AFTERS, FIRST_DOSE, RATES, SAME_AGE, Ages

# Of ages, the flows that act, and densities: by age, the slopes of `along_age` by density, or else by variable.
Slopes = Callable[[np.ndarray, int, np.ndarray | None], np.ndarray]

MOST_NODES = 20  # on a panel
_PROBES, _MOST_PANELS = 16, 300
_LADDER = 1.0137 * 4.0 ** np.arange(-10, 19)
_GONE = 1e-30  # the survival at which the panels end, if the rates never settle


class Unresolved(Exception):
    """A point's equations cannot be discretised accurately, within the limits of size."""


class Rule(NamedTuple):
    """Gauss nodes on [0, 1], and the upwind discontinuous Galerkin method on them."""

    nodes: np.ndarray
    weights: np.ndarray
    fit: np.ndarray  # from values to Legendre coefficients
    derivative: np.ndarray
    entering: np.ndarray  # the derivative is less this times the density that enters
    leaving: np.ndarray  # from values to that at the end


@cache
def rule(count: int) -> Rule:
    places, weights = legendre.leggauss(count)
    fit = np.linalg.inv(legendre.legvander(places, count - 1))
    start, end = legendre.legvander(np.array([-1.0, 1.0]), count - 1) @ fit
    derivative = 2 * legendre.legval(places, legendre.legder(np.eye(count))).T @ fit
    entering = 2 * start / weights
    return Rule((places + 1) / 2, weights / 2, fit, derivative + np.outer(entering, start), entering, end)


def nodes_for(turn: float) -> float:
    """The nodes that follow exp(-z*x) across a panel to about eight digits, where |z| = `turn`."""
    return 2 + 0.5 * turn + 1.7 * turn**0.5


@dataclass(frozen=True)
class Panel:
    start: float
    width: float
    terms: int  # that its curves need
    stiffness: float  # the fastest rate at which a density can change here

    def nodes(self, frequency: float) -> int:
        decay = self.stiffness * self.width
        needed = max(
            self.terms, nodes_for(frequency * self.width), min(nodes_for(decay), 4 + 2.3 * decay**0.5)
        )
        return int(np.ceil(min(needed, 1e9)))


class DiscreteTransport:
    """Densities x with x' = A(a) x, which jump at doses and `after`s, and which the variables read by weights W(a)."""

    def __init__(self, slopes: Slopes, ages: Ages, entry: np.ndarray, is_stepwise: bool) -> None:
        """`entry` is by state and variable: what enters at age 0."""
        self._slopes, self._ages, self.entry, self.is_stepwise = slopes, ages, entry, is_stepwise
        self.states = len(entry)
        self._expelling: dict[bytes, np.ndarray] = {}
        every = np.concatenate([[0], ages.breakpoints, ages.afters, *ages.doses])
        edges = np.unique(every[every <= min(ages.afters.max(), 1e300)])
        self.edges = edges[np.append(True, np.diff(edges) > SAME_AGE * edges[1:])]
        self.has_pool = bool(np.isinf(ages.afters).any())

    def alive(self, age: float) -> np.ndarray:
        """The states that anyone can be in just after an age."""
        return np.asarray(age < (1 - SAME_AGE) * self._ages.afters)

    def _expelled(self, age: float, gains: np.ndarray) -> np.ndarray:
        """Whoever arrives older than an `after` leaves at once. `gains` has rows of states and then variables."""
        is_past = ~self.alive(age)
        if not is_past.any():
            return gains
        if (key := is_past.tobytes()) not in self._expelling:
            self._expelling[key] = self._slopes(np.array([age]), AFTERS, None)[0]
        for _ in range(self.states + 1):
            if not gains[..., : self.states, :][..., is_past, :].any():
                return gains
            gains = gains + self._expelling[key] @ gains[..., : self.states, :]
        raise Unresolved

    def rates(self, start: float, ages: np.ndarray, densities: np.ndarray | None = None) -> np.ndarray:
        """At some ages between two edges: A above W or, given the densities at rest, their slopes by variable."""
        if densities is None and self.is_stepwise and len(ages) > 1:
            return np.repeat(self.rates(start, ages[:1]), len(ages), 0)
        found = self._slopes(ages, RATES, densities)
        if not np.isfinite(found).all():
            raise Unresolved
        return self._expelled(start, found * self.alive(start) if densities is None else found)

    def jump(self, age: float, density: np.ndarray | None = None) -> np.ndarray:
        """Rows: the densities just after an edge, then what the variables gain.

        Columns: the densities just before it, then the variables, if the `density` at rest is given.
        """
        variables = self.entry.shape[1]
        found = np.eye(self.states + variables, self.states + variables * (density is not None))
        found[self.states :] = 0
        for number, ages in enumerate(self._ages.doses, FIRST_DOSE):
            if (np.abs(ages - age) <= SAME_AGE * age).any():
                change = self._slopes(np.array([age]), number, None)[0] @ found[: self.states]
                if density is not None:
                    now = found[: self.states, : self.states] @ density
                    change[:, self.states :] += self._slopes(np.array([age]), number, now[None])[0]
                found = found + change
        return self._expelled(age, found)

    @cached_property
    def panels(self) -> list[Panel]:
        """Split until polynomials fit the curves, weighted by survival. Past the last, the rates are held constant."""
        is_plain = self.is_stepwise or not self.alive(0).any()
        edges, scale = (self.edges, None) if is_plain else self._first_edges()
        waiting, found, left = list(pairwise(edges))[::-1], list[Panel](), np.ones(self.states)
        while waiting:
            if len(found) + len(waiting) > _MOST_PANELS:
                raise Unresolved
            (start, end), probes = waiting.pop(), rule(_PROBES)
            values = self.rates(start, start + (end - start) * probes.nodes)
            survival, terms = left.mean(), 2
            if scale is not None:
                series = np.abs(np.tensordot(probes.fit, values, 1)) / scale.sizes
                share = min(1, 30 * (end - start) / scale.stay) * survival**0.25
                terms = 2 + int(np.flatnonzero(series.max((1, 2)) * share > 1e-5).max(initial=0))
            mean = np.tensordot(probes.weights, values[:, : self.states], 1)
            # A quick change starts at an edge, and soon dies away.
            since = start - self.edges[self.edges <= start].max()
            stiffness = min(np.abs(np.diag(mean)).max(), 15 / since if since else np.inf)
            panel = Panel(start, end - start, terms, stiffness)
            if terms > _PROBES - 2 or panel.nodes(0) > MOST_NODES:
                middle = start + panel.width / (2 if since else 4)
                waiting += [(middle, end), (start, middle)]
            else:
                found.append(panel)
                left = self._surviving(left, start, mean * panel.width)
        return found

    def _surviving(self, left: np.ndarray, age: float, exposure: np.ndarray) -> np.ndarray:
        if age in self.edges:
            left = self.jump(age)[: self.states] @ left
        return np.abs(expm(exposure) @ left)

    def _first_edges(self) -> tuple[np.ndarray, _Scale]:
        """A ladder of ages from where the curves begin to change, to where they have settled or nobody is left."""
        marks = np.concatenate([self.edges, self._ages.landmarks])
        oldest = _LADDER[-1] if self.has_pool else self.edges[-1]
        ladder = np.unique(np.fmin(np.concatenate([marks, _LADDER]), oldest))
        values, survivals, left = [], [], np.ones(self.states)
        for start, end in pairwise(ladder):
            values.append(self.rates(start, start + (end - start) * rule(3).nodes))
            survivals.append(left.mean())
            left = self._surviving(left, start, values[-1][1, : self.states] * (end - start))
            if left.mean() < _GONE and self.has_pool:
                break
        curves, ladder = np.array(values), ladder[: len(values) + 1]
        masses = np.array(survivals) * np.diff(ladder)
        sizes = np.tensordot(masses, np.abs(curves).max(1), 1) / masses.sum() + 1e-250
        has_begun = np.cumsum(masses[:, None, None] * np.abs(curves).max(1), 0) > 0.05 * sizes * masses.sum()
        is_kept = np.append(True, has_begun.any((1, 2))) | np.isin(ladder, marks)
        is_changing = (np.abs(curves - curves[-1, -1]) > 1e-14 * sizes).any((1, 2, 3))
        last = max(ladder[1:][is_changing].max(initial=0), self.edges[self.edges <= ladder[-1]].max())
        edges = np.union1d(ladder[is_kept & (ladder < last)], [last])
        return edges, _Scale(sizes, float(masses.sum()))

    def resolved(self, frequency: float) -> Iterator[tuple[Panel, int]]:
        """The panels and their nodes, for waves up to this frequency.

        A wave is felt only by a later curve that changes within its length, and so by every jump.
        """
        for number, panel in enumerate(self.panels):
            sharpness = max(2 * (later.terms - 2) / later.width for later in self.panels[number:])
            felt = frequency if panel.start < self.edges[-1] else min(frequency, sharpness)
            pieces = max(np.ceil(felt * panel.width / MOST_NODES), 1)
            if not pieces <= _MOST_PANELS:
                raise Unresolved
            for piece in range(int(pieces)):
                part = replace(
                    panel, start=panel.start + piece * panel.width / pieces, width=panel.width / pieces
                )
                yield part, part.nodes(felt)


class _Scale(NamedTuple):
    sizes: np.ndarray  # of each curve
    stay: float


def lag(delays: np.ndarray, entry: np.ndarray, variables: Sequence[int]) -> DiscreteTransport:
    """What enters comes out unchanged after its delay, as the value of these variables."""
    count, width = entry.shape

    def slopes(ages: np.ndarray, acting: int, densities: np.ndarray | None) -> np.ndarray:
        found = np.zeros((len(ages), count + width, count if densities is None else width))
        if acting == AFTERS:
            is_due = ages[:, None] >= (1 - SAME_AGE) * delays
            found[:, range(count), range(count)] -= is_due
            found[:, count + np.asarray(variables), range(count)] = is_due
        return found

    return DiscreteTransport(slopes, Ages(np.zeros(0), np.zeros(0), delays, ()), entry, True)
