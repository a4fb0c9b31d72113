"""Groups, as `vmap` over the solver of one group.

A solver is written for one group, and `across` maps it over each stratum. What the groups share stays one number, and
is worked out once. Where they meet, `whole` gives every group the values of all.

JAX's own collectives would do for that, but they cannot be differentiated outside a `jit` in every release.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxepi.model.expression import Expr
from jaxepi.model.indexed import index
from jaxepi.model.strata import Stratum

Values = Mapping[str, Array]

_WHOLE = Primitive("whole_stratum")


def _repeated(value: Array, *, stratum: str, size: int) -> Array:
    """A value that `vmap` has not reached is the same in every group."""
    return jnp.broadcast_to(value, (size, *jnp.shape(value)))


def _mapped(
    axis: Any, args: Sequence[Array], dims: Sequence[int | None], **settings: Any
) -> tuple[Array, Any]:
    (value,), (dim,) = args, dims
    if axis.name != settings["stratum"]:
        return _WHOLE.bind(value, **settings), None if dim is None else dim + 1
    return _repeated(value, **settings) if dim is None else jnp.moveaxis(value, dim, 0), None


_WHOLE.def_impl(_repeated)
_WHOLE.def_abstract_eval(lambda x, stratum, size: jax.core.ShapedArray((size, *x.shape), x.dtype))
ad.defjvp(_WHOLE, lambda change, _, **settings: _WHOLE.bind(change, **settings))
batching.fancy_primitive_batchers[_WHOLE] = _mapped
mlir.register_lowering(_WHOLE, mlir.lower_fun(_repeated, multiple_results=False))


def whole(value: Any, strata: Sequence[Stratum]) -> Array:
    """The value in every group of these strata, with a first axis for each."""
    for stratum in reversed(strata):
        value = _WHOLE.bind(jnp.asarray(value), stratum=stratum.key, size=len(stratum))
    return value


def over(reduction: Callable[..., Array], value: Any, strata: Iterable[Stratum]) -> Array:
    """`jnp.sum`, `jnp.max` or the like, over the groups of these strata."""
    for stratum in strata:
        value = reduction(whole(value, [stratum]), axis=0)
    return value


def picked(array: Array, position: Any, axis: int = 0, may_be_outside: bool = True) -> Array:
    """One group's entry. Beyond the first group and the last there is 0."""
    count = array.shape[axis]
    if isinstance(position, np.ndarray):
        return jnp.take(array, int(position) % count, axis) * (0 <= position < count)
    entry = lax.dynamic_index_in_dim(
        array, position.astype(jnp.int32), axis, False, allow_negative_indices=False
    )
    return jnp.where((position >= 0) & (position < count), entry, 0) if may_be_outside else entry


def own(array: Array, strata: Sequence[Stratum], value_of: Callable[[Expr], Array]) -> Array:
    """This group's entry of what `whole` gives. `value_of` is a scope."""
    for stratum in strata:
        array = picked(array, value_of(index(stratum.own)), may_be_outside=False)
    return array


def across(strata: Sequence[Stratum], solver: Callable[[Values], Any], values: Values) -> Any:
    """`solver(values)` in each group, whose position joins the values. It must give all groups the same result."""
    if not strata:
        return solver(values)
    first, *others = strata

    def in_group(position: Array) -> Any:
        return across(others, solver, {**values, first.key: position})

    found = jax.vmap(in_group, axis_name=first.key)(jnp.arange(len(first), dtype=jnp.int32))
    return jax.tree.map(lambda each: each[0], found)
