"""The age classes of one compartment on cells: the cells' nodes, a pool of everyone older, and tails of old cases.

The mesh ends where no curve changes enough to matter, so the pool has the rates of its last edge. That is not good
enough for infectivity. Old cases stay in the pool for long, and however little they infected there, they would outlast
a collapsing epidemic. So for each weight they are counted in a *tail*: a copy of the pool that also decays at the rate
at which the weight fades. A tail never understates infection, and overstates it by less where the cells reach further.
So a trough that depends on it shows in the error estimate.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.age.curves import curves_of
from jaxepi.age.density import Density
from jaxepi.equations.form import Compartment
from jaxepi.model.expression import AGE, Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.polynomials import gauss
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.basis import Basis
from jaxepi.simulation.age.classes import AgeClass, WeightedClass
from jaxepi.simulation.age.jumps import EdgeJumps
from jaxepi.simulation.age.mesh import AgeMesh
from jaxepi.simulation.age.origin import Origin, resting_size
from jaxepi.simulation.age.outline import Outline
from jaxepi.simulation.age.scheme import Member
from jaxepi.simulation.setting import Setting

_SPANS = 4.0 ** -np.arange(10)  # shares of the horizon, over which a tail is compared with its weight
_POOL_OFFSET = 1e-9, 1e-5  # of the pool's age from the last edge: relative, in double and in single precision


class CellMember(Member):
    """One compartment's states on its family's mesh, and their values at time 0. See `Member` for most fields."""

    def __init__(
        self,
        compartment: Compartment,
        origin: Origin,
        outline: Outline,
        mesh: AgeMesh,
        jumps: EdgeJumps,
        setting: Setting,
    ) -> None:
        super().__init__(compartment)
        self.origin, self.mesh, self.breakpoints = origin, mesh, mesh.breakpoints
        self.edges, nodes = mesh.edges, setting.resolution.mesh.nodes
        self.basis = Basis(compartment, origin.density is not None, mesh, nodes, outline.left_in)
        # Ageing through the narrowest cell has about this rate, so a decay no faster shortens no time step.
        self._rate_cap = lax.stop_gradient(nodes * mesh.speeds.max())
        self.cells = self._cells(setting.scope, nodes)
        self.pool = self._pool(setting.scope, outline)
        self.classes += [self.cells, self.pool]
        self.tails: dict[str, Array] = {}  # by key, the further rate at which each decays
        # Members have weights of their own, so a move between them would find no tail to match.
        if outline.is_infected and outline.is_alone and not compartment.after:
            self._add_tails(setting)
        if compartment.after:
            is_past = jumps.is_past[self.name]
            self.cells.is_past_after, self.pool.is_past_after = is_past[:-1], is_past[-1]
        self.is_at_entry = {dose: jumps.at[dose][0] for dose in compartment.doses}
        self.is_valid = mesh.is_valid & mesh.has_valid_rates(compartment) & jumps.is_valid(compartment)
        # The polynomials can dip below 0. An integral that does so is mere error if its weight is nowhere negative.
        self.undershoots = {
            integral: jnp.all(self.cells.known[weight] >= 0)
            for integral in compartment.integrals
            if (weight := integral.args[0]) in self.cells.known
        }
        self._set_first_state(setting.scope, nodes)

    def _cells(self, scope: Scope, nodes: int) -> WeightedClass:
        """The class of the Gauss nodes of all cells, by node and cell."""
        edges, basis = self.mesh.edges, self.basis
        return WeightedClass.at(
            f"{self.name} cells",
            edges[:-1] + gauss(nodes)[0][:, None].astype(edges.dtype) * jnp.diff(edges) + tiny(),
            self.compartment.formulas,
            scope,
            is_used=self.mesh.has_width,
            curves=basis.curves,
            headcount=basis.headcount,
            weights=basis.weights,
            fixed_hazard=basis.fixed_hazard,
            changing_hazard=basis.changing_hazard,
        )

    def _pool(self, scope: Scope, outline: Outline) -> AgeClass:
        """The class of everyone older than the cells.

        Its age is just past the last edge, which may be a breakpoint, or just short of it if an `after` ends there.
        If next to nobody gets so old, a steep hazard is capped, so that it does not set the time step. The capped
        curves are kept for the cohorts too: see `stand_ins`.
        """
        end = self.mesh.edges[-1]
        age = end * (1 + by_precision(*_POOL_OFFSET) * (-1 if outline.end else 1)) + tiny()
        pool = AgeClass.at(f"{self.name} pool", age, self.compartment.formulas, scope)
        at_pool = scope.given({AGE: age})
        hazard = sum(
            (at_pool(factor) * at_pool(curve) for curve, factor in self.basis.steep.items()), jnp.zeros(())
        )
        is_capped = self.mesh.is_emptied & (hazard > self._rate_cap)
        share = jnp.where(is_capped, self._rate_cap / jnp.where(is_capped, hazard, 1), 1)
        self._capped_from = jnp.where(is_capped, end, jnp.inf)
        self._capped_curves = {curve: share * at_pool(curve) for curve in self.basis.steep}
        pool.known |= self._capped_curves
        return pool

    def _add_tails(self, setting: Setting) -> None:
        """One for each fixed weight that is no part of a rate. The pool then counts for 0 in that weight's integral."""
        in_rates = curves_of([flow.amount for flow in self.compartment.exits])
        weights = [integral.args[0] for integral in self.compartment.integrals]
        weights = [weight for weight in weights if not weight.is_dynamic and weight not in in_rates]
        pool, zero = self.pool, jnp.zeros(())
        pool.curves = dict.fromkeys(weights, zero)
        for index, weight in enumerate(weights):
            key, own = f"{self.name} tail {index}", {weight: pool.known[weight]}
            self.classes.append(
                WeightedClass(key, pool.known, pool.curves | own, headcount=zero, weights=own)
            )
            fading = _fastest_fading(setting.scope, weight, pool.known[AGE], setting.horizon)
            self.tails[key] = jnp.minimum(fading, self._rate_cap)
        self.young = [self.cells.key, *self.tails]

    def _set_first_state(self, scope: Scope, nodes: int) -> None:
        """Empty, or with its initial density. The pool and each tail get those who are older than the cells."""
        mesh, formula = self.mesh, self.origin.density
        state, older = jnp.zeros((nodes, len(mesh.speeds))), jnp.zeros(())
        if formula:
            density = (
                mesh.density if mesh.density and mesh.density.formula is formula else Density(scope, formula)
            )
            state, older = self.basis.state_of(density), density.between(jnp.stack([0.0, mesh.edges[-1]]))[-1]
            self.is_valid &= density.is_valid
        self.first_state = {self.cells.key: state} | dict.fromkeys((self.pool.key, *self.tails), older)

    def add_resting(self, state: Array, scope: Scope) -> None:
        """Add the people of a steady state: the cells' `state`, and in the pool what that lacks of the size."""
        older = scope(resting_size(self.name)) - self.cells.people(state).sum()
        self.first_state[self.cells.key] += state
        for key in (self.pool.key, *self.tails):
            self.first_state[key] += older

    def stand_ins(self, scope: Scope) -> dict[Expr, Array]:
        """A cohort meets steep curves as the cells and the pool do: finite at age 0, and capped in old age."""
        desingularised = self.mesh.desingularised
        if not (desingularised.finite and scope.side):
            return {}
        side = Scope(scope.side.known | desingularised.inputs)
        scope = Scope(scope.known | desingularised.inputs, side=side)
        values = {
            curve: scope(desingularised.finite[curve])
            for curve in self.cells.curves
            if curve in desingularised.finite
        }
        is_old = side(AGE) > self._capped_from
        return values | {
            curve: jnp.where(is_old, capped, values[curve]) for curve, capped in self._capped_curves.items()
        }


def _fastest_fading(scope: Scope, curve: Expr, age: Array, horizon: Array) -> Array:
    """The rate of the fastest exponential decay from an age that stays above a curve for the horizon."""
    spans = horizon * _SPANS.astype(age.dtype)
    first, later = (jnp.abs(scope.given({AGE: age + span})(curve)) for span in (0, spans))
    rates = jnp.where(later > tiny() ** 2, jnp.log(first / later) / spans, jnp.inf)
    return lax.stop_gradient(jnp.maximum(rates.min(), 0))
