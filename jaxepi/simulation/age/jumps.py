"""Doses and `after`s on cells: u(a+) = u(a-) J, as a change of the flux through an edge.

Each jump acts at the edge that is nearest to its age. The mesh puts an edge at every such age, unless it is very close
to another: the distance then counts as error, until a finer mesh tells the two apart.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.equations.flows import AgeJump
from jaxepi.equations.form import Compartment, Equations
from jaxepi.equations.groups import arriving
from jaxepi.equations.transport import at_dose
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope
from jaxepi.numerics.precision import by_precision, tiny
from jaxepi.simulation.age.hazards import passed_on
from jaxepi.simulation.methods.runge_kutta import State
from jaxepi.simulation.setting import Setting


class Fluxes(NamedTuple):
    """People in a unit of time, once the jumps have acted."""

    onward: State  # by member and edge: those who go on to older ages
    leaving: dict[AgeJump, Array]  # by `after` and edge
    mismatch: State  # by member: how many more the cells bring to its `after` than leave by it


class EdgeJumps:
    """All the jumps of one family."""

    def __init__(
        self, equations: Equations, family: Sequence[Compartment], edges: Array, setting: Setting
    ) -> None:
        self._equations, self._setting = equations, setting
        self.doses = [dose for member in family for dose in member.doses]
        self.afters = [member.after for member in family if member.after]
        # Flags by edge, of which one is set unless nobody lives to reach the jump.
        self.at: dict[AgeJump, Array] = {}
        self.error = jnp.zeros(())  # the distances from the jumps to their edges, as a share of the mesh
        for dose in self.doses:
            self._place(dose, edges, 0)
        for after in self.afters:
            self._place(after, edges, 1)  # at the first edge, its compartment would have no cell at all
        self.is_past = {str(after.source): jnp.cumsum(self.at[after]) > 0 for after in self.afters}  # by edge

    def _place(self, jump: AgeJump, edges: Array, first: int) -> None:
        age, end = self._setting.scope(jump.age), edges[-1]
        distances = lax.stop_gradient(jnp.abs(edges[first:] - age))
        is_reached = (age <= end * (1 + by_precision(1e-9, 1e-5))) | (age <= self._setting.event_tolerance)
        self.at[jump] = (np.arange(len(edges)) == first + jnp.argmin(distances)) & is_reached
        self.error += jnp.where(is_reached, distances.min() / (lax.stop_gradient(end) + tiny()), 0)

    def is_valid(self, member: Compartment) -> Array:
        """Whether its doses take a share between 0 and 1, and its stay has a length if it must share cells."""
        scope, is_valid = self._setting.scope, jnp.asarray(True)
        for dose in (dose for dose in member.doses if not dose.amount.is_dynamic):
            share = at_dose(scope, dose)(dose.amount)
            is_valid &= (share >= 0) & (share <= 1)
        if member.after and member.has_kept_ages:
            is_valid &= scope(member.after.age) > self._setting.event_tolerance
        return is_valid

    def applied(self, reaching: State, scope: Scope, exact: Mapping[AgeJump, Array] | None = None) -> Fluxes:
        """`reaching` holds the fluxes by member and edge. `exact` may replace the flux that leaves by an `after`.

        At one edge, every dose takes its share of those who reach it, and then the `after`s act. So those who arrive
        by a jump do not get their new compartment's dose at the same edge.
        """

        def dosed(dose: AgeJump, amount: Expr) -> Array:
            return jnp.where(self.at[dose], reaching[str(dose.source)] * at_dose(scope, dose)(amount), 0)

        onward, leaving, mismatch = dict(reaching), {}, {}
        for dose in self.doses:
            onward[str(dose.source)] -= dosed(dose, dose.amount)
            if self._equations.carries_age(dose):
                onward[str(dose.target)] += arriving(dose, partial(dosed, dose), scope)
        for after in self.afters:
            name = str(after.source)
            leaving[after] = brought = jnp.where(self.is_past[name], onward[name], 0)
            onward[name] -= brought
            if exact and after in exact:
                leaving[after] = jnp.where(self.at[after], exact[after], brought)
                mismatch[name] = jnp.sum(brought - leaving[after])
            if self._equations.carries_age(after):
                onward[str(after.target)] += passed_on(after, leaving[after], scope)
        return Fluxes(onward, leaving, mismatch)
