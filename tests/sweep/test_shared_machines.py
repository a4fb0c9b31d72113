"""File systems whose locks are missing or local to a node, and forked processes."""

import errno
import json
import os
import subprocess
import sys

import pytest

import jaxepi
from jaxepi.results import lease, store
from jaxepi.results.store import Store
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs flock and fork")


@pytest.fixture(params=["missing", "local"])
def opened(request, sweep, out, monkeypatch):
    """Makes stores, each as if on a node of its own."""

    def flock(*_):
        if request.param == "missing":
            raise OSError(errno.ENOSYS, "Function not implemented")

    nodes = iter(range(10**9))
    monkeypatch.setattr(lease.fcntl, "flock", flock)
    monkeypatch.setattr(lease.socket, "gethostname", lambda: f"node{next(nodes)}")
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lease, "STALE_SECONDS", 1)
    monkeypatch.setattr(store, "_SILENT_SECONDS", 0.2)
    record = Plan.of(load_sweep(sweep)).record(2)
    other = {**record, "precision": "float32", "tag": "0" * 12}
    return lambda shard, overwrite=False, differs=False: Store(
        out, dict(other if differs else record), (shard, 2), overwrite, 1
    )


def killed(run):
    """As a job's time limit leaves it."""
    run.__enter__()._lease._is_released.set()
    run._pending.write_text("half a part")
    return run


def test_a_killed_run_is_resumed_at_once_and_overwritten_after_a_wait(opened, out, capsys):
    first = killed(opened(0))
    with opened(0), opened(1, overwrite=True):
        assert not capsys.readouterr().err
    (out / ".jaxepi/record.lease").write_text(json.dumps(["elsewhere", 1]))
    with opened(0, overwrite=True, differs=True):
        assert capsys.readouterr().err.count("waiting for") == 2
    assert not list((out / ".jaxepi").iterdir())
    with pytest.raises(jaxepi.InputError, match="replaced this sweep"):
        first.add(0, {"points": b"from a job that was only suspended"})
    first.__exit__()


def test_a_starting_run_leaves_a_running_one_alone(opened, out, monkeypatch):
    replace = os.replace

    def replace_after_others_start(source, target):
        monkeypatch.setattr(os, "replace", replace)
        with opened(1), opened(0), pytest.raises(jaxepi.InputError, match="another run"):
            opened(1, overwrite=True, differs=True).__enter__()
        replace(source, target)

    with opened(0) as running:
        monkeypatch.setattr(os, "replace", replace_after_others_start)
        running.add(0, {"points": b"whole"})
    assert [path.read_bytes() for path in out.glob("points/*")] == [b"whole"]


def test_no_wait_is_endless(opened, monkeypatch):
    monkeypatch.setattr(store, "_LONGEST_WAIT_SECONDS", 0.3)
    with opened(0) as holder, holder._alone(), pytest.raises(TimeoutError, match="gave up"):
        opened(1).__enter__()


FORKS = """
import os, jax
jax.devices()

def run_in_a_fork():
    if os.fork() == 0:
        import jaxepi.fork
        try:
            jaxepi.fork.require_working_jax()
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

run_in_a_fork()
import jaxepi.fork
run_in_a_fork()
jaxepi.fork.require_working_jax()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork seen that came before the import")
def test_a_process_forked_after_jax_started_names_spawn(monkeypatch):
    ended = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, check=True)
    assert ended.stdout.count("Start processes with 'spawn'") == 2
    monkeypatch.setattr("jaxepi.fork._is_broken", True)
    for call in (lambda: jaxepi.run({}), lambda: jaxepi.r0("sveir")):
        with pytest.raises(RuntimeError, match="spawn"):
            call()
