"""Formulas in age as a factor times an exponential, whose exponent is kept apart.

When an outbreak declines, cases of great age count for much. Their weight, such as exp(-c*a), underflows while
their number overflows, and only the sum of the two exponents is of ordinary size.
"""

from functools import cache
from typing import NamedTuple

from jaxepi.model import algebra
from jaxepi.model.expression import AGE, ONE, ZERO, Expr, apply


class Scaled(NamedTuple):
    factor: Expr
    exponent: Expr = ZERO


def scaled(formula: Expr) -> Scaled:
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
    base, degree = node.args
    if degree.has_age and base.op == "constant" and base.data > 0:
        return Scaled(ONE, degree * apply("log", base))
    if algebra.is_monomial(base, AGE) and not (degree.op == "constant" and abs(degree.data) <= 2):
        is_positive = apply("less", ZERO, base)
        positive, other = apply("where", is_positive, base, ONE), apply("where", is_positive, ONE, base)
        return Scaled(apply("power", other, degree), degree * apply("log", positive))
    if degree.has_age:
        return Scaled(node)
    return Scaled(apply("power", parts.factor, degree), parts.exponent * degree)
