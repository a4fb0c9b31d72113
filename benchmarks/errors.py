"""The one measure of error, which is also the meaning of a sweep's `tolerance`."""

import math

import numpy as np


def gap(found: np.ndarray, expected: np.ndarray, axis: int = 0) -> float:
    """The largest difference, as a share of its quantity's largest value along the axis of time.

    What is not a number is infinitely wrong.
    """
    share = np.max(np.abs(found - expected).max(axis) / (np.abs(expected).max(axis) + 1e-300))
    return math.inf if np.isnan(share) else float(share)
