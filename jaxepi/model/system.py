"""A model with its names looked up: what the solvers read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, COMPARISONS, ONE, ZERO, Expr, apply, constant, size, walk
from jaxepi.model.flows import Flow
from jaxepi.model.names import Resolver


@dataclass(frozen=True)
class Ageing:
    """All that depends on the time spent in one compartment."""

    compartment: str
    exits: tuple[Flow, ...]  # every flow out of it, whether or not it reads the age
    integrals: tuple[Expr, ...]

    @cached_property
    def after(self) -> Flow | None:
        return next((flow for flow in self.exits if flow.kind == "after"), None)

    @cached_property
    def rates(self) -> tuple[Flow, ...]:
        return tuple(flow for flow in self.exits if flow.kind == "rate")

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
        return bool(self.formulas) or self.after is not None


@dataclass(frozen=True)
class System:
    """Flows whose formulas read only inputs, age, time and the population."""

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[Flow, ...]
    conditions: tuple[tuple[Expr, str], ...]  # what a valid point makes true, and of which flow or parameter
    observed: tuple[Expr, ...] = ()  # further formulas whose signals must be kept track of

    @cached_property
    def formulas(self) -> tuple[Expr, ...]:
        return (*(flow.amount for flow in self.flows), *self.observed)

    @cached_property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self.flows if flow.name))

    @cached_property
    def ageing(self) -> dict[str, Ageing]:
        integrals = [node for node in walk(*self.formulas) if node.op == "integral"]
        return {
            compartment: Ageing(
                compartment,
                tuple(flow for flow in self.flows if flow.source == compartment),
                tuple(node for node in integrals if node.data == compartment),
            )
            for compartment in self.compartments
        }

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
    flows = tuple(_resolved(flow, resolver) for flow in model._flows)
    for compartment in model.compartments:
        if sum(flow.source == compartment and flow.kind == "after" for flow in flows) > 1:
            raise InputError(f"flows: everyone leaves {compartment} at its `after`, so it can have only one")

    formulas = [formula for flow in flows for formula in flow.formulas]
    conditions: dict[Expr, str] = {}
    for word, (low, high) in model.bounds.items():
        if word in resolver.used and resolver.meaning(word).is_fixed:
            conditions[_between(low, resolver.meaning(word), high)] = word
    # NaN fails every comparison, so it could pass for a breakpoint that never comes.
    conditions |= {apply("equal", node, node): node.data for node in walk(*formulas) if node.op == "name"}
    for flow in flows:
        tests = {_between(0, time, None): "a time" for time in flow.times}
        if flow.repeats:
            tests[apply("less", ZERO, flow.times[1])] = "`every`"
        if flow.amount.is_fixed:
            highest = {"fraction": 1.0, "after": float("inf")}.get(flow.kind)
            tests[_between(0, flow.amount, highest)] = f"the `{flow.kind}`"
        for test, what in tests.items():
            conditions.setdefault(test, f"{what} of {flow.place}")
    for lag in (node for node in walk(*formulas, *observed) if node.op == "lag"):
        conditions.setdefault(_between(0, lag.args[1], None), "the delay of a lag()")
    conditions.pop(ONE, None)
    return System(model.compartments, model.infected, flows, tuple(conditions.items()), observed)


def _between(low: float, value: Expr, high: float | None) -> Expr:
    """The test that a value lies within bounds. With no upper one, it must be finite."""
    below = (
        apply("less", value, constant(float("inf")))
        if high is None
        else apply("less_equal", value, constant(high))
    )
    return apply("logical_and", apply("less_equal", constant(low), value), below)


def _resolved(written: Flow, resolver: Resolver) -> Flow:
    place = written.place
    flow = written.mapped(lambda tree: resolver.tree(tree, place, written.text))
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
        raise InputError(f"{place}: `after` and the times of a pulse may depend on parameters only")
    for node in walk(flow.amount):
        if node.op in COMPARISONS and node.has_age and node.has_state:
            raise InputError(
                f"{place}: the age `a` can be compared with parameters and `t`, not with the population"
            )
    return _per_head(flow)


def _per_head(flow: Flow) -> Flow:
    """A total that is in proportion to its source is a rate, which can neither drain it nor be 0/0."""
    rate = algebra.divided(flow.amount, size(flow.source)) if flow.kind == "total" and flow.source else None
    return flow if rate is None else replace(flow, kind="rate", amount=rate)
