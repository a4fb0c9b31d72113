"""The state at the start of a simulation, and before it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError, located, suggestion
from jaxepi.model.expression import ZERO, Expr
from jaxepi.model.flows import tree_of
from jaxepi.model.names import Resolver, named
from jaxepi.model.parameters import Definition, defined
from jaxepi.model.strata import split
from jaxepi.model.subscripts import spelling


def state_formulas(
    resolver: Resolver, given: Mapping[str, Any], section: str, rest: Callable[[str], Expr] = lambda _: ZERO
) -> dict[str, Expr]:
    """The entries of `initial`, which may read the age, or of `history`, which may read the time.

    `rest` gives what holds in the groups of a compartment that no entry names.
    """
    compartments = resolver.model.compartments
    if not isinstance(given, Mapping):
        raise InputError(f"{section}: expected a table of compartments and values")
    found: dict[str, list[Definition]] = {}
    for written, value in given.items():
        place = f"{section}.{written}"
        with located(section):
            word, texts = split(written)
            if word not in compartments:
                raise InputError(f"'{word}' is not a compartment. {suggestion(str(word), compartments)}")
        with located(place):
            key, strata = resolver.key(written), resolver.strata_of.get(word, ())
            if texts is None and strata:
                raise InputError(
                    f'{word} has groups: write "{spelling(word, strata)}" for the number in each'
                )
            if key.is_whole and tuple(one.stratum for one in key.indices) != strata:
                raise InputError(f"expected {spelling(word, strata)}")
            definitions = defined(key, value, Path())[1] if key.indices else [Definition(key, tree_of(value))]
        for one in definitions:
            formula = resolver.spelt_out(one.tree, place, value, indices=named(one.key))
            own, other = ("age a", formula.has_time) if section == "initial" else ("time t", formula.has_age)
            if formula.has_state or other:
                raise InputError(f"{place}: this may depend only on parameters and the {own}")
            found.setdefault(word, []).append(one._replace(tree=formula))
    formulas = {}
    for word, definitions in found.items():
        base = ZERO if any(one.key.is_whole for one in definitions) else rest(word)
        if len({tree.has_age for tree in (base, *(one.tree for one in definitions)) if tree is not ZERO}) > 1:
            raise InputError(
                f"{section}: give every group of {word} as a number, or every one as a density in `a`"
            )
        with located(f"{section}.{word}"):
            formulas[word] = resolver.in_own_group(resolver.layered(word, base, definitions))
    return formulas
