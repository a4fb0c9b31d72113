"""The parts of a closed population that each keep their number of people.

Among closed compartments the flows make a directed graph, and everyone ends up in one of its closed communicating
classes. Each class, with the compartments that drain into it, has one periodic state for each number of people. If a
compartment leads to several classes, its people are shared out by the phase at which the run starts, and no periodic
equation can tell how.
"""

from collections.abc import Collection

from jaxepi.equations.graph import reached, strong_components
from jaxepi.equations.subsystems import Subsystem
from jaxepi.errors import InputError
from jaxepi.model import algebra


def closed_sets(uninfected: Subsystem, closed: Collection[str]) -> list[tuple[str, ...]]:
    """Each class of the `closed` compartments, with those that lead to it."""
    members = [name for name in uninfected.members if name in closed]
    # Births lead from the compartments that they are in proportion to.
    edges = [
        (source, flow.target)
        for flow in uninfected.equations.flows
        for source in (
            [flow.source] if flow.source else [one.data for one in algebra.signals_in(flow.amount)]
        )
        if source in members and flow.target in members
    ]
    reach = {name: reached([name], edges) for name in members}
    classes = [set(one) for one in strong_components(members, edges) if reach[one[0]] == set(one)]
    for name in members:
        if sum(end <= reach[name] for end in classes) > 1:
            raise InputError(
                f"period: the population is closed, and people in {name} can end up in more than one place, "
                "so its state depends on its history. Simulate instead"
            )
    return sorted(tuple(name for name in members if end <= reach[name]) for end in classes)
