"""The widths of the propagator's panels, from the ratio of each step's error to what it may be.

It is the elementary controller (Hairer, Nørsett and Wanner 1993, II.4), in the variable in which a panel is a
polynomial: the age or its logarithm. A width is held as a multiple of the age, so it grows in proportion to that.
Towards an exponential tail each geometric panel must span less than the last, so such a trend is extrapolated, as in
the predictive controller of Gustafsson (1994).
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.age.radau import STAGES
from jaxepi.age.stretches import PanelAges
from jaxepi.numerics.precision import by_precision, tiny

_SAFETY = 0.85  # so that the next trial is seldom rejected
_LEAST_FACTOR, _LARGEST_FACTOR = 0.2, 8.0  # by which one step changes the width
_LEAST_TREND = 0.5  # by which the extrapolation may shorten a panel
# Of a geometric panel, in the logarithm of age. Neighbouring nodes differ by under 40 times.
_LARGEST_SPAN = 30.0
# A linear panel that is wider than this many times its age starts at 0, in effect. It says little of the next one.
_WIDE = 16.0
_ORDER_AT_POLE = 3  # if such a panel spans a pole, its error falls as a low power of the width
_LARGEST_RATIO = 1e30  # stands for an error that is not a number
_TRIES_TO_DOUBLE = 8  # the tolerance, once the budget is spent


def _shortest() -> float:
    """A relative width that is always accepted. It is far below the transient of the stiffest state."""
    return by_precision(1e-30, 1e-15)


class PanelControl(NamedTuple):
    relative_width: Array  # of the next trial, over the age at its start
    # The width in log age that the last accepted panel should have had, or 0 if that is unknown.
    ideal_span: Array
    tries: Array

    def after(
        self, ratio: Array, panel: PanelAges, is_linear: Array, budget: int
    ) -> tuple[Array, PanelControl]:
        """Whether to accept a step whose error is `ratio` times what it may be, and the control for the next.

        Past the `budget` of tries the tolerance grows without bound. So the march ends, and its errors say how well.
        """
        laxity = 2.0 ** (-jnp.maximum(self.tries - budget, 0) / _TRIES_TO_DOUBLE)
        ratio = jnp.where(ratio < _LARGEST_RATIO, ratio, _LARGEST_RATIO) * laxity + tiny()
        tried = lax.stop_gradient(panel.width / panel.start)
        is_accepted = (ratio <= 1) | (tried <= _shortest())
        factor = jnp.clip(_SAFETY * ratio ** (-1 / STAGES), _LEAST_FACTOR, _LARGEST_FACTOR)

        span = jnp.minimum(factor * jnp.log1p(tried), _LARGEST_SPAN)
        is_telling = is_accepted & ~is_linear & ~panel.is_at_edge
        trend = jnp.clip(span / (self.ideal_span + tiny()), _LEAST_TREND, 1)
        geometric = jnp.expm1(jnp.where(is_telling, trend, 1) * span)
        linear = factor * jnp.minimum(tried, _WIDE)
        from_zero = tried * jnp.minimum(factor, ratio ** (-1 / _ORDER_AT_POLE))
        linear = jnp.where(is_accepted, linear, jnp.maximum(linear, from_zero))
        following = jnp.maximum(jnp.where(is_linear, linear, geometric), is_accepted * 2 * _shortest())
        # A panel that an edge cut short says nothing, so the next has the width that this one was to have.
        uncut = jnp.minimum(self.relative_width / (1 + tried), _LARGEST_FACTOR * _WIDE)
        following = jnp.where(is_accepted & panel.is_at_edge, uncut, following)
        return is_accepted, PanelControl(
            following, jnp.where(is_telling, span, self.ideal_span), self.tries + 1
        )
