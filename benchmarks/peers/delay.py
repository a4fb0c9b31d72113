"""The delay workload by jitcdde, with the swept values as control parameters. It leaves out P and R."""

import contextlib
import tempfile
import warnings
from functools import cache

import numpy as np
import symengine
from jitcdde import jitcdde, t, y

from benchmarks.peers.chickenpox import BETA, DEATH, LEAVING, RECRUITMENT, SATURATION, YEARS

_START = [100.0, 0, 0]  # S, V and log I


@cache
def _compiled() -> jitcdde:
    vaccination, protection, maturing = controls = symengine.symbols("vaccination protection maturing")
    infected = symengine.exp(y(2))
    contacts = BETA * y(0) / (1 + SATURATION * infected)
    matured = maturing * y(0, t - protection)
    equations = [
        RECRUITMENT + y(1) / 65 - contacts * infected - (vaccination + DEATH) * y(0),
        matured - (1 / 65 + DEATH) * y(1),
        contacts - LEAVING,
    ]
    system = jitcdde(equations, control_pars=controls, max_delay=10.0, verbose=False)
    # jitcdde builds with setuptools, which would read any project in the working directory.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        system.compile_C(simplify=False, do_cse=True)
    return system


def solve(tolerance: float, vaccination: float, protection: float) -> np.ndarray:
    system = _compiled()
    system.purge_past()
    system.constant_past(_START)
    system.set_integration_parameters(rtol=tolerance, atol=tolerance, first_step=1e-3)
    system.set_parameters(vaccination, protection, 0)
    system.adjust_diff()
    with warnings.catch_warnings(action="ignore"):  # of saved times inside a step, which it interpolates
        saved = [_START, *map(system.integrate, range(1, int(protection) + 1))]
        # Nobody matures before the first delay has passed, so the derivative jumps there.
        system.integrate(protection)
        system.set_parameters(vaccination, protection, vaccination * np.exp(-DEATH * protection))
        system.jump(np.zeros(3), protection, 1e-6, forward=False)
        saved += map(system.integrate, range(int(protection) + 1, YEARS + 1))
    path = np.array(saved)
    path[:, 2] = np.exp(path[:, 2])
    return path
