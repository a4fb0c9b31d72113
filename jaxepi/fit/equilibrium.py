"""Predictions from the steady state, for data that have no time, such as one serosurvey by age."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.fit.observations import FlowNames
from jaxepi.fit.predictions import Predictions
from jaxepi.fit.section import Fit
from jaxepi.model import Model
from jaxepi.model.across import across, own
from jaxepi.model.expression import Expr, name, size, walk
from jaxepi.model.integrals import with_integrals_named
from jaxepi.model.parse import parse
from jaxepi.model.scope import Scope
from jaxepi.model.strata import array_input, elements
from jaxepi.status import Status
from jaxepi.steady.columns import EQ
from jaxepi.steady.measure import by_column, measure
from jaxepi.steady.question import SteadyQuestion
from jaxepi.steady.section import Outputs


class EquilibriumPredictions(Predictions):
    """Each formula at the state of the `eq_` columns, where a named flow is its rate.

    That is the disease-free state if there is no other, so starts at which the disease dies out learn nothing.
    Whether the state is stable is not asked.
    """

    def __init__(self, model: Model, inputs: tuple[str, ...], fit: Fit, initial: Mapping[str, Any]) -> None:
        texts = {column: one.expected for column, one in fit.observed.items()}
        integrals: dict[str, Expr] = {}
        trees = {}
        for column, text in texts.items():
            with located(f"[fit]: observe.{column}"):
                trees[column] = with_integrals_named(parse(text), integrals)
        self._model = model
        self._flows = FlowNames(model, inputs, {flow: flow for flow in model.flow_names}, integrals)
        self._formulas = []
        for column, text in texts.items():
            place = f"[fit]: observe.{column}"
            # A fault inside an integral is reported under this name.
            self._flows.resolved(parse(text), place, text)
            self._formulas.append(formula := self._flows.resolved(trees[column], place, text))
            if formula.has_age or any(node.op in ("time", "lag", "integral") for node in walk(formula)):
                raise InputError(
                    f"{place}: at equilibrium there is no `t` or lag(), and no age `a` outside integral(). "
                    "An integral() must stand in the formula itself, and not in a parameter"
                )
        self._strata_of = model._flow_strata | {word: model._strata_of[word] for word in model.compartments}
        states = [EQ.of(one) for word in self._strata_of for one in self._elements(word)]
        with located("[fit]"):
            self._question = SteadyQuestion(model, inputs, Outputs(columns=texts), initial, states)
        self.used_names = self._flows.used | self._question.used_names
        self.needs_panels = self._question.steady.needs_panels

        self.is_used = ~np.isnan(fit.values)
        self._observed = np.nonzero(self.is_used)[1]
        self.series = np.unique([column.partition("[")[0] for column in texts], return_inverse=True)[1]
        self._kernel = Kernel(self._predicted, 256, None)

    def _elements(self, word: str) -> list[str]:
        return elements(word, self._strata_of[word]) or [word]

    def _predicted(self, known: Mapping[str, Array]) -> Array:
        """From the inputs and the steady state's columns: by observed column."""
        arrays = {
            word: jnp.stack([known[EQ.of(one).name] for one in self._elements(word)]).reshape(
                [*map(len, strata)]
            )
            for word, strata in self._strata_of.items()
        }

        def in_group(values: Mapping[str, Array]) -> Array:
            inputs = Scope.of(values)
            state = {
                size(word): own(arrays[word], self._strata_of[word], inputs)
                for word in self._model.compartments
            }
            for flow, alias in self._flows.aliases.items():
                state |= {name(alias): arrays[flow].sum(), name(array_input(alias)): arrays[flow]}
            return jnp.stack(list(map(Scope(inputs.known | state), self._formulas)))

        return across(self._model._strata, in_group, known)  # type: ignore[no-any-return]

    def measure(self, values: Mapping[str, Array], solution: Any, age_resolution: Any) -> tuple[Array, Array]:
        steady, columns = self._question.steady, self._question.columns
        found = steady.answer(lambda point: measure(point, columns, steady.equations), values, age_resolution)
        predicted = self._predicted({**by_column(found.values, columns, steady.equations), **values})
        # The search may pass through inexact values: the answer is checked at full accuracy.
        status = found.status.code
        return predicted[self._observed], jnp.where(status == Status.inaccurate, Status.ok, status)

    def fitted(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        answers = self._question(points)
        known = {word: np.asarray(column) for word, column in {**answers.columns, **points.values}.items()}
        predicted = np.array(self._kernel(replace(points, values=known)), float)
        return predicted[:, self._observed], predicted[:, None], answers.status

    def at_saved_rows(self, of_data: np.ndarray) -> np.ndarray:
        spaced = np.full((len(of_data), 1, len(self.series)), np.nan)
        spaced[:, 0, self._observed] = of_data
        return spaced
