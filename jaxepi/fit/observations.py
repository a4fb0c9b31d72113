"""What a model predicts for each column of data."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.expression import TIME, Expr, name, names_in, rewrite, size, walk
from jaxepi.model.names import Resolver
from jaxepi.model.parse import parse
from jaxepi.model.scope import Scope
from jaxepi.simulate.columns import CUMULATIVE
from jaxepi.simulate.problem import Simulation
from jaxepi.simulate.section import Simulate


class Windows(NamedTuple):
    """Where predictions are wanted. A flow is counted from each window's start to its end."""

    times: np.ndarray  # all that the simulation must save
    starts: np.ndarray  # indices into the times
    ends: np.ndarray

    @classmethod
    def between(cls, starts: np.ndarray, ends: np.ndarray) -> "Windows":
        times = np.union1d(starts, ends)
        return cls(times, np.searchsorted(times, starts), np.searchsorted(times, ends))


def interval_starts(data_times: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A row's count covers the time since the row before it, or since 0.

    Between rows a window is as long as the next row's, and beyond them as the last's.
    """
    edges = np.union1d(0, data_times)
    after = np.clip(np.searchsorted(edges, ends), 1, len(edges) - 1)
    return np.where(ends == edges[after], edges[after - 1], ends - np.diff(edges)[after - 1])


class Observations:
    def __init__(
        self, model: Model, inputs: Collection[str], observe: Mapping[str, str], simulate: Simulate
    ) -> None:
        self._model = model
        # A formula of flows is worked out from what the simulation saves, and any other inside it.
        flows = {*model.flow_names, *(CUMULATIVE.of(flow).name for flow in model.flow_names)}
        places = {column: f"[fit]: observe.{column}" for column in observe}
        resolver = Resolver(model, inputs)
        inside: dict[Any, Any] = {}
        resolver.known += sorted(flows)
        self._formulas: list[Expr] = []
        for column, text in observe.items():
            with located(places[column]):
                tree = parse(text)
            if names_in(tree).isdisjoint(flows):
                resolver.formula(text, places[column])
                self._formulas.append(Expr("saved", data=f"observed {len(inside)}"))
                inside[places[column]] = text
            else:
                self._formulas.append(self._of_flows(tree, flows, resolver, places[column], text))
        self.simulation = Simulation(model, inputs, simulate, inside)
        self.used_names = frozenset(resolver.used | self.simulation.resolver.used)
        self.is_counted = np.array(
            [
                any(node.op == "saved" and node.data in model.flow_names for node in walk(one))
                for one in self._formulas
            ]
        )

    @staticmethod
    def _of_flows(tree: Expr, flows: set[str], resolver: Resolver, place: str, text: str) -> Expr:
        def marked(node: Expr) -> Expr:
            return Expr("saved", data=node.data) if node.op == "name" and node.data in flows else node

        formula = resolver.tree(rewrite(tree, marked), place, text)
        if formula.has_age or any(node.op in ("lag", "integral") for node in walk(tree, formula)):
            raise InputError(
                f"{place}: beside a flow, a formula may read parameters, `t` and compartments, but not `a`, "
                "lag() or integral(). For a delay in reporting, add a compartment that people leave `after` it"
            )
        return formula

    def predicted(self, values: Mapping[str, Array], saved: Array, windows: Windows) -> Array:
        """From the inputs and a trace's values at `windows.times`: by window and observed column."""
        columns = dict(zip(self.simulation.structure.columns, jnp.moveaxis(saved, -1, 0), strict=True))
        at_ends = {column: path[windows.ends] for column, path in columns.items()}
        known: dict[Expr, Any] = {name(word): value for word, value in values.items()}
        known |= {Expr("saved", data=column): path for column, path in at_ends.items()}
        known |= {size(compartment): at_ends[compartment] for compartment in self._model.compartments}
        for flow in self._model.flow_names:
            total = CUMULATIVE.of(flow).name
            known[Expr("saved", data=flow)] = at_ends[total] - columns[total][windows.starts]
        scope = Scope(known | {TIME: jnp.asarray(windows.times[windows.ends])})
        shape = windows.ends.shape
        return jnp.stack([jnp.broadcast_to(scope(formula), shape) for formula in self._formulas], -1)
