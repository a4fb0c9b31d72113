"""The rough search: Adam from many starts, on axes that span many orders of magnitude.

Adam's steps do not shrink with the gradient, so it crosses the plateaus on which an epidemic never takes off.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxepi.search.local import Local, violation
from jaxepi.search.ranges import Ranges

STEPS = 10
_ADAM = optax.adam(optax.exponential_decay(0.08, STEPS, 0.15), b1=0.5, b2=0.5, eps=1e-100)
_INSET = 1e-6  # a rate or its derivative may be infinite on the bound itself


class Axes(NamedTuple):
    """Maps 0..1 onto each range: evenly within `knee` of zero, and in even ratios beyond."""

    low: Any
    high: Any
    knee: Any

    def place(self, shares: Any, xp: Any = jnp) -> Any:
        first, last = xp.arcsinh(self.low / self.knee), xp.arcsinh(self.high / self.knee)
        return xp.clip(self.knee * xp.sinh(first + shares * (last - first)), self.low, self.high)

    def share(self, place: np.ndarray) -> np.ndarray:
        first, last, here = (np.arcsinh(value / self.knee) for value in (self.low, self.high, place))
        return (here - first) / (last - first)


def starts(ranges: Ranges, defaults: Mapping[str, float], count: int) -> tuple[Axes, np.ndarray]:
    """Each start's axes and its shares of them. The first is at the defaults; the rest are a Latin hypercube."""
    low, high = np.array(list(ranges.values()), float).T
    generator = np.random.default_rng(0)
    strata = np.tile((np.arange(count) + 0.5)[:, None] / count, (1, len(ranges)))
    shares, kinds = (generator.permuted(strata, axis=0) for _ in range(2))
    usual, top = np.array([defaults.get(name, np.nan) for name in ranges]), np.maximum(-low, high)
    is_usual = (low < usual) & (usual < high) & (usual != 0)
    # A range that reaches 0 does not say on what scale the answer lies, so the starts try several.
    kinds = np.where(generator.random((count, 1)) < 0.5, kinds[:, :1], kinds)
    kinds[0] = 0.5
    near_usual = np.where(is_usual, np.abs(usual) / 3, 1e-2 * top)
    knee = np.select([kinds < 0.35, kinds < 0.65, kinds < 0.85], [top, near_usual, 1e-6 * top], 1e-12 * top)
    knee = np.where((low > 0) & (kinds > 0.2), low, knee)
    axes = Axes(np.broadcast_to(low, knee.shape), np.broadcast_to(high, knee.shape), knee)
    shares[0] = np.where(is_usual, axes.share(usual)[0], 0.5)
    return axes, shares


class Walker(NamedTuple):
    axes: Axes
    shares: Array
    adam: Any
    # Kernels hold these as JAX arrays, and the search between them as NumPy ones.
    trial: Any  # the place to look at next
    best: Any  # the best so far: feasible if any was, and then the lowest
    violation: Array
    value: Array


def first_walker(axes: Axes, shares: Array) -> Walker:
    place, worst = axes.place(shares), jnp.asarray(jnp.inf, shares.dtype)
    return Walker(axes, shares, _ADAM.init(shares), place, place, worst, worst)


def walked(walker: Walker, local: Local) -> Walker:
    """Down the worst constraint while one is broken, and down the objective otherwise."""
    broken = violation(local.values)
    is_better = local.is_finite & jnp.where(
        broken == walker.violation, local.values[0] < walker.value, broken < walker.violation
    )
    followed = jnp.where(broken > 0, jnp.argmax(local.values.at[0].set(-jnp.inf)), 0)
    slope = local.slopes[followed] * jnp.hypot(walker.axes.knee, walker.trial)
    # The objective and the constraints have different units, so only the direction counts.
    direction = jnp.where(local.is_finite, slope / (jnp.abs(slope).max() + 1e-300), 0)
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
