"""A model with its names looked up: what the solvers read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import (
    AGE,
    COMPARISONS,
    ONE,
    ROUNDINGS,
    ZERO,
    Expr,
    apply,
    constant,
    name,
    size,
    walk,
)
from jaxepi.model.flows import Flow
from jaxepi.model.names import Resolver
from jaxepi.model.routes import routed
from jaxepi.model.strata import Stratum, array_input, split


@dataclass(frozen=True)
class Ageing:
    """All that depends on the time spent in one compartment."""

    compartment: str
    exits: tuple[Flow, ...]  # every flow out of it, whether or not it reads the age
    integrals: tuple[Expr, ...]
    family: tuple[str, ...] = ()  # the compartments among which people move and keep their age, if it is one

    @cached_property
    def after(self) -> Flow | None:
        return next((flow for flow in self.exits if flow.kind == "after"), None)

    @cached_property
    def rates(self) -> tuple[Flow, ...]:
        return tuple(flow for flow in self.exits if flow.kind == "rate")

    @cached_property
    def doses(self) -> tuple[Flow, ...]:
        return tuple(flow for flow in self.exits if flow.kind == "dose")

    @cached_property
    def formulas(self) -> tuple[Expr, ...]:
        """The rates, pulses and weights that vary with age."""
        every = (*(flow.amount for flow in self.exits), *(node.args[0] for node in self.integrals))
        return tuple(dict.fromkeys(formula for formula in every if formula.has_age))

    @cached_property
    def breakpoints(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        return algebra.breakpoints(self.formulas, AGE)

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether all is constant between breakpoints that are known in closed form."""
        return all(map(algebra.is_stepwise, self.formulas)) and not self.breakpoints[1]

    @property
    def is_aged(self) -> bool:
        return bool(self.formulas or self.after or self.doses or self.family)


@dataclass(frozen=True)
class System:
    """Flows whose formulas read only inputs, age, time and the population."""

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[Flow, ...]
    conditions: tuple[tuple[Expr, str], ...]  # what a valid point makes true, and of which flow or parameter
    observed: tuple[Expr, ...] = ()  # further formulas whose signals must be kept track of
    strata: tuple[Stratum, ...] = ()
    strata_of: Mapping[str, tuple[Stratum, ...]] = field(
        default_factory=dict, hash=False
    )  # compartments, named flows

    @cached_property
    def formulas(self) -> tuple[Expr, ...]:
        parts = (
            formula for flow in self.flows if flow.route for part in flow.route.parts for formula in part
        )
        return (*(flow.amount for flow in self.flows), *parts, *self.observed)

    @cached_property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self.flows if flow.name))

    @cached_property
    def ageing(self) -> dict[str, Ageing]:
        integrals = [node for node in walk(*self.formulas) if node.op == "integral"]
        found = {
            compartment: Ageing(
                compartment,
                tuple(flow for flow in self.flows if flow.source == compartment),
                tuple(node for node in integrals if node.data == compartment),
            )
            for compartment in self.compartments
        }
        # An age that is kept matters before the move if it matters after it.
        while moves := [
            (str(flow.source), str(flow.target))
            for flow in self.flows
            if flow.keeps_age
            and found[str(flow.target)].is_aged
            and flow.source not in found[str(flow.target)].family
        ]:
            joined = {other for end in moves[0] for other in (end, *found[end].family)}
            family = tuple(compartment for compartment in self.compartments if compartment in joined)
            found |= {compartment: replace(found[compartment], family=family) for compartment in family}
        return found

    def carries_age(self, flow: Flow) -> bool:
        """Whether people keep their age, and it matters where they arrive."""
        return flow.keeps_age and self.ageing[str(flow.target)].is_aged

    @cached_property
    def signals(self) -> tuple[Expr, ...]:
        """Every compartment's size, and every integral that is read."""
        integrals = (node for ageing in self.ageing.values() for node in ageing.integrals)
        return (*map(size, self.compartments), *integrals)

    @cached_property
    def lags(self) -> tuple[Expr, ...]:
        return tuple(node for node in walk(*self.formulas) if node.op == "lag")

    @cached_property
    def infections(self) -> tuple[Flow, ...]:
        return tuple(
            flow for flow in self.flows if flow.target in self.infected and flow.source not in self.infected
        )

    def needs_infection(self, formula: Expr) -> bool:
        """Whether a formula is zero when nobody is infected."""
        return algebra.without(formula, self.infected) is ZERO

    @cached_property
    def spontaneous(self) -> tuple[Flow, ...]:
        """Flows into or out of the infected compartments that go on with nobody infected."""
        drains = [flow for flow in self.flows if flow.source in self.infected and flow.kind == "total"]
        return tuple(
            flow
            for flow in (*self.infections, *drains)
            if flow.kind == "after" or not self.needs_infection(flow.amount)
        )

    def mapped(self, change: Callable[[Expr], Expr]) -> System:
        flows = tuple(_per_head(flow.mapped(change)) for flow in self.flows)
        return replace(self, flows=flows, observed=tuple(map(change, self.observed)))


def bind(resolver: Resolver, observed: tuple[Expr, ...] = ()) -> System:
    """The system of the resolver's model."""
    model = resolver.model
    resolved = [routed(flow, resolver) for flow in model._flows]
    flows = _with_afters_joined(
        [_checked(flow, written, resolver) for (flow, _), written in zip(resolved, model._flows, strict=True)]
    )

    formulas = [formula for flow in flows for formula in flow.formulas]
    conditions: dict[Expr, str] = {}
    for word, (low, high) in model.bounds.items():
        if split(word)[0] in resolver.used:
            conditions[resolver.everywhere(word, partial(_between, low, high=high))] = word
    # NaN fails every comparison, so it could pass for a breakpoint that never comes.
    for word in (node.data for node in walk(*formulas) if node.op == "name" and node.data in resolver.inputs):
        is_array = word == array_input(split(word)[0])
        conditions[resolver.everywhere(word, _is_number) if is_array else _is_number(name(word))] = word
    conditions |= {is_sound: f"the `{flow.kind}` of {flow.place}" for flow, is_sound in resolved}
    for flow in flows:
        tests = {_between(0, time, None): "a time" for time in flow.times}
        if flow.kind == "rate":
            tests = {apply("less", ZERO, moment): "the mean or the sd" for moment in flow.times}
        if flow.repeats:
            tests[apply("less", ZERO, flow.times[1])] = "`every`"
        if flow.amount.is_fixed:
            highest = {"fraction": 1.0, "dose": 1.0, "after": float("inf")}.get(flow.kind)
            tests[_between(0, flow.amount, highest)] = f"the `{flow.kind}`"
        for test, what in tests.items():
            conditions.setdefault(test, f"{what} of {flow.place}")
    for lag in (node for node in walk(*formulas, *observed) if node.op == "lag"):
        conditions.setdefault(_between(0, lag.args[1], None), "the delay of a lag()")
    conditions.pop(ONE, None)
    strata_of = {word: model._strata_of[word] for word in model.compartments} | model._flow_strata
    return System(
        model.compartments,
        model.infected,
        flows,
        tuple(conditions.items()),
        observed,
        model._strata,
        strata_of,
    )


def _with_afters_joined(flows: list[Flow]) -> tuple[Flow, ...]:
    """An `after` for some groups of a compartment is infinite for the others, so several can be one."""
    joined: dict[object, Flow] = {}
    for place, flow in enumerate(flows):
        first = joined.setdefault(flow.source if flow.kind == "after" else place, flow)
        if first is not flow:
            is_alike = (first.target, first.name, first.keeps_age, first.route) == (
                flow.target,
                flow.name,
                flow.keeps_age,
                flow.route,
            )
            if not is_alike or first.source_at == flow.source_at:
                raise InputError(
                    f"flows: everyone leaves {flow.source} at its `after`, so it can have only one"
                )
            joined[flow.source] = replace(first, amount=apply("minimum", first.amount, flow.amount))
    return tuple(joined.values())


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


def _checked(flow: Flow, written: Flow, resolver: Resolver) -> Flow:
    place = written.place
    culprits = [
        leaf.data for leaf in written.amount.leaves if leaf.op == "name" and leaf.data in resolver.used
    ]
    through = "".join(f" (through '{word}')" for word in sorted(culprits) if resolver.meaning(word).has_age)
    if flow.kind == "total" and flow.amount.has_age:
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
    return _per_head(flow)


def _per_head(flow: Flow) -> Flow:
    """A total that is in proportion to its source is a rate, which can neither drain it nor be 0/0."""
    if flow.kind != "total" or not flow.source:
        return flow
    parts, source = flow.route.parts if flow.route else (), size(flow.source)
    rate, *terms = (algebra.divided(amount, source) for amount in (flow.amount, *(term for term, _ in parts)))
    if rate is None or None in terms:
        return flow
    divided = tuple((term, spread) for term, (_, spread) in zip(terms, parts, strict=True) if term)
    return replace(flow, kind="rate", amount=rate, route=flow.route and replace(flow.route, parts=divided))
