"""R0, the growth rate and the steady states of `Equations`, by cutting the loop of infection at `force`.

With the force held, the equations are linear, and a lag of something that grows as exp(g*t) is a factor exp(-g*delay).
The gain is the force that comes back for each unit put in. Near the disease-free state it is R0 at g = 0, and 1 at the
growth rate (the Euler-Lotka equation). An endemic state is a force at which the gain is 1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from benchmarks.reference.equations import Compiler, Equations, Function
from benchmarks.reference.steps import Columns

_TINY = 1e-100  # so few cases that their square is nothing
_FORCES = np.geomspace(1e5, 1e-13, 150)


def steady(equations: Equations, parameters: Mapping[str, float]) -> Columns:
    """`R0`, `growth_rate`, and `dfe_X` and `eq_X` for each column that has a rest."""
    loop = _Loop(equations, parameters)
    values = {"R0": _r0(equations, parameters, loop.gain(0.0)), "growth_rate": loop.growth_rate()}
    for prefix, state in (("dfe", loop.free), ("eq", loop.endemic())):
        sizes = dict(zip(loop.states, state, strict=False))
        for name, states in equations.columns.items():
            if set(states) <= set(sizes):
                values[f"{prefix}_{name}"] = sum(map(sizes.__getitem__, states))
    return {name: np.array([value]) for name, value in values.items()}


def _r0(equations: Equations, parameters: Mapping[str, float], gain: float) -> float:
    """The number by which all new infections must be divided for the gain to be 1.

    That is the gain itself, unless some new infections do not come through the force, such as germs that are shed.
    Their flows are divided by a definition `divisor`, which is otherwise 1.
    """
    if "divisor" not in equations.definitions:
        return gain

    def surplus(divisor: float) -> float:
        divided = replace(equations, definitions=equations.definitions | {"divisor": str(divisor)})
        return _Loop(divided, parameters).gain(0.0) - divisor

    return brentq(surplus, 1, gain, xtol=1e-13)


class _Loop:
    """A state here has the force as its last entry."""

    def __init__(self, equations: Equations, parameters: Mapping[str, float]) -> None:
        slopes, definitions = equations.expanded()
        self.states = [state for state in slopes if state not in equations.counters]
        self._infected = [self.states.index(state) for state in equations.infected]
        self._growth = 0.0
        definitions["force_back"] = definitions.pop("force")
        compiler = Compiler([*self.states, "force"], definitions, parameters, self._past)
        self._slopes = compiler.function(slopes[state] for state in self.states)
        self._force = compiler.function(["force_back"])
        self.free = self._rest(0.0)
        self.free[self._infected] = 0

    def gain(self, growth: float) -> float:
        self._growth = growth
        nudged = self.free + _TINY * np.eye(len(self.free))[[*self._infected, -1]]
        responses = (
            np.array([self._slopes(0.0, state.tolist()) for state in nudged]).T[self._infected] / _TINY
        )
        state = self.free.copy()
        matrix = growth * np.eye(len(self._infected)) - responses[:, :-1]
        state[self._infected] = _TINY * np.linalg.solve(matrix, responses[:, -1])
        back, self._growth = self._force(0.0, state.tolist())[0] / _TINY, 0.0
        return back

    def growth_rate(self) -> float:
        """The gain falls with the growth, and has poles below the root. Short steps reach the root before any pole."""
        growth, gain, step = 0.0, self.gain(0.0), 1e-4
        direction = 1 if gain > 1 else -1
        for _ in range(100_000):
            ahead = self.gain(growth + direction * step)
            if not 1 < (gain / ahead) ** direction < 1.03:
                step /= 2
            elif (ahead - 1) * (gain - 1) <= 0:
                return brentq(lambda at: self.gain(at) - 1, growth, growth + direction * step, xtol=1e-15)
            else:
                growth, gain, step = growth + direction * step, ahead, 1.2 * step
        raise ArithmeticError("the reference found no growth rate")

    def endemic(self) -> np.ndarray:
        """The steady state with the greatest force."""

        def surplus(log_force: float) -> float:
            return self._force(0.0, self._rest(math.exp(log_force)).tolist())[0] / math.exp(log_force) - 1

        for above, below in zip(np.log(_FORCES), np.log(_FORCES[1:]), strict=False):
            if surplus(below) > 0:
                return self._rest(math.exp(brentq(surplus, below, above, xtol=1e-13)))
        return self.free

    def _past(self, function: Function, delay: float, _: bool, time: float, state: Sequence[float]) -> float:
        return math.exp(-self._growth * delay) * function(time, state)[0]

    def _rest(self, force: float) -> np.ndarray:
        count = len(self.states)
        slopes = np.array([self._slopes(0.0, [*state, force]) for state in np.eye(count + 1, count).tolist()])
        return np.append(np.linalg.solve((slopes[:-1] - slopes[-1]).T, -slopes[-1]), force)
