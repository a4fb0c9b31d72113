"""People who keep their age as they move between compartments or groups, or who take a dose at an age.

All members of a family have the same cells and cohorts, so a move takes people from each node to the same node of its
target. Doses and `after`s are gates at edges of the cells.

Cells would blur the moment at which people reach an `after`. So, as in `Cells`, they leave by a delay line, times
their chance of having come from where they entered to where they leave. Those chances are carried through the cells
beside the people. Where an `after` differs between groups that exchange people, the cells' own outflow must do.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import at_dose
from jaxepi.model.across import own, whole
from jaxepi.model.expression import AGE, ZERO, Expr, size
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.cells import crossing, upwind
from jaxepi.simulation.age.members import Member, shared_mesh
from jaxepi.simulation.age.origin import Origin, resting_inflow
from jaxepi.simulation.age.scheme import AgeClass, Moment
from jaxepi.simulation.history import Channel
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting

Share = Callable[[Flow, Expr, AgeClass], Array]  # of a class that a flow takes, if its amount is the formula


class CellFamily:
    def __init__(
        self,
        equations: Equations,
        names: Sequence[str],
        origins: Mapping[str, Origin],
        setting: Setting,
        is_scaled: bool,
        rank: int,
    ) -> None:
        self.equations, self.names, self.origins, self.setting = equations, tuple(names), origins, setting
        exits = [flow for name in names for flow in equations.compartments[name].exits]
        self.strata = equations.crossed_strata(filter(equations.carries_age, exits))
        self.moves = [
            flow for flow in exits if equations.carries_age(flow) and flow.kind in ("rate", "total")
        ]
        own_terms = [equations.compartments[name] for name in names]
        self.doses = [dose for one in own_terms for dose in one.doses]
        self.afters = [one.after for one in own_terms if one.after]
        mesh = shared_mesh(equations, names, origins, setting, self.strata)
        has_tails = len(names) == 1 and names[0] in equations.infected and not self.afters
        self.members = {
            name: Member(equations.compartments[name], origins[name], setting, mesh, has_tails)
            for name in names
        }
        self.first = first = self.members[names[0]]
        self.speeds = first.speeds if first.kept is None else first.speeds * first.kept
        # By key, every state that moves with the people. The run adds the cohorts.
        self.held = {name: {one.key: one for one in member.classes} for name, member in self.members.items()}
        self.at = {gate: self._edge(gate, mesh.edges) for gate in (*self.doses, *self.afters)}
        self.past = {str(after.source): jnp.cumsum(self.at[after]) > 0 for after in self.afters}  # by edge
        for name, member in self.members.items():
            member.require_sound(
                equations.compartments[name],
                ~self.past[name][:-1] if name in self.past else jnp.asarray(True),
            )
        self._add_lines(is_scaled, rank)
        self._send_on_overdue()

    def _edge(self, gate: AgeJump, edges: Array) -> Array:
        """Flags by edge, of which one is set unless nobody lives to reach the gate."""
        age, least = self.setting.scope(gate.age), int(gate.kind == "after")
        nearest = least + jnp.argmin(jnp.abs(edges[least:] - age))
        is_reached = (age <= edges[-1] * (1 + by_precision(1e-9, 1e-5))) | (
            age <= self.setting.event_tolerance
        )
        member = self.members[str(gate.source)]
        if gate.kind == "after":
            member.is_valid &= age > self.setting.event_tolerance
        elif not gate.amount.is_dynamic:
            fraction = at_dose(self.setting.scope, gate)(gate.amount)
            member.is_valid &= (fraction >= 0) & (fraction <= 1)
        return (np.arange(len(edges)) == nearest) & is_reached

    def _add_lines(self, is_scaled: bool, rank: int) -> None:
        equations, first, origins = self.equations, self.first, [self.origins[name] for name in self.names]
        is_mixed = any(one.resting_hazard for one in origins) and any(one.density for one in origins)
        entered = {
            flow.target
            for flow in equations.flows
            if flow.kind != "fraction" and not equations.carries_age(flow)
        }
        self.entries = [name for name in self.names if name in entered or self.origins[name].density]
        alike = (
            flow for flow in self.afters if not any(one.stratum in self.strata for one in flow.age.indices)
        )
        self.lines = {after: f"{after.source} line" for after in alike if self.entries and not is_mixed}
        for place, (after, line) in enumerate(self.lines.items()):
            first.delays[line] = self.setting.delay(
                jnp.minimum(self.setting.scope(after.age), 1 / tiny()), rank + place
            )
        if not self.lines:
            return
        first.channels += [Channel(f"{name} inflow", is_scaled) for name in self.entries]
        # The chances are held in a unit that makes them about 1, whatever the unit of time.
        self.unit = lax.stop_gradient(first.mesh.edges[-1] / first.survival.size) + tiny()
        strata = [[one for one in equations.strata_of[name] if one in self.strata] for name in self.entries]
        counts = [math.prod(map(len, one)) for one in strata]
        self.sources = dict(zip(self.entries, strata, strict=True))
        self.is_entry = dict.fromkeys(self.names, jnp.zeros(sum(counts)))  # by entry: 1 if it is this group's
        for name, own_strata, end, count in zip(self.entries, strata, np.cumsum(counts), counts, strict=True):
            places = np.arange(end - count, end, dtype=np.int32).reshape(tuple(map(len, own_strata)))
            self.is_entry[name] = 1.0 * (
                np.arange(sum(counts)) == own(jnp.asarray(places), own_strata, self.setting.scope)
            )
        # Unless they stand for a first density, the first chances only need to join smoothly those that follow.
        first_chances = self.is_entry
        if not any(one.density for one in origins) and not any(dose.amount.is_dynamic for dose in self.doses):
            born = {
                name: jnp.outer(entry, np.arange(len(first.mesh.edges)) == 0)
                for name, entry in self.is_entry.items()
            }
            first_chances = {
                name: onward[:, 0] for name, onward in self.gated(self.setting.scope, born, {})[0].items()
            }
        for name, member in self.members.items():
            member.first_state[f"{name} chances"] = (
                first_chances[name][:, None, None] * member.survival / self.unit
            )
            member.unitless.append(f"{name} chances")
            self.held[name][f"{name} chances"] = member.cells

    def _send_on_overdue(self) -> None:
        """Those who are older than an `after` at time 0."""
        for after in self.afters:
            name = str(after.source)
            member, member.overdue = self.members[name], jnp.zeros(())
            for place, one in enumerate(member.classes):
                late = jnp.where(self.is_late(name, one, None), member.first_state[one.key], 0)
                member.first_state[one.key] = member.first_state[one.key] - late
                member.overdue += jnp.sum(one.people(late))
                if self.equations.carries_age(after):
                    target = self.members[str(after.target)]
                    key = target.classes[place].key
                    target.first_state[key] = target.first_state[key] + passed_on(
                        after, late, self.setting.scope
                    )

    def is_late(self, name: str, one: AgeClass, now: Moment | None) -> Array:
        """Which of a class are older than their compartment's `after`."""
        if not (after := self.equations.compartments[name].after):
            return jnp.asarray(False)
        if now and one.key in now.births:
            return now.side - now.births[one.key] > self.setting.scope(after.age)
        return self.past[name][:-1] if one is self.members[name].cells else self.past[name][-1]

    def carried(self, flows: Sequence[Flow], state: State, share: Share, scope: Scope) -> State:
        """What these flows bring to each state of their targets."""
        arrivals: State = {}
        for flow in flows:
            source, target = self.held[str(flow.source)], self.held[str(flow.target)]
            for (key, one), there in zip(source.items(), target, strict=True):
                if key in state:
                    taken = arriving(flow, lambda term: share(flow, term, one) * state[key], scope)  # noqa: B023
                    arrivals[there] = arrivals.get(there, 0) + taken
        return arrivals

    def moved(self, now: Moment, state: State) -> tuple[State, dict[str, Array]]:
        """What moves bring to each state. Also those who arrive older than an `after`, and so leave at once."""

        def share(flow: Flow, term: Expr, one: AgeClass) -> Array:
            if flow.kind == "rate":
                return one.values(term, now)
            people = now.scope(size(str(flow.source)))
            return jnp.where(people > 0, now.scope(term) / jnp.where(people > 0, people, 1), 0)

        arrivals, overdue = self.carried(self.moves, state, share, now.scope), {}
        for after in self.afters:
            name, overdue[str(after.source)] = str(after.source), jnp.zeros(())
            for place, (key, one) in enumerate(self.held[name].items()):
                if key in arrivals:
                    late = jnp.where(self.is_late(name, one, now), arrivals[key], 0)
                    arrivals[key] -= late
                    overdue[name] += jnp.sum(one.people(late)) if key == one.key else 0
                    if self.equations.carries_age(after):
                        there = list(self.held[str(after.target)])[place]
                        arrivals[there] = arrivals.get(there, 0) + passed_on(after, late, now.scope)
        return arrivals, overdue

    def reaching(self, cells: Array, entering: Any) -> Array:
        """People who reach each edge in a unit of time. `cells` may have a first axis of entries."""
        if cells.ndim > 2:
            return jax.vmap(self.reaching)(cells, entering)
        return jnp.append(entering, crossing(cells, self.speeds))

    def gated(
        self, scope: Scope, reaching: State, exact: Mapping[AgeJump, Array]
    ) -> tuple[State, dict[AgeJump, Array], State]:
        """By edge: those who go on, and who take each `after`. Then how many more the cells let out than `exact`."""
        onward, leaving, surplus = dict(reaching), {}, {}
        for dose in self.doses:

            def taken(term: Expr, dose: AgeJump = dose) -> Array:
                return jnp.where(self.at[dose], reaching[str(dose.source)] * at_dose(scope, dose)(term), 0)

            onward[str(dose.source)] -= taken(dose.amount)
            if self.equations.carries_age(dose):
                onward[str(dose.target)] += arriving(dose, taken, scope)
        for after in self.afters:
            name = str(after.source)
            blurred = leaving[after] = jnp.where(self.past[name], onward[name], 0)
            onward[name] -= blurred
            if after in exact:
                leaving[after] = jnp.where(self.at[after], exact[after], blurred)
                surplus[name] = jnp.sum(blurred - leaving[after])
            if self.equations.carries_age(after):
                onward[str(after.target)] += passed_on(after, leaving[after], scope)
        return onward, leaving, surplus

    def _chances(self, scope: Scope, state: State) -> tuple[State, dict[AgeJump, Array], State]:
        reaching = {
            name: self.reaching(state[f"{name} chances"], self.is_entry[name] / self.unit)
            for name in self.names
        }
        return self.gated(scope, reaching, {})

    def _exact(self, now: Moment) -> dict[AgeJump, Array]:
        """People who reach each `after` in a unit of time."""
        found, leaving = {}, self._chances(now.scope, now.state)[1] if self.lines else {}
        for after, line in self.lines.items():
            delay, entered = self.first.delays[line], []
            for name in self.entries:
                first, origin = jnp.zeros(()), self.origins[name]
                if origin.density:
                    ages = (jnp.where(now.side < delay, delay - time, delay) for time in (now.time, now.side))
                    first = self.setting.scope.at(AGE, *ages)(origin.density)
                elif any(self.origins[other].resting_hazard for other in self.names):
                    first = self.setting.scope(resting_inflow(name))
                then = now.looking_back(line, f"{name} inflow", now.inflow_if_known(name), first)
                entered.append(whole(then, self.sources[name]).ravel())
            chances = self.unit * jnp.where(self.at[after], leaving[after], 0).sum(-1)
            found[after] = jnp.sum(jnp.concatenate(entered) * chances)
        return found

    def _people_gated(
        self, now: Moment, born: Mapping[str, Any]
    ) -> tuple[State, dict[AgeJump, Array], State]:
        reaching = {
            name: self.reaching(now.state[member.cells.key], born.get(name, 0.0))
            for name, member in self.members.items()
        }
        return self.gated(now.scope, reaching, now.once((self, "exact"), partial(self._exact, now)))

    def leaving(self, now: Moment, name: str) -> Array:
        """People who take a compartment's `after` in a unit of time."""
        (after,) = (flow for flow in self.afters if flow.source == name)
        overdue = now.once((self, "moved"), partial(self.moved, now, now.state))[1]
        return self._people_gated(now, {})[1][after].sum() + overdue[name]

    def dosed(self, now: Moment, dose: AgeJump, term: Expr, born: Array | float) -> Array:
        """People who take a dose in a unit of time, if so many are `born` into its source."""
        reaching = self.reaching(now.state[self.members[str(dose.source)].cells.key], born)
        return jnp.where(self.at[dose], reaching, 0).sum() * at_dose(now.scope, dose)(term)

    def aged(self, cells: Array, entering: Array) -> Array:
        """What ageing does to the cells, when so many enter each."""
        return (
            jax.vmap(self.aged)(cells, entering)
            if cells.ndim > 2
            else upwind(cells, self.first.speeds, entering)
        )

    def ageing_rates(self, now: Moment) -> tuple[State, State]:
        """What entry, ageing and moves add to the derivative of the state, and the values of the channels."""
        born = {str(dose.source): now.born(str(dose.source)) for dose in self.doses if may_be_at_birth(dose)}
        onward, _, surplus = self._people_gated(now, born)
        rates: State = {}
        for name, member in self.members.items():
            entering = onward[name].at[0].add(now.inflow(name) - born.get(name, 0))
            passing = jnp.where(member.has_width, entering[-1], entering[0])
            rates |= {key: passing - rate * now.state[key] for key, rate in member.tails.items()}
            rates[member.cells.key] = self.aged(now.state[member.cells.key], entering[:-1] * member.has_width)
            rates[member.pool.key] = passing + surplus.get(name, 0)
            if name in surplus and name in self.equations.infected:
                # What the pool holds is error, and it must die away faster than an epidemic can.
                leak = 6 * self.past[name][-1] / (member.mesh.edges[-1] + tiny())
                rates[member.pool.key] -= leak * now.state[member.pool.key]
        if self.lines:
            onward = self._chances(now.scope, now.state)[0]
            for name, member in self.members.items():
                chances = now.state[f"{name} chances"]
                rates[f"{name} chances"] = (
                    self.aged(chances, onward[name][:, :-1]) - now.hazard(name, member.cells) * chances
                )
        for key, arrivals in now.once((self, "moved"), partial(self.moved, now, now.state))[0].items():
            rates[key] = rates.get(key, 0) + arrivals
        return rates, {f"{name} inflow": now.inflow(name) for name in self.entries if self.lines}


def may_be_at_birth(dose: AgeJump) -> bool:
    return dose.age.op != "constant" or dose.age is ZERO


def share_of(people: Array, value_of: Callable[[Expr], Any], fraction: Expr) -> Array:
    return people * value_of(fraction)


def passed_on(after: Flow, people: Array, scope: Scope) -> Array:
    return arriving(after, lambda _: people, scope)
