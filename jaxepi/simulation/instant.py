"""The system at one moment: its signals, its flows, and the derivative of its state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import copy
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import AgeJump, Flow
from jaxepi.equations.groups import arriving
from jaxepi.model.expression import TIME, Expr, size, total, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.family import may_be_at_birth
from jaxepi.simulation.age.scheme import AgeClass
from jaxepi.simulation.history import Window
from jaxepi.simulation.methods.runge_kutta import Derivatives, State
from jaxepi.simulation.rt import is_step_in_time
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE


def at_least_zero(value: Array) -> Array:
    """Unlike `maximum`, this keeps the whole derivative at 0."""
    return jnp.where(value < 0, 0, value)


class Instant:
    """Everything is worked out when first asked for, so formulas, flows and delays can depend on each other."""

    def __init__(
        self,
        run: Run,
        state: State,
        time: Array,
        side: Array,
        births: Mapping[str, Array],
        windows: Mapping[str, Window],
        step: Array | None = None,
    ) -> None:
        """`side` is a time just inside the step, which decides on which side of a break `time` is."""
        self.run, self.setting, self.state, self.time, self.side = run, run.setting, state, time, side
        self.births, self.windows, self.step = births, windows, step
        timed = run.setting.scope.at(TIME, time, side)
        self.side_scope: Scope = timed.side  # type: ignore[assignment]
        self.scope = timed.reading(self._signal)
        self._inflows: dict[str, Array | None] = {}
        self._known: dict[Hashable, Any] = {}

    @cached_property
    def factor(self) -> Array:
        """The common factor of the infected, held at a floor below which every flow is linear in them anyway."""
        floor = self.setting.limits.step_tolerance * by_precision(1e-36, 1e-7)
        exact = jnp.exp(self.state[SCALE])
        return jnp.where(exact < floor, floor, exact)

    def convert(self, amount: Array, source: str | None, target: str | None) -> Array:
        """From one compartment's units to another's. None stands for plain people."""
        from_scaled, to_scaled = (name in self.run.structure.scaling.scaled for name in (source, target))
        return (
            amount if from_scaled == to_scaled else amount * (self.factor if from_scaled else 1 / self.factor)
        )

    def sizes(self) -> State:
        """Of each compartment, in plain people."""
        sizes = {name: self.run.size(self.state, name) for name in self.run.classes}
        return sizes | {
            name: sizes[name] * jnp.exp(self.state[SCALE]) for name in self.run.structure.scaling.scaled
        }

    def observed(self, time: Array) -> list[Array]:
        """What is saved after the compartments and the named flows. `t == 7` holds at this `time`, if it is 7."""
        rt, setting, formulas = self.run.structure.rt, self.setting, self.run.equations.observed
        scope = setting.scope.given({TIME: time}).reading(self.scope)
        # A saved time may round to just before the row of a series that starts at it.
        scope.known |= {node: self.scope(node) for node in walk(*formulas) if is_step_in_time(node)}
        found = [rt(self.scope, time, setting.inputs, setting.resolution.steady)] if rt else []
        return [*found, *(jnp.asarray(scope(one)) for one in formulas)]

    def without_undershoot(self) -> Instant:
        """Beside a sharp front, the cells' polynomials dip below 0. That is no fault of the model's."""
        rippling = [pair for scheme in self.run.schemes.values() for pair in scheme.rippling.items()]
        smooth = copy(self)
        smooth.scope = self.scope.given(
            {
                node: jnp.where(is_error, jnp.abs(self.scope(node)), self.scope(node))
                for node, is_error in rippling
            }
        )
        return smooth

    def modes(self) -> Array:
        return jnp.stack([self.scope(node) for node in self.run.equations.thresholds])

    def with_modes(self, modes: Array, is_live: Array) -> Instant:
        """With the comparisons of the population as they were at another time, unless they are live."""
        for node, mode in zip(self.run.equations.thresholds, modes, strict=True):
            self.scope.known[node] = jnp.where(is_live, self.scope(node), mode)
        return self

    def sides(self) -> Array:
        """Of each of those comparisons. A size may be negative here, so that it is seen to cross 0."""

        def side(node: Expr) -> Array:
            is_size = node.op == "size"
            return (
                self.convert(self.run.size(self.state, node.data), node.data, None)
                if is_size
                else self.scope(node)
            )

        return jnp.array([list(map(side, node.args)) for node in self.run.equations.thresholds])

    def weigh(self, compartment: str, formula: Expr) -> Array:
        if not formula.has_age:
            return self.scope(formula) * self.run.size(self.state, compartment)
        first, *others = (
            age_class.weigh(self.state[age_class.key], formula, self)
            for age_class in self.run.classes[compartment]
        )
        return sum(others, first)

    def _signal(self, node: Expr) -> Array:
        if node.op == "size":
            return self.convert(at_least_zero(self.run.size(self.state, node.data)), node.data, None)
        if node.op == "integral":
            return self.convert(self.weigh(node.data, node.args[0]), node.data, None)
        formula, delay = node.args
        line = self.run.lines[delay]
        earlier = (jnp.minimum(time - self.run.delays[line], 0) for time in (self.time, self.side))
        first = self.run.before_the_start(*earlier)(formula)
        if not self.windows:
            return first
        past = self.looking_back(line, self.run.watched[formula], self.watched(formula), first)
        return past * self.factor if self.run.structure.scaling.is_scaled(formula) else past

    def watched(self, formula: Expr) -> Array:
        return (
            self.scope(formula) / self.factor
            if self.run.structure.scaling.is_scaled(formula)
            else self.scope(formula)
        )

    def looking_back(self, line: str, channel: str, present: Array | None, first: Array) -> Array:
        """A channel one delay ago, or `first` (in plain people) if that is before time 0.

        In a step longer than the delay, the forecast from the last step is shifted by what it misses of the `present`
        value. As the delay shrinks, that turns into the ODE.
        """
        window, scale = self.windows[line], self.state[SCALE]
        value = window.read(channel, self.time, self.side, scale)
        if present is not None and self.step is not None:
            is_short = self.step > window.delay + self.setting.event_tolerance
            value += jnp.where(is_short, present - window.forecast(channel, self.time, scale), 0)
        if self.run.row_format.channels[channel].is_scaled:
            first = first * jnp.exp(jnp.minimum(-scale, by_precision(600, 60)))
        return jnp.where(self.side < window.delay, first, value)

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """A circle of `after` flows asks for a thing again while it is being worked out. The first answer stays."""
        return self._known[key] if key in self._known else self._known.setdefault(key, make())

    def leaving(self, compartment: str) -> Array:
        if family := self.run.families.get(compartment):
            return self.once(compartment, lambda: family.leaving(self, compartment))
        return self.once(compartment, lambda: self.run.schemes[compartment].leaving(self))

    def flow(self, flow: Flow, units: str | None, amount: Expr | None = None) -> Array:
        """People who leave this group in a unit of time, in the units of a compartment, if `amount` is the flow's."""
        amount = amount or flow.amount
        if flow.kind == "total":
            return self.convert(self.scope(amount), None, units)
        source = str(flow.source)
        if isinstance(flow, AgeJump) and not flow.is_final:
            born = self.born(source) if may_be_at_birth(flow) else 0.0
            return self.convert(self.run.families[source].dosed(self, flow, amount, born), source, units)
        return self.convert(
            self.leaving(source) if flow.kind == "after" else self.weigh(source, amount), source, units
        )

    def _sum(self, flows: Iterable[Flow], people: Callable[[Flow], Array]) -> Array:
        return sum((people(flow) for flow in flows if flow.kind != "fraction"), jnp.zeros(()))

    def _arriving(self, flow: Flow) -> Array:
        return arriving(flow, partial(self.flow, flow, flow.target), self.scope)

    def born(self, compartment: str) -> Array:
        """The inflow that a dose at age 0 acts on: all, but what comes from another dose at that age."""

        def brought(flow: Flow) -> Array:
            if not isinstance(flow, AgeJump) or flow.is_final:
                return self._arriving(flow)
            dosed = partial(self.run.families[str(flow.source)].dosed, self, flow, born=0.0)
            return self.convert(arriving(flow, dosed, self.scope), flow.source, compartment)

        return self._sum(self._flows_into(compartment, False), brought)

    def _flows_into(self, compartment: str, with_age: bool) -> list[Flow]:
        equations = self.run.equations
        return [
            flow
            for flow in equations.flows
            if flow.target == compartment and equations.carries_age(flow) == with_age
        ]

    def gained(self, compartment: str) -> Array:
        """People who enter in a unit of time, at any age."""
        return sum(
            map(self._arriving, (f for f in self._flows_into(compartment, True) if f.kind != "fraction")),
            self.inflow(compartment),
        )

    def inflow(self, compartment: str) -> Array:
        """People who enter in a unit of time, at age 0."""
        known = self.inflow_if_known(compartment)
        assert known is not None
        return known

    def inflow_if_known(self, compartment: str) -> Array | None:
        """None while it is being worked out."""
        if compartment not in self._inflows:
            self._inflows[compartment] = None
            self._inflows[compartment] = self._sum(self._flows_into(compartment, False), self._arriving)
        return self._inflows[compartment]

    def drain(self, compartment: str) -> Array | None:
        """What totals take out."""
        totals = [flow for flow in self.run.equations.compartments[compartment].exits if flow.kind == "total"]
        return self._sum(totals, partial(self.flow, units=compartment)) if totals else None

    def hazard(self, compartment: str, age_class: AgeClass) -> Array:
        hazard = age_class.hazard(self.run.hazards[compartment], self)
        drain = self.drain(compartment)
        if drain is None or not self.run.equations.compartments[compartment].is_aged:
            return hazard
        people = self.run.size(self.state, compartment)
        return hazard + jnp.where(people > 0, drain / jnp.where(people > 0, people, 1), 0)

    def slopes(self) -> Derivatives:
        run, equations, state = self.run, self.run.equations, self.state
        rates: State = {}
        channels = {name: self.watched(formula) for formula, name in run.watched.items()}
        for part in dict.fromkeys(run.families.get(name) or scheme for name, scheme in run.schemes.items()):
            gains, recorded = part.ageing_rates(self)
            rates |= gains
            channels |= recorded
        for name, scheme in run.schemes.items():
            for age_class in run.classes[name]:
                rates[age_class.key] = (
                    rates.get(age_class.key, 0) - self.hazard(name, age_class) * state[age_class.key]
                )
            if not equations.compartments[name].is_aged and (drain := self.drain(name)) is not None:
                rates[scheme.classes[0].key] -= drain
        for name, key in run.totals.items():
            rates[key] = self._sum(
                (flow for flow in equations.flows if flow.name == name),
                lambda flow: run.as_named(flow, self.flow(flow, None)),
            )
        for name in run.structure.recorded:
            anew = (flow for flow in equations.flows if flow.target == name and not flow.keeps_age)
            channels[f"into {name}"] = self._sum(anew, self._arriving)
        growth = {
            name: self.gained(name)
            - self._sum(equations.compartments[name].exits, partial(self.flow, units=name))
            for name in equations.infected
        }
        if run.structure.scaling.is_logarithmic:
            everyone = sum(run.everywhere(run.size(state, name), name) for name in equations.infected)
            rates[SCALE] = sum(map(run.everywhere, growth.values(), growth)) / jnp.where(
                everyone == 0, 1, everyone
            )
            for key in (age_class.key for name in equations.infected for age_class in run.classes[name]):
                rates[key] -= rates[SCALE] * state[key]
                if run.structure.scaling.is_scale_alone:
                    del rates[key]
        return Derivatives(
            {key: jnp.broadcast_to(rate, state[key].shape) for key, rate in rates.items()},
            channels,
            growth,
            self.sides() if run.equations.thresholds else None,
        )


class SteadyInstant(Instant):
    """Any moment of a steady state that has these sizes and integrals."""

    def __init__(self, run: Run, signals: Mapping[Expr, Array]) -> None:
        zero, self._signals = jnp.zeros(()), signals
        super().__init__(run, {}, zero, zero, {}, {})

    def _signal(self, node: Expr) -> Array:
        if node.op == "lag":
            return self.scope(node.args[0])
        return self._signals[node]

    def hazard(self, compartment: str, age_class: AgeClass) -> Array:
        totals = (
            flow.amount for flow in self.run.equations.compartments[compartment].exits if flow.kind == "total"
        )
        drain = self.scope(total(totals)) / (self.scope(size(compartment)) + tiny())
        return age_class.hazard(self.run.hazards[compartment], self) + drain
