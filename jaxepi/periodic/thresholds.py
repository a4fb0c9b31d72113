"""R0 and the growth rate of a periodic model, from an outbreak on a coarse mesh and on a fine one.

Each is the root x of  log(multiplier(x)) = 0.  It is searched for on the coarse mesh alone. One Newton step on the fine
mesh then corrects it, and the size of that step is the estimate of its error. A feature that both meshes miss is not
seen here: `meshing` looks for those.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.numerics.precision import by_precision
from jaxepi.numerics.roots import newton_in_bracket
from jaxepi.periodic.outbreak import Outbreak
from jaxepi.periodic.power_method import Multiplier
from jaxepi.periodic.resolution import tolerance

_LOG_R0_RANGE = 16  # either side of the logarithm of R0 with the mean coefficients
_GROWTH_RANGE = 14  # of arcsinh(growth rate * period): a growth of exp(600,000) in a period
_LARGEST_CORRECTION = 0.5  # to the logarithm of R0. A larger one says nothing but that the meshes disagree
# A growth rate near 0 is held to the tolerance times this share of 1/period, or of the slowest exit if that is less.
_GROWTH_FLOOR = 1 / 30


class Corrected(NamedTuple):
    """A root from the coarse mesh, as the fine one has corrected it."""

    value: Array
    correction: Array  # that was added to it or, for R0, to its logarithm
    is_accurate: Array


def difference_step() -> float:
    """The relative step of a finite difference. It only scales a correction, so a few digits suffice."""
    return by_precision(1e-5, 1e-2)


def newton_correction(
    multiplier: Callable[[Array], Multiplier], root: Array, step: Array | float
) -> tuple[Array, Array]:
    """What must be added to a near root of a multiplier's logarithm, and whether the multipliers converged.

    The slope is a finite difference, taken in a loop, so that the kernel holds one copy of the fine solver.
    """
    step = lax.stop_gradient(jnp.asarray(step))
    found = lax.map(multiplier, jnp.stack([root, root + step]))
    slope = lax.stop_gradient(jnp.diff(found.logarithm)[0] / step)
    return -found.logarithm[0] / slope, found.is_converged.all()


def _root(multiplier: Callable[[Array], Multiplier], middle: Array, reach: float, is_wanted: Array) -> Array:
    """Where a multiplier that falls is 1."""
    logarithm = jax.jit(lambda place: multiplier(place).logarithm)  # so that it is traced once
    return newton_in_bracket(
        logarithm, (middle - reach, middle + reach, jnp.ones(()), -jnp.ones(())), is_wanted
    )


def reproduction_number(coarse: Outbreak, fine: Outbreak) -> Corrected:
    """It is 0 if no case leads to another, and infinite if cases never stop infecting."""
    mean = lax.stop_gradient(coarse.mean_r0())
    infinite = by_precision(1e27, 1e17)  # only the regularisation keeps a larger one finite
    has_root = (mean > 0) & (mean < infinite)
    guess = jnp.log(jnp.where(has_root, mean, 1))
    root = _root(lambda place: coarse.multiplier(jnp.exp(place)), guess, _LOG_R0_RANGE, has_root)
    correction, is_converged = newton_correction(
        lambda place: fine.multiplier(jnp.exp(place)), root, difference_step()
    )
    value = jnp.exp(root + jnp.where(jnp.abs(correction) < _LARGEST_CORRECTION, correction, 0))
    is_above_rounding = fine.turnover() > by_precision(1e-8, 1e-3)
    is_accurate = is_converged & (jnp.abs(correction) <= tolerance()) & is_above_rounding

    extreme = jnp.where(mean == 0, 0, jnp.where(mean >= infinite, jnp.inf, jnp.nan))
    is_extreme = ~fine.has_infections() | (lax.stop_gradient(fine.mean_r0()) == 0) | (mean >= infinite)
    return Corrected(
        jnp.where(has_root, value, extreme), correction, jnp.where(has_root, is_accurate, is_extreme)
    )


def floquet_exponent(coarse: Outbreak, fine: Outbreak, period: Array, is_wanted: Array) -> Corrected:
    """The rate r at which an outbreak is exp(r t) times a periodic function.

    Without memory it is the multiplier's logarithm over the period. With memory it is the r at which the equations of
    the periodic factor have the multiplier 1.
    """
    one = jnp.ones(())
    if coarse.has_memory:
        unit = lax.stop_gradient(1 / period)
        place = _root(
            lambda place: coarse.multiplier(one, unit * jnp.sinh(place)), 0 * one, _GROWTH_RANGE, is_wanted
        )
        rate = unit * jnp.sinh(place)
        step = difference_step() * (jnp.abs(rate) + unit / 100)
        correction, is_converged = newton_correction(lambda rate: fine.multiplier(one, rate), rate, step)
    else:
        rate, is_converged = coarse.multiplier(one).logarithm / period, jnp.asarray(True)
        correction = fine.multiplier(one).logarithm / period - rate
    floor = _GROWTH_FLOOR * jnp.minimum(fine.turnover(), 1) / period
    is_accurate = is_converged & (jnp.abs(correction) <= tolerance() * (jnp.abs(rate) + floor))
    return Corrected(rate + correction, correction, is_accurate)


def excess_growth(outbreak: Outbreak) -> Multiplier:
    """A logarithm that has the sign of R0 - 1, and near 0 roughly its size. It needs no search.

    It is NaN where the period is so short that rounding would decide the sign.
    """
    logarithm, is_converged = outbreak.multiplier(jnp.ones(()))
    turnover, rounding = outbreak.turnover(), by_precision(1e-7, 1e-3)
    is_seen = turnover + jnp.abs(logarithm) > rounding
    return Multiplier(
        jnp.where(is_seen, jnp.arcsinh(logarithm / (turnover + rounding)), jnp.nan), is_converged
    )
