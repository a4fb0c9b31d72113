"""A structure with numbers in it: the schemes, the delay lines and the state at time 0."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.equations.flows import Flow
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import TIME, Expr, total
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.age.cells import Cells
from jaxepi.simulation.age.delay_lines import DelayLines
from jaxepi.simulation.age.family import CellFamily
from jaxepi.simulation.age.scheme import AgeClass, AgeScheme, Cohorts
from jaxepi.simulation.age.stages import Stages
from jaxepi.simulation.age.weighted_line import WeightedLine
from jaxepi.simulation.history import Channel, RowFormat
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.perturbation import IS_PERTURBED, is_perturbation
from jaxepi.simulation.scaling import SCALE
from jaxepi.simulation.setting import Setting
from jaxepi.simulation.structure import Structure


class Run:
    def __init__(self, structure: Structure, setting: Setting) -> None:
        self.structure, self.setting, self.equations = structure, setting, structure.equations
        self.totals = {
            name: f"total of {name}" for name in structure.equations.flow_names
        }  # each named flow's state
        equations, scope = structure.equations, setting.scope.hoist(structure.equations.formulas)
        self.hazards = {
            name: total(flow.amount for flow in ageing.rates)
            for name, ageing in equations.compartments.items()
        }
        self.schemes: dict[str, AgeScheme] = {}
        self.delays: dict[str, Array] = {}
        self.families: dict[str, CellFamily] = {}  # by member
        for name in equations.compartments:
            rank = len(structure.pulses) + len(self.delays)
            if name in structure.families:
                if name not in self.families:
                    family = CellFamily(
                        equations,
                        structure.families[name],
                        structure.origins,
                        setting,
                        name in structure.scaling.scaled,
                        rank,
                    )
                    self.families |= dict.fromkeys(family.names, family)
                self.schemes[name] = self.families[name].members[name]
                self.delays |= self.schemes[name].delays
                continue
            self.schemes[name] = self._scheme(name, rank)
            self.delays |= self.schemes[name].delays
        self.cohorts = {
            name: Cohorts(f"{name} cohorts", stand_ins=self.schemes[name].stand_ins)
            for name, ageing in equations.compartments.items()
            if ageing.is_aged and not isinstance(self.schemes[name], Stages) and structure.cohort_count(name)
        }
        for name in self.families.keys() & self.cohorts:
            self.families[name].held[name][self.cohorts[name].key] = self.cohorts[name]
        self.classes: dict[str, list[AgeClass]] = {
            name: [*scheme.classes, *([self.cohorts[name]] if name in self.cohorts else [])]
            for name, scheme in self.schemes.items()
        }

        channels = [channel for scheme in self.schemes.values() for channel in scheme.channels]
        self.lines = {
            delay: f"lag {index}"
            for index, delay in enumerate(dict.fromkeys(lag.args[1] for lag in equations.lags))
        }
        for delay, line in self.lines.items():
            self.delays[line] = setting.delay(scope(delay), len(structure.pulses) + len(self.delays))
        watched = (
            *(lag.args[0] for lag in equations.lags),
            *(equations.signals if structure.recorded else ()),
        )
        self.watched = {formula: f"formula {index}" for index, formula in enumerate(dict.fromkeys(watched))}
        channels += [
            Channel(name, structure.scaling.is_scaled(formula)) for formula, name in self.watched.items()
        ]
        channels += [Channel(f"into {name}", name in structure.scaling.scaled) for name in structure.recorded]
        if structure.recorded and structure.scaling.is_logarithmic:
            channels.append(Channel(SCALE, is_state=True))
        self.row_format = RowFormat(tuple(channels))
        self.first_signals: dict[Expr, Array] = {}
        self.members = self.schemes
        self.afters = {
            name: scope(one.after.age) for name, one in equations.compartments.items() if one.after
        }

    @property
    def quadrature_error(self) -> Array:
        return sum((scheme.error for scheme in self.schemes.values()), jnp.zeros(()))

    def _scheme(self, name: str, rank: int) -> AgeScheme:
        """The cheapest that is right for a compartment of no family."""
        structure, ageing, origin = (
            self.structure,
            self.equations.compartments[name],
            self.structure.origins[name],
        )
        chain, is_scaled = structure.chains.get(name), name in structure.scaling.scaled
        if chain and ageing.after:
            return WeightedLine(ageing, chain, origin, self.setting, is_scaled, rank)
        if chain:
            return Stages(name, chain, origin, self.setting)
        kind = Cells if name in structure.meshed else DelayLines
        return kind(ageing, origin, self.setting, name in self.equations.infected, is_scaled, rank)

    def counted(self, compartment: str) -> list[str]:
        """The states that are in a compartment's units."""
        return [
            *(age_class.key for age_class in self.classes[compartment]),
            *self.schemes[compartment].tallies,
        ]

    def size(self, state: State, compartment: str) -> Array:
        """In the compartment's own units."""
        first, *others = (jnp.sum(one.people(state[one.key])) for one in self.classes[compartment])
        return sum(others, first)

    def everywhere(self, value: Any, name: str) -> Array:
        """The sum over the groups of a compartment or a named flow."""
        return over(jnp.sum, value, self.equations.strata_of[name])

    def as_named(self, flow: Flow, people: Array) -> Array:
        """What a flow adds to its name's total, which may have fewer strata than the flow."""
        strata = self.equations.strata_of
        return over(
            jnp.sum,
            people,
            (one for one in strata[flow.source or str(flow.target)] if one not in strata[str(flow.name)]),
        )

    def raveled(self, state: State) -> tuple[Array, Callable[[Array], State]]:
        """The states of all groups as one vector, and the way back to this group's."""
        strata, (vector, unravel) = self.setting.strata, ravel_pytree(state)
        every = whole(vector, strata)
        return every.ravel(), lambda found: unravel(
            own(found.reshape(every.shape), strata, self.setting.scope)
        )

    def first_state(self) -> State:
        """The state at time 0, but for the people who enter as cohorts."""
        zeros = jnp.zeros(())
        state = {
            key: zeros + value
            for scheme in self.schemes.values()
            for key, value in scheme.first_state.items()
        }
        for name, cohorts in self.cohorts.items():
            count = self.structure.cohort_count(name)
            slots = self.setting.resolution.cohorts
            state[cohorts.key] = jnp.zeros(slots if count == float("inf") else int(count))
        return state | dict.fromkeys((*self.totals.values(), SCALE), zeros)

    def before_the_start(self, time: Array, side: Array) -> Scope:
        """Formulas at a time before 0, where the state stands still unless a history is given."""
        scope = self.setting.scope.at(TIME, time, side)

        def signal(node: Expr) -> Array:
            if node.op == "lag":
                return self.before_the_start(time - (delay := scope(node.args[1])), side - delay)(
                    node.args[0]
                )
            has_history = node.op == "size" and node.data in self.structure.history
            return scope(self.structure.history[node.data]) if has_history else self.first_signals[node]

        return scope.reading(signal)

    def rescaled(self, state: State) -> State:
        """Keep the infected near 1 in their units, and each of their compartments clear of underflow."""
        state = dict(state)
        sizes = {
            name: lax.stop_gradient(
                sum(jnp.sum(jnp.abs(state[age_class.key])) for age_class in self.classes[name])
            )
            for name in self.equations.infected
        }
        everyone = sum(self.everywhere(size, name) for name, size in sizes.items())
        is_followed = (everyone > 0) & ~(self.setting.scope(IS_PERTURBED) & is_perturbation(everyone))
        common = jnp.where(is_followed, everyone, 1) if self.structure.scaling.scaled else jnp.ones(())
        # The floor moves far with the resolution, so an answer that depends on it shows in the error estimate.
        floor = by_precision(1e-150, 1e-14) * self.setting.limits.step_tolerance ** int(by_precision(9, 1))

        def lift(size: Array | int, floor: Array) -> Array:
            return jnp.where((size > 0) & (size < floor), floor / size, 1)

        for name, size in sizes.items():
            factor = (1 if name in self.families else lift(size, floor * common)) / common
            state |= {key: state[key] * factor for key in self.counted(name)}
            if young := self.schemes[name].infectious:
                factor = lift(lax.stop_gradient(sum(jnp.sum(jnp.abs(state[key])) for key in young)), floor)
                state |= {key: state[key] * factor for key in young}
        return state | {SCALE: state[SCALE] + jnp.log(common)}
