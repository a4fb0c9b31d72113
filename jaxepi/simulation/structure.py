"""What a model's structure decides about its simulation, before any number is known."""

import math
from dataclasses import dataclass
from functools import cached_property

from jaxepi.equations.flows import Pulse
from jaxepi.equations.form import Equations
from jaxepi.model.expression import ZERO, Expr
from jaxepi.model.packing import Packing
from jaxepi.simulation.age.delay_lines import MAX_DELAY_LINES
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.stages import StageChain, chain_for
from jaxepi.simulation.columns import CUMULATIVE, RT
from jaxepi.simulation.rt import Rt
from jaxepi.simulation.scaling import Scaling


@dataclass(frozen=True, eq=False)
class Structure:
    equations: Equations
    origins: dict[str, Origin]
    history: dict[str, Expr]
    recorded: tuple[str, ...] = ()  # compartments whose inflow is kept, with every signal, for the whole run
    observed: tuple[str, ...] = ()  # a name for each of the system's observed formulas
    rt: Rt | None = None

    @cached_property
    def families(self) -> dict[str, tuple[str, ...]]:
        """For each compartment that has one. A compartment with a dose at an age is at least its own."""
        found = (
            (name, ageing.family or (name,) * bool(ageing.doses))
            for name, ageing in self.equations.compartments.items()
        )
        return {name: family for name, family in found if family}

    @cached_property
    def chains(self) -> dict[str, StageChain]:
        found = {
            name: chain_for(ageing, self.origins[name])
            for name, ageing in self.equations.compartments.items()
        }
        return {name: chain for name, chain in found.items() if chain and name not in self.families}

    @cached_property
    def meshed(self) -> tuple[str, ...]:
        """Compartments that need cells. The others are exact."""
        return tuple(
            name
            for name, ageing in self.equations.compartments.items()
            if name not in self.chains
            and (
                name in self.families
                or not ageing.is_stepwise
                or len(ageing.breakpoints[0]) >= MAX_DELAY_LINES
            )
        )

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.equations)

    @cached_property
    def groups(self) -> int:
        return math.prod(map(len, self.equations.strata))

    @cached_property
    def pulses(self) -> tuple[tuple[Pulse, ...], ...]:
        """Each pulse of the model's list, as its flows from one or more sources."""
        flows = self.equations.pulses
        entries = dict.fromkeys(flow.entry for flow in flows)
        return tuple(tuple(flow for flow in flows if flow.entry == entry) for entry in entries)

    def cohort_count(self, compartment: str, passed: tuple[str, ...] = ()) -> float:
        """How many cohorts can enter an aged compartment, or its family."""
        family = self.families.get(compartment, (compartment,))
        count = float(any(self.origins[name].newcomers is not ZERO for name in family))
        arrivals = [
            flow
            for flow in self.equations.flows
            if flow.target in family and not self.equations.carries_age(flow)
        ]
        for pulse in {flow.entry: flow for flow in self.equations.pulses if flow in arrivals}.values():
            # Each group may send its own, at times of its own.
            is_staggered = any(time.indices for time in pulse.times) and (
                pulse.route or compartment in self.families
            )
            count += math.inf if pulse.repeats or is_staggered else len(pulse.times)
        gates = [flow for flow in arrivals if flow.kind in ("after", "dose")]
        for flow, source in ((flow, str(flow.source)) for flow in gates):
            count += flow.kind == "after" and self.origins[source].density is not None
            count += 0 if source in (*passed, *family) else self.cohort_count(source, (*passed, *family))
        # Where only some of a cohort take a gate, each round through it makes another.
        splits = any(
            flow.route or flow.source in self.families or compartment in self.families for flow in gates
        )
        return math.inf if count and splits else count

    @cached_property
    def saved(self) -> Packing:
        """What is saved at each time."""
        equations = self.equations
        return Packing(
            {name: equations.strata_of[name] for name in equations.compartments}
            | {CUMULATIVE.of(name).name: equations.strata_of[name] for name in equations.flow_names}
            | dict.fromkeys((*[RT.name] * bool(self.rt), *self.observed), ())
        )

    @cached_property
    def peaks(self) -> Packing:
        return Packing({name: self.equations.strata_of[name] for name in self.equations.infected})

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return self.saved.names
