"""Trajectories of `Equations` by SciPy and the method of steps.

No step is longer than the shortest delay, so a lag reads the dense output of finished steps. The solver restarts at
every break and pulse, and at their echoes after up to three delays. It is DOP853, or Radau for stiff equations.

A hold is the difference of its entries and exits, so the errors of an outbreak would stay in it and cut the next trough
short. An infected hold therefore has a twin that nobody leaves by age. After each delay the twin holds exactly those
who are still there: it replaces the hold, and starts again from 0.
"""

import heapq
import math
import re
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.integrate import DOP853, DenseOutput, Radau
from scipy.optimize import minimize_scalar

from benchmarks.errors import gap
from benchmarks.reference.equations import Compiler, Equations, Function, Times

Columns = dict[str, np.ndarray]
_TOLERANCES = (1e-8, 1e-10, 1e-12)
_LEAST_LOG = -600  # so far down, the logarithm's slope no longer depends on it
_DEGREES = np.arange(8.0)  # DOP853's dense output has the degree 7, and Radau's 3
_ANGLES = np.pi * (_DEGREES + 0.5) / len(_DEGREES)
_TO_SERIES = np.linalg.inv(np.cos(np.outer(_ANGLES, _DEGREES)))


def trajectory(
    equations: Equations,
    parameters: Mapping[str, float],
    times: np.ndarray,
    accuracy: float,
    peaks: Sequence[str] = (),
) -> tuple[Columns, float]:
    """Each column at the times, `peak_X` for the `peaks`, and a bound on their error.

    The bound is the gap to a solve at a hundred times the tolerance. The tolerance falls until that is
    within `accuracy`, or can fall no further.
    """
    coarse: Columns = {}
    for tolerance in _TOLERANCES:
        solution = _Solution(equations, parameters, times[-1], tolerance)
        states = np.array([solution.at(time) for time in times])
        fine = {name: states @ solution.weights(name) for name in equations.columns}
        fine |= {f"peak_{name}": np.array([solution.peak(name)]) for name in peaks}
        doubt = max((gap(coarse[name], fine[name]) for name in coarse), default=math.inf)
        if doubt <= accuracy:
            break
        coarse = fine
    return fine, doubt


def _series(dense: DenseOutput) -> Callable[[float], np.ndarray]:
    """The same polynomial as a Chebyshev series, which is several times quicker to read."""
    middle, half = (dense.t + dense.t_old) / 2, (dense.t - dense.t_old) / 2
    series = _TO_SERIES @ dense(middle + half * np.cos(_ANGLES)).T
    return lambda time: np.cos(math.acos(min(max((time - middle) / half, -1), 1)) * _DEGREES).dot(series)


class _Solution:
    def __init__(
        self, equations: Equations, parameters: Mapping[str, float], until: float, tolerance: float
    ) -> None:
        slopes, definitions = equations.expanded()
        self._renewed = [state for state in equations.holds if state in equations.infected]
        for state in self._renewed:
            staying = slopes[state].replace(f" - ({state}_exit)", "")
            slopes[f"{state}_recent"] = re.sub(rf"\b{state}\b", f"{state}_recent", staying)
        self._equations, self._until, self._tolerance = equations, until, tolerance
        self._index = {state: index for index, state in enumerate(slopes)}
        self._logged = self._index.get(equations.logged or "")
        self._compiler = Compiler(slopes, definitions, parameters, self._past)
        self._slopes = self._compiler.function(slopes.values())
        self._margin = 1e-13 * until  # formulas are read this far inside a piece, on the right side of a jump
        self._recalled: dict[float, list[float]] = {}  # within a step, many lags read the same times
        self._starts: list[float] = []
        self._steps: list[Callable[[float], np.ndarray]] = []
        self._cohorts: list[
            tuple[float, str, float]
        ] = []  # those who entered a hold at once, by time of exit
        with np.errstate(over="ignore", invalid="ignore"):
            self._solve()

    def at(self, time: float) -> list[float]:
        return self._plain(self._steps[max(bisect_right(self._starts, time) - 1, 0)](time))

    def weights(self, column: str) -> np.ndarray:
        return np.array([state in self._equations.columns[column] for state in self._index], float)

    def peak(self, column: str) -> float:
        """The largest value: the ends of all steps, and a search of those beside a high local maximum."""
        weights, spans = self.weights(column), np.transpose([self._starts, [*self._starts[1:], self._until]])

        def depth(time: float, step: int) -> float:
            return -(weights @ self._plain(self._steps[step](time)))

        ends = -np.array([[depth(time, step) for time in span] for step, span in enumerate(spans)])
        tops = np.pad(ends.max(1), 1) * (1 - 1e-9)
        is_near = (ends.max(1) >= np.maximum(tops[:-2], tops[2:])) & (tops[1:-1] > 0.9 * ends.max())
        searches = (
            minimize_scalar(depth, bounds=spans[step], args=(step,), options={"xatol": 1e-9})
            for step in np.flatnonzero(is_near)
        )
        return max([ends.max(), *(-search.fun for search in searches)])

    def _plain(self, carried: np.ndarray) -> list[float]:
        state = carried.tolist()
        if self._logged is not None:
            state[self._logged] = math.exp(min(max(state[self._logged], _LEAST_LOG), 100))
        return state

    def _past(self, function: Function, delay: float, starts_empty: bool, time: float, _: object) -> float:
        then = time - delay
        if then <= 0:
            return 0.0 if starts_empty else function(then, self._initial)[0]
        if then not in self._recalled:
            self._recalled[then] = self.at(then) if self._steps else self._initial
        return function(then, self._recalled[then])[0]

    def _listed(self, times: Times) -> list[float]:
        first = self._compiler.constant(times.first)
        if times.every is None:
            return [first]
        return np.arange(first, self._until, self._compiler.constant(times.every)).tolist()

    def _enter(self, state: np.ndarray, target: str | None, people: float, time: float) -> None:
        for name, share in self._equations.shares(target).items():
            entrants = people * self._compiler.constant(share)
            state[self._index[name]] += entrants
            if name in self._renewed:
                state[self._index[f"{name}_recent"]] += entrants
            if hold := self._equations.holds.get(name):
                heapq.heappush(self._cohorts, (time + self._compiler.constant(hold.delay), name, entrants))

    def _solve(self) -> None:
        equations, constant = self._equations, self._compiler.constant
        state = np.zeros(len(self._index))
        for target, people in equations.initial.items():
            self._enter(state, target, constant(people), 0.0)
        self._initial = state.tolist()
        if self._logged is not None:
            state[self._logged] = math.log(state[self._logged])

        pulses = [(time, pulse) for pulse in equations.pulses for time in self._listed(pulse.times)]
        pulses.sort(key=lambda timed: timed[0])
        breaks = [0.0, *(time for time, _ in pulses)]
        breaks += [time for times in equations.breaks for time in self._listed(times)]
        echoes = set(map(sum, combinations_with_replacement({0.0, *self._compiler.delays.values()}, 3)))
        delays = {name: equations.holds[name].delay for name in self._renewed}
        renewals = sorted(
            (time, name) for name, delay in delays.items() for time in self._listed(Times(delay, delay))
        )
        stops = sorted({time + echo for time in breaks for echo in echoes} | {self._until, *dict(renewals)})

        time = 0.0
        while time < self._until:
            close = time + 10 * self._margin
            while renewals and renewals[0][0] <= close:
                _, name = renewals.pop(0)
                hold_at, twin_at = self._index[name], self._index[f"{name}_recent"]
                state[hold_at], state[twin_at] = state[twin_at], 0
            while self._cohorts and self._cohorts[0][0] <= close:
                _, name, entrants = heapq.heappop(self._cohorts)
                hold = equations.holds[name]
                people = entrants * self._compiler.function([hold.survival])(time, self._plain(state))[0]
                state[self._index[name]] -= people
                self._enter(state, hold.target, people, time)
            while pulses and pulses[0][0] <= close:
                _, pulse = pulses.pop(0)
                people = constant(pulse.fraction) * state[self._index[pulse.source]]
                state[self._index[pulse.source]] -= people
                self._enter(state, pulse.target, people, time)
            stop = stops[bisect_right(stops, close)] if close < self._until else self._until
            stop = min(stop, self._cohorts[0][0]) if self._cohorts else stop
            state, time = self._piece(state, time, stop), stop

    def _piece(self, state: np.ndarray, start: float, stop: float) -> np.ndarray:
        def slopes(time: float, carried: np.ndarray) -> list[float]:
            plain = self._plain(carried)
            try:
                found = self._slopes(min(max(float(time), start + self._margin), stop - self._margin), plain)
            except (OverflowError, ZeroDivisionError):  # a trial step far too long, which is now rejected
                return [math.nan] * len(plain)
            if self._logged is not None:
                found[self._logged] /= plain[self._logged]
            return found

        # An outbreak returns from its trough, so the infected need their digits however few they are.
        is_infected = [name.removesuffix("_recent") in self._equations.infected for name in self._index]
        # One that starts from nothing is measured against the others, or its first step would be too short to take.
        cases = np.abs(np.array(self._plain(state))[is_infected])
        floors = np.full(len(state), 1e-3)
        floors[is_infected] = 1e-20 + 1e-3 * cases.max(initial=0) * (cases < 1e-9 * cases.max(initial=0))
        if self._logged is not None:
            floors[self._logged] = 1
        longest = min([self._until / 20, *self._compiler.delays.values()])
        # Radau's error estimate is of third order, and so far above the error of its fifth-order steps.
        method, tolerance = (
            (Radau, 100 * self._tolerance) if self._equations.is_stiff else (DOP853, self._tolerance)
        )
        first = min(
            longest, stop - start
        )  # most pieces need a step or two, and SciPy's choice is too careful
        solver = method(slopes, start, state, stop, longest, tolerance, tolerance * floors, first_step=first)
        while solver.status == "running":
            if failure := solver.step():
                raise ArithmeticError(f"the reference failed at t = {solver.t}: {failure}")
            self._steps.append(_series(solver.dense_output()))
            self._starts.append(solver.t_old)
            self._recalled.clear()
        return solver.y.copy()
