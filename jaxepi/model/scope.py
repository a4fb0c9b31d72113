"""The value of a formula, in JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxepi.model.knots as knots
from jaxepi.model import special
from jaxepi.model.across import picked, whole
from jaxepi.model.expression import COMPARISONS, LOGIC, ROUNDINGS, SIGNALS, Expr, name, walk


class Scope:
    """Evaluates formulas, each node once.

    A derived scope starts from a copy of what is known, so values traced inside a loop never leak out of it.
    """

    def __init__(
        self,
        known: Mapping[Expr, Any],
        signal: Callable[[Expr], Array] | None = None,
        side: Scope | None = None,
    ) -> None:
        self.known = dict(known)
        self.signal = signal  # fetches the sizes, integrals and lags that are not known yet
        self.side = side  # decides comparisons, so that a breakpoint can be met from either hand

    @classmethod
    def of(cls, inputs: Mapping[str, Any]) -> Scope:
        return cls({name(key): value for key, value in inputs.items()})

    def given(self, values: Mapping[Expr, Any]) -> Scope:
        """With some leaves set or replaced."""
        kept = {node: value for node, value in self.known.items() if node.leaves.isdisjoint(values)}
        return Scope(kept | dict(values), self.signal, self.side)

    def at(self, variable: Expr, value: Array, side: Array) -> Scope:
        """At an age or a time, with comparisons of it decided at `side`."""
        scope = self.given({variable: value})
        scope.side = Scope((self.side or self).known).given({variable: side})
        return scope

    def reading(self, signal: Callable[[Expr], Array]) -> Scope:
        return Scope(self.known, signal, self.side)

    def hoist(self, formulas: Iterable[Expr]) -> Scope:
        """Evaluate now all parts of the formulas that can be, so that a loop need not."""
        for node in walk(*formulas):
            if node.op != "constant" and all(leaf in self.known for leaf in node.leaves):
                self(node)
        return self

    def __call__(self, node: Expr) -> Array:
        if node not in self.known:
            self.known[node] = self._compute(node)
        return self.known[node]

    def _compute(self, node: Expr) -> Array:
        if self.signal is not None and node.op in SIGNALS:
            return self.signal(node)
        if self.side is not None and node.op in (*COMPARISONS, *ROUNDINGS, "steps") and not node.has_state:
            return Scope(self.side.known)(node)
        if node.op == "along":
            return self._along(node.args[0], name(node.data.key), len(node.data.stratum))
        return operate(node, [self(arg) for arg in node.args])

    def _along(self, formula: Expr, position: Expr, count: int) -> Array:
        def shared(node: Expr) -> list[Expr]:
            if position not in node.leaves and all(
                one.is_own or name(one.key) in self.known for one in node.indices
            ):
                return [node]
            return [
                part for arg in node.args if arg.op != "name" or arg in self.known for part in shared(arg)
            ]

        known = {node: self(node) for node in shared(formula) if node is not position}
        return jax.vmap(lambda at: jnp.asarray(Scope(known | {position: at})(formula)))(np.arange(count))


def operate(node: Expr, args: list[Array]) -> Array:
    match node.op:
        case "constant":
            return np.asarray(node.data, jnp.result_type(float))  # type: ignore[return-value]
        case "where":
            return jnp.where(args[0] != 0, args[1], args[2])
        case "power" if (
            node.args[1].op == "constant" and node.args[1].data.is_integer() and abs(node.args[1].data) < 99
        ):
            return args[0] ** int(node.args[1].data)
        case "exp" if node.has_age:
            # Integrals reach very old ages, where a logistic curve would give inf/inf.
            return jnp.exp(jnp.minimum(args[0], 0.45 * float(np.log(jnp.finfo(args[0].dtype).max))))
        case "steps" | "lines":
            return getattr(knots, node.op)(*node.data, jnp.asarray(args[0]))
        case "array":
            return np.asarray(node.data.array, jnp.result_type(float))  # type: ignore[return-value]
        case "stack":
            return jnp.stack(args)
        case "index":
            return jnp.asarray(args[0], float) + node.data[1]
        case "whole":
            return whole(args[0], [node.data])
        case "pick":
            at = node.args[1]
            may_be_outside = at.op == "constant" or (at.op == "index" and at.data[1] != 0)
            return picked(args[0], args[1], node.data, may_be_outside)
        case "dot":
            return jnp.einsum("g...,g...->...", *args, precision="highest")
        case op if op in special.FUNCTIONS:
            return special.FUNCTIONS[op](*args)
        case "call":
            return node.data(*args)
        case op if op in COMPARISONS or op in LOGIC:
            return getattr(jnp, op)(*args).astype(jnp.result_type(*args))
        case op:
            return getattr(jnp, op)(*args)
