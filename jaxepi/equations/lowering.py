"""From the flows as they are written to the one form of the equations. No solver reads a written flow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from jaxepi.equations.flows import AgeJump, Flow, Flux, Pulse, Rate
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.model.expression import COMPARISONS, ONE, ROUNDINGS, ZERO, Expr, apply, constant, name, walk
from jaxepi.model.flows import WrittenFlow
from jaxepi.model.names import Resolver
from jaxepi.model.routes import routed
from jaxepi.model.strata import array_input, split

Condition = tuple[Expr, str]  # a test that a valid point passes, and what it is a test of


def lower(resolver: Resolver, observed: tuple[Expr, ...] = ()) -> Equations:
    """The equations of the resolver's model, in which the signals of the `observed` formulas are kept track of too.

    What is wrong with the flows at every point is refused here. What may be wrong at some points only becomes one of
    the equations' `conditions`.
    """
    model = resolver.model
    resolved = [routed(flow, resolver) for flow in model._flows]
    for (flow, _), original in zip(resolved, model._flows, strict=True):
        _check(flow, original, resolver)
    written = _with_afters_joined([flow for flow, _ in resolved])
    flows = tuple(_lowered(flow, position) for position, flow in enumerate(written))

    formulas = [formula for flow in written for formula in flow.formulas]
    conditions = dict(_on_inputs(resolver, formulas))
    conditions |= {is_sound: f"the `{flow.kind}` of {flow.place}" for flow, is_sound in resolved}
    for flow, lowered in zip(written, flows, strict=True):
        for test, what in dict(_on_flow(flow, lowered)).items():
            conditions.setdefault(test, f"{what} of {flow.place}")
    for lag in (node for node in walk(*formulas, *observed) if node.op == "lag"):
        conditions.setdefault(_between(0, lag.args[1], None), "the delay of a lag()")
    conditions.pop(ONE, None)

    strata_of = {word: model._strata_of[word] for word in model.compartments} | model._flow_strata
    return Equations(
        model.compartments,
        model.infected,
        flows,
        tuple(conditions.items()),
        observed,
        model._strata,
        strata_of,
    )


def _lowered(flow: WrittenFlow, position: int) -> Flow:
    """The term for a flow. The `amount` of a written `after` is its age, and the one time of a dose is its age."""
    common: dict[str, Any] = {
        "source": flow.source,
        "target": flow.target,
        "route": flow.route,
        "keeps_age": flow.keeps_age,
        "name": flow.name,
        "entry": flow.entry,
        "position": position,
    }
    match flow.kind:
        case "total":
            return Flux(amount=flow.amount, **common).simplified()
        case "after":
            return AgeJump(amount=ONE, age=flow.amount, is_final=True, **common)
        case "dose":
            return AgeJump(amount=flow.amount, age=flow.times[0], **common)
        case "fraction":
            return Pulse(amount=flow.amount, times=flow.times, repeats=flow.repeats, **common)
    return Rate(amount=flow.amount, **common)


def _with_afters_joined(flows: Sequence[WrittenFlow]) -> tuple[WrittenFlow, ...]:
    """Join a compartment's `after`s. Each is infinite outside its own groups, so their minimum serves for all."""

    def destination(flow: WrittenFlow) -> tuple:
        return flow.target, flow.name, flow.keeps_age, flow.route

    joined: dict[object, WrittenFlow] = {}
    for place, flow in enumerate(flows):
        first = joined.setdefault(flow.source if flow.kind == "after" else place, flow)
        if first is flow:
            continue
        if destination(first) != destination(flow) or first.source_at == flow.source_at:
            raise InputError(f"flows: everyone leaves {flow.source} at its `after`, so it can have only one")
        joined[flow.source] = replace(first, amount=apply("minimum", first.amount, flow.amount))
    return tuple(joined.values())


def _check(flow: WrittenFlow, original: WrittenFlow, resolver: Resolver) -> None:
    """Refuse a flow that the form has no term for. The `original` has its names still, for the message."""
    place = original.place
    if flow.kind == "total" and flow.amount.has_age:
        words = (leaf.data for leaf in original.amount.leaves if leaf.op == "name")
        aged = sorted(word for word in words if word in resolver.used and resolver.meaning(word).has_age)
        through = "".join(f" (through '{word}')" for word in aged)
        advice = "Make it a `rate`, or use integral()" if flow.source else "The newborn have none"
        raise InputError(
            f"{place}: a `total` is taken from all ages, so it has no age `a`{through}. {advice}."
        )
    if not all(time.is_fixed for time in (flow.formulas if flow.kind == "after" else flow.times)):
        raise InputError(f"{place}: `after`, `at_age` and the times of a pulse may depend on parameters only")
    for node in walk(flow.amount):
        if node.op in (*COMPARISONS, *ROUNDINGS) and node.has_age and node.has_state:
            raise InputError(
                f"{place}: the age `a` can be compared with parameters and `t`, not with the population"
            )


def _on_inputs(resolver: Resolver, formulas: Sequence[Expr]) -> Iterator[Condition]:
    """That each parameter is within its bounds, and that each input is a number."""
    for word, (low, high) in resolver.model.bounds.items():
        if split(word)[0] in resolver.used:
            yield resolver.everywhere(word, partial(_between, low, high=high)), word
    # NaN fails every comparison, so it could pass for a breakpoint that never comes.
    for word in (node.data for node in walk(*formulas) if node.op == "name" and node.data in resolver.inputs):
        is_array = word == array_input(split(word)[0])
        yield resolver.everywhere(word, _is_number) if is_array else _is_number(name(word)), word


def _on_flow(written: WrittenFlow, flow: Flow) -> Iterator[Condition]:
    """That a flow's times are in range, and its amount too if the parameters alone decide it."""
    for time in written.times:
        if written.kind == "rate":  # a distributed stay
            yield apply("less", ZERO, time), "the mean or the sd"
        else:
            yield _between(0, time, None), "a time"
    if written.repeats:
        yield apply("less", ZERO, written.times[1]), "`every`"
    amount = written.amount if written.kind == "after" else flow.amount
    if amount.is_fixed:
        highest = {"fraction": 1.0, "dose": 1.0, "after": float("inf")}.get(written.kind)
        yield _between(0, amount, highest), f"the `{'rate' if isinstance(flow, Rate) else written.kind}`"


def _is_number(value: Expr) -> Expr:
    return apply("equal", value, value)


def _between(low: float, value: Expr, high: float | None) -> Expr:
    """The test that a value lies within bounds. With no upper one, it must be finite."""
    below = (
        apply("less", value, constant(float("inf")))
        if high is None
        else apply("less_equal", value, constant(high))
    )
    return apply("logical_and", apply("less_equal", constant(low), value), below)
