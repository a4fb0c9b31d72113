"""How formulas depend on one parameter, as far as their trees tell."""

from collections.abc import Collection

from jaxepi.model import algebra
from jaxepi.model.expression import COMPARISONS, ONE, Expr, apply, walk

_GENTLE = (
    "add",
    "multiply",
    "divide",
    "negative",
    "power",
    "sqrt",
    "exp",
    "expm1",
    "whole",
    "along",
    "pick",
    "stack",
)
_MONOTONE = (*_GENTLE, "subtract", "log", "log1p", "tanh", "minimum", "maximum")


def parts_in(formulas: Collection[Expr], parameter: Expr) -> tuple[Expr, ...]:
    """The largest parts of the formulas that read the parameter, but not the age or the population."""
    inner = (arg for node in walk(*formulas) if not node.is_fixed for arg in node.args)
    return tuple(dict.fromkeys(n for n in (*formulas, *inner) if n.is_fixed and parameter in n.leaves))


def is_simple(parts: Collection[Expr], parameter: Expr) -> bool:
    """Whether the parts can make no narrow window: there is one and it is monotone, or all rise or fall gently."""
    is_single = len(parts) == 1 and not any(node.indices for node in walk(*parts))  # not one for each group
    allowed = _MONOTONE if is_single else _GENTLE

    def is_linear(node: Expr) -> bool:
        return algebra.linear_terms(node, [parameter], in_all_groups=True) is not None

    def is_monotone(node: Expr) -> bool:
        if algebra.is_monomial(node, parameter):
            return True
        if is_linear(node):
            return is_single or not may_vanish(node)
        if node.op == "divide" and all(map(is_linear, node.args)):
            return not may_vanish(node.args[1])
        reading = [arg for arg in node.args if parameter in arg.leaves]
        is_folded = (node.op == "power" and may_vanish(node.args[0])) or (
            node.op == "divide" and may_vanish(node.args[1])
        )
        return node.op in allowed and len(reading) == 1 and not is_folded and is_monotone(reading[0])

    def may_vanish(node: Expr) -> bool:
        return parameter in node.leaves and not (
            algebra.is_plain_product(node) or algebra.is_monomial(node, parameter)
        )

    return all(is_linear(part) or is_monotone(part) for part in parts)


def turns(parts: Collection[Expr], parameter: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Where the parts may jump, bend or peak: values in closed form, and formulas that change sign there."""
    switches: list[Expr] = []
    for node in algebra.nodes_reading(parts, parameter):
        match node.op:
            case op if op in (*COMPARISONS, "minimum", "maximum"):
                switches.append(node.args[0] - node.args[1])
            case "abs":
                switches.append(node.args[0])
            case "add" | "subtract":
                switches.append(node)
            case "log":
                switches.append(node.args[0] - ONE)
            case "exp" | "expm1" | "tanh":
                switches += [node.args[0] - ONE, node.args[0] + ONE]
            case "sin" | "cos":
                switches.append(apply("sin", node.args[0] + node.args[0]))
    # A turn for each pair of groups would be too many to visit.
    switches = [switch for switch in switches if all(index.is_own for index in switch.indices)]
    roots = {switch: algebra.root_of(switch, parameter) for switch in switches if parameter in switch.leaves}
    places = dict.fromkeys(root for root in roots.values() if root is not None)
    return tuple(places), tuple(switch for switch, root in roots.items() if root is None)
