"""A model under construction. Each part is stated once, and written both as jaxepi's model and as `Equations`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from benchmarks.honesty.stays import Phase, Stay
from benchmarks.reference.equations import Equations, Hold, Lag, Pulse, Times


class Range(NamedTuple):
    """A parameter is drawn evenly on a log scale. Its dimension is a power of each unit."""

    low: float
    high: float
    time: int = 0
    people: int = 0
    own: int = 0  # the unit of the compartment that has its own


class Term(NamedTuple):
    """`factor * (fading*a)^power * exp(-fading*a)`, with a power of 0 or 1."""

    factor: str
    fading: str
    power: int = 0


class _Exit(NamedTuple):
    target: str | None
    rate: str
    is_constant: bool


@dataclass
class Compartment:
    is_infected: bool = False
    has_own_unit: bool = False  # it does not count people
    stay: Stay | None = None
    onward: str | None = None  # where the stay leads
    exits: list[_Exit] = field(default_factory=list)  # that compete with the stay, at any age alike
    terms: dict[str, Term] = field(default_factory=dict)

    @property
    def phases(self) -> list[Phase]:
        return self.stay.phases if self.stay else [Phase("1")]


class Draft:
    """Formulas must mean the same to Python and to jaxepi, and hold in any units."""

    def __init__(self, until: float, period: float | None = None) -> None:
        """With a `period`, all that follows the time repeats after it."""
        self.until, self.period = until, period
        self.traits: list[str] = []
        self.ranges: dict[str, Range] = {}
        self.compartments: dict[str, Compartment] = {}
        self.initial: dict[str, str] = {}
        self.flows: list[dict[str, Any]] = []
        self.formulas: dict[str, str] = {}
        self.series: dict[str, tuple[list[float], list[float]]] = {}  # times in the natural unit, and values
        self.equations = Equations()
        self.has_rest = True
        # The force of infection is the sum of the sources times the product of the factors.
        self.sources, self.factors = ["I"], ["beta"]

    def draw(self, name: str, low: float, high: float, **dimension: int) -> str:
        self.ranges[name] = Range(low, high, **dimension)
        return name

    def cycle(self, name: str, low: float, high: float, count: int = 1) -> str:
        """A time after which something repeats: `count` times in the period, if there is one."""
        return self.define(name, f"period/{count}") if self.period else self.draw(name, low, high, time=1)

    def define(self, name: str, formula: str) -> str:
        self.formulas[name] = self.equations.definitions[name] = formula
        return name

    def people(self) -> list[str]:
        return [name for name, compartment in self.compartments.items() if not compartment.has_own_unit]

    def birth(self, target: str, total: str) -> None:
        self.flows.append({"to": target, "total": total})
        if self.compartments[target].is_infected:  # jaxepi's R0 counts this as a generation of infection
            self.equations.definitions["divisor"], total = "1", f"{total}/divisor"
        self.equations.flow(None, target, total)

    def rate(self, source: str, target: str | None, rate: str, is_constant: bool = True, **keys: str) -> None:
        self.flows.append({"from": source, **({"to": target} if target else {}), "rate": rate, **keys})
        self.compartments[source].exits.append(_Exit(target, rate, is_constant))

    def infect(self, source: str, rate: str) -> None:
        target = "E" if "E" in self.compartments else "I"
        self.rate(source, target, rate, is_constant=False, name="infections")
        self.equations.flow(None, "count", f"{rate}*{source}")
        self.equations.columns["cumulative_infections"] = self.equations.counters = ["count"]

    def pulse(self, target: str, fraction: str, first: str, every: str) -> None:
        """From S, whose people have no age."""
        self.flows.append({"from": "S", "to": target, "fraction": fraction, "first": first, "every": every})
        self.equations.pulses.append(Pulse("S_0", target, fraction, Times(first, every)))
        self.has_rest = False

    def lag(self, name: str, formula: str, delay: str) -> str:
        self.formulas[name], self.equations.definitions[name] = (
            f"lag({formula}, {delay})",
            Lag(formula, delay),
        )
        return name

    def integral(self, name: str, compartment: str, *terms: Term) -> str:
        """A term with a power needs a stay without delays."""
        named = {f"{name}{index}": term for index, term in enumerate(terms)}
        self.compartments[compartment].terms |= named
        weights = (f"{t.factor}*{f'{t.fading}*a*' * t.power}exp(-{t.fading}*a)" for t in terms)
        self.formulas[name] = f"integral({compartment}, {' + '.join(weights)})"
        self.equations.definitions[name] = " + ".join(
            f"{t.factor}*{key}p{t.power}" for key, t in named.items()
        )
        return name

    def finish(self) -> dict[str, Any]:
        """Completes the equations, and returns the model without its drawn parameters."""
        self.define("force", f"{'*'.join(self.factors)}*({' + '.join(self.sources)})")
        self.equations.initial = self.initial
        for name, compartment in self.compartments.items():
            if compartment.stay:
                self.flows.append({"from": name, "to": compartment.onward, **compartment.stay.flow})
            self._reduce(name, compartment)
        return {
            "compartments": list(self.compartments),
            "infected": [name for name, each in self.compartments.items() if each.is_infected],
            "flows": self.flows,
            "parameters": self.formulas,
        }

    def _reduce(self, name: str, compartment: Compartment) -> None:
        """A weight exp(-c*a) is a copy of the phases that also fades at the rate c.

        A copy that takes in what fades from the first has the weight c*a*exp(-c*a).
        """
        equations = self.equations
        entered = [self._phases(name, compartment, compartment.exits, compartment.onward)]
        equations.columns[name] = entered[0]
        unseen = [each._replace(target=None) for each in compartment.exits]
        for key, term in compartment.terms.items():
            last = self._phases(f"{key}p{term.power}", compartment, [*unseen, _Exit(None, term.fading, True)])
            entered.append(self._phases(f"{key}p0", compartment, unseen) if term.power else last)
            for state, faded in zip(entered[-1], last, strict=True) if term.power else ():
                equations.rate(state, faded, term.fading)
        equations.entries[name] = {
            state: phase.share
            for states in entered
            for state, phase in zip(states, compartment.phases, strict=True)
            if phase.share
        }

    def _phases(
        self, name: str, compartment: Compartment, exits: list[_Exit], onward: str | None = None
    ) -> list[str]:
        equations, states = self.equations, [f"{name}_{index}" for index in range(len(compartment.phases))]
        equations.definitions[name] = " + ".join(states)
        equations.infected += states * compartment.is_infected
        for index, (state, phase) in enumerate(zip(states, compartment.phases, strict=True)):
            target = onward if phase.is_last else states[index + 1]
            for each in exits:
                equations.rate(state, each.target, each.rate)
            if phase.rate:
                equations.rate(state, target, phase.rate)
            if phase.delay:
                equations.holds[state] = Hold(phase.delay, self._survival(state, exits, phase.delay), target)
        return states

    def _survival(self, state: str, exits: list[_Exit], delay: str) -> str:
        hazard = " + ".join(["0", *(each.rate for each in exits)])
        if all(each.is_constant for each in exits):
            return f"exp(-({hazard})*{delay})"
        self.has_rest = False  # the model has one, but a cumulative hazard does not
        self.equations.flow(None, f"{state}_hazard", hazard)
        self.equations.definitions[f"{state}_entry"] = Lag(f"{state}_hazard", delay)
        return f"exp({state}_entry - {state}_hazard)"
