"""Thresholds of ordinary `Equations` that repeat, and their Rt, by SciPy.

Without infection the equations must be linear, so the state that repeats follows from the map over one period. A small
outbreak is then run through period after period, until it grows by the same factor in each.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp
from scipy.optimize import brentq

from benchmarks.reference.equations import Compiler, Equations, Times
from benchmarks.reference.steps import Columns

_TINY = 1e-100  # so few cases that their square is nothing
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


def rt(
    equations: Equations, parameters: Mapping[str, float], times: np.ndarray, states: Columns
) -> np.ndarray:
    """The spectral radius of the next-generation matrix at each time, given each state's values then."""
    whole, barren = Divided(equations, parameters), Divided(equations, parameters, math.inf)
    found = []
    for time, state in zip(times, np.transpose([states[name] for name in whole.states]), strict=True):
        rates, moves = (
            np.transpose([one.outbreak(time, state, case) for case in np.eye(whole.is_infected.sum())])
            for one in (whole, barren)
        )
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
        offset, *ends = (self._lap(start)[~plain.is_infected] for start in (0 * starts[0], *starts))
        self._lap(np.linalg.solve(np.eye(len(starts)) - np.transpose(ends - offset), offset) @ starts)
        self._cases = np.ones(plain.is_infected.sum())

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
        nodes, weights = np.polynomial.legendre.leggauss(4)  # exact for the polynomial of a step
        steps = ((path, low, high) for path in self._paths for low, high in pairwise(path.ts))
        total = sum(
            path(low + (high - low) * (nodes + 1) / 2) @ weights * (high - low) / 2
            for path, low, high in steps
        )
        return dict(zip(self._plain.states, total / self.period, strict=True))

    def growth_rate(self, divisor: float = 1.0) -> float:
        """The cases are kept at one size, beside the logarithm of the factor that was taken out."""
        divided, earlier = Divided(self._equations, self._parameters, divisor), math.inf
        for _ in range(200):
            state = np.append(self._cases, 0)
            for span, path in zip(self._spans, self._paths, strict=True):

                def slopes(time: float, state: np.ndarray, path: OdeSolution = path) -> np.ndarray:
                    change = divided.outbreak(time, path(time), state[:-1])
                    growth = change.sum() / state[:-1].sum()
                    return np.append(change - growth * state[:-1], growth)

                state = self._solved(slopes, span, state, 1e-12)(span[1])
            self._cases = state[:-1]
            if abs(state[-1] - earlier) < 1e-9:
                return state[-1] / self.period
            earlier = state[-1]
        raise ArithmeticError("the reference's outbreak did not settle")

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
