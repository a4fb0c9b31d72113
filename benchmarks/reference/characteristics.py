"""An SVIR model with any waning and leak by age, solved along its characteristics.

The trapezoidal rule in time and age is symmetric, so its error is a series in the square of the step as long as the
profiles jump only at nodes. Richardson extrapolation over four steps removes the first three terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

from benchmarks.errors import gap
from benchmarks.reference.steps import Columns

Profile = Callable[[np.ndarray], np.ndarray]


class Rates(NamedTuple):
    births: float  # into S
    vaccinated_births: float
    vaccination: float
    beta: float
    saturation: float
    recovery: float
    disease_death: float
    death: float


def trajectory(
    rates: Rates, waning: Profile, leak: Profile, susceptible: float, years: int, steps_a_year: int
) -> tuple[Columns, float]:
    """S, V, I and R in each year from one case, and the last extrapolation's change, which bounds the error."""
    table = []
    for count in steps_a_year * 2 ** np.arange(4):
        ages = np.arange(years * count + 1) / count
        profiles = waning(ages - 1e-12), waning(ages + 1e-12), leak(ages)
        table.append(_trapezoids(Rates(*map(float, rates)), *profiles, float(susceptible), count))
    for order in (1, 2, 3):
        previous = table[-1]
        table = [table[k + 1] + (table[k + 1] - table[k]) / (4**order - 1) for k in range(len(table) - 1)]
    return dict(zip("SVIR", table[0].T, strict=True)), gap(previous, table[0])


@njit(fastmath=True, error_model="numpy")
def _trapezoids(
    rates: Rates, before: np.ndarray, after: np.ndarray, leak: np.ndarray, susceptible: float, count: int
) -> np.ndarray:
    """`before` and `after` are the waning on either side of each age."""
    steps, half, is_leaky = len(leak) - 1, 0.5 / count, leak.any()
    leaving = rates.recovery + rates.disease_death + rates.death
    survival = np.exp(-half * np.cumsum(after[:-1] + before[1:] + 2 * rates.death))
    survival = np.concatenate((np.ones(1), survival))
    # A row for each integral over age: the vaccinated, those who wane, and those who can be infected.
    weights = 2 * half * np.stack((survival, survival * (before + after) / 2, survival * leak))
    last_weights = half * np.stack((survival, survival * before, survival * leak))
    entrants = np.zeros(steps + 1)  # youngest first, less those infected since

    S, log_I, R, force = susceptible, 0.0, 0.0, rates.beta / (1 + rates.saturation)
    entrants[steps] = rates.vaccinated_births + rates.vaccination * S
    slopes = (
        rates.births - (rates.vaccination + rates.death + force) * S,
        force * S - leaving,
        rates.recovery,
    )
    saved, sums = np.empty((steps // count + 1, 4)), np.zeros(3)
    saved[0] = S, 0.0, 1.0, R
    for step in range(1, steps + 1):
        cohorts = entrants[steps - step :]
        if is_leaky:
            _scale(cohorts[1:], leak, -half * force, 1)
        known = S + half * slopes[0], log_I + half * slopes[1], R + half * slopes[2]
        for sweep in range(200):
            if is_leaky or sweep == 0:
                sums[:] = _integrals(cohorts[1:step], weights, leak[1:], half * force if is_leaky else 0.0)
                sums += last_weights[:, step] * cohorts[step] / (1 + half * force * leak[step])
            cohorts[0] = rates.vaccinated_births + rates.vaccination * S
            cases = np.exp(log_I)
            per_case = rates.beta / (1 + rates.saturation * cases)
            waned, exposed = sums[1] + half * after[0] * cohorts[0], sums[2] + half * leak[0] * cohorts[0]
            slopes = (
                rates.births + waned - (rates.vaccination + rates.death + per_case * cases) * S,
                per_case * (S + exposed) - leaving,
                rates.recovery * cases - rates.death * R,
            )
            old = S, log_I, R
            S, log_I, R = (
                known[0] + half * slopes[0],
                known[1] + half * slopes[1],
                known[2] + half * slopes[2],
            )
            force = rates.beta * np.exp(log_I) / (1 + rates.saturation * np.exp(log_I))
            if (
                abs(S / old[0] - 1) + abs(log_I - old[1]) / (1 + abs(log_I)) + abs(R - old[2]) / (1 + R)
                < 1e-14
            ):
                break
        if is_leaky:
            _scale(cohorts[1:], leak[1:], half * force, -1)
        if step % count == 0:
            saved[step // count] = S, sums[0] + half * cohorts[0], np.exp(log_I), R
    return saved


@njit(fastmath=True, error_model="numpy")
def _scale(cohorts: np.ndarray, leak: np.ndarray, risk: float, power: int) -> None:
    for age in range(len(cohorts)):
        factor = 1 + risk * leak[age]
        cohorts[age] *= factor if power > 0 else 1 / factor


@njit(fastmath=True, error_model="numpy")
def _integrals(
    cohorts: np.ndarray, weights: np.ndarray, leak: np.ndarray, risk: float
) -> tuple[float, float, float]:
    alive, waning, exposed = weights[0, 1:], weights[1, 1:], weights[2, 1:]
    first = second = third = 0.0
    if risk == 0:
        for age in range(len(cohorts)):
            first += alive[age] * cohorts[age]
            second += waning[age] * cohorts[age]
    else:
        for age in range(len(cohorts)):
            people = cohorts[age] / (1 + risk * leak[age])
            first += alive[age] * people
            second += waning[age] * people
            third += exposed[age] * people
    return first, second, third
