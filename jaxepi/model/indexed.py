"""Formulas with subscripts.

While names are looked up, a tree spells out every subscript, so that one index can be put in place of another.
`for_one_group` then rewrites it as the solver of one group reads it: the group's own subscripts go without saying, and
other groups' values are picked from arrays.

    written out   size, integral, element: each with subscripts, which are an index or a constant position;  sum
    for a group   whole: a value in all groups;  along: a formula at each value of an index;  pick;  dot
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np

from jaxepi.errors import InputError
from jaxepi.model import algebra
from jaxepi.model.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    name,
    pairwise,
    rewrite,
    size,
    total,
    walk,
)
from jaxepi.model.strata import Index, Stratum


class Numbers:
    """An array that can be the data of a node."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.array(array, float, order="C")
        self._digest = f"{self.array.shape}{hashlib.sha256(self.array.tobytes()).hexdigest()}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbers) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return self._digest


def index(variable: Index, offset: int = 0) -> Expr:
    return Expr("index", (name(variable.key),), (variable, offset))


def element(array: Expr | np.ndarray, subscripts: Sequence[Expr]) -> Expr:
    return Expr(
        "element", (array if isinstance(array, Expr) else Expr("array", data=Numbers(array)), *subscripts)
    )


def renamed(tree: Expr, subscripts: Mapping[Index, Expr]) -> Expr:
    """With these subscripts in place of some indices, all at once."""

    def replaced(node: Expr) -> Expr:
        if node.op != "index" or node.data[0] not in subscripts:
            return node
        new, offset = subscripts[node.data[0]], node.data[1]
        return (
            constant(new.data + offset) if new.op == "constant" else index(new.data[0], new.data[1] + offset)
        )

    return tree if tree.indices.isdisjoint(subscripts) else rewrite(tree, replaced)


def all_of(tests: Iterable[Expr]) -> Expr:
    return pairwise(
        lambda x, y: apply("logical_and", x, y), [test for test in tests if test is not ONE] or [ONE]
    )


def exists(subscript: Expr) -> Expr:
    """The test that a subscript such as `age+1` names a group."""
    if subscript.op == "constant" or not subscript.data[1]:
        return ONE
    variable, offset = subscript.data
    return (
        apply("less", subscript, constant(len(variable.stratum)))
        if offset > 0
        else apply("less_equal", ZERO, subscript)
    )


def layered(base: Expr, indices: Sequence[Index], parts: Sequence[tuple[Sequence[int | None], Expr]]) -> Expr:
    """`base`, but for `parts`, each of which gives positions (None for all) and what holds there.

    Single elements come last, and those that are plain numbers form one array, so the tree stays shallow.
    """
    numbers: dict[tuple, Expr] = {}
    layers = [(ONE, base)]
    for positions, tree in sorted(parts, key=lambda part: None not in part[0]):
        if None not in positions and tree.is_fixed:
            numbers[tuple(positions)] = tree
        else:
            numbers.pop(tuple(positions), None)
            places = zip(indices, positions, strict=True)
            tests = (
                apply("equal", index(one), constant(place)) for one, place in places if place is not None
            )
            layers.append((all_of(tests), tree))
    base = _topmost(layers)
    if not numbers:
        return base
    slots = np.full([len(one.stratum) for one in indices], -1)
    slots[tuple(np.transpose(list(numbers)))] = range(len(numbers))
    slot = element(slots, list(map(index, indices)))
    entries = tuple(numbers.values())
    is_plain = all(entry.op == "constant" for entry in entries)
    stacked = np.array([entry.data for entry in entries]) if is_plain else Expr("stack", entries, ())
    listed = element(stacked, [apply("maximum", slot, ZERO)])
    return apply("where", apply("less", slot, ZERO), base, listed)


def _topmost(layers: Sequence[tuple[Expr, Expr]]) -> Expr:
    """The formula of the last layer whose test holds. It is found by halves, so that many layers are not deep."""
    if len(layers) == 1:
        return layers[0][1]
    middle = (len(layers) + 1) // 2
    is_later = pairwise(lambda x, y: apply("logical_or", x, y), [test for test, _ in layers[middle:]])
    return apply("where", is_later, _topmost(layers[middle:]), _topmost(layers[:middle]))


def _is_of_one_group(node: Expr) -> bool:
    return len({one.stratum for one in node.indices}) == len(node.indices) and not node.has_age


def factored(body: Expr, variables: Iterable[Index]) -> algebra.Terms:
    """A sum of keys, which read these indices, each times a coefficient that does not."""
    variables = frozenset(variables)

    def is_key(node: Expr) -> bool:
        is_product = node.op in ("multiply", "divide", "negative")
        return not is_product and (_is_of_one_group(node) or not (node.has_time or node.has_age))

    terms = algebra.expand(body, is_key, lambda node: node.indices.isdisjoint(variables))
    terms = {body: ONE} if terms is None else terms
    if any(key.has_age for key in terms):
        raise InputError(
            "the age `a` belongs to one group, so a curve in `a` cannot depend on an index that is summed over. "
            "Take it outside, or write integral(compartment[h], weight)"
        )
    return terms


def _factors(node: Expr, is_upper: bool = True) -> list[Expr]:
    if node.op in ("multiply", "divide"):
        return _factors(node.args[0], is_upper) + _factors(node.args[1], is_upper == (node.op == "multiply"))
    return [node if is_upper else ONE / node]


def summed(body: Expr, variable: Index) -> Expr:
    """The sum over an index, as products of a matrix's row with a vector of each group's own values."""
    terms = []
    for key, coefficient in factored(body, [variable]).items():
        if key is ONE:
            terms.append(coefficient * constant(len(variable.stratum)))
            continue
        # An index is named after its depth, so equal sums are one node and no substitution can capture it.
        depth = max((int(node.data.variable) for node in walk(key) if node.op == "sum"), default=0)
        dummy = Index(str(depth + 1), variable.stratum)
        row, vector = ONE, ONE
        for factor in _factors(renamed(key, {variable: index(dummy)})):
            is_vector = _is_of_one_group(vector * factor) and (factor.is_dynamic or len(factor.indices) == 1)
            row, vector = (row, vector * factor) if is_vector else (row * factor, vector)
        terms.append(coefficient * Expr("sum", (row, vector), dummy))
    return total(terms)


def along(formula: Expr, variable: Index) -> Expr:
    """A formula for one group, at each value of an index."""
    if formula.op == "pick" and formula.args[1] is index(variable) and formula.data == 0:
        array = formula.args[0]
        if variable not in array.indices:
            return array
    return apply("along", formula, data=variable)


def _from_group(value: Expr, stratum: Stratum, subscript: Expr) -> Expr:
    if subscript is index(stratum.own):
        return value
    return apply("pick", apply("whole", value, data=stratum), subscript, data=0)


def for_one_group(tree: Expr, strata: Mapping[str, Sequence[Stratum]]) -> Expr:
    """`strata` are those of each compartment."""

    @cache
    def lowered(node: Expr) -> Expr:
        others = sorted((one for one in node.indices if not one.is_own), key=str)
        if others and node.is_dynamic and _is_of_one_group(node):
            stratum = others[0].stratum
            own = lowered(renamed(node, {others[0]: index(stratum.own)}))
            return _from_group(own, stratum, index(others[0]))
        if others and (
            node.op == "lag" or any(arg.has_time and arg.indices.isdisjoint(others) for arg in node.args)
        ):
            raise InputError(
                "lag(), and a curve in `t`, may depend on one group of a stratum, not on a pair. "
                "Make the part that reads both groups a factor, as in contacts[age, h]*(t < 30)*lag(I[h], 2)"
            )
        match node.op:
            case "size":
                return picked(size(node.data), node.data, node.args)
            case "integral":
                return integral(node.data, node.args[0], node.args[1:])
            case "element":
                return _entry(lowered(node.args[0]), list(map(lowered, node.args[1:])))
            case "sum":
                return apply("dot", *(along(lowered(arg), node.data) for arg in node.args), data=())
        return apply(node.op, *map(lowered, node.args), data=node.data) if node.args else node

    def picked(value: Expr, compartment: str, subscripts: Sequence[Expr]) -> Expr:
        for stratum, subscript in zip(strata[compartment], subscripts, strict=True):
            value = _from_group(value, stratum, subscript)
        return value

    def integral(compartment: str, weight: Expr, subscripts: Sequence[Expr]) -> Expr:
        moves = {
            one.data[0]: index(one.data[0].stratum.own, -one.data[1])
            for one in subscripts
            if one.op == "index"
        }
        terms = []
        for curve, factor in (algebra.separate(weight) or {weight: ONE}).items():
            if any(
                one not in moves and (one.stratum in strata[compartment] or not one.is_own)
                for one in curve.indices
            ):
                raise InputError(
                    f"in integral(), a curve in `a` may depend only on the group of {compartment} itself"
                )
            own = algebra.integral(compartment, lowered(renamed(curve, moves)))
            terms.append(lowered(factor) * picked(own, compartment, subscripts))
        return total(terms)

    return lowered(tree) if any(strata.values()) or any(node.indices for node in walk(tree)) else tree


def _entry(array: Expr, subscripts: list[Expr]) -> Expr:
    if array.op == "stack" and subscripts[0].op == "constant":
        return array.args[int(subscripts[0].data)]
    if array.op == "array" and all(one.op == "constant" for one in subscripts):
        place, numbers = tuple(int(one.data) for one in subscripts), array.data.array
        is_inside = all(0 <= at < count for at, count in zip(place, numbers.shape, strict=True))
        return constant(numbers[place]) if is_inside else ZERO
    # Indices that are summed over come last, so the rest is a row that stays the same through a run.
    axes = list(range(len(subscripts)))
    for axis in sorted(axes, key=lambda axis: not all(one.is_own for one in subscripts[axis].indices)):
        array = apply("pick", array, subscripts[axis], data=axes.index(axis))
        axes.remove(axis)
    return array
