"""Arrays while they are being lowered: each is a function from an index to a scalar node.

A small array is worked out entry by entry, and so lives in registers. A large one stays a function, which fuses it
into whatever reads it, until it is read more than once: then a loop writes it to memory.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.engine.graph import Graph, Index, Node

Place = tuple[Any, ...]  # each a plain number, or a node
SMALL = 64  # entries
MOST_WRITTEN_OUT = 1500  # operations for a whole small array


@dataclass(eq=False)
class Array:
    graph: Graph
    shape: tuple[int, ...]
    dtype: np.dtype
    at: Callable[[Place], Node]
    cost: int = 0  # operations that each reading of an entry emits, loads aside
    entries: np.ndarray | None = None
    memory: Node | None = None
    # If it was made from a loop's state by updates alone: that state, and the lanes that may change it.
    origin: Node | None = None
    guard: Node | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nodes(self) -> list[Node]:
        return list(map(self.at, places(self.shape)) if self.entries is None else self.entries.flat)

    def stored(self) -> Array:
        """The same array, in memory."""
        if self.memory is not None:
            return self
        graph = self.graph
        if self.entries is not None:
            return in_memory(graph.table(self.nodes()), self.shape)

        def fill(place: Place, held: list[Node]) -> list[Node]:
            return [graph.store(held[0], flat(place, self.shape), self.at(place))]

        return in_memory(
            over(self.shape, self.cost, [graph.empty(self.dtype, self.size)], fill)[0], self.shape
        )

    def updated(self, memory: Node) -> Array:
        return replace(in_memory(memory, self.shape), origin=self.origin, guard=self.guard)


def places(shape: Sequence[int]) -> Any:
    return itertools.product(*map(range, shape))


def flat(place: Place, shape: Sequence[int]) -> Index:
    """Row by row. The fixed part is added last, where a load can take it as an offset."""
    moving: Any = 0
    fixed, stride = 0, 1
    for index, length in zip(reversed(place), reversed(shape), strict=True):
        if isinstance(index, Node) and index.op == "add" and index.args[1].op == "constant":
            index, fixed = index.args[0], fixed + int(index.args[1].data) * stride
        if isinstance(index, Node):
            moving = moving + index * stride
        else:
            fixed += index * stride
        stride *= length
    return moving + fixed


def as_index(node: Node) -> Index:
    return int(node.data) if node.op == "constant" else node


def in_memory(memory: Node, shape: tuple[int, ...]) -> Array:
    graph = memory.graph
    return Array(
        graph, shape, memory.dtype, lambda place: graph.load(memory, flat(place, shape)), memory=memory
    )


def of_nodes(graph: Graph, nodes: Sequence[Node], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    entries: Any = np.fromiter(nodes, object, len(nodes)).reshape(shape)

    def at(place: Place) -> Node:
        if Node not in map(type, place):
            return entries[place]
        moving = tuple(index for index in place if isinstance(index, Node))
        reached = entries[tuple(slice(None) if isinstance(index, Node) else index for index in place)]
        options, index = list(reached.flat), flat(moving, reached.shape)
        if len(set(options)) == 1:
            return options[0]
        if len(options) > 4 or isinstance(index, int) or index.is_uniform:
            return graph.load(graph.table(options), index)
        chosen = options[0]
        for number, option in enumerate(options[1:], 1):
            chosen = index.to("eq", number).choose(option, chosen)
        return chosen

    return Array(graph, shape, dtype, at, entries=entries)


def of_constant(graph: Graph, values: np.ndarray) -> Array:
    def at(place: Place) -> Node:
        if Node in map(type, place):
            return graph.load(graph.constants(values), flat(place, values.shape))
        return graph.constant(values[place], values.dtype)

    return built(graph, values.shape, values.dtype, at)


def built(
    graph: Graph, shape: tuple[int, ...], dtype: Any, at: Callable[[Place], Node], cost: int = 0
) -> Array:
    """The array whose entries `at` gives, at the cost of so many operations each."""
    size = math.prod(shape)
    if size <= 1 or (size <= SMALL and size * cost <= MOST_WRITTEN_OUT):
        return of_nodes(graph, list(map(at, places(shape))), shape, dtype)
    return Array(graph, shape, dtype, at, cost)


def unrolled(graph: Graph, shape: Sequence[int], cost: int) -> int:
    """How many entries one pass of a loop over this shape takes: its last axes, while the code stays short."""
    count = 1
    for length in reversed(shape):
        if (length > 1 and count * length * (cost + 2) > graph.most_unrolled) or count * length > SMALL:
            break
        count *= length
    return count


def over(
    shape: Sequence[int], cost: int, held: list[Node], step: Callable[[Place, list[Node]], list[Node]]
) -> list[Node]:
    """`held = step(place, held)` at every place in turn."""
    at_once = unrolled(held[0].graph, shape, cost)

    def nested(outer: Place, held: list[Node]) -> list[Node]:
        rest = shape[len(outer) :]
        if math.prod(rest) <= at_once:
            for inner in places(rest):
                held = step(outer + inner, held)
            return held
        if rest[0] == 1:
            return nested((*outer, 0), held)
        return held[0].graph.counted(rest[0], held, lambda index, held: nested((*outer, index), held))

    return nested((), held)
