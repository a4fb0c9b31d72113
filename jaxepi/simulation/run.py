"""The equations of one point, discretised in age: which states there are, and which channels the history records.

The state of one group is a dictionary of arrays. It holds each compartment's age classes and whatever else its scheme
needs, the running total of each named flow, and the logarithm of the scale of the infected.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxepi.equations.flows import Flow
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import Expr
from jaxepi.simulation.age.choice import scheme_for
from jaxepi.simulation.age.classes import Cohorts
from jaxepi.simulation.age.cohorts import cohort_count
from jaxepi.simulation.age.scheme import AgeScheme, Member
from jaxepi.simulation.history import Channel, RowFormat
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.setting import Setting
from jaxepi.simulation.structure import Structure


class Run:
    """All that stays the same from step to step. Its dictionaries are by compartment, unless they say otherwise."""

    def __init__(self, structure: Structure, setting: Setting) -> None:
        self.structure, self.setting, self.equations = structure, setting, structure.equations
        equations, scope = self.equations, setting.scope.hoist(self.equations.formulas)
        self.afters = {
            name: scope(one.after.age) for name, one in equations.compartments.items() if one.after
        }
        self.totals = {name: f"total of {name}" for name in equations.flow_names}  # by named flow, its state
        self.delays: dict[str, Array] = {}  # by line

        self.schemes: list[AgeScheme] = []
        self.scheme_of: dict[str, AgeScheme] = {}
        for name in (name for name in equations.names if name not in self.scheme_of):
            is_scaled = name in structure.scaling.scaled
            scheme = scheme_for(name, equations, structure.origins, setting, is_scaled, self.next_rank)
            self.schemes.append(scheme)
            self.scheme_of |= dict.fromkeys(scheme.members, scheme)
            self.delays |= scheme.delays
        self.members = {name: self.scheme_of[name].members[name] for name in equations.names}
        self.cohorts: dict[str, Cohorts] = {}
        for member in self.members.values():
            self._add_cohorts(member)
        self.classes = {name: member.classes for name, member in self.members.items()}

        self.lines: dict[Expr, str] = {}  # by the delay of a lag
        for delay in dict.fromkeys(lag.args[1] for lag in equations.lags):
            self.lines[delay] = f"lag {len(self.lines)}"
            self.delays[self.lines[delay]] = setting.delay(scope(delay), self.next_rank)
        formulas = (
            *(lag.args[0] for lag in equations.lags),
            *(equations.signals if structure.recorded else ()),
        )
        # By formula whose past is read, its channel.
        self.watched = {formula: f"formula {index}" for index, formula in enumerate(dict.fromkeys(formulas))}
        self.row_format = RowFormat(self._channels())
        # By signal, its value at time 0, once `Events.first` has found it.
        self.first_signals: dict[Expr, Array] = {}

    @property
    def next_rank(self) -> int:
        """The first that no pulse or delay has taken: see `Setting.early`."""
        return len(self.equations.pulses_by_entry) + len(self.delays)

    def _add_cohorts(self, member: Member) -> None:
        """With a slot for each that can come, or as many as the resolution's capacity if they never stop coming."""
        count = 0 if member.entry else cohort_count(self.equations, self.structure.origins, member.name)
        if count:
            after = self.afters.get(member.name, math.inf)
            cohorts = Cohorts(f"{member.name} cohorts", after=after, stand_ins=member.stand_ins)
            self.cohorts[member.name] = cohorts
            member.classes.append(cohorts)
            slots = self.setting.resolution.cohorts if count == math.inf else int(count)
            member.first_state[cohorts.key] = jnp.zeros(slots)

    def _channels(self) -> tuple[Channel, ...]:
        scaling, recorded = self.structure.scaling, self.structure.recorded
        channels = [channel for member in self.members.values() for channel in member.channels]
        channels += [Channel(name, scaling.is_scaled(formula)) for formula, name in self.watched.items()]
        channels += [Channel(f"into {name}", name in scaling.scaled) for name in recorded]
        if recorded and scaling.is_logarithmic:
            channels.append(Channel(SCALE, is_state=True))
        return tuple(channels)

    @property
    def quadrature_error(self) -> Array:
        """The relative error in age that comparing two resolutions would not show."""
        return sum((scheme.error for scheme in self.schemes), jnp.zeros(()))

    def first_state(self) -> State:
        """The state at time 0, but for the people who enter then at age 0."""
        zero = jnp.zeros(())
        state = {
            key: zero + value for member in self.members.values() for key, value in member.first_state.items()
        }
        return state | dict.fromkeys((*self.totals.values(), SCALE), zero)

    def counted(self, compartment: str) -> list[str]:
        """The keys of the states that are in a compartment's units."""
        member = self.members[compartment]
        return [*(age_class.key for age_class in member.classes), *member.tallies]

    def size(self, state: State, compartment: str) -> Array:
        """In the compartment's own units. Discretisation error can make it negative."""
        first, *others = (jnp.sum(one.people(state[one.key])) for one in self.classes[compartment])
        return sum(others, first)

    def everywhere(self, value: Any, name: str) -> Array:
        """The sum over the groups of a compartment or a named flow."""
        return over(jnp.sum, value, self.equations.strata_of[name])

    def as_named(self, flow: Flow, people: Array) -> Array:
        """What a flow adds to its name's total, which may have fewer strata than the flow."""
        strata_of = self.equations.strata_of
        own_strata, named_strata = strata_of[flow.source or str(flow.target)], strata_of[str(flow.name)]
        return over(jnp.sum, people, (stratum for stratum in own_strata if stratum not in named_strata))

    def raveled(self, state: State) -> tuple[Array, Callable[[Array], State]]:
        """The states of all groups as one vector, and the way back to this group's."""
        strata, (vector, unravel) = self.setting.strata, ravel_pytree(state)
        every = whole(vector, strata)
        return every.ravel(), lambda found: unravel(
            own(found.reshape(every.shape), strata, self.setting.scope)
        )
