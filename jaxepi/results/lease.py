"""A file by which a run shows that it is alive, on any shared file system.

`flock` cannot do that alone: Lustre and some NFS mounts lack it, or keep it local to each node. So a lease also
names its process, and is touched every few seconds. What it cannot do is tell at once that a run on another node
was killed: that takes `STALE_SECONDS` without a touch.
"""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Literal

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]

BEAT_SECONDS = 3.0
STALE_SECONDS = 20.0

State = Literal["alive", "dead", "released", "unknown"]


class Lease:
    """Raises FileExistsError if another has it."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, path.open("xb", buffering=0)
        self._is_released = threading.Event()
        try:
            if fcntl:
                with suppress(OSError):
                    fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._file.write(json.dumps([socket.gethostname(), os.getpid()]).encode())
        except BaseException:
            self.release()
            raise
        threading.Thread(target=self._beat, name="jaxepi-lease", daemon=True).start()

    def _beat(self) -> None:
        while not self._is_released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self.path)

    def release(self) -> None:
        self._is_released.set()
        is_ours = False
        with suppress(
            OSError
        ):  # it is another's if this run stood still for so long that it was taken for dead
            is_ours = os.path.samestat(os.fstat(self._file.fileno()), self.path.stat())
        self._file.close()
        if is_ours:
            remove(self.path)


class Watch:
    """Another run's lease. No two clocks are compared: the lease is stale if it stays the same while we watch."""

    def __init__(self, path: Path) -> None:
        self.path, self.host = path, "another machine"
        self._seen: tuple[int, int] | None = None
        self._since = time.monotonic()

    def state(self) -> State:
        try:
            # Opening a file makes NFS fetch its attributes anew.
            with self.path.open("rb") as file:
                if _is_locked(file.fileno()):
                    return "alive"
                status, content = os.fstat(file.fileno()), file.read(1000)
        except FileNotFoundError:
            return "released"
        except OSError:  # such as a stale NFS handle
            return self._by_touches((0, 0))
        with suppress(ValueError, TypeError, OverflowError):
            self.host, process = json.loads(content)
            if self.host == socket.gethostname() and _has_ended(process):
                return "dead"
        return self._by_touches((status.st_ino, status.st_mtime_ns))

    def _by_touches(self, now: tuple[int, int]) -> State:
        before, self._seen = self._seen, now
        if before != now:
            self._since = time.monotonic()
            return "unknown" if before is None else "alive"
        return "dead" if time.monotonic() > self._since + STALE_SECONDS else "unknown"


def remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _is_locked(descriptor: int) -> bool:
    try:
        if fcntl:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _has_ended(process: int) -> bool:
    try:
        if os.name == "posix":  # on Windows this would end the process
            os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
