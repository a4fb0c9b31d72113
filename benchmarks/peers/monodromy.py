"""Periodic thresholds by SciPy, from the map of a small outbreak over one period (Wang and Zhao, 2008)."""

from math import atan, exp, inf, log, pi, sin

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

DEATH, BETA, ONSET, RECOVERY = 0.015, 18, 5, 7


def mean_stay(tolerance: float) -> float:
    """In V. It is the same at every point."""
    return quad(lambda a: exp(-DEATH * a - (a - 5 * atan(a / 5)) / 8), 0, inf, epsabs=0, epsrel=tolerance)[0]


def solve(tolerance: float, swing: float, vaccination: float) -> np.ndarray:
    def growth_rate(susceptible: float) -> float:
        def slopes(time: float, state: np.ndarray) -> np.ndarray:
            infecting = BETA * (1 + swing * sin(2 * pi * time)) * susceptible
            return (
                np.array([[-ONSET - DEATH, infecting], [ONSET, -RECOVERY - DEATH]]) @ state.reshape(2, 2)
            ).ravel()

        path = solve_ivp(slopes, (0, 1), np.eye(2).ravel(), "DOP853", rtol=tolerance, atol=tolerance / 100)
        return log(np.abs(np.linalg.eigvals(path.y[:, -1].reshape(2, 2))).max())

    # R0 is proportional to the susceptibles, so one search serves it and the critical rate.
    stay, threshold = mean_stay(tolerance), brentq(growth_rate, 0.2, 0.8, rtol=tolerance)
    susceptible, critical = 1 / (1 + vaccination * stay), (1 / threshold - 1) / stay
    return np.array([[susceptible / threshold, growth_rate(susceptible), critical]])
