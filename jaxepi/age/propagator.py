"""The adaptive propagator: du/da = u A(a) with its jumps, and the integrals of W(a) u, for any rates and weights.

It marches from age 0 in panels that never cross a breakpoint or a jump. Each trial of a panel has four parts:

    `stretches`     lays out its ages
    `step`          carries the densities across it, integrates them, and estimates the errors
    `tolerance`     weighs those errors, by what a first, rough march has found
    `controller`    accepts or rejects it, and chooses the next width

`ends` integrates over the ages before the first panel and after the last. A panel's nodes are spaced in log age, with
two exceptions. Dense output needs polynomials in the age itself, and the first trial spans all the youngest ages at
once if they are smooth.

Arrays are by *row*, which is one initial density u(0), by *state*, which is one group of one compartment, and by
*slot*, which is one of the weights W.

The errors that it reports are large where it fails: for more waves than its budget of steps can follow, for a pole
or a tail close to 1/a that is no pure power, and for people who go round a cycle of states for ever. The widths are
chosen for the values, and no error of a derivative is estimated.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.controller import PanelControl
from jaxepi.age.dense import DenseOutput, DenseRequest, PanelRecord
from jaxepi.age.ends import LastPanel, head, tail, vast
from jaxepi.age.fading import Fading
from jaxepi.age.resolution import AgeResolution
from jaxepi.age.step import (
    DensityStep,
    PanelIntegrals,
    ScaledDensity,
    advance,
    bounded_exp,
    largest_exponent,
    quadrature,
    scaled_weights,
)
from jaxepi.age.stretches import PanelAges, Stretches
from jaxepi.age.tolerance import RoughSurvey, StepTolerance
from jaxepi.equations.operator import AgeIntegrals, AgeOperator, Coefficients
from jaxepi.numerics.precision import age_range, by_precision

_TRIES_FOR_AN_EDGE = 4  # added to the budget of trials for each breakpoint and jump
# The first trial of the second march, as a share of the oldest significant age. It is kept short since a derivative
# may vary where its value does not, as at a rate of 0.
_FIRST_SHARE = 1e-5
# An invalid rate is reported where a density is above this share of its compartment's largest.
_PRESENT = 1e-12
_MOST_GAIN = 1e35  # an integral below so many times `_perturbation()` is taken to come from that alone

# Each pair is for double and for single precision.
_UNDERFLOW_DEPTH = 345, 80  # the march may end once all densities are below exp(-depth)
_LATEST_DENSE_END = 1e-6, 0.1  # as a share of the oldest age that is looked at


def _perturbation() -> float:
    """Added to every move, so that the steps suit a state that is empty but has derivatives, as at a coverage of 0."""
    return by_precision(1e-80, 0)


class _Sums(NamedTuple):
    """The integrals so far, by slot, row and state. Only the values have derivatives."""

    values: Array
    sizes: Array  # the sums of their parts' magnitudes
    errors: Array
    oldest: Array  # the last age at which a significant part was added

    def plus(
        self, values: Array, sizes: Array, errors: Array, is_significant: Array, age: Array | float
    ) -> _Sums:
        oldest = jnp.where(is_significant, lax.stop_gradient(age), self.oldest)
        return _Sums(self.values + values, self.sizes + sizes, self.errors + errors, oldest)


class _Position(NamedTuple):
    """All that an accepted step changes."""

    age: Array
    stretch: Array  # the index of the present interval between breakpoints and jumps
    density: ScaledDensity
    sums: _Sums
    at_jumps: Array  # the part of the sums that counts people at jumps
    peaks: Array  # as in `RoughSurvey`
    faults: Array  # by check and state: whether a formula was invalid at an age that people reach
    fading: Fading | None  # which weights have died away for good, if a discount may be negative
    last: LastPanel  # from which the tail is extrapolated
    has_room: Array  # for all the dense output that was needed


class _State(NamedTuple):
    position: _Position
    control: PanelControl
    record: PanelRecord | None  # if dense output is wanted


class _Trial(NamedTuple):
    position: _Position  # at the end of its panel, before any jump there
    integrals: PanelIntegrals
    is_significant: Array  # by row: whether its densities had to be accurate
    ratio: Array  # of its error to what it may be


def propagate(operator: AgeOperator, entering: Array, age_resolution: AgeResolution) -> AgeIntegrals:
    """The integrals over all ages, for each row of `entering` as u(0)."""
    tolerance = StepTolerance.of_integrals(operator, age_resolution)
    march = _March(tolerance, entering)
    state, survey = march.twice()
    values, sizes, errors, _ = state.position.sums
    if march.is_perturbed:  # what the perturbation alone put there is taken out, but for its derivatives
        values -= lax.stop_gradient(jnp.where(jnp.abs(values) < _MOST_GAIN * _perturbation(), values, 0))
    errors = jnp.where(survey.diverges, 0, jnp.fmin(errors / tolerance.scales(sizes), 1))
    return AgeIntegrals(jnp.where(survey.diverges, vast(), values), errors.max(1), state.position.faults)


def densities(operator: AgeOperator, entering: Array, request: DenseRequest) -> DenseOutput:
    """The integrands as polynomials on panels. Each is accurate relative to the sum over its compartment's groups."""
    request = request._replace(timescale=lax.stop_gradient(request.timescale))
    march = _March(StepTolerance.of_densities(operator, request), entering)
    (position, control, record), survey = march.twice()
    assert record is not None
    # No tail is added here, so all must have ended well before the oldest age.
    has_ended = (
        survey.oldest.max() < age_range()[1] * by_precision(*_LATEST_DENSE_END)
    ) & ~survey.diverges.any()
    is_complete = position.has_room & has_ended & (control.tries <= march.budget)
    return DenseOutput(record.edges, record.series[:-1], position.at_jumps, position.faults, is_complete)


class _March:
    """The loop over panels, and all that stays fixed in it."""

    def __init__(self, tolerance: StepTolerance, entering: Array) -> None:
        self._tolerance, self._operator, self._dense = tolerance, tolerance.operator, tolerance.dense
        self._stretches = Stretches(self._operator)
        self._has_several_states = len(self._operator.membership) > 1
        self.is_perturbed = self._has_several_states and self._dense is None
        self.budget = tolerance.budget + _TRIES_FOR_AN_EDGE * self._stretches.edge_count

        density, youngest, faults = head(self._operator, entering)
        nothing = jnp.zeros_like(youngest.values)
        self._start = _Position(
            age=jnp.asarray(age_range()[0], entering.dtype),
            stretch=jnp.int32(0),
            density=density,
            sums=_Sums(
                youngest.values, jnp.abs(lax.stop_gradient(youngest.values)), youngest.errors, nothing
            ),
            at_jumps=nothing,
            peaks=jnp.zeros_like(entering),
            faults=faults,
            fading=Fading.at_outset(nothing) if self._operator.may_grow and self._dense is None else None,
            last=LastPanel(jnp.ones(3), jnp.stack([nothing] * 3), jnp.zeros_like(entering[0])),
            has_room=jnp.asarray(True),
        )

    def twice(self) -> tuple[_State, RoughSurvey]:
        """The end of the second march, and what the two have found. Both share one loop, which is traced once."""

        def once(_index: Array, earlier: tuple[_State, RoughSurvey]) -> tuple[_State, RoughSurvey]:
            _, survey = earlier
            state = lax.while_loop(
                lambda state: ~self._is_over(state.position, survey),
                lambda state: self._after_trial(state, survey),
                self._first_state(survey),
            )
            if self._dense is None:
                state = state._replace(position=self._with_tail(state.position))
            return state, self._surveyed(state.position, survey)

        sizes, peaks = jnp.zeros_like(self._start.sums.sizes), self._start.peaks
        blank = RoughSurvey(jnp.asarray(True), sizes, sizes > 0, jnp.full(len(peaks), jnp.inf), peaks)
        return lax.fori_loop(0, 2, once, (self._first_state(blank), blank))  # type: ignore[no-any-return]

    def _first_state(self, survey: RoughSurvey) -> _State:
        start, dense = self._start, self._dense
        if dense is None:
            width, record = jnp.where(survey.is_first_march, 1, _FIRST_SHARE * survey.oldest.max()), None
        else:
            width = dense.timescale
            record = PanelRecord.empty(dense.room + self._stretches.edge_count, start.sums.values)
        return _State(
            start, PanelControl(1 + width / start.age, jnp.zeros_like(start.age), jnp.int32(0)), record
        )

    def _after_trial(self, state: _State, survey: RoughSurvey) -> _State:
        """One pass of the loop: try a panel, and move to its end if it is accepted."""
        old, control, record = state
        is_linear = (control.tries == 0) | (self._dense is not None)
        panel = self._stretches.panel(old.stretch, old.age, control.relative_width, is_linear)
        trial = self._trial(old, panel, survey)
        is_accepted, control = control.after(trial.ratio, panel, is_linear, self.budget)
        new = self._jumped(trial.position, panel, old.stretch)
        if record is not None and self._dense is not None:
            # Past the oldest significant age, the polynomials are loose, and a growing function would magnify that.
            integrands = jnp.where(trial.is_significant[:, None], trial.integrals.integrands, 0)
            record = record.with_step(self._dense, panel, integrands, trial.integrals.values, is_accepted)
            is_needed = self._tolerance.is_significant_in(
                _most_added(trial.integrals, panel), survey.sizes, self._dense.depth
            )
            new = new._replace(has_room=old.has_room & ~(record.is_overfull & is_needed.any()))
        position = jax.tree.map(lambda one, other: jnp.where(is_accepted, one, other), new, old)
        return _State(position, control, record)

    def _integrated(
        self, old: _Position, panel: PanelAges
    ) -> tuple[Coefficients, DensityStep, PanelIntegrals, Fading | None]:
        """The coefficients at a panel's nodes, the densities there, the integrals over it, and the new `fading`."""
        operator = self._operator
        at_nodes = operator.coefficients(panel.nodes, panel.side, self._stretches.jumps_before(old.stretch))
        if self.is_perturbed:
            at_nodes = at_nodes._replace(moves=at_nodes.moves + jnp.where(operator.links, _perturbation(), 0))
        # Bounds on any narrow feature between the nodes, which add to the estimated errors.
        unseen = operator.unseen and operator.unseen(*lax.stop_gradient((panel.nodes[0], panel.nodes[-1])))

        step = advance(operator, old.density, panel, at_nodes, unseen)
        weights, fading = scaled_weights(at_nodes, step.on_nodes.log_scale), old.fading
        if fading is not None:
            integrands = weights * step.on_nodes.values[:, None]
            fading, is_faded = fading.across(
                panel.nodes, at_nodes, integrands, old.sums.sizes, operator.discounts
            )
            weights = jnp.where(is_faded, 0, weights)
        return at_nodes, step, quadrature(step, weights, panel, unseen), fading

    def _trial(self, old: _Position, panel: PanelAges, survey: RoughSurvey) -> _Trial:
        """Integrate over a panel, and weigh the errors of that."""
        operator, tolerance = self._operator, self._tolerance
        at_nodes, step, found, fading = self._integrated(old, panel)

        parts = jnp.abs(lax.stop_gradient(found.values))
        adds = tolerance.is_significant_in(_most_added(found, panel), old.sums.sizes + parts)
        adds &= old.sums.sizes < vast()
        is_significant = tolerance.significant_rows(step, adds, panel, survey)
        density = step.end.normalised()
        peaks = jnp.maximum(old.peaks, operator.compartment_sums(jnp.abs(lax.stop_gradient(density.values))))
        known_peaks = jnp.maximum(peaks, survey.peaks)
        ratio = jnp.maximum(
            tolerance.ratio_in_integrals(step, found, old.sums.sizes, panel, survey),
            tolerance.ratio_in_densities(step, known_peaks, is_significant, panel, survey),
        )

        is_present = (step.on_nodes.magnitudes > _PRESENT * known_peaks) & is_significant[:, None]
        # Not at the start: beside age 0, a formula such as 1 - exp(-a) - a*exp(-a) is negative by rounding alone.
        faults = (at_nodes.faults & is_present.any(1)[:, None])[1:].any(0) & (panel.width > 0)
        new = old._replace(
            age=panel.end,
            stretch=old.stretch + panel.is_at_edge,
            density=density,
            sums=old.sums.plus(found.values, parts, found.own_error + found.inherited_error, adds, panel.end),
            peaks=peaks,
            faults=old.faults | faults,
            fading=fading,
            last=LastPanel.of(panel, found.integrands, at_nodes.losses[-1] + operator.discounts),
        )
        return _Trial(new, found, is_significant, ratio)

    def _jumped(self, position: _Position, panel: PanelAges, stretch: Array) -> _Position:
        """After the jump at the end of a panel, if there is one."""
        operator, density = self._operator, position.density
        if operator.jump is None:
            return position
        matrix, counts = operator.jump(self._stretches.jump_after(stretch) & panel.is_at_edge)
        if self.is_perturbed:
            matrix += jnp.where(operator.links & panel.is_at_edge, _perturbation(), 0)
        weights = counts[:, None] * bounded_exp(density.log_scale)
        reaching = weights * density.values

        weights, sizes = lax.stop_gradient((weights, jnp.abs(density.values)))
        if self._has_several_states:  # errors are then relative to the compartment's peak too
            sizes += self._tolerance.negligible * position.peaks
        sizes *= weights
        sums = position.sums.plus(reaching, sizes, weights * density.errors, sizes > 0, panel.end)
        return position._replace(
            density=density.jumped(matrix), sums=sums, at_jumps=position.at_jumps + reaching
        )

    def _is_over(self, position: _Position, survey: RoughSurvey) -> Array:
        """Whether the densities have underflowed, vanished or overflowed, or no older age is significant."""
        density, age = position.density, position.age
        is_adding = (position.sums.oldest == age).any()
        has_underflowed = (density.log_scale < -by_precision(*_UNDERFLOW_DEPTH)) & ~is_adding
        is_empty = ~jnp.any(jnp.abs(density.values) > 0)
        is_old = (age >= age_range()[1]) | (age > survey.oldest.max())
        return has_underflowed | is_empty | is_old | self._has_overflowed(position)

    def _has_overflowed(self, position: _Position) -> Array:
        """Collocation follows growth in short steps, so with several states the march stops once they are vast."""
        may_overflow = self._has_several_states and self._operator.may_grow
        return position.density.log_scale > largest_exponent() if may_overflow else jnp.asarray(False)

    def _with_tail(self, position: _Position) -> _Position:
        """With the extrapolated integrals to infinity, if the march has reached the oldest age that is looked at."""
        oldest = age_range()[1]
        values, errors = (jnp.where(position.age >= oldest, one, 0) for one in tail(position.last))
        sizes = jnp.abs(lax.stop_gradient(values))
        is_significant = self._tolerance.is_significant_in(sizes, position.sums.sizes)
        return position._replace(sums=position.sums.plus(values, sizes, errors, is_significant, oldest))

    def _surveyed(self, position: _Position, earlier: RoughSurvey) -> RoughSurvey:
        """What a march that ended at this position hands to the next."""
        sums = position.sums
        # After an overflow, all that is unfinished counts as divergent: what still grows, or has not begun.
        is_unfinished = (sums.oldest == position.age) | ~self._stretches.is_last(position.stretch)
        is_unfinished |= self._operator.compartment_sums(sums.sizes).sum(1, keepdims=True) == 0
        diverges = (
            earlier.diverges | (sums.sizes >= vast()) | (self._has_overflowed(position) & is_unfinished)
        )
        oldest = jnp.where(diverges, 0, sums.oldest).max((0, 2))
        return RoughSurvey(
            jnp.asarray(False), jnp.where(diverges, 0, sums.sizes), diverges, oldest, position.peaks
        )


def _most_added(found: PanelIntegrals, panel: PanelAges) -> Array:
    """The most that a panel may add to each integral, for a unit of log age."""
    return (jnp.abs(found.integrands) * panel.nodes[:, None, None, None]).max(0) + found.own_error
