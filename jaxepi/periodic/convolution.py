"""From a periodic inflow b to the signals of a family whose transport separates into age and time.

    y(t) = integral over a of  k(a) exp(-(M(t) - M(t - a))) b(t - a)

The kernel k is a weight times an entrant's density under the exits that depend on age alone (`ages`). M adds up the
hazard in time and the pulses (`equations.separation`).

Let M(t) = h t + P(t), where P is periodic. All but k(a) exp(-h a) is then periodic in a, so that can be folded onto one
period (`folding`), and one period of ages is left to integrate over. This is done for b's polynomial on each panel,
piece by piece between all discontinuities: product integration. So k may be far narrower than a panel, or jump inside
one.

A pulse that takes everyone is taken to leave one in 1e9 (in float32, one in 1e5).
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.resolution import AgeResolution
from jaxepi.equations.flows import AgeJump
from jaxepi.equations.separation import LEAST_HAZARD, Separation
from jaxepi.equations.subsystems import Subsystem
from jaxepi.model.expression import Expr
from jaxepi.numerics.matrices import matmul
from jaxepi.numerics.polynomials import gauss
from jaxepi.numerics.precision import by_precision, capped_exp
from jaxepi.periodic.ages import age_kernels
from jaxepi.periodic.cycle import Cycle
from jaxepi.periodic.family import PeriodicFamily, by_entrant
from jaxepi.periodic.folding import NODES, Folded
from jaxepi.periodic.mesh import Mesh, event_tolerance, located, powers_of, wrapped

_ROWS_AT_ONCE = 128  # of a large matrix, which bounds the memory that its quadrature needs
_EXTRA_NODES = 3  # of that quadrature beyond the mesh's, for the variation of k
_NARROW = 250  # event tolerances. Rounding spoils the moments of a narrower panel
_MARGIN = 1e-6  # added to the least hazard, so that rounding takes no part of a split rate below 0
_LEAST_SPARED = 1e-9, 1e-5  # by a pulse, in double and in single precision


def _pulse_hazard(spared: Array) -> Array:
    """The cumulative hazard that spares this share. It keeps its derivative where a pulse takes everyone."""
    least = by_precision(*_LEAST_SPARED)
    return -jnp.log(spared + lax.stop_gradient(jnp.maximum(least - spared, 0)))


class _TimeFactor:
    """M(t) = h t + P(t). P is the sum of a continuous part, from the hazard, and a sawtooth, from the pulses."""

    def __init__(self, separation: Separation, cycle: Cycle) -> None:
        self._period, mesh = cycle.mesh.period, cycle.mesh
        self.hazard = cycle(separation.hazard)  # at the nodes
        self.mean = mesh.mean(self.hazard)  # h
        self.continuous = mesh.antiderivative(self.hazard - self.mean)
        self._of_pulses = None  # up to each panel, with those at its start
        if separation.pulses:
            self._of_pulses = jnp.cumsum(_pulse_hazard(cycle.spared_by(separation.pulses)))
            self.mean += self._of_pulses[-1] / mesh.period

    def sawtooth(self, panel: Array | np.ndarray, phase: Array) -> Array:
        """At phases in these panels."""
        if self._of_pulses is None:
            return jnp.zeros_like(phase)
        return self._of_pulses[panel] - self._of_pulses[-1] * phase / self._period


class Convolution:
    """The transfer from the inflows of a separable family to its signals."""

    def __init__(
        self,
        separation: Separation,
        system: Subsystem,
        cycle: Cycle,
        delays: Mapping[Expr, Array],
        resolution: AgeResolution,
        stretch: float,
        has_cohorts: bool,
    ) -> None:
        """The `cycle` need only be near those that `matrices` will be given: it decides the panels of age.

        For the `stretch`, see `age_kernels`. Unless the inflow `has_cohorts`, their columns are left 0.
        """
        self._separation, self._delays, self._has_cohorts = separation, delays, has_cohorts
        self.reads_population = any(formula.has_state for formula in separation.in_time)
        factor = _TimeFactor(separation, cycle)
        hazard = jnp.nan_to_num(factor.hazard)
        least = lax.stop_gradient(hazard.min() + _MARGIN * jnp.abs(hazard).max())
        self._discount = lax.stop_gradient(jnp.nan_to_num(factor.mean))

        members = separation.in_age
        family, exits = PeriodicFamily(members, system), [flow for member in members for flow in member.exits]
        # A member whose exits by age hold the least hazard is discounted by that much less.
        discounts = {
            one.name: self._discount - least * (LEAST_HAZARD in one.hazard.leaves) for one in members
        }
        transport = family.transport(cycle.scope.given({LEAST_HAZARD: least}), exits, discounts)
        self._ages = age_kernels(family, transport, cycle.mesh.period, resolution, stretch)
        self.entrants, self.by_entrant = len(transport.states), partial(by_entrant, transport)
        self.status = self._ages.status

    def matrices(self, cycle: Cycle, growth: Array | None = None) -> dict[Expr, Array]:
        """For each signal, and by entrant, the matrix that gives it from the inflow. Both are nodes and then cohorts.

        With a `growth` rate r, the inflow is exp(r t) times a periodic function, and so are the signals. The matrices
        then act on those periodic factors.
        """
        mesh, ages, factor = cycle.mesh, self._ages, _TimeFactor(self._separation, cycle)
        discount = factor.mean - self._discount  # what k does not hold yet
        if growth is not None:
            discount += growth
        node_ages = ages.edges[:-1, None] + jnp.diff(ages.edges)[:, None] * jnp.asarray(NODES)
        found: dict[Expr, Array] = {}
        for member in self._separation.in_age:
            if kernels := ages.values[member.name]:
                values = jnp.concatenate(list(kernels.values())) * capped_exp(-discount * node_ages)
                matrices = _convolving(
                    Folded.of(ages.edges, values, mesh.period), mesh, factor, self._has_cohorts
                )
                found |= zip(kernels, jnp.split(matrices, len(kernels)), strict=True)
            for jump in member.jumps:
                found[jump.density] = found.get(jump.density, 0) + self._at_age(jump, mesh, factor, discount)
        # The continuous part of P, between the time of each entry (column) and that of each signal (row).
        between = capped_exp(factor.continuous - factor.continuous[:, None])
        return {signal: between * matrix for signal, matrix in found.items()}

    def _at_age(self, jump: AgeJump, mesh: Mesh, factor: _TimeFactor, discount: Array) -> Array:
        """For the density at a jump's age, where k is a Dirac mass and the integral is a delay."""
        age, (at_nodes, at_starts) = self._delays[jump.age], _sawteeth(mesh, factor)

        def spared(entry: Array) -> Array:
            return capped_exp(factor.sawtooth(located(mesh.edges, entry)[0], entry) - at_nodes)

        reaching = self._ages.reaching[jump] * capped_exp(-discount * jnp.where(age < jnp.inf, age, 0))
        return reaching[:, None, None] * mesh.delaying(
            age, spared, capped_exp(at_starts - at_starts[:, None])
        )


def _panel_of_nodes(mesh: Mesh) -> Array:
    return jnp.asarray(np.repeat(np.arange(mesh.panels), mesh.nodes))


def _sawteeth(mesh: Mesh, factor: _TimeFactor) -> tuple[Array, Array]:
    """At the nodes, and just after each panel starts."""
    at_nodes = factor.sawtooth(_panel_of_nodes(mesh), mesh.phases)
    return at_nodes, factor.sawtooth(np.arange(mesh.panels), mesh.starts)


def _convolving(folded: Folded, mesh: Mesh, factor: _TimeFactor, has_cohorts: bool) -> Array:
    """A matrix for each folded kernel, with the sawtooth part of P. An integral over age has no cohorts of its own."""
    at_nodes, at_starts = _sawteeth(mesh, factor)

    def row(phase: Array, sawtooth: Array) -> Array:
        """What the signal at one node owes to the inflow at each."""
        return _moments(
            folded, mesh, phase, -1, lambda *entry: capped_exp(factor.sawtooth(*entry) - sawtooth)
        )

    def column(start: Array) -> Array:
        """What one cohort adds to the signal at each node.

        It is projected on each panel's polynomials, which loses nobody even where a kernel is infinite at age 0.
        """
        is_wide = jnp.repeat(mesh.widths > _NARROW * event_tolerance(mesh.period), mesh.nodes)
        projected = _moments(folded, mesh, start, 1, lambda *_: 1) / jnp.where(is_wide, mesh.weights, 1)
        ages = wrapped(mesh.phases - start, mesh.period)
        return jnp.where(is_wide, projected, folded(ages, ages[:, None])[..., 0])

    rows = jnp.moveaxis(_mapped(row, mesh.phases, at_nodes), 0, 1)
    columns = jnp.zeros((*rows.shape[:2], mesh.panels))
    if has_cohorts:
        columns = jnp.moveaxis(_mapped(column, mesh.starts), 0, -1) * capped_exp(
            at_starts - at_nodes[:, None]
        )
    return jnp.pad(jnp.concatenate([rows, columns], 2), ((0, 0), (0, mesh.panels), (0, 0)))


def _moments(
    folded: Folded, mesh: Mesh, origin: Array, sign: int, weight: Callable[[Array, Array], Any]
) -> Array:
    """By function F and node, the integral over one period of ages of F(a) weight(s) L(s), at s = origin + sign*a.

    L is the node's Lagrange polynomial, which is 0 outside its panel. `weight` takes the panel and the phase of s.
    """
    nodes, weights = map(jnp.asarray, gauss(mesh.nodes + _EXTRA_NODES))
    cuts = jnp.sort(jnp.append(folded.edges, wrapped(sign * (mesh.starts - origin), mesh.period)))
    widths = jnp.diff(cuts)[:, None]
    middles, ages = cuts[:-1] + widths[:, 0] / 2, cuts[:-1, None] + widths * nodes
    # Each piece is moved into the first period as a whole, so that rounding cannot split it.
    unwrapped = origin + sign * middles
    origins = origin - sign * jnp.where((unwrapped < 0) | (unwrapped >= mesh.period), mesh.period, 0)
    panel, centred = located(mesh.edges, origins + sign * middles)
    phases = origins[:, None] + sign * ages
    integrand = folded(middles, ages) * widths * weights * weight(panel[:, None], phases)
    by_piece = (integrand[..., None] * powers_of(centred(phases), mesh.nodes)).sum(-2)
    by_panel = jnp.zeros((len(integrand), *mesh.shape), integrand.dtype).at[:, panel].add(by_piece)
    return matmul(by_panel, mesh.rule.to_powers).reshape(len(integrand), -1)


def _mapped(function: Callable[..., Array], *arguments: Array) -> Array:
    """`vmap`, in batches if the arguments are long."""
    if len(arguments[0]) <= 4 * _ROWS_AT_ONCE:
        return jax.vmap(function)(*arguments)
    return lax.map(lambda some: function(*some), arguments, batch_size=_ROWS_AT_ONCE)  # type: ignore[no-any-return]
