"""Paths in the directed graph of a model's compartments. An edge is a pair of names, from the first to the second."""

from collections.abc import Collection, Hashable, Iterable
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def reached(starts: Iterable[Node], edges: Collection[tuple[Node, Node]]) -> set[Node]:
    """All that a path leads to from the starts, which are among them."""
    found = set(starts)
    while further := {end for start, end in edges if start in found} - found:
        found |= further
    return found


def strong_components(
    nodes: Collection[Node], edges: Collection[tuple[Node, Node]]
) -> list[tuple[Node, ...]]:
    """The largest sets in which a path leads from each node to every other. They keep the order of `nodes`."""
    reach = {node: reached([node], edges) for node in nodes}
    components = (tuple(end for end in nodes if end in reach[node] and node in reach[end]) for node in nodes)
    return list(dict.fromkeys(components))
