"""The linearisation of the equations, of which R0, Rt, growth rates, roots and periodic thresholds are questions.

Let g(y) be what the flows add to each compartment: x' for a number, and the inflow u(0) for a density. Around a state,
a small disturbance of the signals y changes that by

    dg = (F + V) dy

where F holds the new infections, and V all other transitions (Diekmann, Heesterbeek and Metz 1990, whose T and Sigma
these are; the sign of V is the opposite of van den Driessche and Watmough's). Transport through age or through a lag
carries dg back to the signals. If the disturbance grows as exp(s*t), that is a transfer matrix G(s), and

    I - G(s) (F + V)

is the characteristic matrix. Its determinant vanishes at the characteristic roots, the growth rate among them. R0 is
the number by which F must be divided to put the rightmost root at 0. Each question supplies G in its own way, as a
balance of flows, a Laplace transform, or a kernel folded onto one period. F and V come from here.

The derivatives are those of automatic differentiation. Where a flow has a kink at the state, they are one-sided.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.equations.groups import arriving
from jaxepi.equations.vector import Layout
from jaxepi.model.expression import Expr
from jaxepi.model.scope import Scope

# An integral's value from its node, and from a scope in which its weight reads the disturbed variables.
Integrate = Callable[[Expr, Scope], Array]
Result = TypeVar("Result")
Extra = TypeVar("Extra")


class Gains(NamedTuple):
    """The parts of g, in this group. In a Jacobian each has a last axis by variable."""

    # By flow in `Linearisation.infections`: its cases, even if they keep their age.
    infections: tuple[Array, ...]
    transmissions: dict[str, Array]  # by compartment: new cases at age 0, whose derivative is F
    transitions: dict[str, Array]  # all else, whose derivative is V
    lags: dict[Expr, Array]  # the present value of the formula whose past each lag among the variables reads


class Linearisation:
    """Of some flows, in some of the signals: the `variables`. All other signals stay as a scope gives them.

    Pulses are linearised apart from the continuous flows, as their Jacobian is a jump and not a rate.
    """

    def __init__(
        self,
        equations: Equations,
        variables: Layout[Expr],
        flows: Iterable[Flow],
        plain: Collection[str] | None = None,
    ) -> None:
        """The `plain` compartments are held as numbers, so what leaves them is a part of g. What leaves any other
        is a part of its transport. By default they are those whose age does not matter.
        """
        self.equations, self.variables, self.flows = equations, variables, tuple(flows)
        self.infections = tuple(flow for flow in self.flows if flow in equations.infections)
        without_age = (name for name, one in equations.compartments.items() if not one.is_aged)
        self._plain = set(without_age if plain is None else plain)

    def jacobian(self, scope: Scope, state: Array, integrate: Integrate | None = None) -> Gains:
        """At a `state` of the variables, inside `across`.

        `scope` holds the other signals. If it lacks some integrals, such as those whose weights read the variables,
        `integrate` gives them over densities that the disturbance leaves as they are.
        """
        return self.transferred(lambda gains, _: (gains, None), scope, state, integrate)[0]

    def transferred(
        self,
        transfer: Callable[[Gains, Scope], tuple[Result, Extra]],
        scope: Scope,
        state: Array,
        integrate: Integrate | None = None,
    ) -> tuple[Result, Extra]:
        """G (F + V), for a `transfer` G that is linear in the gains, with no matrix formed on the way.

        `transfer` is given the disturbed scope too. Beside its result it returns something that is not differentiated.
        """

        def response(variables: Array) -> tuple[Result, Extra]:
            now = disturbed(scope, self.variables.own(variables, scope), integrate)
            return transfer(self._gains(now), now)

        return jax.jacfwd(response, has_aux=True)(state)  # type: ignore[no-any-return]

    def _gains(self, now: Scope) -> Gains:
        transmissions, transitions = (dict.fromkeys(self.equations.names, jnp.zeros(())) for _ in range(2))
        infections = []
        for flow in self.flows:
            if flow.source in self._plain:
                transitions[flow.source] -= _outflow(flow, now, flow.amount)
            is_infection = flow in self.infections
            enters = flow.target is not None and not self.equations.carries_age(flow)
            if is_infection or enters:
                arrivals = arriving(flow, partial(_outflow, flow, now), now)
            if is_infection:
                infections.append(arrivals)
            if enters:
                (transmissions if is_infection else transitions)[str(flow.target)] += arrivals
        lags = {node: jnp.asarray(now(node.args[0])) for node in self.variables.strata if node.op == "lag"}
        return Gains(tuple(infections), transmissions, transitions, lags)


def disturbed(scope: Scope, values: Mapping[Expr, Array], integrate: Integrate | None) -> Scope:
    """With these values of some signals, and with `integrate` for the integrals that are then not known."""
    now = scope.given(values)
    if integrate is not None:
        now.signal = lambda node: integrate(node, now)
    return now


def _outflow(flow: Flow, scope: Scope, amount: Expr) -> Array:
    return scope(flow.outflow(amount))
