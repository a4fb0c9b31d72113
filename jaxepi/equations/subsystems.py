"""The two subsystems into which the equations fall near a disease-free state.

With nobody infected, the uninfected have equations of their own. To first order in a small outbreak, the infected obey
linear equations whose coefficients are read from that disease-free state, and do not act back on it. This block
triangular structure is what makes R0 a question about the infected alone (van den Driessche and Watmough 2002).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Compartment, Equations
from jaxepi.equations.impulses import impulses
from jaxepi.model import algebra
from jaxepi.model.expression import ZERO, Expr, size


@dataclass(frozen=True, eq=False)
class Subsystem:
    """Some of the flows, and the signals that are the unknowns of their equations."""

    equations: Equations
    unknowns: tuple[Expr, ...]

    @cached_property
    def members(self) -> dict[str, Compartment]:
        """The compartments that have an unknown, as they are with nobody infected.

        Their `integrals` are the unknown ones, and an exit `keeps_age` only if the age matters in another member.
        """
        equations = self.equations
        names = dict.fromkeys(signal.data for signal in self.unknowns if signal.op != "lag")
        densities = {jump.density for jump in equations.jumps}
        integrals = [
            signal for signal in self.unknowns if signal.op == "integral" and signal not in densities
        ]

        def exit_of(flow: Flow) -> Flow:
            emptied = flow.mapped(lambda formula: algebra.without(formula, equations.infected))
            return replace(emptied, keeps_age=flow.target in names and equations.carries_age(flow))

        return {
            name: replace(
                equations.compartments[name],
                exits=tuple(map(exit_of, equations.compartments[name].exits)),
                integrals=tuple(signal for signal in integrals if signal.data == name),
            )
            for name in names
        }

    @cached_property
    def plain(self) -> tuple[str, ...]:
        """The members whose age does not matter."""
        return tuple(name for name, member in self.members.items() if not member.is_aged)

    @cached_property
    def families(self) -> tuple[tuple[Compartment, ...], ...]:
        """The members whose age matters, gathered into the families among which people keep their age."""
        found: dict[tuple[str, ...], list[Compartment]] = {}
        for member in self.members.values():
            if member.is_aged:
                found.setdefault(member.family or (member.name,), []).append(member)
        return tuple(map(tuple, found.values()))

    @cached_property
    def impulses(self) -> Equations:
        """What its flows move at an instant."""
        return impulses(self.equations)


def outflows(flows: Iterable[Flow]) -> Iterator[Expr]:
    """All that is evaluated to move people along these flows, as formulas of signals."""
    for flow in flows:
        yield from map(flow.outflow, flow.amounts)
        yield from (branch.spread for branch in flow.branches)


def uninfected_subsystem(equations: Equations) -> Subsystem:
    """The equations with nobody infected. The unknowns are the uninfected's sizes, integrals and lags."""
    infected = set(equations.infected)
    flows = [flow for flow in equations.flows if infected.isdisjoint((flow.source, flow.target))]
    # A dose that infects takes nobody here, but an outbreak must know how many people reach its age.
    flows += [
        replace(jump, target=None, route=None, keeps_age=False)
        for jump in equations.jumps
        if jump in equations.infections
    ]
    emptied = replace(equations, flows=tuple(flows), observed=()).mapped(
        lambda formula: algebra.without(formula, infected)
    )
    # The flows of the infected count too, since an outbreak reads its coefficients from this subsystem.
    read = algebra.signals_in(*outflows((*emptied.flows, *_of_infected(equations))))
    densities = [jump.density for jump in emptied.jumps]
    others = tuple(signal for signal in read if signal.data not in infected and signal not in densities)
    sizes = (size(name) for name in equations.names if name not in infected)
    # Listing them as `observed` keeps them among the signals, even if no flow that is left reads them.
    return Subsystem(replace(emptied, observed=others), tuple(dict.fromkeys((*sizes, *others, *densities))))


def infected_subsystem(equations: Equations) -> Subsystem:
    """The flows into, among and out of the infected compartments, which are still to be linearised.

    The unknowns are only those signals that lead on to new cases. A compartment of cases who infect nobody may empty
    slowly, and must not set the rate at which an outbreak declines.
    """
    # Whoever recovers is lost to the outbreak, so the age that they keep is no reason to follow it before.
    flows = (
        flow if flow.target in equations.infected else replace(flow, keeps_age=False)
        for flow in _of_infected(equations)
    )
    equations = replace(equations, flows=tuple(flows), observed=())
    incidences = (flow.outflow(flow.amount) for flow in equations.infections)
    unknowns = list(dict.fromkeys(signal for one in incidences for signal in _causes(one, equations)))
    for signal in unknowns:  # a breadth-first search: the list grows as it is read
        for formula in _driving_formulas(signal, equations):
            unknowns += [cause for cause in _causes(formula, equations) if cause not in unknowns]
    return Subsystem(equations, tuple(unknowns))


def _of_infected(equations: Equations) -> list[Flow]:
    """The flows with an infected source or target."""
    infected = set(equations.infected)
    return [flow for flow in equations.flows if not infected.isdisjoint((flow.source, flow.target))]


def _causes(formula: Expr, equations: Equations) -> Iterator[Expr]:
    """The infected signals that can each make a formula other than 0. One that is only in a divisor cannot."""
    for leaf in sorted(formula.leaves):
        is_infected = leaf.op in ("size", "integral") and leaf.data in equations.infected
        if is_infected and (
            leaf is formula or algebra.without(formula, equations.infected, but=leaf) is not ZERO
        ):
            yield leaf
        if leaf.op == "lag" and equations.needs_infection(leaf):
            yield leaf


def _driving_formulas(signal: Expr, equations: Equations) -> Iterator[Expr]:
    """The formulas on whose past a signal depends."""
    if signal.op == "lag":
        yield signal.args[0]
        return
    for flow in (flow for flow in equations.flows if flow.target == signal.data):
        if not equations.carries_age(flow):
            yield flow.outflow(flow.amount)
        elif flow.source != signal.data:
            # They are followed from where they entered, so that compartment needs an unknown, if only one that is 0.
            yield Expr("integral", (ZERO,), flow.source)
    yield from (drain.amount for drain in equations.compartments[signal.data].drains)
