"""Global sensitivity of one output over one sample: partial rank correlations or Sobol indices.

The intervals come from each estimator's influence function, which gives what a bootstrap tends to without
its cost. They treat the points as independent draws, and so are on the wide side for a Sobol sequence.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

_UPPER_QUANTILE = 0.975
_ROUNDING = 1e-12  # a relative spread below this is noise
_ROWS_AT_ONCE = 2**16


def indices(
    method: str, inputs: Mapping[str, np.ndarray], output: np.ndarray, seed: int
) -> dict[str, list[Any]]:
    """The columns of the sensitivity table, with a row for each input and NaN where there is no value.

    For "saltelli" the points are the blocks A, B, AB_1, ..., AB_d, in the order of `inputs`. A point whose
    output is not finite is left out and counted, and for "saltelli" so are its partners in the other blocks.

    >>> a, b = np.random.default_rng(0).random((2, 1000))
    >>> np.round(indices("random", {"a": a, "b": b}, 4 * a - b, seed=0)["prcc"], 1)
    array([ 1., -1.])
    """
    if method == "saltelli":
        estimates, used = _sobol(output, len(inputs))
    else:
        estimates, used = _prcc(list(inputs.values()), output, seed)
    table: dict[str, list[Any]] = {"parameter": list(inputs)}
    for name, rows in estimates.items():
        table |= dict(zip((name, f"{name}_low", f"{name}_high"), rows.tolist(), strict=True))
    return table | {
        "points_used": [used] * len(inputs),
        "points_left_out": [output.size - used] * len(inputs),
    }


def _varies(values: np.ndarray) -> bool:
    return bool(values.max() - values.min() > _ROUNDING * np.abs(values).max())


def _sobol(output: np.ndarray, dimension: int) -> tuple[dict[str, np.ndarray], int]:
    """The estimators of Saltelli et al. (2010), each as rows of value, lower and upper end.

    S1 = mean(f_B*(f_AB - f_A))/variance and ST = mean((f_AB - f_A)^2)/(2*variance). They converge slowly for an
    output with heavy tails.
    """
    blocks = output.reshape(dimension + 2, -1)
    blocks = blocks[:, np.isfinite(blocks).all(axis=0)]
    count = blocks.shape[1]
    first, total = np.full((2, 3, dimension), np.nan)
    if count >= 4 and _varies(blocks[:2]):
        blocks /= np.abs(blocks[:2]).max()
        blocks -= blocks[:2].mean()
        f_A, f_B = blocks[:2]
        squares = (f_A**2 + f_B**2) / 2
        reach = stats.t.ppf(_UPPER_QUANTILE, count - 1) / (squares.mean() * np.sqrt(count - 1))
        for index, f_AB in enumerate(blocks[2:]):
            terms = np.array([f_B * (f_AB - f_A), (f_AB - f_A) ** 2 / 2])
            S1, ST = terms.mean(1) / squares.mean()
            S1_reach, ST_reach = reach * np.std(terms - np.outer([S1, ST], squares), axis=1)
            first[:, index] = S1, S1 - S1_reach, S1 + S1_reach
            # A ratio of sums of squares is nearer to normal on a log scale.
            total[:, index] = ST * np.exp(np.array([0, -1, 1]) * ST_reach / ST) if ST else 0
    return {"S1": first, "ST": total}, blocks.size


def _prcc(inputs: list[np.ndarray], output: np.ndarray, seed: int) -> tuple[dict[str, np.ndarray], int]:
    """Partial rank correlations (Marino et al. 2008), as rows of value, lower and upper end.

    They measure a monotone effect only: one that rises and falls again can come out as 0.
    """
    kept = np.isfinite(output)
    for values in inputs:
        kept &= np.isfinite(values)
    count = int(kept.sum())
    prcc = np.full((3, len(inputs)), np.nan)
    varying = [index for index, values in enumerate(inputs) if count and np.ptp(values[kept])]
    freedom = count - len(varying) - 2
    if freedom < 1 or not _varies(output[kept]):
        return {"prcc": prcc}, count

    ranks, covariance = _ranks([*(inputs[index] for index in varying), output], kept)
    # The spread of the influence is known well enough from a part of a large sample.
    chosen = np.random.default_rng(seed).choice(count, min(count, _ROWS_AT_ONCE), replace=False)
    sample = ranks[:, chosen] / (2 * count)
    levels = [np.unique(row, return_inverse=True)[1] for row in sample]
    for row, index in enumerate(varying):
        weights = _residual_weights(covariance, row)
        if weights is None:
            continue
        value = float(np.clip(weights[0] @ covariance @ weights[1], -1, 1))
        if 1 - abs(value) < _ROUNDING:
            prcc[:, index] = np.sign(value)
            continue
        # On Fisher's scale, where normal data would give a spread of 1. Small samples understate it.
        spread = max(1.0, np.std(_influence(sample, levels, weights, value)) / (1 - value**2))
        reach = stats.t.ppf(_UPPER_QUANTILE, freedom) * spread / np.sqrt(freedom)
        ends = np.tanh(np.arctanh(value) + np.array([-reach, reach]))
        # A rank is a quantile with noise of variance 1/6n, which draws a strong correlation towards 0.
        signal = np.maximum(1 - np.sum(weights**2, axis=1) / (6 * count), _ROUNDING)
        without_noise = np.clip(ends / np.sqrt(signal.prod()), -1, 1)
        prcc[:, index] = value, min(ends[0], without_noise[0]), max(ends[1], without_noise[1])
    return {"prcc": prcc}, count


def _ranks(columns: list[np.ndarray], kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice the centred ranks, which are whole even at ties, and the covariance of ranks scaled to 0..1."""
    count = int(kept.sum())
    ranks = np.empty((len(columns), count), dtype=np.int32)
    for row, values in enumerate(columns):
        ranks[row] = 2 * stats.rankdata(values[kept]) - (count + 1)
    covariance = np.zeros((len(columns), len(columns)))
    for start in range(0, count, _ROWS_AT_ONCE):
        part = ranks[:, start : start + _ROWS_AT_ONCE] / (2 * count)
        covariance += part @ part.T / count
    return ranks, covariance


def _residual_weights(covariance: np.ndarray, row: int) -> np.ndarray | None:
    """Weights that turn ranks into what the other inputs leave of this input and of the output, at unit
    variance. None if they leave nothing."""
    pair = [row, len(covariance) - 1]
    others = np.delete(np.arange(len(covariance)), pair)
    weights = np.eye(len(covariance))[pair]
    regression, *_ = np.linalg.lstsq(covariance[np.ix_(others, others)], covariance[others][:, pair])
    weights[:, others] = -regression.T
    variances = np.diag(weights @ covariance @ weights.T)
    return weights / np.sqrt(variances)[:, None] if variances.min() > _ROUNDING else None


def _influence(sample: np.ndarray, levels: list[np.ndarray], weights: np.ndarray, value: float) -> np.ndarray:
    """Each point's pull on the correlation: its own, and that of raising the ranks of the points above it."""
    x, y = weights @ sample
    influence = x * y - value * (x**2 + y**2) / 2
    for (x_weight, y_weight), level in zip(weights.T, levels, strict=True):
        slopes = np.bincount(level, x_weight * (y - value * x) + y_weight * (x - value * y)) / level.size
        influence += (slopes.sum() - np.cumsum(slopes) + slopes / 2)[level]
    return influence
