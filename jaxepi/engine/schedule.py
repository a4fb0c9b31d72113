"""The order in which a program's nodes are computed, and the memory that its arrays take.

An update overwrites its array when nothing reads the old one afterwards, and works on a copy otherwise. Arrays whose
lives do not overlap share their place in the scratch memory.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from jaxepi.engine.graph import Loop, Node
from jaxepi.engine.lower import Program


@dataclass(eq=False)
class Buffer:
    """Each lane has its own scratch memory. Arguments and tables of constants are common to all."""

    like: Node  # an array of its type and size
    is_scratch: bool = True
    first: int = 0  # its life, as places in the schedule
    last: int = 0
    offset: int = 0  # in bytes, for each lane

    @property
    def bytes(self) -> int:
        return -(-self.like.size * self.like.dtype.itemsize // 8) * 8


class Copy(NamedTuple):
    source: Buffer
    target: Buffer


class LoopAction(NamedTuple):
    """A loop, with those of its states that are needed."""

    loop: Loop
    states: list[Node]
    results: list[Node]
    body: list[Action]


Action = Node | Copy | LoopAction


class ProgramSchedule:
    def __init__(self, program: Program) -> None:
        self.uses: Counter[Node] = Counter()
        self._buffers: dict[Node, Buffer] = {}
        self._regions: defaultdict[int, list[Node]] = defaultdict(list)
        self._loops: dict[int, Node] = {}  # by region
        self._states: defaultdict[Node, set[int]] = defaultdict(set)
        self._results: defaultdict[Node, list[Node]] = defaultdict(list)
        self._operands: dict[Node, list[Node]] = {}
        self._scratch: list[Buffer] = []
        self._clock = 0
        self._mark(program.writes)
        self.body = self._region(0, set())
        self.scratch_bytes = self._allocate()

    def _mark(self, roots: list[Node]) -> None:
        """Find all that the roots need. A loop keeps only the states that something reads."""
        waiting = list(roots)

        def keep(loop: Node, place: int) -> None:
            if place not in self._states[loop]:
                self._states[loop].add(place)
                waiting.extend(
                    group[place] for group in (loop.data.states, loop.data.firsts, loop.data.nexts)
                )

        while waiting:
            node = waiting.pop()
            self.uses[node] += 1
            if self.uses[node] > 1:
                continue
            self._regions[node.region].append(node)
            if node.op == "result":
                loop = self._loops[node.args[0].data.region] = node.args[0]
                self._results[loop].append(node)
                keep(loop, 0)
                keep(loop, node.data)
            elif node.op == "state":
                keep(self._loops[node.region], node.data)
            if node.op != "loop":
                waiting += node.args

    def _operands_of(self, node: Node) -> list[Node] | tuple[Node, ...]:
        if node.op != "loop":
            return node.args
        if node not in self._operands:
            loop, states = node.data, sorted(self._states[node])
            read = [loop.nexts[place] for place in states]
            read += (arg for inner in self._regions[loop.region] for arg in self._operands_of(inner))
            outside = dict.fromkeys(arg for arg in read if arg.region != loop.region)
            self._operands[node] = [*(loop.firsts[place] for place in states), *outside]
        return self._operands[node]

    def _region(self, region: int, kept: set[Node]) -> list[Action]:
        """`kept` are the arrays that must still be whole at its end."""
        nodes, body = sorted(self._regions[region], key=lambda node: node.number), list[Action]()
        readers: defaultdict[Node, list[Node]] = defaultdict(list)
        is_placed: dict[Node, bool] = {}  # false while a node waits for its operands
        for node in nodes:
            for operand in self._operands_of(node):
                if operand.size:
                    readers[operand].append(node)

        def place(node: Node) -> None:
            if node in is_placed or node.region != region:
                return
            is_placed[node], operands = False, self._operands_of(node)
            for operand in operands:
                place(operand)
            if node.op == "loop":
                states = [node.data.states[k] for k in sorted(self._states[node])]
                for state in (state for state in states if state.size):
                    self._buffers[state] = writable(node, node.data.firsts[state.data])
                body.append(self._block(node, states))
            elif node.op == "store":
                self._buffers[node] = writable(node, node.args[0])
            if node.op not in ("loop", "result", "state", "empty"):
                body.append(node)
            self._touch(
                self.buffer(x) for x in (node, *operands) if x.size and (x.op != "empty" or node.op == "load")
            )
            is_placed[node] = True

        def must_wait(reader: Node) -> bool:
            """Whether it needs, however indirectly, a node that is being placed."""
            seen, waiting = set(), [reader]
            while waiting:
                if (node := waiting.pop()) in seen or node.region != region or is_placed.get(node):
                    continue
                if node in is_placed:
                    return True
                seen.add(node)
                waiting += self._operands_of(node)
            return False

        def writable(writer: Node, array: Node) -> Buffer:
            """The buffer in which `writer` may change the array."""
            if array.op == "empty":
                return self._new(array)
            others = [reader for reader in readers[array] if reader is not writer]
            is_own = array.region == region and array.op != "constants" and array not in kept
            if is_own and len(readers[array]) == len(others) + 1 and not any(map(must_wait, others)):
                for reader in others:
                    place(reader)
                return self.buffer(array)
            body.append(Copy(self.buffer(array), copy := self._new(array)))
            return copy

        for node in nodes:
            place(node)
        return body

    def _block(self, node: Node, states: list[Node]) -> LoopAction:
        loop: Loop = node.data
        carried = {self._buffers[state]: loop.nexts[state.data] for state in states if state.size}
        body, copies = self._region(loop.region, set(carried.values())), []
        for target, source in ((target, self.buffer(array)) for target, array in carried.items()):
            if source is not target and source in carried:  # states that trade places
                body.append(Copy(source, source := self._new(source.like)))
            copies += [Copy(source, target)] if source is not target else []
        self._touch([*carried, *(copy.source for copy in copies)])
        for result in self._results[node]:
            if result.size:
                self._buffers[result] = self._buffers[loop.states[result.data]]
        return LoopAction(loop, states, self._results[node], [*body, *copies])

    def buffer(self, array: Node) -> Buffer:
        if array not in self._buffers:
            is_given = array.op in ("argument", "constants")
            self._buffers[array] = Buffer(array, is_scratch=False) if is_given else self._new(array)
        return self._buffers[array]

    def _new(self, like: Node) -> Buffer:
        self._scratch.append(Buffer(like, first=self._clock, last=self._clock))
        return self._scratch[-1]

    def _touch(self, buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            buffer.last = self._clock
        self._clock += 1

    def _allocate(self) -> int:
        """Each buffer takes the first gap among those that are alive when it is born."""
        alive: list[Buffer] = []
        for buffer in self._scratch:
            alive = sorted(
                (other for other in alive if other.last >= buffer.first), key=lambda other: other.offset
            )
            for other in alive:
                if buffer.offset + buffer.bytes > other.offset:
                    buffer.offset = other.offset + other.bytes
            alive.append(buffer)
        return max((buffer.offset + buffer.bytes for buffer in self._scratch), default=0)
