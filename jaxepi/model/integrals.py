"""Integrals over age in the user's own columns. The steady states give each as a column that is not stored."""

import hashlib
from collections.abc import Mapping
from typing import Any

from jaxepi.errors import located
from jaxepi.model.expression import Expr, name, walk
from jaxepi.model.flows import tree_of

# By the name of its column: the tree as parsed, and where it stands.
Integrals = Mapping[str, tuple[Expr, str]]


def with_integrals_named(tree: Expr, found: dict[str, Expr]) -> Expr:
    """With a name in place of each integral, or of the whole sum that it stands in. They are added to `found`."""
    if not any(node.op == "integral" for node in walk(tree)):
        return tree
    if tree.op not in ("integral", "written sum"):
        return Expr(tree.op, tuple(with_integrals_named(arg, found) for arg in tree.args), tree.data)
    word = f"_integral_{hashlib.sha256(repr(tree).encode()).hexdigest()[:12]}"
    found[word] = tree
    return name(word)


def integrals_in(columns: Mapping[str, Any]) -> Integrals:
    integrals: dict[str, tuple[Expr, str]] = {}
    for column, formula in columns.items():
        found: dict[str, Expr] = {}
        with located(place := f"[outputs]: columns.{column}"):
            with_integrals_named(tree_of(formula), found)
        integrals |= {word: (tree, place) for word, tree in found.items()}
    return integrals
