"""The real launch code, on a stand-in for the driver."""

import gc
import re
import shutil
import subprocess
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine.stand_in import INVALID_PTX, LAUNCH_TIMEOUT, Gpu
from jax import lax

from benchmarks.kernels import kernels_of
from jaxepi.engine import cuda, driver, llvm
from jaxepi.engine.device import Device, Points
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.listing import Listing
from jaxepi.engine.lower import lowered

TABLE = np.linspace(1, 2, 7)


def walk(point, table):
    """As many steps as the point asks for, with a history in scratch memory."""

    def step(state):
        count, x, history = state
        x = jnp.sqrt(x + table[count % 7]) + jnp.exp(-history[(count + 70) % 100]) / 3
        return count + 1, x, history.at[count % 100].set(x)

    count, x, history = lax.while_loop(lambda s: s[0] < point["steps"], step, (0, point["x"], jnp.zeros(100)))
    return count, x > 2, history[::9] * jnp.asarray(np.arange(12.0) ** 2)[count % 12], jnp.zeros(0)


def walks(count):
    return {"x": np.linspace(0, 9, count), "steps": np.arange(count) * 7 % 150}


def assert_walks(card, values, kernel=None, rtol=1e-12):
    device = Device(card, is_native=True)
    found = (kernel or Kernel(walk, 8))(Points(values, len(values["x"]), device, 1000), TABLE)
    for one, other in zip(found, jax.jit(jax.vmap(walk, (0, None)))(values, TABLE), strict=True):
        assert one.dtype == other.dtype
        np.testing.assert_allclose(one, other, rtol=rtol)
    return device.log


def checked(stand_in):
    """A kernel whose launches for the check against JAX are behind it."""
    kernel = Kernel(walk, 8)
    assert not assert_walks(cuda.cards()[0], walks(3), kernel).fallbacks
    stand_in.launches.clear()
    return kernel


def test_a_launch_is_padded_to_a_block_and_takes_only_the_memory_it_needs(plug_in):
    stand_in = plug_in(gpu := Gpu())
    kernel = checked(stand_in)
    for count in (1, 17, 64, 65, 700):
        assert assert_walks(cuda.cards()[0], walks(count), kernel).engines == {"native"}
        launch = stand_in.launches.pop()
        assert launch.points == count and launch.threads - count < cuda.BLOCK and not stand_in.launches
        assert gpu.peak < 2000 * launch.threads and not gpu.blocks
    del kernel
    gc.collect()
    assert not stand_in.modules


def test_float32(plug_in):
    plug_in()
    with jax.enable_x64(False):
        assert assert_walks(cuda.cards()[0], walks(70), rtol=1e-5).engines == {"native"}


def test_a_launch_is_halved_until_it_fits(plug_in):
    stand_in = plug_in(gpu := Gpu())
    kernel, card = checked(stand_in), cuda.cards()[0]
    gpu.largest = 3 * gpu.peak
    assert assert_walks(card, walks(400), kernel).engines == {"native"}
    assert [launch.points for launch in stand_in.launches] == [100] * 4
    gpu.largest, gpu.memory, gpu.peak = 2**30, 400_000, 0
    assert assert_walks(card, walks(400), kernel).engines == {"native"}
    assert gpu.peak < 0.7 * gpu.memory
    gpu.memory = 1000
    with pytest.raises(MemoryError, match="too little free memory"):
        assert_walks(card, walks(400), kernel)


def test_under_a_watchdog_long_points_get_more_fuel_and_then_the_processor(plug_in, monkeypatch):
    stand_in, clock = plug_in(Gpu(has_watchdog=True)), [0.0]
    monkeypatch.setattr(cuda, "_FUEL", 20_000)
    monkeypatch.setattr(cuda, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    kernel, values = checked(stand_in), walks(600)
    stand_in.on_launch = lambda launch: clock.__setitem__(0, clock[0] + launch.fuel / 200_000)
    values["steps"][[5, 300, 599]] = 500, 3000, 3000
    assert assert_walks(cuda.cards()[0], values, kernel).engines == {"native"}
    assert [launch.points for launch in stand_in.launches] == [512, 2, 88, 1]
    assert max(launch.fuel for launch in stand_in.launches) <= 100_000


def test_under_a_watchdog_slow_launches_shrink_and_quick_ones_grow(plug_in, monkeypatch):
    stand_in, clock, seconds = plug_in(Gpu(has_watchdog=True)), [0.0], iter([1, 1, 0.3, 0, 0, 0, 0])
    monkeypatch.setattr(cuda, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    kernel = checked(stand_in)
    stand_in.on_launch = lambda _: clock.__setitem__(0, clock[0] + next(seconds))
    assert_walks(cuda.cards()[0], walks(2000), kernel)
    assert [launch.points for launch in stand_in.launches] == [512, 256, 128, 128, 256, 512, 208]


def test_code_that_the_driver_refuses_is_left_to_xla(plug_in):
    plug_in().refusals["cuModuleLoadData"] = INVALID_PTX
    log = assert_walks(cuda.cards()[0], walks(40))
    assert log.engines == {"xla"} and "cuModuleLoadData with CUDA_ERROR_INVALID_PTX" in log.fallbacks.pop()


def test_a_kernel_that_fails_later_is_left_to_xla(plug_in):
    stand_in = plug_in()
    kernel = checked(stand_in)
    stand_in.on_launch = lambda launch: setattr(launch.gpu, "status", LAUNCH_TIMEOUT)
    for _ in range(2):
        log = assert_walks(cuda.cards()[0], walks(40), kernel)
        assert log.engines == {"xla"} and "CUDA_ERROR_LAUNCH_TIMEOUT" in log.fallbacks.pop()
    assert len(stand_in.launches) == 1 and cuda.cards()[0].has_failed


def test_finding_cards_starts_none_and_leaves_out_the_oldest(plug_in):
    stand_in = plug_in(Gpu(major=3), Gpu(multiprocessors=80))
    assert [(card.name, card.points_at_once) for card in cuda.cards()] == [("Stand-in", 80 * 256)]
    assert not any(gpu.is_started for gpu in stand_in.gpus)


def test_jax_is_asked_for_the_same_card_by_the_drivers_number(plug_in, monkeypatch):
    for_xla, only = cuda.CudaCard.for_xla, SimpleNamespace(id=0, local_hardware_id=1)
    plug_in(Gpu(), Gpu())
    monkeypatch.setattr(jax, "local_devices", lambda backend: [only])
    assert list(map(for_xla, cuda.cards())) == [None, only]


@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs NVIDIA's ptxas")
@pytest.mark.parametrize("is_float64", [True, False])
def test_ptxas_takes_the_ptx_and_it_rounds_as_ieee_says(tmp_path, is_float64):
    def function(point, table):
        x = point["x"]
        return walk(point, table), jnp.sin(x) ** x / jnp.log(x), jnp.round(x).astype(int), jnp.sort(table * x)

    with jax.enable_x64(is_float64):
        listing = Listing(jax.make_jaxpr(function)({"x": 1.0, "steps": 1}, TABLE))
    text = cuda.ptx(llvm.source(lowered(listing, 1), "gpu"))
    assert not re.search(rb"\.approx|\.ftz|\.full|\.extern|\b(add|sub|mul)\.f(32|64)", text)
    assert re.findall(rb"\.param \.[ub](\d+)", text) == [b"32", b"32", b"64", b"64", b"64"]
    (tmp_path / "kernel.ptx").write_bytes(text)
    known = subprocess.run(["ptxas", "--help"], capture_output=True, text=True).stdout
    for card in ("sm_75", "sm_80", "sm_90", "sm_120"):
        if card in known:
            subprocess.run(["ptxas", f"-arch={card}", "kernel.ptx"], cwd=tmp_path, check=True)


def test_a_missing_or_old_driver_is_an_error_that_says_so():
    with pytest.raises(driver.Error, match="too old"):
        driver.Driver(SimpleNamespace())


def test_the_listing_of_a_sweeps_kernels_counts_their_launches(tmp_path):
    (path := tmp_path / "sweep.toml").write_text(
        'model = "vaccine_age"\ngrid = { vaccination = [0.1, 0.5, 0.9] }'
    )
    [kernel] = kernels_of(path, "float64")
    assert kernel.launches == [3]
    assert b".entry" in cuda.ptx(kernel.source)
