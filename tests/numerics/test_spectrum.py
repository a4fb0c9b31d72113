"""Spectral radii and their derivatives, against NumPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.numerics.spectrum import spectral_radius

SIZE = 60


def test_radii_of_matrices_that_defeat_the_power_method():
    random = np.random.default_rng(1)
    dense, identity, shift = random.uniform(size=(SIZE, SIZE)), np.eye(SIZE), np.eye(SIZE, k=1)
    band = 0.3 * identity + shift + shift.T
    units = 10 ** random.uniform(-8, 8, SIZE)
    weights = random.uniform(0.5, 2, SIZE)
    cases = [
        (dense, np.abs(np.linalg.eigvals(dense)).max()),
        (band * units / units[:, None], 0.3 + 2 * np.cos(np.pi / (SIZE + 1))),
        (np.roll(identity, 1, 0) * weights, np.exp(np.log(weights).mean())),  # periodic
        (1.5 * identity + shift, 1.5),  # defective
        (np.triu(dense), dense.diagonal().max()),
        (np.diag([1 + 1e-9, *[1] * (SIZE - 1)]), 1 + 1e-9),
        (1e-40 * identity, 1e-40),
        (shift, 0),
        (0 * identity, 0),
    ]
    matrices, radii = map(np.array, zip(*cases, strict=True))
    value, slope = jax.jit(jax.vmap(lambda one: jax.jvp(spectral_radius, (one,), (one,))))(matrices)
    np.testing.assert_allclose(value, radii, rtol=1e-11)
    np.testing.assert_allclose(slope, radii, rtol=1e-11)


def test_second_derivatives_where_the_change_joins_groups():
    random = np.random.default_rng(2)
    change = random.uniform(size=(6, 6))
    matrices = np.array(
        [
            1 + np.eye(6)[::-1] + np.roll(np.eye(6), 1, 0) / 3,
            np.diag([1, 2, 3, 4, 5, 5.5]),
            np.roll(np.eye(6), 1, 0),
        ]
    )

    def slope(matrix):
        return jax.jvp(spectral_radius, (matrix,), (jnp.asarray(change),))[1]

    found = jax.jit(jax.vmap(lambda one: jax.jvp(slope, (one,), (jnp.asarray(change),))))(matrices)
    for matrix, first, second in zip(matrices, *found, strict=True):
        values, vectors = np.linalg.eig(matrix)
        inner, top = np.linalg.solve(vectors, change @ vectors), values.real.argmax()
        others = np.arange(6) != top
        bend = 2 * (inner[top, others] * inner[others, top] / (values[top] - values[others])).sum()
        np.testing.assert_allclose([first, second], [inner[top, top].real, bend.real], rtol=1e-8)
