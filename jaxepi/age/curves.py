"""The parts of rates and weights that depend on age and on the parameters alone, and so can be integrated once."""

from collections.abc import Sequence

from jaxepi.equations.form import Compartment
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, Expr, total


def curves_of(formulas: Sequence[Expr]) -> tuple[Expr, ...]:
    """The fixed curves in age that formulas are made of, with 1 first.

    Most formulas are sums of such curves, each times a factor without age. Of any other, they are the largest parts
    that read neither the time nor the population.
    """
    found = [ONE]
    for formula in formulas:
        terms = algebra.separate(formula)
        found += list(terms) if terms is not None else _fixed_parts(formula)
    return tuple(dict.fromkeys(found))


def _fixed_parts(formula: Expr) -> list[Expr]:
    if not (formula.has_age and formula.is_dynamic):
        return [formula] if formula.has_age else []
    return [part for arg in formula.args for part in _fixed_parts(arg)]


def least_hazard(compartment: Compartment) -> Expr:
    """The part of the hazard that acts whatever the time and the population."""

    def fixed_terms(rate: Expr) -> list[Expr]:
        if not rate.is_dynamic:
            return [rate]
        return [term for arg in rate.args for term in fixed_terms(arg)] if rate.op == "add" else []

    return total(term for flow in compartment.rates for term in fixed_terms(flow.amount))
