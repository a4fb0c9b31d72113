"""What the formula of a birth tells: whether it is linear in the parents, and whether it is net of deaths."""

from functools import cache

from jaxepi.equations.flows import Flow
from jaxepi.equations.form import Equations
from jaxepi.model import algebra
from jaxepi.model.expression import ONE, ZERO, Expr, apply, size, walk


def offspring_terms(rest: Equations, birth: Expr, members: tuple[str, ...]) -> algebra.Terms | None:
    """The births' coefficient on each of the members' sizes and integrals, and the rest under ONE. None if not linear.

    A weight must not read the population either, nor differ by a stratum that its compartment lacks.
    """
    own = [signal for signal in algebra.signals_in(birth) if signal.data in members]
    terms = algebra.linear_terms(birth, own, in_all_groups=True)
    if terms is None or any(
        weight.has_state or any(index.stratum not in rest.strata_of[signal.data] for index in weight.indices)
        for signal in own
        for weight in signal.args
    ):
        return None
    return None if any(terms[signal].has_state for signal in terms if signal is not ONE) else terms


def is_net_of_deaths(equations: Equations, flow: Flow) -> bool:
    """Whether it is a birth that may rightly be negative, as r*N*(1 - N/K) is above K."""
    if flow.source or flow.target in equations.infected or equations.compartments[str(flow.target)].is_aged:
        return False
    subtracts = any(node.op in ("subtract", "log") and node.has_state for node in walk(flow.amount))
    return size(str(flow.target)) in flow.amount.leaves and subtracts


def gain_and_loss(birth: Expr) -> tuple[Expr, Expr]:
    """Two formulas, neither negative, whose difference is the births: r*N and r*N*N/K, for r*N*(1 - N/K).

    Each operation is split from the parts of its operands, as (p - q)*(r - s) is into p*r + q*s and p*s + q*r.
    """

    @cache
    def parts(node: Expr) -> tuple[Expr, Expr]:
        if node.op in ("size", "integral", "exp"):
            return node, ZERO
        if not node.has_state or node.op not in ("add", "subtract", "negative", "multiply", "divide", "log"):
            return _by_sign(node)
        first, last = node.args[0], node.args[-1]
        (up, down), (other_up, other_down) = parts(first), parts(last)
        match node.op:
            case "add":
                return up + other_up, down + other_down
            case "subtract":
                return up + other_down, down + other_up
            case "negative":
                return down, up
            case "log":  # ln x = ln(1 + x) - ln(1 + 1/x)
                return apply("log1p", first), apply("log1p", ONE / first)
            case "divide":
                other_up, other_down = _by_sign(ONE / last)
        return up * other_up + down * other_down, up * other_down + down * other_up

    return parts(birth)


def _by_sign(node: Expr) -> tuple[Expr, Expr]:
    """Its positive part and its negative part."""
    is_negative = apply("less", node, ZERO)
    return apply("where", is_negative, ZERO, node), apply("where", is_negative, -node, ZERO)
