"""A pool on Dask distributed. Workers send back finished Parquet bytes, so they need no shared disk."""

import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from jaxepi.errors import InputError
from jaxepi.fork import require_working_jax
from jaxepi.sweep.devices import give_jax_its_gpus, keep_jax_off_gpus
from jaxepi.sweep.evaluator import Evaluator
from jaxepi.sweep.file import Sweep
from jaxepi.sweep.pools import LostTask
from jaxepi.sweep.worker import Worker
from jaxepi.version import __version__

_CONNECT_SECONDS = 15
_COUNT_EVERY_SECONDS = 2
_FETCH_SECONDS = 30
_NO_SCHEDULER = "the Dask scheduler was lost, or cancelled the run"
_KEPT_SWEEPS = 4
_ALONE_SECONDS = 600  # that a run waits after its last worker is lost
# Dask gives a task up when four workers have died with it, though it may only have been in their queues.
_MOST_SUBMISSIONS = 3

# On a cluster's worker: the latest sweeps, each with its compiled kernels.
_workers: dict[str, Worker] = {}
_workers_lock = threading.Lock()


@dataclass(eq=False)
class _Task:
    method: Callable[..., Any]
    arguments: tuple[Any, ...]
    future: Any = None
    submissions: int = 0


class Cluster:
    def __init__(self, sweep: Sweep, cluster: Any, device: str | None, engine: str) -> None:
        try:
            import cloudpickle
            import distributed
        except ImportError:
            raise InputError("--cluster needs Dask: install the extra jaxepi[cluster]") from None
        self._distributed = distributed
        self._own_client = not isinstance(cluster, distributed.Client)
        self._client = self._connect(cluster) if self._own_client else cluster
        self._has_news = threading.Event()
        self._threads: list[int] = []
        self._counted = -float("inf")
        self._has_had_workers = False
        self._alone_since: float | None = None
        self._token, self._device = uuid.uuid4().hex, device
        self._pickled = cloudpickle.dumps((sweep, engine))
        self._sweep = self._send_sweep()
        self._watch_workers()

    def _send_sweep(self) -> Any:
        # A task, unlike scattered data, is made again if the worker that holds it dies.
        return self._client.submit(bytes, self._pickled, key=f"jaxepi-sweep-{uuid.uuid4().hex}")

    def _connect(self, address: Any) -> Any:
        if isinstance(address, str) and not address.strip():
            raise InputError("--cluster needs the address of a Dask scheduler")
        try:
            return self._distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"--cluster {address}: no Dask scheduler answers there: {error}") from None

    def submit(self, method: Callable[..., Any], *arguments: Any) -> _Task:
        task = _Task(method, arguments)
        self._start(task)
        return task

    def _start(self, task: _Task) -> None:
        if self._sweep.status == "error":
            self._sweep = self._send_sweep()
        key = f"jaxepi-{task.method.__name__}-{uuid.uuid4().hex}"
        call = (__version__, self._token, self._device, self._sweep, task.method, task.arguments)
        task.future, task.submissions = self._client.submit(_call, *call, key=key), task.submissions + 1
        task.future.add_done_callback(lambda _: self._has_news.set())

    def wait(self, futures: set[_Task]) -> set[_Task]:
        # `distributed.wait` would use the process's default client, which may be another or none.
        self._has_news.wait(timeout=1)
        self._has_news.clear()
        done = set(filter(self._is_done, futures))
        if not done:
            self._watch_workers()
        return done

    def _is_done(self, task: _Task) -> bool:
        status = task.future.status
        was_killed = status == "error" and isinstance(task.future.exception(), self._distributed.KilledWorker)
        if was_killed and task.submissions < _MOST_SUBMISSIONS:
            self._start(task)
            return False
        return status in ("finished", "error", "cancelled")

    def result(self, future: _Task) -> Any:
        # A finished task starts again if its worker dies before the result is fetched, so no wait here is endless.
        patience = _FETCH_SECONDS
        while True:
            try:
                if self._is_done(future):
                    return future.future.result(timeout=patience)
                self.wait({future})
            except TimeoutError:
                if future.future.status == "error":
                    raise
                patience *= 2
            except self._distributed.KilledWorker:
                if future.submissions >= _MOST_SUBMISSIONS:
                    raise LostTask(
                        "workers died again and again on the same points. Their logs say why: "
                        "a --memory-limit that is too small is the usual cause"
                    ) from None
            except CancelledError:
                raise ConnectionError(_NO_SCHEDULER) from None

    def _watch_workers(self) -> None:
        """Say when there is no worker. The first may be in a job queue for hours, but lost ones must come back."""
        if self._worker_threads():
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since, address = time.monotonic(), self._client.scheduler.address
            waiting = f"Every worker is lost. Waiting up to {_ALONE_SECONDS / 60:g} minutes"
            print(
                f"{waiting if self._has_had_workers else 'Waiting'} for a worker to join {address}",
                file=sys.stderr,
                flush=True,
            )
        elif self._has_had_workers and time.monotonic() > self._alone_since + _ALONE_SECONDS:
            raise ConnectionError("every Dask worker was lost, and none came back")

    def devices(self) -> int:
        return max(len(self._worker_threads()), 1)

    def capacity(self) -> int:
        return 2 * max(sum(self._worker_threads()), 1)

    def _worker_threads(self) -> list[int]:
        # Workers come and go.
        if not self._threads or time.monotonic() > self._counted + _COUNT_EVERY_SECONDS:
            if self._client.status != "running" or self._client.scheduler is None:
                raise ConnectionError(_NO_SCHEDULER)
            self._threads, self._counted = list(self._client.nthreads().values()), time.monotonic()
            self._has_had_workers |= bool(self._threads)
        return self._threads

    def close(self) -> None:
        self._sweep.release()
        if self._device == "cpu" and self._client.status == "running":
            with suppress(OSError):
                self._client.run(give_jax_its_gpus, self._token, on_error="ignore")
        if self._own_client:
            self._client.close()


def _call(
    version: str, token: str, device: str | None, pickled: bytes, method: Callable[..., Any], arguments: Any
) -> Any:
    import cloudpickle
    import distributed

    if version != __version__:
        raise InputError(f"--cluster: a worker has jaxepi {__version__}, and this is {version}")
    require_working_jax()
    with _workers_lock:
        if token not in _workers:
            if device == "cpu":
                keep_jax_off_gpus(token)
            sweep, engine = cloudpickle.loads(pickled)
            threads = distributed.get_worker().state.nthreads
            _workers[token] = Worker(sweep, Evaluator(sweep.request), device, engine, threads)
        worker = _workers[token] = _workers.pop(token)
        for old in list(_workers)[:-_KEPT_SWEEPS]:
            del _workers[old]
            give_jax_its_gpus(old)  # if its run was killed
    return method(worker, *arguments)
