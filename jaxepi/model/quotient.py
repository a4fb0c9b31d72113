"""Whether one formula is another times something that the parameters decide, however the two are written.

Both are multiplied out into polynomials, whose atoms are the parts that are no sum, product or quotient. That finds
beta*S*I*exp(-d*T) in I*(beta*exp(-d*T))*S. It does not know identities such as exp(x)*exp(y) = exp(x + y).
"""

from collections import Counter
from collections.abc import Hashable
from functools import cache

from jaxepi.model.expression import Expr, apply, constant

Monomial = frozenset[tuple[Hashable, int]]  # atoms and their powers
Polynomial = dict[Monomial, float]
_MAX_TERMS = 64  # a product that would have more is left as an atom
_ROUNDING = 1e-14  # relative, in the numbers of a formula


def fixed_quotient(dividend: Expr, divisor: Expr) -> Expr | None:
    """The quotient, if the parameters alone decide it.

    The dividend's first term must then be the quotient times one of the divisor's terms, so each of those is tried.
    """
    above, below = _expanded(dividend), _expanded(divisor)
    if not above:
        return None
    first, number = next(iter(above.items()))
    for term, factor in below.items():
        powers, ratio = _times(first, _inverse(term)), number / factor
        fixed = sorted((atom, power) for atom, power in powers if isinstance(atom, Expr) and atom.is_fixed)
        product = _product({powers: ratio}, below)
        is_equal = product.keys() == above.keys() and all(
            abs(product[key] / above[key] - 1) <= _ROUNDING for key in above
        )
        if is_equal and len(fixed) == len(powers):
            quotient = constant(ratio)
            for atom, power in fixed:
                quotient *= apply("power", atom, constant(power))
            return quotient
    return None


def _expanded(formula: Expr) -> Polynomial:
    """Multiplied out. A sum that reads only parameters stays one atom, and so does a sum that divides."""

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
