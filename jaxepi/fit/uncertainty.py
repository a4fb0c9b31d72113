"""A fit's standard errors, and what its user should be told about them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.fit.losses import FitData, terms

# What to do if the data of a loss scatter more than its law allows.
_OVERDISPERSED = {
    "poisson": "the counts scatter more than a Poisson law allows, so the standard errors are too small: "
    'try loss = "negative_binomial"',
    "binomial": "the positives scatter more than a binomial law allows, so the standard errors are too small",
}


class Spread(NamedTuple):
    """By point, and then by parameter where that applies."""

    errors: np.ndarray  # standard; NaN where the data do not decide the parameter
    inflation: np.ndarray  # of each variance by the other parameters; infinite where they can stand in for it
    has_effect: np.ndarray
    scatter: np.ndarray  # the squared residuals over their expected size, or for least squares their mean
    freedom: int
    of_predictions: np.ndarray  # the standard error of each, by the delta method
    pearson: np.ndarray  # each datum's squared residual over its expected size


def spread(
    data: FitData,
    values: np.ndarray,
    slopes: np.ndarray,
    information: np.ndarray,
    resolution: float,
) -> Spread:
    """Standard errors from the inverse of Fisher's information, or for least squares the sandwich estimate.

    They assume independent data and a loss that is nearly quadratic, and are too small where either fails.
    A direction whose scaled curvature is below `resolution` cannot be told from a flat one.
    """
    series, count, size = data.series, len(data.values), information.shape[-1]
    lengths = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    has_effect = lengths > 0
    lengths = np.where(has_effect, lengths, 1)
    scaled = np.nan_to_num(information / lengths[:, None] / lengths[..., None], posinf=0, neginf=0)
    strengths, directions = np.linalg.eigh(scaled)
    is_flat = strengths < resolution
    is_tied = (directions**2 * is_flat[:, None]).sum(-1) > 1e-4
    inverse = directions / np.where(is_flat, np.inf, strengths)[:, None] @ directions.mT
    inflation = np.diagonal(inverse, axis1=1, axis2=2)

    each = terms(data, values[:, :-1], values[:, -1:])
    squares = each.loss if data.is_least_squares else each.slope**2 / each.weight
    freedom = count - size + is_flat.sum(1)
    scatter = np.where(freedom > 0, squares.sum(1) / freedom, np.nan)
    covariance, scaled_slopes = inverse, slopes[:, :-1] / lengths[:, None]
    if data.is_least_squares:
        # Each column has a variance of its own, although the sum of squares weighs them alike.
        means = np.stack([squares[:, series == one].mean(1) for one in np.unique(series)], 1)
        correction = np.where(freedom > 0, count / freedom, np.nan)[:, None]
        noise = means[:, np.unique(series, return_inverse=True)[1]] * correction
        pulls = 2 * scaled_slopes @ inverse
        covariance = (noise[..., None] * pulls).mT @ pulls
    errors = np.where(is_tied, np.nan, np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) / lengths)
    of_predictions = np.sqrt(np.maximum((scaled_slopes @ covariance * scaled_slopes).sum(-1), 0))
    return Spread(
        errors,
        np.where(is_tied, np.inf, inflation),
        has_effect,
        scatter,
        count - size,
        of_predictions,
        squares,
    )


def warnings(
    data: FitData,
    names: Sequence[str],
    places: np.ndarray,
    bounds: np.ndarray,
    found: Spread,
    is_rivalled: np.ndarray,
) -> list[list[str]]:
    """For each point. `bounds` are the lows and the highs, and `is_rivalled` is by point and parameter."""
    low, high = bounds
    is_bound = found.has_effect & ((places == low) | (places == high))
    is_loose = found.errors > np.where(low < 0, np.inf, 0.5 * np.abs(places))
    is_loose = (is_loose & ~is_bound) | (found.errors > (high - low) / 4)
    is_tied = found.has_effect & ((found.inflation == np.inf) | (is_loose & (found.inflation > 25)))
    is_tied &= is_tied.sum(1, keepdims=True) > 1
    is_large = (places == high) | (is_loose & (places > 100))
    is_poisson = is_large & (np.array(names) == "dispersion") & ("negative_binomial" in data.losses)
    by_parameter = {
        "the data do not depend on {}": ~found.has_effect,
        "the data cannot tell {} apart": is_tied,
        "the data say little about {}": found.has_effect
        & ~is_tied
        & ~is_poisson
        & (is_loose | np.isinf(found.inflation)),
        "{} ended on a bound": is_bound & ~is_tied & ~is_poisson,
        "the {} is so large that the poisson loss would do": is_poisson,
        "quite other values of {} fit as well": is_rivalled,
    }
    said: list[list[str]] = [[] for _ in places]
    for text, flags in by_parameter.items():
        for point in np.flatnonzero(flags.any(1)):
            *first, last = (name for name, flag in zip(names, flags[point], strict=True) if flag)
            said[point].append(text.format(f"{', '.join(first)} and {last}" if first else last))
    if found.freedom < 1:
        return [[*texts, "there are no more data than parameters"] for texts in said]
    for loss, cells in (part for part in data.parts() if part[0] in _OVERDISPERSED):
        # The parameters take their degrees of freedom evenly from all the data.
        freedom, statistic = found.freedom * len(cells) / len(data.values), found.pearson[:, cells].sum(1)
        for point in np.flatnonzero(
            (statistic > 1.5 * freedom) & (special.chdtrc(freedom, statistic) < 1e-3)
        ):
            said[point].append(_OVERDISPERSED[loss])
    return said
