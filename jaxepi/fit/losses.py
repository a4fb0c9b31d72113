"""How far predictions lie from data. These run in float64 whatever the model's precision."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.search.local import Local


class LossTerms(NamedTuple):
    """By lane and value."""

    loss: np.ndarray
    slope: np.ndarray  # by the prediction
    weight: np.ndarray  # the second derivative that the model expects: Fisher's information


def terms(loss: str, data: np.ndarray, predicted: np.ndarray, dispersion: np.ndarray) -> LossTerms:
    """The squares, or the negative log-likelihoods. `dispersion` is a column, by lane.

    The negative binomial has the variance mean + mean^2/dispersion. A count's loss is NaN at a negative mean.
    """
    if loss == "least_squares":
        return LossTerms((predicted - data) ** 2, 2 * (predicted - data), np.full(predicted.shape, 2.0))
    # The floor keeps a count where the model expects none from ending the search.
    floor = 1e-10 + 1e-13 * data.max()
    mean = np.where(predicted < -1e-6 * (1 + data.max()), np.nan, np.maximum(predicted, 0) + floor)
    if loss == "poisson":
        at_best = data - special.xlogy(data, data) + special.gammaln(data + 1)
        return LossTerms(mean - data + special.xlogy(data, data / mean) + at_best, 1 - data / mean, 1 / mean)
    variance = mean + mean**2 / dispersion
    ways = special.betaln(dispersion, data + 1) + np.log(dispersion + data)
    value = ways + dispersion * np.log1p(mean / dispersion) + data * np.log1p(dispersion / mean)
    return LossTerms(value, (mean - data) / variance, 1 / variance)


def dispersion_terms(
    data: np.ndarray, predicted: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, ...]:
    """By lane: the negative binomial loss's slope by its dispersion, and a curvature that is never negative."""
    mean, k = np.maximum(predicted, 0), dispersion
    slope = special.digamma(k) - special.digamma(k + data) + np.log1p(mean / k) + (data - mean) / (k + mean)
    bend = (
        special.zeta(2, k)
        - special.zeta(2, k + data)
        - mean / (k * (k + mean))
        - (data - mean) / (k + mean) ** 2
    )
    # Away from the minimum, the curvature on a log scale is the better guide.
    return slope.sum(1), np.abs((bend + slope / k).sum(1))


def local_log_loss(data: np.ndarray, series: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Local:
    """Squares on a logarithmic scale, for the rough search.

    By plain squares no epidemic at all is better than one at the wrong time, so that few starts lead anywhere.
    """
    largest = np.zeros(series.max() + 1)
    np.maximum.at(largest, series, np.abs(data))
    knee = 1e-3 * np.where(largest > 0, largest, 1)[series]
    missed = np.arcsinh(values[:, :-1] / knee) - np.arcsinh(data / knee)
    total = (missed**2).sum(1, keepdims=True)
    slope = (2 * missed / np.hypot(knee, values[:, :-1]))[:, None] @ slopes[:, :-1]
    return Local(total, slope, total, 0 * total, np.zeros((len(total), *slopes.shape[2:] * 2)))


def local_loss(
    loss: str, data: np.ndarray, values: np.ndarray, slopes: np.ndarray, noise: np.ndarray
) -> Local:
    """`values` holds a prediction for each of the data, and then the dispersion. `noise` is relative, by lane."""
    predicted, jacobian = values[:, :-1], slopes[:, :-1]
    each = terms(loss, data, predicted, values[:, -1:])
    total = each.loss.sum(1)
    slope = (each.slope[:, None] @ jacobian)[:, 0]
    curvature = (jacobian * each.weight[..., None]).mT @ jacobian
    if loss == "negative_binomial":
        by_dispersion, bend = dispersion_terms(data, predicted, values[:, -1:])
        slope += by_dispersion[:, None] * slopes[:, -1]
        curvature += bend[:, None, None] * slopes[:, -1, :, None] * slopes[:, -1, None]
    errors = noise[:, None] * np.abs(predicted)
    # The second term is all that is left where the data have no noise of their own.
    blur = np.linalg.norm(each.slope * errors, axis=1) + (each.weight * errors**2).sum(1) + 1e-14 * total
    if loss == "negative_binomial":
        blur += 1e-15 * len(data) * np.abs(special.gammaln(values[:, -1] + data.max()))
    return Local(total[:, None], slope[:, None], total[:, None], blur[:, None], curvature)
