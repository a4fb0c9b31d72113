"""A pool on Dask distributed. Workers send back finished Parquet bytes, so they need no shared disk."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from jaxepi.errors import InputError
from jaxepi.sweep.devices import give_jax_its_gpus, keep_jax_off_gpus
from jaxepi.sweep.evaluator import Evaluator
from jaxepi.sweep.file import Sweep
from jaxepi.sweep.worker import Worker
from jaxepi.version import __version__

_CONNECT_SECONDS = 15
_COUNT_EVERY_SECONDS = 2
_KEPT_SWEEPS = 4

# On a cluster's worker: the latest sweeps, each with its compiled kernels.
_workers: dict[str, Worker] = {}
_workers_lock = threading.Lock()


class Cluster:
    def __init__(
        self, sweep: Sweep, cluster: Any, device: str | None, engine: str, say: Callable[[str], None]
    ) -> None:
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
        if not self._worker_threads():
            say(f"Waiting for a worker to join {self._client.scheduler.address}")
        self._token, self._device = uuid.uuid4().hex, device
        # A task, unlike scattered data, is made again if the worker that holds it dies.
        pickled = cloudpickle.dumps((sweep, engine))
        self._sweep = self._client.submit(bytes, pickled, key=f"jaxepi-sweep-{self._token}")

    def _connect(self, address: Any) -> Any:
        if isinstance(address, str) and not address.strip():
            raise InputError("--cluster needs the address of a Dask scheduler")
        try:
            return self._distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"--cluster {address}: no Dask scheduler answers there: {error}") from None

    def submit(self, method: Callable[..., Any], *arguments: Any) -> Any:
        key = f"jaxepi-{method.__name__}-{uuid.uuid4().hex}"
        task = (__version__, self._token, self._device, self._sweep, method, arguments)
        future = self._client.submit(_call, *task, key=key)
        future.add_done_callback(lambda _: self._has_news.set())
        return future

    def wait(self, futures: set[Any]) -> set[Any]:
        # `distributed.wait` would use the process's default client, which may be another or none.
        self._has_news.wait(timeout=1)
        self._has_news.clear()
        return {future for future in futures if future.done()}

    def result(self, future: Any) -> Any:
        try:
            return future.result()
        except self._distributed.KilledWorker:
            raise ConnectionError("several workers died on the same points. Their logs say why") from None
        except CancelledError:
            raise ConnectionError("the Dask scheduler was lost, or cancelled the run") from None

    def devices(self) -> int:
        return max(len(self._worker_threads()), 1)

    def capacity(self) -> int:
        return 2 * max(sum(self._worker_threads()), 1)

    def _worker_threads(self) -> list[int]:
        # Workers come and go.
        if not self._threads or time.monotonic() > self._counted + _COUNT_EVERY_SECONDS:
            self._threads, self._counted = list(self._client.nthreads().values()), time.monotonic()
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
