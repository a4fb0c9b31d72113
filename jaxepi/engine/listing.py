"""A jaxpr as one flat list of steps, with calls written out, repeats merged and unused steps left out."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxepi.engine.graph import Unsupported

# Primitives that only wrap a jaxpr, and the key under which each holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = ("stop_gradient", "copy")


class Value:
    """An array that a step reads or makes."""

    def __init__(self, aval: Any, constant: np.ndarray | None = None) -> None:
        if getattr(aval, "dtype", None) == jax.dtypes.float0:  # the derivative of a flag, which nothing reads
            aval = aval.update(dtype=np.dtype(bool))
        if not isinstance(getattr(aval, "dtype", None), np.dtype) or aval.dtype.char not in "?ilqILQfd":
            raise Unsupported(f"it has no rule for values of type {aval}")
        self.shape: tuple[int, ...] = tuple(aval.shape)
        self.dtype: np.dtype = aval.dtype
        self.constant = constant
        self.readers: list[str] = []  # the primitive of each step that reads it


class Equation(NamedTuple):
    primitive: str
    settings: dict[str, Any]  # with each jaxpr among them as a Listing
    operands: tuple[Value, ...]
    results: tuple[Value, ...]


class Listing:
    def __init__(self, program: Any) -> None:
        self._made: dict[Hashable, Any] = {}
        self.steps: list[Equation] = []
        self.inputs = [Value(var.aval) for var in _opened(program)[0].invars]
        self.outputs = self._written_out(program, self.inputs)
        for value in self.outputs:
            value.readers.append("output")
        needed = []
        for step in reversed(self.steps):
            if any(result.readers for result in step.results):
                needed.append(step)
                for operand in dict.fromkeys(step.operands):
                    operand.readers.append(step.primitive)
        self.steps = needed[::-1]

    def _constant(self, value: Any, aval: Any) -> Value:
        is_void = aval.dtype == jax.dtypes.float0
        array = np.zeros(aval.shape, bool) if is_void else np.asarray(value, aval.dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._made:
            self._made[key] = Value(aval, array)
        return self._made[key]

    def _written_out(self, program: Any, operands: Sequence[Value]) -> list[Value]:
        jaxpr, constants = _opened(program)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            known[var] = self._constant(value, var.aval)

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [self._constant(x.val, x.aval) if isinstance(x, core.Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._results(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _results(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name, settings = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._written_out(settings[_CALLS[name]], operands)
        if name in _IDENTITIES:
            return operands
        if name == "call_hi_primitive":  # later releases of JAX keep some functions whole until they compile
            expanded = jax.make_jaxpr(lambda *arrays: equation.primitive.to_lojax(*arrays, **settings))
            return self._written_out(expanded(*(x.aval for x in equation.invars)), operands)
        if name == "custom_linear_solve":
            start = settings["const_lengths"].matvec + settings["const_lengths"].vecmat
            held, rest = settings["const_lengths"].solve, sum(settings["const_lengths"])
            return self._written_out(
                settings["jaxprs"].solve, operands[start : start + held] + operands[rest:]
            )
        key = name, *operands, *settings.items()
        if key not in self._made:
            results = self._made[key] = tuple(Value(var.aval) for var in equation.outvars)
            listed = {word: _listed(setting) for word, setting in settings.items()}
            self.steps.append(Equation(name, listed, tuple(operands), results))
        return self._made[key]

    def __repr__(self) -> str:
        """A digest of all that it computes, which is the same in every process."""
        digest, numbers = hashlib.sha256(), dict[Value, int]()
        ends = Equation("input", {}, (), tuple(self.inputs)), Equation("output", {}, tuple(self.outputs), ())
        for step in (ends[0], *self.steps, ends[1]):
            digest.update(f"{step.primitive}{step.settings}".encode())
            for value in (*step.operands, *step.results):
                if value not in numbers:
                    numbers[value] = len(numbers)
                    digest.update(f"{value.shape}{value.dtype.str}".encode())
                    digest.update(b"" if value.constant is None else value.constant.tobytes())
                digest.update(b"%d," % numbers[value])
        return digest.hexdigest()


def _opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants. Later releases of JAX have one class for both."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr, getattr(program, "consts", ())


def _listed(setting: Any) -> Any:
    if isinstance(setting, core.Jaxpr | core.ClosedJaxpr):
        return Listing(setting)
    return tuple(map(_listed, setting)) if type(setting) is tuple else setting
