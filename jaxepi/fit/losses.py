"""How far predictions lie from data. These run in float64 whatever the model's precision."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxepi.errors import InputError
from jaxepi.fit.section import Fit
from jaxepi.search.local import Local

_LEAST_SHARE = 1e-10  # keeps a positive where the model expects none from ending the search
_SHARE_SLACK = 1e-6  # by which a solver's error may carry a share past 0 or 1
_LEAST_NOISE = 1e-5  # of a normal column's size: data that the model meets exactly have no variance


class FitData(NamedTuple):
    """The cells that are fitted, in one list."""

    values: np.ndarray
    series: np.ndarray  # which column each is from
    losses: tuple[str, ...]  # by series
    trials: np.ndarray  # how many were tested, or 1 where the loss is not binomial

    @classmethod
    def of(cls, fit: Fit, is_used: np.ndarray, series: np.ndarray) -> "FitData":
        """`is_used` is by row and observed column, and `series` by observed column."""
        losses = {
            int(one): observed.loss for one, observed in zip(series, fit.observed.values(), strict=True)
        }
        of_cells = series[np.nonzero(is_used)[1]]
        data = cls(
            fit.values[is_used], of_cells, tuple(losses[one] for one in sorted(losses)), fit.trials[is_used]
        )
        for loss, cells in data.parts():
            if loss == "normal" and len(cells) <= len(fit.vary) + 1:
                column = list(fit.observe)[int(np.argmax(series == of_cells[cells[0]]))]
                raise InputError(
                    f"[fit]: observe.{column}: beside counts, a least-squares column is weighed by its own scatter, "
                    f"which {len(cells)} values cannot show. Give it a loss for counts, or more rows"
                )
        return data

    @property
    def is_least_squares(self) -> bool:
        return set(self.losses) == {"least_squares"}

    def parts(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each loss, with the indices of its data.

        Squares cannot be added to log-likelihoods. Beside those, each least-squares column is "normal".
        """
        for loss in dict.fromkeys(self.losses):
            own = [one for one, other in enumerate(self.losses) if other == loss]
            is_normal = loss == "least_squares" and not self.is_least_squares
            for together in [[one] for one in own] if is_normal else [own]:
                if len(cells := np.flatnonzero(np.isin(self.series, together))):
                    yield "normal" if is_normal else loss, cells


class LossTerms(NamedTuple):
    """By lane and value."""

    loss: np.ndarray
    slope: np.ndarray  # by the prediction
    weight: np.ndarray  # the second derivative that the model expects: Fisher's information
    bend: np.ndarray  # what an error of the solver meets. It is the weight, unless that grows without bound


def terms(data: FitData, predicted: np.ndarray, dispersion: np.ndarray) -> LossTerms:
    """The squares, or the negative log-likelihoods with all their constants. `dispersion` is a column, by lane."""

    def of_part(loss: str, cells: Any) -> LossTerms:
        values, means = data.values[cells], predicted[:, cells]
        if loss == "binomial":
            return LossTerms(*_binomial(values, data.trials[cells], means))
        own = _normal(values, means) if loss == "normal" else _terms(loss, values, means, dispersion)
        return LossTerms(*own, own[-1])  # type: ignore[call-arg]

    if len(set(data.losses)) == 1:  # which needs no copies
        return of_part(data.losses[0], slice(None))
    found = LossTerms(*(np.empty(predicted.shape) for _ in LossTerms._fields))
    for loss, cells in data.parts():
        for whole, part in zip(found, of_part(loss, cells), strict=True):
            whole[:, cells] = part
    return found


def _binomial(positive: np.ndarray, tested: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, ...]:
    """The loss is NaN where the prediction is no share."""
    share = np.where(np.abs(predicted - 0.5) > 0.5 + _SHARE_SLACK, np.nan, np.clip(predicted, 0, 1))
    share, negative = _LEAST_SHARE + (1 - 2 * _LEAST_SHARE) * share, tested - positive
    ways = np.log1p(tested) + special.betaln(positive + 1, negative + 1)
    return (
        ways - positive * np.log(share) - negative * np.log1p(-share),
        negative / (1 - share) - positive / share,
        tested / (share * (1 - share)),
        positive / share**2 + negative / (1 - share) ** 2,
    )


def _normal(data: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, ...]:
    """At the variance that is most likely for these predictions: the profile likelihood."""
    missed = predicted - data
    variance = (missed**2).mean(1, keepdims=True) + (_LEAST_NOISE * (np.abs(data).max() or 1)) ** 2
    return (1 + np.log(2 * np.pi * variance)) / 2, missed / variance, 1 / variance


def _terms(
    loss: str, data: np.ndarray, predicted: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The negative binomial has the variance mean + mean^2/dispersion. A count's loss is NaN at a negative mean."""
    if loss == "least_squares":
        return (predicted - data) ** 2, 2 * (predicted - data), np.full(predicted.shape, 2.0)
    # The floor keeps a count where the model expects none from ending the search.
    floor = 1e-10 + 1e-13 * data.max()
    mean = np.where(predicted < -1e-6 * (1 + data.max()), np.nan, np.maximum(predicted, 0) + floor)
    if loss == "poisson":
        at_best = data - special.xlogy(data, data) + special.gammaln(data + 1)
        return mean - data + special.xlogy(data, data / mean) + at_best, 1 - data / mean, 1 / mean
    variance = mean + mean**2 / dispersion
    ways = special.betaln(dispersion, data + 1) + np.log(dispersion + data)
    value = ways + dispersion * np.log1p(mean / dispersion) + data * np.log1p(dispersion / mean)
    return value, (mean - data) / variance, 1 / variance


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


def local_log_loss(data: FitData, values: np.ndarray, slopes: np.ndarray) -> Local:
    """Squares on a logarithmic scale, for the rough search.

    By plain squares no epidemic at all is better than one at the wrong time, so that few starts lead anywhere.
    """
    observed, largest = data.values / data.trials, np.zeros(len(data.losses))
    np.maximum.at(largest, data.series, np.abs(observed))
    knee = 1e-3 * np.where(largest > 0, largest, 1)[data.series]
    missed = np.arcsinh(values[:, :-1] / knee) - np.arcsinh(observed / knee)
    total = (missed**2).sum(1, keepdims=True)
    slope = (2 * missed / np.hypot(knee, values[:, :-1]))[:, None] @ slopes[:, :-1]
    return Local(total, slope, total, 0 * total, np.zeros((len(total), *slopes.shape[2:] * 2)))


def local_loss(data: FitData, values: np.ndarray, slopes: np.ndarray, noise: np.ndarray) -> Local:
    """`values` holds a prediction for each of the data, and then the dispersion. `noise` is relative, by lane."""
    predicted, jacobian = values[:, :-1], slopes[:, :-1]
    each = terms(data, predicted, values[:, -1:])
    total, size = each.loss.sum(1), np.abs(each.loss).sum(1)
    slope = (each.slope[:, None] @ jacobian)[:, 0]
    curvature = (jacobian * each.weight[..., None]).mT @ jacobian
    errors = noise[:, None] * np.abs(predicted)
    # The second term is all that is left where the data have no noise of their own.
    blur = np.linalg.norm(each.slope * errors, axis=1) + (each.bend * errors**2).sum(1) + 1e-14 * size
    for cells in (cells for loss, cells in data.parts() if loss == "negative_binomial"):
        counts = data.values[cells]
        by_dispersion, bend = dispersion_terms(counts, predicted[:, cells], values[:, -1:])
        slope += by_dispersion[:, None] * slopes[:, -1]
        curvature += bend[:, None, None] * slopes[:, -1, :, None] * slopes[:, -1, None]
        blur += 1e-15 * len(counts) * np.abs(special.gammaln(values[:, -1] + counts.max()))
    return Local(total[:, None], slope[:, None], size[:, None], blur[:, None], curvature)
