"""One step in age: the order of Radau collocation, and the honesty of the estimate of the error."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

from jaxepi.age import radau
from jaxepi.age.exponential import exponential, time_left

MATRIX = np.array([[-3.0, 2.0], [0.5, -1.0]])
collocation = jax.jit(radau.collocation, static_argnums=3)


@pytest.mark.parametrize("stages", [2, 3])
def test_collocation_converges_at_twice_the_stages_less_one(stages):
    nodes, _ = radau.rule(stages)

    def error(steps):
        """Of du/da = u M exp(a), up to the age 1."""
        densities = np.eye(1, 2)
        for start in np.arange(steps) / steps:
            matrices = np.exp(start + nodes / steps)[:, None, None] * MATRIX
            densities = collocation(densities, matrices, 1 / steps, 1)[-1]
        return np.abs(densities - expm(MATRIX * (np.e - 1))[0]).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(2 * stages - 1, abs=0.2)


def test_tiers_solved_in_turn_give_the_exponential():
    ladder = np.kron(np.eye(3), MATRIX - np.eye(2)) + np.kron(np.eye(3, k=1), np.eye(2))
    found = collocation(np.eye(6), np.stack([ladder] * radau.STAGES), 1.5, 3)[-1]
    np.testing.assert_allclose(found, expm(1.5 * ladder), atol=1e-14)


def test_the_estimate_falls_at_the_order_that_the_controller_assumes():
    def estimate(width):
        return width * radau.interpolation_error(np.exp(width * (radau.NODES - 0.5)))

    assert np.log2(estimate(4) / estimate(2)) == pytest.approx(radau.STAGES, abs=0.3)


def test_the_estimate_covers_a_jump_anywhere_in_the_panel_and_nearly_a_kink():
    places = np.linspace(1e-6, 1 - 1e-6, 2001)
    since = radau.NODES[:, None] - places
    jump, kink = 1.0 * (since > 0), np.maximum(since, 0)
    assert np.all(np.abs(radau.mean(jump) - (1 - places)) <= radau.interpolation_error(jump))
    assert np.all(np.abs(radau.mean(kink) - (1 - places) ** 2 / 2) <= 7 * radau.interpolation_error(kink))


def test_the_matrix_exponential_keeps_a_slow_loss_beside_fast_moves():
    moves, losses = np.array([[0, 1e12], [1e12, 0]]), np.array([1e-3, 0])
    onward, time = jax.jit(exponential)(moves, losses, 100.0)
    np.testing.assert_allclose(onward, np.exp(-0.05) / 2, rtol=1e-12)
    np.testing.assert_allclose(time, -np.expm1(-0.05) * 1e3, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(time_left)(np.eye(2), moves, losses), 1e3, rtol=1e-12)
