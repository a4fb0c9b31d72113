"""Conditions that all lanes share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.numerics.lanes import any_lane, when


def test_a_flag_reaches_every_lane_of_nested_maps():
    mapped = jax.vmap(jax.vmap(any_lane))
    assert mapped(np.array([[False, False], [False, True]])).all()
    assert not mapped(np.zeros((2, 2), bool)).any()
    assert any_lane(jnp.asarray(True)) and not any_lane(jnp.asarray(False))


def test_a_loop_runs_until_the_last_lane_has_finished():
    def passes(needed):
        return lax.while_loop(lambda count: any_lane(count < needed), lambda count: count + 1, 0)

    assert jax.vmap(passes)(np.array([1, 5, 3])).tolist() == [5, 5, 5]


def test_a_change_reaches_only_its_own_lanes_and_is_skipped_if_there_are_none():
    calls = []

    def doubled(flag, x):
        def change():
            jax.debug.callback(lambda: calls.append(None))
            return {"x": 2 * x}

        return when(flag, change, {"x": x})["x"]

    mapped, values = jax.jit(jax.vmap(doubled)), np.array([1.0, 2.0])
    assert mapped(np.array([False, False]), values).tolist() == [1, 2]
    jax.effects_barrier()
    assert not calls
    assert mapped(np.array([False, True]), values).tolist() == [1, 4]
    jax.effects_barrier()
    assert calls
