"""Looking up the names in formulas."""

import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

from jaxepi.errors import InputError, located, suggestion
from jaxepi.model import algebra, indexed
from jaxepi.model.expression import ONE, ZERO, Expr, apply, constant, name, rewrite, walk
from jaxepi.model.flows import tree_of
from jaxepi.model.indexed import index, renamed
from jaxepi.model.model import Model
from jaxepi.model.parameters import Definition, Key, read_key
from jaxepi.model.parse import point_at_name
from jaxepi.model.strata import Index, Stratum, array_input, split
from jaxepi.model.subscripts import Subscripts, own_indices


def scale_of(parameter: str) -> str:
    """The input that multiplies a parameter whose elasticity is wanted. No user's name has a space."""
    return f"scale of {parameter}"


def _slots(strata: Sequence[Stratum]) -> tuple[Index, ...]:
    """The indices in which a name's meaning is held."""
    return tuple(Index(f"slot {place}", stratum) for place, stratum in enumerate(strata))


class Resolver:
    """Replaces names by their definitions, but for the `inputs`, whose values come with each point."""

    def __init__(
        self,
        model: Model,
        inputs: Iterable[str],
        scaled: Collection[str] = (),
        totals: Mapping[str, tuple[Stratum, ...]] | None = None,
    ) -> None:
        """`totals` are inputs that can be read bare, and have a further input for each group of these strata."""
        self.model, self.inputs, self._totals = model, set(inputs), totals or {}
        self.strata_of = {word: strata for word, strata in model._strata_of.items() if strata} | dict(
            self._totals
        )
        self._given: dict[str, list[Definition]] = {}
        spelt_as: dict[tuple, str] = {}
        for written in sorted(self.inputs, key=lambda written: ("[" in written, written)):
            key = self.key(written)
            if key.word in model.compartments:
                raise InputError(
                    f"'{key.word}' is a compartment, not a parameter: to vary its start, name a parameter in `initial`"
                )
            if key.is_whole and key.indices:
                self.strata_of[key.word] = tuple(one.stratum for one in key.indices)
            if (same := spelt_as.setdefault((key.word, key.positions), written)) != written:
                raise InputError(f"'{written}' and '{same}' are the same parameter: give one of them")
            self._given.setdefault(key.word, []).append(
                Definition(key, name(written), written == array_input(key.word))
            )
        self._scales = [Definition(self.key(written), name(scale_of(written))) for written in scaled]
        self.known = [*model.compartments, *model._words, *sorted(self._given)]
        # Papers and keyboards spell μ, φ and ε in more than one way.
        self._spellings = {unicodedata.normalize("NFKC", word): word for word in self.known}
        self._spellings |= {word: word for word in self.known}
        self._meanings: dict[str, Expr] = {
            word: Expr("size", tuple(map(index, _slots(model._strata_of[word]))), word)
            for word in model.compartments
        }

    def key(self, written: str) -> Key:
        return read_key(written, self.model._strata, self.strata_of)

    @property
    def used(self) -> set[str]:
        """The parameters that the formulas resolved so far have read, also as their keys spell them."""
        words = set(self._meanings) - set(self.model.compartments)
        return words | {key for key in (*self.model.parameters, *self.inputs) if split(key)[0] in words}

    def formula(self, value: Any, place: str) -> Expr:
        """Of the population as a whole, so that it has no index."""
        with located(place):
            tree = tree_of(value)
        return self.tree(tree, place, value)

    def tree(self, tree: Expr, place: str, text: Any = "") -> Expr:
        found = self.spelt_out(tree, place, text, indices={})
        with located(place):
            return self.for_one_group(found)

    def spelt_out(
        self,
        tree: Expr,
        place: str,
        text: Any = "",
        loops: Iterable[Index] = (),
        indices: Mapping[str, Index] | None = None,
    ) -> Expr:
        """With every subscript in it. It may use `indices`, by default those of all strata, and `loops`."""
        indices = own_indices(self.model._strata) if indices is None else indices
        tree, words = self._read(tree, place, text, {**indices, **{one.variable: one for one in loops}})
        for word in words:
            self._meaning(word)
        return self._substituted(tree, place)

    def for_one_group(self, tree: Expr) -> Expr:
        if not self.model._strata:
            return tree
        return indexed.for_one_group(
            tree, {word: self.model._strata_of[word] for word in self.model.compartments}
        )

    def meaning(self, written: str) -> Expr:
        """What a parameter or an element stands for. Of several groups it is the first's."""
        key = self.key(written)
        places = (constant(position or 0) for position in key.positions)
        slots = _slots(self.strata_of.get(key.word, ()))
        return self.for_one_group(renamed(self._meaning(key.word), dict(zip(slots, places, strict=True))))

    def everywhere(self, written: str, test: Callable[[Expr], Expr]) -> Expr:
        """The test that a fixed parameter passes in all the groups that the key stands for."""
        key, slots = self.key(written), _slots(self.strata_of.get(split(written)[0], ()))
        picked = {slot: constant(at) for slot, at in zip(slots, key.positions, strict=True) if at is not None}
        value = renamed(self._meaning(key.word), picked)
        if not value.is_fixed:
            return ONE
        if not value.indices:
            return self.for_one_group(test(value))
        failures = reduce(indexed.summed, sorted(value.indices, key=str), apply("logical_not", test(value)))
        return self.for_one_group(apply("equal", failures, ZERO))

    def _meaning(self, wanted: str) -> Expr:
        """Definitions are followed with a stack: a chain of them can be long."""
        path = [wanted]
        while wanted not in self._meanings:
            word, given = path[-1], self._given.get(path[-1], [])
            is_given = any(one.key.is_whole for one in given)
            own = [] if is_given else [self._definition(*pair) for pair in self._defining.get(word, ())]
            pending = next(
                (other for *_, needed in own for other in needed if other not in self._meanings), None
            )
            if pending is None:
                parts = [one._replace(tree=self._substituted(one.tree, place)) for one, place, _ in own]
                scales = [one for one in self._scales if one.key.word == word]
                value = self.layered(word, self.layered(word, ZERO, parts), given)
                for is_whole in (True, False):
                    value *= self.layered(word, ONE, [one for one in scales if one.key.is_whole == is_whole])
                self._meanings[path.pop()] = value
            elif pending in path:
                circle = " -> ".join([*path[path.index(pending) :], pending])
                raise InputError(
                    f"parameters.{word}: the definitions run in a circle, {circle}. Give one of them a number."
                )
            else:
                path.append(pending)
        return self._meanings[wanted]

    @cached_property
    def _defining(self) -> dict[str, list[tuple[Definition, str]]]:
        found: dict[str, list[tuple[Definition, str]]] = {}
        for written, definitions in self.model._definitions.items():
            found.setdefault(definitions[0].key.word, []).extend((one, written) for one in definitions)
        return found

    def _definition(self, one: Definition, written: str) -> tuple[Definition, str, list[str]]:
        """With its subscripts read, and then its place and the names that it needs."""
        place = f"parameters.{written}"
        tree, needed = self._read(one.tree, place, self.model.parameters[written], named(one.key))
        return one._replace(tree=tree), place, needed

    def layered(self, word: str, base: Expr, definitions: Sequence[Definition]) -> Expr:
        """`base`, but where the definitions say otherwise."""
        slots, parts = _slots(self.strata_of.get(word, ())), []
        for key, tree, is_array in sorted(definitions, key=lambda one: not one.key.is_whole):
            pairs = [
                (one, index(slot))
                for one, slot in zip(key.subscripts, slots, strict=True)
                if isinstance(one, Index)
            ]
            tree = (
                indexed.element(tree, [slot for _, slot in pairs]) if is_array else renamed(tree, dict(pairs))
            )
            if key.is_whole:
                base = tree
            else:
                parts.append((key.positions, tree))
        return indexed.layered(base, slots, parts)

    def in_own_group(self, tree: Expr) -> Expr:
        """What `layered` gave for a compartment, as the solver of one group reads it."""
        return self.for_one_group(renamed(tree, {one: index(one.stratum.own) for one in tree.indices}))

    def _read(
        self, tree: Expr, place: str, text: Any, indices: Mapping[str, Index]
    ) -> tuple[Expr, list[str]]:
        """A parsed tree with its subscripts read, and the names that it needs."""
        with located(place):
            tree = Subscripts(self.model._strata, self.strata_of, self._plain, self._spelling).read(
                tree, indices, {}
            )
        return tree, self._names(tree, place, text)

    @cached_property
    def _plain(self) -> set[str]:
        """The names that can stand without a subscript."""
        totals = {word for word in self._totals if {word, array_input(word)} & self.inputs}
        return totals.union(word for word in self.known if word not in self.strata_of)

    def _spelling(self, word: str) -> str | None:
        return self._spellings.get(word) or self._spellings.get(unicodedata.normalize("NFKC", word))

    def _names(self, tree: Expr, place: str, text: Any) -> list[str]:
        found = []
        for node in walk(tree):
            if node.op in ("name", "indexed", "integral") and " " not in node.data:
                word = self._spelling(node.data)
                among = self.model.compartments if node.op == "integral" else self.known
                if word is None or word not in among:
                    caret = point_at_name(text, node.data) if isinstance(text, str) else ""
                    cause = "is not defined" if node.op != "integral" else "is not a compartment"
                    raise InputError(
                        f"{place}: '{node.data}' {cause}. {self._advice(node.data, among)}{caret}"
                    )
                found.append(word)
        return found

    def _advice(self, word: str, among: Collection[str]) -> str:
        if word in self.model.strata:
            return (
                "It is an index only in a flow, in a sum, or after a key that has it once, "
                f"such as x[{word}] or x[{word}, h in {word}]."
            )
        for stratum in (stratum for stratum in self.model._strata if word in stratum.labels):
            return (
                f"It is a label, which stands in a subscript or in a test such as {stratum.name} == {word}."
            )
        for cut in range(1, min(len(word), 40)):
            if word[:cut] in among and word[cut:] in among:
                return f"Did you mean {word[:cut]}*{word[cut:]}?"
        return suggestion(word, among)

    def _substituted(self, tree: Expr, place: str) -> Expr:
        def look_up(node: Expr) -> Expr:
            if node.op == "name" and " " not in node.data:
                word = str(self._spelling(node.data))
                return node if word in self._totals else self._meanings[word]
            if node.op == "indexed":
                slots = _slots(self.strata_of[node.data])
                value = renamed(self._meanings[node.data], dict(zip(slots, node.args, strict=True)))
                # Past the last group there is 0, whether a parameter is a list, a formula or one number.
                exists = ONE if value.op == "size" else indexed.all_of(map(indexed.exists, node.args))
                return apply("where", exists, value, ZERO)
            if node.op == "sum":
                return indexed.summed(node.args[0], node.data)
            if node.op == "integral" and len(node.args) == 1:
                return algebra.integral(str(self._spelling(node.data)), node.args[0])
            if node.op == "lag" and node.args[0].has_age:
                raise InputError(
                    "lag() cannot look back at a formula in the age `a`: lag a size or an integral"
                )
            if node.op == "lag" and not node.args[1].is_fixed:
                raise InputError("the delay in lag() may depend on parameters only")
            return node

        with located(place):
            return rewrite(tree, look_up)


def named(key: Key) -> dict[str, Index]:
    """The indices that a key's formula may use. One that the key has twice could mean either."""
    return {one.variable: one for one in key.indices if key.indices.count(one) == 1}
