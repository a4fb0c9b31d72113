"""Epidemics solved by SciPy alone, to hold fits and schedules against."""

import numpy as np
from scipy.integrate import solve_ivp


def infections_with_fixed_immunity(beta, immunity, times):
    """Cumulative infections of the model in sweeps/fit_waning.toml, by the method of steps."""
    pieces, state = [], [1e5, 20, 0]

    def slopes(time, state):
        susceptible, infected, _ = state
        returning = 0.2 * pieces[-1](time - immunity)[1] if pieces else 0
        incidence = beta * susceptible * infected / 1e5
        return returning - incidence, incidence - 0.2 * infected, incidence

    for start in np.arange(0, max(times) + 1e-9, immunity):
        piece = solve_ivp(
            slopes, (start, start + immunity), state, "DOP853", rtol=1e-9, atol=1e-12, dense_output=True
        )
        pieces.append(piece.sol)
        state = piece.y[:, -1]
    return np.array([pieces[int(time // immunity)](time)[2] for time in times])


def scheduled_outbreak(rates):
    """The total infections and doses of the model in sweeps/schedule.toml."""

    def slopes(_time, state, rate):
        susceptible, vaccinated, infected, *_ = state
        incidence, doses, waned = 0.4 * susceptible * infected / 1e6, rate * susceptible, vaccinated / 60
        return waned - doses - incidence, doses - waned, incidence - 0.2 * infected, incidence, doses

    state = [1e6, 0, 10, 0, 0]
    for rate, days in zip((*rates, 0), (20, 20, 20, 20, 20, 100), strict=True):
        state = solve_ivp(slopes, (0, days), state, "DOP853", args=(rate,), rtol=1e-10, atol=1e-9).y[:, -1]
    return state[3:]
