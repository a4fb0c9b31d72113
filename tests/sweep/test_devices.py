"""Choosing devices and precision, and the size of a part. tests/engine has the sweeps on GPUs."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxepi
from jaxepi.question.column import STATUS, Column
from jaxepi.question.question import Answers
from jaxepi.steady.columns import R0
from jaxepi.sweep import precision
from jaxepi.sweep.shape import Shape

# JAX starts this as it would start a GPU.
PLUGIN = """
from jax.extend.backend import register_backend_factory

def start():
    print("started")
    raise RuntimeError("there is no card")

def initialize():
    register_backend_factory("card", start, fail_quietly=True)
"""
SESSION = """
import os, sys, jax, jaxepi
for _ in range(2):
    print(jaxepi.run(sys.argv[1], sys.argv[2], device="cpu", overwrite=True, quiet=True).finished)
print(jax.numpy.ones(2).sum(), os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""


def test_a_run_on_the_processor_starts_no_gpu_and_jax_can_start_it_afterwards(sweep, out, tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "card.py").write_text(PLUGIN)
    settings = {
        name: value for name, value in os.environ.items() if not name.endswith(("_PLATFORMS", "ALLOCATE"))
    }
    command = [sys.executable, "-c", SESSION, sweep, out]
    ran = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=300)
    assert ran.stdout.split() == ["True", "True", "started", "2.0", "false"], ran.stderr


def test_an_unknown_engine_is_refused(sweep, out):
    with pytest.raises(jaxepi.InputError, match=r"engine: .*native"):
        jaxepi.run(sweep, out, engine="llvm")


@pytest.mark.parametrize("points", [1, 7, 1000, 10**6, 10**10])
@pytest.mark.parametrize("per_second", [1, 3000, 10**6])
@pytest.mark.parametrize("shards", [1, 5, 1000])
def test_parts_are_small_enough_to_hold_and_many_enough_to_share(points, per_second, shards):
    schema = [Column(name) for name in "abcd"]
    shape = Shape({"trajectories": schema}, {"trajectories": {"t": np.arange(100)}}, Column("cause"))
    size = shape.points_per_part(points, per_second, shards)
    assert size * 3200 <= 2**24
    assert -(-points // size) >= min(shards, points)


def test_float32_is_reported_where_it_is_not_enough():
    def answers(r0, status=0):
        return Answers(None, {"status": np.array([0, status, 0]), "R0": np.array([2, r0, np.nan])}, {}, {})

    asked = [STATUS, R0], None
    assert precision.warning(answers(3.00001), answers(3), *asked) is None
    assert "1 of 3 points checked in float64 differ, in R0" in precision.warning(
        answers(3.01), answers(3), *asked
    )
    assert "in status" in precision.warning(answers(3, jaxepi.Status.inaccurate), answers(3), *asked)
    assert "in R0" in precision.warning(answers(np.nan), answers(3), *asked)


def test_a_float32_run_is_checked_in_float64(sweep, out, capsys):
    lost = {
        "model": sweep.with_name("sis.toml"),
        "simulate": {"initial": {"S": 100}},
        "grid": {"beta": [2, 3]},
    }
    lost["parameters"] = {"recovery": "(beta + 1e-7 - beta)*1e7 + 1"}
    results = jaxepi.run(lost, out, precision="float32", quiet=True)
    assert "float32 is not enough" in capsys.readouterr().err
    assert "float32 is not enough" in results.summary()
    with pytest.raises(jaxepi.InputError, match="it was run in float32"):
        jaxepi.run(lost, out)
