"""The one form of the equations.

A compartment is a number x, or where its age matters a density u(a, t). With a row for all densities:

    x' = f(y, t)        (d/dt + d/da) u = u A(a, y, t)        u(0, t) = b(y, t)

The *signals* y are all that a formula can read of the population: the sizes, the integrals of W(a) u over age, and
the lags of any formula of those. Besides, u jumps at given ages, and x and u at given times. `flows` has the terms of
which f, A, b and the jumps are made.

A is block diagonal. Each block is a *family*: the compartments among which people move and keep their age. Most
families have one member. A model with groups has the equations of one group here, and `model.across` maps a solver
over the others; a model without is one group.

The form is symbolic and needs no JAX. No number of a sweep is in it but as a name.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from jaxepi.equations.flows import AgeJump, Change, Flow, Flux, Pulse, Rate
from jaxepi.equations.graph import strong_components
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ZERO, Expr, size, total, walk
from jaxepi.model.flows import WrittenFlow
from jaxepi.model.strata import Stratum

Term = TypeVar("Term", bound=Flow)


def _those(term: type[Term], flows: Iterable[Flow]) -> tuple[Term, ...]:
    return tuple(flow for flow in flows if isinstance(flow, term))


@dataclass(frozen=True)
class Compartment:
    """One compartment's own terms: every way out of it, and the integrals over its ages that formulas read."""

    name: str
    exits: tuple[Flow, ...]
    integrals: tuple[Expr, ...]
    # Itself and those with which it exchanges people of any age, if there are such moves.
    family: tuple[str, ...] = ()

    @cached_property
    def rates(self) -> tuple[Rate, ...]:
        return _those(Rate, self.exits)

    @cached_property
    def drains(self) -> tuple[Flux, ...]:
        """The fluxes out of it. Unlike a rate, one can take more people than there are."""
        return _those(Flux, self.exits)

    @cached_property
    def pulses(self) -> tuple[Pulse, ...]:
        return _those(Pulse, self.exits)

    @cached_property
    def doses(self) -> tuple[AgeJump, ...]:
        return tuple(jump for jump in _those(AgeJump, self.exits) if not jump.is_final)

    @cached_property
    def after(self) -> AgeJump | None:
        """The exit that everyone takes at a fixed age, if there is one."""
        return next((jump for jump in _those(AgeJump, self.exits) if jump.is_final), None)

    @property
    def jumps(self) -> tuple[AgeJump, ...]:
        """In the order in which they act if their ages are equal: the doses, and then the end of the stay."""
        return (*self.doses, self.after) if self.after else self.doses

    @cached_property
    def hazard(self) -> Expr:
        """The sum of its rates."""
        return total(flow.amount for flow in self.rates)

    @cached_property
    def formulas(self) -> tuple[Expr, ...]:
        """The rates, shares and weights that vary with age."""
        every = (*(flow.amount for flow in self.exits), *(node.args[0] for node in self.integrals))
        return tuple(dict.fromkeys(formula for formula in every if formula.has_age))

    @cached_property
    def breakpoints(self) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        """Where those jump or bend: ages in closed form, and formulas that change sign at the other such ages."""
        return algebra.breakpoints(self.formulas, AGE)

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether all is constant between breakpoints that are known in closed form."""
        return all(map(algebra.is_stepwise, self.formulas)) and not self.breakpoints[1]

    @property
    def has_kept_ages(self) -> bool:
        """Whether anyone enters its density past age 0, or leaves it by a dose."""
        return bool(self.family or self.doses)

    @property
    def is_aged(self) -> bool:
        """Whether it needs a density. If not, its size says all."""
        return bool(self.formulas or self.jumps or self.family)


@dataclass(frozen=True)
class Equations:
    """Lowered flows, whose formulas read only inputs, the age, the time and the signals."""

    names: tuple[str, ...]  # of the compartments
    infected: tuple[str, ...]
    flows: tuple[Flow, ...]
    conditions: tuple[tuple[Expr, str], ...]  # what a valid point makes true, and of which flow or parameter
    observed: tuple[Expr, ...] = ()  # further formulas whose signals must be kept track of
    strata: tuple[Stratum, ...] = ()
    # Of each compartment and each named flow.
    strata_of: Mapping[str, tuple[Stratum, ...]] = field(default_factory=dict, hash=False)

    @cached_property
    def compartments(self) -> dict[str, Compartment]:
        integrals = [node for node in walk(*self.formulas) if node.op == "integral"]
        found = {
            name: Compartment(
                name,
                tuple(flow for flow in self.flows if flow.source == name),
                tuple(node for node in integrals if node.data == name),
            )
            for name in self.names
        }
        # An age that is kept matters before the move if it matters after it.
        # So each pass joins two families along such a move, which may make further moves matter.
        while moves := [
            (str(flow.source), str(flow.target))
            for flow in self.flows
            if flow.keeps_age
            and found[str(flow.target)].is_aged
            and flow.source not in found[str(flow.target)].family
        ]:
            joined = {other for end in moves[0] for other in (end, *found[end].family)}
            family = tuple(name for name in self.names if name in joined)
            found |= {name: replace(found[name], family=family) for name in family}
        return found

    @cached_property
    def families(self) -> tuple[tuple[str, ...], ...]:
        """The blocks of A. Every compartment whose age matters is in one."""
        aged = (one for one in self.compartments.values() if one.is_aged)
        return tuple(dict.fromkeys(one.family or (one.name,) for one in aged))

    def family_of(self, compartment: str) -> tuple[str, ...]:
        """With itself among them, if need be alone."""
        return self.compartments[compartment].family or (compartment,)

    @cached_property
    def has_kept_ages(self) -> bool:
        return any(one.has_kept_ages for one in self.compartments.values())

    @cached_property
    def components(self) -> dict[str, tuple[str, ...]]:
        """Each compartment's connected component in the graph of flows. Only within one is the unit the same."""
        moves = [(flow.source, flow.target) for flow in self.flows if flow.source and flow.target]
        found = strong_components(sorted(self.names), [*moves, *((end, start) for start, end in moves)])
        return {name: component for name in self.names for component in found if name in component}

    def crossed_strata(self, flows: Iterable[Flow]) -> tuple[Stratum, ...]:
        """The strata along which these flows link one group to another, in the model's order."""
        crossed = {stratum for flow in flows for stratum in flow.crossed_strata}
        return tuple(stratum for stratum in self.strata if stratum in crossed)

    @cached_property
    def rates(self) -> tuple[Rate, ...]:
        return _those(Rate, self.flows)

    @cached_property
    def fluxes(self) -> tuple[Flux, ...]:
        """All of them, including the births."""
        return _those(Flux, self.flows)

    @cached_property
    def jumps(self) -> tuple[AgeJump, ...]:
        return _those(AgeJump, self.flows)

    @cached_property
    def doses(self) -> tuple[AgeJump, ...]:
        return tuple(jump for jump in self.jumps if not jump.is_final)

    @cached_property
    def afters(self) -> tuple[AgeJump, ...]:
        return tuple(jump for jump in self.jumps if jump.is_final)

    @cached_property
    def pulses(self) -> tuple[Pulse, ...]:
        return _those(Pulse, self.flows)

    @cached_property
    def pulses_by_entry(self) -> tuple[tuple[Pulse, ...], ...]:
        """An entry of the model's list gives a pulse from each of its sources, and those act together."""
        entries = dict.fromkeys(pulse.entry for pulse in self.pulses)
        return tuple(tuple(pulse for pulse in self.pulses if pulse.entry == entry) for entry in entries)

    @cached_property
    def continuous(self) -> tuple[Flow, ...]:
        """The flows that go on at all times: all but the pulses."""
        return tuple(flow for flow in self.flows if not isinstance(flow, Pulse))

    def carries_age(self, flow: Flow | WrittenFlow) -> bool:
        """Whether people keep their age, and it matters where they arrive. Such a flow is a term of A, and not of b."""
        return flow.keeps_age and self.compartments[str(flow.target)].is_aged

    @cached_property
    def formulas(self) -> tuple[Expr, ...]:
        amounts = (flow.amount for flow in self.flows)
        others = (formula for flow in self.flows for formula in flow.formulas)
        return tuple(dict.fromkeys((*amounts, *others, *self.observed)))

    @cached_property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self.flows if flow.name))

    @cached_property
    def signals(self) -> tuple[Expr, ...]:
        """Those of the present: every compartment's size, and every integral that is read."""
        integrals = (node for compartment in self.compartments.values() for node in compartment.integrals)
        return (*map(size, self.names), *integrals)

    @cached_property
    def lags(self) -> tuple[Expr, ...]:
        """The signals of the past, inner ones first."""
        return tuple(node for node in walk(*self.formulas) if node.op == "lag")

    @cached_property
    def thresholds(self) -> dict[Expr, str]:
        """The comparisons of signals that switch a rate or a flux, inner ones first, each with its flow's place."""
        return {
            node: flow.place
            for flow in self.flows
            if isinstance(flow, Rate | Flux)
            for node in walk(flow.amount)
            if node.op in ("less", "less_equal")
            and node.has_state
            and all(one.is_own for one in node.indices)
        }

    @cached_property
    def infections(self) -> tuple[Flow, ...]:
        """The flows that make new cases: into an infected compartment, from anywhere else."""
        return tuple(
            flow for flow in self.flows if flow.target in self.infected and flow.source not in self.infected
        )

    def needs_infection(self, formula: Expr) -> bool:
        """Whether a formula is zero when nobody is infected."""
        return algebra.without(formula, self.infected) is ZERO

    @cached_property
    def spontaneous(self) -> tuple[Flow, ...]:
        """Flows into or out of the infected compartments that go on with nobody infected."""
        drains = (flow for flow in self.fluxes if flow.source in self.infected)
        return tuple(flow for flow in (*self.infections, *drains) if not self.needs_infection(flow.amount))

    def mapped(self, change: Change) -> Equations:
        """With a change made to every formula. A flux that is then in proportion to its source becomes a rate."""
        changed = (flow.mapped(change) for flow in self.flows)
        flows = tuple(flow.simplified() if isinstance(flow, Flux) else flow for flow in changed)
        return replace(self, flows=flows, observed=tuple(map(change, self.observed)))
