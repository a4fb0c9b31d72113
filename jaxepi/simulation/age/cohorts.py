"""How many cohorts a compartment must have room for.

A cohort is a point mass in age. One is made by the first people if they all have age 0, by each pulse, and by each
cohort that comes from another family by a dose or an `after`.
"""

import math
from collections.abc import Mapping

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.model.expression import ZERO
from jaxepi.simulation.age.origin import Origin


def cohort_count(
    equations: Equations, origins: Mapping[str, Origin], name: str, passed: tuple[str, ...] = ()
) -> float:
    """The most that can enter a compartment's family, or infinity. Those `passed` are counted already."""
    compartment, family = equations.compartments[name], equations.family_of(name)

    def enters(flow: Flow) -> bool:
        return flow.target in family and not equations.carries_age(flow)

    count = float(any(origins[member].newcomers is not ZERO for member in family))
    for pulse in {pulse.entry: pulse for pulse in equations.pulses if enters(pulse)}.values():
        # Each group may send its own, at times of its own.
        is_staggered = any(time.indices for time in pulse.times) and (pulse.route or compartment.family)
        count += math.inf if pulse.repeats or is_staggered else len(pulse.times)

    splits = False  # if only some of a cohort take a jump, each round through that jump makes another
    for jump in filter(enters, equations.jumps):
        source = equations.compartments[str(jump.source)]
        has_density = any(origins[member].density for member in equations.family_of(source.name))
        count += jump is source.after and has_density  # those who are too old at time 0
        if source.name not in (*passed, *family):
            count += cohort_count(equations, origins, source.name, (*passed, *family))
        splits |= bool(jump.route) or source.has_kept_ages or compartment.has_kept_ages
    return math.inf if count and splits else count
