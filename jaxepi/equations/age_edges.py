"""The ages at which something happens in a family: its breakpoints, its narrow features and its jumps.

An age may differ between groups. All states are followed together, so each group's age is an edge for all of them.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.flows import AgeJump
from jaxepi.equations.operator import interleaved
from jaxepi.equations.states import States
from jaxepi.model import algebra
from jaxepi.model.across import over, own, whole
from jaxepi.model.expression import AGE, OF_GROUPS, Expr, walk
from jaxepi.model.scope import Scope
from jaxepi.numerics.edges import switching_ages
from jaxepi.numerics.features import may_hide
from jaxepi.numerics.intervals import Bounds

_MOST_SWITCHES_IN_A_GROUP = 30  # where each group has its own


def _ages(formulas: Sequence[Expr], scope: Scope, states: States) -> Array:
    """Their values in all groups, one after another. A negative age is 0, and an undefined one never comes."""
    if not formulas:
        return jnp.zeros(0)
    ages = jnp.hstack([jnp.ravel(whole(scope(one), states.strata_in(one))) for one in formulas])
    return jnp.where(ages >= 0, ages, jnp.where(ages < 0, 0, jnp.inf))


class CurveFeatures:
    """Where some curves in age jump or bend, and what they could do between the nodes of a panel.

    `breakpoints` has, in rising order, the ages in closed form, those found by a search, and the centres of possible
    narrow peaks. `is_stepwise` says that the curves are constant between them.
    """

    def __init__(self, curves: Sequence[Expr], scope: Scope, states: States, most_switches: int) -> None:
        """Breakpoints that have no closed form are searched for, up to `most_switches` of them."""
        self._scope = scope
        places, switches = algebra.breakpoints(curves, AGE)
        self.is_stepwise = not switches and all(map(algebra.is_stepwise, curves))
        strata = states.strata_in(*switches)
        count = min(most_switches, _MOST_SWITCHES_IN_A_GROUP) if strata else most_switches
        found = switching_ages(scope, switches, count)
        # Past this age, the search may have missed a breakpoint.
        self._sure_until = over(jnp.min, found.sure_until, strata)

        # In a tie, the breakpoints that move with the parameters come first, and so keep their derivatives.
        of_parameters = _ages([place for place in places if place.op != "constant"], scope, states)
        searched = whole(found.places, strata).ravel()
        if strata:  # those of several groups are not in rising order
            of_parameters, searched = jnp.append(of_parameters, searched), searched[:0]
        centres = () if self.is_stepwise else algebra.landmarks(curves, AGE)
        centre_ages = lax.stop_gradient(_ages([one for one in centres if one not in places], scope, states))
        # Constant ages are sorted before tracing, since a table may have thousands.
        numbers = sorted(place.data for place in places if place.op == "constant")
        known, _ = interleaved(
            jnp.append(of_parameters, centre_ages), jnp.asarray(numbers, float), is_first_in_ties=True
        )
        self.breakpoints = interleaved(known, searched, is_first_in_ties=True)[0] if len(searched) else known

    def bounds(self, low: Array, high: Array) -> Bounds:
        """Of formulas between two ages, for `unseen_height`."""
        return Bounds(Scope(lax.stop_gradient(self._scope.known)), AGE, low[None], high[None])

    def unseen_height(self, formula: Expr, bounds: Bounds, is_bounded: bool = True) -> Array | float:
        """The formula's range if a feature of it could lie between a panel's nodes, and else 0.

        Unless it `is_bounded`, that range counts as infinite. A feature may be a switch that the search did not reach.
        """
        hides = may_hide([formula], bounds)
        for switch in algebra.breakpoints([formula], AGE)[1]:
            hides |= bounds(switch).has_zero & (bounds(AGE).high > self._sure_until)
        if not hides.ndim:  # there was nothing to test
            return 0.0
        is_bounded &= not any(node.op in OF_GROUPS and node.has_age for node in walk(formula))
        height = bounds(formula).high - bounds(formula).low if is_bounded else jnp.inf
        return jnp.where(hides, height, 0)[0]


class JumpAges:
    """The ages of some jumps in all groups. An integrator says with a flag for each which are past, or due."""

    def __init__(self, jumps: Sequence[AgeJump], scope: Scope, states: States) -> None:
        self._jumps, self._scope, self._states = jumps, scope, states
        self.ages = _ages([jump.age for jump in jumps], scope, states)

    def flag(self, jump: AgeJump, flags: Array) -> Array:
        """The flag of this jump in this group, out of `flags`, which are laid out as `ages` are."""
        strata = [self._states.strata_in(one.age) for one in self._jumps]
        shapes, at = [tuple(map(len, some)) for some in strata], self._jumps.index(jump)
        first = sum(map(math.prod, shapes[:at]))
        return own(flags[first : first + math.prod(shapes[at])].reshape(shapes[at]), strata[at], self._scope)

    def is_due(self, jump: AgeJump, is_now: Array) -> Array:
        """Doses at one age all take their shares of those who reach it, so all are due with the first of them."""
        is_due = self.flag(jump, is_now)
        earlier = [] if jump.is_final else self._jumps[: self._jumps.index(jump)]
        for other in reversed(earlier):
            # Doses interact if they share a source, or one leads to the other's.
            if jump.source in (other.source, other.target) or jump.target == other.source:
                is_due = jnp.where(self.coincide(jump, other), self.flag(other, is_now), is_due)
        return is_due

    def coincide(self, jump: AgeJump, other: AgeJump) -> Array:
        return jnp.asarray(self._scope(jump.age) == self._scope(other.age))
