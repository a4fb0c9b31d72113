"""The engine's intermediate form: scalar operations, arrays in memory, and loops, for one point.

Every node is a pure value, and equal nodes are one node. A node belongs to the innermost loop in which it changes.
So common subexpressions are shared, invariants leave their loops, and what no result needs is never emitted.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COMPARISONS = ("lt", "le", "eq", "ne")
_MOST_NODES = 400_000  # more would take minutes to compile

_FOLDS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "xor", *COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "div": np.divide, "sqrt": np.sqrt, "floor": np.floor},
    **{"ceil": np.ceil, "roundeven": np.rint, "trunc": np.trunc, "copysign": np.copysign},
}


class Unsupported(Exception):
    """The engine cannot compile this function, which XLA must then run."""


def operation(op: str) -> Callable[..., Node]:
    return lambda node, *others: node.to(op, *others)


def _reflected(op: str) -> Callable[..., Node]:
    return lambda node, other: node.like(other).to(op, node)


class Node:
    """A scalar, or with a `size` an array in memory. It `is_uniform` if it is the same at every point."""

    __slots__ = ("args", "data", "dtype", "graph", "is_uniform", "number", "op", "region", "size")

    def __init__(
        self, graph: Graph, op: str, args: tuple[Node, ...], dtype: Any, data: Any = None, size: int = 0
    ) -> None:
        self.graph, self.op, self.args, self.dtype, self.data, self.size = graph, op, args, dtype, data, size
        self.number = next(graph.numbers)  # operands come before their users
        self.region = 0  # the loop that it changes in; inner loops have higher numbers
        self.is_uniform = True
        for arg in args:
            self.is_uniform &= arg.is_uniform
            if arg.region > self.region:
                self.region = arg.region
        if self.number > _MOST_NODES:
            raise Unsupported("the kernel is too large")

    def to(self, op: str, *others: Any) -> Node:
        """An operation on this and further operands, which may be plain numbers."""
        return self.graph.apply(op, self, *map(self.like, others))

    __add__, __sub__, __mul__, __truediv__ = map(operation, ("add", "sub", "mul", "div"))
    __and__, __or__, __lt__, __le__ = map(operation, ("and", "or", "lt", "le"))
    __neg__, __abs__ = map(operation, ("neg", "abs"))
    __rsub__, __rtruediv__, __gt__, __ge__ = map(_reflected, ("sub", "div", "lt", "le"))
    __radd__, __rmul__ = __add__, __mul__

    def __invert__(self) -> Node:
        return self.to("xor", ~self.dtype.type(0))

    def like(self, value: Any) -> Node:
        return value if type(value) is Node else self.graph.constant(value, self.dtype)

    def choose(self, yes: Any, no: Any) -> Node:
        """`yes` where this is true, and else `no`. One of them may be a plain number."""
        yes, no = (yes, yes.like(no)) if type(yes) is Node else (no.like(yes), no)
        if self.op == "constant" or yes is no:
            return yes if yes is no or self.data else no
        if yes.dtype == BOOL:
            return (self & yes) | (~self & no)
        return self.graph.node("select", (self, yes, no), yes.dtype)

    def cast(self, dtype: Any, op: str = "convert") -> Node:
        """The same value in another type, or with `bitcast` the same bits."""
        if dtype == self.dtype:
            return self
        if self.op == "constant":
            value = self.data.astype(dtype) if op == "convert" else self.data.view(dtype)
            return self.graph.constant(value, dtype)
        return self.to("ne", 0) if dtype == BOOL else self.graph.node(op, (self,), np.dtype(dtype))

    def anywhere(self) -> Node:
        """Whether this is true in any lane."""
        if self.is_uniform:
            return self
        node = self.graph.node("any", (self,), BOOL)
        node.is_uniform = True
        return node


Index = int | Node


class Loop(NamedTuple):
    """While the first of the `states` is true, each takes its value from `nexts`."""

    region: int
    states: Sequence[Node]
    firsts: Sequence[Node]
    nexts: Sequence[Node]


class Graph:
    def __init__(self) -> None:
        self.numbers, self._regions = itertools.count(), itertools.count(1)
        self._nodes: dict[Hashable, Node] = {}
        self.most_unrolled = 600  # operations in the body of a loop over an array
        self.true = self.constant(True, BOOL)
        self.point = self._private(Node(self, "point", (), INDEX))

    def node(self, op: str, args: tuple[Node, ...], dtype: Any, data: Any = None, size: int = 0) -> Node:
        key = op, args, dtype, data
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(self, op, args, dtype, data, size)
        return node

    def constant(self, value: Any, dtype: Any) -> Node:
        dtype = np.dtype(dtype)
        value = dtype.type(value)
        key = dtype, value.tobytes()
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(self, "constant", (), dtype, value)
        return node

    def apply(self, op: str, *args: Node) -> Node:
        """An operation, simplified only in ways that keep every NaN and infinity."""
        first, last = args[0], args[-1]
        dtype = BOOL if op in COMPARISONS else first.dtype
        if op in ("add", "mul", "and", "or", "xor", "eq", "ne") and (
            first.op == "constant" or (last.op != "constant" and first.number > last.number)
        ):
            first, last = args = last, first
        if last.op == "constant":
            if first.op == "constant" and op in _FOLDS:
                return self.constant(_FOLDS[op](*(arg.data for arg in args)), dtype)
            if len(args) == 2 and (simpler := _with_constant(op, first, last)) is not None:
                return simpler
        elif first is last and op in ("and", "or"):
            return first
        return self.node(op, args, dtype)

    def argument(self, place: int, dtype: Any, size: int) -> Node:
        """An array of the caller's, which holds all points."""
        return self.node("argument", (), dtype, place, size)

    def constants(self, values: np.ndarray) -> Node:
        return self.node("constants", (), values.dtype, values.tobytes(), values.size)

    def empty(self, dtype: Any, size: int) -> Node:
        return self._private(self.node("empty", (), dtype, size, size))

    def table(self, entries: Sequence[Node]) -> Node:
        if all(entry.op == "constant" for entry in entries):
            return self.constants(np.array([entry.data for entry in entries]))
        return self._private(self.node("table", tuple(entries), entries[0].dtype, None, len(entries)))

    def _private(self, node: Node) -> Node:
        """Each point has its own."""
        node.is_uniform = False
        return node

    def load(self, array: Node, index: Index) -> Node:
        moving, offset = self._split(index)
        if moving.op == "constant" and array.op == "table":
            return array.args[offset]
        return self.node("load", (array, moving), array.dtype, offset)

    def store(self, array: Node, index: Index, value: Node) -> Node:
        """The array with one entry replaced. The emitter does it in place where it can."""
        moving, offset = self._split(index)
        return self._private(self.node("store", (array, moving, value), array.dtype, offset, array.size))

    def _split(self, index: Index) -> tuple[Node, int]:
        """An index as a part that moves and a fixed offset, so that neighbours share their address."""
        if isinstance(index, Node) and index.op == "add" and index.args[1].op == "constant":
            return index.args[0], int(index.args[1].data)
        if isinstance(index, Node) and index.op != "constant":
            return index, 0
        return self.constant(0, INDEX), int(index.data if isinstance(index, Node) else index)

    def loop(
        self, firsts: Sequence[Node], body: Callable[[list[Node]], Sequence[Node]], uniform: int = 1
    ) -> list[Node]:
        """The states when the first of them has become false. The first `uniform` are the same in all lanes."""
        if firsts[0].op == "constant" and not firsts[0].data:
            return list(firsts)
        region = next(self._regions)
        states = [
            Node(self, "state", (), first.dtype, place, first.size) for place, first in enumerate(firsts)
        ]
        for place, state in enumerate(states):
            state.region, state.is_uniform = region, place < uniform
        loop = Loop(region, states, firsts, body(states))
        node = Node(self, "loop", (*firsts, *_read_from_outside(loop)), None, loop)
        results = []
        for state, first, following in zip(states, firsts, loop.nexts, strict=True):
            result = Node(self, "result", (node,), state.dtype, state.data, state.size)
            result.is_uniform = state.is_uniform
            results.append(first if following is state else result)
        return results

    def counted(
        self, count: int, firsts: Sequence[Node], body: Callable[[Node, list[Node]], Sequence[Node]]
    ) -> list[Node]:
        """`body(index, states)` for each index from 0 to below `count`."""

        def step(states: list[Node]) -> list[Node]:
            return [states[1] < count - 1, states[1] + 1, *body(states[1], states[2:])]

        return self.loop([self.constant(count > 0, BOOL), self.constant(0, INDEX), *firsts], step, 2)[2:]

    def pinned(self, value: Node, state: Node) -> Node:
        """The value, but what is computed from it stays inside the loop that `state` belongs to."""
        return value if value.op == "constant" else self.node("pin", (value, state), value.dtype)


def _with_constant(op: str, value: Node, constant: Node) -> Node | None:
    number, kind = constant.data, value.dtype.kind
    if (op in ("add", "sub", "or", "xor") and number == 0) or (op in ("mul", "div", "quot") and number == 1):
        return value
    if kind == "b" and op in ("and", "or"):
        return value if op == "and" and number else constant
    if op == "div" and abs(math.frexp(number)[0]) == 0.5 and np.isfinite(1 / number):
        return value * (1 / number)
    if op == "ne" and number == 0 and value.op == "convert" and value.args[0].dtype == BOOL:
        return value.args[0]
    if kind == "i" and op == "mul" and number == 0:
        return constant
    if kind == "i" and op in ("add", "mul") and value.op == "add" and value.args[1].op == "constant":
        inner, offset = value.args
        return inner + (offset + constant) if op == "add" else inner * constant + offset * constant
    return None


def _read_from_outside(loop: Loop) -> list[Node]:
    seen, waiting, outside = set(), list(loop.nexts), []
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            if node.region == loop.region:
                waiting += node.args
            else:
                outside.append(node)
    return outside
