"""The rough search: Adam from many starts, on axes that span many orders of magnitude.

Adam's steps do not shrink with the gradient, so it crosses the plateaus on which an epidemic never takes off.
The method (Kingma and Ba 2015) takes only a few steps here. They choose where the descent begins, and do not converge.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxepi.search.local import TINY, Local, violation
from jaxepi.search.ranges import Ranges

STEPS = 10
# Steps shrink from 8% of an axis to about 1%. With so few of them, the averages must forget quickly.
_ADAM = optax.adam(optax.exponential_decay(0.08, STEPS, 0.15), b1=0.5, b2=0.5, eps=1e-100)
_INSET = 1e-6  # a rate or its derivative may be infinite on the bound itself


class Axes(NamedTuple):
    """Maps 0..1 onto each range: evenly within `knee` of zero, and in even ratios beyond."""

    low: Any
    high: Any
    knee: Any

    def place(self, shares: Any, xp: Any = jnp) -> Any:
        """`xp` is NumPy or jax.numpy."""
        first, last = xp.arcsinh(self.low / self.knee), xp.arcsinh(self.high / self.knee)
        return xp.clip(self.knee * xp.sinh(first + shares * (last - first)), self.low, self.high)

    def share(self, place: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        first, last, here = (np.arcsinh(value / self.knee) for value in (self.low, self.high, place))
        return (here - first) / (last - first)


def starts(ranges: Ranges, defaults: Mapping[str, float], count: int) -> tuple[Axes, np.ndarray]:
    """Each start's axes and its shares of them. The first is at the defaults; the rest are a Latin hypercube."""
    low, high = np.array(list(ranges.values()), float).T
    generator = np.random.default_rng(0)
    midpoints = np.tile((np.arange(count) + 0.5)[:, None] / count, (1, len(ranges)))
    shares, draws = (generator.permuted(midpoints, axis=0) for _ in range(2))
    default, top = np.array([defaults.get(name, np.nan) for name in ranges]), np.maximum(-low, high)
    has_default = (low < default) & (default < high) & (default != 0)
    # A range that reaches 0 does not say on what scale the answer lies, so the starts try several knees. Half of
    # them have the same kind of knee for every parameter.
    draws = np.where(generator.random((count, 1)) < 0.5, draws[:, :1], draws)
    draws[0] = 0.5
    near_default = np.where(has_default, np.abs(default) / 3, 1e-2 * top)
    knee = np.select([draws < 0.35, draws < 0.65, draws < 0.85], [top, near_default, 1e-6 * top], 1e-12 * top)
    # A positive range is mostly covered in even ratios from its low end.
    knee = np.where((low > 0) & (draws > 0.2), low, knee)
    axes = Axes(np.broadcast_to(low, knee.shape), np.broadcast_to(high, knee.shape), knee)
    shares[0] = np.where(has_default, axes.share(default)[0], 0.5)
    return axes, shares


class Walker(NamedTuple):
    """One start, on its way."""

    axes: Axes
    shares: Array  # of the axes, at the trial
    adam: Any  # optax's state
    # Kernels hold these as JAX arrays, and the search between them as NumPy ones.
    trial: Any  # the place to look at next
    best: Any  # the best so far: feasible if any was, and then the lowest
    violation: Array  # at the best
    value: Array  # of the objective, at the best


def first_walker(axes: Axes, shares: Array) -> Walker:
    place, worst = axes.place(shares), jnp.asarray(jnp.inf, shares.dtype)
    return Walker(axes, shares, _ADAM.init(shares), place, place, worst, worst)


def walked(walker: Walker, local: Local) -> Walker:
    """After one step from the trial, where `local` was found.

    It goes down the worst constraint while one is broken, and down the objective otherwise.
    """
    broken = violation(local.values)
    is_better = local.is_finite & jnp.where(
        broken == walker.violation, local.values[0] < walker.value, broken < walker.violation
    )
    followed = jnp.where(broken > 0, jnp.argmax(local.values.at[0].set(-jnp.inf)), 0)
    slope = local.slopes[followed] * jnp.hypot(walker.axes.knee, walker.trial)  # by the axes' arcsinh
    # The objective and the constraints have different units, so only the direction counts.
    direction = jnp.where(local.is_finite, slope / (jnp.abs(slope).max() + TINY), 0)
    update, adam = _ADAM.update(direction, walker.adam)
    shares = optax.projections.projection_box(optax.apply_updates(walker.shares, update), _INSET, 1 - _INSET)
    return Walker(
        walker.axes,
        shares,
        adam,
        walker.axes.place(shares),
        jnp.where(is_better, walker.trial, walker.best),
        jnp.where(is_better, broken, walker.violation),
        jnp.where(is_better, local.values[0], walker.value),
    )
