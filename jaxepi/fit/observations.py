"""What a model predicts for each column of data."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, located
from jaxepi.model import Model
from jaxepi.model.across import across, own
from jaxepi.model.expression import TIME, Expr, name, names_in, rewrite, size, walk
from jaxepi.model.names import Resolver
from jaxepi.model.parse import parse
from jaxepi.model.scope import Scope
from jaxepi.model.strata import array_input
from jaxepi.simulation.columns import CUMULATIVE
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.section import Simulate


class Windows(NamedTuple):
    """Where predictions are wanted. A flow is counted from each window's start to its end."""

    times: np.ndarray  # all that the simulation must save
    starts: np.ndarray  # indices into the times
    ends: np.ndarray

    @classmethod
    def between(cls, starts: np.ndarray, ends: np.ndarray) -> "Windows":
        times = np.union1d(starts, ends)
        return cls(times, np.searchsorted(times, starts), np.searchsorted(times, ends))


def interval_starts(data_times: np.ndarray, ends: np.ndarray, has_first_count: bool = True) -> np.ndarray:
    """A row's count covers the time since the row before it, or since 0.

    Between rows a window is as long as the next row's, and beyond them as the last's. A first row without a count only
    marks where the second's begins, so windows up to it are no longer than that one.
    """
    edges = np.union1d(0.0, data_times)
    if not has_first_count and len(edges) > 2:
        edges[0] = max(0, 2 * edges[1] - edges[2])
    after = np.clip(np.searchsorted(edges, ends), 1, len(edges) - 1)
    return np.where(ends == edges[after], edges[after - 1], ends - np.diff(edges)[after - 1])


class FlowNames:
    """Looks up the names of formulas in which a flow's name is an input, even where a parameter has it too.

    `flows` gives the flow that each such word counts, and `others` are further inputs.
    """

    def __init__(
        self, model: Model, inputs: Collection[str], flows: Mapping[str, str], others: Collection[str] = ()
    ) -> None:
        self.aliases = {word: word + "_saved" * (word in (*model._words, *inputs)) for word in flows}
        strata = {self.aliases[word]: model._flow_strata[flow] for word, flow in flows.items()}
        saved = [array_input(alias) if own else alias for alias, own in strata.items()]
        self._own = {*strata, *saved, *others}
        grouped = {alias: own for alias, own in strata.items() if own}
        self.resolver = Resolver(model, [*inputs, *saved, *others], totals=grouped)

    @property
    def used(self) -> frozenset[str]:
        return frozenset(self.resolver.used - self._own)

    def resolved(self, tree: Expr, place: str, text: str) -> Expr:
        def marked(node: Expr) -> Expr:
            return name(self.aliases.get(node.data, node.data)) if node.op == "name" else node

        return self.resolver.tree(rewrite(tree, marked), place, text)


class Observations:
    def __init__(
        self, model: Model, inputs: Collection[str], observe: Mapping[str, str], simulate: Simulate
    ) -> None:
        # A formula of flows is worked out from what the simulation saves, and any other inside it.
        flows = {flow: flow for flow in model.flow_names} | {
            CUMULATIVE.of(flow).name: flow for flow in model.flow_names
        }
        names = FlowNames(model, inputs, flows)
        self._aliases = names.aliases
        places = {column: f"[fit]: observe.{column}" for column in observe}
        inside: dict[Any, Any] = {}
        self._formulas: list[Expr] = []
        for column, text in observe.items():
            with located(places[column]):
                tree = parse(text)
            if names_in(tree).isdisjoint(flows):
                names.resolver.formula(text, places[column])
                self._formulas.append(name(f"observed {len(inside)}"))
                inside[places[column]] = text
            else:
                self._formulas.append(self._of_flows(tree, names, places[column], text))
        self.simulation = Simulation(model, inputs, simulate, inside)
        self.used_names = names.used | self.simulation.resolver.used
        counts = {
            spelling
            for flow in model.flow_names
            for spelling in (self._aliases[flow], array_input(self._aliases[flow]))
        }
        self.is_counted = np.array([not names_in(one).isdisjoint(counts) for one in self._formulas])

    def _of_flows(self, tree: Expr, names: FlowNames, place: str, text: str) -> Expr:
        formula = names.resolved(tree, place, text)
        if formula.has_age or any(node.op in ("lag", "integral") for node in walk(tree, formula)):
            raise InputError(
                f"{place}: beside a flow, a formula may read parameters, `t` and compartments, but not `a`, "
                "lag() or integral(). For a delay in reporting, add a compartment that people leave `after` it"
            )
        return formula

    def predicted(self, values: Mapping[str, Array], saved: Array, windows: Windows) -> Array:
        """From the inputs and a solution's values at `windows.times`: by window and observed column."""
        equations, packing = self.simulation.equations, self.simulation.structure.saved

        def in_window(values: Mapping[str, Array], start: Array, end: Array, time: Array) -> Array:
            inputs = Scope.of(values)
            known = (
                inputs.known
                | {TIME: time}
                | {name(word): end[packing.places[word]] for word in packing.strata if " " in word}
            )
            for compartment in equations.compartments:
                known[size(compartment)] = own(
                    packing.by_group(end, compartment), packing.strata[compartment], inputs
                )
            for flow in equations.flow_names:
                total = CUMULATIVE.of(flow).name
                for alias, row in ((self._aliases[flow], end - start), (self._aliases[total], end)):
                    known |= {
                        name(alias): row[packing.places[total]],
                        name(array_input(alias)): packing.by_group(row, total),
                    }
            return jnp.stack(list(map(Scope(known), self._formulas)))

        rows = saved[windows.starts], saved[windows.ends], jnp.asarray(windows.times[windows.ends])
        return across(equations.strata, lambda values: jax.vmap(partial(in_window, values))(*rows), values)
