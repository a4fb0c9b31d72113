"""Formulas in age as a factor times an exponential, whose exponent is kept apart.

When an outbreak declines, cases of great age count for much. Their weight, such as exp(-c*a), underflows while
their number overflows, and only the sum of the two exponents is of ordinary size.
"""

from functools import cache
from typing import NamedTuple

from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply

_SAFE_DEGREE = 2  # so low a power of any age that is looked at neither overflows nor underflows


class Scaled(NamedTuple):
    """factor * exp(exponent)"""

    factor: Expr
    exponent: Expr = ZERO


def scaled(formula: Expr) -> Scaled:
    """Exponentials and high powers of age go to the exponent, through products, quotients, sums and choices.

    Inside any other function they stay in the factor, which may then overflow or underflow.
    """

    @cache
    def split(node: Expr) -> Scaled:
        if not node.has_age or node is AGE:
            return Scaled(node)
        first, last = split(node.args[0]), split(node.args[-1])
        match node.op:
            case "exp":
                return Scaled(ONE, node.args[0])
            case "negative":
                return Scaled(-first.factor, first.exponent)
            case "multiply":
                return Scaled(first.factor * last.factor, first.exponent + last.exponent)
            case "divide":
                return Scaled(first.factor / last.factor, first.exponent - last.exponent)
            case "add" | "subtract" if first.exponent is not ZERO or last.exponent is not ZERO:
                # As in log-sum-exp, the greater exponent is taken out.
                top = apply("maximum", first.exponent, last.exponent)
                terms = (part.factor * apply("exp", part.exponent - top) for part in (first, last))
                return Scaled(apply(node.op, *terms), top)
            case "where":
                sides = zip(split(node.args[1]), last, strict=True)
                return Scaled(*(apply("where", node.args[0], *pair) for pair in sides))
            case "power":
                return _power(node, first)
        return Scaled(node)

    return split(formula)


def _power(node: Expr, parts: Scaled) -> Scaled:
    """`parts` are those of its base."""
    base, degree = node.args
    if degree.has_age and base.op == "constant" and base.data > 0:
        return Scaled(ONE, degree * apply("log", base))
    if algebra.is_monomial(base, AGE) and not (degree.op == "constant" and abs(degree.data) <= _SAFE_DEGREE):
        # Only a base above 0 has a logarithm. Any other stays in the factor.
        is_positive = apply("less", ZERO, base)
        positive, other = apply("where", is_positive, base, ONE), apply("where", is_positive, ONE, base)
        return Scaled(apply("power", other, degree), degree * apply("log", positive))
    if degree.has_age:
        return Scaled(node)
    return Scaled(apply("power", parts.factor, degree), parts.exponent * degree)
