"""The families whose ages a network must follow, and the limit on their size."""

from jaxepi.age.sojourn import Subfamily
from jaxepi.equations.form import Equations
from jaxepi.equations.graph import reached
from jaxepi.equations.states import States
from jaxepi.equations.stationary import NoSteadyState
from jaxepi.model.scope import Scope
from jaxepi.steady.network import Network

# The work grows as the cube of the states, or with curves as that of the states in one tier times the stages.
_MOST_STATES, _MOST_IN_A_TIER = 1000, 100


def require_small_families(equations: Equations) -> None:
    for members in equations.families:
        moves = [flow for flow in equations.flows if flow.source in members and equations.carries_age(flow)]
        states = States(equations, Scope({}), members, moves)
        is_curved = not all(equations.compartments[member].is_stepwise for member in members)
        if len(states) > _MOST_STATES or (is_curved and len(states) > _MOST_IN_A_TIER * states.tiers):
            raise NoSteadyState(
                f"people keep their age among {len(states):,} groups of {', '.join(members)}. "
                f"Steady states are limited to {_MOST_STATES:,}, and with a smooth curve in `a` to {_MOST_IN_A_TIER} "
                "for each group of one stratum that people only climb, such as age bands"
            )


def subfamilies_of(network: Network, equations: Equations) -> list[Subfamily]:
    """Each family's members in the network. `equations` are those of the whole model, which say whose age matters."""
    closed = {member for one in network.populations if one.is_closed for member in one.members}
    entered = closed | {flow.target for flow in network.flows if not equations.carries_age(flow)}
    found = []
    for family in equations.families:
        members = tuple(member for member in family if member in network.members)
        entries = tuple(member for member in members if member in entered or len(family) == 1)
        exits = [flow for flow in network.exits if flow.source in members]
        moves = [flow for flow in exits if equations.carries_age(flow) and flow.target in members]
        visited = reached(entries, [(str(flow.source), str(flow.target)) for flow in moves])
        if members:
            taken = (tuple(flow for flow in flows if flow.source in visited) for flows in (exits, moves))
            found.append(Subfamily(members, entries, *taken))
    return found
