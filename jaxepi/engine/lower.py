"""From a listing to the graph, loops and branches included.

Lanes run a loop together until the last has finished. One that finishes sooner is masked: its state stands still.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine import arrays, elementwise, indexing, reductions
from jaxepi.engine.arrays import SMALL, Array, Place, built, flat
from jaxepi.engine.graph import BOOL, INDEX, Graph, Index, Node, Unsupported
from jaxepi.engine.listing import Equation, Listing, Value
from jaxepi.numerics.lanes import ANY_LANE

_RULES = indexing.RULES | reductions.RULES
# These read an entry of an operand more than once.
_REPEATING = {"broadcast_in_dim", "dot_general", "gather", "while", "scan", "cond"}
_MOST_PASSES = 8  # of a scan that is written out
_MOST_UNROLLED = 30_000  # entries that it then computes


class Program(NamedTuple):
    """A kernel in the intermediate form. Its arguments are the listing's inputs, and then its outputs."""

    writes: list[Node]  # of the outputs
    arguments: int


def lowered(listing: Listing, shared: int) -> Program:
    """Applies each primitive's rule. It raises `Unsupported` at one that has none, or if the graph is too large.

    The last `shared` inputs are the same for all points. Every other argument has a first axis of points.
    """
    graph, count = Graph(), len(listing.inputs)
    if _steps_in_time(listing):
        graph.most_unrolled //= 8  # what comes before the loop takes longer to compile than to run

    def position(value: Value, place: Place, is_shared: bool = False) -> Index:
        return flat(place, value.shape) if is_shared else flat((graph.point, *place), (0, *value.shape))

    def given(number: int, value: Value) -> Array:
        memory = graph.argument(number, value.dtype, math.prod(value.shape))
        is_shared = number >= count - shared
        return built(
            graph, value.shape, value.dtype, lambda at: graph.load(memory, position(value, at, is_shared))
        )

    def written(number: int, value: Value, array: Array) -> Node:
        def write(at: Place, held: list[Node]) -> list[Node]:
            return [graph.store(held[0], position(value, at), array.at(at))]

        return arrays.over(value.shape, array.cost + 30, [graph.argument(number, value.dtype, 1)], write)[0]

    with np.errstate(all="ignore"):
        results = _Lowering(graph, graph.true).run(
            listing, [given(*pair) for pair in enumerate(listing.inputs)]
        )
        pairs = enumerate(zip(listing.outputs, results, strict=True), count)
        return Program([written(number, *pair) for number, pair in pairs], count + len(results))


class _Lowering(NamedTuple):
    graph: Graph
    active: Node  # the lanes that have not left an enclosing loop

    def run(self, listing: Listing, inputs: Sequence[Array]) -> list[Array]:
        known = dict(zip(listing.inputs, inputs, strict=True))

        def read(value: Value) -> Array:
            if value not in known:
                known[value] = arrays.of_constant(self.graph, value.constant)  # type: ignore[arg-type]
            return known[value]

        for step in listing.steps:
            results = self._apply(step, list(map(read, step.operands)))
            for value, array in zip(
                step.results, results if isinstance(results, list) else [results], strict=True
            ):
                is_read_again = len(value.readers) > 1 or not _REPEATING.isdisjoint(value.readers)
                if array.cost and (array.cost > 400 or is_read_again):
                    array = array.stored()
                known[value] = array
        return list(map(read, listing.outputs))

    def _apply(self, step: Equation, operands: list[Array]) -> Array | list[Array]:
        name, graph, result = step.primitive, self.graph, step.results[0]
        if name in elementwise.RULES:
            return _mapped(step, operands)
        if name in _RULES:
            return _RULES[name](step, *operands)
        match name:
            case "name" if step.settings["name"] == ANY_LANE:
                return arrays.of_nodes(graph, [(operands[0].at(()) & self.active).anywhere()], (), BOOL)
            case "name":
                return operands[0]
            case "iota":
                axis, zero = step.settings["dimension"], graph.constant(0, INDEX)
                return built(
                    graph, result.shape, result.dtype, lambda at: (zero + at[axis]).cast(result.dtype)
                )
            case "while":
                return self._while(operands, **step.settings)
            case "scan":
                return self._scan(step, operands)
            case "cond":
                return self._cond(step, operands[0].at(()).cast(INDEX), operands[1:])
        raise Unsupported(f"it has no rule for JAX's '{name}'")

    def _while(
        self,
        operands: list[Array],
        cond_jaxpr: Listing,
        cond_nconsts: int,
        body_jaxpr: Listing,
        body_nconsts: int,
    ) -> list[Array]:
        held = cond_nconsts + body_nconsts

        def flags(inner: _Lowering, state: list[Array]) -> Array:
            return inner.run(cond_jaxpr, operands[:cond_nconsts] + state)[0]

        def goes_on(inner: _Lowering, state: list[Array]) -> Node:
            return reduce(operator.or_, flags(inner, state).nodes())

        def body(inner: _Lowering, state: list[Array], _: Node) -> tuple[Node, list[Array]]:
            following = inner.run(body_jaxpr, operands[cond_nconsts:held] + state)
            if cond_jaxpr.outputs[
                0
            ].shape:  # under `vmap`, each entry of the first axes has its own condition
                following = list(map(partial(_where_flagged, flags(inner, state)), following, state))
            return goes_on(inner, following), following

        is_joint, outside = _is_joint(cond_jaxpr), self.graph.most_unrolled
        self.graph.most_unrolled = Graph().most_unrolled if is_joint else outside
        results = self._repeated(goes_on(self, operands[held:]), operands[held:], body, is_joint)
        self.graph.most_unrolled = outside
        return results

    def _repeated(
        self, starts: Node, firsts: list[Array], body: Callable[..., Any], is_joint: bool
    ) -> list[Array]:
        """`body` gives whether to go on, and the next state. A loop `is_joint` if all lanes agree on that."""
        state = _State(firsts)

        def joint(nodes: list[Node]) -> list[Node]:
            goes_on, nexts = body(self, state.inside(nodes[1:]), nodes[0])
            return [goes_on, *state.following(nodes[1:], nexts)]

        def masked(nodes: list[Node]) -> list[Node]:
            active = nodes[1]
            goes_on, nexts = body(_Lowering(self.graph, active), state.inside(nodes[2:], active), nodes[0])
            goes_on &= active
            return [goes_on.anywhere(), goes_on, *state.following(nodes[2:], nexts, active)]

        if is_joint:
            return state.after(self.graph.loop([starts, *state.nodes], joint)[1:])
        starts &= self.active
        return state.after(self.graph.loop([starts.anywhere(), starts, *state.nodes], masked)[2:])

    def _cond(self, step: Equation, which: Node, operands: list[Array]) -> list[Array]:
        """The cheapest branch is always computed. Each other is a loop that runs once, if a lane takes it."""
        branches, graph = step.settings["branches"], self.graph
        if which.op == "constant":
            return self.run(branches[int(which.data)], operands)
        cheapest = min(branches, key=lambda branch: len(branch.steps))
        results = self.run(cheapest, operands)
        for number, branch in enumerate(branches):

            def body(inner: _Lowering, state: list[Array], anchor: Node, branch: Listing = branch) -> tuple:
                def pinned(x: Array) -> Array:
                    if x.entries is None:
                        return dict(zip(results, state, strict=True)).get(x, x)  # noqa: B023
                    return arrays.of_nodes(
                        graph, [graph.pinned(n, anchor) for n in x.nodes()], x.shape, x.dtype
                    )

                return ~graph.true, inner.run(branch, list(map(pinned, operands)))

            if branch is not cheapest:
                results = self._repeated(which.to("eq", number), results, body, which.is_uniform)
        return results

    def _scan(self, step: Equation, operands: list[Array]) -> list[Array]:
        settings, graph = step.settings, self.graph
        body, length = settings["jaxpr"], settings["length"]
        held, carried = _scan_counts(settings)
        firsts, sequences = operands[held : held + carried], operands[held + carried :]

        def once(count: Index, state: list[Array]) -> tuple[Index, list[Array]]:
            index = length - 1 - count if settings["reverse"] else count
            return index, self.run(
                body, operands[:held] + state + [indexing.layer(x, index) for x in sequences]
            )

        if 0 < length <= _MOST_PASSES and length * _entries(body) <= _MOST_UNROLLED:
            rows = {}
            for count in range(length):
                index, results = once(count, firsts)
                firsts, rows[index] = results[:carried], results[carried:]
            return firsts + [
                indexing.stacked(column) for column in zip(*map(rows.get, range(length)), strict=True)
            ]

        state, counters = _State(firsts), _counters(body, held, firsts)
        tables = step.results[carried:]

        def advance(count: Node, nodes: list[Node]) -> list[Node]:
            inside = state.inside(nodes[len(tables) :])
            for place, first in counters.items():
                inside[place] = arrays.of_nodes(graph, [count.cast(first.dtype) + first], (), first.dtype)
            index, results = once(count, inside)
            filled = (
                indexing.overwritten(
                    arrays.in_memory(memory, table.shape),
                    indexing.stacked([row]),
                    (index, *[0] * len(row.shape)),
                ).memory
                for memory, table, row in zip(nodes, tables, results[carried:], strict=False)
            )
            return [*filled, *state.following(nodes[len(tables) :], results[:carried])]  # type: ignore[list-item]

        empties = [graph.empty(table.dtype, max(math.prod(table.shape), 1)) for table in tables]
        nodes = graph.counted(length, [*empties, *state.nodes], advance)
        return state.after(nodes[len(tables) :]) + list(
            map(arrays.in_memory, nodes, (x.shape for x in tables))
        )


def _is_joint(condition: Listing) -> bool:
    return bool(condition.steps) and condition.steps[-1].settings.get("name") == ANY_LANE


def _steps_in_time(listing: Listing) -> bool:
    """Whether it has a loop that all lanes take together, which only the long ones are."""
    inner = (
        setting
        for step in listing.steps
        for setting in step.settings.values()
        if isinstance(setting, Listing)
    )
    return _is_joint(listing) or any(map(_steps_in_time, inner))


def _entries(listing: Listing) -> float:
    """About how many operations it computes. One that loops is not worth writing out at any size."""
    if any(step.primitive in ("while", "scan") for step in listing.steps):
        return math.inf
    return sum(
        math.prod(step.results[0].shape) for step in listing.steps if step.primitive not in indexing.RULES
    )


def _scan_counts(settings: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_carry" in settings:
        return settings["num_consts"], settings["num_carry"]
    held, carried, _ = settings["ft_in"].unpack()  # later releases of JAX
    return len(held), len(carried)


def _counters(body: Listing, held: int, firsts: list[Array]) -> dict[int, Node]:
    """The states of a scan that only count its passes, as `fori_loop`'s does, each with its first value."""
    found = {}
    for step in body.steps:
        if step.primitive == "add" and step.operands[1].dtype.kind == "i" and not step.results[0].shape:
            for place, first in enumerate(firsts):
                is_own = (
                    step.operands[0] is body.inputs[held + place] and step.results[0] is body.outputs[place]
                )
                if is_own and step.operands[1].constant == 1:
                    found[place] = first.at(())
    return found


def _mapped(step: Equation, operands: list[Array]) -> Array:
    (function, cost), (result,), settings = elementwise.RULES[step.primitive], step.results, step.settings
    graph, size = operands[0].graph, math.prod(result.shape)
    if (
        all(x.entries is not None for x in operands)
        and size <= SMALL
        and size * cost <= arrays.MOST_WRITTEN_OUT
    ):
        columns = [np.broadcast_to(x.entries, result.shape).flat if size > 1 else x.nodes() for x in operands]  # type: ignore[arg-type]
        nodes = [function(settings, *row) for row in zip(*columns, strict=False)] if size else []
        return arrays.of_nodes(graph, nodes, result.shape, result.dtype)

    def entry(at: Place) -> Node:
        spread = (tuple(i if n > 1 else 0 for i, n in zip(at, x.shape, strict=False)) for x in operands)
        return function(settings, *(x.at(place) for x, place in zip(operands, spread, strict=True)))

    operands = [x.stored() if x.cost and x.size < size else x for x in operands]
    return built(graph, result.shape, result.dtype, entry, cost + sum(x.cost for x in operands))


class _State:
    """The arrays that a loop carries, as nodes: small ones entry by entry, and large ones in memory."""

    def __init__(self, firsts: list[Array]) -> None:
        self._firsts = firsts
        self.nodes = [node for first in firsts for node in self._nodes_of(first)]

    @staticmethod
    def _nodes_of(x: Array) -> list[Node]:
        return x.nodes() if x.size <= SMALL else [x.stored().memory]  # type: ignore[list-item]

    def after(self, nodes: list[Node]) -> list[Array]:
        rest = iter(nodes)
        return [
            arrays.of_nodes(x.graph, [next(rest) for _ in range(x.size)], x.shape, x.dtype)
            if x.size <= SMALL
            else x.updated(next(rest))
            for x in self._firsts
        ]

    def inside(self, nodes: list[Node], active: Node | None = None) -> list[Array]:
        return [
            x
            if x.memory is None
            else replace(x, origin=x.memory, guard=x.guard if active is None else active)
            for x in self.after(nodes)
        ]

    def following(self, nodes: list[Node], nexts: list[Array], active: Node | None = None) -> list[Node]:
        """The next state, in which the lanes that are not `active` keep what they had."""
        found = []
        for old, new in zip(self.inside(nodes, active), nexts, strict=True):
            guard = active if old.memory is None else None if new.origin is old.memory else old.guard
            found += self._nodes_of(new if guard is None else _blended(guard, new, old))
        return found


def _blended(guard: Node, new: Array, old: Array) -> Array:
    return built(
        new.graph, new.shape, new.dtype, lambda at: guard.choose(new.at(at), old.at(at)), new.cost + 1
    )


def _where_flagged(flags: Array, new: Array, old: Array) -> Array:
    def entry(at: Place) -> Node:
        return flags.at(at[: len(flags.shape)]).choose(new.at(at), old.at(at))

    return built(new.graph, new.shape, new.dtype, entry, new.cost + 1).stored()
