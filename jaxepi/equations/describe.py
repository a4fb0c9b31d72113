"""A model's flows, written out as the equations that they amount to."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxepi.equations.form import Equations
from jaxepi.equations.lowering import lower
from jaxepi.model import terms
from jaxepi.model.flows import WrittenFlow
from jaxepi.model.model import Model
from jaxepi.model.names import Resolver
from jaxepi.model.profile import in_words
from jaxepi.model.strata import SUBSCRIPTS
from jaxepi.model.subscripts import spelling

_SUDDEN = ("fraction", "dose")  # the kinds of flow that are written as events, and not as terms
_MOST_SHOWN = 8  # entries of a list


def describe(model: Model) -> str:
    """The equations and parameters, to hold against a paper."""
    # Numbers stay symbols here, so that a default of 0 does not hide a term.
    numbers = {key for key, value in model.parameters.items() if isinstance(value, float)}
    labels = (label for stratum in model._strata for label in stratum.labels)
    resolver = Resolver(
        model, numbers | (model._mentioned - {*model._words, *model.compartments, *model.strata, *labels})
    )
    writer, used = _Writer(model, lower(resolver)), resolver.used
    lines = [f"{model.name}: {model.description}" if model.description else model.name, ""]
    lines += [f"  {line}" for compartment in model.compartments for line in writer.equations(compartment)]
    lines += [f"  {writer.pulse(flow)}" for flow in model._flows if flow.kind in _SUDDEN]
    lines += [
        "",
        *(f"{name}: {_listing(labels)} ({len(labels):,} groups)" for name, labels in model.strata.items()),
    ]
    lines += [
        f"infected: {', '.join(model.infected)}",
        *map(writer.count, model.flow_names),
        "",
        "parameters:",
    ]
    for key, value in model.parameters.items():
        low, high = model._bounds_of(key, (-math.inf, math.inf))
        notes = [f"from {low:g} to {high:g}"] * (math.isfinite(low) or math.isfinite(high))
        notes += [] if key in used else ["not used"]
        lines.append(f"  {key} = {_text(value)}" + (f"    ({', '.join(notes)})" if notes else ""))
    return "\n".join(lines)


def _listing(entries: Sequence[Any]) -> str:
    shown = entries if len(entries) <= _MOST_SHOWN else [*entries[:2], "...", entries[-1]]
    return ", ".join(map(_text, shown))


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return in_words(value)
    if isinstance(value, list | tuple):
        return f"[{_listing(value)}]"
    if callable(value):
        return f"{getattr(value, '__name__', 'function')}(...)"
    return value if isinstance(value, str) else f"{float(value):.12g}"


def _factor(text: str) -> str:
    """Text that is safe to multiply."""
    outside = re.sub(SUBSCRIPTS, "", text)
    while (shorter := re.sub(r"\([^()]*\)", "", outside)) != outside:
        outside = shorter
    return f"({text})" if re.search(r"[-+−<>≤≥=/ ]", outside) else text


def _sum(gains: list[str], losses: list[str]) -> str:
    return (" + ".join(gains) + "".join(f" - {loss}" for loss in losses)).strip() or "0"


class _Writer:
    """Turns the flows, as the user wrote them, into text. The lowered equations only say whose age matters."""

    def __init__(self, model: Model, equations: Equations) -> None:
        self.model, self.form = model, equations
        self.by_age = {flow.entry for flow in equations.flows if flow.amount.has_age}

    def written(self, flow: WrittenFlow) -> Mapping[str, Any]:
        return self.model._written_flows[flow.entry - 1]

    def amount(self, flow: WrittenFlow) -> str:
        """Its rate, total, share or stay, as text that is safe to multiply."""
        written = self.written(flow)
        if flow.kind == "rate" and "after" in written:
            ((family, moments),) = written["after"].items()
            return f"hazard_{family}(a; mean {_text(moments['mean'])}, sd {_text(moments['sd'])})"
        return _factor(_text(written["fraction" if flow.kind == "dose" else flow.kind]))

    def end(self, flow: WrittenFlow, is_source: bool) -> str:
        """Its source or its target, with subscripts."""
        name, at = (flow.source, flow.source_at) if is_source else (flow.target, flow.target_at)
        return terms.subscripted(name, self.model._strata_of[name], at) if name else "death"

    def people(self, flow: WrittenFlow) -> str:
        """How many a flow moves in a unit of time."""
        if flow.kind == "total":
            return self.amount(flow)
        source = self.end(flow, True)
        if flow.kind == "after":
            return f"{source}(t, {self.amount(flow)})"
        if flow.kind == "dose":
            return f"{self.amount(flow)}*{source}(t, {_text(self.written(flow)['at_age'])})"
        if flow.entry in self.by_age:
            return f"∫ {self.amount(flow)}*{source}(t, a) da"
        return f"{self.amount(flow)}*{source}"

    def hazard(self, flow: WrittenFlow) -> str:
        return self.amount(flow) + (f"/{self.end(flow, True)}" if flow.kind == "total" else "")

    def term(self, flow: WrittenFlow, text: str, is_source: bool) -> str:
        """The text as a term of its source's equation or its target's, summed over any other groups."""
        name, at = (flow.source, flow.source_at) if is_source else (flow.target, flow.target_at)
        indices = terms.indices_of(flow, self.amount(flow), self.model._strata)
        if is_source:
            text = "".join(f"{test}*" for test in terms.has_target(flow)) + text
        return terms.seen_from(text, indices, self.model._strata_of[str(name)], at)

    def count(self, name: str) -> str:
        """The line that defines a named flow."""
        strata, parts = self.model._flow_strata[name], []
        for flow in (flow for flow in self.model._flows if flow.name == name):
            home, at = (flow.source, flow.source_at) if flow.source else (str(flow.target), flow.target_at)
            subscripts = dict(zip(self.model._strata_of[home], at, strict=True))
            indices = terms.indices_of(flow, self.amount(flow), self.model._strata)
            parts.append(
                terms.seen_from(self.people(flow), indices, strata, [subscripts[one] for one in strata])
            )
        return f"flow {spelling(name, strata)} = {' + '.join(parts)}"

    def equations(self, compartment: str) -> list[str]:
        """The lines of one compartment: an ODE, or a transport equation with its boundary condition."""
        name = spelling(compartment, self.model._strata_of[compartment])
        entries = [
            flow for flow in self.model._flows if flow.target == compartment and flow.kind != "fraction"
        ]
        gains = [
            self.term(flow, self.people(flow), False) for flow in entries if not self.form.carries_age(flow)
        ]
        exits = [
            flow for flow in self.model._flows if flow.source == compartment and flow.kind not in _SUDDEN
        ]
        if not self.form.compartments[compartment].is_aged:
            return [
                f"d{name}/dt = {_sum(gains, [self.term(flow, self.people(flow), True) for flow in exits])}"
            ]
        carried = [
            self.term(flow, f"{self.hazard(flow)}*{self.end(flow, True)}(t, a)", False)
            for flow in entries
            if self.form.carries_age(flow) and flow.kind in ("rate", "total")
        ]
        rates = [self.term(flow, self.hazard(flow), True) for flow in exits if flow.kind != "after"]
        losses = [f"{_factor(' + '.join(rates))}*{name}(t, a)"] if rates else []
        change = _sum(carried, losses) if carried or not rates else f"-{losses[0]}"
        limits = "".join(self.limit(flow) for flow in exits if flow.kind == "after")
        return [
            f"(∂/∂t + ∂/∂a) {name}(t, a) = {change}{limits}",
            f"    {name}(t, 0) = {_sum(gains, [])},  {name} = ∫ {name}(t, a) da",
            *(
                f"    at a = {self.amount(flow)}: {self.move(flow)}"
                for flow in entries
                if self.form.carries_age(flow) and flow.kind == "after"
            ),
        ]

    def limit(self, flow: WrittenFlow) -> str:
        """The range of ages that an `after` leaves to an equation."""
        is_partial = any(one.op == "constant" for one in flow.source_at)
        return f",  for a < {self.amount(flow)}" + f" in {self.end(flow, True)}" * is_partial

    def pulse(self, flow: WrittenFlow) -> str:
        """The line of a pulse or a dose."""
        written = self.written(flow)
        if flow.kind == "dose":
            when = f"a = {_text(written['at_age'])}"
        elif flow.repeats:
            when = f"t = {_text(written['first'])} and every {_text(written['every'])} after"
        else:
            when = f"t = {', '.join(map(_text, written['at']))}"
        return f"at {when}: a share {self.amount(flow)} of {self.move(flow)}"

    def move(self, flow: WrittenFlow) -> str:
        keeps = ", and keeps its age" * self.form.carries_age(flow)
        return f"{self.end(flow, True)} goes to {self.end(flow, False)}{keeps}"
