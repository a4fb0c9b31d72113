"""The columns that steady states give: R0, equilibria, the growth rate, critical values and elasticities."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array

from jaxepi.ages.panels import EFFORTS, NARROW_PANELS, Effort
from jaxepi.arrow import counts, statuses, words
from jaxepi.batch.request import Request
from jaxepi.batch.section import Found, Section
from jaxepi.engine.device import Points, set_rows
from jaxepi.engine.kernel import Kernel
from jaxepi.errors import located
from jaxepi.status import Status
from jaxepi.steady.balance import largest
from jaxepi.steady.problem import Steady

_WORTH_ANOTHER_KERNEL = 20_000  # points
_SIDES = ("below", "above")


class SteadyColumns(Section):
    def __init__(self, request: Request, inputs: tuple[str, ...], is_optional: bool = False) -> None:
        """Where R0 `is_optional`, a point that has none keeps its status."""
        model, outputs = request.model, request.outputs
        self._steady = steady = Steady(model, inputs, request.simulate.initial if request.simulate else None)
        self._outputs, self._is_optional = outputs, is_optional
        self.used_names = frozenset(steady.resolver.used)
        everything = (name for name in dict.fromkeys((*model.parameters, *inputs)) if name in self.used_names)
        self._elastic = tuple(everything if outputs.elasticities is True else outputs.elasticities or ())
        for key, parameters in (("critical", outputs.critical), ("elasticities", self._elastic)):
            with located(f"[outputs]: {key}"):
                for parameter in parameters:
                    steady.require_parameter(parameter)

        number, text = pa.float64(), pa.string()
        columns = {"R0": number}
        if outputs.equilibrium:
            names = (*model.compartments, *model.flow_names)
            columns |= {f"{state}_{name}": number for state in ("dfe", "eq") for name in names}
            columns["endemic_states"] = pa.int64()
        if outputs.growth_rate:
            columns["growth_rate"] = number
        for name in outputs.critical:
            columns |= {
                f"critical_{name}": number,
                f"critical_{name}_status": text,
                f"critical_{name}_side": text,
            }
            columns |= {f"R0_without_{name}": number, f"R0_limit_{name}": number}
        self.columns = columns | {f"elasticity_{name}": number for name in self._elastic}
        self.seconds_per_point = 1e-7 * len(self.columns) * (3 if steady.needs_panels else 1)
        self._kernel = Kernel(self._answer, 256)

    def _answer(self, values: Mapping[str, Array], effort: Effort) -> tuple[dict[str, Array], Array, Array]:
        """At one point: every column as a number, the status, and whether more effort could improve on them."""
        steady, outputs = self._steady, self._outputs
        found: dict[str, Array] = {}
        marks: list[Array] = []
        doubts: list[Array] = []

        def add(columns: Mapping[str, Any], status: Array) -> None:
            found.update(
                {
                    name: jnp.where(status <= Status.inaccurate, value, jnp.nan)
                    for name, value in columns.items()
                }
            )
            marks.append(status)
            doubts.append(status == Status.inaccurate)

        point = steady.at(values, effort)
        r0 = point.r0()
        add({"R0": r0.value}, r0.status)
        if outputs.equilibrium:
            free, endemic, count = point.states()
            add({f"dfe_{name}": value for name, value in free.values.items()}, free.status)
            add(
                {f"eq_{name}": value for name, value in endemic.values.items()} | {"endemic_states": count},
                endemic.status,
            )
        if outputs.growth_rate:
            growth = point.growth_rate()
            add({"growth_rate": growth.value}, jnp.maximum(growth.status, r0.status))
        for name in outputs.critical:
            threshold = point.critical(name)
            columns = {
                f"critical_{name}": threshold.value,
                f"critical_{name}_status": threshold.outcome,
                f"critical_{name}_side": jnp.where(
                    threshold.outcome == Status.ok, threshold.is_safe_above, jnp.nan
                ),
                f"R0_without_{name}": threshold.at_lowest,
                f"R0_limit_{name}": threshold.at_highest,
            }
            add(columns, jnp.where(r0.status == Status.invalid, r0.status, threshold.status))
            doubts.append(~threshold.is_settled)
        if self._elastic:
            slopes = point.elasticities(self._elastic)
            add(
                {f"elasticity_{name}": slope for name, slope in zip(self._elastic, slopes, strict=True)},
                r0.status,
            )
        status = largest(marks).astype(jnp.int32)
        is_doubtful = jnp.any(jnp.stack(doubts)) & (status != Status.invalid)
        return {name: jnp.asarray(found[name], float) for name in self.columns}, status, is_doubtful

    def __call__(self, points: Points) -> Found:
        table, status, is_doubtful = found = self._kernel(points, effort=EFFORTS[0])
        further = EFFORTS[1:] if self._steady.needs_panels else ()
        if further and points.expected * is_doubtful.mean() >= _WORTH_ANOTHER_KERNEL:
            further = (NARROW_PANELS, *further)
        for effort in further:
            if len(again := np.flatnonzero(is_doubtful)):
                set_rows(found, again, self._kernel(points.take(again), effort=effort))
        if self._is_optional:
            table = {name: np.where(status == Status.ok, column, np.nan) for name, column in table.items()}
            status = np.zeros_like(status)
        return Found(status, {name: self._typed(name, table[name]) for name in self.columns})

    def _typed(self, name: str, values: np.ndarray) -> Any:
        if self.columns[name] == pa.float64():
            return values
        is_known = ~np.isnan(values)
        codes = np.where(is_known, values, 0)
        if self.columns[name] == pa.int64():
            return counts(codes, is_known)
        return words(codes, _SIDES, is_known) if name.endswith("_side") else statuses(codes, is_known)


class NoReproductionNumber(Section):
    """For a sweep that only simulates a model that has no R0."""

    def __init__(self) -> None:
        self.columns = {"R0": pa.float64()}

    def __call__(self, points: Points) -> Found:
        return Found(np.zeros(points.count, np.int32), {"R0": np.full(points.count, np.nan)})
