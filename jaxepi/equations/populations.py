"""The populations of a model, such as hosts, vectors and a reservoir, and what fixes the size of each.

There are three cases, and each needs its own treatment at rest:

    open                arrivals at a given rate balance the deaths, as in S' = b - d*S
    density-dependent   it breeds, and crowding limits it, as in N' = r*N*(1 - N/K)
    closed              nothing but its start fixes its size: it has no births, or they are in proportion to it

All this is read from the formulas, and holds for any values of the parameters. The equations have no lags.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from jaxepi.equations.births import offspring_terms
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.graph import strong_components
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, size, total


@dataclass(frozen=True)
class Population:
    """Compartments that exchange people, and so are counted in one unit."""

    members: tuple[str, ...]
    uninfected: tuple[str, ...]
    hosts: tuple[str, ...]  # the compartments that its cases come from. A reservoir has none
    is_closed: bool
    is_density_dependent: bool


@lru_cache(maxsize=256)
def populations_of(rest: Equations) -> tuple[Population, ...]:
    """Sets of compartments that all descend from each other, by moves in either direction or by births."""
    descents: list[tuple[str, str]] = []
    for flow in rest.flows:
        if flow.source and flow.target:
            descents += [(flow.source, flow.target), (flow.target, flow.source)]
        elif flow.target:
            parents = _hosts(rest, flow) if flow.target in rest.infected else _read(flow.amount)
            descents += [(parent, flow.target) for parent in parents]
    return tuple(_population(rest, members) for members in strong_components(rest.names, descents))


def has_rival_strains(rest: Equations) -> bool:
    """Whether some new cases cannot lead to all the others, or cases of one kind can take over those of another."""
    causes: list[tuple[str, str]] = []
    for flow in (flow for flow in rest.flows if flow.target in rest.infected):
        if flow.source not in rest.infected:
            alone = {
                name: algebra.without(flow.amount, set(rest.infected) - {name}) for name in rest.infected
            }
            causes += [(name, str(flow.target)) for name, amount in alone.items() if amount is not ZERO]
        elif rest.needs_infection(flow.amount):  # superinfection
            return True
        else:
            causes.append((str(flow.source), str(flow.target)))
    targets = {flow.target for flow in rest.infections}
    return sum(not targets.isdisjoint(strain) for strain in strong_components(rest.infected, causes)) > 1


def sized_by_start(rest: Equations) -> tuple[Population, ...]:
    """The closed populations whose size matters: hosts, and those that are never infected but that a formula reads."""
    read = {name for flow in rest.flows for name in _read(flow.amount)}

    def matters(population: Population) -> bool:
        members = set(population.members)
        births = [flow.amount for flow in rest.flows if flow.source is None and flow.target in members]
        is_bystander = population.members == population.uninfected and not any(
            map(rest.needs_infection, births)
        )
        return bool(members & set(population.hosts) or (is_bystander and members & read))

    return tuple(one for one in populations_of(rest) if one.is_closed and matters(one))


def is_wholly_closed(rest: Equations) -> bool:
    """Whether the start alone fixes the size of everything that is there without infection."""
    return bool(sized_by_start(rest)) and all(one.is_closed for one in populations_of(rest) if one.uninfected)


def _read(formula: Expr) -> list[str]:
    """The compartments whose sizes or integrals it reads."""
    return [signal.data for signal in algebra.signals_in(formula)]


def _hosts(rest: Equations, infection: Flow) -> list[str]:
    """Where an infection's cases come from. A birth of cases has hosts if it stops without them. Shedding does not."""
    if infection.source:
        return [infection.source]
    read = [name for name in _read(infection.amount) if name not in rest.infected]
    return read if algebra.without(infection.amount, read) is ZERO else []


def _population(rest: Equations, members: tuple[str, ...]) -> Population:
    """Its kind is decided by the flows that go on without infection."""
    uninfected = tuple(member for member in members if member not in rest.infected)
    hosts = (host for flow in rest.infections if flow.target in members for host in _hosts(rest, flow))
    flows = [flow.mapped(lambda tree: algebra.without(tree, rest.infected)) for flow in rest.flows]
    births = [flow.amount for flow in flows if flow.source is None and flow.target in uninfected]
    exits = [flow for flow in flows if flow.source in uninfected]
    linear = [terms for birth in births if (terms := offspring_terms(rest, birth, members)) is not None]

    def vital_rates(member: str) -> Expr:
        """A formula that is the same for two members if they breed and die alike."""
        born = total(terms.get(size(member), ZERO) for terms in linear)
        deaths = (flow for flow in exits if flow.source == member and not flow.target)
        return born - total(formula for flow in deaths for formula in flow.formulas)

    # Crowding may act on births, on deaths, or on moves between stages that breed or die differently.
    breeds = any(name in members for birth in births for name in _read(birth))
    crowding_moves = (
        not flow.target or vital_rates(str(flow.source)) is not vital_rates(flow.target)
        for flow in exits
        if flow.amount.has_state
    )
    is_density_dependent = breeds and (len(linear) < len(births) or any(crowding_moves))
    has_arrivals = any(terms.get(ONE, ZERO) is not ZERO for terms in linear)
    is_closed = bool(uninfected) and not is_density_dependent and not has_arrivals
    return Population(members, uninfected, tuple(dict.fromkeys(hosts)), is_closed, is_density_dependent)
