"""The model as its author wrote it: compartments, flows and parameters."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from types import MappingProxyType
from typing import Any

from jaxepi.errors import InputError, located, refuse_unknown_keys, suggestion
from jaxepi.files import read_toml
from jaxepi.files.times import read_time_unit
from jaxepi.model.expression import names_in
from jaxepi.model.flows import WrittenFlow, read_flow, tree_of
from jaxepi.model.parameters import Definition, Key, defined, read_key
from jaxepi.model.parse import check_name, number
from jaxepi.model.profile import divided_by_100
from jaxepi.model.strata import Stratum, read_strata, spelt, split
from jaxepi.model.subscripts import key_indices, spelling

_KEYS = (
    "compartments",
    "infected",
    "flows",
    "parameters",
    "bounds",
    "name",
    "description",
    "time_unit",
    "strata",
)
MAX_COMPARTMENTS = 200


class Model:
    """Compartments, the flows between them, and defaults for their parameters: a model file, in Python.

    A parameter is a number, a formula, an age profile, a series, or a function whose argument names say what
    it reads. `time_unit` is "day", "week", "month" or "year". Dates are converted to it, or else to days.

    >>> sir = Model(
    ...     compartments=["S", "I", "R"],
    ...     infected=["I"],
    ...     flows=[{"from": "S", "to": "I", "rate": "beta*I"}, {"from": "I", "to": "R", "rate": "recovery"}],
    ...     parameters={"beta": 0.002, "recovery": lambda a: 0.1 * a},
    ... )
    >>> sir.with_parameters({"beta": "1/250"}).parameters["beta"]
    '1/250'
    """

    def __init__(
        self,
        compartments: Sequence[str],
        infected: Sequence[str],
        flows: Sequence[Mapping[str, Any]],
        parameters: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        name: str = "model",
        description: str = "",
        time_unit: str | None = None,
        *,
        strata: Mapping[str, Sequence[str] | int] | None = None,
    ) -> None:
        self.name, self.description = str(name), str(description)
        with located("time_unit"):
            self.time_unit = read_time_unit(time_unit)
        with located("strata"):
            self._strata = read_strata({} if strata is None else strata)
            for stratum in self._strata:
                check_name(stratum.name)
        with located("compartments"):
            self.compartments = _names(compartments)
            # Indexed parameters join it as they are set.
            self._strata_of = dict(map(self._declared, compartments))
        with located("infected"):
            self.infected = _names(infected, among=self.compartments)
            for written in infected:
                if not self._key(written).is_whole:
                    raise InputError(
                        f"a compartment is infected in all its groups: write {split(written)[0]}"
                    )
        if not isinstance(flows, list | tuple) or not flows:
            raise InputError('flows: expected a list such as [{ from = "S", to = "I", rate = "beta*I" }]')
        self._flows: tuple[WrittenFlow, ...] = ()
        for entry, flow in enumerate(flows, 1):
            self._flows += read_flow(flow, self._strata_of, self._strata, entry)
        self._written_flows = [dict(flow) for flow in flows]
        self._parameters: dict[str, Any] = {}
        self._definitions: dict[str, tuple[Definition, ...]] = {}  # by the key of each entry of `parameters`
        self._set(_section("parameters", parameters), Path())
        self._limit(bounds)

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        return MappingProxyType(self._bounds)

    @property
    def strata(self) -> Mapping[str, tuple[str, ...]]:
        """The labels of each stratum's groups, in the order of an array's entries."""
        return {stratum.name: stratum.labels for stratum in self._strata}

    @property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self._flows if flow.name))

    def with_parameters(self, parameters: Mapping[str, Any], folder: str | Path = ".") -> Model:
        """A copy with these parameters replaced or added. An age profile's path starts at `folder`."""
        model = copy.copy(self)
        model._parameters, model._definitions = dict(self._parameters), dict(self._definitions)
        model._strata_of = dict(self._strata_of)
        model._set(_section("parameters", parameters), Path(folder))
        return model

    def to_dict(self) -> dict[str, Any]:
        """The whole model as plain data. A Python function leaves only its name and a fingerprint."""
        return {
            "name": self.name,
            "description": self.description,
            **({"time_unit": self.time_unit} if self.time_unit else {}),
            **(
                {"strata": {name: list(labels) for name, labels in self.strata.items()}}
                if self._strata
                else {}
            ),
            "compartments": [spelling(word, self._strata_of[word]) for word in self.compartments],
            "infected": list(self.infected),
            "flows": _plain(self._written_flows),
            "parameters": _plain(self._parameters),
            "bounds": {
                key: [end if math.isfinite(end) else str(end) for end in pair]
                for key, pair in self._bounds.items()
            },
        }

    @classmethod
    def from_dict(cls, description: Mapping[str, Any], folder: str | Path = ".") -> Model:
        """The model that a file's keys, or `to_dict`, describe."""
        refuse_unknown_keys(description, _KEYS)
        for key in _KEYS[:3]:
            if key not in description:
                raise InputError(f"a model needs '{key}'")
        model = cls(
            **{key: value for key, value in description.items() if key not in ("parameters", "bounds")}
        )
        model._set(_section("parameters", description.get("parameters")), Path(folder))
        model._limit(description.get("bounds"))
        return model

    @property
    def _words(self) -> tuple[str, ...]:
        """The parameters' names, without subscripts."""
        return tuple(dict.fromkeys(split(key)[0] for key in self._parameters))

    @property
    def _flow_strata(self) -> dict[str, tuple[Stratum, ...]]:
        """A named flow is counted by the groups that people leave (or for a birth, enter) in all its parts."""
        found: dict[str, tuple[Stratum, ...]] = {}
        for flow in (flow for flow in self._flows if flow.name):
            strata = self._strata_of[flow.source or str(flow.target)]
            found[str(flow.name)] = tuple(one for one in found.get(str(flow.name), strata) if one in strata)
        return found

    @property
    def _mentioned(self) -> set[str]:
        trees = (one.tree for definitions in self._definitions.values() for one in definitions)
        return names_in(*trees, *(tree for flow in self._flows for tree in flow.formulas))

    def _bounds_of(self, written: str, otherwise: tuple[float, float]) -> tuple[float, float]:
        """A parameter's bounds hold for its elements, and theirs for it when it is one number for all."""
        if not (keys := [other for other in self._bounds if split(other)[0] == split(written)[0]]):
            return otherwise
        positions = self._key(written).positions
        pairs = [
            self._bounds[other]
            for other in keys
            if all(
                None in pair or pair[0] == pair[1]
                for pair in zip(positions, self._key(other).positions, strict=False)
            )
        ]
        return (max(low for low, _ in pairs), min(high for _, high in pairs)) if pairs else otherwise

    def _spelt(self, written: str) -> str:
        """A key as the name of a column spells it, with the labels as `strata` has them."""
        if split(written)[1] is None:
            return written
        key = self._key(written)
        strata = [one.stratum for one in key.indices] if key.is_whole else self._strata_of[key.word]
        texts = (
            one.name if at is None else one.labels[at] for one, at in zip(strata, key.positions, strict=True)
        )
        return spelt(f"{key.word}[{','.join(texts)}]")

    def _key(self, written: str) -> Key:
        return read_key(written, self._strata, self._strata_of)

    def _declared(self, compartment: str) -> tuple[str, tuple[Stratum, ...]]:
        word, texts = split(compartment)
        indices = key_indices(texts or (), self._strata)
        for text, index in zip(texts or (), indices, strict=True):
            if index is None or not index.is_own:
                raise InputError(
                    f"in {compartment}, '{text}' is not a stratum. {suggestion(text, self.strata)}"
                )
        if len(set(indices)) < len(indices):
            raise InputError(f"{compartment} has a stratum twice. Declare a second one with the same labels")
        if word in self.strata:
            raise InputError(f"'{word}' is a stratum, so it cannot be a compartment too")
        return word, tuple(index.stratum for index in indices if index)

    def _set(self, parameters: Mapping[str, Any], folder: Path) -> None:
        def picks_groups(written: str) -> bool:
            with located(f"parameters.{written}"):
                return not all(key_indices(split(written)[1] or (), self._strata))

        earlier = {(one.key.word, one.key.positions): key for key, (one, *_) in self._definitions.items()}
        seen: dict[tuple, str] = {}
        for written in sorted(parameters, key=picks_groups):
            with located(f"parameters.{written}"):
                key = self._key(written)
                if key.word in (*self.compartments, *self.strata):
                    kind = "stratum" if key.word in self.strata else "compartment"
                    raise InputError(f"'{key.word}' is a {kind}, so it cannot be a parameter too")
                if (
                    not key.is_whole
                    and (twin := seen.setdefault((key.word, key.positions), written)) != written
                ):
                    raise InputError(f"it is given twice, also as '{twin}'")
                given = parameters[written]
                is_divided = isinstance(given, Mapping) and key.word in self._percentages(parameters)
                value, definitions = defined(key, given, folder, self.time_unit, is_divided)
            if key.subscripts:
                written = self._make_way(key, written, earlier.get((key.word, key.positions)))
            self._parameters[written], self._definitions[written] = value, tuple(definitions)

    def _percentages(self, coming: Mapping[str, Any]) -> set[str]:
        """The names that the model will divide by 100, once it has these parameters."""
        trees = [one.tree for key, some in self._definitions.items() if key not in coming for one in some]
        for text in (value for value in coming.values() if isinstance(value, str)):
            with suppress(InputError):  # it is reported under its own name
                trees.append(tree_of(text))
        return divided_by_100([*trees, *(tree for flow in self._flows for tree in flow.formulas)])

    def _make_way(self, key: Key, written: str, same: str | None) -> str:
        """Drop what a key with subscripts replaces. Gives its spelling, which says what strata it has."""
        replaced = [same]
        if key.is_whole:
            replaced = [
                other for other, (first, *_) in self._definitions.items() if first.key.word == key.word
            ]
            self._strata_of[key.word] = tuple(one.stratum for one in key.indices)
        for other in (other for other in replaced if other in self._definitions):
            del self._parameters[str(other)], self._definitions[str(other)]
        return written if "[" in written else spelling(key.word, self._strata_of[key.word])

    def _limit(self, bounds: Any) -> None:
        self._bounds = {key: self._bound(key, pair) for key, pair in _section("bounds", bounds).items()}

    def _bound(self, key: str, pair: Any) -> tuple[float, float]:
        with located(f"bounds.{key}"):
            if split(key)[0] not in self._words:
                raise InputError(f"there is no such parameter. {suggestion(str(key), self._words)}")
            self._key(key)
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise InputError("expected [lowest, highest]")
            low, high = (float(end) if end in ("inf", "-inf") else number(end) for end in pair)
            if not low < high:
                raise InputError("the lowest value must be below the highest")
            return low, high

    def _identity(self) -> tuple:
        return (
            self.compartments,
            self.infected,
            self._flows,
            tuple(self._definitions.items()),
            tuple(self._strata_of.items()),
            tuple(self._bounds.items()),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"<Model {self.name}: {' '.join(self.compartments)}>"


def _section(key: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{key}: expected a table of names and values")
    return value or {}


def _names(words: Any, among: Sequence[str] | None = None) -> tuple[str, ...]:
    if not isinstance(words, list | tuple) or not 1 <= len(words) <= MAX_COMPARTMENTS:
        raise InputError(f'expected a list of 1 to {MAX_COMPARTMENTS} names, such as ["I"]')
    words = [split(word)[0] for word in words]
    for word in words:
        check_name(word)
        if among is not None and word not in among:
            raise InputError(f"'{word}' is not a compartment. {suggestion(word, among)}")
        if words.count(word) > 1:
            raise InputError(f"'{word}' is listed twice")
    return tuple(words)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _plain(item) for item in value]
    if callable(value):
        from jaxepi.model.functions import fingerprint

        return {"function": getattr(value, "__name__", "function"), "fingerprint": fingerprint(value)}
    return value if isinstance(value, str | bool) else float(value)


def builtin_names() -> list[str]:
    folder = resources.files("jaxepi.model") / "builtin"
    return sorted(file.name.removesuffix(".toml") for file in folder.iterdir() if file.name.endswith(".toml"))


def load_model(model: str | Path, /, **parameters: Any) -> Model:
    """A built-in model by its name, or a model file by its path, with some parameters replaced or added.

    >>> load_model("vaccine_age", waning="0 if a <= protection else 0.02").compartments
    ('S', 'V', 'I', 'R')
    """
    is_builtin = isinstance(model, str) and model in builtin_names()
    path = Path(__file__).parent / "builtin" / f"{model}.toml" if is_builtin else Path(model)
    if not path.suffix and not path.is_file():
        raise InputError(
            f"'{model}' is neither a built-in model nor a file. {suggestion(path.name, builtin_names())}"
        )
    description = read_toml(path)
    with located(path.stem if is_builtin else path):
        written = Model.from_dict({"name": path.stem, **description}, path.parent)
    loaded = written.with_parameters(parameters)
    for key in parameters:
        if split(key)[0] not in (*loaded._mentioned, *written._words):
            raise InputError(f"nothing in the model uses '{key}'. {suggestion(key, written._words)}")
    return loaded
