"""Formulas as immutable trees. Equal trees are one object, and constants are folded as they are built."""

from __future__ import annotations

import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np

from jaxepi.errors import InputError

MAX_DEPTH = 150
SIGNALS = ("size", "integral", "lag")  # what a formula can read of the population
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_not")
ROUNDINGS = ("floor", "ceil")
OF_GROUPS = ("whole", "along", "pick", "dot")  # see `indexed`
PROFILES = ("steps", "lines")


class Expr:
    """An operation, named as in NumPy, with its operands and any plain `data` (a number or a name)."""

    op: str
    args: tuple[Expr, ...]
    data: Any
    depth: int
    leaves: frozenset[Expr]  # the inputs, age, time and signals that it reads directly
    has_age: bool
    has_time: bool
    has_state: bool
    indices: frozenset[Any]  # of groups, but for those that it sums over

    _interned: ClassVar[weakref.WeakValueDictionary[tuple, Expr]] = weakref.WeakValueDictionary()
    _lock = threading.Lock()

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
        with cls._lock:
            node = cls._interned.get((op, args, data))
            if node is None:
                node = super().__new__(cls)
                node._describe(op, args, data)
                cls._interned[op, args, data] = node
            return node

    def _describe(self, op: str, args: tuple[Expr, ...], data: Any) -> None:
        self.op, self.args, self.data = op, args, data
        self.depth = 1 + max((arg.depth for arg in args), default=0)
        if self.depth > MAX_DEPTH:
            raise InputError(f"the formula, with all that it uses, is nested more than {MAX_DEPTH} deep")
        is_leaf = op in ("name", "age", "time", *SIGNALS)
        self.leaves = frozenset([self]) if is_leaf else frozenset().union(*(arg.leaves for arg in args))
        self.indices = frozenset(data[:1] if op == "index" else ()).union(*(arg.indices for arg in args))
        if op in ("sum", "along"):
            self.indices -= {data}
            self.leaves = frozenset(leaf for leaf in self.leaves if leaf.data != data.key)
        kinds = {leaf.op for leaf in self.leaves}
        self.has_age, self.has_time = "age" in kinds, "time" in kinds
        self.has_state = not kinds.isdisjoint(SIGNALS)

    def __reduce__(self) -> tuple:
        return Expr, (self.op, self.args, self.data)

    def __lt__(self, other: Expr) -> bool:
        """JAX sorts the keys of a dict, so formulas need an order, and the same one in every process."""
        return self._rank() < other._rank()

    def _rank(self) -> tuple:
        return self.depth, self.op, str(self.data), self.args

    def __repr__(self) -> str:
        parts = ([] if self.data is None else [self.data]) + list(self.args)
        return f"{self.op}({', '.join(map(str, parts))})"

    @property
    def is_dynamic(self) -> bool:
        """Whether it can change while a simulation runs, other than by ageing."""
        return self.has_time or self.has_state

    @property
    def is_fixed(self) -> bool:
        """Whether the parameters alone decide it."""
        return not (self.has_age or self.is_dynamic)

    def __add__(self, other: Expr) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr) -> Expr:
        return apply("subtract", self, other)

    def __mul__(self, other: Expr) -> Expr:
        return apply("multiply", self, other)

    def __truediv__(self, other: Expr) -> Expr:
        return apply("divide", self, other)

    def __neg__(self) -> Expr:
        return apply("negative", self)


def constant(value: float) -> Expr:
    return Expr("constant", data=float(value) + 0.0)


def name(identifier: str) -> Expr:
    return Expr("name", data=identifier)


def size(compartment: str) -> Expr:
    return Expr("size", data=compartment)


ZERO, ONE, AGE, TIME = constant(0), constant(1), Expr("age"), Expr("time")


def apply(op: str, *args: Expr, data: Any = None) -> Expr:
    """The node for an operation, simplified where an operand makes that certain."""
    if op == "where" and (args[0].op == "constant" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    if data is None and op != "lag" and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(getattr(np, op)(*(np.float64(arg.data) for arg in args)))
    operation: tuple[Any, ...] = op, *args
    match operation:
        case ("whole" | "along" | "pick", array, *_) if array is ZERO:
            return ZERO
        case ("multiply" | "logical_and" | "dot", left, right) if ZERO in (left, right):
            return ZERO
        case ("multiply", left, right) if ONE in (left, right):
            return right if left is ONE else left
        case ("add", left, right) if ZERO in (left, right):
            return right if left is ZERO else left
        case ("subtract", left, right) if right is ZERO or left is right:
            return ZERO if left is right else left
        case ("divide", left, right) if left is ZERO or right is ONE:
            return left
        case ("power", left, right) if right in (ZERO, ONE):
            return ONE if right is ZERO else left
        case ("lag", value, delay) if delay is ZERO or value.is_fixed:
            return value
    if op in ("subtract", "log") and any(arg.has_state for arg in args):
        return _without_cancellation(op, *args) or Expr(op, args, data)
    if op == "divide" and args[1].has_age:
        args = args[0], _as_divisor(args[1])
    return Expr(op, args, data)


def _without_cancellation(op: str, *args: Expr) -> Expr | None:
    """1 - exp(-b*I), 1 - (1-p)^I, 1 - K/(K+I) and log(1 + b*I), so that a few cases do not round to none."""
    if op == "log":
        excess = _over_one(args[0])
        return excess and apply("log1p", excess)
    if ONE not in args:
        return None
    other = args[1] if args[0] is ONE else args[0]
    if other.op == "divide" and other.args[1].op == "add" and other.args[0] in other.args[1].args:
        part, whole = other.args
        if part.has_state:
            return None
        rest = whole.args[1] if whole.args[0] is part else whole.args[0]
        return (rest if args[0] is ONE else -rest) / whole
    if other.op == "exp":
        logarithm = other.args[0]
    elif other.op == "power" and other.args[1].has_state:
        # A base of 0 has no logarithm, and 0*inf is not a number.
        logarithm = other.args[1] * apply("maximum", apply("log", other.args[0]), constant(-1e30))
    elif other.op == "power" and _over_one(other.args[0]) and _is_negative(other.args[1]):
        logarithm = other.args[1] * apply("log", other.args[0])
    else:
        return None
    return -apply("expm1", logarithm) if args[0] is ONE else apply("expm1", logarithm)


def _as_divisor(node: Expr) -> Expr:
    """With no cancellation in its factors. Integrals begin at an age where a/(1 - exp(-a)) would divide by 0."""
    if node.op == "subtract" and node.has_age:
        return _without_cancellation(node.op, *node.args) or node
    if node.op in ("multiply", "power", "sqrt", "negative"):
        return Expr(node.op, tuple(map(_as_divisor, node.args)), node.data)
    return node


def _is_negative(node: Expr) -> bool:
    return node.op == "negative" or (node.op == "constant" and node.data < 0)


def _over_one(node: Expr) -> Expr | None:
    """The x of 1 + x."""
    if node.op == "add" and ONE in node.args:
        return node.args[1] if node.args[0] is ONE else node.args[0]
    return -node.args[1] if node.op == "subtract" and node.args[0] is ONE else None


def total(terms: Iterable[Expr]) -> Expr:
    return pairwise(operator.add, list(terms) or [ZERO])


def pairwise(join: Callable[[Expr, Expr], Expr], terms: list[Expr]) -> Expr:
    """Join by halves, so that a long sum or product is not a deep tree."""
    middle = (len(terms) + 1) // 2
    return (
        terms[0] if len(terms) == 1 else join(pairwise(join, terms[:middle]), pairwise(join, terms[middle:]))
    )


def walk(*roots: Expr) -> Iterator[Expr]:
    """Every node once, inside integrals and lags too, operands first."""
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]


def rewrite(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Rebuild a tree from its leaves up, passing each rebuilt node through `rule`."""
    done: dict[Expr, Expr] = {}
    for node in walk(root):
        args = [done[arg] for arg in node.args]
        rebuilt = apply(node.op, *args, data=node.data) if args else node
        done[node] = rebuilt if rebuilt in args else rule(rebuilt)
    return done[root]


def names_in(*roots: Expr) -> set[str]:
    return {node.data for node in walk(*roots) if node.op == "name"}
