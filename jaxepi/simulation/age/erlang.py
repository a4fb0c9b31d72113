"""Weights in age that are sums of terms a^k exp(-c a), and the chains of stages that give their integrals."""

from functools import cache, reduce
from typing import NamedTuple

from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply
from jaxepi.simulation.age.origin import Origin

# Of one weight. Each is a term of its own in the kernel, so a longer chain is left to cells.
_MOST_STAGES = 10


class ErlangTerm(NamedTuple):
    """The curve a^power exp(-decay a)."""

    decay: Expr
    power: int


CONSTANT = ErlangTerm(ZERO, 0)
Coefficients = dict[ErlangTerm, Expr]


class StageChain(NamedTuple):
    shapes: tuple[ErlangTerm, ...]  # one for each stage: for each decay, every power up to the highest
    weights: dict[Expr, Coefficients]  # each weight, as a sum of those shapes


def chain_for(compartment: Compartment, origin: Origin) -> StageChain | None:
    """The stages that stand for a compartment's ages, if its age shows only in such weights and in an `after`.

    Without an `after`, only one decay is taken, and several are left to cells. With one, cells would blur the age at
    which the weights are cut off, so more stages are worth their cost.
    """
    if compartment.is_stepwise or origin.density or any(flow.amount.has_age for flow in compartment.exits):
        return None
    weights = {
        weight: terms for weight in compartment.formulas if (terms := _coefficients(weight)) is not None
    }
    lengths: dict[Expr, int] = {}  # by decay, the number of its stages
    for decay, power in (shape for terms in weights.values() for shape in terms if shape != CONSTANT):
        lengths[decay] = max(lengths.get(decay, 0), power + 1)
    shapes = tuple(ErlangTerm(decay, power) for decay, length in lengths.items() for power in range(length))
    is_short = len(shapes) <= 2 * _MOST_STAGES if compartment.after else len(lengths) == 1
    return StageChain(shapes, weights) if is_short and len(weights) == len(compartment.formulas) else None


def _coefficients(weight: Expr) -> Coefficients | None:
    """The weight as a sum of shapes, or None if its tree is of another form or it changes in time."""

    @cache
    def of(node: Expr) -> Coefficients | None:
        if not node.has_age:
            return {CONSTANT: node}
        if node is AGE:
            return {ErlangTerm(ZERO, 1): ONE}
        first, last = node.args[0], node.args[-1]
        match node.op:
            case "add":
                return _sum(of(first), of(last))
            case "subtract":
                return _sum(of(first), _product(of(last), of(-ONE)))
            case "negative":
                return _product(of(first), of(-ONE))
            case "multiply":
                return _product(of(first), of(last))
            case "divide" if not last.has_age:
                return _product(of(first), of(ONE / last))
            case "power" if last.op == "constant" and last.data in range(2, _MOST_STAGES):
                return reduce(_product, [of(first)] * int(last.data))
            case "exp" if line := algebra.linear_terms(first, [AGE]):
                return {ErlangTerm(-line.get(AGE, ZERO), 0): apply("exp", line.get(ONE, ZERO))}
        return None

    return None if weight.is_dynamic else of(weight)


def _sum(*terms: Coefficients | None) -> Coefficients | None:
    """None if any term is, or if the sum would need too many stages."""
    found: Coefficients = {}
    for term in terms:
        if term is None:
            return None
        found |= {shape: found.get(shape, ZERO) + factor for shape, factor in term.items()}
    is_short = len(found) <= 1 + _MOST_STAGES and all(shape.power < _MOST_STAGES for shape in found)
    return found if is_short else None


def _product(left: Coefficients | None, right: Coefficients | None) -> Coefficients | None:
    if left is None or right is None:
        return None
    return _sum(
        *({ErlangTerm(c + d, j + k): x * y} for (c, j), x in left.items() for (d, k), y in right.items())
    )
