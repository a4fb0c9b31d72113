"""Gauss's rule and piecewise polynomials, against closed forms and at their orders of convergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre

from jaxepi.numerics.piecewise import Piecewise, integral, merged_edges, nodes_of
from jaxepi.numerics.polynomials import gauss, lagrange, polynomial, sums_before

PLACES = np.linspace(0, 2, 401)


def order_of(error):
    """`error` takes edges. Those of the coarse mesh are each repeated, so both meshes share one compiled function."""
    compiled, fine = jax.jit(error), np.linspace(0, 2, 33)
    return np.log2(compiled(np.repeat(fine[::2], 2)[1:]) / compiled(fine))


@pytest.mark.parametrize("count", [1, 2, 5, 10])
def test_gauss_is_exact_up_to_its_degree_and_no_further(count):
    nodes, weights = gauss(count)
    powers = np.arange(2 * count + 1)
    errors = np.abs(weights @ nodes[:, None] ** powers - 1 / (powers + 1))
    assert errors[:-1].max() < 1e-14 and errors[-1] > 1e-12


def test_lagrange_horner_and_partial_sums():
    nodes = np.array([0, 0.2, 0.7, 1])
    np.testing.assert_allclose(legendre.legval(2 * 0.4 - 1, lagrange(nodes) @ nodes**3), 0.4**3)
    assert polynomial((1, 2, 3), 10) == 321
    assert sums_before(jnp.array([1.0, 2, 4])).tolist() == [0, 1, 3]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_composite_rule_has_twice_the_order_of_its_nodes(count):
    order = order_of(lambda edges: jnp.abs(integral(lambda x, _: jnp.exp(x), edges, count) - np.expm1(2)))
    assert order == pytest.approx(2 * count, abs=0.05)


@pytest.mark.parametrize("count", [2, 4])
def test_the_orders_of_interpolants_and_antiderivatives(count):
    shares = gauss(count)[0]

    def of_interpolant(edges):
        found = Piecewise.interpolating(edges, shares, jnp.exp(nodes_of(edges, shares)))
        return jnp.abs(found(PLACES) - np.exp(PLACES)).max()

    def of_antiderivative(edges):
        return jnp.abs(Piecewise.antiderivative(edges, jnp.exp, count)(PLACES) - np.expm1(PLACES)).max()

    assert order_of(of_interpolant) == pytest.approx(count, abs=0.15)
    assert order_of(of_antiderivative) == pytest.approx(count + 1, abs=0.15)


def test_an_empty_panel_adds_nothing_even_at_a_pole():
    edges = merged_edges(0, 1, jnp.array([0.5, -3, 7]))
    assert edges.tolist() == [0, 0, 0.5, 1, 1]
    assert integral(lambda x, _: jnp.where(x > 0, x, jnp.inf), edges) == pytest.approx(0.5)


@pytest.mark.parametrize("panels", [3, 200])
def test_a_side_picks_the_limit_at_a_jump_and_the_ends_go_on(panels):
    stairs = Piecewise(jnp.arange(panels + 1.0), jnp.arange(float(panels))[:, None])
    assert stairs(jnp.array([-5, 1, 1.5, 1e3])).tolist() == [0, 0, 1, panels - 1]
    assert stairs(jnp.asarray(1.0), jnp.asarray(1.1)) == 1
