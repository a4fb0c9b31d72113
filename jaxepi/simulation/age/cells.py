"""A family of any size on cells in age: the scheme that serves wherever no exact one does.

All members, and all groups that exchange people, have the same cells (`mesh`), through which people age by the
discontinuous Galerkin method (`upwind`). One pool holds everyone who is older than the last cell (`nodes`). Doses and
`after`s act at the cells' edges (`jumps`), but the number who leave by an `after` comes from a delay line (`exits`).
The pool of such a member holds the difference: the few whom the cells let out early or late. So nobody is lost.

The error is small where the density is smooth. A front, as from a campaign for a band of ages, needs fine cells.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump
from jaxepi.equations.form import Equations
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.classes import Moment
from jaxepi.simulation.age.exits import ExactExits
from jaxepi.simulation.age.hazards import hazard, moved, without_overdue
from jaxepi.simulation.age.jumps import EdgeJumps, Fluxes
from jaxepi.simulation.age.mesh import age_mesh
from jaxepi.simulation.age.nodes import CellMember
from jaxepi.simulation.age.origin import Origin, resting_inflow
from jaxepi.simulation.age.outline import outline_of
from jaxepi.simulation.age.scheme import AgeScheme, Inflows, TransportRates
from jaxepi.simulation.age.settle import steady_cells
from jaxepi.simulation.age.upwind import Upwind
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

# The error in an infected pool must die away faster than an epidemic can collapse. So it leaves by the `after`, at so
# many times the rate at which people pass through the cells.
_POOL_DECAY = 6


class Cells(AgeScheme):
    def __init__(
        self,
        equations: Equations,
        names: Sequence[str],
        origins: Mapping[str, Origin],
        setting: Setting,
        is_scaled: bool,
        rank: int,
    ) -> None:
        """`rank` is that of its first delay. `is_scaled` says whether it counts in the units of the infected."""
        super().__init__()
        family = [equations.compartments[name] for name in names]
        outline = outline_of(equations, names, origins)
        self._equations, self.strata = equations, outline.strata
        self._mesh = mesh = age_mesh(outline, setting)
        self._jumps = jumps = EdgeJumps(equations, family, mesh.edges, setting)
        self._members = {
            one.name: CellMember(one, origins[one.name], outline, mesh, jumps, setting) for one in family
        }
        self.members, self.error = dict(self._members), mesh.error + jumps.error
        # Only a family of one has a survival taken out of its cells.
        self._upwind = Upwind(mesh.speeds, self._members[names[0]].basis.survival)
        self._send_on_overdue(setting)

        self._exits = ExactExits(equations, self._members, self.strata, self._upwind, jumps)
        if self._exits.lines:
            self._exits.add_states(setting, is_scaled, rank)
        self.delays = self._exits.delays
        self._pool_decay = jnp.where(mesh.has_width, _POOL_DECAY / (mesh.edges[-1] + tiny()), 0)

    def _send_on_overdue(self, setting: Setting) -> None:
        """Take out those of a first density who are older than an `after`."""
        if not any(member.origin.density for member in self._members.values()):
            return
        first = {key: value for member in self.members.values() for key, value in member.first_state.items()}
        first, overdue = without_overdue(
            first, self._equations, self.members, lambda age_class: age_class.is_past_after, setting.scope
        )
        for name, member in self.members.items():
            member.first_state = {key: first[key] for key in member.first_state}
            member.overdue = overdue.get(name, member.overdue)

    def _exact_outflows(self, inflows: Inflows) -> dict[AgeJump, Array]:
        """By `after`, from its delay line. An infected member's pool, which holds only error, drains the same way."""
        outflows = {after: self._exits.outflow(after, inflows) for after in self._exits.lines}
        for after in (after for after in outflows if after.source in self._equations.infected):
            outflows[after] += self._pool_decay * inflows.now.state[self._members[str(after.source)].pool.key]
        return outflows

    def _fluxes(self, inflows: Inflows, entering: State) -> Fluxes:
        """Through the edges, if so many are `entering` some of the members at age 0."""
        now = inflows.now
        reaching = {
            name: self._upwind.fluxes(now.state[member.cells.key], entering.get(name, 0.0))
            for name, member in self._members.items()
        }
        exact = inflows.once((self, "exact"), partial(self._exact_outflows, inflows))
        return self._jumps.applied(reaching, now.scope, exact)

    def density(self, jump: AgeJump, inflows: Inflows) -> Array:
        if jump in self._jumps.afters:
            return inflows.once((self, "fluxes"), partial(self._fluxes, inflows, {})).leaving[jump].sum()
        cells = inflows.now.state[self._members[str(jump.source)].cells.key]
        return jnp.where(self._jumps.at[jump], self._upwind.fluxes(cells, 0.0), 0).sum()

    def transport(self, inflows: Inflows) -> TransportRates:
        state, has_width = inflows.now.state, self._mesh.has_width
        entering = {
            name: inflows.undosed_inflow(name) if member.compartment.doses else inflows.inflow(name)
            for name, member in self._members.items()
        }
        fluxes, rates = self._fluxes(inflows, entering), {}
        for name, member in self._members.items():
            onward = fluxes.onward[name]
            if member.compartment.doses:  # those who come from a dose at age 0 pass by this member's doses
                onward = onward.at[0].add(inflows.inflow(name) - entering[name])
            into_cells, into_pool = onward[:-1], onward[-1]
            if self._jumps.at:  # a jump at age 0 may leave the cells no ages at all
                into_cells, into_pool = into_cells * has_width, jnp.where(has_width, into_pool, onward[0])
            rates[member.cells.key] = self._upwind.rates(state[member.cells.key], into_cells)
            rates[member.pool.key] = (
                into_pool + fluxes.mismatch[name] if name in fluxes.mismatch else into_pool
            )
            rates |= {key: into_pool - fading * state[key] for key, fading in member.tails.items()}
        if not self._exits.lines:
            return TransportRates(rates, {})
        of_exits = self._exits.transport(inflows)
        return TransportRates(rates | of_exits.rates, of_exits.channels)

    def start_at_rest(self, rest: Moment) -> None:
        """Start in the steady state of the discrete equations, so that a run stays there to rounding."""
        resting = [member for member in self._members.values() if member.origin.resting_hazard]
        if not resting:
            return
        keys = {name: member.cells.key for name, member in self._members.items()}
        inflows = {name: jnp.asarray(rest.scope(resting_inflow(name))) for name in self._members}
        people = self._steady(rest, keys, inflows)
        for member in resting:
            member.add_resting(people[member.name], rest.scope)
        if self._exits.lines:
            probabilities = self._steady(rest, self._exits.keys, self._exits.inflows)
            for name, key in self._exits.keys.items():
                member = self._members[name]
                member.first_state[key] = probabilities[name] * (member in resting)

    def _steady(self, rest: Moment, keys: Mapping[str, str], inflows: State) -> State:
        """By member: the steady value of the states under these keys, which have these inflows at age 0."""
        hazards = {name: hazard(member, member.cells, rest) for name, member in self._members.items()}

        def derivative(states: State) -> State:
            reaching = {name: self._upwind.fluxes(state, inflows[name]) for name, state in states.items()}
            onward = self._jumps.applied(reaching, rest.scope).onward
            by_key = {keys[name]: state for name, state in states.items()}
            arrivals = moved(self._equations, self.members, by_key, rest).by_state
            return {
                name: self._upwind.rates(state, onward[name][..., :-1])
                - hazards[name] * state
                + arrivals.get(keys[name], 0)
                for name, state in states.items()
            }

        empty = {name: 0 * self._members[name].first_state[key] for name, key in keys.items()}
        has_moves = any(member.compartment.family for member in self._members.values())
        states, is_converged = steady_cells(
            derivative, empty, hazards, self._upwind, self._mesh, rest.setting, has_moves
        )
        self.error += ~is_converged  # a relative error of 1
        return states
