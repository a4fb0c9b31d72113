"""The user's own columns: formulas of parameters and of other columns."""

from collections.abc import Collection, Mapping
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.columns import column_formula
from jaxepi.model.expression import Expr, names_in
from jaxepi.model.parse import check_name
from jaxepi.model.scope import Scope
from jaxepi.question.column import Column
from jaxepi.question.question import Answers, Question


def unless_null(value: Array, known: Mapping[str, Array], read: Collection[str]) -> Array:
    """NaN if any that was `read` is. A comparison with a null would otherwise give a made-up 0."""
    return reduce(
        lambda so_far, name: jnp.where(jnp.isnan(known[name]), jnp.nan, so_far), sorted(read), value
    )


class DerivedQuestion(Question):
    def __init__(
        self, model: Model, formulas: Mapping[str, str], inputs: tuple[str, ...], numeric: Collection[str]
    ) -> None:
        """`numeric` are the columns so far that hold numbers. A formula may also read those listed before it."""
        self._formulas: dict[str, Expr] = {}
        for name, text in formulas.items():
            place = f"[outputs]: columns.{name}"
            with located(place):
                check_name(name)
                if name in (*model._words, *model.compartments, *inputs):
                    raise InputError(f"the model has its own '{name}'. Give the column another name")
            self._formulas[name], used = column_formula(
                model, inputs, (*numeric, *self._formulas), text, place
            )
            self.used_names |= used
        self.columns = [Column(name) for name in self._formulas]
        self.reads = names_in(*self._formulas.values()) & set(numeric)
        self.seconds_per_point = 1e-7
        self._kernel = Kernel(self._evaluate, 4096)

    def _evaluate(self, values: Mapping[str, Array]) -> dict[str, Array]:
        known = dict(values)
        for name, formula in self._formulas.items():
            known[name] = unless_null(Scope.of(known)(formula), known, names_in(formula) & known.keys())
        return {name: known[name] for name in self._formulas}

    def __call__(self, points: Points) -> Answers:
        return Answers(np.zeros(points.count, np.int32), self._kernel(points))
