"""The model as its author wrote it: compartments, flows and parameters."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from types import MappingProxyType
from typing import Any

import jaxepi.model.profile as profile
from jaxepi.errors import InputError, located, refuse_unknown_keys, suggestion
from jaxepi.files import read_toml
from jaxepi.files.times import read_time_unit
from jaxepi.model.expression import Expr, names_in
from jaxepi.model.flows import Flow, read_flow, tree_of
from jaxepi.model.parse import check_name, number

_KEYS = ("compartments", "infected", "flows", "parameters", "bounds", "name", "description", "time_unit")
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
    ) -> None:
        self.name, self.description = str(name), str(description)
        with located("time_unit"):
            self.time_unit = read_time_unit(time_unit)
        with located("compartments"):
            self.compartments = _names(compartments)
        with located("infected"):
            self.infected = _names(infected, among=self.compartments)
        if not isinstance(flows, list | tuple) or not flows:
            raise InputError('flows: expected a list such as [{ from = "S", to = "I", rate = "beta*I" }]')
        self._flows: tuple[Flow, ...] = ()
        for entry, flow in enumerate(flows, 1):
            self._flows += read_flow(flow, self.compartments, entry)
        self._written_flows = [dict(flow) for flow in flows]
        self._parameters: dict[str, Any] = {}
        self._trees: dict[str, Expr] = {}
        self._set(_section("parameters", parameters), Path())
        self._bounds = {key: self._bound(key, pair) for key, pair in _section("bounds", bounds).items()}

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        return MappingProxyType(self._bounds)

    @property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flow.name for flow in self._flows if flow.name))

    def with_parameters(self, parameters: Mapping[str, Any], folder: str | Path = ".") -> Model:
        """A copy with these parameters replaced or added. An age profile's path starts at `folder`."""
        model = copy.copy(self)
        model._parameters, model._trees = dict(self._parameters), dict(self._trees)
        model._set(_section("parameters", parameters), Path(folder))
        return model

    def to_dict(self) -> dict[str, Any]:
        """The whole model as plain data. A Python function leaves only its name and a fingerprint."""
        return {
            "name": self.name,
            "description": self.description,
            **({"time_unit": self.time_unit} if self.time_unit else {}),
            "compartments": list(self.compartments),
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
        parameters = dict(_section("parameters", description.get("parameters")))
        with located("time_unit"):
            unit = read_time_unit(description.get("time_unit"))
        for key, value in parameters.items():
            if profile.names_a_file(value):
                with located(f"parameters.{key}"):
                    parameters[key] = profile.inline(value, Path(folder), key, unit)
        return cls(**{**description, "parameters": parameters})

    def _set(self, parameters: Mapping[str, Any], folder: Path) -> None:
        for key, value in parameters.items():
            with located(f"parameters.{key}"):
                check_name(key)
                if key in self.compartments:
                    raise InputError(f"'{key}' is a compartment, so it cannot be a parameter too")
                if isinstance(value, Mapping) and "function" in value:
                    raise InputError("this was a Python function, which a file cannot hold")
                if isinstance(value, Mapping):
                    value = profile.inline(value, folder, key, self.time_unit)
                tree = self._trees[key] = (
                    profile.tree(value) if isinstance(value, Mapping) else tree_of(value)
                )
                self._parameters[key] = (
                    value if isinstance(value, str | Mapping) or callable(value) else tree.data
                )

    def _bound(self, key: str, pair: Any) -> tuple[float, float]:
        with located(f"bounds.{key}"):
            if key not in self._trees:
                raise InputError(f"there is no such parameter. {suggestion(str(key), self._trees)}")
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
            tuple(self._trees.items()),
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
        return [_plain(item) for item in value]
    if callable(value):
        from jaxepi.model.functions import fingerprint

        return {"function": getattr(value, "__name__", "function"), "fingerprint": fingerprint(value)}
    return value if isinstance(value, str) else float(value)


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
    mentioned = names_in(*loaded._trees.values(), *(tree for flow in loaded._flows for tree in flow.formulas))
    for key in parameters:
        if key not in mentioned and key not in written.parameters:
            raise InputError(f"nothing in the model uses '{key}'. {suggestion(key, written.parameters)}")
    return loaded
