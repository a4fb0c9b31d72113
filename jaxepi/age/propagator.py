"""The adaptive propagator: du/da = u A(a) with its jumps, and the integrals of W(a) u, for any rates and weights.

It marches over `age_range` in panels that never cross a breakpoint or a jump. `step` crosses one panel, `_error_ratio`
weighs that step's errors, and `controller` chooses the next width. `ends` has the ages before and after.

An error matters only beside the whole of an integral, which is not known on the way. So the march is made twice, by
one loop. The first is rough, and finds the size of each integral and the age past which nothing adds to any. The
second holds its errors to a share of those sizes, and stops at that age.

Within a stretch between two edges, the panels stretch with it, so breakpoints and jumps carry their derivatives. The
widths are chosen for the values and not for the derivatives.

The errors that it reports are large where it fails: for more waves than its budget of steps can follow, for a pole
or a tail close to 1/a that is no pure power, and for people who go round a cycle of states for ever.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age import radau
from jaxepi.age.controller import PanelWidth
from jaxepi.age.dense import DenseOutput, DenseRequest, PanelRecord
from jaxepi.age.ends import LastPanel, head, tail, vast
from jaxepi.age.fading import Fading
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.step import PanelStep, ScaledDensity, bounded_exp, largest_exponent, step
from jaxepi.equations.operator import AgeIntegrals, AgeOperator, Coefficients
from jaxepi.numerics.precision import accuracy, age_range, by_precision, tiny

_ROUGH_TOLERANCE = 1e-2
_LEAST_BUDGET = 600  # of tries in one march
_TRIES_FOR_A_SPLIT, _TRIES_FOR_AN_EDGE = 20, 4
_DENSE_BUDGET = 3000
_REACH = 1.05  # a panel is widened by up to this factor to reach an edge, so that it leaves no sliver
# A derivative may vary where its value does not, as at a rate of 0. So for integrals no panel is wider than
_WIDEST = 3.0  # this many times its age
_WIDEST_FIRST = 1e-5  # or than this share of the oldest age that counts
_PRESENT = 1e-12  # a fault counts where a density is above this share of its compartment's largest
_MOST_ROUNDING = 1e4  # tolerances that may be put down to the rounding of ages


def _negligible() -> float:
    """A group with less than this share of its compartment's integral is accurate beside that share."""
    return by_precision(1e-6, 1e-2)


def _least() -> float:
    """Nothing smaller is accurate."""
    return by_precision(1e-110, 1e-36)


def _perturbation() -> float:
    """Added to every move, so that the steps suit a state that is empty but has derivatives, as at a coverage of 0."""
    return by_precision(1e-80, 0)


class _Goal(NamedTuple):
    """What the second march is to achieve."""

    tolerance: float  # of one panel
    budget: int  # of tries
    depth: float  # what adds less than exp(-depth) of an integral, for each unit of log age, does not count
    negligible: float  # see `_negligible`
    floor: float  # the same for densities, whose errors a later weight may magnify
    dense: DenseRequest | None


class _Survey(NamedTuple):
    """What a march knows from the one before it. None of it has a derivative."""

    is_rough: Array  # there was none
    sizes: Array  # of the integrals, by slot, row and state
    diverges: Array  # likewise
    oldest: Array  # by row: the age past which nothing counts
    peaks: Array  # by row and state: the largest value of the scaled density in its compartment


class _Totals(NamedTuple):
    """By slot, row and state."""

    values: Array
    at_jumps: Array  # the part of the values that is counted at jumps
    sizes: Array  # the sum of the parts' magnitudes
    errors: Array
    oldest: Array  # the end of the last panel that counted


class _Position(NamedTuple):
    """All that an accepted step changes."""

    age: Array
    edge: Array  # the index of the next one
    density: ScaledDensity
    totals: _Totals
    peaks: Array
    faults: Array
    fading: Fading | None
    last: LastPanel
    has_room: Array  # for all dense output that the request needs
    is_over: Array


class _State(NamedTuple):
    position: _Position
    control: PanelWidth
    record: PanelRecord | None


class _Span(NamedTuple):
    """The ages of one trial."""

    start: Array
    width: Array
    end: Array
    is_at_edge: Array
    nodes: Array  # kept clear of the edges, where a formula may have no value
    side: Array  # at which comparisons are decided


def propagate(operator: AgeOperator, entering: Array, age_resolution: AgeResolution) -> AgeIntegrals:
    """The integrals over all ages, for each row of `entering` as u(0)."""
    goal = _Goal(
        tolerance=max(accuracy() * age_resolution.tolerance, by_precision(0, 1e-6)),
        budget=_LEAST_BUDGET + _TRIES_FOR_A_SPLIT * age_resolution.splits,
        depth=by_precision(30, 17),
        negligible=_negligible(),
        floor=max(_negligible() * age_resolution.floor, _least() ** 0.5),
        dense=None,
    )
    march = _March(operator, entering, goal)
    state, survey = march.twice()
    totals = state.position.totals
    values, sizes = totals.values, march.widened(totals.sizes)
    if march.is_perturbed:  # what the perturbation alone put there is taken out, but for its derivatives
        values -= lax.stop_gradient(jnp.where(jnp.abs(values) < 1e35 * _perturbation(), values, 0))
    errors = jnp.where(survey.diverges, 0, jnp.fmin(totals.errors / sizes, 1))
    return AgeIntegrals(jnp.where(survey.diverges, vast(), values), errors.max(1), state.position.faults)


def densities(operator: AgeOperator, entering: Array, request: DenseRequest) -> DenseOutput:
    """The integrands as polynomials on panels. Each is accurate beside the sum over its compartment's groups."""
    request = request._replace(timescale=lax.stop_gradient(request.timescale))
    depth = min(max(request.depth, request.further_depth), by_precision(300, 35))
    goal = _Goal(request.tolerance, _DENSE_BUDGET, depth, negligible=1, floor=1, dense=request)
    march = _March(operator, entering, goal)
    (position, control, record), survey = march.twice()
    assert record is not None
    has_ended = (survey.oldest.max() < age_range()[1] * by_precision(1e-6, 0.1)) & ~survey.diverges.any()
    is_complete = position.has_room & has_ended & (control.tries <= march.budget)
    at_jumps = position.totals.at_jumps
    return DenseOutput(record.edges, record.series[:-1], at_jumps, position.faults, is_complete)


class _March:
    """The loop over panels, and all that stays fixed in it."""

    def __init__(self, operator: AgeOperator, entering: Array, goal: _Goal) -> None:
        self._operator, self._goal = operator, goal
        self._has_several = len(operator.kinds) > 1
        self.is_perturbed = self._has_several and goal.dense is None
        youngest, oldest = age_range()
        edges, self._jump_edges = operator.edges()
        edges = jnp.where(edges < youngest, edges - lax.stop_gradient(edges) + youngest, edges)
        inner = jnp.where(edges < oldest, edges, oldest)
        self._edges = jnp.concatenate([jnp.full(1, youngest), inner, jnp.full(1, oldest)])
        self.budget = goal.budget + _TRIES_FOR_AN_EDGE * len(edges)
        self._first = self._outset(entering, len(edges))

    def _outset(self, entering: Array, edge_count: int) -> _State:
        operator, dense = self._operator, self._goal.dense
        density, before, faults = head(operator, entering)
        nothing, zero = jnp.zeros_like(before.values), jnp.zeros((), entering.dtype)
        sizes = jnp.abs(lax.stop_gradient(before.values))
        position = _Position(
            age=self._edges[0],
            edge=jnp.int32(0),
            density=density,
            totals=_Totals(before.values, nothing, sizes, before.errors, nothing),
            peaks=jnp.zeros_like(entering),
            faults=jnp.zeros_like(faults),
            fading=Fading.none(nothing) if operator.may_grow and dense is None else None,
            last=LastPanel(jnp.ones(3), jnp.stack([nothing] * 3), jnp.zeros_like(entering[0])),
            has_room=jnp.asarray(True),
            is_over=jnp.asarray(False),
        )
        width = zero + (1 if dense is None else dense.timescale)
        record = None if dense is None else PanelRecord.empty(dense.room + edge_count, before.values)
        return _State(position, PanelWidth(width, zero + jnp.inf, jnp.int32(0)), record)

    def twice(self) -> tuple[_State, _Survey]:
        """The end of the second march, and what the two have found."""

        def once(_: Array, earlier: tuple[_State, _Survey]) -> tuple[_State, _Survey]:
            survey = earlier[1]
            state = lax.while_loop(
                lambda state: ~state.position.is_over, lambda state: self._tried(state, survey), self._first
            )
            state = state._replace(position=self._with_tail(state.position))
            return state, self._surveyed(state.position, survey)

        start = self._first.position
        sizes, never = jnp.zeros_like(start.totals.sizes), jnp.full(len(start.peaks), jnp.inf)
        blank = _Survey(jnp.asarray(True), sizes, sizes > 0, never, start.peaks)
        return lax.fori_loop(0, 2, once, (self._first, blank))  # type: ignore[no-any-return]

    def widened(self, sizes: Array) -> Array:
        """The sizes beside which the errors of integrals are judged."""
        return sizes + self._goal.negligible * self._operator.of_kind(sizes) + _least()

    def _tried(self, state: _State, survey: _Survey) -> _State:
        """After one trial step, which may be rejected."""
        operator, dense, old = self._operator, self._goal.dense, state.position
        span = self._span(old, state.control.width, survey)
        at_nodes = operator.coefficients(span.nodes, span.side, self._jump_edges < old.edge)
        if self.is_perturbed:
            at_nodes = at_nodes._replace(moves=at_nodes.moves + jnp.where(operator.links, _perturbation(), 0))
        ends = lax.stop_gradient((span.nodes[0], span.nodes[-1]))
        found = step(operator, old.density, span.width, at_nodes, operator.unseen and operator.unseen(*ends))
        fading = old.fading
        if fading is not None:
            fading, found = fading.applied(found, span.nodes, at_nodes, operator.discounts, old.totals.sizes)

        masses = span.width * radau.mean(found.integrands)
        new, is_counted = self._advanced(old._replace(fading=fading), span, at_nodes, found, masses, survey)
        ratio = self._error_ratio(*lax.stop_gradient((old, new, span, found, masses)), is_counted, survey)
        start, width = lax.stop_gradient((span.start, span.width))
        is_accepted, control = state.control.after(ratio, start, width, span.is_at_edge, self.budget)
        record = state.record
        if record is not None and dense is not None:
            # Past the oldest age that counts, the polynomials are loose, and a growing function would magnify that.
            integrands = jnp.where(is_counted[:, None], found.integrands, 0)
            ages = span.start, span.end
            record = record.with_step(dense, ages, integrands, masses, span.is_at_edge, is_accepted)
            is_needed = self._adds(found, span, survey.sizes, dense.depth).any()
            new = new._replace(has_room=old.has_room & ~(record.is_overfull & is_needed))
        new = self._ended(self._jumped(new, span, old.edge), survey)
        position = jax.tree.map(lambda one, other: jnp.where(is_accepted, one, other), new, old)
        return _State(position, control, record)

    def _span(self, position: _Position, width: Array, survey: _Survey) -> _Span:
        start = position.age
        low, high = (
            lax.dynamic_index_in_dim(self._edges, position.edge + at, keepdims=False) for at in (0, 1)
        )
        if self._goal.dense is None:
            widest = jnp.maximum(_WIDEST * lax.stop_gradient(start), _WIDEST_FIRST * survey.oldest.max())
            width = jnp.minimum(width, widest)
        left = high - start
        is_at_edge = _REACH * width >= left
        # A change of the edges moves the end of the panel in proportion.
        share = width / jnp.where(is_at_edge, 1, lax.stop_gradient(left))
        width = jnp.where(is_at_edge, left, width + share * (left - lax.stop_gradient(left)))
        margin = by_precision(1e-14, 5e-7)  # covers the rounding of an edge that a search has found

        def inside(ages: Array) -> Array:
            """Between edges that tie, it is just after them."""
            ages = jnp.where(ages < high * (1 - margin), ages, high * (1 - margin))
            return jnp.where(ages > low * (1 + margin), ages, low * (1 + margin))

        nodes = inside(start + width * radau.NODES.astype(width.dtype))
        side = lax.stop_gradient(nodes[len(nodes) // 2])
        return _Span(start, width, jnp.where(is_at_edge, high, start + width), is_at_edge, nodes, side)

    def _adds(self, found: PanelStep, span: _Span, sizes: Array, depth: float) -> Array:
        """For each integral, whether a panel may add more than exp(-depth) of its size, for a unit of log age."""
        in_log_age = (jnp.abs(found.integrands) * span.nodes[:, None, None, None]).max(0)
        return in_log_age + found.own_error > math.exp(-depth) * self.widened(sizes)

    def _advanced(
        self,
        old: _Position,
        span: _Span,
        at_nodes: Coefficients,
        found: PanelStep,
        masses: Array,
        survey: _Survey,
    ) -> tuple[_Position, Array]:
        """The position at the end of a panel, and for each row whether its density counts there."""
        operator, depth = self._operator, self._goal.depth
        sizes = old.totals.sizes + jnp.abs(lax.stop_gradient(masses))
        adds = self._adds(found, span, sizes, depth) & (old.totals.sizes < vast())
        totals = old.totals._replace(
            values=old.totals.values + masses,
            sizes=sizes,
            errors=old.totals.errors + found.own_error + found.inherited_error,
            oldest=jnp.where(adds, lax.stop_gradient(span.end), old.totals.oldest),
        )
        log_scale, values = lax.stop_gradient((found.on_nodes.log_scale, jnp.abs(found.on_nodes.values)))
        people = bounded_exp(log_scale)[:, None, None] * values
        may_count = adds.any((0, 2)) | (people[0].max(-1) > math.exp(-depth))
        is_counted = jnp.where(
            survey.is_rough, may_count, (span.start < survey.oldest) | (span.end <= survey.oldest)
        )

        density = found.end.normalised()
        peaks = jnp.maximum(old.peaks, operator.of_kind(jnp.abs(lax.stop_gradient(density.values))))
        is_present = (people > _PRESENT * jnp.maximum(peaks, survey.peaks)) & is_counted[:, None]
        faults = (at_nodes.faults & is_present.any(1)[:, None]).any(0) & (span.width > 0)
        three = np.array([0, len(span.nodes) // 2, len(span.nodes) - 1])
        last = LastPanel(
            jnp.stack([span.nodes[at] for at in three]),
            jnp.stack([found.integrands[at] for at in three]),
            at_nodes.losses[-1] + operator.discounts,
        )
        new = old._replace(
            age=span.end,
            edge=old.edge + span.is_at_edge,
            density=density,
            totals=totals,
            peaks=peaks,
            faults=old.faults | faults,
            last=last,
        )
        return new, is_counted

    def _error_ratio(
        self,
        old: _Position,
        new: _Position,
        span: _Span,
        found: PanelStep,
        masses: Array,
        is_counted: Array,
        survey: _Survey,
    ) -> Array:
        """The largest of a step's errors, each over what it may be."""
        goal, operator = self._goal, self._operator
        tolerance = jnp.where(survey.is_rough, _ROUGH_TOLERANCE, goal.tolerance)
        sizes, masses = self.widened(jnp.maximum(new.totals.sizes, survey.sizes)), jnp.abs(masses)
        if goal.dense is not None:
            tolerance *= jnp.where(survey.is_rough, 1, goal.dense.laxity(span.width))
            if goal.dense.further_depth > goal.dense.depth:
                is_old = ~survey.is_rough & (self.widened(old.totals.sizes) > sizes / 2)
                sizes = jnp.where(is_old, self.widened(masses) + math.exp(-goal.depth) * sizes, sizes)

        # No more is asked than rounding allows: that of the exponents, and that of the ages in a narrow panel.
        unit = 4 * jnp.finfo(masses.dtype).eps
        discount = jnp.abs(lax.stop_gradient(operator.discounts)).max()
        rounding = unit * (jnp.abs(old.density.log_scale) + discount * span.end)
        rounding += jnp.minimum(unit * span.end / (span.width + tiny()), _MOST_ROUNDING * tolerance)

        of_integrals = found.own_error / (tolerance * sizes + rounding * masses + tiny() ** 2)
        of_integrals = jnp.where(survey.diverges | (old.totals.sizes >= vast()), 0, of_integrals)
        people = jnp.abs(found.end.values)
        if self._has_several:
            people += goal.floor * jnp.maximum(new.peaks, survey.peaks) * people.max()
        of_densities = found.density_error / ((tolerance + rounding) * people + _least())
        return jnp.maximum(of_integrals.max(), jnp.where(is_counted[:, None], of_densities, 0).max())

    def _jumped(self, position: _Position, span: _Span, edge: Array) -> _Position:
        """After the jump at the end of a panel, if there is one."""
        operator, density, totals = self._operator, position.density, position.totals
        if operator.jump is None:
            return position
        matrix, counts = operator.jump(
            (self._jump_edges == edge) & span.is_at_edge & (span.end < age_range()[1])
        )
        if self.is_perturbed:
            matrix += jnp.where(operator.links & span.is_at_edge, _perturbation(), 0)
        counts = counts[:, None] * bounded_exp(density.log_scale)
        reaching, fixed = counts * density.values, lax.stop_gradient(counts)
        # A count is accurate only beside the most that its compartment has held, as the density is.
        least = self._goal.negligible * position.peaks if self._has_several else 0
        size = fixed * (jnp.abs(lax.stop_gradient(density.values)) + least)
        totals = _Totals(
            totals.values + reaching,
            totals.at_jumps + reaching,
            totals.sizes + size,
            totals.errors + fixed * density.errors,
            jnp.where(size > 0, lax.stop_gradient(span.end), totals.oldest),
        )
        return position._replace(density=density.jumped(matrix), totals=totals)

    def _ended(self, position: _Position, survey: _Survey) -> _Position:
        density, age = position.density, position.age
        is_adding = (position.totals.oldest == age).any()
        is_gone = (density.log_scale < -by_precision(345, 80)) & ~is_adding  # about the smallest float
        is_over = is_gone | ~jnp.any(jnp.abs(density.values) > 0) | self._has_exploded(position)
        return position._replace(is_over=is_over | (age >= age_range()[1]) | (age > survey.oldest.max()))

    def _has_exploded(self, position: _Position) -> Array | bool:
        """Collocation follows growth in short steps, so for several states it stops where the densities are vast."""
        if not (self._has_several and self._operator.may_grow):
            return False
        return position.density.log_scale > largest_exponent()

    def _with_tail(self, position: _Position) -> _Position:
        totals, is_at_end = position.totals, position.age >= age_range()[1]
        if self._goal.dense is not None:
            return position
        values, errors = (jnp.where(is_at_end, one, 0) for one in tail(position.last))
        size = jnp.abs(lax.stop_gradient(values))
        adds = size > math.exp(-self._goal.depth) * self.widened(totals.sizes)
        totals = totals._replace(
            values=totals.values + values,
            sizes=totals.sizes + size,
            errors=totals.errors + errors,
            oldest=jnp.where(adds, age_range()[1], totals.oldest),
        )
        return position._replace(totals=totals)

    def _surveyed(self, position: _Position, earlier: _Survey) -> _Survey:
        position = lax.stop_gradient(position)
        totals = position.totals
        diverges = earlier.diverges | (totals.sizes >= vast())
        if (has_exploded := self._has_exploded(position)) is not False:
            # What was still growing counts as divergent. So does what has not begun, and all if an edge is yet to come.
            is_unknown = self._operator.of_kind(totals.sizes).sum(1, keepdims=True) == 0
            is_unknown |= self._edges[position.edge + 1] < age_range()[1]
            diverges |= has_exploded & ((totals.oldest == position.age) | is_unknown)
        oldest = jnp.where(diverges, 0, totals.oldest).max((0, 2))
        sizes = jnp.where(diverges, 0, totals.sizes)
        return _Survey(jnp.asarray(False), sizes, diverges, oldest, position.peaks)
