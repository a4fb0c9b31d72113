"""Random models with groups. jaxepi gets them with subscripts, and the reference with every group written out."""

from itertools import product
from typing import Any

import numpy as np

from benchmarks.honesty import stays
from benchmarks.honesty.case import Case, log_uniform, stream
from benchmarks.reference.equations import Equations, Pulse, Times

_RANGES = {
    "contacts": (0.7, 6),
    "mean_I": (1, 4),
    "mean_R": (8, 60),
    "mean_V": (8, 60),
    "cases": (1e-6, 1e-2),
    "death": (0.004, 0.05),
}


class _Grouped:
    """An open SVIR model. Stays are Erlang, so a move that keeps the age keeps the phase."""

    def __init__(self, random: np.random.Generator, period: float | None) -> None:
        self.count = count = int(random.integers(2, 6))
        self.groups = range(1, count + 1)
        self.phases = {"S": 1} | {name: int(random.choice([1, 1, 2, 3])) for name in "VIR"}
        self.flows: list[dict[str, Any]] = []
        self.equations = Equations()
        self.traits = [f"{count} groups", *(f"{name} Erlang {n}" for name, n in self.phases.items() if n > 1)]
        mixing = log_uniform(random, 0.02, 1, count**2).reshape(count, count) + np.eye(count)
        self.arrays = {
            "mixing[age, age]": (mixing / mixing.mean()).tolist(),
            "size[age]": (log_uniform(random, 0.02, 2, count) / count).tolist(),
            "vaccination[age]": log_uniform(random, 0.002, 0.1, count).tolist(),
        }
        self.season = f"(1 + 0.4*cos(2*pi*t/{period}))" if period else "1"
        self._people(random.random() < 0.4)
        self._infection(float(random.choice([0, 0.25])))
        if random.random() < 0.7:
            self._ageing(log_uniform(random, 0.01, 0.3, count).tolist())
        if period:
            self._campaign(random.uniform(0, 0.7, count).tolist(), period)

    def states(self, name: str, group: int) -> list[str]:
        return [f"{name}_{group}_{phase}" for phase in range(self.phases[name])]

    def rate(self, source: str, target: str | None, written: str, spelt_out: str, **keys: str) -> None:
        """`spelt_out` has {} for the group."""
        self.flows.append({"from": source, **({"to": target} if target else {}), "rate": written, **keys})
        for group in self.groups:
            for state in self.states(source, group):
                self.equations.rate(state, target and self.states(target, group)[0], spelt_out.format(group))

    def _people(self, is_born_young: bool) -> None:
        equations = self.equations
        self.flows.append({"to": "S[age]", "total": "death*size[age]"})
        for group, size in zip(self.groups, self.arrays["size[age]"], strict=True):
            equations.flow(None, f"S_{group}_0", f"death*{size}")
            equations.initial[f"S_{group}_0"] = str(size)
        if is_born_young:
            self.flows.append({"to": "S[1]", "total": "death/3"})
            equations.flow(None, "S_1_0", "death/3")
        for name in self.phases:
            self.rate(name, None, "death", "death")
            equations.columns |= {f"{name}[{group}]": self.states(name, group) for group in self.groups}
            equations.columns[name] = [state for group in self.groups for state in self.states(name, group)]
        self.rate("S", "V", "vaccination[age]", "vaccination_{}")
        for name, onward in ("VS", "IR", "RS"):
            mean, count = f"mean_{name}", self.phases[name]
            stay = stays.erlang(mean, count) if count > 1 else stays.exponential(mean)
            self.flows.append({"from": name, "to": onward, **stay.flow})
            for group in self.groups:
                states = self.states(name, group)
                for state, after in zip(states, [*states[1:], f"{onward}_{group}_0"], strict=True):
                    equations.rate(state, after, f"{count}/{mean}")

    def _infection(self, leak: float) -> None:
        equations = self.equations
        equations.infected, equations.initial["I_1_0"] = equations.columns["I"], "cases"
        for group, row in zip(self.groups, self.arrays["mixing[age, age]"], strict=True):
            terms = [
                f"{entry}*{state}" for other, entry in enumerate(row, 1) for state in self.states("I", other)
            ]
            equations.definitions[f"force_{group}"] = f"{self.season}*contacts/mean_I*({' + '.join(terms)})"
            equations.forces.append(f"force_{group}")
        self.rate("S", "I", "force[age]", "force_{}")
        if leak:
            self.rate("V", "I", f"{leak}*force[age]", f"{leak}*force_{{}}")
            self.traits.append("leaky")

    def _ageing(self, rates: list[float]) -> None:
        self.arrays["ageing[age]"] = rates
        self.flows += [{"from": name, "to": f"{name}[age+1]", "rate": "ageing[age]"} for name in self.phases]
        for name, group in product(self.phases, self.groups[:-1]):
            for state, older in zip(self.states(name, group), self.states(name, group + 1), strict=True):
                self.equations.rate(state, older, str(rates[group - 1]))
        self.traits.append("ageing")

    def _campaign(self, reach: list[float], period: float) -> None:
        self.arrays["reach[age]"] = reach
        self.flows.append({"from": "S", "to": "V", "fraction": "reach[age]", "first": 3.3, "every": period})
        for group, share in zip(self.groups, reach, strict=True):
            self.equations.pulses.append(
                Pulse(f"S_{group}_0", f"V_{group}_0", str(share), Times("3.3", str(period)))
            )
        self.traits.append("period")


def grouped_case(seed: int, number: int, count: int, period: float | None = None) -> Case:
    """Each point also draws the last group's rate of vaccination, as an element."""
    draft = _Grouped(stream(seed, number, "groups"), period)
    last, rates = f"vaccination[{draft.count}]", draft.arrays["vaccination[age]"]
    table = {
        name: log_uniform(stream(seed, number, "values", name), *ends, count).tolist()
        for name, ends in (_RANGES | {last: (0.002, 0.1)}).items()
    }
    model = {
        "strata": {"age": draft.count},
        "compartments": [f"{name}[age]" for name in draft.phases],
        "infected": ["I"],
        "flows": draft.flows,
        "parameters": {
            "force[age]": f"{draft.season}*contacts/mean_I*sum(mixing[age, h]*I[h] for h in age)",
            **draft.arrays,
        },
    }
    sweep = {
        "model": model,
        "table": {"columns": table},
        "simulate": {"until": 100, "every": 2, "initial": {"S[age]": "size[age]", "I[1]": "cases"}},
        "outputs": {"equilibrium": True, "growth_rate": True} | ({"period": period} if period else {}),
    }
    points = [
        {name: table[name][index] for name in _RANGES}
        | {f"vaccination_{group}": rate for group, rate in enumerate([*rates[:-1], table[last][index]], 1)}
        for index in range(count)
    ]
    return Case(
        str(number),
        draft.traits,
        sweep,
        draft.equations,
        points,
        np.arange(0.0, 101, 2),
        ["I", "I[1]"],
        {},
        period,
    )
