"""The fallback: how it shares a card, and its options."""

from types import SimpleNamespace

import jax
import jax.extend
import numpy as np
import pytest

from jaxepi.engine import xla
from jaxepi.engine.device import Device, Points
from jaxepi.engine.kernel import Kernel


def test_a_card_gets_few_spare_lanes_and_fewer_lanes_when_its_memory_runs_out(monkeypatch):
    tried, fitting, mapped = [], [16], xla.Executables._mapped

    def within_memory(self, place, lanes, *rest):
        tried.append(lanes)
        if lanes > fitting[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return mapped(self, place, lanes, *rest)

    monkeypatch.setattr(xla.Executables, "_mapped", within_memory)
    card = SimpleNamespace(for_xla=lambda: jax.devices("cpu")[0])
    kernel, points = Kernel(lambda x: 2 * x, 8), Points(np.arange(17.0), 17, Device(card), 10**6)
    for _ in range(2):
        np.testing.assert_array_equal(kernel(points), 2 * points.values)
    assert tried == [64, 32, 16, 16]
    fitting[0] = 0
    with pytest.raises(MemoryError):
        kernel(points)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(xla._OPTIONS, "xla_gone", True)
    assert Kernel(lambda x: 2 * x, 8)(Points(np.ones(1), 1)).tolist() == [2]
