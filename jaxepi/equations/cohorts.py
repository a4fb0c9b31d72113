"""Fixed stays that are written with lag(), as delay papers print them.

In E' = F(t) - c*F(t - d) - h*E, the lagged flux is a share c of those who entered d ago. That is no new infection,
and with h = 0 the equation alone does not say how large E is. Read as a cohort, each entrant stays for (1 - c)/h, or
for d where nobody dies. At rest the flux is then the same as a rate.

The flux must be a fixed multiple of the whole lagged inflow, as `fixed_quotient` can tell. Any other stays a flux.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.flows import Flow, Rate
from jaxepi.equations.form import Equations
from jaxepi.model.expression import ZERO, Expr, apply, rewrite, total
from jaxepi.model.quotient import fixed_quotient
from jaxepi.numerics.precision import by_precision, regularisation

# Of the hazard times the stay. Beyond it next to nobody survives, and exp of it would overflow float32 soon.
_MOST_EXPOSURE = 30


class CohortExit(NamedTuple):
    share: Expr  # c, of those who entered
    stay: Expr  # d


def without_lags(formula: Expr) -> Expr:
    """Its value in a steady state, where the past is as the present."""
    return rewrite(formula, lambda node: node.args[0] if node.op == "lag" else node)


def cohort_exits(equations: Equations) -> dict[Flow, CohortExit]:
    """The lagged fluxes that take a fixed share of all who entered their source. All its drains must be such."""
    found: dict[Flow, CohortExit] = {}
    for compartment in (one for one in equations.compartments.values() if one.drains and not one.is_aged):
        entries = [flow for flow in equations.flows if flow.target == compartment.name]
        is_plain = all(
            flow in (*equations.fluxes, *equations.rates) and not flow.route and not flow.amount.has_age
            for flow in entries
        )
        if not is_plain or any(flow.route and flow.route.parts for flow in compartment.drains):
            continue
        inflow = total(flow.outflow(flow.amount) for flow in entries)
        exits = [(flow, exit) for flow in compartment.drains if (exit := _as_exit(flow.amount, inflow))]
        if len(exits) == len(compartment.drains):
            found.update(exits)
    return found


def with_cohorts_as_rates(equations: Equations, growth: Expr = ZERO) -> Equations:
    """At rest or, among the infected, where their inflow has this rate of `growth`."""
    exits = cohort_exits(equations)

    def converted(flow: Flow) -> Flow:
        if flow not in exits:
            return flow
        own = [flow, *(other for other in exits if other.source == flow.source and other is not flow)]
        hazard = equations.compartments[str(flow.source)].hazard
        arguments = hazard, growth if flow.source in equations.infected else ZERO
        rate = apply("call", *arguments, *(part for one in own for part in exits[one]), data=_ExitRate())
        return flow.recast(Rate, amount=rate)

    return replace(equations, flows=tuple(map(converted, equations.flows)))


@dataclass(frozen=True)
class _ExitRate:
    """The rate of the first of a compartment's exits, each given by its share c and its stay d.

    Under an inflow exp(r*t), an exit takes c*exp(-r*d), and the size is T = (1 - sum of those)/(h + r). The rate is
    the one over the other. It is a function inside a formula, so it has the interface of a user's Python function.
    """

    def is_zero_on(self, *_arguments: object) -> bool:
        return False

    def __call__(self, hazard: Array, growth: Array, *exits: Array) -> Array:
        shares, stays = jnp.stack(exits[::2]), jnp.stack(exits[1::2])
        decay, most = hazard + growth + regularisation(), by_precision(300, 40)
        leaving = shares * jnp.exp(jnp.minimum(-growth * stays, most))

        # 1 - c cancels where few die on the way. There, add up the stays of those bound for each exit, and of the rest.
        bound = shares * jnp.exp(jnp.minimum(hazard * stays, _MOST_EXPOSURE))
        rest = 1 - bound.sum()
        is_everyone = jnp.abs(rest) < by_precision(1e-13, 1e-5)
        rest -= lax.stop_gradient(jnp.where(is_everyone, rest, 0))
        spent = -(bound * jnp.expm1(jnp.minimum(-decay * stays, most))).sum()
        few_die = (hazard * stays).max() < jnp.where(is_everyone, _MOST_EXPOSURE, 1)
        time = jnp.where(few_die, spent + rest, 1 - leaving.sum()) / decay

        # A stay of 0 is allowed. More leavers than entrants are not, and get a negative rate.
        shortest = by_precision(1e-40, 1e-12)
        is_instant = jnp.abs(time) <= by_precision(1e-13, 1e-6) * stays.max() + shortest
        return leaving[0] / jnp.where(is_instant, shortest, time)


def _as_exit(outflow: Expr, inflow: Expr) -> CohortExit | None:
    """If the outflow is a fixed share of the inflow, read one delay later."""
    late, early = _delays(outflow), _delays(inflow)
    if len(late) != 1 or len(early) != 1 or late in (early, {ZERO}):
        return None
    share = fixed_quotient(without_lags(outflow), without_lags(inflow))
    return None if share is None else CohortExit(share, late.pop() - early.pop())


def _delays(formula: Expr) -> set[Expr]:
    """How long ago the formula reads the population."""
    found = {ZERO for leaf in formula.leaves if leaf.op in ("size", "integral")}
    lags = (leaf for leaf in formula.leaves if leaf.op == "lag")
    return found | {inner + lag.args[1] for lag in lags for inner in _delays(lag.args[0])}
