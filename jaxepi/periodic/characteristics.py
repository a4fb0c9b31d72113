"""From a periodic inflow to the signals of a family whose transport does not separate into age and time.

Those who enter at the phase s lie on one characteristic, along which

    du/da = u A(a, s + a)

with jumps at fixed ages and at the pulses. That is solved for each s of a Gauss rule over the period, by steps of Radau
collocation. All characteristics go forward in time together, panel by panel and period after period, until nobody is
left. On the way, each weight times the density is projected on the polynomials of the panel that it is in. A signal is
the sum of those projections over s, times the inflow there.

As functions of s, the projections bend wherever a characteristic reaches a breakpoint in age at the edge of a panel. So
the rule in s has its own mesh, with an edge at each such phase.

Unlike `convolution`, this costs in proportion to the length of a stay, unless all is constant in age from some age on.
A stay that is too long for its budget is `inaccurate`. It also needs panels that resolve the fastest rate. Steps have
no error control of their own: the finer mesh is the check.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age import radau
from jaxepi.causes import Cause
from jaxepi.equations.flows import AgeJump, Flow, Rate
from jaxepi.equations.impulses import if_due, is_due
from jaxepi.equations.operator import AgeOperator, Coefficients, generator
from jaxepi.equations.transport import Transport
from jaxepi.model.across import over
from jaxepi.model.expression import AGE, TIME, ZERO, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import CROSSINGS_IN_AGE
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds
from jaxepi.numerics.matrices import inverse, matmul, small_matmul
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.family import PeriodicFamily, by_entrant, transport_status
from jaxepi.periodic.mesh import Mesh, capped_exp, located, wrapped
from jaxepi.status import Status

# A rate may be singular at age 0. So the first step is this share of the period, and each other multiplies the age by
# at most this factor. A step in which a narrow feature could hide is tried again, shorter by the same factor.
_FIRST_STEP, _STEP_FACTOR = 1e-6, 4
_MOST_STEPS = 300  # of one characteristic in one panel
_MOST_CROSSINGS = 3e7  # of a panel by a characteristic. They take of the order of a minute
_SHARE_OF_DEPTH = (
    0.75  # every period costs the same, so people are followed no further than the tolerance needs
)
_LEAST_DENSITY = 1e-12  # of an entrant, at which a formula must still be valid
_DIVERGED = 1e25  # a density that a negative growth rate has raised this far will not come down


class _Panel(NamedTuple):
    number: Array | np.ndarray
    start: Array
    width: Array
    at_start: dict[Expr, Array]  # the time, and whether each pulse is due


class _Entry(NamedTuple):
    """Where a characteristic begins."""

    phase: Array
    panel: Array
    spacing: Array  # the width of the range of phases that it helps to sample


class _Front(NamedTuple):
    """How far one characteristic has come. Densities are by entrant and state."""

    densities: Array
    edges_passed: Array  # of the breakpoints and jumps in age
    longest_step: Array
    reaching: Array  # by slot, those who have reached each jump
    faults: Array  # see `Coefficients`
    is_valid: Array  # whether no jump or pulse has taken more than everyone
    is_resolved: Array


class _Crossing(NamedTuple):
    """Of one panel by one characteristic."""

    front: _Front
    share: Array  # of the panel, so far. In these units even a panel of no width has its values
    moments: Array  # the integrals of each Lagrange polynomial times W u: by node, slot, entrant and state
    steps: int | Array
    is_across: Array


class _Passage(NamedTuple):
    """Of all characteristics through some whole periods."""

    periods: Array
    fronts: _Front
    moments: Array  # by panel and characteristic, summed over the periods


class CharacteristicTransfer:
    """The transfer from the inflows of a family to its signals. No rate or share of it may read the population."""

    reads_population = False

    def __init__(
        self,
        family: PeriodicFamily,
        cycle: Cycle,
        delays: Mapping[Expr, Array],
        lead: Array,
        depth: float,
    ) -> None:
        """The `depth` is the resolution's.

        People pass each edge in age early by the `lead`, and so before any pulse at that moment, as with the `delays`.
        """
        self._family, self._delays = family, delays
        self._mesh, self._scope, self._lead = cycle.mesh, cycle.scope, lead
        self._negligible = np.exp(-_SHARE_OF_DEPTH * depth)
        pulses = [pulse for member in family.members for pulse in member.pulses]
        # At its instant a pulse multiplies the densities by I + A, where A is the generator of its shares as rates.
        self._pulses = [pulse.with_amounts(partial(if_due, pulse)).recast(Rate) for pulse in pulses]
        self._none_due = {is_due(pulse): jnp.zeros(()) for pulse in pulses}
        at_starts = {key: cycle.before_edges(key) for key in (TIME, *self._none_due)}
        self._panels = _Panel(np.arange(self._mesh.panels), self._mesh.starts, self._mesh.widths, at_starts)

        # What does not depend on the time is read from the transport at any one time.
        self._transport = self._transport_in(self._scope.given({TIME: self._mesh.times[0], **self._none_due}))
        self.entrants = len(self._transport.states)
        self.by_entrant = partial(by_entrant, self._transport)
        self._operator = self._transport.operator(CROSSINGS_IN_AGE)
        self._edges, self._edge_of_jumps = self._operator.edges()
        ages = jnp.where(self._edges < jnp.inf, self._edges - lead, 0)
        cuts = wrapped(self._mesh.starts - ages[:, None], self._mesh.period)
        self._entry_mesh = Mesh(jnp.sort(jnp.append(self._mesh.edges, cuts)), self._mesh.nodes)

        passage = self._followed(jnp.zeros(()))
        self._matrices = self._assembled(passage)
        status = transport_status(self._transport, passage.fronts.faults.any(0), self._is_complete(passage))
        is_valid = passage.fronts.is_valid.all()
        self.status = status.unless(is_valid, Status.invalid, Cause.BAD_AGES, family.members[0].name)

    def matrices(self, _cycle: Cycle, growth: Array | None = None) -> dict[Expr, Array]:
        """As for `Convolution`. They are NaN at a `growth` rate so far below 0 that the integrals diverge."""
        if growth is None:
            return self._matrices
        passage = self._followed(growth)
        is_complete = self._is_complete(passage)
        return {
            signal: jnp.where(is_complete, one, jnp.nan) for signal, one in self._assembled(passage).items()
        }

    def _transport_in(self, scope: Scope, has_rates: bool = True) -> Transport:
        """With the pulses as rates. Without `has_rates`, those are the only ones that are not 0."""
        members = self._family.members
        rates = [rate for member in members for rate in member.rates]
        if not has_rates:
            rates = [rate.with_amounts(lambda _: ZERO) for rate in rates]
        flows = [*(jump for member in members for jump in member.jumps), *self._pulses, *rates]
        return self._family.transport(scope, flows, {member.name: 0.0 for member in members})

    def _operator_at(self, panel: _Panel, share: Array) -> AgeOperator:
        """Within a panel, with comparisons of the time decided as at its middle."""
        middle = self._mesh.time_at(panel.start + panel.width / 2)
        scope = self._scope.given(self._none_due).at(TIME, middle + (share - 0.5) * panel.width, middle)
        return self._transport_in(scope).operator(CROSSINGS_IN_AGE)

    def _may_hide(self, curves: Sequence[Expr], low: Array, high: Array) -> Array:
        """In any state, between two ages."""
        known, low, high = lax.stop_gradient((self._scope.known, low + tiny(), high + tiny()))
        hides = may_hide(curves, Bounds(Scope(known), AGE, low, high))
        return over(jnp.any, hides, self._transport.states.blocks.moving)

    def _followed(self, growth: Array) -> _Passage:
        """With a further hazard of `growth`. The characteristics are the entry mesh's nodes, and then the cohorts."""
        mesh, entry_mesh = self._mesh, self._entry_mesh
        entries = _Entry(
            jnp.append(entry_mesh.phases, mesh.starts),
            jnp.append(located(mesh.edges, entry_mesh.phases)[0], np.arange(mesh.panels)),
            jnp.append(jnp.repeat(entry_mesh.widths, mesh.nodes), jnp.zeros(mesh.panels)),
        )
        count = len(entries.phase)

        def goes_on(passage: _Passage) -> Array:
            left = jnp.abs(passage.fronts.densities).max()
            is_affordable = passage.periods < _MOST_CROSSINGS / (mesh.panels * count)
            is_sound = passage.fronts.is_resolved.all() & (left < _DIVERGED)
            return (left > self._negligible) & is_affordable & is_sound

        first = self._first_front()
        fronts = jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *part.shape)), first)
        moments = jnp.zeros((mesh.panels, count, mesh.nodes, *first.reaching.shape))
        return lax.while_loop(
            goes_on, partial(self._one_period, entries, growth), _Passage(jnp.zeros(()), fronts, moments)
        )

    def _one_period(self, entries: _Entry, growth: Array, passage: _Passage) -> _Passage:
        """Or all that are left, if nothing changes with age any more.

        Each period then multiplies the densities u by one matrix M. So it is followed from the identity, and all
        periods together give u (I + M + M^2 + ...) = u (I - M)^-1 times its moments.
        """

        def one_panel(fronts: _Front, panel: _Panel) -> tuple[_Front, Array]:
            return jax.vmap(partial(self._across, panel, passage.periods, growth))(entries, fronts)

        old, identity = passage.fronts, jnp.eye(self.entrants)
        is_past_edges = (passage.periods > 0) & jnp.all(old.edges_passed == (self._edges < jnp.inf).sum())
        is_tail = is_past_edges & all(member.is_stepwise for member in self._family.members)
        first = old._replace(densities=jnp.where(is_tail, identity, old.densities))
        fronts, moments = lax.scan(one_panel, first, self._panels)

        series = jax.vmap(inverse)(identity - jnp.where(is_tail, fronts.densities, 0))
        converges = jnp.all((jnp.diagonal(series, axis1=1, axis2=2) > 0) & (series.max() < _DIVERGED))
        times = jnp.where(is_tail, small_matmul(old.densities, series), identity)
        left = jnp.where(is_tail, jnp.where(converges, 0, jnp.inf), fronts.densities)
        moments = passage.moments + small_matmul(times[:, None, None], moments)
        return _Passage(passage.periods + 1, fronts._replace(densities=left), moments)

    def _is_complete(self, passage: _Passage) -> Array:
        fronts = passage.fronts
        return (jnp.abs(fronts.densities).max() <= self._negligible) & fronts.is_resolved.all()

    def _first_front(self) -> _Front:
        one = jnp.ones(())
        shapes = jax.eval_shape(self._operator.coefficients, one[None], one, self._edge_of_jumps < 0)
        return _Front(
            densities=jnp.eye(self.entrants),
            edges_passed=jnp.int32(0),
            longest_step=lax.stop_gradient(_FIRST_STEP * self._mesh.period),
            reaching=jnp.zeros((shapes.weights.shape[1], self.entrants, self.entrants)),
            faults=jnp.zeros(shapes.faults.shape[1:], bool),
            is_valid=jnp.asarray(True),
            is_resolved=jnp.asarray(True),
        )

    def _across(
        self, panel: _Panel, periods: Array, growth: Array, entry: _Entry, front: _Front
    ) -> tuple[_Front, Array]:
        """One characteristic through the pulses at a panel's start and then through the panel, and its moments."""
        age = periods * self._mesh.period + (
            panel.start - entry.phase
        )  # at the start. It is negative before entry
        was_there = (periods > 0) | (panel.number > entry.panel)
        if self._pulses:
            pulsed = self._pulsed(front, panel, jnp.where(was_there, age, self._mesh.period), entry.spacing)
            front = jax.tree.map(partial(jnp.where, was_there), pulsed, front)
        first = _Crossing(
            front=front,
            share=jnp.where(was_there, 0, -age / _divisor(panel.width)),
            moments=jnp.zeros((self._mesh.nodes, *front.reaching.shape)),
            steps=0,
            is_across=~was_there & (panel.number != entry.panel),
        )
        last = lax.while_loop(
            lambda crossing: ~crossing.is_across & (crossing.steps < _MOST_STEPS),
            partial(self._step, panel, age, growth),
            first,
        )
        return last.front._replace(is_resolved=last.front.is_resolved & last.is_across), last.moments

    def _pulsed(self, front: _Front, panel: _Panel, age: Array, spacing: Array) -> _Front:
        """After the pulses that are due. Their shares are read at this age alone, so must not be narrow around it."""
        operator = self._transport_in(self._scope.given(panel.at_start), has_rates=False).operator(
            CROSSINGS_IN_AGE
        )
        shares = operator.coefficients(age[None] + tiny(), age + self._lead, self._edge_of_jumps < 0)
        matrix = jnp.eye(self.entrants) + generator(shares.moves, shares.losses)[0]
        curves = [pulse.amount for pulse in self._pulses]
        hides = self._may_hide(curves, jnp.maximum(age - spacing / 2, 0), age + spacing / 2)
        front = front._replace(
            faults=_with_faults(front, shares.faults[0]), is_resolved=front.is_resolved & ~hides
        )
        return _jumped(front, matrix)

    def _step(self, panel: _Panel, age_at_start: Array, growth: Array, old: _Crossing) -> _Crossing:
        """To the end of the panel or the next edge in age, if the longest step reaches that far."""
        front, age = old.front, jnp.maximum(age_at_start + old.share * panel.width, 0)
        rest = (1 - old.share) * panel.width
        edge = jnp.append(self._edges, jnp.inf)[front.edges_passed] - self._lead
        is_at_edge = edge - age <= jnp.minimum(rest, front.longest_step)
        is_across = ~is_at_edge & (rest <= front.longest_step)
        length = jnp.where(is_at_edge, jnp.maximum(edge - age, 0), front.longest_step)
        advance = jnp.where(is_across, 1 - old.share, length / _divisor(panel.width))

        front, moments = self._collocated(front, panel, age, old.share, advance, growth)
        if self._operator.jump is not None:
            is_now = is_at_edge & (self._edge_of_jumps == front.edges_passed)
            matrix, counts = self._operator_at(panel, old.share + advance).jump(is_now)  # type: ignore[misc]
            front = _jumped(
                front._replace(reaching=front.reaching + counts[:, None] * front.densities), matrix
            )
        length = lax.stop_gradient(advance * panel.width)
        graded = (_STEP_FACTOR - 1) * (age + length) + _FIRST_STEP * self._mesh.period
        longer = lax.stop_gradient(jnp.minimum(front.longest_step * _STEP_FACTOR, graded))
        front = front._replace(edges_passed=front.edges_passed + is_at_edge, longest_step=longer)
        taken = _Crossing(front, old.share + advance, old.moments + moments, old.steps + 1, is_across)

        shortened = old._replace(
            front=old.front._replace(longest_step=length / _STEP_FACTOR), steps=old.steps + 1
        )
        curves = [formula for member in self._family.members for formula in member.formulas]
        return jax.tree.map(partial(jnp.where, self._may_hide(curves, age, age + length)), shortened, taken)  # type: ignore[no-any-return]

    def _collocated(
        self, front: _Front, panel: _Panel, age: Array, share: Array, advance: Array, growth: Array
    ) -> tuple[_Front, Array]:
        """One step of Radau collocation, from this `share` of a panel to one that is greater by the `advance`."""
        nodes, butcher = map(jnp.asarray, radau.rule(self._mesh.nodes + 1))
        length, shares = advance * panel.width, share + advance * nodes
        side, passed = (
            lax.stop_gradient(age + length / 2 + self._lead),
            self._edge_of_jumps < front.edges_passed,
        )

        def at_node(share: Array, age: Array) -> Coefficients:
            found = self._operator_at(panel, share).coefficients(age[None], side, passed)
            return Coefficients(*(part[0] for part in found))

        found = jax.vmap(at_node)(shares, age + length * nodes + tiny())
        matrices = generator(found.moves, found.losses)
        if self.entrants == 1:  # a quadrature, which needs no linear solve
            stages = (
                front.densities * capped_exp(length * (butcher * matrices[:, 0, 0]).sum(1))[:, None, None]
            )
        else:
            stages = radau.collocation(front.densities, matrices, length, self._operator.levels)
        stages *= capped_exp(-growth * length * nodes)[:, None, None]
        integrands = (found.weights * capped_exp(found.exponents))[:, :, None] * stages[:, None]
        quadrature = self._mesh.basis(2 * shares - 1).T * advance * butcher[-1]
        moments = (quadrature[:, :, None, None, None] * integrands).sum(1)
        return front._replace(densities=stages[-1], faults=_with_faults(front, found.faults.any(0))), moments

    def _assembled(self, passage: _Passage) -> dict[Expr, Array]:
        """The matrix of each signal, by entrant."""
        mesh, entry_mesh, transport = self._mesh, self._entry_mesh, self._transport
        entering = entry_mesh.weights[:, None] * mesh.interpolation(entry_mesh.phases)
        found: dict[Expr, Array] = {}

        def of(values: Array, member: str, weight: Expr | Flow) -> Array:
            """This group's part of an array by slot, entrant and state, with the entrant first."""
            return jnp.moveaxis(
                transport.states.of_group(values[..., transport.slot(member, weight), :, :], member), -1, 0
            )

        for member in self._family.members:
            for signal, weight in self._family.weights[member.name].items():
                values = of(passage.moments, member.name, weight) / jnp.asarray(mesh.rule.weights)
                values = values.swapaxes(2, 3).reshape(self.entrants, mesh.size, -1)
                flowing, cohorts = jnp.split(values, [entry_mesh.size], 2)
                rows = jnp.concatenate([matmul(flowing, entering), cohorts], 2)
                found[signal] = jnp.pad(rows, ((0, 0), (0, mesh.panels), (0, 0)))
            for jump in member.jumps:
                at_age = jax.vmap(partial(self._at_age, jump))(of(passage.fronts.reaching, member.name, jump))
                found[jump.density] = found.get(jump.density, 0) + at_age
        return found

    def _at_age(self, jump: AgeJump, reaching: Array) -> Array:
        """The density at a jump's age is the delayed inflow, times the share of its characteristic `reaching` it."""
        mesh, entry_mesh = self._mesh, self._entry_mesh
        of_nodes, of_cohorts = jnp.split(reaching, [entry_mesh.size])
        return mesh.delaying(self._delays[jump.age], partial(entry_mesh.interpolated, of_nodes), of_cohorts)


def _divisor(width: Array) -> Array:
    return jnp.where(width > 0, width, 1)


def _is_occupied(front: _Front) -> Array:
    """By state."""
    return jnp.any(jnp.abs(front.densities) > _LEAST_DENSITY, 0)


def _with_faults(front: _Front, faults: Array) -> Array:
    return front.faults | (faults & _is_occupied(front))


def _jumped(front: _Front, matrix: Array) -> _Front:
    is_valid = jnp.all((matrix >= -by_precision(1e-12, 1e-6)) | ~_is_occupied(front)[:, None])
    return front._replace(densities=small_matmul(front.densities, matrix), is_valid=front.is_valid & is_valid)
