"""Small periodic models, and the thresholds of linear periodic ODEs from SciPy."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi


def model(infected, *flows, compartments=("S",), **more):
    described = {
        "compartments": [*compartments, *infected],
        "infected": [one.split("[")[0] for one in infected],
    }
    return jaxepi.Model.from_dict(described | {"flows": list(flows)} | more)


def flow(source, target, **amount):
    return {key: end for key, end in (("from", source), ("to", target)) if end} | amount


BIRTHS = flow(None, "S", total=0.1), flow("S", None, rate=0.1)


def monodromy(rates, breaks, jumps=None):
    """Of z' = rates(t) z, which is smooth between the `breaks`. At some of those, `jumps` has a matrix for z."""
    matrix = np.eye(size := len(rates(breaks[0])))
    for span in itertools.pairwise(breaks):

        def slope(t, y, span=span):
            inside = np.clip(t, span[0] + 1e-12, span[1] - 1e-12)
            return (np.array(rates(inside)) @ y.reshape(size, size)).ravel()

        matrix = (jumps or {}).get(span[0], np.eye(size)) @ matrix
        path = solve_ivp(slope, span, matrix.ravel(), "DOP853", rtol=1e-10, atol=1e-16)
        matrix = path.y[:, -1].reshape(size, size)
    return matrix


def log_multiplier(rates, breaks, jumps=lambda divisor: None, divisor=1):
    """`rates(t, divisor)` and `jumps(divisor)` have their new infections over the divisor."""
    matrix = monodromy(lambda t: rates(t, divisor), breaks, jumps(divisor))
    return np.log(np.abs(np.linalg.eigvals(matrix)).max())


def r0_by_monodromy(rates, breaks, jumps=lambda divisor: None):
    return brentq(lambda divisor: log_multiplier(rates, breaks, jumps, divisor), 0.5, 6, xtol=1e-10)


def periodic_means(rates, breaks, jumps=None):
    """The means of the periodic solution of x' = rates(t) (x, 1), with `jumps` that act on x."""
    size = len(rates(breaks[0]))

    def extended(t):
        """Of x, then 1, then the integral of x."""
        matrix = np.zeros((2 * size + 1, 2 * size + 1))
        matrix[:size, : size + 1], matrix[size + 1 :, :size] = rates(t), np.eye(size)
        return matrix

    def padded(jump):
        matrix = np.eye(2 * size + 1)
        matrix[:size, :size] = jump
        return matrix

    lap = monodromy(extended, breaks, {time: padded(jump) for time, jump in (jumps or {}).items()})
    start = np.append(np.linalg.solve(np.eye(size) - lap[:size, :size], lap[:size, size]), 1)
    return lap[size + 1 :, : size + 1] @ start / (breaks[-1] - breaks[0])
