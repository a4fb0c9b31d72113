"""Running a function of one point as native code, with no check and no fallback in between."""

import ctypes

import jax
import numpy as np

from jaxepi.engine import host, llvm
from jaxepi.engine.listing import Listing
from jaxepi.engine.lower import lowered


def traced(function, *inputs):
    return jax.make_jaxpr(function)(*(column[0] for column in inputs))


def natively(jaxpr, inputs, form="vector"):
    program, count = lowered(Listing(jaxpr), 0), len(inputs[0])
    outputs = [np.full((count, *x.shape), 77).astype(x.dtype) for x in jaxpr.out_avals]
    if form == "vector":
        processor = host.Processor()
        processor.load(processor.compile(program, inputs[0].dtype))(count, inputs, [], outputs)
        return outputs
    source, is_starved = llvm.source(program, "thread"), np.zeros(count, np.uint8)
    kernel = host.loaded(host.object_code(source), ctypes.c_int32)
    scratch = np.full(source.scratch_bytes * (count + llvm.WARP), 0xA5, np.uint8)
    table = np.array([x.ctypes.data for x in (*inputs, *outputs, is_starved)], np.uint64)
    for thread in range(count):
        kernel(0, count, 2**62, scratch.ctypes.data, table.ctypes.data, thread)
    assert not is_starved.any()
    return outputs
