"""Loops and branches that all lanes take together, so that nothing has to be masked or copied for them."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

ANY_LANE = "any lane"  # the name by which the engine knows `any_lane` in a jaxpr
Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether the flag is set at this point, or at any other that is being computed beside it.

    A loop with this condition runs on for a point that has finished, so its body must then change nothing.
    """
    return checkpoint_name(jnp.any(flag), ANY_LANE)


@any_lane.def_vmap
def _any_lane_mapped(_size: int, _is_mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(flags), False


def when(flag: Array, change: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`change()` where the flag is set, and else `otherwise`. The work is skipped when no lane wants it."""

    def changed() -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), change(), otherwise)

    return lax.cond(any_lane(flag), changed, lambda: otherwise)
