"""The signals y at one moment: all that a formula can read of the population.

    size        the sum over a compartment's age classes
    integral    the same sum, weighted
    lag         a channel of the history, one delay ago

`Instant.scope` evaluates any formula, and works out each signal when it is first read. Signals are in plain people,
whatever the units of the state. `vector_field` makes the derivative of the state from them.
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy

import jax.numpy as jnp
from jax import Array

from jaxepi.age.distribution import AgeDistribution
from jaxepi.equations.frozen import is_step_in_time
from jaxepi.model.expression import AGE, TIME, Expr, size, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision
from jaxepi.simulation.age.classes import AgeClass
from jaxepi.simulation.history import Window
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.run import Run
from jaxepi.simulation.scaling import SCALE, ScaledUnits

_MOST_LOG_FACTOR = 600, 60  # of a change of units, short of overflow in double and in single precision


def at_least_zero(value: Array) -> Array:
    """Unlike `maximum`, this keeps the whole derivative at 0."""
    return jnp.where(value < 0, 0, value)


class Instant:
    """One state of a run at one time, in one group. `convert` goes between compartments' units, and None is people."""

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
        """A formula may jump at `time`. So `side`, a time just inside the step, decides which of its values holds.

        `births` are the times at which the cohorts entered, and `windows` the rows of history that each line can read.
        `step` is the length of the step, if this is one of its stages.
        """
        self.run, self.setting, self.state, self.time, self.side = run, run.setting, state, time, side
        self.births, self.windows, self.step = births, windows, step
        self.units = ScaledUnits(
            run.structure.scaling.scaled, state[SCALE], run.setting.limits.step_tolerance
        )
        self.convert = self.units.convert
        timed = run.setting.scope.at(TIME, time, side)
        self.side_scope: Scope = timed.side  # type: ignore[assignment]
        self.scope = timed.reading(self._signal)

    def _signal(self, node: Expr) -> Array:
        if node.op == "size":
            return self.convert(at_least_zero(self.size(node.data)), node.data, None)
        if node.op == "integral":
            return self.convert(self.integral(node.data, node.args[0]), node.data, None)
        return self._lag(*node.args)

    def size(self, compartment: str) -> Array:
        """In the compartment's own units."""
        return self.run.size(self.state, compartment)

    def integral(self, compartment: str, weight: Expr) -> Array:
        """Of the weight times the density, in the compartment's own units."""
        if not weight.has_age:
            return self.scope(weight) * self.size(compartment)
        first, *others = (
            one.integral(self.state[one.key], weight, self) for one in self.run.classes[compartment]
        )
        return sum(others, first)

    def per_head(self, compartment: str, people: Expr) -> Array:
        """A number of people as a share of a compartment, or 0 if that is empty."""
        part, everyone = self.convert(self.scope(people), None, compartment), self.size(compartment)
        return jnp.where(everyone > 0, part / jnp.where(everyone > 0, everyone, 1), 0)

    def _lag(self, formula: Expr, delay: Expr) -> Array:
        line = self.run.lines[delay]
        earlier = (jnp.minimum(time - self.run.delays[line], 0) for time in (self.time, self.side))
        first = _before_the_start(self.run, *earlier)(formula)
        if not self.windows:
            return first
        past = self.delayed(line, self.run.watched[formula], self.recorded(formula), first)
        return past * self.units.scale if self.run.structure.scaling.is_scaled(formula) else past

    def recorded(self, formula: Expr) -> Array:
        """A formula in the units in which the history records it."""
        value = self.scope(formula)
        return value / self.units.scale if self.run.structure.scaling.is_scaled(formula) else value

    def delayed(self, line: str, channel: str, present: Array | None, first: Array) -> Array:
        """A channel one delay ago, in its own units, or `first` (in plain people) if that is before time 0.

        In a step longer than the delay, the forecast from the last step is shifted by what it misses of the `present`
        value. As the delay shrinks, that turns into the ODE.
        """
        window, log_scale = self.windows[line], self.state[SCALE]
        value = window.read(channel, self.time, self.side, log_scale)
        if present is not None and self.step is not None:
            is_short = self.step > window.delay + self.setting.event_tolerance
            value += jnp.where(is_short, present - window.forecast(channel, self.time, log_scale), 0)
        if self.run.row_format.channels[channel].is_scaled:
            first = first * jnp.exp(jnp.minimum(-log_scale, by_precision(*_MOST_LOG_FACTOR)))
        return jnp.where(self.side < window.delay, first, value)

    def sizes(self) -> State:
        """Of each compartment, in plain people."""
        return {name: self.units.exactly(self.size(name), name) for name in self.run.classes}

    def ages_in(self, compartment: str) -> AgeDistribution:
        """Of the plain people in a compartment on cells. Its pool and its cohorts are the point masses."""
        cells, *others = self.run.classes[compartment]

        def people(one: AgeClass) -> Array:
            return self.units.exactly(one.people(self.state[one.key]), compartment)

        ages = [jnp.broadcast_to(one.scope(self)(AGE), self.state[one.key].shape) for one in others]
        edges = self.run.members[compartment].edges
        return AgeDistribution(edges, people(cells), jnp.hstack(ages), jnp.hstack(list(map(people, others))))

    def observed(self, time: Array) -> list[Array]:
        """What is saved after the compartments and the named flows. `t == 7` holds at this `time`, if it is 7."""
        rt, setting, formulas = self.run.structure.rt, self.setting, self.run.equations.observed
        scope = setting.scope.given({TIME: time}).reading(self.scope)
        # A saved time may round to just before the row of a series that starts at it.
        scope.known |= {node: self.scope(node) for node in walk(*formulas) if is_step_in_time(node)}
        found = [rt(self.scope, time, setting, self.ages_in)] if rt else []
        return [*found, *(jnp.asarray(scope(one)) for one in formulas)]

    def without_undershoot(self) -> Instant:
        """A copy with the absolute value of each integral that only an error of discretisation can make negative."""
        mended = {
            integral: jnp.where(is_error, jnp.abs(self.scope(integral)), self.scope(integral))
            for member in self.run.members.values()
            for integral, is_error in member.undershoots.items()
        }
        other = copy(self)
        other.scope = self.scope.given(mended)
        return other

    def modes(self) -> Array:
        """Whether each of the equations' thresholds, such as `I > 100`, holds."""
        return jnp.stack([self.scope(node) for node in self.run.equations.thresholds])

    def with_modes(self, modes: Array, is_live: Array) -> Instant:
        """Fix the thresholds in place at the `modes` of another time, to keep a step smooth, unless it `is_live`."""
        for node, mode in zip(self.run.equations.thresholds, modes, strict=True):
            self.scope.known[node] = jnp.where(is_live, self.scope(node), mode)
        return self

    def sides(self) -> Array:
        """By threshold, the two things that it compares. A size may be negative here, so that it is seen to cross 0."""

        def side(node: Expr) -> Array:
            return (
                self.convert(self.size(node.data), node.data, None) if node.op == "size" else self.scope(node)
            )

        return jnp.array([list(map(side, node.args)) for node in self.run.equations.thresholds])


class RestingInstant(Instant):
    """Any moment of a steady state that has these sizes and integrals. It has no state to read them from."""

    def __init__(self, run: Run, signals: Mapping[Expr, Array]) -> None:
        zero, self._signals = jnp.zeros(()), signals
        super().__init__(run, {SCALE: zero}, zero, zero, {}, {})

    def _signal(self, node: Expr) -> Array:
        return self.scope(node.args[0]) if node.op == "lag" else self._signals[node]

    def size(self, compartment: str) -> Array:
        return self._signals[size(compartment)]


def _before_the_start(run: Run, time: Array, side: Array) -> Scope:
    """Formulas at a time before 0, where the state stands still unless a history is given."""
    scope, history = run.setting.scope.at(TIME, time, side), run.structure.history

    def signal(node: Expr) -> Array:
        if node.op == "lag":
            delay = scope(node.args[1])
            return _before_the_start(run, time - delay, side - delay)(node.args[0])
        return (
            scope(history[node.data])
            if node.op == "size" and node.data in history
            else run.first_signals[node]
        )

    return scope.reading(signal)
