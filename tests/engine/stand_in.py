"""A stand-in for NVIDIA's driver, behind real C function pointers, which holds each call to the documented API.

It cannot run PTX. So for each PTX text it keeps the same program in the one-thread form, compiled for this processor.
"""

import ctypes
import itertools
import threading
import traceback
from ctypes import POINTER, c_char_p, c_int, c_int32, c_int64, c_size_t, c_ubyte, c_uint, c_uint64, c_void_p
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from jaxepi.engine import host, llvm

OUT_OF_MEMORY, INVALID_PTX, LAUNCH_TIMEOUT, UNKNOWN = 2, 218, 702, 999
NAMES = {INVALID_PTX: b"CUDA_ERROR_INVALID_PTX", LAUNCH_TIMEOUT: b"CUDA_ERROR_LAUNCH_TIMEOUT"}
GUARD, UNSET = 4096, 0xA5  # bytes around each allocation, and what memory holds at first
HANDLES = 2**40  # far above what a truncated argument could hold


@dataclass
class Gpu:
    memory: int = 2**30
    largest: int = 2**30  # allocation, as when another program takes the memory that was free
    has_watchdog: bool = False
    multiprocessors: int = 2
    major: int = 8
    blocks: dict = field(default_factory=dict)  # of memory, by address
    peak: int = 0
    is_started: bool = False
    status: int = 0  # what a kernel's failure leaves behind

    def used(self):
        return sum(len(block) - 2 * GUARD for block in self.blocks.values())


def takes(*types):
    """The arguments in cuda.h."""
    return lambda method: setattr(method, "types", types) or method


class StandIn:
    def __init__(self, gpus):
        self.gpus, self.launches, self.faults, self.modules = gpus, [], [], {}
        self.refusals = {}  # a status for a function's name
        self.on_launch = lambda launch: None
        self._programs, self._handles, self._thread = {}, itertools.count(2 * HANDLES, 2), threading.local()
        self._is_initialised = False
        self.library = SimpleNamespace(
            **{name: self._exported(name) for name in dir(self) if name[:2] == "cu"}
        )

    def learn(self, program, binary):
        kernel = host.loaded(host.object_code(llvm.source(program, "thread")), c_int32)
        self._programs[binary.code] = kernel, program.arguments, binary.scratch_bytes

    def _exported(self, name):
        method = getattr(self, name)

        def guarded(*arguments):
            try:
                assert self._is_initialised or name in ("cuInit", "cuGetErrorName")
                return self.refusals.get(name) or method(*arguments) or 0
            except Exception:  # it could not pass through C
                self.faults.append(traceback.format_exc())
                return UNKNOWN

        callback = ctypes.CFUNCTYPE(c_int, *method.types)(guarded)
        # As from a library, the function comes without the types of its arguments.
        return ctypes.cast(callback, ctypes.CFUNCTYPE(c_int))

    @property
    def _contexts(self):
        return self._thread.__dict__.setdefault("contexts", [])

    @property
    def _gpu(self):
        assert self._contexts, "no context is current in this thread"
        return self.gpus[self._contexts[-1] - HANDLES]

    def _inside(self, address, size):
        ends = ((start, start + len(block) - 2 * GUARD) for start, block in self._gpu.blocks.items())
        assert any(start <= address and address + size <= end for start, end in ends), (
            "not this card's memory"
        )
        return address

    @takes(c_uint)
    def cuInit(self, flags):
        assert flags == 0
        self._is_initialised = True

    @takes(c_int, POINTER(c_char_p))
    def cuGetErrorName(self, status, name):
        name[0] = NAMES.get(status)

    @takes(POINTER(c_int))
    def cuDeviceGetCount(self, count):
        count[0] = len(self.gpus)

    @takes(POINTER(c_int), c_int)
    def cuDeviceGet(self, device, ordinal):
        assert 0 <= ordinal < len(self.gpus)
        device[0] = 100 + ordinal  # a handle need not be the ordinal

    @takes(c_void_p, c_int, c_int)
    def cuDeviceGetName(self, name, length, device):
        assert length >= 9 and self.gpus[device - 100]
        ctypes.memmove(name, b"Stand-in\0", 9)

    @takes(POINTER(c_int), c_int, c_int)
    def cuDeviceGetAttribute(self, value, attribute, device):
        gpu = self.gpus[device - 100]
        value[0] = {16: gpu.multiprocessors, 17: gpu.has_watchdog, 75: gpu.major}[attribute]

    @takes(POINTER(c_void_p), c_int)
    def cuDevicePrimaryCtxRetain(self, context, device):
        self.gpus[device - 100].is_started = True
        context[0] = HANDLES + device - 100

    @takes(c_void_p)
    def cuCtxPushCurrent_v2(self, context):
        assert self.gpus[context - HANDLES].is_started
        self._contexts.append(context)

    @takes(POINTER(c_void_p))
    def cuCtxPopCurrent_v2(self, context):
        context[0] = self._contexts.pop()

    @takes(POINTER(c_void_p), c_char_p)
    def cuModuleLoadData(self, module, image):
        module[0] = handle = next(self._handles)
        self.modules[handle] = self._gpu, image

    @takes(POINTER(c_void_p), c_void_p, c_char_p)
    def cuModuleGetFunction(self, function, module, name):
        gpu, image = self.modules[module]
        assert gpu is self._gpu and b".visible .entry %s(" % name in image
        function[0] = module + 1

    @takes(c_void_p)
    def cuModuleUnload(self, module):
        assert self.modules.pop(module)[0] is self._gpu

    @takes(POINTER(c_size_t), POINTER(c_size_t))
    def cuMemGetInfo_v2(self, free, total):
        free[0], total[0] = self._gpu.memory - self._gpu.used(), self._gpu.memory
        return self._gpu.status

    @takes(POINTER(c_uint64), c_size_t)
    def cuMemAlloc_v2(self, address, size):
        gpu = self._gpu
        assert size > 0
        if size > min(gpu.memory - gpu.used(), gpu.largest):
            return OUT_OF_MEMORY
        block = np.full(size + 2 * GUARD + 256, UNSET, np.uint8)
        block = block[-block.ctypes.data % 256 :][: size + 2 * GUARD]
        address[0] = block.ctypes.data + GUARD
        gpu.blocks[address[0]] = block
        gpu.peak = max(gpu.peak, gpu.used())

    @takes(c_uint64)
    def cuMemFree_v2(self, address):
        block = self._gpu.blocks.pop(address)
        assert (block[:GUARD] == UNSET).all() and (block[-GUARD:] == UNSET).all(), "a kernel wrote outside"
        return self._gpu.status

    @takes(c_uint64, c_void_p, c_size_t)
    def cuMemcpyHtoD_v2(self, target, source, size):
        ctypes.memmove(self._inside(target, size), source, size)

    @takes(c_void_p, c_uint64, c_size_t)
    def cuMemcpyDtoH_v2(self, target, source, size):
        ctypes.memmove(target, self._inside(source, size), size)

    @takes(c_uint64, c_ubyte, c_size_t)
    def cuMemsetD8_v2(self, target, value, size):
        ctypes.memset(self._inside(target, size), value, size)

    @takes(c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p))
    def cuLaunchKernel(self, function, blocks, gy, gz, block, by, bz, shared, stream, parameters, extra):
        gpu, image = self.modules[function - 1]
        assert gpu is self._gpu and (gy, gz, by, bz, shared) == (1, 1, 1, 1, 0) and not stream and not extra
        assert 0 < blocks < 2**31 and 0 < block <= 1024 and block % llvm.WARP == 0
        assert b".maxntid" not in image or b".maxntid %d" % block in image
        types = c_int32, c_int32, c_int64, c_uint64, c_uint64
        first, count, fuel, scratch, table = (
            kind.from_address(parameters[k]).value for k, kind in enumerate(types)
        )
        kernel, arrays, scratch_bytes = self._programs[image]
        self._inside(scratch, blocks * block * scratch_bytes)
        for address in (c_uint64 * (arrays + 1)).from_address(self._inside(table, 8 * (arrays + 1))):
            assert self._inside(address, 0) % 8 == 0
        launch = SimpleNamespace(gpu=gpu, points=count - first, threads=blocks * block, fuel=fuel)
        self.launches.append(launch)
        self.on_launch(launch)
        for thread in reversed(range(launch.threads)):  # no order is promised
            kernel(first, count, fuel, scratch, table, thread)

    @takes(c_void_p)
    def cuStreamSynchronize(self, stream):
        assert not stream
        return self._gpu.status

    def assert_left_clean(self):
        assert not self.faults, self.faults[0]
        assert not self._contexts and not any(gpu.blocks for gpu in self.gpus)
