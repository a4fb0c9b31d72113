"""The exact exit from cells by an `after`.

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

    If no `after` can have one, `lines` is empty and it adds nothing.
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
        self._entries = {
            name: [stratum for stratum in equations.strata_of[name] if stratum in strata]
            for name, member in members.items()
            if name in entered or member.origin.density
        }
        # Before time 0, P counts from the entry in a steady state, and from time 0 for a density. It cannot do both.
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
        # A node's state is a density times a width. In units of the mean width, P's is about 1 in any unit of time.
        nodes = setting.resolution.mesh.nodes * len(self._upwind.speeds)
        self._unit = lax.stop_gradient(self._mesh.edges[-1] / nodes) + tiny()
        self.inflows = {name: flags / self._unit for name, flags in self._own_entries(setting).items()}
        for name, shares in self._first_shares(setting).items():
            member, key = self._members[name], self.keys[name]
            member.first_state[key] = shares[:, None, None] * member.basis.unit_density()
            member.followers[key] = member.cells
            member.unitless.append(key)

    def _own_entries(self, setting: Setting) -> State:
        """For each member, by entry: 1 if that entry is this group of the member, and else 0."""
        count = sum(map(group_count, self._entries.values()))
        flags, start = dict.fromkeys(self._members, jnp.zeros(count)), 0
        for name, strata in self._entries.items():
            places = start + np.arange(group_count(strata), dtype=np.int32).reshape(tuple(map(len, strata)))
            flags[name] = 1.0 * (np.arange(count) == own(jnp.asarray(places), strata, setting.scope))
            start += places.size
        return flags

    def _first_shares(self, setting: Setting) -> State:
        """P at time 0, where it is taken to be the same at all ages.

        For a first density, everyone is where they are. Otherwise these values are never read, and need only join
        smoothly those that follow: so they are what is left after any doses at age 0.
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
        def found() -> Fluxes:
            state = inflows.now.state
            reaching = {
                name: self._upwind.fluxes(state[key], self.inflows[name]) for name, key in self.keys.items()
            }
            return self._jumps.applied(reaching, inflows.now.scope)

        return inflows.once((self, "fluxes"), found)

    def _before_the_start(self, name: str, delay: Array, now: Moment) -> Array:
        """What stands for an entry's inflow one delay ago, while that is before time 0."""
        scope, density = now.setting.scope, self._members[name].origin.density
        if density:
            ages = (jnp.where(now.side < delay, delay - time, delay) for time in (now.time, now.side))
            return scope.at(AGE, *ages)(density)
        return scope(resting_inflow(name)) if self._is_resting else jnp.zeros(())

    def outflow(self, after: AgeJump, inflows: Inflows) -> Array:
        """The people who reach an `after` that has a line, in a unit of time."""
        now, line, entered = inflows.now, self.lines[after], []
        for name, strata in self._entries.items():
            first = self._before_the_start(name, self.delays[line], now)
            then = now.delayed(line, f"{name} inflow", inflows.inflow_if_known(name), first)
            entered.append(whole(then, strata).ravel())
        at_the_end = jnp.where(self._jumps.at[after], self._fluxes(inflows).leaving[after], 0).sum(-1)
        probabilities = jnp.where(self._mesh.has_width, self._unit * at_the_end, 1)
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
