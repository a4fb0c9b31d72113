"""Native kernels on NVIDIA's GPUs, where each thread takes one point from start to end."""

import ctypes
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax
import llvmlite.binding as binding
import numpy as np

from jaxepi.engine import driver, llvm
from jaxepi.engine.device import Arrays, Binary, Launch, rows, set_rows
from jaxepi.engine.lower import Program

# The driver translates PTX for its own card, so one text serves every card since 2014 and every driver since 2017.
_OLDEST, _PTX = 5, "+ptx60"
BLOCK = 64  # threads. Small blocks spread a few points over many multiprocessors
_RESIDENT = 256  # threads that a multiprocessor holds at once, if each takes all the registers that it may
_ALIGNMENT = 256
_AMPLE_BYTES = 2**28  # a launch takes more only to fill the card once

# A card that drives a display ends any kernel after 2 to 5 seconds. At 2 operations in float64 for each multiprocessor
# and cycle, as on the slowest cards, a full card burns this fuel in about the time that a launch is given.
_SECONDS, _FUEL, _ENDLESS = 0.5, 2**22, 2**62


def ptx(source: llvm.Assembly) -> bytes:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(f"sm_{_OLDEST}0", _PTX, opt=2)
    module = binding.parse_assembly(source.text, binding.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    return machine.emit_assembly(module).encode()


@cache
def cards() -> tuple["CudaCard", ...]:
    """Those that CUDA_VISIBLE_DEVICES leaves. Finding them takes none of their memory."""
    api = driver.installed()
    found = (CudaCard(api, number) for number in range(api.get("cuDeviceGetCount")))
    return tuple(card for card in found if card.attribute(driver.MAJOR_VERSION) >= _OLDEST)


class CudaCard:
    def __init__(self, api: driver.Driver, number: int) -> None:
        self.api, self._number, self._device = api, number, api.get("cuDeviceGet", number)
        name = ctypes.create_string_buffer(256)
        api.call("cuDeviceGetName", name, len(name), self._device)
        self.name = name.value.decode(errors="replace")
        self.points_at_once = self.attribute(driver.MULTIPROCESSORS) * _RESIDENT
        self.has_watchdog = bool(self.attribute(driver.HAS_WATCHDOG))
        self.lock = threading.Lock()
        self.has_failed = False  # a kernel that fails on the card spoils it for the whole process
        self._context: int | None = None

    def attribute(self, which: int) -> int:
        return self.api.get("cuDeviceGetAttribute", which, self._device)

    def target(self) -> str:
        return "ptx"

    def compile(self, program: Program, real: np.dtype) -> Binary:
        source = llvm.source(program, "gpu")
        return Binary(ptx(source), source.scratch_bytes)

    def load(self, binary: Binary) -> Launch:
        return _Loaded(self, binary)

    def for_xla(self) -> Any:
        try:
            devices = [] if self.has_failed else jax.local_devices(backend="cuda")
        except RuntimeError:
            return None
        # JAX's `id` counts the devices that it uses, and this is the driver's number.
        return next((device for device in devices if device.local_hardware_id == self._number), None)

    @contextmanager
    def current(self) -> Iterator[None]:
        """Points this thread's calls at the card, in the context that JAX and other libraries share."""
        self._context = self._context or self.api.get("cuDevicePrimaryCtxRetain", self._device)
        self.api.call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            with suppress(driver.Error):
                self.api.get("cuCtxPopCurrent_v2")

    @contextmanager
    def memory(self, size: int) -> Iterator[int]:
        address = self.api.get("cuMemAlloc_v2", size)
        try:
            yield address
        finally:
            with suppress(driver.Error):  # which would only repeat a kernel's failure
                self.api.call("cuMemFree_v2", address)

    def unload(self, module: int) -> None:
        with suppress(driver.Error), self.current():
            self.api.call("cuModuleUnload", module)


class _Loaded:
    """A kernel on a card. It holds the card, and memory on it, for one launch at a time."""

    def __init__(self, card: CudaCard, binary: Binary) -> None:
        self._card, self._scratch_bytes = card, binary.scratch_bytes
        with card.current():
            module = card.api.get("cuModuleLoadData", binary.code)
            weakref.finalize(self, card.unload, module).atexit = False  # type: ignore[misc]
            self._function = card.api.get("cuModuleGetFunction", module, b"kernel")
        self._timely = card.points_at_once  # points in a launch, under a watchdog

    def __call__(self, count: int, inputs: Arrays, shared: Arrays, outputs: Arrays) -> np.ndarray:
        card, start, left = self._card, 0, [np.zeros(0, int)]
        each = self._scratch_bytes + 1 + sum(x[:1].nbytes for x in (*inputs, *outputs))
        most = max(_AMPLE_BYTES // each, card.points_at_once)
        while start < count:
            size = min(count - start, most, self._timely if card.has_watchdog else count)
            try:
                with card.lock, card.current():
                    # The driver needs room too, for what does not fit in registers, and so do other programs.
                    size = min(size, max(_free_bytes(card.api) // 2 // each, 1))
                    own, filled = rows((inputs, outputs), slice(start, start + size))
                    left.append(start + self._finished(size, own, shared, filled))
                start += size
            except MemoryError:
                if size == 1:
                    raise
                most = size // 2
        return np.concatenate(left)

    def _finished(self, count: int, inputs: Arrays, shared: Arrays, outputs: Arrays) -> np.ndarray:
        """Returns the points that no launch has the time for."""
        fuel = _FUEL if self._card.has_watchdog else _ENDLESS
        left, seconds = self._launch(count, fuel, inputs, shared, outputs)
        if seconds > _SECONDS:
            self._timely = max(count // 2, BLOCK)
        elif seconds < _SECONDS / 4 and count == self._timely:
            self._timely = min(2 * count, self._card.points_at_once)
        # Those that ran out burnt all their fuel in that time, so k times as much takes at most k times as long.
        while len(left) and (times := int(_SECONDS / max(seconds, _SECONDS / 16))) > 1 and fuel < _ENDLESS:
            fuel, filled = min(fuel * times, _ENDLESS), [x[left] for x in outputs]
            again, seconds = self._launch(len(left), fuel, [x[left] for x in inputs], shared, filled)
            set_rows(outputs, left, filled)
            left = left[again]
        return left

    def _launch(
        self, count: int, fuel: int, inputs: Arrays, shared: Arrays, outputs: Arrays
    ) -> tuple[np.ndarray, float]:
        """Returns the points that ran out of fuel, and the kernel's time."""
        call, blocks, is_starved = self._card.api.call, -(-count // BLOCK), np.empty(count, np.uint8)
        given, taken = [*inputs, *shared], [*outputs, is_starved]
        table = np.empty(len(given) + len(taken), np.uint64)
        sizes = [x.nbytes for x in (table, *given, *taken)] + [blocks * BLOCK * self._scratch_bytes]
        offsets = np.cumsum([0] + [-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes]).tolist()
        with self._card.memory(offsets.pop()) as base:
            *places, scratch = (base + offset for offset in offsets)
            table[:] = places[1:]
            for place, array in zip(places, (table, *given), strict=False):
                if array.size:
                    call("cuMemcpyHtoD_v2", place, array.ctypes.data, array.nbytes)
            call("cuMemsetD8_v2", places[-1], 0, count)
            values = [*map(ctypes.c_int32, (0, count)), *map(ctypes.c_int64, (fuel, scratch, base))]
            arguments = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
            started = time.perf_counter()
            call("cuLaunchKernel", self._function, blocks, 1, 1, BLOCK, 1, 1, 0, None, arguments, None)
            try:
                call("cuStreamSynchronize", None)
            except driver.Error:
                self._card.has_failed = True
                raise
            seconds = time.perf_counter() - started
            for place, array in zip(places[-len(taken) :], taken, strict=True):
                if array.size:
                    call("cuMemcpyDtoH_v2", array.ctypes.data, place, array.nbytes)
        return np.flatnonzero(is_starved), seconds


def _free_bytes(api: driver.Driver) -> int:
    return api.get("cuMemGetInfo_v2", ctypes.byref(ctypes.c_size_t()))
