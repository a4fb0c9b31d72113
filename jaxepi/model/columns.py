"""Formulas that read the columns of the results, as those of [outputs] and [optimize] do."""

from collections.abc import Collection, Mapping
from typing import Any

from jaxepi.errors import InputError, located, suggestion
from jaxepi.model.expression import Expr, name, names_in, rewrite, walk
from jaxepi.model.flows import tree_of
from jaxepi.model.integrals import with_integrals_named
from jaxepi.model.model import Model
from jaxepi.model.names import Resolver
from jaxepi.model.strata import Stratum, elements, identity

_PICKED = "column "  # a name with a space is not looked up


def column_formula(
    model: Model, inputs: Collection[str], columns: Collection[str], value: Any, place: str
) -> tuple[Expr, set[str]]:
    """A formula of parameters and output columns, and the parameters that it reads."""
    with located(place):
        tree = with_integrals_named(tree_of(value), {})
    for word in names_in(tree) & set(columns) & set(model._words):
        raise InputError(
            f"{place}: '{word}' is both a parameter and a column of the results. Rename the parameter."
        )
    mentioned = names_in(tree) - {*model._words, *model.compartments}
    beside: dict[str, list[str]] = {}
    for column in columns:
        if column.endswith("]") and (word := column.partition("[")[0]) in mentioned:
            beside.setdefault(word, []).append(column)
    tree = _with_groups_picked(tree, {identity(one): one for own in beside.values() for one in own})
    with located(place):
        totals = _run_over(model, tree, beside)
    own = mentioned.intersection(columns).union(*(beside[word] for word in totals))
    resolver = Resolver(model, {*inputs, *own}, totals=totals)
    formula = resolver.tree(tree, place, value)
    if not formula.is_fixed:
        raise InputError(
            f"{place}: this may read parameters and columns, but not the age, the time or a compartment. "
            f"For a compartment, use a column such as eq_{model.infected[0]} or final_{model.infected[0]}."
        )
    if beside:
        formula = rewrite(
            formula, lambda one: name(one.data.removeprefix(_PICKED)) if one.op == "name" else one
        )
    return formula, resolver.used - own - set(totals)


def _with_groups_picked(node: Expr, columns: Mapping[tuple, str], indices: Collection[str] = ()) -> Expr:
    """`eq_I[old]` reads its own column, and no other group's."""
    if node.op == "subscripted" and set(indices).isdisjoint(node.data):
        column = columns.get(identity(f"{node.args[0].data}[{','.join(node.data)}]"))
        return name(_PICKED + column) if column else node
    if node.op == "written sum":
        indices = (*indices, *(variable for variable, _ in node.data))
    return Expr(node.op, tuple(_with_groups_picked(arg, columns, indices) for arg in node.args), node.data)


def _run_over(model: Model, tree: Expr, beside: Mapping[str, list[str]]) -> dict[str, tuple[Stratum, ...]]:
    """The strata of each column that is summed or indexed."""
    spans = dict.fromkeys((*model._strata_of.values(), *model._flow_strata.values()))
    found = {}
    for node in (node for node in walk(tree) if node.op in ("subscripted", "written sum")):
        for word in names_in(node) & beside.keys():
            fitting = [strata for strata in spans if set(elements(word, strata)) == set(beside[word])]
            if fitting:
                found[word] = fitting[0]
            elif node.op == "subscripted":
                written = f"{word}[{','.join(node.data)}]"
                raise InputError(
                    f"'{written}' is no column, and only some groups have one. {suggestion(written, beside[word])}"
                )
    return found
