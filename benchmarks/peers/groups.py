"""The groups workload by diffrax: the method of lines in each group, with upwind differences in age."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.peers.country import CASES, DAYS, PEOPLE, TRANSMISSION, YEARS

jax.config.update("jax_enable_x64", True)


def _year(width: float, uptake: Array, speed: Array) -> Array:
    stages = speed * (np.arange(round(DAYS[-1] / width)) + 0.5) * width
    waning = speed * stages**2 / (2 + 2 * stages + stages**2)
    leaving = np.append(np.full(len(stages) - 1, 1 / width), 0) + waning  # nobody ages out of the last cell

    def slopes(_: Array, state: tuple, __: None) -> tuple:
        susceptible, cells, exposed, infectious, _recovered = state
        force, doses = TRANSMISSION @ infectious, uptake * YEARS / 45 * susceptible
        return (
            cells @ waning - doses - force * susceptible,
            jnp.column_stack([doses, cells[:, :-1] / width]) - (leaving + force[:, None] / 4) * cells,
            force * (susceptible + cells.sum(1) / 4) - exposed / 3,
            exposed / 3 - infectious / 4,
            infectious / 4,
        )

    nobody = jnp.zeros(len(PEOPLE))
    return diffrax.diffeqsolve(
        diffrax.ODETerm(slopes),
        diffrax.Tsit5(),
        0,
        DAYS[-1],
        0.1,
        (jnp.asarray(PEOPLE), jnp.zeros((len(PEOPLE), len(stages))), nobody, jnp.asarray(CASES), nobody),
        saveat=diffrax.SaveAt(ts=DAYS, fn=lambda _, state, __: jnp.stack([part.sum() for part in state])),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-2),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
    ).ys


@partial(jax.jit, static_argnums=0)
def _sweep(width: float, uptake: np.ndarray, speed: np.ndarray) -> Array:
    return jax.lax.map(lambda point: _year(width, *point), (uptake, speed))


def solve(width: float, uptake: np.ndarray, speed: np.ndarray) -> np.ndarray:
    return np.asarray(_sweep(width, uptake, speed))
