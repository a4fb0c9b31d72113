"""The age workload by diffrax: the method of lines, with upwind differences in age. It leaves out R."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.peers.chickenpox import BETA, DEATH, LEAVING, RECRUITMENT, SATURATION, YEARS

jax.config.update("jax_enable_x64", True)


def _century(width: float, vaccination: Array, half: Array) -> Array:
    ages = (np.arange(round(YEARS / width)) + 1) * width
    waning = ages**2 / (ages**2 + half**2) / 30
    speeds = np.append(np.full(len(ages) - 1, 1 / width), 0)  # nobody ages out of the last cell
    leaving = speeds + waning + DEATH

    def slopes(_: Array, state: tuple, __: None) -> tuple:
        susceptible, cells, log_infected = state
        infected = jnp.exp(log_infected)
        contacts = BETA * susceptible / (1 + SATURATION * infected)
        return (
            RECRUITMENT + waning @ cells - contacts * infected - (vaccination + DEATH) * susceptible,
            jnp.append(vaccination * susceptible, cells[:-1] / width) - leaving * cells,
            contacts - LEAVING,
        )

    def totals(_: Array, state: tuple, __: None) -> Array:
        return jnp.stack([state[0], state[1].sum(), jnp.exp(state[2])])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(slopes),
        diffrax.Tsit5(),
        0,
        YEARS,
        1e-3,
        (100.0, jnp.zeros(len(ages)), 0.0),
        saveat=diffrax.SaveAt(ts=jnp.arange(YEARS + 1.0), fn=totals),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6, pcoeff=0.3, icoeff=0.3),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
    ).ys


@partial(jax.jit, static_argnums=0)
def _sweep(width: float, vaccination: np.ndarray, half: np.ndarray) -> Array:
    # On a processor a loop over the points is faster than `vmap`, where all wait for the slowest.
    return jax.lax.map(lambda point: _century(width, *point), (vaccination, half))


def solve(width: float, vaccination: np.ndarray, half: np.ndarray) -> np.ndarray:
    return np.asarray(_sweep(width, vaccination, half))
