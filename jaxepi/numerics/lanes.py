"""Loops and branches that all lanes take together.

A *lane* is one of the points that are computed side by side, by `vmap` or in a processor's vector. If a condition
differs between lanes, JAX runs both branches, and selects every entry of a loop's state in every pass. A condition from
`any_lane` is the same in all lanes, so a branch is really skipped, and a large state is updated in place.
"""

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
    """One flag for the whole batch, which is therefore not mapped."""
    return any_lane(flags), False


def when(flag: Array, change: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`change()` where the flag is set, and else `otherwise`. The work is skipped when no lane wants it."""

    def changed() -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), change(), otherwise)

    return lax.cond(any_lane(flag), changed, lambda: otherwise)
