"""Thresholds of ordinary `Equations` that repeat, and their Rt, by SciPy.

Without infection the equations must be linear, so the state that repeats follows from the map over one period. A small
outbreak is linear too. Its map over one period comes from Gauss collocation, on the steps that SciPy takes for it.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp
from scipy.optimize import brentq
from scipy.special import roots_sh_legendre

from benchmarks.reference.equations import Compiler, Equations, Times
from benchmarks.reference.steps import Columns

_TINY = 1e-100  # so few cases that their square is nothing
_NODES, _WEIGHTS = roots_sh_legendre(4)
_POWERS = np.vander(_NODES, increasing=True)
_COLLOCATION = (_POWERS * _NODES[:, None] / np.arange(1, 5)) @ np.linalg.inv(_POWERS)
Slopes = Callable[[float, np.ndarray], np.ndarray]


class Divided:
    """The equations without their counters, and with all new infections divided by a number."""

    def __init__(self, equations: Equations, parameters: Mapping[str, float], divisor: float = 1.0) -> None:
        slopes, definitions = equations.expanded()
        definitions.pop("divisor", None)
        definitions |= {force: f"({definitions[force]})/divisor" for force in equations.forces or ["force"]}
        self.states = [state for state in slopes if state not in equations.counters]
        self.is_infected = np.isin(self.states, equations.infected)
        self.compiler = Compiler(
            self.states, definitions, {**parameters, "divisor": divisor}, lambda *_: np.nan
        )
        self._slopes = self.compiler.function(map(slopes.__getitem__, self.states))

    def slopes(self, time: float, state: np.ndarray) -> np.ndarray:
        return np.array(self._slopes(time, state.tolist()))

    def outbreak(self, time: float, state: np.ndarray, cases: np.ndarray) -> np.ndarray:
        """The slopes of a few cases, among the uninfected of this state."""
        state, unit = state.copy(), _TINY / np.abs(cases).max()
        state[self.is_infected] = cases * unit
        return self.slopes(time, state)[self.is_infected] / unit

    def matrix(self, time: float, state: np.ndarray) -> np.ndarray:
        return np.transpose([self.outbreak(time, state, case) for case in np.eye(self.is_infected.sum())])


def rt(
    equations: Equations, parameters: Mapping[str, float], times: np.ndarray, states: Columns
) -> np.ndarray:
    """The spectral radius of the next-generation matrix at each time, given each state's values then."""
    whole, barren = Divided(equations, parameters), Divided(equations, parameters, math.inf)
    found = []
    for time, state in zip(times, np.transpose([states[name] for name in whole.states]), strict=True):
        rates, moves = whole.matrix(time, state), barren.matrix(time, state)
        found.append(np.abs(np.linalg.eigvals(np.linalg.solve(-moves, rates - moves))).max())
    return np.array(found)


class Cycle:
    """The state without infection that repeats."""

    def __init__(self, equations: Equations, parameters: Mapping[str, float], period: float) -> None:
        self._equations, self._parameters, self.period = equations, parameters, period
        self._plain = plain = Divided(equations, parameters)
        self._pulses = [(time, pulse) for pulse in equations.pulses for time in self._listed(pulse.times)]
        stops = {time for times in equations.breaks for time in self._listed(times)} | dict(
            self._pulses
        ).keys()
        self._spans = [
            span for span in pairwise(sorted({0, period, *stops})) if span[1] - span[0] > 1e-12 * period
        ]
        starts = np.eye(len(plain.states))[~plain.is_infected]
        ones = starts.sum(0)  # not zeros, since incidence may be divided by the population
        image, *ends = (self._lap(start)[~plain.is_infected] for start in (ones, *(ones + starts)))
        fixed = 1 + np.linalg.solve(np.eye(len(starts)) - np.transpose(ends - image), image - 1)
        fixed[np.abs(fixed) < 1e-11] = 0  # a state that nobody enters keeps only the rounding of that sum
        self._lap(fixed @ starts)

    def _listed(self, times: Times) -> list[float]:
        first, every = (self._plain.compiler.constant(one or str(self.period)) for one in times)
        return [(first + count * every) % self.period for count in range(round(self.period / every))]

    def _solved(
        self, slopes: Slopes, span: tuple[float, float], start: np.ndarray, least: float
    ) -> OdeSolution:
        low, high = span[0] + 1e-13 * self.period, span[1] - 1e-13 * self.period
        return solve_ivp(
            lambda time, state: slopes(min(max(time, low), high), state),
            span,
            start,
            "DOP853",
            dense_output=True,
            rtol=1e-11,
            atol=least * np.abs(start).max(initial=1e-3),
        ).sol

    def _lap(self, state: np.ndarray) -> np.ndarray:
        plain, self._paths = self._plain, []
        for span in self._spans:
            for pulse in (
                pulse for time, pulse in self._pulses if span[0] - 1e-12 * self.period <= time < span[1]
            ):
                state, source = state.copy(), plain.states.index(pulse.source)
                people = plain.compiler.constant(pulse.fraction) * state[source]
                state[source] -= people
                for name, share in self._equations.shares(pulse.target).items():
                    state[plain.states.index(name)] += people * plain.compiler.constant(share)
            self._paths.append(self._solved(plain.slopes, span, state, 1e-13))
            state = self._paths[-1](span[1])
        return state

    def means(self) -> dict[str, float]:
        steps = ((path, low, high) for path in self._paths for low, high in pairwise(path.ts))
        # The nodes are exact for the polynomial of a step.
        total = sum(path(low + (high - low) * _NODES) @ _WEIGHTS * (high - low) for path, low, high in steps)
        return dict(zip(self._plain.states, total / self.period, strict=True))

    @cached_property
    def _outbreak(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each step's length, and at its nodes the matrices of new infections and of all else."""
        whole, barren = self._plain, Divided(self._equations, self._parameters, math.inf)
        lengths, matrices = [], []
        for span, path in zip(self._spans, self._paths, strict=True):

            def slopes(time: float, cases: np.ndarray, path: OdeSolution = path) -> np.ndarray:
                return whole.outbreak(time, path(time), cases)

            edges = np.union1d(
                self._solved(slopes, span, np.ones(whole.is_infected.sum()), 1e-30).ts, path.ts
            )
            for low, high in pairwise(edges):
                lengths.append(high - low)
                matrices += [
                    [one.matrix(time, path(time)) for one in (whole, barren)]
                    for time in low + (high - low) * _NODES
                ]
        rates, moves = np.moveaxis(np.reshape(matrices, (len(lengths), -1, *np.shape(matrices[0]))), 2, 0)
        # A state that leads to no new cases may empty more slowly than they decline.
        carries, feeds = (rates != moves).any((0, 1, 2)), (moves != 0).any((0, 1))
        for _ in carries:
            carries = carries | feeds[carries].any(0)
        rates, moves = (one[..., carries, :][..., carries] for one in (rates, moves))
        return np.array(lengths), rates - moves, moves

    def growth_rate(self, divisor: float = 1.0) -> float:
        lengths, infections, moves = self._outbreak
        scaled = (infections / divisor + moves) * lengths[:, None, None, None]
        count, stages, size, _ = scaled.shape
        coupling = np.einsum("ij,siab->siajb", _COLLOCATION, scaled).reshape(count, stages * size, -1)
        slopes = np.linalg.solve(np.eye(stages * size) - coupling, scaled.reshape(count, -1, size))
        over_period, logarithm = np.eye(size), 0.0
        for step in np.eye(size) + np.einsum("i,siab->sab", _WEIGHTS, slopes.reshape(scaled.shape)):
            over_period = step @ over_period
            logarithm += math.log(largest := np.abs(over_period).max())
            over_period /= largest
        return (logarithm + math.log(np.abs(np.linalg.eigvals(over_period)).max())) / self.period

    def r0(self) -> float:
        growth, low = cache(lambda place: self.growth_rate(math.exp(place))), 0
        while growth(low) < 0 or growth(low + 1) > 0:  # a wide bracket would hold very fast outbreaks
            low += 1 if growth(low) > 0 else -1
        return math.exp(brentq(growth, low, low + 1, xtol=1e-9))


def thresholds(equations: Equations, parameters: Mapping[str, float], period: float) -> Columns:
    """`R0`, `growth_rate`, and `dfe_X` for each column that has a mean."""
    cycle = Cycle(equations, parameters, period)
    values, means = {"growth_rate": cycle.growth_rate(), "R0": cycle.r0()}, cycle.means()
    for name, states in equations.columns.items():
        if set(states) <= set(means):
            values[f"dfe_{name}"] = sum(map(means.__getitem__, states))
    return {name: np.array([value]) for name, value in values.items()}
