"""A real Dask scheduler and worker processes on loopback."""

import os
import subprocess
import sys

import dask
import distributed
import pytest

import jaxepi
from jaxepi.results.store import Store
from jaxepi.sweep import cluster as on_dask
from jaxepi.sweep import pools


@pytest.fixture
def cluster(sweep, tmp_path):
    """A client, not the default one, and its workers by address. Their folder has none of the sweep's files."""
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),  # so that Dask gives up at one death
        distributed.LocalCluster(n_workers=0, **loopback) as scheduler,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        processes = [subprocess.Popen(command, cwd=elsewhere, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            by_id = {process.pid: process for process in processes}
            yield client, {address: by_id[pid] for address, pid in client.run(os.getpid).items()}
        finally:
            for process in processes:
                process.kill()
                process.wait()


def test_a_run_outlives_a_worker_and_equals_a_plain_one(
    cluster, sweep, out, monkeypatch, assert_equals_plain, capsys
):
    client, workers = cluster
    add, killed = Store.add, []
    client.run(lambda: setattr(sys.modules["platform"], "python_version", lambda: "the workers'"))

    def add_and_kill_a_worker(store, *arguments):
        if not killed:
            # The worst one to lose is one that holds the sweep itself.
            killed.append(next(holders[0] for key, holders in client.who_has().items() if "sweep" in key))
            workers[killed[0]].kill()
        add(store, *arguments)

    monkeypatch.setattr(Store, "add", add_and_kill_a_worker)
    results = jaxepi.run(sweep, out, cluster=client.scheduler.address, quiet=True)
    assert "Dask" in results.record["devices"][0]
    assert results.record["versions"][-1]["python"] == "the workers'"
    assert_equals_plain(out)
    assert list(client.nthreads()) == [address for address in workers if address not in killed]

    def sweeps_set_up():
        from jaxepi.sweep.cluster import _workers

        return len(_workers)

    assert list(client.run(sweeps_set_up).values()) == [1]

    jaxepi.run(sweep, out, cluster=client, device="cpu", engine="native", overwrite=True, quiet=True)
    assert jaxepi.read(out).record["engines"] == ["native"]
    assert_equals_plain(out)
    assert client.status == "running"

    killed.clear()
    monkeypatch.setattr(on_dask, "_ALONE_SECONDS", 0.5)
    with pytest.raises(ConnectionError, match="every Dask worker was lost"):
        jaxepi.run(sweep, out, cluster=client, overwrite=True, quiet=True)
    assert "Every worker is lost" in capsys.readouterr().err


def test_points_that_kill_their_workers_do_not_stop_the_others():
    class Pool:
        capacity, submit, wait = lambda _: 2, lambda _, __, number: number, lambda _, running: set(running)

        def result(self, number):
            if number == 1:
                raise pools.LostTask("died")
            return number

    done = []
    with pytest.raises(pools.LostTask):
        done.extend(pools.as_completed(Pool(), None, ((number,) for number in range(6))))
    assert sorted(done) == [0, 2, 3, 4, 5]
