"""The kernels of whole sweeps: that XLA can lower them for CUDA, and how often they are traced."""

import re

import jax
import jax.extend
import pytest
from builders import flow, open_model_of, slow

from jaxepi.engine import xla
from jaxepi.sweep.shape import Shape

SIS = open_model_of("S I", flow("S", "I", rate="beta*I"), flow("I", "S", rate=1.1), death=0.1, beta=2)
START = {"until": 4, "every": 2, "initial": {"S": 0.9, "I": 0.1}}
EVERYTHING = {
    "steady": {
        "model": "two_ages",
        "outputs": {
            **dict.fromkeys(("equilibrium", "growth_rate", "stability"), True),
            **dict.fromkeys(("critical", "elasticities"), ("beta",)),
            "columns": {"excess": "R0 - 1"},
        },
    },
    "simulate": {
        "model": "vaccine_stages",
        "parameters": {"waning_rate": 0.017},
        "simulate": START | {"lyapunov": True, "densities": ["P"]},
    },
    "cells": {"model": "newborn_leaky", "parameters": {"death": 0.021}, "simulate": START},
    "optimize": {
        "model": SIS,
        "optimize": {"minimize": "-beta", "subject_to": ["R0 <= 1"], "vary": {"beta": [0, 5]}},
    },
    "fit": {
        "model": SIS,
        "simulate": {"initial": START["initial"]},
        "fit": {
            "data": {"day": [1, 2], "ill": [0.2, 0.3]},
            "observe": {"ill": "I"},
            "vary": {"beta": [1, 5]},
        },
    },
}


@pytest.fixture
def traces(monkeypatch):
    found, make = [], xla.Executables.__init__
    monkeypatch.setattr(
        xla.Executables, "__init__", lambda self, *rest: found.append(rest[0]) or make(self, *rest)
    )
    return found


@pytest.mark.parametrize(
    "sections",
    [slow(one) if name in ("cells", "fit") else one for name, one in EVERYTHING.items()],
    ids=EVERYTHING,
)
def test_every_kernel_lowers_for_cuda_with_no_host_callback(run, traces, sections):
    assert run(**sections).points.status.tolist() == ["ok"]
    assert len(traces) > 1
    for jaxpr in traces:
        mapped = jax.jit(jax.vmap(jax.extend.core.jaxpr_as_fun(jaxpr), axis_size=2))
        shapes = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in jaxpr.in_avals]
        program = jax.export.export(mapped, platforms=["cuda"])(*shapes).mlir_module()
        assert not re.search(
            r"custom_call @\w*(callback|lapack|geev)|stablehlo\.(infeed|outfeed|send|recv)", program
        )
        if "lapack" in (text := mapped.lower(*shapes).as_text()):  # on a processor, its batches can deadlock
            assert not re.search(r'lapack.*num_batch_dims = "[1-9]', text)


def test_a_sweep_traces_each_kernel_once(run, traces, monkeypatch):
    monkeypatch.setattr(Shape, "points_per_part", lambda *_: 70)
    results = run(SIS, grid={"beta": {"from": 0.5, "to": 30, "count": 1401}}, simulate=START)
    assert len(results.files("points")) == 21
    assert len(traces) == 2  # R0 and the simulation
