"""The populations of a model, such as hosts, vectors and a reservoir, and what fixes the size of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, apply, size, total, walk


@dataclass(frozen=True)
class Population:
    """Compartments that exchange people, and so are counted in one unit."""

    members: tuple[str, ...]
    uninfected: tuple[str, ...]
    hosts: tuple[str, ...]  # where its cases come from. A reservoir has none
    is_closed: bool  # nothing but the start fixes its size
    is_density_dependent: bool  # it breeds, and crowding limits it. If neither, arrivals fix its size


@lru_cache(maxsize=256)
def populations_of(rest: Equations) -> tuple[Population, ...]:
    """Groups of compartments that all descend from each other, by moves in either direction or by births."""
    parents = {compartment: {compartment} for compartment in rest.compartments}
    for flow in rest.flows:
        if flow.source and flow.target:
            parents[flow.source].add(flow.target)
            parents[flow.target].add(flow.source)
        elif flow.target:
            parents[flow.target].update(
                _hosts(rest, flow) if flow.target in rest.infected else _read(flow.amount)
            )
    return tuple(_population(rest, members) for members in _classes(parents))


def has_rival_strains(rest: Equations) -> bool:
    """Whether some new cases cannot lead to all the others, or cases of one kind can take over those of another."""
    parents = {compartment: {compartment} for compartment in rest.infected}
    for flow in (flow for flow in rest.flows if flow.target in parents):
        if flow.source not in parents:
            alone = {name: algebra.without(flow.amount, parents.keys() - {name}) for name in parents}
            parents[str(flow.target)] |= {name for name in parents if alone[name] is not ZERO}
        elif rest.needs_infection(flow.amount):
            return True
        else:
            parents[str(flow.target)].add(flow.source)
    targets = {flow.target for flow in rest.infections}
    return sum(not targets.isdisjoint(members) for members in _classes(parents)) > 1


def _classes(parents: dict[str, set[str]]) -> list[tuple[str, ...]]:
    """The strongly connected components of a graph, by Warshall's closure."""
    reach = {name: set(found) for name, found in parents.items()}
    for middle in reach:
        for found in reach.values():
            if middle in found:
                found |= reach[middle]
    return list(dict.fromkeys(tuple(b for b in reach if b in reach[a] and a in reach[b]) for a in reach))


def sized_by_start(rest: Equations) -> tuple[Population, ...]:
    """The closed populations whose size matters: hosts, and bystanders that a formula reads."""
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
    return bool(sized_by_start(rest)) and all(one.is_closed for one in populations_of(rest) if one.uninfected)


def _read(formula: Expr) -> list[str]:
    return [signal.data for signal in algebra.signals_in(formula)]


def _hosts(rest: Equations, infection: Flow) -> list[str]:
    """A birth of cases has hosts if it stops without the uninfected. Shedding does not."""
    if infection.source:
        return [infection.source]
    read = [name for name in _read(infection.amount) if name not in rest.infected]
    return read if algebra.without(infection.amount, read) is ZERO else []


def offspring_terms(rest: Equations, birth: Expr, members: tuple[str, ...]) -> algebra.Terms | None:
    """Births for each unit of the members' sizes and integrals, and the rest under ONE, if births are so linear."""
    own = [signal for signal in algebra.signals_in(birth) if signal.data in members]
    terms = algebra.linear_terms(birth, own, in_all_groups=True)
    if terms is None or any(
        weight.has_state or any(index.stratum not in rest.strata_of[signal.data] for index in weight.indices)
        for signal in own
        for weight in signal.args
    ):
        return None
    return None if any(terms[signal].has_state for signal in terms if signal is not ONE) else terms


def _population(rest: Equations, members: tuple[str, ...]) -> Population:
    uninfected = tuple(member for member in members if member not in rest.infected)
    hosts = (host for flow in rest.infections if flow.target in members for host in _hosts(rest, flow))
    flows = [flow.mapped(lambda tree: algebra.without(tree, rest.infected)) for flow in rest.flows]
    births = [flow.amount for flow in flows if flow.source is None and flow.target in uninfected]
    exits = [flow for flow in flows if flow.source in uninfected]
    linear = [terms for birth in births if (terms := offspring_terms(rest, birth, members)) is not None]

    def net_growth(member: str) -> Expr:
        born = total(terms.get(size(member), ZERO) for terms in linear)
        return born - total(
            part for flow in exits if flow.source == member and not flow.target for part in flow.formulas
        )

    # Crowding may act on births, on deaths, or on moves between stages that breed or die differently.
    is_density_dependent = any(name in members for birth in births for name in _read(birth)) and (
        len(linear) < len(births)
        or any(
            not flow.target or net_growth(str(flow.source)) is not net_growth(flow.target)
            for flow in exits
            if flow.amount.has_state
        )
    )
    is_closed = (
        bool(uninfected) and not is_density_dependent and all(ONE not in _nonzero(terms) for terms in linear)
    )
    return Population(members, uninfected, tuple(dict.fromkeys(hosts)), is_closed, is_density_dependent)


def _nonzero(terms: algebra.Terms) -> list[Expr]:
    return [key for key, value in terms.items() if value is not ZERO]


def is_net_of_deaths(equations: Equations, flow: Flow) -> bool:
    """Whether births may be negative, as r*N*(1 - N/K) is above K."""
    if flow.source or flow.target in equations.infected or equations.compartments[str(flow.target)].is_aged:
        return False
    own = size(str(flow.target))
    return own in flow.amount.leaves and any(
        node.op in ("subtract", "log") and node.has_state for node in walk(flow.amount)
    )


def gain_and_loss(birth: Expr) -> tuple[Expr, Expr]:
    """Two formulas, neither negative, whose difference is the births: r*N and r*N*N/K, for r*N*(1 - N/K)."""

    @cache
    def parts(node: Expr) -> tuple[Expr, Expr]:
        if node.op in ("size", "integral", "exp"):
            return node, ZERO
        if node.has_state and node.op in ("add", "subtract", "negative", "multiply", "divide", "log"):
            first, last = node.args[0], node.args[-1]
            (up, down), (other_up, other_down) = parts(first), parts(last)
            match node.op:
                case "add":
                    return up + other_up, down + other_down
                case "subtract":
                    return up + other_down, down + other_up
                case "negative":
                    return down, up
                case "log":
                    return apply("log1p", first), apply("log1p", ONE / first)
                case "divide":
                    other_up, other_down = _signed(ONE / last)
            return up * other_up + down * other_down, up * other_down + down * other_up
        return _signed(node)

    return parts(birth)


def _signed(node: Expr) -> tuple[Expr, Expr]:
    is_negative = apply("less", node, ZERO)
    return apply("where", is_negative, ZERO, node), apply("where", is_negative, -node, ZERO)
