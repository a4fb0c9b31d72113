"""The mesh over one period: even panels, cut wherever the solution may jump or bend.

The *breakpoints* are the pulses, the rows of series, and the times at which a formula switches. A delay carries each
discontinuity on to a later time, as in any delay equation (Bellen and Zennaro 2003), so the mesh also has an edge one
delay after each breakpoint, and as many sums of delays after it as the resolution affords. Further edges resolve narrow
peaks (`peaks`), and the transients that follow a breakpoint.

Edges are traced, so they move with the parameters and have derivatives. Their number is fixed from the model's
defaults, with room to spare. A point that has more breakpoints than that is `inaccurate`, and tries a finer resolution.

Events that fall together are set a few `event_tolerance` apart, in the order in which a simulation takes them: the ends
of delays, then switches, then the pulses as the model lists them.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.flows import Pulse
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import group_count
from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import OF_GROUPS, TIME, Expr, constant, names_in, rewrite, walk
from jaxepi.model.knots import entry, passed
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import moving_with, sign_changes
from jaxepi.numerics.features import may_peak, state_free_parts
from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.status import SolverStatus
from jaxepi.periodic.defaults import Evaluate, is_known
from jaxepi.periodic.mesh import ORIGIN, SERIES_LEAD, Mesh, event_tolerance, scattered, wrapped
from jaxepi.periodic.peaks import bisections, unseen
from jaxepi.periodic.periodicity import MOST_MISFIT, is_series, misfits_on, offset_of
from jaxepi.periodic.resolution import MeshResolution
from jaxepi.status import Status
from jaxepi.steady.scan import strata_in

_MOST_BREAKPOINTS = 4000  # of one pulse, of one series, or of all switches
_MOST_GRADED = 12  # breakpoints that get graded edges after them. More make short panels anyway
_GRADING = 0.23  # the ratio of the distances of a breakpoint's graded edges from it
# A peak is carried on by delays too, but following it by more would cost too many panels.
_MOST_DELAYED_PEAKS = 2
_SWITCH_SAMPLES = 50_001  # in a period, to count the switches at the defaults
_COUNT_ROUNDING = 1e-6  # a ratio of times may be a whole number but for this
_GROUP_TURNS = 0.9  # the part of a pulse's turn over which its groups are spread
# Times the square of the generations: the edges for sums of delays, after all breakpoints together.
_DELAY_BUDGET = 4

# Each pair is for double and for single precision.
# The search for switches begins this share into the period, so that one at the time 0 is found once, at its end.
_SEARCH_START = 1.37e-7, 1.37e-5
_MOST_MISFITS = MOST_MISFIT, 1e-3  # between a formula and itself one period later
_MOST_UNSEEN = 1e-8, 1e-3  # of the peaks, that may lie between the nodes


class Breakpoints(NamedTuple):
    """Phases of one point. A slot that is not used holds infinity."""

    period: Array
    phases: Array  # of all groups
    pulses: dict[int, Array]  # of this group, by the pulse's entry in the model's list
    around_peaks: Array  # further edges
    status: SolverStatus


class _Times(NamedTuple):
    """The breakpoints that one thing makes in this group."""

    times: Array
    has_room: Array  # whether those are all
    reads: Sequence[Expr]  # the formulas that decide them


def with_series_read_ahead(equations: Equations, period: Expr) -> Equations:
    """So that a row takes effect just before any other event at its time."""

    def ahead(node: Expr) -> Expr:
        if not is_series(node):
            return node
        return Expr(node.op, (node.args[0] + constant(SERIES_LEAD) * period,), node.data)

    return equations.mapped(lambda formula: rewrite(formula, ahead))


class Mesher:
    """Makes the meshes of a model's points."""

    def __init__(
        self, equations: Equations, period: Expr, delays: Sequence[Expr], estimate: Evaluate
    ) -> None:
        """`delays` come in the order in which they act if they end together. `estimate` is from `at_defaults`."""
        self._equations, self.period, self._delays = equations, period, delays
        self._estimate = estimate
        self._default_period = float(np.nan_to_num(estimate(period, np.zeros(1))[0]))
        self._pulses = {pulse.entry: pulse for pulse in equations.pulses}
        parts = state_free_parts(equations.formulas, TIME, may_join_groups=True)
        self._peaked = tuple(part for part in parts if may_peak(part, TIME))
        timed = [node for node in walk(*equations.formulas) if node.has_time and not node.has_state]
        self._series = tuple(filter(is_series, timed))
        self._switches = _event_functions([node for node in timed if not is_series(node)])
        pulse_times = (time for pulse in self._pulses.values() for time in pulse.times)
        # The inputs that move a breakpoint.
        self.names = names_in(period, *self._switches, *self._series, *pulse_times, *self._peaked)

    def breakpoints(self, scope: Scope, resolution: MeshResolution) -> Breakpoints:
        """Those of one point, which the meshes of a resolution and of its finer one share."""
        strata, period = self._equations.strata, jnp.asarray(scope(self.period))
        is_valid = (period > 0) & (period < jnp.inf)
        status = SolverStatus.ok().unless(is_valid, Status.invalid, Cause.OUT_OF_RANGE, "the period")
        period = jnp.where(is_valid, period, 1)

        pulses = {
            key: self._of_pulse(pulse, scope, period, resolution) for key, pulse in self._pulses.items()
        }
        found = [*pulses.values(), *(self._of_series(one, scope, period, resolution) for one in self._series)]
        if self._switches:
            found.append(self._of_switches(scope, period, resolution))
        for one in found:
            status = status.unless(one.has_room, Status.inaccurate, Cause.MANY_BREAKS)
        of_groups = (whole(_phases(one.times, period), strata_in(*one.reads)).ravel() for one in found)
        phases = self._shared(jnp.concatenate([jnp.zeros(0), *of_groups]))

        edges = jnp.sort(jnp.append(self._even_edges(period, resolution), jnp.minimum(phases, period)))
        count = resolution.bisections if self._peaked else 0
        around_peaks = self._shared(
            bisections(self._peaked, scope, edges, resolution.finer.nodes, count, strata)
        )
        of_pulses = {key: _phases(one.times, period) for key, one in pulses.items()}
        return Breakpoints(period, phases, of_pulses, around_peaks, status.over(strata))

    def _shared(self, values: Array) -> Array:
        """What all groups have in common, held once."""
        return over(jnp.min, values, self._equations.strata) if values.size else values

    def _capacity(self, at_defaults: float, resolution: MeshResolution, *reads: Expr) -> int:
        """For as many breakpoints as the defaults give, and for more if inputs can change their number."""
        count = math.ceil(min(np.nan_to_num(at_defaults), _MOST_BREAKPOINTS) - _COUNT_ROUNDING)
        if is_known(self.period, *reads):
            return count
        return min(max(count, 1) * resolution.capacity, _MOST_BREAKPOINTS)

    def _of_pulse(self, pulse: Pulse, scope: Scope, period: Array, resolution: MeshResolution) -> _Times:
        """The times of a pulse that repeats a whole number of times in a period."""
        first, spacing = pulse.times
        at_defaults = self._default_period / self._estimate(spacing, np.zeros(1))[0]
        capacity = 1 if spacing is self.period else max(self._capacity(at_defaults, resolution, spacing), 1)
        count = jnp.maximum(jnp.round(period / scope(spacing)), 1)
        # Each pulse has a *turn*, a delay of so many event tolerances. Groups whose times may differ get fractions.
        strata = strata_in(first, spacing)
        of_groups = np.linspace(0, _GROUP_TURNS, group_count(strata)).reshape(tuple(map(len, strata)))
        turn = 1 + list(self._pulses).index(pulse.entry) + own(jnp.asarray(of_groups), strata, scope)
        slots = jnp.arange(capacity)
        times = wrapped(scope(first), period) + slots * (period / count) + turn * event_tolerance(period)
        return _Times(jnp.where(slots < count, times, jnp.inf), count <= capacity, pulse.times)

    def _of_series(self, series: Expr, scope: Scope, period: Array, resolution: MeshResolution) -> _Times:
        """Its rows in the first period, and the start of that, where the series begins again."""
        knots, offset = series.data[0], offset_of(series)
        at_defaults = np.array(knots) - self._estimate(offset, np.zeros(1))
        capacity = self._capacity(
            ((at_defaults > 0) & (at_defaults < self._default_period)).sum(), resolution, offset
        )
        # One row more is read, to see whether there is room for all.
        rows = passed(knots, scope(offset)) + np.arange(min(capacity, len(knots)) + 1, dtype=np.int32)
        times = entry(knots, jnp.minimum(rows, len(knots) - 1), period.dtype) - scope(offset)
        is_used = (rows < len(knots)) & (times < period)
        times = jnp.append(jnp.where(is_used, times, jnp.inf)[:-1], -SERIES_LEAD * period)
        return _Times(times, ~is_used[-1], series.args)

    def _of_switches(self, scope: Scope, period: Array, resolution: MeshResolution) -> _Times:
        """The roots of the event functions in one period. One more is looked for, to see whether all have room."""
        start = by_precision(*_SEARCH_START)
        samples = (start + np.linspace(0, 1, _SWITCH_SAMPLES)) * self._default_period
        seen = sum(np.count_nonzero(np.diff(self._estimate(one, samples) > 0)) for one in self._switches)
        # Sampling may miss a brief window, so the finer resolutions have room to spare in any case.
        capacity = self._capacity(int(seen), resolution, *self._switches) + 2 * (resolution.capacity - 1)
        length = lax.stop_gradient(period)
        span = start, 1 + start
        found = sign_changes(scope, self._switches, TIME, lambda share: share * length, span, capacity + 1)
        shares = found.places
        is_used = jnp.isfinite(shares)
        times = moving_with(scope, self._switches, TIME, jnp.where(is_used, shares, 0) * length)
        return _Times(jnp.where(is_used, times, jnp.inf)[:-1], ~is_used[-1], self._switches)

    def delays(self, scope: Scope, period: Array) -> dict[Expr, Array]:
        """This group's. Each is a little short, so that people leave before a pulse that comes at the same moment."""
        found = {}
        for place, formula in enumerate(self._delays):
            early = (len(self._pulses) + 1 + len(self._delays) - place) * event_tolerance(period)
            exact = jnp.asarray(scope(formula))
            found[formula] = exact - lax.stop_gradient(jnp.minimum(early, exact))
        return found

    def lead(self, period: Array) -> Array:
        """More than any of the `delays` is short by."""
        return lax.stop_gradient((len(self._pulses) + 2 + len(self._delays)) * event_tolerance(period))

    def _even_edges(self, period: Array, resolution: MeshResolution) -> Array:
        """Twice as many where there are delays, since a delay interpolates, and that has a lower order."""
        panels = resolution.panels * (2 if self._delays else 1)
        return period * jnp.asarray(np.arange(panels + 1) / panels)

    def edges(self, breakpoints: Breakpoints, scope: Scope, resolution: MeshResolution) -> Array:
        """All edges of a mesh, from 0 to the period."""
        period, phases, around_peaks = breakpoints.period, breakpoints.phases, breakpoints.around_peaks
        even = self._even_edges(period, resolution)
        if not len(phases) + len(around_peaks):
            return even
        delayed = self._sums_of_delays(scope, period, resolution.generations, max(len(phases), 1))
        grading = resolution.grading if len(phases) <= _MOST_GRADED else 0
        graded = even[1] * jnp.asarray(_GRADING ** np.arange(1, grading + 1))
        after_breakpoint = jnp.concatenate([jnp.zeros(1), delayed, graded])
        after_peak = jnp.append(jnp.zeros(1), delayed[: min(len(self._delays), _MOST_DELAYED_PEAKS)])
        further = jnp.append(phases[:, None] + after_breakpoint, around_peaks[:, None] + after_peak)
        # A slot that is not used still makes a panel, which may as well have some width.
        spare = period * jnp.asarray(scattered(len(further)))
        return jnp.sort(jnp.append(even, wrapped(jnp.where(jnp.isfinite(further), further, spare), period)))

    def _sums_of_delays(self, scope: Scope, period: Array, generations: int, breakpoints: int) -> Array:
        """Every delay of every group, and then sums of more and more of them, within a budget of edges."""
        if not self._delays:
            return jnp.zeros(0)
        of_groups = [
            whole(value, strata_in(delay)).ravel() for delay, value in self.delays(scope, period).items()
        ]
        delays = self._shared(jnp.concatenate(of_groups))
        sums = (
            np.bincount(chosen, minlength=len(delays))
            for generation in range(1, generations + 1)
            for chosen in itertools.combinations_with_replacement(range(len(delays)), generation)
        )
        budget = _DELAY_BUDGET * generations**2
        counts = np.array(list(itertools.islice(sums, max(len(delays), budget // breakpoints))))
        return jnp.where(counts > 0, jnp.asarray(counts) * delays, 0).sum(1)  # a delay may be infinite

    def status(self, scope: Scope, mesh: Mesh) -> SolverStatus:
        """Whether the model repeats, and has no peak that falls between the nodes."""
        status = SolverStatus.ok()
        for misfit in misfits_on(mesh, self._equations, scope):
            repeats = ~jnp.any(jnp.abs(misfit.shares) > by_precision(*_MOST_MISFITS))
            status = status.unless(repeats, Status.invalid, Cause.NOT_PERIODIC, misfit.place)
        if self._peaked:
            is_seen = unseen(self._peaked, scope, mesh).sum() <= by_precision(*_MOST_UNSEEN)
            status = status.unless(is_seen, Status.inaccurate, Cause.PERIOD_MESH)
        return status


def _phases(times: Array, period: Array) -> Array:
    """Times as phases of the mesh, from 0 to the period. Infinity stays."""
    is_used = jnp.isfinite(times)
    return jnp.where(is_used, wrapped(jnp.where(is_used, times, 0) - ORIGIN * period, period), jnp.inf)


def _event_functions(nodes: Sequence[Expr]) -> tuple[Expr, ...]:
    """Formulas that change sign wherever one of these nodes jumps or bends in time."""
    switches = filter(None, (algebra.switch_of(node, TIME) for node in nodes))
    functions = tuple(dict.fromkeys(function for switch in switches for function in switch.event_functions))
    for function in functions:
        joins_groups = any(node.op in OF_GROUPS and node.has_time for node in walk(function))
        if function.has_age or joins_groups or not all(index.is_own for index in function.indices):
            raise InputError("period: `t` can be compared with the parameters of one group, and no more")
    return functions
