"""The delay workload by hand in Numba: the 5(4) pair of Dormand and Prince on S, V and log I.

The stages are unrolled on tuples, so they stay in registers. Steps end at the delay and at twice the delay, and cubic
Hermite interpolation gives both the history of S and the saved times.
"""

import numpy as np
from numba import njit
from scipy.integrate import RK45

from benchmarks.peers.chickenpox import BETA, DEATH, LEAVING, RECRUITMENT, SATURATION, YEARS

compiled = njit(fastmath=True, error_model="numpy")
State = tuple[float, float, float]
_A, _B, _C, _E = (np.array(table) for table in (RK45.A, RK45.B, RK45.C, RK45.E))
_MOST_STEPS = 20_000


@compiled
def _plus(y: State, weight: float, k: State) -> State:
    return y[0] + weight * k[0], y[1] + weight * k[1], y[2] + weight * k[2]


@compiled
def _moved(y: State, step: float, weights: np.ndarray, stages: tuple[State, ...]) -> State:
    for stage in range(len(stages)):
        y = _plus(y, step * weights[stage], stages[stage])
    return y


@compiled
def _cubic(
    start: float, end: float, first_rise: float, last_rise: float
) -> tuple[float, float, float, float]:
    rise = end - start
    return start, first_rise, 3 * rise - 2 * first_rise - last_rise, first_rise + last_rise - 2 * rise


@compiled
def _slopes(y: State, vaccination: float, matured: float) -> State:
    cases = np.exp(y[2])
    per_case = BETA * y[0] / (1 + SATURATION * cases)
    return (
        RECRUITMENT + y[1] / 65 - (vaccination + DEATH) * y[0] - per_case * cases,
        matured - (1 / 65 + DEATH) * y[1],
        per_case - LEAVING,
    )


@njit(fastmath=True, error_model="numpy", inline="always")
def _recalled(history: np.ndarray, row: int, time: float) -> tuple[float, int]:
    """S at the time, searching on from the row. A row holds a step's end, its start, 1 / its length and a cubic."""
    while history[row, 0] < time:
        row += 1
    x = (time - history[row, 1]) * history[row, 2]
    return history[row, 3] + x * (history[row, 4] + x * (history[row, 5] + x * history[row, 6])), row


@compiled
def _century(tolerance: float, rate: float, delay: float, history: np.ndarray, saved: np.ndarray) -> None:
    y, time, step, rows, row, year = (100.0, 0.0, 0.0), 0.0, 1e-3, 1, 0, 1
    history[0], saved[0] = 0.0, (100.0, 0.0, 1.0)
    for stop in (delay, 2 * delay, float(YEARS)):
        maturing = rate * np.exp(-DEATH * delay) if stop > delay else 0.0
        if stop <= 2 * delay:  # the slope of V jumps when the first people mature
            k1 = _slopes(y, rate, maturing * 100)
        while time < stop - 1e-12 and rows < _MOST_STEPS:
            step, then = min(step, 0.999 * delay, stop - time), time - delay
            past, ahead = _recalled(history, row, then + _C[1] * step)
            k2 = _slopes(_moved(y, step, _A[1], (k1,)), rate, maturing * past)
            past, ahead = _recalled(history, ahead, then + _C[2] * step)
            k3 = _slopes(_moved(y, step, _A[2], (k1, k2)), rate, maturing * past)
            past, ahead = _recalled(history, ahead, then + _C[3] * step)
            k4 = _slopes(_moved(y, step, _A[3], (k1, k2, k3)), rate, maturing * past)
            past, ahead = _recalled(history, ahead, then + _C[4] * step)
            k5 = _slopes(_moved(y, step, _A[4], (k1, k2, k3, k4)), rate, maturing * past)
            past, ahead = _recalled(history, ahead, then + step)
            k6 = _slopes(_moved(y, step, _A[5], (k1, k2, k3, k4, k5)), rate, maturing * past)
            z = _moved(y, step, _B, (k1, k2, k3, k4, k5, k6))
            k7 = _slopes(z, rate, maturing * past)
            gaps = _moved((0.0, 0.0, 0.0), step / tolerance, _E, (k1, k2, k3, k4, k5, k6, k7))
            error = max(
                abs(gaps[0]) / (1 + abs(z[0])), abs(gaps[1]) / (1 + abs(z[1])), abs(gaps[2]) / (1 + abs(z[2]))
            )
            if error <= 1:
                history[rows] = (time + step, time, 1 / step, *_cubic(y[0], z[0], step * k1[0], step * k7[0]))
                while year <= time + step + 1e-9:
                    x = (year - time) / step
                    for column in range(3):
                        c = _cubic(y[column], z[column], step * k1[column], step * k7[column])
                        saved[year, column] = c[0] + x * (c[1] + x * (c[2] + x * c[3]))
                    saved[year, 2] = np.exp(saved[year, 2])
                    year += 1
                y, k1, time, rows, row = z, k7, time + step, rows + 1, ahead
            # The power 3/16 is near enough to 1/5, and square roots cost far less than a power.
            root = np.sqrt(np.sqrt(np.sqrt(error + 1e-10)))
            step *= min(5.0, max(0.2, 0.9 / (root * np.sqrt(root))))


@compiled
def solve(tolerance: float, vaccination: np.ndarray, protection: np.ndarray) -> np.ndarray:
    history, saved = np.empty((_MOST_STEPS, 7)), np.empty((len(vaccination), YEARS + 1, 3))
    for point in range(len(vaccination)):
        _century(tolerance, vaccination[point], protection[point], history, saved[point])
    return saved
