"""Thresholds by SciPy. The cumulative hazard is in closed form, and one integral serves each point."""

from math import atan, exp, inf, nan

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from benchmarks.peers.chickenpox import BETA, DEATH, LEAVING, RECRUITMENT, SATURATION


def solve(tolerance: float, vaccination: float, half: float) -> np.ndarray:
    def survival(age: float) -> float:
        return exp(-DEATH * age - (age - half * atan(age / half)) / 30)

    stay = quad(survival, 0, inf, epsabs=0, epsrel=tolerance)[0]
    returning = 1 - DEATH * stay

    def susceptible(rate: float, infected: float = 0) -> float:
        return RECRUITMENT / (DEATH + rate * (1 - returning) + BETA * infected / (1 + SATURATION * infected))

    def surplus(rate: float, infected: float = 0) -> float:
        return BETA * susceptible(rate, infected) / (1 + SATURATION * infected) / LEAVING - 1

    r0 = surplus(vaccination) + 1
    critical = brentq(surplus, 0, 100, rtol=tolerance) if surplus(0) > 0 > surplus(100) else nan
    infected = brentq(lambda cases: surplus(vaccination, cases), 0, 1000, rtol=tolerance) if r0 > 1 else 0
    free, endemic = susceptible(vaccination), susceptible(vaccination, infected)
    return np.array(
        [[r0, free, vaccination * free * stay, endemic, vaccination * endemic * stay, infected, critical]]
    )
