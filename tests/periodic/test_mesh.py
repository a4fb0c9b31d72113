"""The mechanisms on one mesh, against closed forms and SciPy, with their orders of convergence."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from floquet import monodromy
from scipy.special import lambertw

from jaxepi.periodic.folding import NODES, Folded
from jaxepi.periodic.mesh import Mesh
from jaxepi.periodic.monodromy import log_multiplier
from jaxepi.periodic.power_method import Memory, swept_multiplier


def even(panels, nodes):
    return Mesh(jnp.linspace(0, 1, panels + 1), nodes)


def test_interpolation_has_the_order_of_its_nodes():
    phases = np.linspace(-1, 2, 601)

    @partial(jax.jit, static_argnums=0)
    def error(panels):
        mesh = even(panels, 4)
        found = mesh.interpolated(jnp.sin(2 * np.pi * mesh.phases), jnp.asarray(phases))
        return jnp.abs(found - np.sin(2 * np.pi * phases)).max()

    assert np.log2(error(10) / error(20)) == pytest.approx(4, abs=0.2)


def test_folding_adds_up_panels_that_are_narrower_or_far_wider_than_the_period():
    edges = np.array([0, 0.3, 2.1, 40, 170.5, 400, 700, 1100, 1500])
    values = np.exp(-0.02 * (edges[:-1, None] + np.diff(edges)[:, None] * NODES))
    ages = np.linspace(0.01, 0.99, 9)
    found = jax.jit(
        lambda: Folded.of(jnp.asarray(edges), jnp.asarray(values)[None], jnp.ones(()))(ages, ages[:, None])
    )()
    assert np.ravel(found) == pytest.approx(np.exp(-0.02 * ages) / -np.expm1(-0.02), rel=1e-8)


def test_the_monodromy_matrix_has_the_order_of_the_galerkin_method():
    """That is 2n - 1 at the edges, with n nodes."""

    def rates(t):
        return np.array([[-3, 4 + 3 * np.cos(2 * np.pi * t)], [3, -2]])

    exact = np.log(np.abs(np.linalg.eigvals(monodromy(rates, [0, 1]))).max())

    def error(panels):
        mesh = even(panels, 2)
        at_nodes = np.array(list(map(rates, np.asarray(mesh.phases)))).reshape(panels, 2, 2, 2)
        return abs(jax.jit(lambda: log_multiplier(mesh, jnp.asarray(at_nodes), None))() - exact)

    assert np.log2(error(40) / error(80)) == pytest.approx(3, abs=0.3)


def test_a_sweep_tells_on_which_side_of_the_root_of_a_delay_equation_a_growth_rate_is():
    """x' = 3 x(t - 1.3) - x, whose delay is longer than the period."""
    root = lambertw(3 * 1.3 * np.exp(1.3)).real / 1.3 - 1

    @jax.jit
    def logarithm(growth):
        mesh = even(6, 4)
        rates = jnp.broadcast_to(jnp.array([[-1 - growth, 3], [1, 0]]), (*mesh.shape, 2, 2))
        delayed = jnp.exp(-1.3 * growth) * mesh.interpolation(mesh.phases - 1.3)
        memory = Memory(delayed[None, None], np.arange(2)[:, None], np.zeros(2, bool))
        return swept_multiplier(mesh, rates, None, memory).logarithm

    assert logarithm(root) == pytest.approx(0, abs=1e-9)
    assert logarithm(root - 0.01) > 0 > logarithm(root + 0.01)
