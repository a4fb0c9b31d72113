"""The rules for primitives that move entries about. Each says where an entry of its result comes from."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxepi.engine import arrays
from jaxepi.engine.arrays import SMALL, Array, Place, as_index, built, flat, over, places
from jaxepi.engine.elementary import maximum, minimum
from jaxepi.engine.elementwise import combining
from jaxepi.engine.graph import INDEX, Index, Node, Unsupported
from jaxepi.engine.listing import Equation

_MOST_FOLLOWED = 1024  # entries of an array that is updated at fixed places, and so needs no memory


def _view(source: Array, shape: tuple[int, ...], origin: Callable[[Place], Iterable[Index]]) -> Array:
    return built(source.graph, shape, source.dtype, lambda at: source.at(tuple(origin(at))), source.cost)


def _broadcast(step: Equation, x: Array) -> Array:
    axes = list(zip(step.settings["broadcast_dimensions"], x.shape, strict=True))
    return _view(x, step.results[0].shape, lambda at: [at[axis] if size > 1 else 0 for axis, size in axes])


def _slice(step: Equation, x: Array) -> Array:
    starts, strides = step.settings["start_indices"], step.settings["strides"] or [1] * len(x.shape)
    return _view(x, step.results[0].shape, lambda at: map(lambda i, k, j: i * k + j, at, strides, starts))


def _transposed(x: Array, order: Sequence[int]) -> Array:
    back = np.argsort(order)
    return _view(x, tuple(x.shape[axis] for axis in order), lambda at: [at[axis] for axis in back])


def _reversed(step: Equation, x: Array) -> Array:
    axes = step.settings["dimensions"]
    return _view(x, x.shape, lambda at: [x.shape[k] - 1 - i if k in axes else i for k, i in enumerate(at)])


def _reshape(step: Equation, x: Array) -> Array:
    shape = step.results[0].shape
    if step.primitive == "reshape" and step.settings["dimensions"] is not None:
        x = _transposed(x, step.settings["dimensions"])
    if x.entries is not None:
        return arrays.of_nodes(x.graph, x.nodes(), shape, x.dtype)
    if [size for size in shape if size != 1] != [size for size in x.shape if size != 1]:
        return arrays.in_memory(x.stored().memory, shape) if x.size else _view(x, shape, tuple)  # type: ignore[arg-type]

    def origin(at: Place) -> list[Index]:
        moving = (index for index, size in zip(at, shape, strict=True) if size != 1)
        return [0 if size == 1 else next(moving) for size in x.shape]

    return _view(x, shape, origin)


def _shifted(at: Place, axis: int, shift: Index) -> Place:
    return (*at[:axis], at[axis] + shift, *at[axis + 1 :])


def _split(step: Equation, x: Array) -> list[Array]:
    axis, starts = step.settings["axis"], itertools.accumulate(map(int, step.settings["sizes"]), initial=0)
    return [
        _view(x, result.shape, lambda at, start=start: _shifted(at, axis, start))  # type: ignore[misc]
        for result, start in zip(step.results, starts, strict=False)
    ]


def layer(x: Array, index: Index, axis: int = 0) -> Array:
    return _view(x, x.shape[:axis] + x.shape[axis + 1 :], lambda at: (*at[:axis], index, *at[axis:]))


def stacked(layers: Sequence[Array], axis: int = 0) -> Array:
    shape = (*layers[0].shape[:axis], 1, *layers[0].shape[axis:])
    return _joined([_view(one, shape, lambda at: at[:axis] + at[axis + 1 :]) for one in layers], axis)


def _joined(pieces: Sequence[Array], axis: int) -> Array:
    first = pieces[0]
    starts = list(itertools.accumulate((piece.shape[axis] for piece in pieces), initial=0))
    shape = (*first.shape[:axis], starts[-1], *first.shape[axis + 1 :])
    if all(piece.entries is not None for piece in pieces) and math.prod(shape) <= _MOST_FOLLOWED:
        entries = np.concatenate([piece.entries for piece in pieces], axis)  # type: ignore[misc]
        return arrays.of_nodes(first.graph, list(entries.flat), shape, first.dtype)
    whole = arrays.in_memory(first.graph.empty(first.dtype, math.prod(shape)), shape)
    for piece, start in zip(pieces, starts, strict=False):
        whole = overwritten(whole, piece, _shifted((0,) * len(shape), axis, start))
    return whole


def _pad(step: Equation, x: Array, filler: Array) -> Array:
    shape, widths = step.results[0].shape, step.settings["padding_config"]
    if any(low < 0 or high < 0 or inner for low, high, inner in widths):
        raise Unsupported("it has no rule for padding that crops or spreads")
    return overwritten(_view(filler, shape, lambda _: ()), x, tuple(int(low) for low, _, _ in widths))


def _clamped(start: Node, highest: int) -> Index:
    return as_index(minimum(maximum(start, 0), highest).cast(INDEX)) if highest else 0


def _corner(x: Array, shape: Sequence[int], starts: Sequence[Array]) -> Place:
    rooms = (whole - part for whole, part in zip(x.shape, shape, strict=True))
    return tuple(_clamped(start.at(()), room) for start, room in zip(starts, rooms, strict=True))


def _added(one: Place, other: Place) -> Place:
    return tuple(i + j for i, j in zip(one, other, strict=True))


def _dynamic_slice(step: Equation, x: Array, *starts: Array) -> Array:
    corner = _corner(x, step.results[0].shape, starts)
    return _view(x, step.results[0].shape, lambda at: _added(corner, at))


def overwritten(x: Array, block: Array, corner: Place) -> Array:
    """With a block put in, whose first entry goes to `corner`."""
    if (
        Node not in map(type, corner)
        and x.memory is None
        and x.size <= _MOST_FOLLOWED
        and block.size <= SMALL
    ):
        entries = np.fromiter(x.nodes(), object).reshape(x.shape)
        for place, node in zip(places(block.shape), block.nodes(), strict=True):
            entries[_added(corner, place)] = node
        return arrays.of_nodes(x.graph, list(entries.flat), x.shape, x.dtype)
    return _written(x, block, lambda at: (_added(corner, at), x.graph.true), None)


def _written(
    x: Array, updates: Array, target: Callable[[Place], tuple[Place, Node]], combine: str | None
) -> Array:
    """With each update put where `target` says, if it says that the place exists."""
    graph = x.graph

    def merged(old: Node, at: Place, is_wanted: Node) -> Node:
        new = updates.at(at)
        return is_wanted.choose(combining(combine)(old, new) if combine else new, old)

    if x.entries is not None and x.size <= SMALL and x.size * updates.size <= 4 * SMALL:
        nodes = x.nodes()
        for at in places(updates.shape):
            place, exists = target(at)
            for number, other in enumerate(places(x.shape)):
                is_hit = exists
                for index, own in zip(place, other, strict=True):
                    is_hit &= index.to("eq", own) if isinstance(index, Node) else index == own
                nodes[number] = merged(nodes[number], at, is_hit)
        return arrays.of_nodes(graph, nodes, x.shape, x.dtype)

    def write(at: Place, held: list[Node]) -> list[Node]:
        place, exists = target(at)
        index, is_wanted = flat(place, x.shape), exists if x.guard is None else exists & x.guard
        return [graph.store(held[0], index, merged(graph.load(held[0], index), at, is_wanted))]

    return x.updated(over(updates.shape, updates.cost + 4, [x.stored().memory], write)[0])  # type: ignore[list-item]


def _window(
    x: Array, indices: Array, numbers: Sequence[Sequence[int]], sizes: Sequence[int], at: Place
) -> tuple[Place, Node]:
    """The place in `x` that an entry of a gather or a scatter stands for, and whether its window lies inside."""
    window_axes, dropped, indexed, batch_axes, index_batch_axes = numbers
    batch = tuple(index for axis, index in enumerate(at) if axis not in window_axes)
    kept = (axis for axis in range(len(x.shape)) if axis not in dropped and axis not in batch_axes)
    place: list[Index] = [0] * len(x.shape)
    for axis, own in zip(kept, window_axes, strict=True):
        place[axis] = at[own]
    for axis, own in zip(batch_axes, index_batch_axes, strict=True):
        place[axis] = batch[own]
    is_inside = x.graph.true
    for column, axis in enumerate(indexed):
        start, highest = indices.at((*batch, column)), x.shape[axis] - sizes[axis]
        is_inside &= (start >= 0) & (start <= highest)
        place[axis] = _clamped(start, highest) + place[axis]
    return tuple(place), is_inside


def _gather(step: Equation, x: Array, indices: Array) -> Array:
    settings = step.settings
    fills = settings["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def entry(at: Place) -> Node:
        place, is_inside = _window(x, indices, settings["dimension_numbers"], settings["slice_sizes"], at)
        return is_inside.choose(x.at(place), settings["fill_value"]) if fills else x.at(place)

    return built(x.graph, step.results[0].shape, x.dtype, entry, x.cost + indices.cost + 6)


def _scatter(step: Equation, x: Array, indices: Array, updates: Array) -> Array:
    numbers = step.settings["dimension_numbers"]
    drops = step.settings["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    window_axes, dropped, _, batch_axes, _ = numbers
    widths = (updates.shape[axis] for axis in window_axes)
    sizes = [1 if axis in (*dropped, *batch_axes) else next(widths) for axis in range(len(x.shape))]

    def target(at: Place) -> tuple[Place, Node]:
        place, is_inside = _window(x, indices, numbers, sizes, at)
        return place, is_inside if drops else x.graph.true

    return _written(x, updates, target, step.primitive.partition("-")[2] or None)


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "transpose": lambda step, x: _transposed(x, step.settings["permutation"]),
    "rev": _reversed,
    "reshape": _reshape,
    "squeeze": _reshape,
    "split": _split,
    "unstack": lambda step, x: [layer(x, k, step.settings["axis"]) for k in range(len(step.results))],
    "stack": lambda step, *layers: stacked(layers, step.settings["axis"]),
    "concatenate": lambda step, *pieces: _joined(pieces, step.settings["dimension"]),
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda _, x, block, *starts: overwritten(
        x, block, _corner(x, block.shape, starts)
    ),
    "gather": _gather,
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _scatter),
    **dict.fromkeys(("scatter-min", "scatter-max"), _scatter),
}
