"""From a periodic inflow b to the signals of a family whose transport does not separate into age and time.

Those who enter at the phase s lie on one characteristic, along which  du/da = u A(a, s + a).  A signal with the weight
W is

    y(t) = integral over s of  b(s) * sum over k of W(a) u(a; s),      where a = t - s + k T >= 0.

The characteristic is solved for each s of a Gauss rule over the period T, and for a cohort at each panel's start. All
go forward in time together (`crossing`), period after period, until nobody is left. On the way, the sum over k is
projected on each panel's polynomials. As functions of s, those projections bend wherever a characteristic reaches a
breakpoint in age at the edge of a panel. So the rule in s has its own mesh, with an edge at each such phase.

Unlike `convolution`, this costs in proportion to the length of a stay, unless all is constant in age from some age on.
A stay that is too long for its budget is `inaccurate`. It also needs panels that resolve the fastest rate, of which the
finer mesh is the only check.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.causes import Cause
from jaxepi.equations.flows import AgeJump
from jaxepi.equations.transport import Weight
from jaxepi.model.expression import Expr
from jaxepi.numerics.matrices import inverse, matmul, small_matmul
from jaxepi.periodic.crossing import EntryPhase, Front, PanelCrossing, TimePanel
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.family import PeriodicFamily, by_entrant, transport_status
from jaxepi.periodic.mesh import Mesh, located, wrapped
from jaxepi.status import Status

_MOST_CROSSINGS = 3e7  # of a panel by a characteristic. They take of the order of a minute
# Every period costs the same, so people are followed no further than the tolerance needs.
_SHARE_OF_DEPTH = 0.75
_DIVERGED = 1e25  # a density that a negative growth rate has raised this far will not come down


class _Passage(NamedTuple):
    """Of all characteristics through some whole periods."""

    periods: Array
    fronts: Front
    moments: Array  # by panel and characteristic, summed over the periods


class CharacteristicTransfer:
    """The transfer from the inflows of a family to its signals, with the interface of `Convolution`."""

    reads_population = False

    def __init__(
        self, family: PeriodicFamily, cycle: Cycle, delays: Mapping[Expr, Array], lead: Array, depth: float
    ) -> None:
        """The `depth` is the resolution's. For the `lead`, see `PanelCrossing`."""
        self._family, self._delays, self._mesh = family, delays, cycle.mesh
        self._negligible = np.exp(-_SHARE_OF_DEPTH * depth)
        self._crossing = PanelCrossing(family, cycle, lead)
        mesh, transport = cycle.mesh, self._crossing.transport
        self.entrants, self.by_entrant = len(transport.states), partial(by_entrant, transport)

        # The phases of entry from which a characteristic reaches an edge in age just as a panel starts.
        ages = jnp.where(self._crossing.edges < jnp.inf, self._crossing.edges, 0)
        bends = wrapped(mesh.starts - ages[:, None], mesh.period)
        self._entry_mesh = entry_mesh = Mesh(jnp.sort(jnp.append(mesh.edges, bends)), mesh.nodes)
        self._entries = EntryPhase(  # the nodes of that mesh, and then the cohorts
            jnp.append(entry_mesh.phases, mesh.starts),
            jnp.append(located(mesh.edges, entry_mesh.phases)[0], np.arange(mesh.panels)),
            jnp.append(jnp.repeat(entry_mesh.widths, mesh.nodes), jnp.zeros(mesh.panels)),
        )

        passage = self._followed(jnp.zeros(()))
        self._matrices = self._assembled(passage)
        status = transport_status(transport, passage.fronts.faults.any(0), self._is_complete(passage))
        is_valid = passage.fronts.is_valid.all()
        self.status = status.unless(is_valid, Status.invalid, Cause.BAD_AGES, family.members[0].name)

    def matrices(self, _cycle: Cycle, growth: Array | None = None) -> dict[Expr, Array]:
        """They are the same in every cycle, and NaN at a `growth` rate so far below 0 that the integrals diverge."""
        if growth is None:
            return self._matrices
        passage = self._followed(growth)
        is_complete, found = self._is_complete(passage), self._assembled(passage)
        return {signal: jnp.where(is_complete, matrix, jnp.nan) for signal, matrix in found.items()}

    def _followed(self, growth: Array) -> _Passage:
        """Until nobody is left, under a further hazard of `growth`."""
        mesh, count = self._mesh, len(self._entries.phase)

        def goes_on(passage: _Passage) -> Array:
            left = jnp.abs(passage.fronts.densities).max()
            is_affordable = passage.periods < _MOST_CROSSINGS / (mesh.panels * count)
            is_sound = passage.fronts.is_resolved.all() & (left < _DIVERGED)
            return (left > self._negligible) & is_affordable & is_sound

        front = self._crossing.at_entry()
        fronts = jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *part.shape)), front)
        moments = jnp.zeros((mesh.panels, count, mesh.nodes, *front.reaching.shape))
        first = _Passage(jnp.zeros(()), fronts, moments)
        return lax.while_loop(goes_on, partial(self._next_period, growth), first)

    def _next_period(self, growth: Array, passage: _Passage) -> _Passage:
        """One more period, or the whole *tail* if nothing changes with age any more.

        Each period of the tail multiplies the densities u by the same matrix M. So one is followed from the identity,
        and all together give u (I + M + M^2 + ...) = u (I - M)^-1 times its moments.
        """

        def next_panel(fronts: Front, panel: TimePanel) -> tuple[Front, Array]:
            across = partial(self._crossing.across, panel, passage.periods, growth)
            return jax.vmap(across)(self._entries, fronts)

        old, identity = passage.fronts, jnp.eye(self.entrants)
        is_past_edges = jnp.all(old.edges_passed == (self._crossing.edges < jnp.inf).sum())
        is_stepwise = all(member.is_stepwise for member in self._family.members)
        is_tail = (passage.periods > 0) & is_past_edges & is_stepwise
        first = old._replace(densities=jnp.where(is_tail, identity, old.densities))
        fronts, moments = lax.scan(next_panel, first, self._crossing.panels)

        series = jax.vmap(inverse)(identity - jnp.where(is_tail, fronts.densities, 0))
        # For a matrix M without negative entries, the series converges if that inverse has a positive diagonal.
        converges = jnp.all(jnp.diagonal(series, axis1=1, axis2=2) > 0) & (series.max() < _DIVERGED)
        starting = jnp.where(is_tail, small_matmul(old.densities, series), identity)
        left = jnp.where(is_tail, jnp.where(converges, 0, jnp.inf), fronts.densities)
        moments = passage.moments + small_matmul(starting[:, None, None], moments)
        return _Passage(passage.periods + 1, fronts._replace(densities=left), moments)

    def _is_complete(self, passage: _Passage) -> Array:
        fronts = passage.fronts
        return (jnp.abs(fronts.densities).max() <= self._negligible) & fronts.is_resolved.all()

    def _assembled(self, passage: _Passage) -> dict[Expr, Array]:
        """The matrix of each signal, by entrant."""
        found: dict[Expr, Array] = {}
        for member in self._family.members:
            for signal, weight in self._family.weights[member.name].items():
                found[signal] = self._of_integral(self._own(passage.moments, member.name, weight))
            for jump in member.jumps:
                reaching = self._own(passage.fronts.reaching, member.name, jump)
                at_age = jax.vmap(partial(self._of_density, jump))(reaching)
                found[jump.density] = found.get(jump.density, 0) + at_age
        return found

    def _own(self, values: Array, member: str, weight: Weight) -> Array:
        """This group's part of an array whose last axes are by slot, entrant and state. The entrant comes first."""
        transport = self._crossing.transport
        of_weight = values[..., transport.slot(member, weight), :, :]
        return jnp.moveaxis(transport.states.of_group(of_weight, member), -1, 0)

    def _of_integral(self, moments: Array) -> Array:
        """From moments by entrant, panel, characteristic and node. A Gauss rule's mass matrix is diagonal."""
        mesh, entry_mesh = self._mesh, self._entry_mesh
        by_node = moments.swapaxes(2, 3) / jnp.asarray(mesh.rule.weights)[:, None]
        values = by_node.reshape(self.entrants, mesh.size, -1)
        of_nodes, of_cohorts = jnp.split(values, [entry_mesh.size], 2)
        entering = entry_mesh.weights[:, None] * mesh.interpolation(entry_mesh.phases)
        rows = jnp.concatenate([matmul(of_nodes, entering), of_cohorts], 2)
        return jnp.pad(rows, ((0, 0), (0, mesh.panels), (0, 0)))

    def _of_density(self, jump: AgeJump, reaching: Array) -> Array:
        """The density at a jump's age is the delayed inflow, times the share of its characteristic `reaching` it."""
        of_nodes, of_cohorts = jnp.split(reaching, [self._entry_mesh.size])
        at_entry = partial(self._entry_mesh.interpolated, of_nodes)
        return self._mesh.delaying(self._delays[jump.age], at_entry, of_cohorts)
