"""Where and how points are computed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxepi.engine.cache import Cache

if TYPE_CHECKING:
    from jaxepi.engine.lower import Program

ENGINES = ("auto", "native", "xla")
Arrays = Sequence[np.ndarray]
# Fills the outputs for so many points, from their inputs and the shared ones. Returns the points that it gave up on.
Launch = Callable[[int, Arrays, Arrays, Arrays], np.ndarray]


class Binary(NamedTuple):
    code: bytes
    scratch_bytes: int


class Card(Protocol):
    """A GPU. Its methods are thread-safe, and it is held only while a kernel runs on it."""

    def target(self) -> str:
        """Cards with the same target can share compiled code."""

    def compile(self, program: Program, real: np.dtype) -> Binary: ...

    def load(self, binary: Binary) -> Launch: ...

    def for_xla(self) -> Any:
        """The card as a device of JAX's, or None if JAX cannot use it."""


@dataclass
class Log:
    """What became of a sweep's kernels. Threads may add to it in any order."""

    engines: set[str] = field(default_factory=set)
    fallbacks: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Device:
    card: Card | None = None  # None is the processor, on the calling thread
    is_native: bool = False
    cache: Cache = field(default_factory=Cache)
    log: Log = field(default_factory=Log)


@dataclass(frozen=True)
class Points:
    values: Any  # a tree of arrays with a first axis of points: usually each input by its name
    count: int
    device: Device = field(default_factory=Device)
    expected: int = 1  # points in the whole sweep, which says how much compiling is worth

    def take(self, indices: np.ndarray) -> Points:
        return replace(self, values=rows(self.values, indices), count=len(indices))

    def given(self, values: Mapping[str, np.ndarray]) -> Points:
        return replace(self, values={**self.values, **values})

    def in_groups(self, size: int) -> list[Points]:
        if size >= self.count:
            return [self]
        return [self.take(np.arange(at, min(at + size, self.count))) for at in range(0, self.count, size)]


def rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda values: values[index], tree)


def set_rows(tree: Any, index: Any, values: Any) -> None:
    jax.tree.map(lambda every, some: every.__setitem__(index, some), tree, values)


def joined(trees: Sequence[Any]) -> Any:
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def by_key(keys: np.ndarray, function: Callable[[np.ndarray, int], Any]) -> Any:
    """`function(rows, key)` for the rows that share each key, put back in their order."""
    groups = {int(key): np.flatnonzero(keys == key) for key in np.unique(keys)}
    found = joined([function(chosen, key) for key, chosen in groups.items()])
    return found if len(groups) == 1 else rows(found, np.argsort(np.concatenate(list(groups.values()))))
