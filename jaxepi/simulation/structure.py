"""What a model's structure decides about its simulation, before any number is known."""

import math
from dataclasses import dataclass
from functools import cached_property

from jaxepi.equations.flows import Pulse
from jaxepi.equations.form import Equations
from jaxepi.model.expression import ZERO, Expr, walk
from jaxepi.model.packing import Packing
from jaxepi.simulation.age.delay_lines import MAX_DELAY_LINES
from jaxepi.simulation.age.origin import Origin
from jaxepi.simulation.age.stages import StageChain, chain_for
from jaxepi.simulation.columns import CUMULATIVE, RT
from jaxepi.simulation.rt import Rt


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
    def scaled(self) -> tuple[str, ...]:
        """Compartments held as multiples of a common factor, whose logarithm cannot underflow.

        That needs the flows among them to shrink with them, which imported cases do not. And the members of a
        family must count in one unit.
        """
        infected = set(self.equations.infected)
        is_mixed = any(
            not infected.isdisjoint(one) and not infected.issuperset(one) for one in self.families.values()
        )
        return () if self.equations.spontaneous or is_mixed else self.equations.infected

    @cached_property
    def components(self) -> dict[str, tuple[str, ...]]:
        """For each compartment, those that flows join it to. They count in one unit, and others may not."""
        component: dict[str, tuple[str, ...]] = {name: (name,) for name in self.equations.compartments}
        for flow in self.equations.flows:
            if flow.source and flow.target:
                joined = tuple(sorted({*component[flow.source], *component[flow.target]}))
                component |= dict.fromkeys(joined, joined)
        return component

    def is_scaled(self, formula: Expr) -> bool:
        return bool(self.scaled) and self.equations.needs_infection(formula)

    @cached_property
    def is_logarithmic(self) -> bool:
        """Whether the factor follows the infected within a step, which takes their exponential growth out of it.

        Where they have a past it changes between steps only: they can then run out at a finite time. So it
        does where they count in several units, since their sum then grows at a pace that depends on those.
        """
        has_past = any(self.equations.compartments[name].is_aged for name in self.scaled)
        has_one_unit = len({self.components[name] for name in self.scaled}) == 1
        return has_one_unit and not has_past and not any(map(self.is_scaled, self.equations.lags))

    @cached_property
    def is_scale_alone(self) -> bool:
        """Whether the common factor says all that there is to say of the infected."""
        first, *others = self.equations.infected
        return self.is_logarithmic and not others and not self.equations.strata_of[first]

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
    def thresholds(self) -> dict[Expr, str]:
        """The comparisons of the population that switch a flow, inner ones first, each with its flow's place."""
        return {
            node: flow.place
            for flow in self.equations.flows
            if flow.kind in ("rate", "total")
            for node in walk(flow.amount)
            if node.op in ("less", "less_equal")
            and node.has_state
            and all(one.is_own for one in node.indices)
        }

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
