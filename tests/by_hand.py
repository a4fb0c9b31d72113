"""SciPy on equations that a test writes out by hand."""

import numpy as np
from scipy.integrate import solve_ivp


def solved(rates, start, times, breaks=()):
    """`breaks` are pairs of a time and what then happens to the state."""
    state, now, found = np.array(start, float), 0.0, {0.0: np.array(start, float)}
    for end, change in (*breaks, (times[-1], None)):
        wanted = np.union1d(times[(times > now) & (times <= end)], end)
        path = solve_ivp(
            lambda t, y: np.ravel(rates(t, y.reshape(np.shape(start)))),
            (now, end), state.ravel(), "LSODA", wanted, rtol=1e-10, atol=1e-14,
        ).y.T.reshape(-1, *np.shape(start))  # fmt: skip
        found |= dict(zip(wanted, path, strict=True))
        state, now = change(path[-1].copy()) if change else path[-1], end
    return np.array([found[time] for time in times])


def assert_close(found, exact):
    assert np.abs(np.asarray(found) - exact).max() <= 1e-4 * np.abs(exact).max()
