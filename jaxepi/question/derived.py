"""The user's own columns: formulas of parameters and of other columns."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.columns import column_formula
from jaxepi.model.expression import Expr, names_in, rewrite
from jaxepi.model.parse import check_name
from jaxepi.model.scope import Scope
from jaxepi.question.column import Column
from jaxepi.question.question import Answers, Question


def unless_null(value: Array, known: Mapping[str, Array], read: Collection[str]) -> Array:
    """NaN if any that was `read` is. A comparison with a null would otherwise give a made-up 0."""
    nulls = [jnp.isnan(known[name]).any() for name in sorted(read)]
    return jnp.where(jnp.stack(nulls).any(), jnp.nan, value) if nulls else value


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
        self._stacks: dict[str, list[str]] = {}
        self._formulas = {name: rewrite(one, self._as_one_input) for name, one in self._formulas.items()}
        self._unread = self.reads - names_in(*self._formulas.values())
        self.seconds_per_point = 1e-7
        self._kernel = Kernel(self._evaluate, 4096 if len(self.reads) < 64 else 64)

    def _as_one_input(self, node: Expr) -> Expr:
        """A column's groups reach the kernel as one array, so that compiling does not grow with their number."""
        if node.op != "stack" or not all(arg.op == "name" and arg.data in self.reads for arg in node.args):
            return node
        word = f"groups of {node.args[0].data}"
        self._stacks[word] = [arg.data for arg in node.args]
        return Expr("name", data=word)

    def _evaluate(self, values: Mapping[str, Array]) -> dict[str, Array]:
        known = dict(values)
        for name, formula in self._formulas.items():
            known[name] = unless_null(Scope.of(known)(formula), known, names_in(formula) & known.keys())
        return {name: known[name] for name in self._formulas}

    def __call__(self, points: Points) -> Answers:
        values = {name: value for name, value in points.values.items() if name not in self._unread}
        values |= {
            word: np.stack([points.values[name] for name in own], 1) for word, own in self._stacks.items()
        }
        return Answers(np.zeros(points.count, np.int32), self._kernel(replace(points, values=values)))
