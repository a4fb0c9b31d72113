"""The outflow at a fixed age (an `after`) from a family that is discretised by cells in age, without their smearing.

Cells smear a front, and with it the time at which people reach an `after` at the age L. So those who leave are read
from the past inflows, as on a delay line:

    out(t) = sum over entries e of b_e(t - L) P_e(L, t)

An *entry* is a member and group in which people start at age 0. P_e(a, t) is the probability that someone who entered
there at t - a is now in this member and group. It obeys the equation of the people themselves, with an inflow of 1,
and is carried through the same cells. Since it has no fronts of the inflow, the cells get it right.

This needs L to be the same in all groups that exchange people. Where it is not, the cells' own outflow must do.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import AgeJump
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import group_count
from jaxepi.model.across import own, whole
from jaxepi.model.expression import AGE
from jaxepi.model.strata import Stratum
from jaxepi.numerics.precision import tiny
from jaxepi.simulation.age.classes import Moment
from jaxepi.simulation.age.jumps import EdgeJumps, Fluxes
from jaxepi.simulation.age.nodes import CellMember
from jaxepi.simulation.age.origin import resting_inflow
from jaxepi.simulation.age.scheme import Inflows, TransportRates
from jaxepi.simulation.age.upwind import Upwind
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


class ExactExits:
    """The delay lines of a family's `after`s, and the probabilities P, by entry, node and cell.

    `lines` names the delay of each `after` that is treated so, and `keys` the state that holds each member's P. If no
    `after` can be, both are empty and it adds nothing.
    """

    def __init__(
        self,
        equations: Equations,
        members: Mapping[str, CellMember],
        strata: tuple[Stratum, ...],
        upwind: Upwind,
        jumps: EdgeJumps,
    ) -> None:
        """`strata` are those whose groups exchange people."""
        self._members, self._upwind, self._jumps = members, upwind, jumps
        self._mesh = next(iter(members.values())).mesh
        self._is_resting = any(member.origin.resting_hazard for member in members.values())
        self._has_density = any(member.origin.density for member in members.values())
        entered = {flow.target for flow in equations.continuous if not equations.carries_age(flow)}
        # The members that are entered at age 0 or start from a density, with the strata that tell their entries apart.
        self._entries = {
            name: [stratum for stratum in equations.strata_of[name] if stratum in strata]
            for name, member in members.items()
            if name in entered or member.origin.density
        }
        # For those present at time 0, P runs from their entry if the start is a steady state, but from time 0 if it is
        # a given density. A family that mixes the two starts has no lines.
        is_possible = self._entries and not (self._is_resting and self._has_density)
        self.lines = {
            after: f"{after.source} line"
            for after in jumps.afters
            if is_possible and not any(index.stratum in strata for index in after.age.indices)
        }
        self.keys = {name: f"{name} probabilities" for name in members if self.lines}
        self.delays: dict[str, Array] = {}
        self.inflows: State = {}  # of P, by member and entry

    def add_states(self, setting: Setting, is_scaled: bool, rank: int) -> None:
        """Give the members the states and channels that the lines need. `rank` is that of the first delay."""
        for place, (after, line) in enumerate(self.lines.items()):
            self.delays[line] = setting.delay(jnp.minimum(setting.scope(after.age), 1 / tiny()), rank + place)
        for name in self._entries:
            self._members[name].channels.append(Channel(f"{name} inflow", is_scaled))
        # A node holds a density times a width of ages. P is divided by the nodes' mean width, so that its states are
        # about 1 in any unit of time.
        nodes = setting.resolution.mesh.nodes * len(self._upwind.speeds)
        self._mean_width = lax.stop_gradient(self._mesh.edges[-1] / nodes) + tiny()
        self.inflows = {
            name: flags / self._mean_width for name, flags in self._entry_indicators(setting).items()
        }
        for name, initial in self._initial_probabilities(setting).items():
            member, key = self._members[name], self.keys[name]
            member.first_state[key] = initial[:, None, None] * member.basis.unit_density()
            member.followers[key] = member.cells
            member.unitless.append(key)

    def _entry_indicators(self, setting: Setting) -> State:
        """For each member, by entry: 1 if that entry is this group of the member, and else 0."""
        count = sum(map(group_count, self._entries.values()))
        flags, start = dict.fromkeys(self._members, jnp.zeros(count)), 0
        for name, strata in self._entries.items():
            places = start + np.arange(group_count(strata), dtype=np.int32).reshape(tuple(map(len, strata)))
            flags[name] = 1.0 * (np.arange(count) == own(jnp.asarray(places), strata, setting.scope))
            start += places.size
        return flags

    def _initial_probabilities(self, setting: Setting) -> State:
        """P at time 0, where it is taken to be the same at all ages.

        With an initial density P runs from time 0, so it is 1 in the entry's own member and group, and else 0.
        Otherwise it need only continue smoothly the P of later entrants, so it is what doses at age 0 make of that.
        """
        doses = self._jumps.doses
        if self._has_density or not doses or any(dose.amount.is_dynamic for dose in doses):
            return self.inflows
        is_first = np.arange(len(self._mesh.edges)) == 0
        entering = {name: jnp.outer(inflow, is_first) for name, inflow in self.inflows.items()}
        return {
            name: fluxes[:, 0] for name, fluxes in self._jumps.applied(entering, setting.scope).onward.items()
        }

    def _fluxes(self, inflows: Inflows) -> Fluxes:
        """The fluxes of P through the cells' edges, with the jumps there applied. Worked out once for each time."""

        def found() -> Fluxes:
            state = inflows.now.state
            reaching = {
                name: self._upwind.fluxes(state[key], self.inflows[name]) for name, key in self.keys.items()
            }
            return self._jumps.applied(reaching, inflows.now.scope)

        return inflows.once((self, "fluxes"), found)

    def _before_the_start(self, name: str, delay: Array, now: Moment) -> Array:
        """What stands for b(t - L) while t < L: the initial density at the age L - t, the steady inflow, or 0."""
        scope, density = now.setting.scope, self._members[name].origin.density
        if density:
            ages = (jnp.where(now.side < delay, delay - time, delay) for time in (now.time, now.side))
            return scope.at(AGE, *ages)(density)
        return scope(resting_inflow(name)) if self._is_resting else jnp.zeros(())

    def outflow(self, after: AgeJump, inflows: Inflows) -> Array:
        """out(t), for an `after` that has a line."""
        now, line, entered = inflows.now, self.lines[after], []
        for name, strata in self._entries.items():
            before_start = self._before_the_start(name, self.delays[line], now)
            delayed_inflow = now.delayed(line, f"{name} inflow", inflows.inflow_if_known(name), before_start)
            entered.append(whole(delayed_inflow, strata).ravel())
        at_the_end = jnp.where(self._jumps.at[after], self._fluxes(inflows).leaving[after], 0).sum(-1)
        # If L is 0 the cells have no width, and all who enter leave at once.
        probabilities = jnp.where(self._mesh.has_width, self._mean_width * at_the_end, 1)
        return jnp.sum(jnp.concatenate(entered) * probabilities)

    def transport(self, inflows: Inflows) -> TransportRates:
        """The ageing of P, and the inflows that the history must record."""
        state, onward = inflows.now.state, self._fluxes(inflows).onward
        return TransportRates(
            {
                key: self._upwind.rates(state[key], onward[name][:, :-1] * self._mesh.has_width)
                for name, key in self.keys.items()
            },
            {f"{name} inflow": inflows.inflow(name) for name in self._entries},
        )
