"""When in its period a model jumps or bends, and the mesh that has an edge at each such break."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.form import Equations
from jaxepi.errors import InputError
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import (
    COMPARISONS,
    OF_GROUPS,
    ROUNDINGS,
    TIME,
    Expr,
    apply,
    constant,
    names_in,
    rewrite,
    walk,
)
from jaxepi.model.knots import entry, passed
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import moving_with, sign_changes
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.levels import Level
from jaxepi.periodic.mesh import HEAD_START, ORIGIN, Mesh, event_tolerance, wrapped
from jaxepi.periodic.peaks import may_peak, splits, unseen
from jaxepi.periodic.repeats import Evaluate, is_known, is_series, lead_of, misfits, parts_in_time
from jaxepi.status import Status
from jaxepi.steady.scan import strata_in

_MOST_BREAKS = 4000
_MOST_GRADED = 12


class Breaks(NamedTuple):
    """Places on the mesh. A slot that is not used holds infinity."""

    period: Array
    places: Array  # of all groups
    pulses: dict[int, Array]  # of this group, by the pulse's entry in the model's list
    splits: Array  # further edges, around narrow peaks
    status: SolverStatus


def _switch(node: Expr) -> Expr | None:
    """A formula that changes sign wherever the node jumps or bends."""
    if node.op in (*COMPARISONS, "minimum", "maximum"):
        return node.args[0] - node.args[1]
    if node.op in ROUNDINGS:
        return apply("sin", constant(np.pi) * node.args[0])
    return node.args[0] if node.op == "abs" else None


def with_head_starts(equations: Equations, period: Expr) -> Equations:
    def ahead(node: Expr) -> Expr:
        is_read = is_series(node)
        return Expr(node.op, (node.args[0] + constant(HEAD_START) * period,), node.data) if is_read else node

    return equations.mapped(lambda formula: rewrite(formula, ahead))


class Timetable:
    def __init__(self, equations: Equations, period: Expr, delays: Sequence[Expr], usual: Evaluate) -> None:
        """A break comes round again after each of the `delays`, in their order if they fall together.

        `usual` evaluates formulas at the model's defaults, which tells how many breaks to leave room for.
        """
        self.equations, self.period, self.delays = equations, period, tuple(dict.fromkeys(delays))
        self.pulses = {flow.entry: flow for flow in equations.pulses}
        self.peaked = tuple(filter(may_peak, parts_in_time(equations.formulas)))
        timed = [node for node in walk(*equations.formulas) if node.has_time and not node.has_state]
        self.series = tuple(filter(is_series, timed))
        self.switches = tuple(dict.fromkeys(one for one in map(_switch, timed) if one and one.has_time))
        for switch in self.switches:
            joins_groups = any(node.op in OF_GROUPS and node.has_time for node in walk(switch))
            if switch.has_age or joins_groups or not all(index.is_own for index in switch.indices):
                raise InputError("period: `t` can be compared with the parameters of one group, and no more")
        pulse_times = (time for flow in self.pulses.values() for time in flow.times)
        self.names = names_in(period, *self.switches, *self.series, *pulse_times, *self.peaked)
        self._usual, self._length = usual, float(np.nan_to_num(usual(period, np.zeros(1))[0]))

    def _room(self, count: float, level: Level, *reads: Expr) -> int:
        """For as many breaks as the defaults give, and for more if inputs can change their number."""
        count = math.ceil(min(np.nan_to_num(count), _MOST_BREAKS) - 1e-6)
        return count if is_known(*reads) else min(max(count, 1) * level.room, _MOST_BREAKS)

    def breaks(self, scope: Scope, level: Level) -> Breaks:
        period = jnp.asarray(scope(self.period))
        is_valid = (period > 0) & (period < jnp.inf)
        period = jnp.where(is_valid, period, 1)
        pulses = {key: self._pulse_times(key, scope, period, level) for key in self.pulses}
        found = [(*pulses[key], flow.times) for key, flow in self.pulses.items()]
        found += [(*self._knots(series, scope, period, level), series.args) for series in self.series]
        if self.switches:
            found.append((*self._switch_times(scope, period, level), self.switches))

        def placed(times: Array) -> Array:
            is_used = jnp.isfinite(times)
            return jnp.where(
                is_used, wrapped(jnp.where(is_used, times, 0) - ORIGIN * period, period), jnp.inf
            )

        status = SolverStatus.ok().unless(is_valid, Status.invalid, Cause.OUT_OF_RANGE, "the period")
        has_room = reduce(jnp.logical_and, (fits for _, fits, _ in found), jnp.asarray(True))
        each = (whole(placed(times), strata_in(*reads)).ravel() for times, _, reads in found)
        places = self._shared(jnp.concatenate([jnp.zeros(0), *each]))
        edges = jnp.concatenate([self._even(period, level), jnp.minimum(places, period)])
        count = level.splits * bool(self.peaked)
        return Breaks(
            period,
            places,
            {key: placed(times) for key, (times, _) in pulses.items()},
            self._shared(
                splits(self.peaked, scope, jnp.sort(edges), level.nodes, count, self.equations.strata)
            ),
            status.unless(has_room, Status.inaccurate, Cause.MANY_BREAKS).over(self.equations.strata),
        )

    def _shared(self, value: Array) -> Array:
        """What all groups have in common, held once."""
        return over(jnp.min, value, self.equations.strata) if value.size else value

    def _pulse_times(self, key: int, scope: Scope, period: Array, level: Level) -> tuple[Array, Array]:
        times = self.pulses[key].times
        ratio = self._length / self._usual(times[1], np.zeros(1))[0]
        room = 1 if times[1] is self.period else max(self._room(ratio, level, self.period, times[1]), 1)
        strata, count = strata_in(*times), jnp.maximum(jnp.round(period / scope(times[1])), 1)
        groups = np.linspace(0, 0.9, math.prod(map(len, strata))).reshape(tuple(map(len, strata)))
        turn = 1 + list(self.pulses).index(key) + own(jnp.asarray(groups), strata, scope)
        slots = jnp.arange(room)
        found = wrapped(scope(times[0]), period) + slots * (period / count) + turn * event_tolerance(period)
        return jnp.where(slots < count, found, jnp.inf), count <= room

    def _knots(self, series: Expr, scope: Scope, period: Array, level: Level) -> tuple[Array, Array]:
        """Those of the first period, and its start, where the series begins again."""
        knots, lead = series.data[0], lead_of(series)
        usual = np.array(knots) - self._usual(lead, np.zeros(1))
        room = self._room(((usual > 0) & (usual < self._length)).sum(), level, self.period, lead)
        index = passed(knots, scope(lead)) + np.arange(min(room, len(knots)) + 1, dtype=np.int32)
        times = entry(knots, jnp.minimum(index, len(knots) - 1), period.dtype) - scope(lead)
        is_used = (index < len(knots)) & (times < period)
        return jnp.append(jnp.where(is_used, times, jnp.inf)[:-1], -HEAD_START * period), ~is_used[-1]

    def _switch_times(self, scope: Scope, period: Array, level: Level) -> tuple[Array, Array]:
        first = by_precision(1.37e-7, 1.37e-5)  # so that a switch at the end of the period is found once
        grid = (first + np.linspace(0, 1, 50_001)) * self._length
        count = sum(np.count_nonzero(np.diff(self._usual(switch, grid) > 0)) for switch in self.switches)
        # Sampling may miss a brief window, so there is spare room on the higher levels in any case.
        room = self._room(int(count), level, self.period, *self.switches) + 2 * level.room - 2
        length = lax.stop_gradient(period)
        shares = sign_changes(
            scope, self.switches, TIME, lambda share: share * length, (first, 1 + first), room + 1
        ).places
        is_used = jnp.isfinite(shares)
        times = moving_with(scope, self.switches, TIME, jnp.where(is_used, shares, 0) * length)
        return jnp.where(is_used, times, jnp.inf)[:-1], ~is_used[-1]

    def delay(self, formula: Expr, scope: Scope, period: Array) -> Array:
        """A little short, so that people leave before a pulse that comes at the same moment."""
        ticks = len(self.pulses) + 1 + len(self.delays) - self.delays.index(formula)
        exact = jnp.asarray(scope(formula))
        return exact - lax.stop_gradient(jnp.minimum(ticks * event_tolerance(period), exact))

    def _even(self, period: Array, level: Level) -> Array:
        panels = level.panels * (2 if self.delays else 1)
        return period * jnp.asarray(np.arange(panels + 1) / panels)

    def edges(self, breaks: Breaks, scope: Scope, level: Level) -> Array:
        period, places, even = breaks.period, breaks.places, self._even(breaks.period, level)
        if not len(places) + len(breaks.splits):
            return even
        echoes = self._echoes(scope, period, level, max(len(places), 1))
        shifts = [jnp.zeros(1), *echoes]
        if len(places) <= _MOST_GRADED:
            shifts.append(even[1] * jnp.asarray(0.23 ** np.arange(1, level.grading + 1)))
        # A peak comes round again too, but following it further would cost too many panels.
        nearest = jnp.concatenate([jnp.zeros(1), *(one[: min(len(self.delays), 2)] for one in echoes)])
        extra = jnp.append(places[:, None] + jnp.concatenate(shifts), breaks.splits[:, None] + nearest)
        spare = period * jnp.asarray((0.31 + 0.6180339887 * np.arange(len(extra))) % 1)
        extra = wrapped(jnp.where(jnp.isfinite(extra), extra, spare), period)
        return jnp.sort(jnp.concatenate([even, extra]))

    def _echoes(self, scope: Scope, period: Array, level: Level, breaks: int) -> list[Array]:
        """Every delay, and as many sums of them as the level can afford."""
        if not self.delays:
            return []
        each = [whole(self.delay(one, scope, period), strata_in(one)).ravel() for one in self.delays]
        delays = self._shared(jnp.concatenate(each))
        sums = (
            np.bincount(chosen, minlength=len(delays))
            for depth in range(1, level.echoes + 1)
            for chosen in itertools.combinations_with_replacement(range(len(delays)), depth)
        )
        counts = np.array(list(itertools.islice(sums, max(len(delays), 4 * level.echoes**2 // breaks))))
        return [jnp.where(counts > 0, jnp.asarray(counts) * delays, 0).sum(1)]

    def misfits(self, scope: Scope, mesh: Mesh) -> list[tuple[str, Array]]:
        """For flows that follow the time, shares that are 0 if they repeat."""

        def evaluate(formula: Expr, times: Array) -> Array:
            return jax.vmap(lambda time: jnp.asarray(scope.given({TIME: time})(formula)))(times)

        # The middle of a panel is clear of the breaks, unless the panel only keeps two of them apart.
        is_wide = mesh.widths > 1e3 * event_tolerance(mesh.period)
        middles = lax.stop_gradient(jnp.where(is_wide, mesh.starts + 0.4813 * mesh.widths, 0))
        times = middles + ORIGIN * mesh.period
        flows = self.equations.flows
        return [one[:2] for flow in flows for one in misfits(flow, mesh.period, evaluate, times, jnp)]

    def status(self, scope: Scope, mesh: Mesh) -> SolverStatus:
        """Whether the model repeats, and has no bump that falls between the nodes."""
        status = SolverStatus.ok()
        for place, shares in self.misfits(scope, mesh):
            repeats = ~jnp.any(jnp.abs(shares) > by_precision(1e-7, 1e-3))
            status = status.unless(repeats, Status.invalid, Cause.NOT_PERIODIC, place)
        if self.peaked:
            is_seen = unseen(self.peaked, scope, mesh).sum() <= by_precision(1e-8, 1e-3)
            status = status.unless(is_seen, Status.inaccurate, Cause.PERIOD_MESH)
        return status
