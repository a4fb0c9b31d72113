"""The user's own columns: formulas of parameters and of other columns."""

from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxepi.batch.request import Request
from jaxepi.batch.section import Found, Section
from jaxepi.engine.device import Points
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import InputError, located
from jaxepi.model.expression import Expr, names_in
from jaxepi.model.names import column_formula
from jaxepi.model.parse import check_name
from jaxepi.model.scope import Scope


class DerivedColumns(Section):
    def __init__(self, request: Request, inputs: tuple[str, ...], numeric: Collection[str]) -> None:
        """`numeric` are the columns so far that hold numbers. A formula may also read those listed before it."""
        self._formulas: dict[str, Expr] = {}
        for name, text in request.outputs.columns.items():
            place = f"[outputs]: columns.{name}"
            with located(place):
                check_name(name)
                if name in (*request.model.parameters, *request.model.compartments, *inputs):
                    raise InputError(f"the model has its own '{name}'. Give the column another name")
            self._formulas[name], used = column_formula(
                request.model, inputs, (*numeric, *self._formulas), text, place
            )
            self.used_names |= used
        self.columns = dict.fromkeys(self._formulas, pa.float64())
        self.reads = names_in(*self._formulas.values()) & set(numeric)
        self.seconds_per_point = 1e-7
        self._kernel = Kernel(self._evaluate, 4096)

    def _evaluate(self, values: Mapping[str, Array]) -> dict[str, Array]:
        known = dict(values)
        for name, formula in self._formulas.items():
            value = Scope.of(known)(formula)
            # A comparison with a null would otherwise give a made-up 0.
            for other in sorted(names_in(formula)):
                value = jnp.where(jnp.isnan(known[other]), jnp.nan, value)
            known[name] = value
        return {name: known[name] for name in self._formulas}

    def __call__(self, points: Points) -> Found:
        return Found(np.zeros(points.count, np.int32), self._kernel(points))
