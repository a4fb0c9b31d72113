"""A system at rest, as a network in which each compartment passes on what enters it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, apply, constant, name, rewrite, size, walk
from jaxepi.model.flows import Flow
from jaxepi.model.system import System

GROWTH = name("growth rate")  # of the outbreak whose transmission is being discounted


class NoSteadyState(InputError):
    """The model can be simulated, but has no R0 as it is given."""


def why_unsteady(system: System) -> str | None:
    """Why a system has no R0 or steady state, if it has none."""
    if system.strata or any(ageing.family or ageing.doses for ageing in system.ageing.values()):
        return "steady states are not available with groups, keep_age or at_age"
    for flow in system.flows:
        if flow.kind == "fraction":
            return f"{flow.place} is a pulse, so the model has no steady state and no R0"
        if any(node.op == "time" for node in walk(flow.amount)):
            return f"{flow.place} depends on the time t, so the model has no steady state and no R0"
    for flow in system.spontaneous:
        advice = (
            f" If people in {flow.source} carry the infection, list it in `infected`." if flow.source else ""
        )
        is_drain = flow.source in system.infected
        return f"{flow.place} goes on with nobody infected, so R0 is not defined.{'' if is_drain else advice}"
    return None


def require_steady(system: System) -> None:
    if reason := why_unsteady(system):
        raise NoSteadyState(reason)


@dataclass(frozen=True)
class Network:
    """Some compartments and their flows, with no lag left in them."""

    system: System
    members: tuple[str, ...]
    breeds: bool = True  # whether births in proportion to the population are links of the network

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        return tuple(
            flow for flow in self.system.flows if flow.source in self.members or flow.target in self.members
        )

    @cached_property
    def fertility(self) -> dict[Flow, algebra.Terms]:
        """Births that are linear in the population. Solved as links, they keep a constant population exactly."""
        found = {}
        for flow in self.flows:
            if flow.source is None and self.breeds:
                signals = algebra.signals_in(flow.amount)
                terms = algebra.linear_terms(flow.amount, signals)
                if terms is not None and not any(
                    weight.has_state for signal in signals for weight in signal.args
                ):
                    found[flow] = terms
        return found

    @cached_property
    def is_closed(self) -> bool:
        """Whether nothing but the start fixes the size of the population."""
        births = (flow for flow in self.flows if flow.source is None)
        return all(flow in self.fertility and self.fertility[flow].get(ONE, ZERO) is ZERO for flow in births)

    @cached_property
    def unknowns(self) -> tuple[Expr, ...]:
        """The sizes and integrals that rates depend on. Once they are given, the balance is linear."""
        formulas = [flow.amount for flow in self.flows if flow not in self.fertility]
        return tuple(signal for signal in algebra.signals_in(*formulas) if signal.data in self.members)


def _as_rates(system: System) -> System:
    """A total that reads its source, or takes from all its ages, acts as a rate. Any other is taken as it stands."""

    def converted(flow: Flow) -> Flow:
        if flow.kind != "total" or flow.source is None:
            return flow
        if size(flow.source) not in flow.amount.leaves and not system.ageing[flow.source].is_aged:
            return flow
        return replace(
            flow, kind="rate", amount=flow.amount / apply("maximum", size(flow.source), constant(1e-37))
        )

    return replace(system, flows=tuple(map(converted, system.flows)))


def at_rest(system: System) -> System:
    """The past is as the present."""
    return _as_rates(
        system.mapped(lambda formula: rewrite(formula, lambda n: n.args[0] if n.op == "lag" else n))
    )


def growing(system: System) -> System:
    """In a small outbreak that grows exponentially, the past held less infection than the present."""

    def discounted(node: Expr) -> Expr:
        if node.op != "lag":
            return node
        value, delay = node.args
        uninfected = algebra.without(value, system.infected)
        return uninfected + apply("exp", -(GROWTH * delay)) * (value - uninfected)

    return _as_rates(system.mapped(lambda formula: rewrite(formula, discounted)))


def disease_free(rest: System) -> Network:
    emptied = rest.mapped(lambda formula: algebra.without(formula, rest.infected))
    members = tuple(compartment for compartment in rest.compartments if compartment not in rest.infected)
    kept = tuple(flow for flow in emptied.flows if {flow.source, flow.target}.isdisjoint(rest.infected))
    return Network(replace(emptied, flows=kept), members)


def is_closed(system: System) -> bool:
    return disease_free(at_rest(system)).is_closed
