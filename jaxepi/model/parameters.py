"""What a parameter's key and value define: the whole of it, or some of its groups."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxepi.model.profile as profile
from jaxepi.errors import InputError, suggestion
from jaxepi.files.remarks import Remark, collected
from jaxepi.model.arrays import read_array
from jaxepi.model.expression import ZERO, Expr
from jaxepi.model.flows import tree_of
from jaxepi.model.indexed import Numbers
from jaxepi.model.parse import check_name
from jaxepi.model.strata import Index, Stratum, split
from jaxepi.model.subscripts import key_indices, own_indices, subscripts

StrataOf = Mapping[str, tuple[Stratum, ...]]


class Key(NamedTuple):
    word: str
    subscripts: tuple[Index | int, ...] = ()  # the indices that it declares, and the positions that it picks

    @property
    def indices(self) -> tuple[Index, ...]:
        return tuple(one for one in self.subscripts if isinstance(one, Index))

    @property
    def is_whole(self) -> bool:
        return len(self.indices) == len(self.subscripts)

    def covers(self, other: "Key") -> bool:
        """Whether it stands for all the groups that the other does."""
        return self.word == other.word and all(
            mine in (None, theirs) for mine, theirs in zip(self.positions, other.positions, strict=False)
        )

    def at(self, group: Sequence[int]) -> "Key":
        """The key of one group, given by a position for each of the indices."""
        places = iter(group)
        return Key(
            self.word, tuple(next(places) if isinstance(one, Index) else one for one in self.subscripts)
        )

    @property
    def positions(self) -> tuple[int | None, ...]:
        return tuple(None if isinstance(one, Index) else one for one in self.subscripts)


class Definition(NamedTuple):
    key: Key
    tree: Expr  # as parsed
    is_array: bool = False  # with an axis for each of the key's indices


class FromFile(list[Any]):
    """An indexed parameter's numbers, with what there was to say of their file."""

    remarks: tuple[Remark, ...] = ()


def read_key(written: Any, strata: Sequence[Stratum], strata_of: StrataOf) -> Key:
    """A bare name stands for all of its groups."""
    word, texts = split(written)
    check_name(word)
    if texts is None or texts == (":",):
        return Key(word, tuple(stratum.own for stratum in strata_of.get(word, ())))
    declared = key_indices(texts, strata)
    if all(declared):
        return Key(word, tuple(filter(None, declared)))
    if word not in strata_of:
        example = f'"{word}[{strata[0].name}]"' if strata else "`strata`"
        near = suggestion(word, (other for other, own in strata_of.items() if own))
        advice = near if near.startswith("Did") else f"Give {example} first."
        raise InputError(f"'{word}' has no groups to pick from. {advice}")
    indices = own_indices(strata) | {one.variable: one for one in declared if one}
    plain = [one.variable if one else text for one, text in zip(declared, texts, strict=True)]
    found = subscripts(word, plain, strata_of[word], indices)
    if any(one.op == "index" and one.data[1] for one in found):
        raise InputError("a key has labels and indices, but nothing added to them")
    return Key(word, tuple(one.data[0] if one.op == "index" else int(one.data) for one in found))


def defined(
    key: Key, value: Any, folder: Path, time_unit: str | None = None, is_divided: bool = False
) -> tuple[Any, list[Definition]]:
    """The value as plain data that needs no file, and what it defines."""
    if isinstance(value, Mapping) and "function" in value:
        raise InputError("this was a Python function, which a file cannot hold")
    if key.indices and isinstance(value, Mapping) and "table" in value:
        with collected() as said:
            numbers = read_array(value, key.word, [one.stratum for one in key.indices], folder)
        listed = FromFile(numbers.tolist())
        listed.remarks = tuple(said)
        return listed, [Definition(key, Expr("array", data=Numbers(numbers)), True)]
    if isinstance(value, Mapping):
        strata = [one.stratum for one in key.indices]
        value = profile.inline(value, folder, key.word, time_unit, is_divided, strata)
        trees = profile.trees(value)
        whole = Definition(key, trees.pop((), ZERO))
        return value, [whole, *(Definition(key.at(group), tree) for group, tree in trees.items())]
    if key.indices and (isinstance(value, list | tuple) or np.ndim(value)):
        return _listed(key, value)
    tree = tree_of(value)
    return value if isinstance(value, str) or callable(value) else tree.data, [Definition(key, tree)]


def by_labels(value: Any, key: Key) -> Any:
    """A pandas Series or DataFrame, in the order of the groups. Rows that pandas only counted keep their order."""
    if not hasattr(value, "iloc"):
        return value
    if value.index.nlevels != 1 or len(value.axes) != len(key.indices):
        raise InputError(
            f"'{key.word}' needs a Series for one subscript, or a DataFrame for two, with plain labels"
        )
    array = value.to_numpy()
    for axis, (labels, (_, stratum)) in enumerate(zip(value.axes, key.indices, strict=True)):
        positions = [stratum.matching(str(label)) for label in labels]
        if set(positions) == set(range(len(stratum))) and len(positions) == len(stratum):
            array = np.take(array, np.argsort(np.array(positions)), axis)
        elif list(labels) != list(range(len(labels))):
            raise InputError(
                f"'{key.word}' has the labels {list(labels)!r:.80}, which are not the groups of {stratum.name}, "
                "each once. To take its values in order, give .to_numpy()"
            )
    return array


def _listed(key: Key, value: Any) -> tuple[list, list[Definition]]:
    shape = tuple(len(one.stratum) for one in key.indices)
    entries = np.array(by_labels(value, key), object)
    if entries.shape != shape:
        is_ragged = any(isinstance(entry, list | tuple) for entry in entries.flat)
        found = " by ".join(map(str, entries.shape)) + " uneven rows" * is_ragged
        wanted = " by ".join(f"{len(one.stratum)} ({one.stratum.name})" for one in key.indices)
        raise InputError(f"'{key.word}' needs {wanted} values, but has {found}")
    numbers, formulas = np.zeros(shape), []
    is_plain = np.array([type(entry) is float for entry in entries.flat]).reshape(shape)
    numbers[is_plain] = entries[is_plain]
    for place in map(tuple, np.argwhere(~is_plain).tolist()):
        if type(entry := entries[place]) is int and abs(entry) < 2**63:
            numbers[place] = entry
            continue
        tree = tree_of(entry)
        entries[place] = entry if isinstance(entry, str) or callable(entry) else tree.data
        if tree.op == "constant":
            numbers[place] = tree.data
        else:
            formulas.append(Definition(key.at(place), tree))
    if np.isnan(numbers).any():
        raise InputError(
            f"entry {', '.join(str(at + 1) for at in np.argwhere(np.isnan(numbers))[0])} is not a number"
        )
    return entries.tolist(), [Definition(key, Expr("array", data=Numbers(numbers)), True), *formulas]
