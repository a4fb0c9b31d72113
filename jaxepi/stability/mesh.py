"""The transport of a family or of the lags at one point, and the nodes of age on which its densities are held.

Densities are columns here: u' = A(a) u. Each panel has as many Gauss nodes as its coefficients, its decay and the waves
of a given frequency need. A disturbance that oscillates in time is a wave exp(-i*frequency*a) in age.

A *state* is one group of a compartment, or one lag. The *variables* are those of `linearised`, and W holds the weights
with which the densities add to them. The counts of nodes are heuristic. A point that would need too many panels, or
has a coefficient that is not finite, is `Unresolved`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy.linalg import expm

from jaxepi.engine.device import Device
from jaxepi.equations.linear_transport import SAME_AGE
from jaxepi.stability.linearised import Family, Lags, flushed
from jaxepi.stability.series import NODES, TERMS, fitted

_MOST_NODES, _MOST_PANELS = 20, 300  # on a panel, and of a mesh
_LEAST_SURVIVAL = 1e-30  # the survival at which the panels end, if the rates never settle
_CURVE_TOLERANCE = 1e-5  # Gauss's rule has twice the order, so the roots are right to about its square
# A fast decay starts at a discontinuity, and is over once it has lasted 15 of its time constants. The first panel after
# one is 40 of them wide, which `_MOST_NODES` can follow, and later ones grow fourfold.
_DECAY_OVER, _FIRST_DECAY, _GROWTH = 15, 40, 4.0
# A panel is widened by up to this factor so as to leave no sliver, which would be stiffer than the rest.
_MOST_WIDENING = 1.1
_LEAST_TERMS = 2  # of a panel's coefficients, and as many are added to the degree that they need
_MOST_COUNT = 1e9  # keeps a count of nodes finite
_SETTLED = 1e-14  # a coefficient whose relative change is smaller is constant
_LEAST_SIZE = 1e-250  # of a coefficient, so that it can be a divisor
# A panel's error counts in full if its width is above the mean stay over the first of these. It is also weighed by the
# survival to the power of the second, since roots left of the imaginary axis give old ages more weight than that has.
_NARROW_PANEL, _SURVIVAL_POWER = 30, 0.25


class Unresolved(Exception):
    """A point's equations cannot be discretised accurately, within the limits of size."""


class Carrier(Protocol):
    """What carries people, or a lagged value, through age. Its matrices have rows of states, then variables."""

    entry: np.ndarray  # by state and variable: what enters at age 0
    sizes: np.ndarray  # the variable that counts each state's people, if they are people
    discontinuities: np.ndarray
    ends: np.ndarray  # by state: the age at which everyone leaves it

    def rates(self, ages: np.ndarray) -> np.ndarray:
        """By age, all between the same two discontinuities: A above W."""

    def sources(self, ages: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """By age: the derivatives of A u and W u by the variables, at these densities."""

    def jump(self, age: float) -> np.ndarray:
        """From the densities just before an age, to those just after it and what the variables gain."""

    def jump_sources(self, age: float, density: np.ndarray) -> np.ndarray:
        """The derivatives of that by the variables, at this density."""

    def smooth_edges(self) -> np.ndarray | None:
        """By state, of panels on which its coefficients are smooth. None if they are all piecewise constant."""


class FamilyCarrier:
    """The `Carrier` of a family's people."""

    def __init__(self, family: Family, variables: int) -> None:
        """`family` is at one point."""
        # Its calls are few and small, so they are left to XLA on the processor.
        here = replace(family.points, device=Device(cache=family.points.device.cache), expected=1)
        model, self._family, self._variables = family.model, replace(family, points=here), variables
        self.entry, self.sizes = 1.0 * (model.inflows[:, None] == np.arange(variables)), model.sizes
        self.discontinuities, self.ends = (ages[0] for ages in family.discontinuities)

    def rates(self, ages: np.ndarray) -> np.ndarray:
        if self._family.model.transport.is_stepwise and len(ages) > 1:
            return np.repeat(self.rates(ages[:1]), len(ages), 0)
        return self._by_variable(self._family.matrices(np.zeros(len(ages), int), ages[:, None]))

    def sources(self, ages: np.ndarray, densities: np.ndarray, at_jump: bool = False) -> np.ndarray:
        found = np.zeros((len(ages), sum(self.entry.shape), self._variables))
        inputs = self._family.model.inputs
        if len(inputs):
            gains = self._family.gains(np.zeros(len(ages), int), ages[:, None], densities, at_jump)
            found[..., inputs] = self._by_variable(gains[..., 1:])
        return found

    def jump(self, age: float) -> np.ndarray:
        matrices = self._family.matrices(np.zeros(1, int), np.array([[age]]), at_jump=True)
        return np.asarray(self._by_variable(matrices)[0])

    def jump_sources(self, age: float, density: np.ndarray) -> np.ndarray:
        return np.asarray(self.sources(np.array([age]), density[None], at_jump=True)[0])

    def smooth_edges(self) -> np.ndarray | None:
        if self._family.model.transport.is_stepwise:
            return None
        panels = self._family.model.panels.for_nodes(self._family.points)
        if not panels.is_complete.all():
            raise Unresolved
        return np.asarray(panels.edges[0])

    def _by_variable(self, coefficients: np.ndarray) -> np.ndarray:
        """With the outputs' rows spread over those of all variables."""
        if not np.isfinite(coefficients).all():
            raise Unresolved
        states = len(self.entry)
        found = np.zeros((len(coefficients), states + self._variables, coefficients.shape[-1]))
        found[:, np.append(range(states), states + self._family.model.outputs)] = flushed(coefficients[:, 0])
        return found


class LagCarrier:
    """What enters comes out unchanged after its delay, as the value of the lag."""

    def __init__(self, lags: Lags) -> None:
        """`lags` are at one point."""
        self.entry, self.sizes, self._variables = lags.entries[0], np.zeros(0, int), lags.variables
        self.discontinuities = self.ends = lags.delays[0]

    def rates(self, ages: np.ndarray) -> np.ndarray:
        return np.zeros((len(ages), sum(self.entry.shape), len(self.entry)))

    def sources(self, ages: np.ndarray, densities: np.ndarray) -> np.ndarray:
        return np.zeros((len(ages), sum(self.entry.shape), self.entry.shape[1]))

    def jump(self, age: float) -> np.ndarray:
        states, is_due = np.arange(len(self.entry)), age >= (1 - SAME_AGE) * self.ends
        found = np.zeros((sum(self.entry.shape), len(states)))
        found[states, states], found[len(states) + self._variables, states] = ~is_due, is_due
        return found

    def jump_sources(self, age: float, density: np.ndarray) -> np.ndarray:
        return np.zeros((sum(self.entry.shape), self.entry.shape[1]))

    def smooth_edges(self) -> None:
        return None


def _nodes_for(exponent: float) -> float:
    """The nodes that follow exp(-z*x) across a panel to about eight digits, where |z| = `exponent`. A rule of thumb."""
    return float(2 + 0.5 * exponent + 1.7 * exponent**0.5)


@dataclass(frozen=True)
class Panel:
    """An interval of ages on which the density is one polynomial."""

    start: float
    width: float
    terms: int  # of the Legendre series that its coefficients need
    stiffness: float  # the fastest rate at which a density can decay here

    def nodes(self, frequency: float) -> int:
        """The most that its coefficients, a wave of this frequency, or its fastest decay need."""
        decay = self.stiffness * self.width
        # A real exponential is a boundary layer, and Gauss nodes crowd at the boundary, so it takes fewer than a wave.
        for_decay = min(_nodes_for(decay), 4 + 2.3 * decay**0.5)
        return int(np.ceil(min(max(self.terms, _nodes_for(frequency * self.width), for_decay), _MOST_COUNT)))


class CarrierMesh:
    """The panels of a carrier. Past the last, its rates are held constant."""

    def __init__(self, carrier: Carrier) -> None:
        self.carrier, self.states = carrier, len(carrier.entry)
        ages = np.append(0, carrier.discontinuities)
        ages = np.unique(ages[np.isfinite(ages) & (ages <= carrier.ends.max())])
        self.discontinuities = ages[np.append(True, np.diff(ages) > SAME_AGE * ages[1:])]

    def is_open(self, age: float) -> np.ndarray:
        """By state: whether anyone can be in it just after an age."""
        return np.asarray(age < (1 - SAME_AGE) * self.carrier.ends)

    def with_nodes(self, frequency: float) -> Iterator[tuple[Panel, int]]:
        """The panels and their numbers of nodes, for waves up to this frequency.

        A wave in the density averages out of the integrals, unless a later coefficient changes within its length. So
        past the last discontinuity, no higher frequency is resolved than the coefficients' own `sharpness`.
        """
        for number, panel in enumerate(self._panels):
            sharpness = max(2 * (later.terms - _LEAST_TERMS) / later.width for later in self._panels[number:])
            resolved_frequency = (
                frequency if panel.start < self.discontinuities[-1] else min(frequency, sharpness)
            )
            pieces = max(np.ceil(resolved_frequency * panel.width / _MOST_NODES), 1)
            if not pieces <= _MOST_PANELS:
                raise Unresolved
            for piece in range(int(pieces)):
                part = replace(
                    panel, start=panel.start + piece * panel.width / pieces, width=panel.width / pieces
                )
                yield part, part.nodes(resolved_frequency)

    @cached_property
    def _panels(self) -> list[Panel]:
        smooth = self.carrier.smooth_edges() if self.is_open(0).any() else None
        edges = self.discontinuities if smooth is None else self._common_edges(smooth)
        if len(edges) > _MOST_PANELS:
            raise Unresolved
        values = np.array(
            [self.carrier.rates(start + (end - start) * NODES) for start, end in pairwise(edges)]
        )
        terms = np.full(len(values), _LEAST_TERMS) if smooth is None else self._terms(edges, values)
        panels: list[Panel] = []
        # `terms` may be the shortest: the panels end where it does.
        for start, end, count, rates in zip(edges, edges[1:], terms, values, strict=False):
            fastest = np.abs(np.diag(rates[:, : self.states].mean(0))).max()
            panels += self._graded(start, end, int(count), fastest)
        return panels

    def _common_edges(self, by_state: np.ndarray) -> np.ndarray:
        """Of panels that end at each discontinuity, and are no wider than any state's own panels that they overlap."""
        starts, ends = by_state[:, :-1].ravel(), by_state[:, 1:].ravel()
        is_panel = ends - starts > SAME_AGE * ends
        starts, ends = starts[is_panel], ends[is_panel]
        oldest = min(ends.max(initial=self.discontinuities[-1]), self.carrier.ends.max())
        edges = [0.0]
        while (age := edges[-1]) < oldest:
            # A state's panel lets this one be as wide as itself, or reach its start if that is further.
            reaches = np.where(starts == age, ends, np.maximum(starts, age + ends - starts))
            reach = reaches[ends > (1 + SAME_AGE) * age].min(initial=oldest)
            stop = self.discontinuities[self.discontinuities > age].min(initial=oldest)
            edges.append(stop if age + _MOST_WIDENING * (reach - age) >= stop else reach)
        return np.array(edges)

    def _terms(self, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How many terms the coefficients need, on each panel up to where they have settled or nobody is left.

        `values` are by panel, node, row and column. Errors count in proportion to the time that people spend there.
        """
        survival, widths = self._survival(edges, values), np.diff(edges)
        times = survival * widths
        sizes = np.tensordot(times, np.abs(values).max(1), 1) / times.sum() + _LEAST_SIZE
        series = np.abs(fitted(np.moveaxis(values, 1, -1)) / sizes[..., None]).max((1, 2))
        importance = np.minimum(1, _NARROW_PANEL * widths / times.sum()) * survival**_SURVIVAL_POWER
        terms = _LEAST_TERMS + (np.arange(TERMS) * (series * importance[:, None] > _CURVE_TOLERANCE)).max(1)
        if np.isfinite(self.carrier.ends).all():
            return np.asarray(terms)
        last = values[survival > _LEAST_SURVIVAL][-1, -1]
        is_changing = (np.abs(values - last) > _SETTLED * sizes).any((1, 2, 3))
        is_needed = is_changing | (edges[:-1] < self.discontinuities[-1])
        return np.asarray(
            terms[: np.flatnonzero(is_needed & (survival > _LEAST_SURVIVAL)).max(initial=-1) + 1]
        )

    def _survival(self, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Roughly, to the start of each panel, of people who enter all states alike."""
        people, found = np.ones(self.states), []
        for (start, end), rates in zip(pairwise(edges), values, strict=True):
            found.append(people.mean())
            if start in self.discontinuities:
                people = self.carrier.jump(start)[: self.states] @ people
            people = np.abs(expm(rates[:, : self.states].mean(0) * (end - start)) @ people)
        return np.array(found)

    def _graded(self, start: float, end: float, terms: int, rate: float) -> Iterator[Panel]:
        """A panel, cut into pieces that grow with the distance from the last discontinuity, if it is too stiff."""
        origin = self.discontinuities[self.discontinuities <= start].max()
        while start < end:
            stiffness = min(rate, _DECAY_OVER / (start - origin)) if start > origin else rate
            reach = max(_FIRST_DECAY / stiffness, (_GROWTH - 1) * (start - origin)) if stiffness else np.inf
            stop = end if start + _MOST_WIDENING * reach >= end else start + reach
            yield Panel(start, stop - start, terms, stiffness)
            start = stop
