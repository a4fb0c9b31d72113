"""The propagator's dense output: each integrand W(a) u(a) as a Legendre series on each of a fixed number of panels."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.age import radau
from jaxepi.age.stretches import PanelAges

_LEAST_POOL = 1e-9  # of the timescale, so that a user of the output can tell a panel's edges apart
_SHORT = 0.01  # a panel narrower than this share of the timescale needs less accuracy, in proportion
_MOST_LAXITY = 100  # down to this many times less. Its integral is then still right to the tolerance


class DenseRequest(NamedTuple):
    """How well the integrands are wanted, if they are to be weighed with functions of a given timescale."""

    room: int  # panels, beside one for each breakpoint and jump
    tolerance: float  # of each panel, as a share of the whole integral
    depth: float  # the panels must reach the age past which exp(-depth) is left of each integral
    # If greater, they go on to this depth while there is room, and past the median of an integral each is held to a
    # share of its own part. That is for weighing with a function that grows with age.
    further_depth: float
    timescale: Array

    def laxity(self, width: Array) -> Array:
        """By which a panel may exceed the tolerance, because little but its integral counts."""
        return 1 / jnp.minimum(1 / _MOST_LAXITY + width / (_SHORT * self.timescale), 1)


class DenseOutput(NamedTuple):
    edges: Array  # from 0. Panels that were not needed have no width
    series: Array  # by panel, term, slot, row and state
    at_jumps: Array  # the counts of those who reach each jump: by slot, row and state
    faults: Array  # by check and state
    is_complete: Array  # whether the request was met


def values_of(series: Array, nodes: np.ndarray) -> Array:
    """At these nodes of each panel, as shares of its width. The axes of panel and node come last."""
    basis = legendre.legvander(2 * nodes - 1, radau.STAGES - 1).astype(series.dtype)
    return jnp.einsum("pt...,nt->...pn", series, basis, precision="highest")


class PanelRecord(NamedTuple):
    """The output so far. Its last series is scratch space, for steps that are rejected or find no room.

    A pole, or the transient of a stiff state, takes many very short steps. Those are pooled into one panel, on which
    each integrand is its mean.
    """

    edges: Array
    series: Array
    panels: Array  # so far, with any that found no room
    start: Array  # of the latest panel
    mass: Array  # its integrals
    is_open: Array  # whether it may be extended. It may not across a breakpoint or a jump

    @classmethod
    def empty(cls, room: int, head: Array) -> "PanelRecord":
        """With a first panel that holds the integrals before the first step."""
        zero = jnp.zeros((), head.dtype)
        series = jnp.zeros((room + 1, radau.STAGES, *head.shape), head.dtype)
        return cls(jnp.zeros(room + 1, head.dtype), series, jnp.int32(0), zero, head, jnp.asarray(True))

    @property
    def is_overfull(self) -> Array:
        return self.panels >= len(self.edges)

    def with_step(
        self,
        request: DenseRequest,
        panel: PanelAges,
        integrands: Array,
        mass: Array,
        is_accepted: Array,
    ) -> "PanelRecord":
        """After a step across a linear panel, with these integrands at its nodes and these integrals."""
        start, end, room = panel.start, panel.end, len(self.edges) - 1
        widest_pool = 3 * max(request.tolerance, _LEAST_POOL) * request.timescale
        is_pooled = self.is_open & (end - self.start <= widest_pool)
        is_first = self.panels == 0
        start = jnp.where(is_pooled | is_first, self.start, start)
        mass = mass + jnp.where(is_pooled | is_first, self.mass, 0)
        mean = mass / jnp.where(end > start, end - start, 1)
        is_constant_term = (np.arange(radau.STAGES) == 0).reshape(-1, 1, 1, 1)
        series = jnp.where(is_pooled, jnp.where(is_constant_term, mean, 0), radau.series(integrands))
        count = self.panels + (is_first | ~is_pooled)
        index = jnp.where(is_accepted, jnp.minimum(count - 1, room), room)

        def chosen(new: Array, old: Array) -> Array:
            return jnp.where(is_accepted, new, old)

        return PanelRecord(
            jnp.where(np.arange(room + 1) > index, end, self.edges),
            lax.dynamic_update_index_in_dim(self.series, series, index, 0),
            chosen(count, self.panels),
            chosen(start, self.start),
            chosen(mass, self.mass),
            chosen(~panel.is_at_edge, self.is_open),
        )
