"""The cheapest scheme that is right for each compartment. No other module asks which one it has.

stages        the age shows only in weights such as a^2 exp(-c a), and in an `after`      exact
delay lines   all is constant between a few breakpoints, or the age does not matter       exact
cells         anything else, and wherever people keep their age or take a dose
"""

from collections.abc import Mapping

from jaxepi.equations.form import Compartment, Equations
from jaxepi.simulation.age.cells import Cells
from jaxepi.simulation.age.delay_lines import DelayLines
from jaxepi.simulation.age.erlang import chain_for
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.scheme import AgeScheme
from jaxepi.simulation.age.stages import Stages
from jaxepi.simulation.setting import Setting

_MOST_STRETCHES = 8  # with more delay lines than this, cells compile and run faster


def needs_mesh(compartment: Compartment, origin: Origin) -> bool:
    """Whether no scheme is exact in age, so that the result depends on the resolution of a mesh."""
    if compartment.has_kept_ages:
        return True
    if compartment.is_stepwise:
        breakpoints, _ = compartment.breakpoints
        return len(breakpoints) + 1 > _MOST_STRETCHES
    return chain_for(compartment, origin) is None


def scheme_for(
    name: str,
    equations: Equations,
    origins: Mapping[str, Origin],
    setting: Setting,
    is_scaled: bool,
    rank: int,
) -> AgeScheme:
    """For the whole family of a compartment.

    `is_scaled` says whether it counts in the infected's units. `rank` is that of its first delay, and orders events
    that fall together: see `Setting.early`.
    """
    compartment, origin = equations.compartments[name], origins[name]
    if needs_mesh(compartment, origin):
        return Cells(equations, equations.family_of(name), origins, setting, is_scaled, rank)
    if chain := chain_for(compartment, origin):
        return Stages(compartment, chain, origin, setting, is_scaled, rank)
    is_recounted = name in equations.infected  # since a few spurious cases could start an epidemic
    return DelayLines(compartment, origin, setting, is_recounted, is_scaled, rank)
