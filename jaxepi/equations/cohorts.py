"""Fixed stays that are written with lag(), as delay papers print them.

In E' = F(t) - c*F(t - d) - h*E, the lagged total is a share c of those who entered d ago. That is no new infection,
and with h = 0 the equation alone does not say how large E is. Read as a cohort, each entrant stays for (1 - c)/h, or
for d where nobody dies. At rest the total is then the same as a rate.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.equations.flows import Flow, Flux, Rate
from jaxepi.equations.form import Equations
from jaxepi.model.expression import ZERO, Expr, apply, constant, rewrite, total
from jaxepi.numerics.precision import by_precision, regularisation

Monomial = frozenset[tuple[Hashable, int]]  # factors and their powers
Polynomial = dict[Monomial, float]
_MAX_TERMS = 64


def without_lags(formula: Expr) -> Expr:
    return rewrite(formula, lambda node: node.args[0] if node.op == "lag" else node)


def cohort_exits(equations: Equations) -> dict[Flow, tuple[Expr, Expr]]:
    """The lagged totals that take a fixed share of all who entered their source: that share, and the stay."""
    found: dict[Flow, tuple[Expr, Expr]] = {}
    for compartment, ageing in equations.compartments.items():
        drains = ageing.drains
        if ageing.is_aged or not drains:
            continue
        entries = [flow for flow in equations.flows if flow.target == compartment]
        if any(flow.route for flow in entries) or any(flow.route and flow.route.parts for flow in drains):
            continue
        if all(isinstance(flow, Flux | Rate) and not flow.amount.has_age for flow in entries):
            inflow = total(flow.outflow(flow.amount) for flow in entries)
            exits: dict[Flow, tuple[Expr, Expr]] = {
                flow: exit for flow in drains if (exit := _share_and_stay(flow.amount, inflow))
            }
            found |= exits if len(exits) == len(drains) else {}
    return found


def with_cohorts_as_rates(equations: Equations, growth: Expr = ZERO) -> Equations:
    """`growth` is that of the inflow to infected compartments."""
    exits = cohort_exits(equations)

    def converted(flow: Flow) -> Flow:
        if flow not in exits:
            return flow
        own = [flow, *(other for other in exits if other.source == flow.source and other is not flow)]
        hazard = total(other.amount for other in equations.compartments[str(flow.source)].rates)
        pace = growth if flow.source in equations.infected else ZERO
        rate = apply("call", hazard, pace, *(part for one in own for part in exits[one]), data=_ExitRate())
        return flow.recast(Rate, amount=rate)

    return replace(equations, flows=tuple(map(converted, equations.flows)))


@dataclass(frozen=True)
class _ExitRate:
    """The rate of the first of a compartment's exits, each given by its share and its stay."""

    def is_zero_on(self, *_arguments: object) -> bool:
        return False

    def __call__(self, hazard: Array, growth: Array, *exits: Array) -> Array:
        shares, stays = jnp.stack(exits[::2]), jnp.stack(exits[1::2])
        fading = hazard + growth + regularisation()
        leaving = shares * jnp.exp(jnp.minimum(-growth * stays, by_precision(300, 40)))
        # 1 - c cancels where few die on the way. There, add up the stays of those bound for each exit, and of the rest.
        bound = shares * jnp.exp(jnp.minimum(hazard * stays, 30))
        rest = 1 - bound.sum()
        is_all = jnp.abs(rest) < by_precision(1e-13, 1e-5)
        rest -= lax.stop_gradient(jnp.where(is_all, rest, 0))
        spent = -(bound * jnp.expm1(jnp.minimum(-fading * stays, by_precision(300, 40)))).sum()
        is_brief = (hazard * stays).max() < jnp.where(is_all, 30, 1)
        time = jnp.where(is_brief, spent + rest, 1 - leaving.sum()) / fading
        # A stay of 0 is allowed. More leavers than entrants are not, and get a negative rate.
        is_instant = jnp.abs(time) <= by_precision(1e-13, 1e-6) * stays.max() + by_precision(1e-40, 1e-12)
        return leaving[0] / jnp.where(is_instant, by_precision(1e-40, 1e-12), time)


def _share_and_stay(outflow: Expr, inflow: Expr) -> tuple[Expr, Expr] | None:
    late, early = _delays(outflow), _delays(inflow)
    if len(late) != 1 or len(early) != 1 or late in (early, {ZERO}):
        return None
    share = _quotient(_expanded(without_lags(outflow)), _expanded(without_lags(inflow)))
    return None if share is None else (share, late.pop() - early.pop())


def _delays(formula: Expr) -> set[Expr]:
    """How long ago the formula reads the population."""
    found = {ZERO for leaf in formula.leaves if leaf.op in ("size", "integral")}
    lags = (leaf for leaf in formula.leaves if leaf.op == "lag")
    return found | {inner + lag.args[1] for lag in lags for inner in _delays(lag.args[0])}


def _quotient(above: Polynomial, below: Polynomial) -> Expr | None:
    """The quotient, if parameters alone decide it."""
    for term, factor in below.items() if above else ():
        first, number = next(iter(above.items()))
        powers, ratio = _times(first, _inverse(term)), number / factor
        product = _product({powers: ratio}, below)
        fixed = sorted((atom, power) for atom, power in powers if isinstance(atom, Expr) and atom.is_fixed)
        if len(fixed) == len(powers) and product.keys() == above.keys():
            if any(abs(product[key] / above[key] - 1) > 1e-14 for key in above):
                continue
            share = constant(ratio)
            for atom, power in fixed:
                share *= apply("power", atom, constant(power))
            return share
    return None


def _expanded(formula: Expr) -> Polynomial:
    """Multiplied out, so that the order in which it was written does not matter."""

    @cache
    def terms(node: Expr) -> Polynomial:
        whole: Polynomial = {frozenset([(node, 1)]): 1.0}
        if node.op == "constant":
            return {frozenset(): node.data} if node.data else {}
        if node.op not in ("multiply", "divide", *(("add", "subtract") if node.has_state else ())):
            return whole
        left, right = map(terms, node.args)
        if node.op == "multiply":
            return _product(left, right) if len(left) * len(right) <= _MAX_TERMS else whole
        if node.op == "divide":
            divisor = right if len(right) == 1 else {frozenset([(frozenset(right.items()), 1)]): 1.0}
            return _product(left, {_inverse(term): 1 / factor for term, factor in divisor.items()})
        sign = 1 if node.op == "add" else -1
        return _collected([*left.items(), *((term, sign * factor) for term, factor in right.items())])

    return terms(formula)


def _collected(terms: list[tuple[Monomial, float]]) -> Polynomial:
    found: Polynomial = {}
    for term, factor in terms:
        found[term] = found.get(term, 0.0) + factor
    return {term: factor for term, factor in found.items() if factor}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    return _collected([(_times(a, b), x * y) for a, x in left.items() for b, y in right.items()])


def _times(left: Monomial, right: Monomial) -> Monomial:
    powers = Counter(dict(left))
    powers.update(dict(right))
    return frozenset((atom, power) for atom, power in powers.items() if power)


def _inverse(term: Monomial) -> Monomial:
    return frozenset((atom, -power) for atom, power in term)
