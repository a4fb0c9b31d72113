"""Every kind of derivative, from forward mode alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

Values = dict[str, Array]


def differentiable(function: Callable[..., Any], at_once: int = 128) -> Callable[..., Any]:
    """`function(values, *constants)`, compiled, with derivatives in `values` in both modes.

    An adaptive loop cannot be run backwards. Parameters are few, so the whole Jacobian is made forwards instead,
    for no more than `at_once` entries of arrays at a time.
    """
    compiled = jax.jit(function)

    @jax.jit
    def jacobian(moving: Values, still: Values, *constants: Any) -> tuple[Any, Any]:
        flat, unflattened = ravel_pytree(moving)

        def along(direction: Array) -> tuple[Any, Any]:
            return jax.jvp(
                lambda values: function(values | still, *constants), (moving,), (unflattened(direction),)
            )

        def some(entries: Any) -> tuple[Any, Any]:
            directions = (entries[:, None] == np.arange(len(flat))).astype(flat.dtype)
            return jax.vmap(along, out_axes=(None, 0))(directions)

        if len(flat) <= at_once:
            return some(np.arange(len(flat)))
        rounds = -(-len(flat) // at_once)
        results, slopes = lax.map(some, np.arange(rounds * -(-len(flat) // rounds)).reshape(rounds, -1))
        return (
            jax.tree.map(lambda each: each[0], results),
            jax.tree.map(lambda each: lax.collapse(each, 0, 2)[: len(flat)], slopes),
        )

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (values, *constants), (changes, *others) = primals, tangents
        if not all(isinstance(other, SymbolicZero) for other in others):
            raise TypeError("jaxepi has derivatives with respect to parameters, `initial` and `history` only")
        moving = {
            name: values[name] for name in sorted(values) if not isinstance(changes[name], SymbolicZero)
        }
        result, slopes = jacobian(moving, {name: values[name] for name in values.keys() - moving}, *constants)
        moved = jnp.concatenate([jnp.ravel(changes[name]) for name in moving])

        def change(value: Array, slope: Array) -> Any:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return np.zeros(value.shape, jax.dtypes.float0)
            # In reverse mode, one result that has no value would spoil the derivatives of all the others.
            slope = jnp.where(jnp.isfinite(value), slope, 0)
            return jnp.tensordot(moved, slope, 1, precision="highest")

        return result, jax.tree.map(change, result, slopes)

    wrapped = jax.custom_jvp(lambda *arguments: compiled(*arguments))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def known(value: Array, has_value: Array | bool = True) -> Array:
    """NaN where there is no value, and then its derivatives are NaN too."""
    return value * jnp.where(has_value & ~jnp.isnan(value), 1, jnp.nan)
