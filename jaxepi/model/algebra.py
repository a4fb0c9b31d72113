"""What a formula's tree tells us: its factors, its breakpoints, and its value with nobody infected."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxepi.model.expression import (
    AGE,
    COMPARISONS,
    ONE,
    PROFILES,
    ROUNDINGS,
    SIGNALS,
    ZERO,
    Expr,
    apply,
    constant,
    rewrite,
    total,
    walk,
)

Terms = dict[Expr, Expr]  # a sum of products, key times value
MOST_ROWS_AS_EDGES = 200
_MAX_TERMS = 16
_REARRANGING = ("whole", "along", "pick", "stack")


def expand(
    root: Expr,
    is_key: Callable[[Expr], bool],
    is_coefficient: Callable[[Expr], bool],
    in_all_groups: bool = False,
) -> Terms | None:
    """Write a formula as a sum of keys times coefficients, if its arithmetic allows.

    With `in_all_groups`, a key stands for the same number in every group, so it comes out of sums over them.
    """

    @cache
    def terms(node: Expr) -> Terms | None:
        if is_coefficient(node):
            return {ONE: node}
        if is_key(node):
            return {node: ONE}
        if in_all_groups and node.op in (*_REARRANGING, "dot"):
            return _through_groups(node, [terms(arg) for arg in node.args])
        if node.op not in ("add", "subtract", "negative", "multiply", "divide", "where"):
            return None
        operands = (
            node.args[1:] if node.op == "where" else node.args[:1] if node.op == "divide" else node.args
        )
        parts = [list(part.items()) for part in map(terms, operands) if part is not None]
        if len(parts) < len(operands):
            return None
        left, right, last, test = parts[0], parts[-1], node.args[-1], node.args[0]
        match node.op:
            case "add":
                products = left + right
            case "subtract" | "negative":
                products = (left if node.op == "subtract" else []) + [(key, -value) for key, value in right]
            case "multiply":
                products = [(key * other, value * factor) for key, value in left for other, factor in right]
            case "divide" if is_coefficient(last):
                products = [(key, value / last) for key, value in left]
            case "divide" if is_key(last):
                products = [(key / last, value) for key, value in left]
            case "where" if is_coefficient(test):
                products = [(key, apply("where", test, value, ZERO)) for key, value in left]
                products += [(key, apply("where", test, ZERO, value)) for key, value in right]
            case "where" if is_key(test):
                products = [(apply("where", test, key, ZERO), value) for key, value in left]
                products += [(apply("where", test, ZERO, key), value) for key, value in right]
            case _:
                return None
        merged: Terms = {}
        for key, value in products:
            merged[key] = merged.get(key, ZERO) + value
        merged = {key: value for key, value in merged.items() if value is not ZERO}
        return merged if len(merged) <= _MAX_TERMS else None

    return terms(root)


def _through_groups(node: Expr, operands: list[Terms | None]) -> Terms | None:
    """The terms of a node that is linear in an array, from those of its operands."""
    parts = [part for part in operands if part is not None]
    varying = [place for place, part in enumerate(parts) if set(part) - {ONE}]
    if (
        len(parts) < len(operands)
        or (node.op != "stack" and varying[1:])
        or (node.op == "pick" and 1 in varying)
    ):
        return None
    places = range(len(parts)) if node.op == "stack" else varying or [0]
    return {
        key: apply(
            node.op,
            *(parts[place].get(key, ZERO) if place in places else arg for place, arg in enumerate(node.args)),
            data=node.data,
        )
        for key in dict.fromkeys(key for place in places for key in parts[place])
    }


@lru_cache(maxsize=4096)
def separate(formula: Expr) -> Terms | None:
    """The formula as a sum of fixed curves in age (keys), each times something without age."""
    return expand(formula, lambda node: not node.is_dynamic, lambda node: not node.has_age)


def linear_terms(formula: Expr, variables: Collection[Expr], in_all_groups: bool = False) -> Terms | None:
    """The coefficient of each variable, and the rest under ONE; None unless the formula is linear in them."""
    terms = expand(
        formula, variables.__contains__, lambda node: node.leaves.isdisjoint(variables), in_all_groups
    )
    return terms if terms is not None and all(key is ONE or key in variables for key in terms) else None


@lru_cache(maxsize=4096)
def divided(formula: Expr, factor: Expr) -> Expr | None:
    """The formula over one of its factors, with no division left to go wrong at zero."""
    if formula is factor or formula is ZERO:
        return ONE if formula is factor else ZERO
    if factor not in formula.leaves:
        return None
    op, args = formula.op, list(formula.args)
    if op == "power" and args[0] is factor and args[1].op == "constant" and args[1].data >= 1:
        return apply("power", factor, args[1] - ONE)
    # Each choice lists the operands that must all give up the factor.
    choices = {"multiply": [[0], [1]], "divide": [[0]], "negative": [[0]], "where": [[1, 2]]}
    for places in [[0, 1]] if op in ("add", "subtract") else choices.get(op, []):
        parts = {place: part for place in places if (part := divided(args[place], factor)) is not None}
        if len(parts) == len(places):
            return apply(op, *(parts.get(place, arg) for place, arg in enumerate(args)))
    return None


def integral(compartment: str, weight: Expr) -> Expr:
    """An integral over age, with all that does not depend on age taken outside."""
    terms = separate(weight)
    if terms is None:
        return Expr("integral", (weight,), compartment)
    return total(
        factor * (Expr("size", data=compartment) if curve is ONE else Expr("integral", (curve,), compartment))
        for curve, factor in terms.items()
    )


def without(formula: Expr, compartments: Collection[str], but: Expr | None = None) -> Expr:
    """With these compartments empty, `but` for one signal. Exponents and ceilings are taken to be positive."""

    def emptied(node: Expr) -> Expr:
        match node.op:
            case "size" | "integral" if node.data in compartments and node is not but:
                return ZERO
            case "integral" | "power" if node.args[0] is ZERO:
                return ZERO
            case "minimum" if ZERO in node.args and is_plain_product(total(node.args)):
                return ZERO
            case "less" if node.args[1] is ZERO and is_plain_product(node.args[0]):
                return ZERO
            case "call" if ZERO in node.args and _returns_zero(node):
                return ZERO
        return node

    return rewrite(formula, emptied)


def is_plain_product(formula: Expr) -> bool:
    """Whether it is not negative, provided that no parameter is."""
    if formula.op in ("whole", "along", "pick"):
        return is_plain_product(formula.args[0])
    if formula.op in ("add", "multiply", "divide", "minimum", "maximum", "dot"):
        return all(map(is_plain_product, formula.args))
    if formula.op == "array":
        return bool((formula.data.array >= 0).all())
    return formula.op in ("name", "age", "time", "exp", *SIGNALS) or (
        formula.op == "constant" and formula.data >= 0
    )


def _returns_zero(call: Expr) -> bool:
    """A function that we cannot see into is asked, over many magnitudes of its other arguments."""
    trials = 10 ** np.random.default_rng(0).uniform(-4, 4, (len(call.args), 256))
    args = [
        np.full(256, arg.data) if arg.op == "constant" else trial
        for arg, trial in zip(call.args, trials, strict=True)
    ]
    return call.data.is_zero_on(*args)


def nodes_reading(formulas: Iterable[Expr], variable: Expr) -> Iterator[Expr]:
    """The nodes that read `variable` themselves, and not under an integral or a lag."""
    seen, stack = set(), list(formulas)[::-1]
    while stack:
        node = stack.pop()
        if variable in node.leaves and node not in seen:
            seen.add(node)
            stack += node.args
            yield node


def is_monomial(formula: Expr, variable: Expr) -> bool:
    """Whether it is a coefficient times a power of the variable."""
    if formula is variable or variable not in formula.leaves:
        return True
    if formula.op == "power" and variable in formula.args[1].leaves:
        return False
    is_product = formula.op in ("multiply", "divide", "negative", "power", "sqrt")
    return is_product and all(is_monomial(arg, variable) for arg in formula.args)


def _reads_only(formula: Expr, variable: Expr) -> bool:
    return all(leaf is variable or leaf.op == "name" for leaf in formula.leaves)


def root_of(formula: Expr, variable: Expr) -> Expr | None:
    terms = linear_terms(formula, [variable])
    return -terms.get(ONE, ZERO) / terms[variable] if terms and variable in terms else None


def is_long_profile(node: Expr) -> bool:
    """Whether it has too many rows for each to be the edge of a cell."""
    return node.op in PROFILES and len(node.data[0]) > MOST_ROWS_AS_EDGES


class Switch(NamedTuple):
    """An operation that jumps or bends when its argument passes 0, a knot of a profile, or a whole number."""

    argument: Expr
    op: str = "sign"
    knots: tuple[float, ...] = ()

    @property
    def is_at_zero(self) -> bool:
        """Whether it switches at an argument of 0 and nowhere else."""
        return self.op not in (*PROFILES, *ROUNDINGS)

    @property
    def event_functions(self) -> tuple[Expr, ...]:
        """Formulas of which one changes sign wherever it switches."""
        if self.op in PROFILES:
            return tuple(self.argument - constant(knot) for knot in self.knots)
        if self.op in ROUNDINGS:
            return (apply("sin", constant(np.pi) * self.argument),)
        return (self.argument,)


def switch_of(node: Expr, variable: Expr) -> Switch | None:
    """How the node's own operation jumps or bends as `variable` moves, if it does.

    This is the only list of such operations. A new one also needs its branches in `numerics.switches`, and its bounds
    in `numerics.intervals`.
    """
    if node.op in (*COMPARISONS, "minimum", "maximum"):
        switch = Switch(node.args[0] - node.args[1], node.op)
    elif node.op in ("abs", *ROUNDINGS):
        switch = Switch(node.args[0], node.op)
    elif node.op in PROFILES:
        switch = Switch(node.args[0], node.op, node.data[0])
    else:
        return None
    return switch if variable in switch.argument.leaves else None


def breakpoints(
    formulas: Collection[Expr], variable: Expr, omits_rows: bool = False
) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Where formulas jump or bend in age or time: places in closed form, and formulas that change sign there.

    If it `omits_rows`, those of long profiles are left out.
    """
    places, event_functions = [], []
    for node in nodes_reading(formulas, variable):
        switch = switch_of(node, variable)
        if not switch or not _reads_only(switch.argument, variable) or (omits_rows and is_long_profile(node)):
            continue
        for function in switch.event_functions:
            root = root_of(function, variable)
            if root is None:
                event_functions.append(function)
            elif root.op != "constant" or root.data > 0:
                places.append(root)
    return tuple(dict.fromkeys(places)), tuple(dict.fromkeys(event_functions))


def landmarks(formulas: Collection[Expr], variable: Expr) -> tuple[Expr, ...]:
    """Where a smooth formula may hide a narrow bump or edge: the `c` of each `a - c` and `log(a/c)`."""
    found = []
    for node in nodes_reading(formulas, variable):
        if not _reads_only(node, variable):
            continue
        if node.op == "log":
            found.append(root_of(node.args[0] - ONE, variable))
        elif node.op == "subtract" or (node.op == "add" and not is_plain_product(node)):
            found.append(root_of(node, variable))
            for inner in (arg for arg in node.args if arg.op == "log" and variable in arg.leaves):
                logarithm = root_of(replaced(node, inner, AGE), AGE)
                if logarithm is not None and logarithm.is_fixed:
                    found.append(root_of(inner.args[0] - apply("exp", logarithm), variable))
    return tuple(
        dict.fromkeys(place for place in found if place and (place.op != "constant" or place.data > 0))
    )


def is_stepwise(formula: Expr) -> bool:
    """Whether a formula is constant in age between its breakpoints."""

    @cache
    def flat(node: Expr) -> bool:
        if node.op in (*COMPARISONS, "steps") and not node.is_dynamic:
            return True
        return not node.has_age or (node is not AGE and all(map(flat, node.args)))

    return flat(formula)


def signals_in(*formulas: Expr) -> tuple[Expr, ...]:
    """The sizes and integrals that formulas read, at any depth, in a fixed order."""
    return tuple(node for node in walk(*formulas) if node.op in ("size", "integral"))


def replaced(formula: Expr, old: Expr, new: Expr) -> Expr:
    return rewrite(formula, lambda part: new if part is old else part)
