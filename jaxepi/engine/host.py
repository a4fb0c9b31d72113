"""Native kernels on this machine's processor."""

import ctypes
from functools import cache
from typing import Any

import llvmlite.binding as binding
import numpy as np

from jaxepi.engine import llvm
from jaxepi.engine.device import Arrays, Binary, Launch
from jaxepi.engine.lower import Program

_ARGUMENTS = ctypes.c_int32, ctypes.c_int32, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p
_CACHE_LINE = 64


@cache
def processor() -> tuple[str, str]:
    """Its name, and the instructions that it has."""
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return binding.get_host_cpu_name(), ""


def vector_bytes() -> int:
    features = processor()[1].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*processor(), opt=1, reloc="pic", codemodel="small", jit=True)


def object_code(source: llvm.Assembly) -> bytes:
    """The graph has done what LLVM's passes would, so only its code generator runs."""
    return _machine().emit_object(binding.parse_assembly(source.text, binding.create_context()))


def loaded(code: bytes, *more: Any) -> Any:
    """The kernel in some object code, as a function. `more` are the types of further arguments."""
    owner = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(), use_lmm=True)
    owner.add_object_file(binding.ObjectFileRef.from_data(code))
    owner.finalize_object()
    function = ctypes.CFUNCTYPE(None, *_ARGUMENTS, *more)(owner.get_function_address("kernel"))
    function.owner = owner  # type: ignore[attr-defined]  # the code lives as long as this does
    return function


class Processor:
    """Compiles for a vector of points, and runs them on the calling thread."""

    def target(self) -> str:
        return " ".join(processor())

    def compile(self, program: Program, real: np.dtype) -> Binary:
        lanes = vector_bytes() // real.itemsize
        source = llvm.source(program, "vector", lanes)
        return Binary(object_code(source), source.scratch_bytes * lanes)

    def load(self, binary: Binary) -> Launch:
        kernel = loaded(binary.code)

        def launch(count: int, inputs: Arrays, shared: Arrays, outputs: Arrays) -> np.ndarray:
            scratch = np.empty(binary.scratch_bytes + _CACHE_LINE, np.uint8)
            table = np.array([array.ctypes.data for array in (*inputs, *shared, *outputs)], np.uint64)
            kernel(0, count, 0, -(-scratch.ctypes.data // _CACHE_LINE) * _CACHE_LINE, table.ctypes.data)
            return np.zeros(0, int)

        return launch
