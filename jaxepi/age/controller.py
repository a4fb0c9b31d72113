"""The widths of the propagator's panels, from the ratio of each step's error to what is allowed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.age.radau import STAGES
from jaxepi.numerics.precision import age_range, tiny

_SAFETY = 0.85
_MOST_SHRINKING, _MOST_GROWTH = 0.2, 8.0  # of the width that the error suggests, over the last width
_MOST_TREND = 16.0
_LARGEST_RATIO = 1e30  # stands for an error that is not a number
_WIDE = 30  # a panel this many times as wide as the age at its start may span a pole at 0
_ORDER_AT_POLE = 3  # the error then falls as a low power of the width
_TRIES_TO_DOUBLE = 8  # the tolerance, once the budget of steps is spent


class PanelWidth(NamedTuple):
    """The controller's state."""

    width: Array  # of the next trial
    ideal: Array  # the width that the last accepted step should have had
    tries: Array

    def after(
        self, ratio: Array, age: Array, width: Array, is_cut_short: Array, budget: int
    ) -> tuple[Array, "PanelWidth"]:
        """Whether to accept a step from `age`, and the next state. An edge may have cut its `width` short.

        The ideal width follows from the order of the estimate. Near a pole and in a heavy tail it grows in
        proportion to the age, so its trend is extrapolated (as by Gustafsson 1994), up to that proportion.

        Past the `budget` of tries the tolerance grows without bound, so the march ends, and its errors say how well.
        """
        laxity = 2.0 ** (-jnp.maximum(self.tries - budget, 0) / _TRIES_TO_DOUBLE)
        ratio = jnp.where(ratio < _LARGEST_RATIO, ratio, _LARGEST_RATIO) * laxity + tiny()
        shortest = age_range()[0] / 100
        is_accepted = (ratio <= 1) | (width <= shortest)

        factor = jnp.clip(_SAFETY * ratio ** (-1 / STAGES), _MOST_SHRINKING, _MOST_GROWTH)
        at_pole = jnp.minimum(factor, ratio ** (-1 / _ORDER_AT_POLE))
        shrunk = jnp.where(width > _WIDE * age, jnp.maximum(width * at_pole, age), width * factor)
        ideal = jnp.maximum(width * factor, shortest * _MOST_GROWTH * is_accepted)
        trend = jnp.clip(ideal / self.ideal, 1, jnp.minimum(1 + width / age, _MOST_TREND))
        grown = jnp.where(is_cut_short, self.width, ideal * trend)
        return is_accepted, PanelWidth(
            jnp.where(is_accepted, grown, shrunk),
            jnp.where(is_accepted & ~is_cut_short, ideal, self.ideal),
            self.tries + 1,
        )
