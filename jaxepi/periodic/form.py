"""What a model's equations decide about its periodic thresholds before any number is known, and what is refused."""

from dataclasses import replace
from functools import cached_property

from jaxepi.equations.averaging import Averaged, averaged, reads_time
from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Compartment, Equations
from jaxepi.equations.impulses import lagged_stays, with_doses_at_their_ages
from jaxepi.equations.separation import separated
from jaxepi.equations.subsystems import Subsystem, infected_subsystem, outflows, uninfected_subsystem
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, Expr, walk

# A compartment with more breakpoints in age has a table, whose steps are small. The mesh does not follow those.
_MOST_FOLLOWED_AGES = 6
# Of a family that does not separate. Each multiplies the number of characteristics that are followed.
_MOST_AGES_UNSEPARATED = 20


class PeriodicForm:
    """The equations as two subsystems: the uninfected, whose periodic state is sought, and a small outbreak in it."""

    def __init__(self, lowered: Equations) -> None:
        _require_threshold(lowered)
        self._lowered = with_doses_at_their_ages(lowered)
        self.equations = _with_stays_as_jumps(self._lowered)
        self.infected = infected_subsystem(self.equations)
        uninfected = uninfected_subsystem(self.equations)
        # Whether the averaged model's steady state can serve as the disease-free one. It cannot if that changes in
        # time, or if a dose infects, which needs the density at its age.
        self.is_steady = not (
            uninfected.equations.pulses
            or reads_time(*uninfected.equations.formulas)
            or any(jump in self.equations.infections for jump in self.equations.jumps)
        )
        self.uninfected = Subsystem(replace(self.equations, flows=()), ()) if self.is_steady else uninfected
        self.families = (*self.uninfected.families, *self.infected.families)
        self._refuse_unsupported()

    @cached_property
    def _nodes_read(self) -> list[Expr]:
        emptied = (flow for member in self.infected.members.values() for flow in member.exits)
        return list(
            walk(*outflows((*self.uninfected.equations.flows, *self.infected.equations.flows, *emptied)))
        )

    @cached_property
    def signals(self) -> tuple[Expr, ...]:
        """The sizes, integrals and densities at an age that either subsystem reads."""
        return tuple(node for node in self._nodes_read if node.op in ("size", "integral"))

    @cached_property
    def lags(self) -> tuple[Expr, ...]:
        """Those that either subsystem reads, inner ones first."""
        return tuple(node for node in self._nodes_read if node.op == "lag")

    @cached_property
    def has_memory(self) -> bool:
        """Whether an outbreak's future depends on more than the present sizes of the infected compartments."""
        return bool(self.infected.families) or any(signal.op == "lag" for signal in self.infected.unknowns)

    @cached_property
    def is_separable(self) -> bool:
        """Whether the transport of every family separates into age and time."""
        return all(map(separated, self.families))

    @cached_property
    def delays(self) -> tuple[Expr, ...]:
        """The times after which a discontinuity causes another, in the order in which they act if they are equal."""
        found = [lag.args[1] for lag in self.lags]
        for member in (member for family in self.families for member in family):
            ages = member.breakpoints[0]
            found += [jump.age for jump in member.jumps]
            found += ages if len(ages) <= _MOST_FOLLOWED_AGES else ()
        return tuple(dict.fromkeys(found))

    @cached_property
    def averaged(self) -> Averaged:
        """Its disease-free state holds every size and integral of the uninfected that is read here."""
        densities = [jump.density for jump in self.equations.jumps]
        uninfected = (signal for signal in self.signals if signal.data not in self.equations.infected)
        return averaged(self._lowered, tuple(signal for signal in uninfected if signal not in densities))

    def _refuse_unsupported(self) -> None:
        for signal in self.signals:
            if signal.args and signal.args[0].is_dynamic:
                raise _unavailable(
                    signal.data, "a formula is not a sum of curves in age, each times a factor"
                )
        outbreak = self.infected.equations
        for flow in outbreak.infections:
            # The cases' past would be a function of two ages: that at infection, and the time since.
            if flow.target in self.infected.members and outbreak.carries_age(flow):
                raise _unavailable(flow.place, "new cases keep an age that matters while they are infected")
        for member in (member for family in self.infected.families for member in family):
            for drain in member.drains:  # its hazard is 0/0 with nobody infected
                raise _unavailable(drain.place, "a `total` takes cases whose age matters")
        for family in self.families:
            _refuse_long_profiles(family)
            if separated(family) is None:
                _require_characteristics(family)


def _unavailable(place: str, what: str) -> InputError:
    return InputError(f"period: thresholds are not available where {what}, as in {place}. Simulate instead")


def _require_threshold(equations: Equations) -> None:
    """R0 over a period needs a state without infection, and pulses that repeat."""
    for flow in equations.spontaneous:
        raise InputError(f"{flow.place} goes on with nobody infected, so R0 is not defined")
    for pulse in equations.pulses:
        if not pulse.repeats:
            raise InputError(f"period: {pulse.place} does not repeat. Give it `first` and `every`")


def _with_stays_as_jumps(equations: Equations) -> Equations:
    """With a jump in age for each fixed stay of cases that is written with lag()."""
    jumps: dict[Flow, Flow] = {}
    for flux, jump in lagged_stays(equations).items():
        if jump is None:
            raise _unavailable(flux.place, "a fixed stay among changing rates has lag() in place of `after`")
        jumps[flux] = jump
    return replace(equations, flows=tuple(jumps.get(flow, flow) for flow in equations.flows))


def _refuse_long_profiles(family: tuple[Compartment, ...]) -> None:
    """The work of folding the ages onto one period grows with the square of a profile's rows."""
    for member in family:
        if any(map(algebra.is_long_profile, algebra.nodes_reading(member.formulas, AGE))):
            raise _unavailable(member.name, f"an age profile has over {algebra.MOST_ROWS_AS_EDGES} rows")


def _require_characteristics(family: tuple[Compartment, ...]) -> None:
    """A family that does not separate is followed along characteristics, each of which must be a problem of its own."""
    ends = {member.name for member in family if member.after}
    for member in family:
        for flow in member.exits:
            parts = list(walk(*flow.formulas))
            reads_groups = any(node.op == "whole" and (node.has_time or node.has_age) for node in parts)
            if flow in member.drains or reads_groups or any(node.has_state for node in parts):
                raise _unavailable(
                    flow.place,
                    "an exit reads the population or other groups, and age and time do not separate",
                )
        for pulse in member.pulses:  # those who are past it would leave as a cohort of all ages
            if pulse.keeps_age and pulse.target in ends:
                raise _unavailable(
                    pulse.place, "people keep their age in a pulse into a stay with an `after`"
                )
    if len({age for member in family for age in member.breakpoints[0]}) > _MOST_AGES_UNSEPARATED:
        raise _unavailable(
            family[0].name,
            f"curves jump or bend at over {_MOST_AGES_UNSEPARATED} ages, and age and time do not separate",
        )
