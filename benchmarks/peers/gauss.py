"""Thresholds by hand in Numba: one Gauss rule for the mean stay in V, and closed forms for the rest.

Ages are counted in units of `half`, so the arctangent in the cumulative hazard is the same at every point.
"""

from functools import cache

import numpy as np
from numba import njit

from benchmarks.peers.chickenpox import BETA, DEATH, LEAVING, RECRUITMENT, SATURATION


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and the cumulative hazard for each unit of `half`. The nodes are Gauss's in the logarithm of 1 + age."""
    places, weights = np.polynomial.legendre.leggauss(count)
    reach = np.log(250) / 2
    ages = np.expm1(reach * (places + 1))
    return weights * reach * (1 + ages), DEATH * ages + (ages - np.arctan(ages)) / 30


@njit(fastmath=True, error_model="numpy")
def _sweep(weights: np.ndarray, hazards: np.ndarray, rates: np.ndarray, halves: np.ndarray) -> np.ndarray:
    found = np.empty((len(rates), 1, 7))
    for point in range(len(rates)):
        stay = 0.0
        for node in range(len(weights)):
            stay += weights[node] * np.exp(-halves[point] * hazards[node])
        stay *= halves[point]
        vaccinated = rates[point] * stay  # for each susceptible
        drain = DEATH * (1 + vaccinated)
        free = RECRUITMENT / drain
        r0 = BETA * free / LEAVING
        cases = max(r0 - 1, 0.0) / (BETA / drain + SATURATION)
        endemic = free - LEAVING * cases / drain
        critical = (BETA * RECRUITMENT / (DEATH * LEAVING) - 1) / stay
        found[point, 0] = r0, free, vaccinated * free, endemic, vaccinated * endemic, cases, critical
    return found


def solve(nodes: float, vaccination: np.ndarray, half: np.ndarray) -> np.ndarray:
    return _sweep(*_rule(int(nodes)), vaccination, half)
