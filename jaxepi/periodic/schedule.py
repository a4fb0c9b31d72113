"""One point on one mesh: its delays and pulses in numbers, and its formulas along the period."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.causes import Cause
from jaxepi.equations.flows import Flow
from jaxepi.model import algebra
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.ages import Ages
from jaxepi.periodic.cycle import Cycle, Holding, families
from jaxepi.periodic.levels import Level
from jaxepi.periodic.memory import Stay, thinning
from jaxepi.periodic.mesh import Course, Mesh
from jaxepi.periodic.timetable import Breaks, Timetable
from jaxepi.status import Status


class Schedule:
    def __init__(
        self, cycle: Cycle, timetable: Timetable, breaks: Breaks, scope: Scope, level: Level
    ) -> None:
        self.cycle, self.timetable, self.scope, self.level = cycle, timetable, scope, level
        self.mesh = mesh = Mesh(timetable.edges(breaks, scope, level), level.nodes)
        panels = np.arange(mesh.shape[0])[:, None]
        # For each pulse, whether it comes as each panel starts.
        self.is_due = {
            key: ((panels == mesh.nearest(jnp.nan_to_num(places, posinf=0))) & (places < jnp.inf)).any(1)
            for key, places in breaks.pulses.items()
        }

    def delay(self, formula: Expr) -> Array:
        return self.timetable.delay(formula, self.scope, self.mesh.period)

    def course(self, signals: Mapping[Expr, Array]) -> Course:
        """With nobody infected. The `signals` are numbers, or values at the nodes."""
        given = dict.fromkeys(self.cycle.signals, jnp.zeros(())) | dict(signals)
        values = {signal: jnp.broadcast_to(value, self.mesh.size) for signal, value in given.items()}
        delays = ((lag, self.delay(lag.args[1])) for lag in self.cycle.lags)
        return Course(self.mesh, self.scope, values).with_lags(delays)

    def taken(self, flow: Flow, amount: Expr, course: Course) -> Array:
        """The share that a pulse takes as each panel starts, if `amount` is its fraction."""
        share = self.scope(amount) if amount.is_fixed else self.mesh.arriving(course(amount))
        return jnp.where(self.is_due[flow.entry], share, 0)

    def kept(self, holding: Holding, course: Course) -> Array | None:
        taken = [self.taken(flow, flow.amount, course) for flow in holding.pulses]
        return 1 - sum(taken[1:], taken[0]) if taken else None

    def ages(self, holdings: Sequence[Holding], course: Course, stretch: float = 1) -> dict[str, Ages]:
        """For each of the `holdings` whose age matters. They are followed `stretch` times as far as usual."""
        found: dict[str, Ages] = {}
        for first, *others in families(holdings, self.cycle.equations):
            varying = jnp.nan_to_num(course(first.varying))
            least, mean = varying.min() + 1e-6 * jnp.abs(varying).max(), self.mesh.mean(varying)
            if (kept := self.kept(first, course)) is not None:
                mean += thinning(kept).sum() / self.mesh.period
            ages = Ages(
                (first, *others),
                self.cycle.equations,
                self.scope,
                (least, mean),
                self.mesh.period,
                self.level.ages,
                stretch,
            )
            found |= dict.fromkeys(ages.holdings, ages)
        return found

    def stay(self, ages: Ages, member: str, course: Course, growth: Array | float = 0.0) -> Stay:
        """The past counts for less if the inflow has this `growth`."""
        holding = ages.holdings[member]
        gates = {gate.port: (flow, self.delay(gate.age)) for flow, gate in holding.gates.items()}
        varying = course(holding.varying) + growth
        return Stay(ages, member, self.mesh, varying, self.kept(holding, course), gates, bool(self.is_due))

    def status(self, course: Course) -> SolverStatus:
        """Whether the amounts that follow the time, and the pulses, are valid throughout."""
        status, equations = SolverStatus.ok(), self.cycle.equations
        for flow in equations.flows:
            amount = algebra.without(flow.amount, equations.infected)
            if flow.kind == "fraction" and not amount.is_fixed:
                taken = self.taken(flow, amount, course)
                is_valid, what = jnp.all(jnp.abs(taken - 0.5) <= 0.500001), f"the `fraction` of {flow.place}"
                status = status.unless(is_valid, Status.invalid, Cause.OUT_OF_RANGE, what)
            elif amount.has_time and not amount.has_age and (flow.source or not amount.has_state):
                values = course(amount)
                is_valid = values.min() >= -1e-12 * values.max()
                status = status.unless(is_valid, Status.invalid, Cause.BAD_FLOW, flow.place)
        return status
