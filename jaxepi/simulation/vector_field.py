"""The derivative of the state at one moment: the equations of `equations.form`, discretised in age.

    b    `inflow`       the sum of all flows that bring people to age 0
    A    `age.hazards`  each class's hazard, and the moves in which people keep their age
    u'   `derivatives`  transport + u A for every age class, where the transport is the scheme's, and takes in b

A compartment without ages is a single pool, so for it that reads x' = b - h x, less any fluxes out of it.

Each term is worked out when it is first asked for. A delay that is shorter than the step reads the present inflow of
its line, and with a circle of `after`s that inflow is the line's own outflow. The circle is cut where it closes: the
inflow is then not known, and the line makes do with its forecast.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump, Flow, Rate
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import at_dose
from jaxepi.model.expression import Expr
from jaxepi.simulation.age.hazards import Arrivals, added, hazard, moved
from jaxepi.simulation.age.scheme import AgeScheme, Member, Value
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import Derivatives, State
from jaxepi.simulation.scaling import SCALE


def _sum(terms: Iterable[Array]) -> Array:
    return sum(terms, jnp.zeros(()))


class VectorField:
    """All numbers are people of this group in a unit of time, in the units of the compartment that is named."""

    def __init__(self, now: Instant) -> None:
        self.now, self._run, self._equations = now, now.run, now.run.equations
        self._known: dict[Hashable, Any] = {}
        self._inflows: dict[str, Array | None] = {}
        self._outflows: dict[Flow, Callable[[str | None, Expr], Array]] = {
            **dict.fromkeys(self._equations.fluxes, self._by_flux),
            **{rate: partial(self._by_rate, rate) for rate in self._equations.rates},
            **{dose: partial(self._by_dose, dose) for dose in self._equations.doses},
            **{after: partial(self._by_after, after) for after in self._equations.afters},
        }

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The result of `make()`, remembered under the key.

        In a circle of `after`s, `make` may itself ask for the same key. The inner result is then the one that is kept,
        so that source and target see the same number.
        """
        found: Value = self._known[key] if key in self._known else self._known.setdefault(key, make())
        return found

    def outflow(self, flow: Flow, units: str | None) -> Array:
        """Those who leave by a flow, in the units of a compartment, or with None in plain people."""
        return self._outflows[flow](units, flow.amount)

    def _by_flux(self, units: str | None, amount: Expr) -> Array:
        return self.now.convert(self.now.scope(amount), None, units)

    def _by_rate(self, rate: Rate, units: str | None, amount: Expr) -> Array:
        people = self.once((rate.source, amount), partial(self.now.integral, str(rate.source), amount))
        return self.now.convert(people, rate.source, units)

    def _by_dose(self, dose: AgeJump, units: str | None, amount: Expr, of_entrants: bool = True) -> Array:
        """Its share of those who age into it. A dose at age 0 takes its share `of_entrants` too."""
        source, reaching = str(dose.source), self.density(dose)
        if of_entrants:
            reaching += jnp.where(self._run.members[source].is_at_entry[dose], self.undosed_inflow(source), 0)
        return self.now.convert(reaching * at_dose(self.now.scope, dose)(amount), source, units)

    def _by_after(self, after: AgeJump, units: str | None, _: Expr) -> Array:
        """All who reach the end of the stay, and in a family those who arrive when they are already past it."""
        source, people = str(after.source), self.density(after)
        if self._equations.compartments[source].family:
            people += self._moved(self._run.scheme_of[source]).overdue[source]
        return self.now.convert(people, source, units)

    def density(self, jump: AgeJump) -> Array:
        """Those who grow into the age of a jump: u(a-, t) of its source."""
        return self.once(jump, partial(self._run.scheme_of[str(jump.source)].density, jump, self))

    def _moved(self, scheme: AgeScheme) -> Arrivals:
        return self.once(scheme, partial(moved, self._equations, scheme.members, self.now.state, self.now))

    def _arriving(self, flow: Flow) -> Array:
        """Those whom a flow brings to this group of its target."""
        return arriving(flow, partial(self._outflows[flow], flow.target), self.now.scope)

    def _into(self, compartment: str, with_age: bool) -> list[Flow]:
        equations = self._equations
        flows = (flow for flow in equations.continuous if flow.target == compartment)
        return [flow for flow in flows if equations.carries_age(flow) == with_age]

    def inflow(self, compartment: str) -> Array:
        """b: those who enter at age 0."""
        known = self.inflow_if_known(compartment)
        assert known is not None
        return known

    def inflow_if_known(self, compartment: str) -> Array | None:
        """None while it is being worked out."""
        if compartment not in self._inflows:
            self._inflows[compartment] = None
            self._inflows[compartment] = _sum(map(self._arriving, self._into(compartment, with_age=False)))
        return self._inflows[compartment]

    def undosed_inflow(self, compartment: str) -> Array:
        """The part of b on which a dose at age 0 acts: all but those who come from another dose at that age."""
        flows = self._into(compartment, with_age=False)
        doses = [dose for dose in self._equations.doses if dose in flows]

        def brought(dose: AgeJump) -> Array:
            return arriving(
                dose, partial(self._by_dose, dose, compartment, of_entrants=False), self.now.scope
            )

        def found() -> Array:
            by_other_flows = _sum(self._arriving(flow) for flow in flows if flow not in doses)
            return by_other_flows + _sum(map(brought, doses))

        return self.once(("undosed", compartment), found)

    def gain(self, compartment: str) -> Array:
        """Those who enter at any age."""
        return sum(map(self._arriving, self._into(compartment, with_age=True)), self.inflow(compartment))

    def drain(self, compartment: str) -> Array | None:
        """Those whom fluxes take out, if any do."""
        drains = self._equations.compartments[compartment].drains
        return _sum(self.outflow(flux, compartment) for flux in drains) if drains else None

    def derivatives(self) -> Derivatives:
        """Of each state. With them come the history's channels, the infected's growth and the comparisons' sides."""
        now, run, equations = self.now, self._run, self._equations
        rates: State = {}
        channels = {name: now.recorded(formula) for formula, name in run.watched.items()}
        for scheme in run.schemes:
            transport = scheme.transport(self)
            rates |= added(transport.rates, self._moved(scheme).by_state)
            channels |= transport.channels
        for member in run.members.values():
            rates |= self._less_losses(member, rates)
        for name, key in run.totals.items():
            named = (flow for flow in equations.continuous if flow.name == name)
            rates[key] = _sum(run.as_named(flow, self.outflow(flow, None)) for flow in named)
        for name in run.structure.recorded:
            at_age_zero = (
                flow for flow in equations.continuous if flow.target == name and not flow.keeps_age
            )
            channels[f"into {name}"] = _sum(map(self._arriving, at_age_zero))

        growth = {name: self._growth(name) for name in equations.infected}
        if run.structure.scaling.is_logarithmic:
            rates = self._with_moving_scale(rates, growth)
        rates = {key: jnp.broadcast_to(rate, now.state[key].shape) for key, rate in rates.items()}
        return Derivatives(rates, channels, growth, now.sides() if equations.thresholds else None)

    def _less_losses(self, member: Member, rates: State) -> State:
        """A member's derivatives with the diagonal of A, and with the fluxes out of a compartment without ages."""
        state = self.now.state
        hazards = {age_class.key: hazard(member, age_class, self.now) for age_class in member.classes}
        found = {
            key: rates.get(key, 0) - hazards[one.key] * state[key] for key, one in member.carried.items()
        }
        if not member.compartment.is_aged and (drain := self.drain(member.name)) is not None:
            found[member.classes[0].key] -= drain
        return found | {key: hazards[age_class.key] for key, age_class in member.exposures.items()}

    def _growth(self, compartment: str) -> Array:
        """The derivative of its size, if the scale stood still."""
        exits = (flow for flow in self._equations.continuous if flow.source == compartment)
        return self.gain(compartment) - _sum(self.outflow(flow, compartment) for flow in exits)

    def _with_moving_scale(self, rates: State, growth: State) -> State:
        """The derivatives where the infected are held as z exp(s): s' = sum(growth)/sum(z), and z' loses s' z.

        So the z keep their sum, and cannot underflow in a trough. See `scaling`.
        """
        run, state, infected = self._run, self.now.state, self._equations.infected
        everyone = _sum(run.everywhere(self.now.size(name), name) for name in infected)
        total_growth = _sum(run.everywhere(growth[name], name) for name in infected)
        scale_rate = total_growth / jnp.where(everyone == 0, 1, everyone)
        keys = [age_class.key for name in infected for age_class in run.classes[name]]
        others = {key: rate for key, rate in rates.items() if key not in keys} | {SCALE: scale_rate}
        if run.structure.scaling.is_scale_alone:
            return others
        return others | {key: rates[key] - scale_rate * state[key] for key in keys}
