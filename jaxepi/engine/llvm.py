"""A schedule as LLVM's text: for a vector of points on a processor, or for one point in each thread of a GPU.

Every form has the same arguments:

    kernel(i32 first, i32 count, i64 fuel, ptr scratch, ptr arrays)

`arrays` is a table of addresses: the inputs, the outputs, and last one byte for each point that is set to 1 if the
point ran out of `fuel`, which only threads use. The vector form goes through the points from `first` to below
`count`. Thread k takes point `first` + k, if that is below `count`.

Scratch memory has the lane last, so that neighbouring lanes read neighbouring addresses. No fast-math flag is set,
because statuses depend on NaN.
"""

from __future__ import annotations

import struct
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxepi.engine.graph import BOOL, COMPARISONS, INDEX, Node
from jaxepi.engine.lower import Program
from jaxepi.engine.schedule import Action, Buffer, Copy, LoopAction, ProgramSchedule

WARP = 32  # threads whose scratch memory is interleaved
# "thread" is the GPU's form for a processor. It takes the thread's number as one more argument.
Form = Literal["vector", "gpu", "thread"]

_INTRINSICS = ("sqrt", "floor", "ceil", "trunc", "roundeven", "copysign", "fma", "abs")
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


class Assembly(NamedTuple):
    text: str
    scratch_bytes: int  # for each lane. Threads take them in whole warps
    operations: int


def source(program: Program, form: Form, lanes: int = 1) -> Assembly:
    schedule = ProgramSchedule(program)
    emitter = _Emitter(schedule, form, lanes)
    return Assembly(emitter.module(program.arguments), schedule.scratch_bytes, len(schedule.uses))


def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _in_memory(dtype: np.dtype) -> str:
    return "i8" if dtype == BOOL else _scalar(dtype)


def _literal(value: Any) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(value)).hex()
    return str(int(value.view(f"i{value.itemsize}")))


def _work(body: list[Action]) -> int:
    """The operations of one pass, inner loops aside."""
    return sum(action.source.like.size if isinstance(action, Copy) else 1 for action in body)


class _Emitter:
    def __init__(self, schedule: ProgramSchedule, form: Form, lanes: int) -> None:
        self.schedule, self.form, self.lanes = schedule, form, lanes
        self.pointer = "ptr addrspace(1)" if form == "gpu" else "ptr"
        self.stride = lanes if form == "vector" else WARP
        self.lines: list[str] = []
        self.heading: dict[str, None] = {}  # declarations and tables
        self.addresses: dict[Buffer, str] = {}
        self.entry: list[str] = []
        self.names: dict[Node, str] = {}
        self.label, self.count = "point", 0

    def module(self, arguments: int) -> str:
        pointer = self.pointer
        self.actions(self.schedule.body)
        signature = f"i32 %first, i32 %count, i64 %fuel, {pointer} noalias %scratch, {pointer} %arrays"
        if self.form == "vector":
            start = [
                "br label %point",
                "point:",
                f"%lead = phi i32 [%first, %entry], [%onward, %{self.label}]",
            ]
            end = [f"%onward = add i32 %lead, {self.lanes}", "%more = icmp slt i32 %onward, %count"]
            end += ["br i1 %more, label %point, label %end"]
            self.entry.insert(0, "%own = getelementptr i8, ptr %scratch, i64 0")
        else:
            start = ["%lead = add i32 %first, %thread", "%exists = icmp slt i32 %lead, %count"]
            start += ["br i1 %exists, label %point, label %end", "point:"]
            end = [
                "br label %end",
                "starved:",
                f"%flags.at = getelementptr i64, {pointer} %arrays, i32 {arguments}",
                f"%flags = load {pointer}, {pointer} %flags.at",
                f"%flag = getelementptr i8, {pointer} %flags, i32 %lead",
                f"store i8 1, {pointer} %flag",
                "br label %end",
            ]
            self.entry[:0] = self.thread_start()
            signature += ", i32 %thread" * (self.form == "thread")
        kind = "ptx_kernel void" if self.form == "gpu" else "void"
        bits = f'"min-legal-vector-width"="{64 * self.lanes}" "prefer-vector-width"="512"' * (
            self.form == "vector"
        )
        head = f"define {kind} @kernel({signature}) nounwind {bits} {{"
        body = ["entry:", *self.entry, *start, *self.lines, *end, "end:", "ret void", "}"]
        return "\n".join([*self.heading, head, *body])

    def thread_start(self) -> list[str]:
        lines = ["%tank = alloca i64", "store i64 %fuel, ptr %tank"]
        if self.form == "gpu":
            for register in ("tid", "ntid", "ctaid"):
                self.heading[f"declare i32 @llvm.nvvm.read.ptx.sreg.{register}.x()"] = None
                lines.append(f"%{register} = call i32 @llvm.nvvm.read.ptx.sreg.{register}.x()")
            lines += ["%earlier = mul i32 %ctaid, %ntid", "%thread = add i32 %earlier, %tid"]
        return [
            *lines,
            f"%lane = urem i32 %thread, {WARP}",
            "%warp = sub i32 %thread, %lane",
            "%warp.wide = zext i32 %warp to i64",
            f"%own.at = mul i64 %warp.wide, {self.schedule.scratch_bytes}",
            f"%own = getelementptr i8, {self.pointer} %scratch, i64 %own.at",
        ]

    def add(self, instruction: str) -> str:
        self.count += 1
        self.lines.append(f"%t{self.count} = {instruction}")
        return f"%t{self.count}"

    def is_wide(self, node: Node) -> bool:
        return self.lanes > 1 and not node.is_uniform

    def type(self, scalar: str, is_wide: bool) -> str:
        return f"<{self.lanes} x {scalar}>" if is_wide else scalar

    def value(self, node: Node, is_wide: bool = False) -> str:
        if node.op == "constant" and is_wide and node.dtype.kind == "f" and node.data != 0:
            # A whole vector in memory can be an operand, where a splat would take an instruction of its own.
            scalar, name = _scalar(node.dtype), f"@constant{node.number}"
            vector, align = self.type(scalar, True), f"align {self.lanes * node.dtype.itemsize}"
            self.heading[
                f"{name} = private constant {vector} splat ({scalar} {_literal(node.data)}), {align}"
            ] = None
            return self.add(f"load {vector}, ptr {name}, {align}, !invariant.load !{{}}")
        if node.op == "constant":
            return f"splat ({_scalar(node.dtype)} {_literal(node.data)})" if is_wide else _literal(node.data)
        name = self.names[node]
        return self.spread(name, _scalar(node.dtype)) if is_wide and node.is_uniform else name

    def spread(self, name: str, scalar: str) -> str:
        vector = self.type(scalar, True)
        one = self.add(f"insertelement {vector} poison, {scalar} {name}, i32 0")
        return self.add(
            f"shufflevector {vector} {one}, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def actions(self, body: list[Action]) -> None:
        for action in body:
            if isinstance(action, LoopAction):
                self.loop(action)
            elif isinstance(action, Copy):
                self.copy(action)
            elif action.op == "store":
                _, index, value = action.args
                self.store(self.schedule.buffer(action), index, action.data, value)
            elif action.op == "table":
                for offset, entry in enumerate(action.args):
                    self.store(self.schedule.buffer(action), action.graph.constant(0, INDEX), offset, entry)
            elif not action.size and action.op != "constant":
                self.names[action] = self.operation(action)

    def operation(self, node: Node) -> str:
        op, is_wide = node.op, self.is_wide(node)
        if op == "point":
            return self.points() if is_wide else "%lead"
        if op == "load":
            return self.load(node)
        first = node.args[0]
        if op == "any" and self.lanes > 1:
            bits = self.add(f"bitcast <{self.lanes} x i1> {self.value(first)} to i{self.lanes}")
            return self.add(f"icmp ne i{self.lanes} {bits}, 0")
        if op in ("any", "pin"):
            return self.value(first, is_wide)
        kind, own = first.dtype.kind, self.type(_scalar(node.dtype), is_wide)
        given = self.type(_scalar(first.dtype), is_wide)
        if kind == "f" and op in ("add", "sub") and (fused := self.fused(node, own)):
            return fused
        values = [self.value(arg, is_wide) for arg in node.args]
        sign = "s" if kind == "i" else "u"
        if op == "select":
            return self.add(f"select {given} {values[0]}, {own} {values[1]}, {own} {values[2]}")
        if op in ("convert", "bitcast"):
            word = "bitcast" if op == "bitcast" else _conversion(first.dtype, node.dtype)
            return self.add(f"{word} {given} {values[0]} to {own}")
        if op in _INTRINSICS:
            return self.call("fabs" if op == "abs" else op, node, values)
        if op in COMPARISONS:
            word = f"fcmp {_FLOAT_TESTS[op]}" if kind == "f" else f"icmp {sign * (op in ('lt', 'le'))}{op}"
        else:
            word = f"f{op}" if kind == "f" else {"quot": f"{sign}div", "rem": f"{sign}rem"}.get(op, op)
        return self.add(f"{word} {given} {', '.join(values)}")

    def points(self) -> str:
        """Spare lanes repeat the last point."""
        vector, steps = self.type("i32", True), ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        own = self.add(f"add {vector} {self.spread('%lead', 'i32')}, <{steps}>")
        last = self.spread(self.add("sub i32 %count, 1"), "i32")
        exists = self.add(f"icmp slt {vector} {own}, {last}")
        return self.add(f"select {self.type('i1', True)} {exists}, {vector} {own}, {vector} {last}")

    def call(self, function: str, node: Node, values: list[str]) -> str:
        is_wide = self.is_wide(node)
        own = self.type(_scalar(node.dtype), is_wide)
        name = f"@llvm.{function}.{f'v{self.lanes}' * is_wide}f{8 * node.dtype.itemsize}"
        self.heading[f"declare {own} {name}({', '.join([own] * len(values))})"] = None
        return self.add(f"call {own} {name}({', '.join(f'{own} {value}' for value in values)})")

    def fused(self, node: Node, own: str) -> str | None:
        """A sum with a product that nothing else reads, as one operation."""
        is_wide = self.is_wide(node)
        for side in (1, 0):
            product, other = node.args[side], node.args[1 - side]
            if product.op == "mul" and self.schedule.uses[product] == 1 and product.region == node.region:
                values = [self.value(arg, is_wide) for arg in (*product.args, other)]
                if node.op == "sub":
                    values[2 - 2 * side] = self.add(f"fneg {own} {values[2 - 2 * side]}")
                return self.call("fmuladd", node, values)
        return None

    def address(self, buffer: Buffer) -> str:
        if buffer not in self.addresses:
            name = self.addresses[buffer] = f"%b{len(self.addresses)}"
            pointer, like = self.pointer, buffer.like
            if buffer.is_scratch:
                lane = "0" if self.form == "vector" else "%lane"
                self.entry.append(
                    f"{name}.at = getelementptr i8, {pointer} %own, i64 {buffer.offset * self.stride}"
                )
                self.entry.append(
                    f"{name} = getelementptr {_in_memory(like.dtype)}, {pointer} {name}.at, i32 {lane}"
                )
            elif like.op == "argument":
                self.entry.append(f"{name}.at = getelementptr i64, {pointer} %arrays, i32 {like.data}")
                self.entry.append(f"{name} = load {pointer}, {pointer} {name}.at")
            else:
                name = self.addresses[buffer] = f"@table{len(self.addresses)}"
                content, space = "\\" + like.data.hex("\\"), pointer.removeprefix("ptr")
                self.heading[
                    f'{name} = private{space} constant [{len(like.data)} x i8] c"{content}", align 8'
                ] = None
        return self.addresses[buffer]

    def place(self, buffer: Buffer, index: str, offset: int, lane: int = 0) -> str:
        scalar, stride = _in_memory(buffer.like.dtype), self.stride if buffer.is_scratch else 1
        row = self.address(buffer)
        if index != "0":
            row = self.add(f"getelementptr [{stride} x {scalar}], {self.pointer} {row}, i32 {index}")
        offset = offset * stride + lane * buffer.is_scratch
        return self.add(f"getelementptr {scalar}, {self.pointer} {row}, i64 {offset}") if offset else row

    def places(self, buffer: Buffer, index: Node, offset: int) -> list[str]:
        """One address where the lanes lie side by side, and else one for each."""
        if not self.is_wide(index):
            return [self.place(buffer, self.value(index), offset)]
        vector = f"{self.type('i32', True)} {self.value(index)}"
        indices = (self.add(f"extractelement {vector}, i32 {lane}") for lane in range(self.lanes))
        return [self.place(buffer, own, offset, lane) for lane, own in enumerate(indices)]

    def load(self, node: Node) -> str:
        (array, index), scalar, is_wide = node.args, _in_memory(node.dtype), self.is_wide(node)
        places, whole = self.places(self.schedule.buffer(array), index, node.data), self.type(scalar, is_wide)
        if len(places) == 1:
            found = self.add(f"load {whole}, {self.pointer} {places[0]}, align {node.dtype.itemsize}")
        else:
            found = "poison"
            for lane, place in enumerate(places):
                one = self.add(f"load {scalar}, ptr {place}")
                found = self.add(f"insertelement {whole} {found}, {scalar} {one}, i32 {lane}")
        return (
            self.add(f"trunc {whole} {found} to {self.type('i1', is_wide)}") if node.dtype == BOOL else found
        )

    def store(self, buffer: Buffer, index: Node, offset: int, node: Node) -> None:
        scalar, is_wide = _in_memory(node.dtype), self.lanes > 1
        places = self.places(buffer, index, offset)
        whole, value = self.type(scalar, is_wide), self.value(node, is_wide)
        if node.dtype == BOOL:
            value = self.add(f"zext {self.type('i1', is_wide)} {value} to {whole}")
        if len(places) == 1:
            self.lines.append(
                f"store {whole} {value}, {self.pointer} {places[0]}, align {node.dtype.itemsize}"
            )
            return
        for lane, place in enumerate(places):
            one = self.add(f"extractelement {whole} {value}, i32 {lane}")
            self.lines.append(f"store {scalar} {one}, ptr {place}")

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def copy(self, copy: Copy) -> None:
        like, before, label = copy.target.like, self.label, f"copy{len(self.lines)}"
        scalar, is_wide, size = _in_memory(like.dtype), self.lanes > 1, like.dtype.itemsize
        self.lines.append(f"br label %{label}")
        self.begin(label)
        index = self.add(f"phi i32 [0, %{before}], [%{label}.next, %{label}]")
        kind = self.type(scalar, is_wide and copy.source.is_scratch)
        value = self.add(f"load {kind}, {self.pointer} {self.place(copy.source, index, 0)}, align {size}")
        value = self.spread(value, scalar) if is_wide and not copy.source.is_scratch else value
        target = self.place(copy.target, index, 0)
        self.lines.append(
            f"store {self.type(scalar, is_wide)} {value}, {self.pointer} {target}, align {size}"
        )
        self.lines.append(f"%{label}.next = add i32 {index}, 1")
        more = self.add(f"icmp slt i32 %{label}.next, {like.size}")
        self.lines.append(f"br i1 {more}, label %{label}, label %{label}.end")
        self.begin(f"{label}.end")

    def loop(self, block: LoopAction) -> None:
        loop, label, states = block.loop, f"loop{block.loop.region}", [x for x in block.states if not x.size]
        firsts = [self.value(loop.firsts[state.data], self.is_wide(state)) for state in states]
        self.lines.append(f"br i1 {firsts[0]}, label %{label}, label %{label}.end")
        before = self.label
        self.begin(label)
        self.names |= {state: f"%s{state.number}" for state in states}
        self.lines.append("")  # for the states, once their next values have names
        heading = len(self.lines) - 1
        if self.form != "vector":
            self.burn(_work(block.body), label)
        self.actions(block.body)
        nexts = [self.value(loop.nexts[state.data], self.is_wide(state)) for state in states]
        self.lines.append(f"br i1 {nexts[0]}, label %{label}, label %{label}.end")
        joins = {
            state.data: f"phi {self.type(_scalar(state.dtype), self.is_wide(state))} "
            f"[{first}, %{before}], [{following}, %{self.label}]"
            for state, first, following in zip(states, firsts, nexts, strict=True)
        }
        self.lines[heading] = "\n".join(f"{self.names[state]} = {joins[state.data]}" for state in states)
        self.begin(f"{label}.end")
        self.names |= {result: self.add(joins[result.data]) for result in block.results if not result.size}

    def burn(self, work: int, label: str) -> None:
        left = self.add(f"sub i64 {self.add('load i64, ptr %tank')}, {work}")
        self.lines.append(f"store i64 {left}, ptr %tank")
        self.lines.append(f"br i1 {self.add(f'icmp slt i64 {left}, 0')}, label %starved, label %{label}.fed")
        self.begin(f"{label}.fed")


def _conversion(old: np.dtype, new: np.dtype) -> str:
    if old.kind == "f":
        return (
            ("fpext" if new.itemsize > old.itemsize else "fptrunc")
            if new.kind == "f"
            else f"fpto{'su'[new.kind == 'u']}i"
        )
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if new.itemsize > old.itemsize:
        return "sext" if old.kind == "i" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"
