"""A model reduced to ordinary and delay equations, with formulas in Python's syntax."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Function = Callable[[float, Sequence[float]], list[float]]  # of the time and the state
_MATHS = {name: getattr(math, name) for name in ("exp", "sin", "cos", "tanh", "pi")}


class Flow(NamedTuple):
    source: str | None
    target: str | None
    total: str


class Hold(NamedTuple):
    """Those who entered a state `delay` ago move on to `target`. Other flows have left a share `survival`."""

    delay: str
    survival: str
    target: str | None


class Lag(NamedTuple):
    formula: str
    delay: str
    starts_empty: bool = False  # before time 0 it is 0, and otherwise it reads the initial state


class Times(NamedTuple):
    first: str
    every: str | None = None


class Pulse(NamedTuple):
    source: str
    target: str
    fraction: str
    times: Times


@dataclass
class Equations:
    """A target is a state, or a name in `entries`, which spreads its entrants over several states.

    For `reference.rest`, the equations must be linear once the definition named `force` is held fixed.
    """

    columns: dict[str, list[str]] = field(default_factory=dict)  # each is a sum of states
    flows: list[Flow] = field(default_factory=list)
    definitions: dict[str, str | Lag] = field(default_factory=dict)
    initial: dict[str, str] = field(default_factory=dict)  # by target
    entries: dict[str, dict[str, str]] = field(default_factory=dict)
    holds: dict[str, Hold] = field(default_factory=dict)
    pulses: list[Pulse] = field(default_factory=list)
    breaks: list[Times] = field(default_factory=list)  # where a formula jumps, or changes fast
    infected: list[str] = field(default_factory=list)  # the states that vanish without infection
    forces: list[str] = field(default_factory=list)  # with groups, the definitions that stand for `force`
    counters: list[str] = field(default_factory=list)  # states that only grow, and so have no rest
    logged: str | None = None  # a lone infected state, to be carried as its logarithm
    is_stiff: bool = False

    def flow(self, source: str | None, target: str | None, total: str) -> None:
        self.flows.append(Flow(source, target, total))

    def rate(self, source: str, target: str | None, rate: str) -> None:
        self.flow(source, target, f"({rate})*{source}")

    def shares(self, target: str | None) -> dict[str, str]:
        return {} if target is None else self.entries.get(target, {target: "1"})

    def expanded(self) -> tuple[dict[str, str], dict[str, str | Lag]]:
        """Each state's slope, and the definitions that the slopes read."""
        exits = [Flow(state, hold.target, f"{state}_exit") for state, hold in self.holds.items()]
        gains: dict[str, str] = {}
        losses: dict[str, str] = {}
        for source, target, total in self.flows + exits:
            if source:
                losses[source] = f"{losses.get(source, '')} - ({total})"
            for state, share in self.shares(target).items():
                gains[state] = f"{gains.get(state, '0')} + ({share})*({total})"
        definitions = dict(self.definitions)
        for state, hold in self.holds.items():
            definitions[f"{state}_due"] = Lag(gains.get(state, "0"), hold.delay, starts_empty=True)
            definitions[f"{state}_exit"] = f"({hold.survival})*{state}_due"
        return {state: gains.get(state, "0") + losses.get(state, "") for state in gains | losses}, definitions


class Compiler:
    """Turns formulas into functions of the time and the state, at one point's parameters.

    `past(function, delay, starts_empty, t, state)` says what a lag is worth, which differs between solvers.
    """

    def __init__(
        self,
        states: Iterable[str],
        definitions: Mapping[str, str | Lag],
        parameters: Mapping[str, float],
        past: Callable[..., float],
    ) -> None:
        self._states, self._definitions = list(states), definitions
        self._scope: dict[str, Any] = {**_MATHS, **parameters, "_past": past}
        lags = {name: lag for name, lag in definitions.items() if isinstance(lag, Lag)}
        self.delays = {name: self.constant(lag.delay) for name, lag in lags.items()}
        for name, lag in lags.items():
            self._scope[f"_{name}"] = self.function([lag.formula])

    def constant(self, formula: str) -> float:
        return self.function([formula])(0.0, [math.nan] * len(self._states))[0]

    def function(self, formulas: Iterable[str]) -> Function:
        lines: dict[str, str] = {}

        def define(formula: str) -> None:
            for name in re.findall(r"[A-Za-z]\w*", formula):
                definition = self._definitions.get(name)
                if isinstance(definition, Lag):
                    lines[name] = f"_past(_{name}, {definition.delay}, {definition.starts_empty}, t, _state)"
                elif definition and name not in lines:
                    define(definition)
                    lines[name] = definition

        define(result := ", ".join(formulas))
        body = [f"{', '.join(self._states)}, = _state", *map(" = ".join, lines.items()), f"return [{result}]"]
        # The formulas are the benchmarks' own. Python reads them, so jaxepi's parser is under test too.
        exec("\n ".join(["def _function(t, _state):", *body]), self._scope)  # noqa: S102
        return self._scope.pop("_function")
