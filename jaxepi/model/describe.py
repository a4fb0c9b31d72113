"""A model's flows, written out as the equations that they amount to."""

import re
from collections.abc import Mapping
from typing import Any

from jaxepi.model.flows import Flow
from jaxepi.model.model import Model
from jaxepi.model.names import Resolver
from jaxepi.model.profile import in_words
from jaxepi.model.system import System, bind


def describe(model: Model) -> str:
    """The equations and parameters, to hold against a paper."""
    flows = model._flows
    # Numbers stay symbols here, so that a default of 0 does not hide a term.
    numbers = {
        word for word, value in model.parameters.items() if isinstance(value, float) and "[" not in word
    }
    resolver = Resolver(
        model, numbers | (model._mentioned - {*model._words, *model.compartments, *model.strata})
    )
    writer = _Writer(model, bind(resolver))
    lines = [f"{model.name}: {model.description}" if model.description else model.name, ""]
    lines += [f"  {line}" for compartment in model.compartments for line in writer.equations(compartment)]
    lines += [f"  {writer.pulse(flow)}" for flow in flows if flow.kind == "fraction"]
    lines += ["", f"infected: {', '.join(model.infected)}"]
    for name in model.flow_names:
        lines.append(
            f"flow {name} = {' + '.join(writer.people(flow) for flow in flows if flow.name == name)}"
        )
    lines += ["", "parameters:"]
    for word, value in model.parameters.items():
        notes = (
            [f"from {model.bounds[word][0]:g} to {model.bounds[word][1]:g}"] if word in model.bounds else []
        )
        notes += [] if word in resolver.used else ["not used"]
        lines.append(f"  {word} = {_text(value)}" + (f"    ({', '.join(notes)})" if notes else ""))
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return in_words(value)
    if callable(value):
        return f"{getattr(value, '__name__', 'function')}(...)"
    return value if isinstance(value, str) else f"{float(value):.12g}"


def _factor(text: str) -> str:
    """Text that is safe to multiply."""
    outside = text
    while (shorter := re.sub(r"\([^()]*\)", "", outside)) != outside:
        outside = shorter
    return f"({text})" if re.search(r"[-+−<>≤≥=/ ]", outside) else text


def _sum(gains: list[str], losses: list[str]) -> str:
    return (" + ".join(gains) + "".join(f" - {loss}" for loss in losses)).strip() or "0"


class _Writer:
    def __init__(self, model: Model, system: System) -> None:
        self.model, self.system = model, system
        self.bound = dict(zip(model._flows, system.flows, strict=True))

    def written(self, flow: Flow) -> Mapping[str, Any]:
        return self.model._written_flows[flow.entry - 1]

    def amount(self, flow: Flow) -> str:
        written = self.written(flow)
        if flow.kind == "rate" and "after" in written:
            ((family, moments),) = written["after"].items()
            return f"hazard_{family}(a; mean {_text(moments['mean'])}, sd {_text(moments['sd'])})"
        return _factor(_text(written["fraction" if flow.kind == "dose" else flow.kind]))

    def people(self, flow: Flow) -> str:
        """How many a flow moves in a unit of time."""
        if flow.kind == "total":
            return self.amount(flow)
        if flow.kind == "after":
            return f"{flow.source}(t, {self.amount(flow)})"
        if self.bound[flow].amount.has_age:
            return f"∫ {self.amount(flow)}*{flow.source}(t, a) da"
        return f"{self.amount(flow)}*{flow.source}"

    def equations(self, name: str) -> list[str]:
        steady = [flow for flow in self.model._flows if flow.kind != "fraction"]
        gains = [self.people(flow) for flow in steady if flow.target == name]
        exits = [flow for flow in steady if flow.source == name]
        if not self.system.ageing[name].is_aged:
            return [f"d{name}/dt = {_sum(gains, [self.people(flow) for flow in exits])}"]
        rates = [
            self.amount(flow) + (f"/{name}" if flow.kind == "total" else "")
            for flow in exits
            if flow.kind != "after"
        ]
        loss = f"-{_factor(' + '.join(rates))}*{name}(t, a)" if rates else "0"
        limit = "".join(f",  for a < {self.amount(flow)}" for flow in exits if flow.kind == "after")
        return [
            f"(∂/∂t + ∂/∂a) {name}(t, a) = {loss}{limit}",
            f"    {name}(t, 0) = {_sum(gains, [])},  {name} = ∫ {name}(t, a) da",
        ]

    def pulse(self, flow: Flow) -> str:
        written = self.written(flow)
        if flow.repeats:
            times = f"{_text(written['first'])} and every {_text(written['every'])} after"
        else:
            times = ", ".join(map(_text, written["at"]))
        return (
            f"at t = {times}: a share {self.amount(flow)} of {flow.source} goes to {flow.target or 'death'}"
        )
