"""The rules for primitives that combine entries: sums and the like, products of matrices, and sorting."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from jaxepi.engine import arrays
from jaxepi.engine.arrays import Array, Place, built, flat, over, places, unrolled
from jaxepi.engine.elementary import is_nan
from jaxepi.engine.elementwise import combining, sorts_before
from jaxepi.engine.graph import INDEX, Graph, Node, Unsupported
from jaxepi.engine.listing import Equation, Value

_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_MOST_SORTED = 1024


def _neutral(op: str, dtype: np.dtype) -> Any:
    if op not in ("max", "min") or dtype.kind == "b":
        return ~dtype.type(0) if op == "and" else op in ("mul", "min")
    lowest, highest = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return lowest if op == "max" else highest


def _folded(
    graph: Graph,
    result: Value,
    extents: Sequence[int],
    op: str,
    term: Callable[[Place, Place], Node],
    cost: int,
) -> Array:
    """Each entry combines `term(its place, inner place)` over the inner places."""
    at_once, combine = unrolled(graph, extents, cost), combining(op)

    def entry(at: Place) -> Node:
        if math.prod(extents) == at_once > 0:
            terms = [term(at, inner) for inner in places(extents)]
            chains = 1 + len(terms) // 10  # which a processor works on side by side
            return reduce(combine, (reduce(combine, terms[first::chains]) for first in range(chains)))
        neutral = graph.constant(_neutral(op, result.dtype), result.dtype)
        return over(extents, cost, [neutral], lambda inner, held: [combine(held[0], term(at, inner))])[0]

    return built(graph, result.shape, result.dtype, entry, at_once * (cost + 1) + 4 * (at_once == 1))


def _woven(outer: Place, inner: Place, axes: Sequence[int]) -> Place:
    """The place that has `inner` on these axes, and `outer` on the others."""
    given, rest = dict(zip(axes, inner, strict=True)), iter(outer)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(len(outer) + len(inner)))


def _reduce(step: Equation, x: Array) -> Array:
    axes, op = step.settings["axes"], _OPERATIONS[step.primitive.removeprefix("reduce_")]
    extents = [x.shape[axis] for axis in axes]
    return _folded(x.graph, step.results[0], extents, op, lambda at, k: x.at(_woven(at, k, axes)), x.cost)


def _product(step: Equation, x: Array, y: Array) -> Array:
    (summed, summed_y), (batch, batch_y) = step.settings["dimension_numbers"]
    result, count = step.results[0], len(batch)
    own = len(x.shape) - len(summed)  # the result's axes that come from x

    def term(at: Place, inner: Place) -> Node:
        left = x.at(_woven(at[count:own], at[:count] + inner, (*batch, *summed)))
        right = y.at(_woven(at[own:], at[:count] + inner, (*batch_y, *summed_y)))
        return left.cast(result.dtype) * right.cast(result.dtype)

    return _folded(x.graph, result, [x.shape[axis] for axis in summed], "add", term, x.cost + y.cost)


def _arg_extreme(step: Equation, x: Array) -> Array:
    """The first of the largest or least entries, or the first NaN."""
    (axis,), graph, result = step.settings["axes"], x.graph, step.results[0]

    def entry(at: Place) -> Node:
        def compare(inner: Place, held: list[Node]) -> list[Node]:
            value, (best, index) = x.at(_woven(at, inner, [axis])), held
            is_better = value > best if step.primitive == "argmax" else value < best
            if x.dtype.kind == "f":
                is_better |= is_nan(value) & ~is_nan(best)
            return [is_better.choose(value, best), is_better.choose(inner[0], index)]

        first = [x.at(_woven(at, (0,), [axis])), graph.constant(0, INDEX)]
        return over([x.shape[axis]], x.cost + 6, first, compare)[1].cast(result.dtype)

    return built(
        graph, result.shape, result.dtype, entry, unrolled(graph, [x.shape[axis]], x.cost + 6) * (x.cost + 6)
    )


def _cumulative(step: Equation, x: Array) -> Array:
    axis, graph, op = step.settings["axis"], x.graph, _OPERATIONS[step.primitive.removeprefix("cum")]
    length, others, combine = x.shape[axis], x.shape[:axis] + x.shape[axis + 1 :], combining(op)
    neutral = graph.constant(_neutral(op, x.dtype), x.dtype)

    def place_of(at: Place, inner: Place) -> Place:
        return _woven(at, (length - 1 - inner[0],) if step.settings["reverse"] else inner, [axis])

    if x.size <= arrays.SMALL:
        entries = np.empty(x.shape, object)
        for at in places(others):
            total = neutral
            for place in (place_of(at, (index,)) for index in range(length)):
                entries[place] = total = combine(total, x.at(place))
        return arrays.of_nodes(graph, list(entries.flat), x.shape, x.dtype)

    def line(at: Place, held: list[Node]) -> list[Node]:
        def add(inner: Place, held: list[Node]) -> list[Node]:
            total = combine(held[1], x.at(place_of(at, inner)))
            return [graph.store(held[0], flat(place_of(at, inner), x.shape), total), total]

        return over([length], x.cost + 1, [*held, neutral], add)[:1]

    return arrays.in_memory(over(others, 1000, [graph.empty(x.dtype, x.size)], line)[0], x.shape)


def _exchanges(count: int) -> np.ndarray:
    """Batcher's (1968) merge exchange: pairs of places which, put in order one after another, sort any list."""
    pairs = []
    top = p = 1 << max(count - 1, 1).bit_length() - 1
    while p:
        q, r, d = top, 0, p
        while d:
            pairs += [(i, i + d) for i in range(count - d) if i & p == r]
            q, r, d = q // 2, p, q - p
        p //= 2
    return np.array(pairs, INDEX).reshape(-1, 2)


def _sort(step: Equation, x: Array, *others: Array) -> list[Array]:
    axis, graph = step.settings["dimension"], x.graph
    if others or x.shape[axis] > _MOST_SORTED:
        raise Unsupported(f"it sorts only single lists of up to {_MOST_SORTED} numbers")
    pairs = arrays.of_constant(graph, _exchanges(x.shape[axis]))

    def exchange(at: Place, held: list[Node]) -> list[Node]:
        ends = ((arrays.as_index(pairs.at((at[-1], side))),) for side in (0, 1))
        low, high = (flat(_woven(at[:-1], end, [axis]), x.shape) for end in ends)
        first, second = graph.load(held[0], low), graph.load(held[0], high)
        swaps = sorts_before(second, first)
        memory = graph.store(held[0], low, swaps.choose(second, first))
        return [graph.store(memory, high, swaps.choose(first, second))]

    shape = (*x.shape[:axis], *x.shape[axis + 1 :], pairs.shape[0])
    return [arrays.in_memory(over(shape, 100, [x.stored().memory], exchange)[0], x.shape)]  # type: ignore[list-item]


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": _reduce for name in _OPERATIONS},
    **{f"cum{name}": _cumulative for name in ("sum", "prod", "max", "min")},
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "dot_general": _product,
    "sort": _sort,
}
