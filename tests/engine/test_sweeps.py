"""Whole sweeps through each engine, on the processor, on stand-in GPUs, and on real ones where there are any."""

import json
import random
import shutil
import threading
from pathlib import Path

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pandas as pd
import pytest
from builders import flow, open_model_of, slow
from engine.stand_in import Gpu
from test_random_models import random_model

import jaxepi
from jaxepi.engine import cuda, driver, elementwise, host
from jaxepi.sweep import evaluator, pools, worker
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan
from jaxepi.sweep.shape import Shape

SIS = open_model_of("S I", flow("S", "I", rate="beta*I"), flow("I", "S", rate=1.1), death=0.1, beta=2)
START = {"until": 4, "every": 2, "initial": {"S": 0.9, "I": 0.1}}
STEADY = {"model": SIS, "grid": {"beta": {"from": 0.5, "to": 9, "count": 1100}}}
OBSERVED = {"data": {"day": [1, 2], "ill": [0.2, 0.3]}, "observe": {"ill": "I"}, "vary": {"beta": [1, 5]}}
FIT = {"model": SIS, "simulate": {"initial": START["initial"]}, "fit": OBSERVED}


def has_card():
    try:
        return bool(cuda.cards())
    except driver.Error:
        return False


@pytest.fixture
def run(tmp_path_factory):
    def run(sweep, **options):
        evaluator._recent.clear()  # and with it the kernels of earlier tests
        return jaxepi.run(sweep, tmp_path_factory.mktemp("out"), quiet=True, **options)

    return run


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(Shape, "points_per_part", lambda *_: 64)


def assert_same(native, other, rtol=1e-9):
    assert (native.record["engines"], native.record["fallbacks"]) == (["native"], [])
    for table in native.record["tables"]:
        # The estimate of the error is itself a small difference.
        found, expected = (getattr(x, table).drop(columns="error", errors="ignore") for x in (native, other))
        pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=rtol * 1e-2)


@pytest.mark.parametrize("seed", [slow(3), 4, 5])
def test_the_engines_agree_on_a_random_model(run, seed):
    model = random_model(random.Random(seed))
    sweep = {"model": model, "grid": {"beta": [-1, 0, 0.3, 2, 7, 1e300]}, "simulate": START}
    sweep["outputs"] = {"equilibrium": True}
    plain = run(sweep, device="cpu", engine="xla")
    assert plain.record["engines"] == ["xla"] and plain.points.status[1:5].tolist() == ["ok"] * 4
    assert_same(run(sweep, device="cpu", engine="native"), plain, rtol=1e-6)


def plant_a_mistake(monkeypatch):
    monkeypatch.setitem(elementwise.RULES, "div", (lambda _, x, y: x / y * 1.0001, 1))
    return STEADY, "where JAX gives"


def fail_to_compile(monkeypatch):
    monkeypatch.setattr(host, "object_code", lambda _: 1 / 0)
    return STEADY, "ZeroDivisionError"


def use_a_function_without_a_rule(_):
    flows = flow("S", "I", rate="beta*I"), flow("I", "S", rate="recovery")
    model = open_model_of(
        "S I", *flows, death=0.1, beta=2, recovery=lambda a: jax.scipy.special.erf(a + jnp.e)
    )
    return STEADY | {"model": model}, "no rule for JAX's 'erf'"


@pytest.mark.parametrize("trouble", [plant_a_mistake, fail_to_compile, use_a_function_without_a_rule])
def test_trouble_is_said_once_and_xla_gives_the_answer(run, small_parts, monkeypatch, capsys, trouble):
    monkeypatch.setenv("JAXEPI_CACHE_DIR", "")
    sweep, words = trouble(monkeypatch)
    results = run(sweep, device="cpu", engine="native")
    (said,) = capsys.readouterr().err.splitlines()
    assert said.startswith("Warning: the native engine") and words in said and said in results.summary()
    assert results.record["engines"] == ["xla"] and words in results.record["fallbacks"][0]
    np.testing.assert_allclose(
        results.points.R0 / results.points.beta, 1 / 1.1 if "erf" in words else 1 / 1.2, 2e-5
    )


def test_a_folder_from_before_the_engine_is_finished(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "results" / "format_1", tmp_path / "old")
    whole = jaxepi.read(folder)
    expected = whole.points.final_I
    whole.files()[1].unlink()
    assert "engines" not in json.loads((folder / "sweep.json").read_text())
    results = jaxepi.run(folder / "sweep.json", engine="native", quiet=True)
    assert results.finished and results.record["engines"] == ["native"]
    np.testing.assert_allclose(results.points.final_I, expected, rtol=2e-4)


def test_two_cards_compute_at_once_and_give_what_the_processor_gives(run, plug_in, small_parts):
    stand_in, both = plug_in(Gpu(), Gpu()), threading.Barrier(2, timeout=60)
    first = set()

    def meet(launch):
        if launch.points == 512 and id(launch.gpu) not in first:  # a task that fills the card
            first.add(id(launch.gpu))
            both.wait()

    stand_in.on_launch = meet
    sweep = STEADY | {"simulate": START}
    results = run(sweep, device="gpu")
    assert results.record["devices"] == ["gpu (2 × Stand-in)"] and len(first) == 2
    assert_same(results, run(sweep, device="cpu", engine="native"))


def test_work_on_the_host_does_not_hold_the_card(run, plug_in, small_parts, monkeypatch):
    plug_in()
    monkeypatch.setattr(pools, "cpu_count", lambda: 3)
    blanked, together = evaluator._blanked, threading.Barrier(3, timeout=60)
    monkeypatch.setattr(evaluator, "_blanked", lambda *found: (together.wait(), blanked(*found))[1])
    assert run(STEADY, device="gpu").finished  # in three tasks, which meet in the middle of their work


def test_a_fit_of_one_point_launches_all_its_starts_together(run, plug_in):
    stand_in = plug_in()
    results = run(FIT | {"fit": OBSERVED | {"starts": 24}}, device="gpu")
    assert results.points.fit_status.tolist() == ["ok"] and not results.record["fallbacks"]
    assert 24 <= max(launch.points for launch in stand_in.launches) <= 2 * cuda.BLOCK


def test_the_check_of_float32_is_not_padded(run, plug_in):
    stand_in = plug_in()
    results = run(STEADY | {"grid": {"beta": np.linspace(2, 3, 17)}}, device="gpu", precision="float32")
    np.testing.assert_allclose(results.points.R0, results.points.beta / 1.2, rtol=1e-6)
    assert results.record["engines"] == ["native"] and not results.record["warnings"]
    assert {launch.threads for launch in stand_in.launches} == {cuda.BLOCK}


def test_the_processor_alone_leaves_the_driver_unused(run, plug_in, monkeypatch):
    plug_in()
    monkeypatch.setattr(driver, "installed", None)
    assert run(STEADY, device="cpu").record["devices"][0].startswith("cpu")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs JAX without a GPU")
def test_a_gpu_that_cannot_be_used_is_explained(run, plug_in):
    plug_in().refusals["cuInit"] = 100
    with pytest.raises(jaxepi.InputError, match=r"--device gpu: no GPU can be used: .*cuInit"):
        run(STEADY, device="gpu")
    assert run(STEADY).record["devices"][0].startswith("cpu")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs JAX without a GPU")
def test_xla_on_a_gpu_names_the_extra(run, plug_in):
    plug_in()
    with pytest.raises(jaxepi.InputError, match=r"jaxepi\[cuda12\]"):
        run(STEADY, device="gpu", engine="xla")


def test_tasks_fill_a_card_but_not_the_hosts_memory(plug_in):
    def sizes(count, **sections):
        plan = Plan.of(
            load_sweep({"model": SIS, "grid": {"beta": {"from": 1, "to": 2, "count": count}}} | sections)
        )
        made = worker.Worker(plan.sweep, plan.evaluator, "gpu", "auto", cores=64)
        return made.describe()[1], made.threads

    plug_in(Gpu(multiprocessors=128))
    assert sizes(10**5) == (2**15, 64) and sizes(10**7)[0] == 2**17
    assert sizes(10**7, simulate=START | {"until": 2000})[1] == 4


@pytest.mark.skipif(not has_card(), reason="needs an NVIDIA GPU")
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("workload", ["thresholds", "delay", "age", "leaky", "two_ages"])
def test_a_real_card_gives_what_the_processor_gives(run, workload, precision):
    path = Path(__file__).parents[2] / "benchmarks" / "workloads" / f"{workload}.toml"
    options = {"set": {"sample.count": 333}, "precision": precision, "engine": "native"}
    found, expected = (run(path, device=device, **options) for device in ("gpu", "cpu"))
    if precision == "float64":
        assert_same(found, expected, rtol=2e-4)  # each may be off by the tolerance
    assert found.record["engines"] == ["native"]
    np.testing.assert_allclose(found.points.R0, expected.points.R0, rtol=1e-4)


@pytest.mark.skipif(not has_card(), reason="needs an NVIDIA GPU")
def test_a_real_card_fits(run):
    found, expected = (run(FIT, device=device) for device in ("gpu", "cpu"))
    assert found.points.fit_status.tolist() == ["ok"] and not found.record["fallbacks"]
    np.testing.assert_allclose(found.points.R0, expected.points.R0, rtol=1e-3)
