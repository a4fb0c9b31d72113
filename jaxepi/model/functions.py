"""Python functions as parameters.

A function is traced once and turned into a formula's tree, so that its breakpoints and factors are found as
a formula's are. What has no counterpart in the formula language stays a call.
"""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxepi.errors import InputError
from jaxepi.model.expression import ONE, ZERO, Expr, constant, name
from jaxepi.model.parse import RESERVED

_SAME = {
    op: op
    for op in ("add", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "abs", "floor", "ceil")
}
_OPERATIONS = _SAME | {
    "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power",
    "min": "minimum", "max": "maximum", "lt": "less", "le": "less_equal", "eq": "equal", "ne": "not_equal",
    "and": "logical_and", "or": "logical_or", "not": "logical_not",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Opaque:
    """A function of scalars that we cannot see into."""

    function: Callable[..., Any]

    def __call__(self, *args: Any) -> jax.Array:
        return jnp.vectorize(self.function)(*args).astype(jnp.result_type(*args))

    def is_zero_on(self, *args: np.ndarray) -> bool:
        with jax.ensure_compile_time_eval():
            return not np.any(np.asarray(self(*args)))


def _trace(function: Callable[..., Any]) -> tuple[list[str], ClosedJaxpr]:
    signature = inspect.signature(function).parameters.values()
    read = [arg.name for arg in signature if arg.default is arg.empty and arg.kind < arg.VAR_POSITIONAL]
    try:
        return read, jax.make_jaxpr(function)(
            *(jax.ShapeDtypeStruct((), jnp.result_type(float)) for _ in read)
        )
    except TypeError as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"JAX cannot trace the function: use jax.numpy, and jnp.where for 'if' ({cause})"
        ) from None


def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of what a function computes, the numbers that it holds included."""
    read, program = _trace(function)
    held = b"".join(np.asarray(value).tobytes() for value in program.consts)
    return hashlib.sha256(f"{read}{program}".encode() + held).hexdigest()[:16]


def traced(function: Callable[..., Any]) -> Expr:
    """The tree of a function whose argument names say what it reads."""
    read, program = _trace(function)
    if [value.shape for value in program.out_avals] != [()]:
        raise InputError("the function must return one number")
    if any(isinstance(value, jax.core.Tracer) for value in program.consts):
        raise InputError(
            "the function holds a traced value: make that a parameter, and name it as an argument"
        )
    args = [RESERVED.get(word) or name(word) for word in read]
    trees = _translate(program, args)
    return Expr("call", tuple(args), Opaque(function)) if trees is None else trees[0]


def _translate(program: ClosedJaxpr, args: list[Expr]) -> list[Expr] | None:
    """The trees of a program's results, or None if it works on arrays."""
    if any(np.ndim(value) for value in program.consts):
        return None
    trees: dict[Any, Expr] = dict(zip(program.jaxpr.invars, args, strict=True))
    trees |= dict(zip(program.jaxpr.constvars, map(constant, program.consts), strict=True))

    def read(variables: Any) -> list[Expr]:
        return [constant(var.val) if isinstance(var, Literal) else trees[var] for var in variables]

    for equation in program.jaxpr.eqns:
        if any(var.aval.shape for var in (*equation.invars, *equation.outvars)):
            return None
        results = _translate_equation(equation, read(equation.invars))
        if results is None:
            return None
        trees |= dict(zip(equation.outvars, results, strict=True))
    return read(program.jaxpr.outvars)


def _translate_equation(equation: Any, args: list[Expr]) -> list[Expr] | None:
    word, settings = equation.primitive.name, equation.params
    types = [var.aval.dtype for var in equation.invars]
    is_integer = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    match word:
        case "jit" | "pjit":
            return _translate(settings["jaxpr"], args)
        case "custom_jvp_call":
            return _translate(settings["call_jaxpr"], args)
        case "convert_element_type" if not is_integer or not jnp.issubdtype(types[0], jnp.floating):
            return args
        case "gt" | "ge":
            return [Expr("less" if word == "gt" else "less_equal", (args[1], args[0]))]
        case "select_n" if len(args) == 3:
            return [Expr("where", (args[0], args[2], args[1]))]
        case "integer_pow" | "square":
            return [Expr("power", (args[0], constant(settings.get("y", 2))))]
        case "rem" if not is_integer:
            ratio = args[0] / args[1]
            whole = Expr(
                "where", (Expr("less", (ratio, ZERO)), Expr("ceil", (ratio,)), Expr("floor", (ratio,)))
            )
            return [args[0] - args[1] * whole]
        case "logistic":
            return [ONE / (ONE + Expr("exp", (-args[0],)))]
        case _ if word in _OPERATIONS and not is_integer:
            return [Expr(_OPERATIONS[word], tuple(args))]
    if equation.primitive.multiple_results:
        return None
    return [Expr("call", tuple(args), Opaque(partial(_bind, equation.primitive, settings, types)))]


def _bind(primitive: Any, settings: dict[str, Any], types: list[Any], *args: jax.Array) -> jax.Array:
    return primitive.bind(*(arg.astype(kind) for arg, kind in zip(args, types, strict=True)), **settings)
