"""One characteristic of a family across one panel of time.

    du/da = u A(a, t),      dt/da = 1

First the pulses at the panel's start act. Then steps of Radau collocation lead to its end, and stop on the way at each
breakpoint and jump in age. Their quadrature gives the *moments*: the integrals of each weight times u against the
panel's Lagrange polynomials. Collocation conserves people, so those who leave by a rate that is too fast for a step are
all counted, if not at quite the right time.

A step is shortened near age 0, and where a narrow feature could hide. It has no other control of its error.

A *state* is one group of one member. One unit *entrant* to each state is followed at once, and a *slot* is one weight.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age import radau
from jaxepi.equations.flows import Rate
from jaxepi.equations.impulses import if_due, is_due
from jaxepi.equations.operator import AgeOperator, Coefficients, generator
from jaxepi.equations.transport import Transport
from jaxepi.model.across import over
from jaxepi.model.expression import AGE, TIME, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import CROSSINGS_IN_AGE
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.matrices import small_matmul
from jaxepi.numerics.precision import by_precision, capped_exp, tiny
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.family import PeriodicFamily

# A rate may be singular at age 0. So the first step is this share of the period, and each other multiplies the age by
# at most this factor. A step in which a narrow feature could hide is tried again, shorter by the same factor.
_FIRST_STEP, _STEP_FACTOR = 1e-6, 4
_MOST_STEPS = 300  # in one panel
_LEAST_DENSITY = 1e-12  # of an entrant, at which a formula must still be valid
# By which an entry of a jump's matrix may be negative, in double and in single precision.
_ROUNDING = 1e-12, 1e-6


class TimePanel(NamedTuple):
    """One panel of the mesh."""

    number: Array | np.ndarray
    start: Array
    width: Array
    at_start: dict[Expr, Array]  # the time, and whether each pulse is due


class EntryPhase(NamedTuple):
    """Where a characteristic begins, in the first period."""

    phase: Array
    panel: Array
    spacing: Array  # the width of the range of phases that it helps to sample, or 0 for a cohort


class Front(NamedTuple):
    """How far a characteristic has come."""

    densities: Array  # by entrant and state
    edges_passed: Array  # of the breakpoints and jumps in age
    longest_step: Array  # that may be tried next
    reaching: Array  # by slot, entrant and state: those who have reached each jump
    faults: Array  # by check and state: whether a formula had no valid value where there were people
    is_valid: Array  # whether no jump or pulse has taken more than everyone
    is_resolved: Array  # whether the steps have sufficed, and no pulse's share had a narrow feature

    @property
    def is_occupied(self) -> Array:
        """By state."""
        return jnp.any(jnp.abs(self.densities) > _LEAST_DENSITY, 0)

    def with_faults(self, faults: Array) -> "Front":
        """With these faults added, in the states that are occupied."""
        return self._replace(faults=self.faults | (faults & self.is_occupied))

    def jumped(self, matrix: Array) -> "Front":
        """After a jump in age or a pulse. A negative entry means that a share was out of range."""
        is_valid = jnp.all((matrix >= -by_precision(*_ROUNDING)) | ~self.is_occupied[:, None])
        return self._replace(
            densities=small_matmul(self.densities, matrix), is_valid=self.is_valid & is_valid
        )


class _Progress(NamedTuple):
    front: Front
    share: Array  # of the panel, so far. In these units even a panel of no width has its moments
    moments: Array  # by node, slot, entrant and state
    steps: int | Array
    is_across: Array


class PanelCrossing:
    """The integrator for one family on one mesh. No rate or share of the family may read the population."""

    def __init__(self, family: PeriodicFamily, cycle: Cycle, lead: Array) -> None:
        """People pass each edge in age early by the `lead`, and so before any pulse that comes at that moment."""
        self._family, self._lead = family, lead
        self._mesh, self._scope = mesh, scope = cycle.mesh, cycle.scope
        pulses = [pulse for member in family.members for pulse in member.pulses]
        # At its instant a pulse multiplies the densities by I + A, where A is the generator of its shares as rates.
        self._pulses = [pulse.with_amounts(partial(if_due, pulse)).recast(Rate) for pulse in pulses]
        self._none_due = {is_due(pulse): jnp.zeros(()) for pulse in pulses}
        at_starts = {leaf: cycle.before_edges(leaf) for leaf in (TIME, *self._none_due)}
        self.panels = TimePanel(np.arange(mesh.panels), mesh.starts, mesh.widths, at_starts)

        # The states, the slots and the edges in age do not depend on the time, so any one time gives them.
        self.transport = self._transport_in(scope.given({TIME: mesh.times[0], **self._none_due}))
        self._operator = self.transport.operator(CROSSINGS_IN_AGE)
        edges, self._edge_of_jumps = self._operator.edges()
        self.edges = edges - lead  # rising, and infinite if they never come
        self._none_passed = np.zeros(len(self._edge_of_jumps), bool)

    def _transport_in(self, scope: Scope, has_rates: bool = True) -> Transport:
        """With the pulses as rates. Without `has_rates`, those are the only ones that are not 0."""
        members = self._family.members
        rates = [rate for member in members for rate in member.rates]
        if not has_rates:
            rates = [rate.with_amounts(lambda _: ZERO) for rate in rates]
        flows = [*(jump for member in members for jump in member.jumps), *self._pulses, *rates]
        return self._family.transport(scope, flows, {member.name: 0.0 for member in members})

    def _operator_at(self, panel: TimePanel, share: Array) -> AgeOperator:
        """Within a panel, with comparisons of the time decided as at its middle."""
        middle = self._mesh.time_at(panel.start + panel.width / 2)
        scope = self._scope.given(self._none_due).at(TIME, middle + (share - 0.5) * panel.width, middle)
        return self._transport_in(scope).operator(CROSSINGS_IN_AGE)

    def _may_hide(self, curves: Sequence[Expr], low: Array, high: Array) -> Array:
        """Whether a curve of any state could have a narrow feature between two ages."""
        known, low, high = lax.stop_gradient((self._scope.known, low + tiny(), high + tiny()))
        hides = may_hide(curves, Bounds(Scope(known), AGE, low, high))
        return over(jnp.any, hides, self.transport.states.blocks.moving)

    def at_entry(self) -> Front:
        """With one entrant to each state."""
        one, states = jnp.ones(()), len(self.transport.states)
        shapes = jax.eval_shape(self._operator.coefficients, one[None], one, self._none_passed)
        return Front(
            densities=jnp.eye(states),
            edges_passed=jnp.int32(0),
            longest_step=lax.stop_gradient(_FIRST_STEP * self._mesh.period),
            reaching=jnp.zeros((shapes.weights.shape[1], states, states)),
            faults=jnp.zeros(shapes.faults.shape[1:], bool),
            is_valid=jnp.asarray(True),
            is_resolved=jnp.asarray(True),
        )

    def across(
        self, panel: TimePanel, periods: Array, growth: Array, entry: EntryPhase, front: Front
    ) -> tuple[Front, Array]:
        """The front at the end of a panel, and the moments, after so many whole `periods`.

        `growth` is a further hazard. In the first period, a characteristic that has not begun stays as it is.
        """
        period = self._mesh.period
        age = periods * period + (panel.start - entry.phase)  # at the start
        had_begun = (periods > 0) | (panel.number > entry.panel)
        if self._pulses:
            pulsed = self._pulsed(front, panel, jnp.where(had_begun, age, period), entry.spacing)
            front = jax.tree.map(partial(jnp.where, had_begun), pulsed, front)
        first = _Progress(
            front=front,
            share=jnp.where(had_begun, 0, _share_of(panel, -age)),
            moments=jnp.zeros((self._mesh.nodes, *front.reaching.shape)),
            steps=0,
            is_across=~had_begun & (panel.number != entry.panel),
        )
        last = lax.while_loop(
            lambda progress: ~progress.is_across & (progress.steps < _MOST_STEPS),
            partial(self._step, panel, age, growth),
            first,
        )
        return last.front._replace(is_resolved=last.front.is_resolved & last.is_across), last.moments

    def _pulsed(self, front: Front, panel: TimePanel, age: Array, spacing: Array) -> Front:
        """After the pulses that are due. Their shares are read at this age alone, so must not be narrow around it."""
        transport = self._transport_in(self._scope.given(panel.at_start), has_rates=False)
        coefficients = transport.operator(CROSSINGS_IN_AGE).coefficients
        shares = coefficients(age[None] + tiny(), age + self._lead, jnp.asarray(self._none_passed))
        matrix = jnp.eye(len(transport.states)) + generator(shares.moves, shares.losses)[0]
        curves = [pulse.amount for pulse in self._pulses]
        hides = self._may_hide(curves, jnp.maximum(age - spacing / 2, 0), age + spacing / 2)
        front = front._replace(is_resolved=front.is_resolved & ~hides)
        return front.with_faults(shares.faults[0]).jumped(matrix)

    def _step(self, panel: TimePanel, age_at_start: Array, growth: Array, old: _Progress) -> _Progress:
        """To the end of the panel or to the next edge in age, if the longest step reaches that far."""
        front, age = old.front, jnp.maximum(age_at_start + old.share * panel.width, 0)
        to_end = (1 - old.share) * panel.width
        to_edge = jnp.append(self.edges, jnp.inf)[front.edges_passed] - age
        is_at_edge = to_edge <= jnp.minimum(to_end, front.longest_step)
        is_across = ~is_at_edge & (to_end <= front.longest_step)
        within = jnp.where(is_at_edge, jnp.maximum(to_edge, 0), front.longest_step)
        advance = jnp.where(is_across, 1 - old.share, _share_of(panel, within))

        front, moments = self._collocated(front, panel, age, old.share, advance, growth)
        if jump := self._operator_at(panel, old.share + advance).jump:
            matrix, counts = jump(is_at_edge & (self._edge_of_jumps == front.edges_passed))
            reaching = front.reaching + counts[:, None] * front.densities
            front = front._replace(reaching=reaching).jumped(matrix)
        length = lax.stop_gradient(advance * panel.width)
        # The next step may be longer, but must not multiply the age by more than the factor.
        graded = (_STEP_FACTOR - 1) * (age + length) + _FIRST_STEP * self._mesh.period
        longer = lax.stop_gradient(jnp.minimum(front.longest_step * _STEP_FACTOR, graded))
        front = front._replace(edges_passed=front.edges_passed + is_at_edge, longest_step=longer)
        accepted = _Progress(front, old.share + advance, old.moments + moments, old.steps + 1, is_across)

        shortened = old.front._replace(longest_step=length / _STEP_FACTOR)
        rejected = old._replace(front=shortened, steps=old.steps + 1)
        curves = [formula for member in self._family.members for formula in member.formulas]
        hides = self._may_hide(curves, age, age + length)
        return jax.tree.map(partial(jnp.where, hides), rejected, accepted)  # type: ignore[no-any-return]

    def _collocated(
        self, front: Front, panel: TimePanel, age: Array, share: Array, advance: Array, growth: Array
    ) -> tuple[Front, Array]:
        """One step and its moments, from this `share` of a panel to one that is greater by the `advance`."""
        nodes, butcher = map(jnp.asarray, radau.rule(self._mesh.nodes + 1))
        length, shares = advance * panel.width, share + advance * nodes
        middle = lax.stop_gradient(age + length / 2 + self._lead)  # which decides comparisons of the age
        passed = self._edge_of_jumps < front.edges_passed

        def at_node(share: Array, age: Array) -> Coefficients:
            found = self._operator_at(panel, share).coefficients(age[None], middle, passed)
            return Coefficients(*(part[0] for part in found))

        found = jax.vmap(at_node)(shares, age + length * nodes + tiny())
        matrices = generator(found.moves, found.losses)
        stages = radau.collocation(front.densities, matrices, length, self._operator.tiers)
        # The discount is applied exactly, since collocation would damp a fast growth.
        stages *= capped_exp(-growth * length * nodes)[:, None, None]
        integrands = (found.weights * capped_exp(found.exponents))[:, :, None] * stages[:, None]
        quadrature = self._mesh.basis(2 * shares - 1).T * advance * butcher[-1]
        moments = (quadrature[:, :, None, None, None] * integrands).sum(1)
        return front.with_faults(found.faults.any(0))._replace(densities=stages[-1]), moments


def _share_of(panel: TimePanel, time: Array) -> Array:
    return time / jnp.where(panel.width > 0, panel.width, 1)
