"""The search for rightmost zeros and its parts, against Lambert's W, polynomials and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.special import lambertw

from jaxepi.numerics.argument_principle import Asymptote, count_zeros
from jaxepi.numerics.complexes import Complex, determinant, select
from jaxepi.numerics.deflation import Analytic
from jaxepi.numerics.laplace import transform, transform_bound
from jaxepi.numerics.rightmost import rightmost_zeros


def split(values):
    return Complex(np.real(values), np.imag(values))


def joined(values):
    return np.asarray(values.real) + 1j * np.asarray(values.imag)


def delay_equation(gain, power):
    """(s + gain*exp(-s))^power, whose zeros are the values of Lambert's W at -gain. The power is at most 4."""

    def value(place):
        factor, product = place + (-place).exp() * gain, Complex(1.0, 0.0)
        for count in range(4):
            product = select(count < power, product * factor, product)
        return product

    asymptote = Asymptote(
        lambda real: 2 * jnp.abs(gain) * jnp.exp(-real), lambda place: power * place.phase()
    )
    return Analytic(value, jnp.asarray(-30.0), jnp.abs(gain)), asymptote


@jax.jit
def searched(gain, power, guess):
    """With its derivatives by the gain."""

    def search(gain):
        return rightmost_zeros(*delay_equation(gain, power), guess, 8, False)

    return jax.jvp(search, (gain,), (1.0,))


NO_GUESS = split(np.array([complex(np.nan, np.nan)]))


@pytest.mark.parametrize("power", [1, 2, 3])
@pytest.mark.parametrize("gain", [-3.0, 0.1, 1.0, np.pi / 2 + 1e-6, 40.0])
def test_a_delay_equation_has_the_zeros_of_lamberts_function(gain, power):
    found, _ = searched(gain, power, split(np.array([4j])))
    zeros = lambertw(-gain, np.arange(3))
    pair = zeros[zeros.imag > 0][0]
    assert joined(found.zero) == pytest.approx(zeros[0], rel=1e-10)
    assert joined(found.pair) == pytest.approx(pair, rel=1e-10)
    assert found.unknown_below <= found.pair.real


def test_a_double_zero_where_two_real_ones_meet_is_no_pair():
    found, _ = searched(np.exp(-1.0), 1, split(np.array([1j])))
    assert joined(found.zero) == pytest.approx(-1, rel=1e-7)
    assert joined(found.pair) == pytest.approx(lambertw(-np.exp(-1), 1), rel=1e-10)
    assert found.unknown_below <= found.pair.real


def test_the_count_alone_leads_to_the_zeros():
    found, _ = searched(5.0, 1, NO_GUESS)
    assert joined(found.pair) == pytest.approx(lambertw(-5), rel=1e-10)
    assert found.unknown_below <= found.pair.real


def test_a_simple_zero_has_the_derivative_of_lamberts_function():
    _, derivatives = searched(2.0, 1, split(np.array([1j])))
    zero = lambertw(-2)
    assert joined(derivatives.pair) == pytest.approx(zero / (2 * (1 + zero)), rel=1e-8)


def test_the_count_is_of_the_zeros_right_of_the_line_that_are_not_known():
    zeros = lambertw(-30, np.arange(200))
    count = jax.jit(lambda known, line: count_zeros(*delay_equation(30.0, 1), known, line)[0])
    for line in (3.0, 1.0, 0.0, -3.0):
        assert count(NO_GUESS, line) == 2 * (zeros.real > line).sum()
    assert count(split(zeros[:1]), 0.0) == 2 * (zeros.real > 0).sum() - 2
    assert np.isnan(count(NO_GUESS, zeros[1].real))


def test_the_determinant_exchanges_rows_and_may_be_zero():
    real, imag = np.random.default_rng(0).standard_normal((2, 5, 5))
    matrix, compiled = (real + 1j * imag) * (1 - np.eye(5)), jax.jit(determinant)
    assert joined(compiled(split(matrix))) == pytest.approx(np.linalg.det(matrix), rel=1e-13)
    assert joined(compiled(split(matrix * (np.arange(5) != 1)))) == 0


@pytest.mark.parametrize("terms", [1, 16])
def test_laplace_transforms_agree_with_quadrature_and_keep_their_bounds(terms):
    series = (0.1 ** np.arange(terms))[:, None]
    rates = np.outer([0, 1e-9, 0.099, 0.101, 2.99, 3.01, 40], np.exp(1j * np.array([0, 1, 2, 3]))).ravel()
    nodes, weights = legendre.leggauss(60)
    exact = np.exp(-np.outer(rates, nodes + 1) / 2) @ (weights / 2 * legendre.legval(nodes, series[:, 0]))
    found, bound = jax.jit(jax.vmap(lambda z: (transform(series, z)[0], transform_bound(series, z)[0])))(
        split(rates)
    )
    assert joined(found)[:, 0] == pytest.approx(exact, rel=1e-12)
    assert (bound[:, 0] >= np.abs(exact) * (1 - 1e-12)).all()
