"""A model bound to the names whose values will be given: what steady and periodic thresholds have in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxepi.equations.form import Equations
from jaxepi.errors import InputError, suggestion
from jaxepi.model import Model
from jaxepi.model.across import across
from jaxepi.model.integrals import Integrals
from jaxepi.model.names import Resolver
from jaxepi.model.scope import Scope
from jaxepi.model.strata import array_input, split

Inputs = Mapping[str, Array]
Answer = TypeVar("Answer")
AtPoint = TypeVar("AtPoint")


class Unknown(NamedTuple):
    """A parameter that is to be solved for."""

    problem: Any  # the same problem, bound so that one input sets all of the parameter
    input: str  # the name of that input
    bounds: tuple[float, float]
    present: Array  # its value at the point, or 1 if it is a curve


class ThresholdProblem(ABC, Generic[AtPoint]):
    """Making one checks what is asked, and traces nothing. `answer` is then a pure function of one point's inputs."""

    equations: Equations
    age_resolutions: Sequence[Any]  # for `at`, from the coarsest on
    integrals: Integrals = MappingProxyType({})  # those of the user's own columns
    needs_panels: bool  # whether a finer one of those could give a better answer

    def __init__(
        self,
        model: Model,
        inputs: Collection[str],
        initial: Mapping[str, Any] | None,
        scaled: Collection[str],
    ) -> None:
        """`initial` sizes a closed population. Each of the `scaled` parameters is multiplied by a further input."""
        self.model, self.inputs, self.initial = model, tuple(inputs), initial
        self.resolver = Resolver(model, inputs, scaled)

    @abstractmethod
    def rebound(self, inputs: Collection[str], scaled: Collection[str] = ()) -> Self:
        """The same problem, with other inputs."""

    @abstractmethod
    def at(self, values: Inputs, age_resolution: Any) -> AtPoint:
        """The questions at one point. They are one group's, so a model with strata must call this inside `across`."""

    def answer(self, question: Callable[[AtPoint], Answer], values: Inputs, age_resolution: Any) -> Answer:
        """Of the whole model. The question must give every group the same answer."""
        return across(self.equations.strata, lambda own: question(self.at(own, age_resolution)), values)  # type: ignore[no-any-return]

    def require_parameter(self, parameter: str) -> None:
        """Refuse a name that the flows do not read, or an element that it does not have."""
        word, subscripts = split(parameter)
        if word not in self.resolver.used:
            cause = "has no effect on the flows" if word in self.model._words else "is not a parameter"
            raise InputError(f"'{word}' {cause}. {suggestion(word, self.resolver.used)}")
        if subscripts:
            self.resolver.key(parameter)

    def solving_for(self, parameter: str, scope: Scope) -> Unknown:
        """The parameter as an unknown, at the point that `scope` holds.

        Inputs that set a part of it, such as one of its groups, give way to the one that sets it all.
        """
        meaning = self.resolver.meaning(parameter)
        present = jnp.asarray(scope(meaning) if meaning.is_fixed else 1.0)
        bounds = self.model._bounds_of(parameter, (0.0, math.inf))
        key, others = self.resolver.key(parameter), []
        for given in self.inputs:
            other = self.resolver.key(given)
            pairs = zip(key.positions, other.positions, strict=False)
            if other.word != key.word or any(own not in (None, position) for own, position in pairs):
                others.append(given)
            elif other.positions == key.positions and given != array_input(key.word):
                parameter = given  # the same element, perhaps in another spelling
        is_bound = {*others, parameter} == set(self.inputs)
        return Unknown(self if is_bound else self.rebound((*others, parameter)), parameter, bounds, present)
