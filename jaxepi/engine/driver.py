"""NVIDIA's driver, through its C interface. It comes with the card, so no toolkit is needed."""

import ctypes
import os
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_ubyte, c_uint, c_uint64, c_void_p
from typing import Any

# As in cuda.h, where a device is an int, an address on it has 64 bits, and each function returns a status.
_ARGUMENTS: dict[str, tuple[Any, ...]] = {
    "cuInit": (c_uint,),
    "cuGetErrorName": (c_int, POINTER(c_char_p)),
    "cuDeviceGetCount": (POINTER(c_int),),
    "cuDeviceGet": (POINTER(c_int), c_int),
    "cuDeviceGetName": (c_void_p, c_int, c_int),
    "cuDeviceGetAttribute": (POINTER(c_int), c_int, c_int),
    "cuDevicePrimaryCtxRetain": (POINTER(c_void_p), c_int),
    "cuCtxPushCurrent_v2": (c_void_p,),
    "cuCtxPopCurrent_v2": (POINTER(c_void_p),),
    "cuModuleLoadData": (POINTER(c_void_p), c_char_p),
    "cuModuleGetFunction": (POINTER(c_void_p), c_void_p, c_char_p),
    "cuModuleUnload": (c_void_p,),
    "cuMemGetInfo_v2": (POINTER(c_size_t), POINTER(c_size_t)),
    "cuMemAlloc_v2": (POINTER(c_uint64), c_size_t),
    "cuMemFree_v2": (c_uint64,),
    "cuMemcpyHtoD_v2": (c_uint64, c_void_p, c_size_t),
    "cuMemcpyDtoH_v2": (c_void_p, c_uint64, c_size_t),
    "cuMemsetD8_v2": (c_uint64, c_ubyte, c_size_t),
    "cuLaunchKernel": (c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)),
    "cuStreamSynchronize": (c_void_p,),
}
_OUT_OF_MEMORY = 2
MULTIPROCESSORS, HAS_WATCHDOG, MAJOR_VERSION = 16, 17, 75  # a device's attributes


class Error(RuntimeError):
    """The driver is missing, or has refused a call."""


class Driver:
    def __init__(self, library: Any) -> None:
        try:
            self._functions = {name: getattr(library, name) for name in _ARGUMENTS}
        except AttributeError as error:
            raise Error(f"NVIDIA's driver is too old: {error}") from None
        for name, function in self._functions.items():
            function.argtypes, function.restype = _ARGUMENTS[name], c_int
        self.call("cuInit", 0)

    def call(self, name: str, *arguments: Any) -> None:
        status = self._functions[name](*arguments)
        if status == _OUT_OF_MEMORY:
            raise MemoryError("a GPU has too little free memory for this sweep")
        if status:
            word = c_char_p()
            self._functions["cuGetErrorName"](status, byref(word))
            raise Error(
                f"NVIDIA's driver answers {name} with {word.value.decode() if word.value else status}"
            )

    def get(self, name: str, *arguments: Any) -> Any:
        """What a function writes to its first argument."""
        result = _ARGUMENTS[name][0]._type_()
        self.call(name, byref(result), *arguments)
        return result.value


def installed() -> Driver:
    try:
        return Driver(ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1"))
    except OSError:
        raise Error("NVIDIA's driver is not installed") from None
