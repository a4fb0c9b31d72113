import jax
import jax.numpy as jnp
import pytest

from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import MESHES, Resolution, limits
from jaxepi.simulation.section import Simulate


@pytest.fixture
def one_run():
    """A single run as a function of its inputs, which compiles several times faster than `simulate`."""

    def made(model, inputs, times, is_implicit=False, **start):
        simulation = Simulation(model, inputs, Simulate(**start))
        settings = (
            jnp.asarray(times, float),
            Resolution(MESHES[1], 0, is_implicit),
            jnp.asarray(limits(1e-4, 2)),
        )
        return lambda values: simulation.solve(dict(zip(inputs, values, strict=True)), *settings)

    with jax.enable_x64(True):
        yield made
