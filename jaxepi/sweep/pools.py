"""Where a worker's methods run: on this machine's threads, or on a Dask cluster."""

import concurrent.futures
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, Protocol

from loky import cpu_count  # which heeds taskset, job schedulers and containers' quotas

from jaxepi.sweep.evaluator import Evaluator
from jaxepi.sweep.file import Sweep
from jaxepi.sweep.worker import Worker

_MOST_LOST = 3  # tasks. Beyond that the fault is not in a few points


class LostTask(ConnectionError):
    """Workers died on it again and again."""


class Pool(Protocol):
    def submit(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Start `method(worker, *arguments)` and return its future."""

    def wait(self, futures: set[Any]) -> set[Any]:
        """Those of the futures that are done, after a short wait at most."""

    def result(self, future: Any) -> Any: ...

    def devices(self) -> int:
        """Among how many devices the work should be shared."""

    def capacity(self) -> int:
        """How many tasks keep every device busy."""

    def close(self) -> None: ...


class Threads:
    """A thread for each core. With GPUs, some prepare and compress while others wait for a card."""

    def __init__(self, sweep: Sweep, evaluator: Evaluator, device: str | None, engine: str) -> None:
        self._worker = Worker(sweep, evaluator, device, engine, cpu_count())
        self._executor = concurrent.futures.ThreadPoolExecutor(self._worker.threads, "jaxepi")

    def submit(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return self._executor.submit(method, self._worker, *arguments)

    def wait(self, futures: set[Any]) -> set[Any]:
        return concurrent.futures.wait(futures, timeout=1, return_when="FIRST_COMPLETED").done

    def result(self, future: Any) -> Any:
        return future.result()

    def devices(self) -> int:
        return self._worker.devices

    def capacity(self) -> int:
        return self._worker.threads + self._worker.devices

    def close(self) -> None:
        # A running kernel cannot be stopped. Its result is dropped, as only the caller's thread writes.
        self._executor.shutdown(wait=False, cancel_futures=True)


def as_completed(pool: Pool, method: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """The tasks' results in any order, with only as many under way as the pool can use.

    A lost task does not stop the others, and is raised after them.
    """
    lost: list[LostTask] = []
    remaining = iter(tasks)
    running: set[Any] = set()
    while True:
        for task in islice(remaining, max(pool.capacity() - len(running), 0)):
            running.add(pool.submit(method, *task))
        if lost and (not running or len(lost) >= _MOST_LOST):
            raise lost[0]
        if not running:
            return
        done = pool.wait(running)
        running -= done
        while done:
            try:
                yield pool.result(done.pop())
            except LostTask as error:
                lost.append(error)
