"""Where the propagator's panels lie: within the stretches of age between an operator's breakpoints and jumps.

A panel maps x in [0, 1] to ages, either linearly or geometrically. In the logarithm of age, a pole at age 0 and a heavy
tail are both smooth, and the unit of time is a mere shift.

When the parameters move the edges of a stretch, all ages in it move in proportion. So breakpoints and the ages of
jumps carry their derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age import radau
from jaxepi.equations.operator import AgeOperator
from jaxepi.numerics.precision import age_range, by_precision, tiny

_REACH = 1.05  # a panel is widened by up to this factor to reach an edge, so that it leaves no sliver


class PanelAges(NamedTuple):
    """The arrays are by `radau.NODES`."""

    start: Array
    width: Array  # it may be too small to change the age, in the transient of a stiff state
    end: Array
    is_at_edge: Array  # whether it ends its stretch
    elapsed: Array  # the age less the start
    jacobian: Array  # da/dx
    nodes: Array  # the ages, kept clear of the stretch's edges, where a formula may have no value

    @property
    def side(self) -> Array:
        """An age at which to decide comparisons."""
        return lax.stop_gradient(self.nodes[len(self.nodes) // 2])

    def integral(self, values: Array) -> Array:
        """Of values whose first axis is by node."""
        return radau.mean(self._in_x(values))

    def error(self, values: Array) -> Array:
        """Of that integral. It has no derivative."""
        return radau.interpolation_error(lax.stop_gradient(self._in_x(values)))

    def _in_x(self, values: Array) -> Array:
        return self.jacobian.reshape(-1, *[1] * (values.ndim - 1)) * values


class Stretches:
    """They cover `age_range`, and are numbered from 0. Edges that tie have a stretch of no length between them."""

    def __init__(self, operator: AgeOperator) -> None:
        youngest, oldest = age_range()
        edges, self._ends_of_jumps = operator.edges()
        edges = jnp.where(edges < youngest, edges - lax.stop_gradient(edges) + youngest, edges)
        inner = jnp.where(edges < oldest, edges, oldest)
        self._edges = jnp.concatenate([jnp.full(1, youngest), inner, jnp.full(1, oldest)])
        self.edge_count = len(edges)

    def is_last(self, stretch: Array) -> Array:
        return self._edge(stretch + 1) >= age_range()[1]

    def jumps_before(self, stretch: Array) -> Array:
        """A flag for each of the operator's jumps."""
        return self._ends_of_jumps < stretch

    def jump_after(self, stretch: Array) -> Array:
        """Likewise, for the one that ends it."""
        return (self._ends_of_jumps == stretch) & ~self.is_last(stretch)

    def panel(self, stretch: Array, start: Array, relative_width: Array, is_linear: Array) -> PanelAges:
        """From `start`, over about that multiple of it, but no further than the end of the stretch."""
        low, high = self._edge(stretch), self._edge(stretch + 1)
        left, width = high - start, relative_width * lax.stop_gradient(start)
        is_at_edge = _REACH * width >= left
        share = width / jnp.where(is_at_edge, 1, lax.stop_gradient(left))
        width = jnp.where(is_at_edge, left, width + share * (left - lax.stop_gradient(left)))

        # The age is start * exp(span * x). That tends to the linear map as the span tends to 0.
        span = jnp.where(is_linear, 0, jnp.log1p(lax.stop_gradient(width / start))) + tiny()
        x, whole = radau.NODES.astype(width.dtype), jnp.expm1(span)
        elapsed, jacobian = width * (jnp.expm1(span * x) / whole), width * (span * jnp.exp(span * x) / whole)

        margin = by_precision(1e-14, 5e-7)  # covers the rounding of an edge that a search has found
        nodes = jnp.where(start + elapsed < high * (1 - margin), start + elapsed, high * (1 - margin))
        nodes = jnp.where(nodes > low * (1 + margin), nodes, low * (1 + margin))  # in a tie, just after it
        end = jnp.where(is_at_edge, high, start + width)
        return PanelAges(start, width, end, is_at_edge, elapsed, jacobian, nodes)

    def _edge(self, index: Array) -> Array:
        return lax.dynamic_index_in_dim(self._edges, index, keepdims=False, allow_negative_indices=False)
