"""Reading the subscripts that a user writes."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.errors import InputError, suggestion
from jaxepi.model.expression import COMPARISONS, Expr, constant
from jaxepi.model.indexed import element, index
from jaxepi.model.parse import check_name
from jaxepi.model.strata import Index, Stratum, unquoted

Indices = Mapping[str, Index]  # those that a formula may use, by name

_LOOP = re.compile(r"(\w+)\s+in\s+(\w+)")


def own_indices(strata: Sequence[Stratum]) -> dict[str, Index]:
    return {stratum.name: stratum.own for stratum in strata}


def declared(variable: str, stratum: str, strata: Sequence[Stratum]) -> Index:
    """The index of `for variable in stratum`."""
    check_name(variable)
    known = own_indices(strata)
    if stratum not in known:
        raise InputError(f"'{stratum}' is not a stratum. {suggestion(stratum, known)}")
    if variable in known and variable != stratum:
        raise InputError(f"the index '{variable}' runs over {variable}, so it cannot run over {stratum}")
    return Index(variable, known[stratum].stratum)


def loops(written: Any, strata: Sequence[Stratum]) -> tuple[Index, ...]:
    """Of a flow's `for`."""
    texts = re.split(r",|\bfor\b", written) if isinstance(written, str) else written
    if not isinstance(texts, list | tuple):
        texts = [texts]
    matches = [_LOOP.fullmatch(str(text).strip()) for text in texts]
    if not all(matches):
        raise InputError(f'expected an index and its stratum, such as "other in town", got {written!r:.40}')
    return tuple(declared(match[1], match[2], strata) for match in matches if match)


def key_indices(texts: Sequence[str], strata: Sequence[Stratum]) -> list[Index | None]:
    """The index that each subscript of a key declares, or None where it is a label."""
    known = own_indices(strata)
    return [loops(text, strata)[0] if _LOOP.fullmatch(text) else known.get(text) for text in texts]


def spelling(word: str, strata: Sequence[Stratum]) -> str:
    return f"{word}[{', '.join(stratum.name for stratum in strata)}]" if strata else word


def subscripts(
    word: str, texts: Sequence[str], strata: Sequence[Stratum], indices: Indices
) -> tuple[Expr, ...]:
    """Of `word`, which has these `strata`."""
    if not strata:
        raise InputError(
            f"'{word}' is one for all groups, so it takes no subscript. Write {word}, or declare it with its strata"
        )
    if len(texts) != len(strata):
        raise InputError(
            f"'{word}' takes {len(strata)} subscript{'s' * (len(strata) > 1)}, not {len(texts)}: "
            f"write {spelling(word, strata)}"
        )
    found = []
    for text, stratum in zip(texts, strata, strict=True):
        match = re.fullmatch(r"(\w+)\s*(?:([-+−])\s*([0-9]{1,6}))?", text)
        position = stratum.position(unquoted(text))
        if match and match[1] in indices and (position is None or not match[2]):
            variable = indices[match[1]]
            if variable.stratum != stratum:
                raise InputError(
                    f"the index '{variable.variable}' runs over {variable.stratum.name}, but '{word}' needs "
                    f"{stratum.name} there: write {spelling(word, strata)}"
                )
            found.append(index(variable, int(match[3] or 0) * (1 if match[2] == "+" else -1)))
        elif position is None:
            raise stratum.unknown(
                text.strip("\"'"), word, [name for name, one in indices.items() if one.stratum == stratum]
            )
        else:
            found.append(constant(position))
    return tuple(found)


class Subscripts:
    """Turns the subscripts in a parsed formula into indices and positions. Names are left to be looked up."""

    def __init__(
        self,
        strata: Sequence[Stratum],
        strata_of: Mapping[str, Sequence[Stratum]],
        plain: Collection[str],
        look_up: Callable[[str], str | None],
    ) -> None:
        """`strata_of` has every name that takes subscripts, and `plain` those that can stand without any."""
        self._strata, self._strata_of, self._plain, self._look_up = strata, strata_of, plain, look_up

    def read(self, node: Expr, indices: Indices, implied: Mapping[str, Index]) -> Expr:
        """`implied` gives the subscripts of a bare name, by stratum."""
        if node.op in COMPARISONS:
            left, right = node.args
            node = Expr(node.op, (self._compared(left, right, indices), self._compared(right, left, indices)))
        match node.op:
            case "name":
                return self._bare(node, indices, implied)
            case "subscripted":
                if (word := self._look_up(node.args[0].data)) is None:
                    return node.args[0]  # for the error that suggests a name
                return Expr(
                    "indexed", subscripts(word, node.data, self._strata_of.get(word, ()), indices), word
                )
            case "integral":
                (weight, *at), word = node.args, node.data
                found = self.read(at[0], indices, implied).args if at else self._implied(word, implied)
                return Expr("integral", (self.read(weight, indices, implied), *found), word)
            case "written sum":
                return self._sum(node, indices, implied)
        return Expr(node.op, tuple(self.read(arg, indices, implied) for arg in node.args), node.data)

    def _bare(self, node: Expr, indices: Indices, implied: Mapping[str, Index]) -> Expr:
        word = self._look_up(node.data) or node.data
        if word in indices:
            return element(np.array(indices[word].stratum.numbers), [index(indices[word])])
        if word in self._strata_of and (implied or word not in self._plain):
            return Expr("indexed", self._implied(word, implied), word)
        return node

    def _compared(self, node: Expr, other: Expr, indices: Indices) -> Expr:
        """In `age >= adult`, a label is worth what the index is worth there."""
        if node.op == other.op == "name" and other.data in indices and node.data not in indices:
            stratum = indices[other.data].stratum
            if (position := stratum.position(node.data)) is not None:
                return constant(stratum.numbers[position])
        return node

    def _implied(self, word: str, implied: Mapping[str, Index]) -> tuple[Expr, ...]:
        strata = self._strata_of.get(word, ())
        if not {stratum.name for stratum in strata} <= set(implied) or len(set(strata)) < len(strata):
            raise InputError(
                f"'{word}' has groups. Write {spelling(word, strata)} for one group's, or sum({word}) for the total"
            )
        return tuple(index(implied[stratum.name]) for stratum in strata)

    def _sum(self, node: Expr, indices: Indices, implied: Mapping[str, Index]) -> Expr:
        body = node.args[0]
        if node.data:
            variables = [declared(variable, stratum, self._strata) for variable, stratum in node.data]
            indices, implied = {**indices, **{one.variable: one for one in variables}}, {}
        else:
            words = (self._look_up(word) or word for word in _bare_names(body))
            spans = {frozenset(self._strata_of[word]) for word in words if word in self._strata_of}
            if len(spans) != 1:
                raise InputError(
                    "sum() adds up names that have the same strata and no subscripts, as in sum(S + I). "
                    "Otherwise say what it runs over, as in sum(I[h] for h in age)"
                )
            variables = [Index(f"all {one.name}", one) for one in self._strata if one in next(iter(spans))]
            implied = {one.stratum.name: one for one in variables}
        body = self.read(body, indices, implied)
        for variable in reversed(variables):
            body = Expr("sum", (body,), variable)
        return body


def _bare_names(node: Expr) -> set[str]:
    if node.op in ("subscripted", "written sum"):
        return set()
    own = {node.data} if node.op == "name" or (node.op == "integral" and len(node.args) == 1) else set()
    return own.union(*map(_bare_names, node.args))
